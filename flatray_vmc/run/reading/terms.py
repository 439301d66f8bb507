"""A user's own operators in a run file: sums of products, named as in `SiteOperators`."""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

from flatray_vmc.physics import Operator, SiteOperators, Space
from flatray_vmc.run.reading import values
from flatray_vmc.run.reading.tables import REQUIRED, Option, read_table
from flatray_vmc.run.reading.text import spelling

_WITH_SPIN = ("create", "annihilate", "number", "hop")
_ON_TWO_SITES = ("hop", "exchange")
_MOST_FACTORS = 16

FACTORS: dict[str, tuple[str, tuple[str, ...]]] = {
    **{
        name: (name, ())
        for name in (*_WITH_SPIN, "sx", "sy", "sz", "s_plus", "s_minus", "exchange")
    },
    **{f"{name}_{spin}": (name, (spin,)) for name in _WITH_SPIN for spin in ("up", "down")},
}
"""Each with its method of `SiteOperators`, and the arguments that follow the sites."""

_Sites: Any = list[values.SiteNumber]
TERM = {
    "operators": Option(values.Names, REQUIRED),
    "sites": Option(values.words("each", "bonds", "diagonals") | _Sites | list[_Sites], REQUIRED),
    "coefficient": Option(values.Coefficient | list[values.Coefficient], 1.0),
    "add_conjugate": Option(values.Flag, False),
}


def factor_name(name: str) -> str:
    """A built-in factor in its usual spelling. Only the sites know the others."""
    plain = {key.replace("_", ""): key for key in FACTORS} | {"s+": "s_plus"}
    if name.strip().lower() == "s-":
        return "s_minus"
    return plain.get(spelling(name).replace("_", ""), spelling(name))


def is_built_in(name: str) -> bool:
    return factor_name(name) in FACTORS


def _factor(path: str, name: str, space: Space) -> tuple[str, tuple[str, ...]]:
    """As in `FACTORS`, with the modes and the operators of these sites too."""
    modes = {mode: None for site in space.kinds for mode in site.modes if mode}
    known: dict[str, tuple[str, tuple[str, ...]]]
    known = {f"{method}_{x}": (method, (x,)) for x in modes for method in _WITH_SPIN}
    known |= {key: ("named", (key,)) for site in space.kinds for key in site.operators}
    if name not in (known := known | FACTORS):
        raise ValueError(f"{path} has the unknown factor {name!r}. Choose from {', '.join(known)}.")
    return known[name]


def read_terms(where: str, given: Any) -> list[dict[str, Any]]:
    listed = given if isinstance(given, list) else [given]
    terms = [read_table(f"{where}[{k}]", term, TERM) for k, term in enumerate(listed)]
    for k, term in enumerate(terms):
        path = f"{where}[{k}].operators"
        if not 0 < len(term["operators"]) <= _MOST_FACTORS:
            raise ValueError(f"{path} must name from 1 to {_MOST_FACTORS} factors.")
        term["operators"] = list(map(factor_name, term["operators"]))
    return terms


def build_operator(where: str, terms: Sequence[Mapping[str, Any]], space: Space) -> Operator:
    parts = []
    for k, term in enumerate(terms):
        factors = [_factor(f"{where}[{k}].operators", name, space) for name in term["operators"]]
        try:
            parts.append(_build_term(term, factors, space))
        except ValueError as error:
            raise ValueError(f"{where}[{k}]: {error}") from error
    return Operator.sum(space, parts)


def _build_term(
    term: Mapping[str, Any], factors: Sequence[tuple[str, tuple[str, ...]]], space: Space
) -> Operator:
    elementary = SiteOperators(space)
    widths = [1 + (method in _ON_TWO_SITES) for method, _ in factors]
    groups = _groups(term["sites"], sum(widths), space)
    coefficients = term["coefficient"]
    if not isinstance(coefficients, list):
        coefficients = [coefficients] * len(groups)
    if len(coefficients) != len(groups):
        raise ValueError(
            f"There are {len(coefficients)} coefficients for {len(groups)} groups of sites. "
            "Give one number, or one for each group."
        )

    def product(group: Sequence[int]) -> Operator:
        sites = iter(group)
        operators = [
            getattr(elementary, method)(*(next(sites) for _ in range(width)), *spin)
            for (method, spin), width in zip(factors, widths, strict=True)
        ]
        return functools.reduce(operator.mul, operators)

    pairs = zip(coefficients, groups, strict=True)
    total = Operator.sum(space, (complex(x) * product(group) for x, group in pairs))
    return total + total.adjoint() if term["add_conjugate"] else total


def _groups(sites: Any, width: int, space: Space) -> Sequence[Sequence[int]]:
    """The sites of each product, `width` of them."""
    if sites == "each":
        groups = [[site] * width for site in range(space.n_sites)]
    elif isinstance(sites, str):
        groups = getattr(space.lattice, sites, [])
    elif sites and isinstance(sites[0], int):
        groups = [[site] for site in sites] if width == 1 else [sites]
    else:
        groups = sites
    if not groups:
        raise ValueError(f"sites = {sites!r} selects nothing on this lattice.")
    for group in groups:
        if len(group) != width:
            raise ValueError(
                f"These operators act on {width} site{'s' * (width > 1)}, but `sites` gives "
                f"{list(group)}. List one site for each factor, and two for hop and exchange."
            )
    return groups
