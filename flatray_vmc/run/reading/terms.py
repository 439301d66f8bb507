"""A user's own operators in a run file: sums of products, named as in `SiteOperators`."""

import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from flatray_vmc.physics import Operator, SiteOperators, Space
from flatray_vmc.physics.terms import MAX_PRODUCT
from flatray_vmc.run.outcomes import checking
from flatray_vmc.run.reading import values
from flatray_vmc.run.reading.tables import REQUIRED, Option, read_table
from flatray_vmc.run.reading.text import spelling

_Group: TypeAlias = Sequence[int]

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


def _factor(name: str, space: Space) -> tuple[str, tuple[str, ...]]:
    """As in `FACTORS`, with the modes and the operators of these sites too."""
    modes = {mode: None for site in space.kinds for mode in site.modes if mode}
    known: dict[str, tuple[str, tuple[str, ...]]]
    known = {f"{method}_{x}": (method, (x,)) for x in modes for method in _WITH_SPIN}
    known |= {key: ("named", (key,)) for site in space.kinds for key in site.operators}
    if name not in (known := known | FACTORS):
        raise ValueError(
            f"`operators` has the unknown factor {name!r}. Choose from {', '.join(known)}."
        )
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


def sizes_of(where: str, terms: Sequence[Mapping[str, Any]], space: Space) -> list[tuple[int, int]]:
    """For each term, about how many products it would expand to, and on how many sites."""
    sizes = []
    for k, term in enumerate(terms):
        with checking(f"{where}[{k}]: "):
            groups, factors_on = _parts(term, space)
            # The factors on the same sites are multiplied out. That is cheap, and many cancel.
            alike = defaultdict(list)
            for sites, factor in factors_on(groups[0]):
                alike[frozenset(sites)].append(factor)
            products = {x: len(functools.reduce(operator.mul, alike[x]).terms) for x in alike}
            count, reached = 1, frozenset[int]()
            for own, n in products.items():
                count, reached = count * (1 if own <= reached else n), reached | own
            if count > MAX_PRODUCT:
                raise ValueError(
                    f"This product expands to about {count:,} terms, and at most {MAX_PRODUCT:,} "
                    "are possible. Multiply fewer factors."
                )
        sizes.append((count * len(groups), len(reached)))
    return sizes


def build_operator(where: str, terms: Sequence[Mapping[str, Any]], space: Space) -> Operator:
    sizes_of(where, terms, space)
    parts = []
    for k, term in enumerate(terms):
        with checking(f"{where}[{k}]: "):
            parts.append(_build_term(term, space))
    return Operator.sum(space, parts)


def _parts(
    term: Mapping[str, Any], space: Space
) -> tuple[Sequence[_Group], Callable[[_Group], Iterator[tuple[_Group, Operator]]]]:
    """The groups of sites, and a function from a group to its factors, each with its own sites."""
    elementary, factors = SiteOperators(space), [_factor(x, space) for x in term["operators"]]
    widths = [1 + (method in _ON_TWO_SITES) for method, _ in factors]

    def factors_on(group: _Group) -> Iterator[tuple[_Group, Operator]]:
        sites = iter(group)
        for (method, spin), width in zip(factors, widths, strict=True):
            own = list(itertools.islice(sites, width))
            yield own, getattr(elementary, method)(*own, *spin)

    return _groups(term["sites"], sum(widths), space), factors_on


def _build_term(term: Mapping[str, Any], space: Space) -> Operator:
    groups, factors_on = _parts(term, space)
    coefficients = term["coefficient"]
    if not isinstance(coefficients, list):
        coefficients = [coefficients] * len(groups)
    if len(coefficients) != len(groups):
        raise ValueError(
            f"There are {len(coefficients)} coefficients for {len(groups)} groups of sites. "
            "Give one number, or one for each group."
        )
    products = (functools.reduce(operator.mul, (x for _, x in factors_on(g))) for g in groups)
    pairs = zip(coefficients, products, strict=True)
    total = Operator.sum(space, (complex(x) * product for x, product in pairs))
    return total + total.adjoint() if term["add_conjugate"] else total


def _groups(sites: Any, width: int, space: Space) -> Sequence[_Group]:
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
