"""The bond terms of common Hamiltonians, for quimb's `LocalHamGen` and its relatives."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from flatray.array.classes import FlatArray
from flatray.interop.builders import Edge, sorted_edges
from flatray.interop.sites import Term, local_operator

_Couplings: TypeAlias = dict[str, tuple[float | None, list[Term]]]
"""For each coupling, its default and the products on sites 0 and 1 that it multiplies."""


class _Model(NamedTuple):
    site: str
    bond: _Couplings
    onsite: _Couplings
    order: int = 2


def _hops(*spins: str) -> list[Term]:
    return [(-1, (f"cdag{s}", i), (f"c{s}", 1 - i)) for s in spins for i in (0, 1)]


_EXCHANGE: list[Term] = [(1, (name, 0), (name, 1)) for name in ("sx", "sy", "sz")]
_MU: _Couplings = {"mu": (0.0, [(-1, ("n", 0))])}
_MODELS = {
    "hubbard": _Model(
        "spinful",
        {"t": (1.0, _hops("_up", "_down"))},
        {"U": (None, [(1, ("n_up", 0), ("n_down", 0))]), **_MU},
    ),
    "t-v": _Model("spinless", {"t": (1.0, _hops("")), "V": (None, [(1, ("n", 0), ("n", 1))])}, _MU),
    "t-j": _Model(
        "t-j",
        {"t": (1.0, _hops("_up", "_down")), "J": (None, [*_EXCHANGE, (-0.25, ("n", 0), ("n", 1))])},
        _MU,
    ),
    "heisenberg": _Model("spin", {"J": (1.0, _EXCHANGE)}, {}),
    "ising": _Model(
        "spin", {"J": (1.0, [(-4, ("sz", 0), ("sz", 1))])}, {"h": (None, [(-2, ("sx", 0))])}, 1
    ),
}


def hamiltonian_terms(
    model: str,
    edges: Iterable[Sequence[Any]],
    *,
    order: int | None = None,
    dtype: str | None = None,
    backend: str = "numpy",
    device: Any = None,
    **couplings: float | Mapping[Any, float] | Callable[[Any], float],
) -> dict[Edge, FlatArray]:
    """{edge: two-site operator}, with each site's own terms shared equally among its edges.

        hubbard      -t hopping + U n_up n_down - mu n
        t-v          -t hopping + V n n - mu n
        t-j          -t hopping + J (S.S - n n / 4) - mu n
        heisenberg   J S.S
        ising        -J Z Z - h X, with Pauli matrices and order=1

    A coupling is a number, or a dict or function over the edges (lower site first) or the sites.
    The defaults are t = 1 and mu = 0, and J = 1 for spins.
    """
    if model not in _MODELS:
        raise ValueError(f"Unknown model {model!r}. Choose one of {', '.join(_MODELS)}.")
    site, bond, onsite, default_order = _MODELS[model]
    for name in couplings.keys() - bond.keys() - onsite.keys():
        raise ValueError(f"{model} has no coupling {name!r}, only {', '.join(bond | onsite)}.")
    pairs = sorted_edges(edges)
    degree = Counter(where for pair in pairs for where in pair)

    def strength(name: str, where: Any) -> float:
        value = couplings.get(name, (bond | onsite)[name][0])
        if isinstance(value, Mapping):
            value = value.get(where)
        elif callable(value):
            value = value(where)
        if not isinstance(value, int | float | np.integer | np.floating) or not np.isfinite(value):
            raise ValueError(f"{model} needs a real number for {name} at {where}, not {value!r}.")
        return float(value)

    # Equal terms are one object, so that quimb exponentiates each once.
    made: dict[tuple[Term, ...], FlatArray] = {}
    result = {}
    for pair in pairs:
        terms = [(strength(k, pair) * c, *ops) for k, (_, ts) in bond.items() for c, *ops in ts]
        terms += [
            (strength(k, where) * c / degree[where], *((name, end) for name, _ in ops))
            for end, where in enumerate(pair)
            for k, (_, ts) in onsite.items()
            for c, *ops in ts
        ]
        key = tuple(terms)
        if key not in made:
            x = local_operator(site, terms, order=default_order if order is None else order)
            made[key] = x.to(backend, dtype, device)
        result[pair] = made[key]
    return result
