"""The kinds of value in a run file. Each takes the spellings that have only one meaning."""

import cmath
import re
from collections.abc import Callable, Collection
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, StrictBool

from flatray_vmc.memory import parse_bytes
from flatray_vmc.run.reading.text import spelling
from flatray_vmc.wrappers.symmetries import NAMES, factors_of, product_name

MAX_SITES = 4096
LARGEST = 1e12
"""No coupling or rate is larger in magnitude; float32 must hold its square."""


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?\d*\.?\d+(e[-+]?\d+)?\s*", value, re.I):
        return int(value) if value.strip().lstrip("+-").isdigit() else float(value)
    return value


def _whole(value: Any, low: int, high: int) -> int:
    value = _number(value)
    if not (isinstance(value, int | float) and low <= value <= high and value == int(value)):
        raise ValueError(f"it must be a whole number from {low} to {high}")
    return int(value)


def whole(low: int, high: int) -> Any:
    return Annotated[int, PlainValidator(lambda value: _whole(value, low, high))]


def _real(value: Any) -> float:
    value = _number(value)
    if not (isinstance(value, int | float) and abs(value) <= LARGEST):
        raise ValueError(f"it must be a finite number, at most {LARGEST:g} in magnitude")
    return float(value)


def _nested(read: Callable[[Any], Any]) -> Any:
    """One value, a list of them, or a list of such rows."""

    def check(value: Any, depth: int = 2) -> Any:
        is_list = isinstance(value, list) and depth
        return [check(item, depth - 1) for item in value] if is_list else read(value)

    return Annotated[Any, PlainValidator(lambda value: check(value))]


def _spin(value: Any) -> float:
    halves = re.fullmatch(r"\s*(\d{1,3})\s*/\s*2\s*", value) if isinstance(value, str) else None
    return int(halves[1]) / 2 if halves else _real(value)


def _parity(value: Any) -> int:
    if isinstance(value, bool) or _number(value) not in (0, 1):
        raise ValueError("it must be 0 for an even number of fermions, or 1 for an odd one")
    return int(_number(value))


def _coefficient(value: Any) -> float | str:
    if not (isinstance(value, str) and value.strip()[-1:] in ("i", "j")):
        return _real(value)
    try:
        number = complex(value.replace(" ", "")[:-1] + "j")
    except ValueError:
        number = cmath.nan
    if not abs(number) <= LARGEST:
        raise ValueError('it must be a finite number, such as -0.5 or "0.3+0.4j"')
    return f"{number.real}{number.imag:+}j"


def as_numbers(value: Any) -> Any:
    """Coefficients, of which the settings keep the complex ones as text."""
    if isinstance(value, list):
        return list(map(as_numbers, value))
    return complex(value) if isinstance(value, str) else value


def _chosen(names: Collection[str], value: Any) -> str:
    plain = {spelling(name).replace("_", ""): name for name in names}
    if not isinstance(value, str) or (key := spelling(value).replace("_", "")) not in plain:
        raise ValueError(f"it must be one of {', '.join(names)}")
    return plain[key]


def choice(names: Collection[str]) -> Any:
    """One of `names`, in any case and with or without its hyphens and underscores."""
    return Annotated[str, PlainValidator(lambda value: _chosen(names, value))]


def _symmetries(value: Any) -> list[str]:
    """Products a*b^2 of their names, each in its usual spelling."""
    listed = _split(re.sub(r"\s*([*^])\s*", r"\1", value) if isinstance(value, str) else value)
    if not isinstance(listed, list):
        raise ValueError(f"it must be a list of some of {', '.join(NAMES)}")

    def respelt(entry: Any) -> str:
        parts = (x.partition("^") for x in str(entry).split("*"))
        return "*".join(_chosen(NAMES, name) + hat + power for name, hat, power in parts)

    chosen = [product_name(factors_of(respelt(entry))) for entry in listed]
    if len(set(chosen)) < len(chosen):
        raise ValueError("it must name each only once")
    return chosen


def _signs(value: Any) -> list[int]:
    listed = list(map(_number, _split(value) if isinstance(value, str | list) else [value]))
    if any(x not in (1, -1) for x in listed):
        raise ValueError("it must be a list of 1 and -1")
    return list(map(int, listed))


def _flag(value: Any) -> Any:
    return {"true": True, "false": False}.get(value.lower(), value) if type(value) is str else value


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def words(*names: str) -> Any:
    return Annotated[Literal[names], BeforeValidator(_lower)]


def _split(value: Any) -> Any:
    return re.findall(r"[^\s,]+", value) if isinstance(value, str) else value


def _lengths(value: Any) -> Any:
    value = re.split("[xX*,\N{MULTIPLICATION SIGN}]", value) if isinstance(value, str) else value
    if not (isinstance(value, list) and len(value) == 2):
        raise ValueError('it must be [rows, columns], such as [4, 4] or "4x4"; a chain is [1, 10]')
    return value


def _few_sites(shape: list[int]) -> list[int]:
    if not 2 <= shape[0] * shape[1] <= MAX_SITES:
        raise ValueError(f"a lattice has from 2 to {MAX_SITES} sites")
    return shape


def _both_directions(value: Any) -> Any:
    return [value, value] if isinstance(_flag(value), bool) else value


def _size(value: Any) -> str:
    if not isinstance(value, str | int):
        raise ValueError('it must be a size with a unit, like "4GiB" or "500MB"')
    try:
        if parse_bytes(value) >= 2**20:
            return str(value)
    except ValueError:
        pass
    raise ValueError('it must be a size with a unit, like "4GiB" or "500MB", of at least 1 MiB')


def _seconds(value: Any) -> float:
    """Seconds, "90s", "30min", "12h", "2d", or Slurm's "[days-]hours:minutes:seconds"."""
    # TOML reads a bare 12:00:00 as a time of day, which prints as it was written.
    text = str(_number(value)).strip().lower()
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return float(((days * 24 + hours) * 60 + minutes) * 60 + seconds)
    units = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
    if amount := re.fullmatch(rf"(\d*\.?\d+(?:e-\d+)?)\s*({'|'.join(units)})", text):
        return float(amount[1]) * units[amount[2]]
    raise ValueError('it must be a duration, such as 90 (seconds), "30min", "12h" or "23:30:00"')


def _positive(value: float) -> float:
    if value <= 0:
        raise ValueError("it must be above 0; leave it out for no limit")
    return value


def _above_zero(value: float) -> float:
    if value <= 0:
        raise ValueError("it must be above 0")
    return value


def _identifier(name: str) -> str:
    # Names go into CSV files, where a spreadsheet would take "=..." for a formula.
    if not name.isidentifier():
        raise ValueError("it must consist of letters, digits and underscores, and no digit first")
    return name


Real = Annotated[float, PlainValidator(_real)]
Positive = Annotated[Real, AfterValidator(_above_zero)]
Reals = _nested(_real)
Coefficients = _nested(_coefficient)
Spins = _nested(_spin)
Parity = Annotated[int, PlainValidator(_parity)]
Occupations = _nested(lambda value: _whole(value, 1, 255))
Coefficient = Annotated[Any, PlainValidator(_coefficient)]
Flag = Annotated[StrictBool, BeforeValidator(_flag)]
Symmetries = Annotated[list[str], PlainValidator(_symmetries)]
Signs = Annotated[Any, PlainValidator(_signs)]
Word = Annotated[str, BeforeValidator(_lower)]
Names = Annotated[list[Word], BeforeValidator(_split)]
Length: Any = whole(1, MAX_SITES)
SiteNumber: Any = whole(0, MAX_SITES - 1)
Shape = Annotated[list[Length], BeforeValidator(_lengths), AfterValidator(_few_sites)]
_Integer: Any = whole(-MAX_SITES, MAX_SITES)
Momentum = Annotated[list[_Integer], Field(min_length=2, max_length=2), BeforeValidator(_split)]
Periodic = Annotated[
    list[Flag], Field(min_length=2, max_length=2), BeforeValidator(_both_directions)
]
Size = Annotated[str, PlainValidator(_size)]
Duration = Annotated[float, PlainValidator(_seconds)]
TimeLimit = Annotated[Duration, AfterValidator(_positive)]
SiteNumbers = list[SiteNumber]
SiteLists = list[list[SiteNumber]]
FileName = Annotated[str, Field(min_length=1)]
FileNames = Annotated[list[FileName], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]
Identifier = Annotated[str, AfterValidator(_identifier)]
