"""The sites of a custom model in a run file: those with a name, and the user's own."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import PlainValidator

from flatray.sites import NAMES, Site, as_site
from flatray_vmc.physics import Lattice, Space
from flatray_vmc.run.reading import values
from flatray_vmc.run.reading.tables import REQUIRED, Option, read_table, read_value
from flatray_vmc.run.reading.terms import factor_name, is_built_in
from flatray_vmc.run.reading.text import spelling

_PLAIN = {"spinful": "spinful", "tj": "t-j", "spinless": "spinless", "spin": "spin"}
_SPIN_OPERATORS = {"s_plus": "s+", "s_minus": "s-", "s+": "s+", "s-": "s-"}
_SPIN_OPERATORS |= {name: name for name in ("sx", "sy", "sz")}
_INTEGER: Any = values.whole(-(10**9), 10**9)

_FERMIONS = {"modes": Option(values.Names, REQUIRED), "max_occupation": Option(values.whole(1, 8))}
_BY_MATRICES = {
    "states": Option(values.whole(2, 256) | list[str], REQUIRED),
    "parities": Option(list[values.whole(0, 1)]),  # type: ignore[misc]
    "numbers": Option(dict[str, list[_INTEGER]]),
    "operators": Option(dict[str, list[list[values.Coefficient]]]),
}
SITE_TYPE = _FERMIONS | _BY_MATRICES


def _named(name: str) -> str | None:
    """The usual spelling, if this is a built-in site."""
    if match := re.fullmatch(r"(spin|boson)_?(\d[\d./]*)", spelling(name)):
        return as_site(f"{match[1]}-{match[2]}").name
    return _PLAIN.get(spelling(name).replace("_", ""))


def _names(value: Any, depth: int = 2) -> Any:
    if isinstance(value, list) and depth:
        return [_names(item, depth - 1) for item in value]
    if not isinstance(value, str):
        raise ValueError("it must be the name of a site, or a list with one for each site")
    try:
        return _named(value) or spelling(value)
    except ValueError:
        raise ValueError(f"{value} is no possible size of a site") from None


OPTIONS = {
    "local": Option(Annotated[Any, PlainValidator(_names)], REQUIRED),
    "site_types": Option(dict[str, Any]),
    "numbers": Option(dict[str, _INTEGER]),
}
"""Those of the custom model, beside the keywords of `Space`."""


def _respelt(where: str, table: Mapping[str, Any], spell: Any = spelling) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in table.items():
        if (name := spell(key)) not in _SPIN_OPERATORS.values():
            read_value(f"a name in {where}", name, values.Identifier)
        if name in found:
            raise ValueError(f"{where} has {name} twice, as names ignore case. Rename one.")
        found[name] = value
    return found


def _operator_name(key: str) -> str:
    name = factor_name(key)
    return _SPIN_OPERATORS.get(name, name)


def read_sites(model: dict[str, Any]) -> None:
    """Check the model's `site_types` and `numbers`, and respell their names in place."""
    for key in model.keys() & {"site_types", "numbers"}:
        model[key] = _respelt(f"model.{key}", model[key])
    for name, given in (types := model.get("site_types", {})).items():
        where = f"model.site_types.{name}"
        if _named(name):
            raise ValueError(f"{where} has the name of a built-in site. Rename it.")
        has_modes = isinstance(given, dict) and "modes" in map(spelling, given)
        hints = dict.fromkeys(SITE_TYPE, "A site type has either `modes` or `states`.")
        types[name] = site = read_table(
            where, given, _FERMIONS if has_modes else _BY_MATRICES, hints
        )
        if has_modes:
            site["modes"] = list(map(spelling, site["modes"]))
        for key, spell in (("numbers", spelling), ("operators", _operator_name)):
            if key in site:
                site[key] = _respelt(f"{where}.{key}", site[key], spell)
            for own in site.get(key, ()):
                if own not in _SPIN_OPERATORS and is_built_in(own):
                    raise ValueError(
                        f"{where}.{key}.{own} has a built-in factor's name. Rename it."
                    )


def _site_type(name: str, table: Mapping[str, Any]) -> Site:
    try:
        if "modes" in table:
            return Site.fermions(**table, name=name)
        operators = {key: values.as_numbers(x) for key, x in table.get("operators", {}).items()}
        return Site(**{**table, "operators": operators}, name=name)
    except ValueError as error:
        raise ValueError(f"site_types.{name}: {error}") from error


def custom_space(lattice: Lattice, options: Mapping[str, Any]) -> Space:
    own = {name: _site_type(name, x) for name, x in options.get("site_types", {}).items()}

    def sites(local: Any) -> Any:
        if isinstance(local, list):
            return list(map(sites, local))
        if local not in own and not _named(local):
            raise ValueError(
                f"local names the unknown site {local!r}. Choose one of "
                f"{', '.join([*own, NAMES])}, or define it in [model.site_types.{local}]."
            )
        return own.get(local, local)

    fixed = {key: x for key, x in options.items() if key not in OPTIONS}
    for key in options.get("numbers", {}).keys() & {*fixed, "lattice", "local"}:
        raise ValueError(f"numbers.{key} repeats a key of [model]. Keep one of them.")
    return Space(lattice, sites(options["local"]), **fixed, **options.get("numbers", {}))
