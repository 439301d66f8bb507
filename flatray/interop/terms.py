"""The bond terms of common Hamiltonians, for quimb's `LocalHamGen` and its relatives."""

from __future__ import annotations

import cmath
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Complex, Real
from typing import Any, TypeAlias, TypeVar

from flatray.array.classes import FlatArray
from flatray.interop.builders import Edge, sorted_edges, value_at
from flatray.interop.sites import local_operator, matrix_of
from flatray.sites import Site, as_site, boson_site, spin_site
from flatray.sites.models import MODELS, Coupling

_Value = TypeVar("_Value")
_Varying: TypeAlias = _Value | Mapping[Any, _Value] | Callable[[Any], _Value]

_SITE_OPTIONS: dict[str, tuple[str, Callable[[Any], Site], Any]] = {
    "heisenberg": ("spin", spin_site, 0.5),
    "bose-hubbard": ("max_occupation", boson_site, None),
}
"""The option that chooses a model's site, with its default."""

_X_AND_Z = {"sx": "sz", "sz": "sx"}


def hamiltonian_terms(
    model: str,
    edges: Iterable[Sequence[Any]],
    *,
    order: int | None = None,
    dtype: str | None = None,
    backend: str = "numpy",
    device: Any = None,
    **couplings: _Varying[complex],
) -> dict[Edge, FlatArray]:
    """{edge: two-site operator}, with each site's own terms shared equally among its edges.

        hubbard       -(t c†c + h.c.) + U n_up n_down - mu n - h Sz
        t-v           -(t c†c + h.c.) + V n n + (delta c†c† + h.c.) - mu n
        t-j           -(t c†c + h.c.) + J (S.S - n n / 4) - mu n - h Sz
        bose-hubbard  -(t b†b + h.c.) + U n (n - 1) / 2 + V n n - mu n, up to `max_occupation`
        heisenberg    J (Sx Sx + Sy Sy) + Jz Sz Sz - h Sz - h_x Sx, for any `spin`
        ising         -J Z Z - h X - h_z Z, in Pauli matrices

    A coupling is a number, or a dict or function over the edges (lower site first) or the sites.
    In a product the lower site comes first, and `t` and `delta` may be complex. The defaults are
    t = 1, J = 1 for spins, Jz = J and spin = 1/2. U, the V of t-v, the J of t-j and the h of ising
    are required, and the rest are 0.

    `order` is 2, or 1 for ising and with h_x. With order=2 the Ising model is written in the basis
    that shows its symmetry, where X and Z trade places: -J X X - h Z.
    """
    if model not in MODELS:
        raise ValueError(f"Unknown model {model!r}. Choose one of {', '.join(MODELS)}.")
    name, bond, onsite = MODELS[model]
    option, site_of, default = _SITE_OPTIONS.get(model, ("", as_site, name))
    known = [*bond, *onsite, *filter(None, [option])]
    for key in couplings.keys() - known:
        raise ValueError(f"{model} has no coupling {key!r}, only {', '.join(known)}.")
    pairs = sorted_edges(edges)
    degree = Counter(where for pair in pairs for where in pair)
    sites = {where: site_of(value_at(couplings.get(option, default), where)) for where in degree}

    def strength(key: str, where: Any) -> complex:
        coupling = (bond | onsite)[key]
        if couplings.get(key) is None and isinstance(coupling.default, str):
            return strength(coupling.default, where)
        value = value_at(couplings.get(key, coupling.default), where)
        if not (
            isinstance(value, Complex if coupling.directed else Real) and cmath.isfinite(value)
        ):
            kind = "finite" if coupling.directed else "real"
            raise ValueError(f"{model} needs a {kind} number for {key} at {where}, not {value!r}.")
        return complex(value)

    if order is None:
        tilted = "h_x" in couplings and any(strength("h_x", where) for where in degree)
        order = 1 if model == "ising" or tilted else 2
    renamed = _X_AND_Z if model == "ising" and order != 1 else {}

    def part(ends: Sequence[Site], coupling: Coupling, value: complex, shift: int) -> Any:
        terms = [
            (value * c, *((renamed.get(x, x), end + shift) for x, end in factors))
            for c, *factors in coupling.products
        ]
        matrix = matrix_of(ends, terms)
        return matrix + matrix.conj().T if coupling.directed else matrix

    # Equal terms are one object, so that quimb exponentiates each once.
    made: dict[Any, FlatArray] = {}
    result = {}
    for pair in pairs:
        ends = tuple(sites[where] for where in pair)
        parts = [(x, strength(key, pair), 0) for key, x in bond.items()]
        for end, where in enumerate(pair):
            parts += [(x, strength(key, where) / degree[where], end) for key, x in onsite.items()]
        if (term := (ends, *parts)) not in made:
            matrix: Any = sum(part(ends, *each) for each in parts)
            x = local_operator(ends, matrix, order=order)
            made[term] = x.to(backend, dtype, device)
        result[pair] = made[term]
    return result
