"""The sections that ask for more than one ground state: [scan], [gaps] and [evolve]."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import tomli_w

from flatray_vmc.driver.evolution import MEASURED_SAMPLES, SAMPLES
from flatray_vmc.driver.time_stepper import Integrator
from flatray_vmc.run.reading import values
from flatray_vmc.run.reading.settings import SECTIONS, STAGES, STUDIES, Settings, read_settings
from flatray_vmc.run.reading.tables import Option, options_of, read_table, show
from flatray_vmc.run.reading.terms import read_terms
from flatray_vmc.run.reading.text import assign, spelling

_MOST_POINTS = 10_000
_Numbers: Any = list[values.Real]

SCAN = {
    "back": Option(values.Flag, False),
    "chains": Option(values.whole(1, _MOST_POINTS), 1),
}
GAPS = {
    "states": Option(values.whole(1, 64), 1),
    "spin": Option(values.Flag, False),
    "charge": Option(values.Flag, False),
}
EVOLVE = {
    "until": Option(values.Positive),
    "points": Option(values.whole(2, _MOST_POINTS), 11),
    "times": Option(_Numbers),
    "model": Option(dict[str, Any]),
    "ramp": Option(values.Positive),
    "apply": Option(Any),
    "product": Option(list[Any]),
    "samples": Option(values.whole(2, 10**9), SAMPLES),
    "measured_samples": Option(values.whole(2, 10**9), MEASURED_SAMPLES),
    **options_of(Integrator, {}),
}
KEYS = dict(zip(STUDIES, (SCAN, GAPS, EVOLVE), strict=True))


class Study(NamedTuple):
    tables: dict[str, Any]
    """The run file as it was given, without these sections."""
    given: dict[str, Any]
    """These sections as they were given."""
    scan: dict[str, Any] | None
    scanned: dict[str, list[Any]]
    """The values of each key, which move together."""
    gaps: dict[str, Any] | None
    evolve: dict[str, Any] | None

    def settings(self, changes: Mapping[str, Any] | None = None) -> Settings:
        """With other values for some keys `section.key`."""
        tables = copy.deepcopy(self.tables)
        for key, value in (changes or {}).items():
            assign(tables, f"{key}={_written(value)}")
        return read_settings(tables)

    def text(self) -> str:
        heading = "# The run file as it was last given. Each launch rewrites it.\n\n"
        return heading + tomli_w.dumps(self.tables | self.given)


def _written(value: Any) -> str:
    return tomli_w.dumps({"x": [value]}).partition("=")[2].strip()[1:-1].strip().removesuffix(",")


def read_study(tables: Mapping[str, Any]) -> Study:
    given = {spelling(name): x for name, x in tables.items() if spelling(name) in STUDIES}
    rest = {name: x for name, x in tables.items() if spelling(name) not in STUDIES}
    if len(given) + len(rest) < len(tables):
        raise ValueError(f"One of {', '.join(given)} is there twice, as names ignore case.")
    if "scan" in given and len(given) > 1:
        raise ValueError("A run file with [scan] can have neither [gaps] nor [evolve]. Keep one.")
    own, scanned = dict(given), {}
    if isinstance(scan := given.get("scan"), dict):
        own["scan"] = {key: x for key, x in scan.items() if not _is_scanned(key)}
        scanned = dict(_lists({key: x for key, x in scan.items() if _is_scanned(key)}, ""))
    hints = {
        "scan": dict.fromkeys(
            map(spelling, own.get("scan") or ()) if isinstance(scan, dict) else (), _HOW
        )
    }
    found = {name: read_table(name, x, KEYS[name], hints.get(name)) for name, x in own.items()}
    if "scan" in found:
        _check_scan(scanned)
    if (gaps := found.get("gaps")) and not (gaps["states"] > 1 or gaps["spin"] or gaps["charge"]):
        raise ValueError("[gaps] asks for nothing. Set states to 2 or more, or spin or charge.")
    if evolve := found.get("evolve"):
        _read_evolve(evolve)
    return Study(rest, given, found.get("scan"), scanned, gaps, evolve)


_HOW = "Besides back and chains, [scan] has keys with their sections, as in model.U = [4, 8]."


def _is_scanned(key: str) -> bool:
    return spelling(key.partition(".")[0]) in (*SECTIONS, STAGES)


def _lists(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _lists(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _check_scan(scanned: Mapping[str, Any]) -> None:
    for key, listed in scanned.items():
        if "." not in key or not isinstance(listed, list) or not 0 < len(listed) <= _MOST_POINTS:
            raise ValueError(f"scan.{key} = {show(listed)} is no list of values for a key. {_HOW}")
    if len(lengths := {key: len(x) for key, x in scanned.items()}) == 0:
        raise ValueError(f"[scan] lists no values. {_HOW}")
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The keys of [scan] move together, but have so many values: {lengths}.")


def _read_evolve(table: dict[str, Any]) -> None:
    if ("until" in table) == ("times" in table):
        raise ValueError("[evolve] needs either `until`, or a list of `times`.")
    points, until = table.pop("points"), table.pop("until", 0)
    table.setdefault("times", [round(until * k / (points - 1), 12) for k in range(points)])
    if "apply" in table:
        if "product" in table:
            raise ValueError("evolve.apply acts on a ground state. Drop it, or evolve.product.")
        table["apply"] = read_terms("evolve.apply", table["apply"])
    if "ramp" in table and "model" not in table:
        raise ValueError("evolve.ramp is the time in which [model] becomes evolve.model. Add that.")
