"""The built-in Hamiltonians. Each bond counts once.

A coupling is one number, or one for each bond in the order of `lattice.bonds` (of
`lattice.diagonals` for next-nearest neighbours). A field or on-site term is one number, or one for
each site, as a flat list or in the shape of the lattice.

Hoppings and pairings may be complex, and get their conjugate added. In a list, each multiplies
c+_i c_j (or c+_i c+_j) for its bond (i, j), i < j. One number multiplies it with j to the right of
i or below it, across a periodic edge too. `twist` has an angle for each entry of the lattice's
shape: once round that side, c(r + L) = exp(i angle) c(r).
"""

from __future__ import annotations

import functools
import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flatray.sites import boson_site, spin_site
from flatray.sites.models import MODELS as PRODUCTS
from flatray.sites.models import Coupling
from flatray.sites.site import as_array
from flatray_vmc.physics.lattice import (
    Bond,
    Crystal,
    Lattice,
    check_lattice,
    checked_twist,
    per_site,
)
from flatray_vmc.physics.operator import Hamiltonian, Operator
from flatray_vmc.physics.site_operators import SiteOperators
from flatray_vmc.physics.space import Space
from flatray_vmc.physics.terms import Terms, collect, on_sites

_ON_DIAGONALS = {"t_prime": ("t",), "J2": ("Jz", "J")}
"""Each acts as these couplings do on the bonds."""


class LatticeWarning(UserWarning):
    """The lattice may not be the one that was meant."""


def hubbard(
    lattice: Lattice,
    *,
    t: ArrayLike = 1.0,
    U: ArrayLike,
    n_up: int,
    n_down: int,
    t_prime: ArrayLike = 0.0,
    mu: ArrayLike = 0.0,
    h: ArrayLike = 0.0,
    twist: ArrayLike | None = None,
) -> Hamiltonian:
    """-t sum_<ij> c+c - t_prime sum_<<ij>> c+c + U sum n_up n_down - sum mu n - sum h Sz."""
    space = Space(lattice, "spinful", n_up=n_up, n_down=n_down)
    return _build("hubbard", space, twist, t=t, t_prime=t_prime, U=U, mu=mu, h=h)


def t_v(
    lattice: Lattice,
    *,
    t: ArrayLike = 1.0,
    V: ArrayLike,
    n: int | None = None,
    t_prime: ArrayLike = 0.0,
    mu: ArrayLike = 0.0,
    delta: ArrayLike = 0.0,
    parity: int | None = None,
    twist: ArrayLike | None = None,
) -> Hamiltonian:
    """Spinless: -t sum_<ij> c+c - t_prime sum_<<ij>> c+c + V sum_<ij> n n - sum mu n.

    `delta` adds the pairing sum_<ij> (delta c+c+ + h.c.), which needs `parity` in place of `n`.
    """
    space = Space(lattice, "spinless", n=n, parity=parity)
    return _build("t-v", space, twist, t=t, t_prime=t_prime, V=V, delta=delta, mu=mu)


def t_j(
    lattice: Lattice,
    *,
    t: ArrayLike = 1.0,
    J: ArrayLike,
    n_up: int,
    n_down: int,
    t_prime: ArrayLike = 0.0,
    mu: ArrayLike = 0.0,
    h: ArrayLike = 0.0,
    twist: ArrayLike | None = None,
) -> Hamiltonian:
    """-t sum_<ij> c+c - t_prime sum_<<ij>> c+c + J sum_<ij> (S.S - n n/4) - sum mu n - sum h Sz.

    No site is doubly occupied.
    """
    space = Space(lattice, "t-j", n_up=n_up, n_down=n_down)
    return _build("t-j", space, twist, t=t, t_prime=t_prime, J=J, mu=mu, h=h)


def bose_hubbard(
    lattice: Lattice,
    *,
    t: ArrayLike = 1.0,
    U: ArrayLike,
    n: int,
    max_occupation: int | Sequence[Any],
    t_prime: ArrayLike = 0.0,
    V: ArrayLike = 0.0,
    mu: ArrayLike = 0.0,
    twist: ArrayLike | None = None,
) -> Hamiltonian:
    """-t sum_<ij> b+b - t_prime sum_<<ij>> b+b + U sum n (n - 1) / 2 + V sum_<ij> n n - sum mu n.

    A site holds up to `max_occupation` bosons: one number, or one for each site.
    """
    cutoffs = per_site(check_lattice(lattice), "max_occupation", max_occupation)
    space = Space(lattice, list(map(boson_site, cutoffs)), n=n)
    return _build("bose-hubbard", space, twist, t=t, t_prime=t_prime, U=U, V=V, mu=mu)


def heisenberg(
    lattice: Lattice,
    *,
    J: ArrayLike = 1.0,
    J2: ArrayLike = 0.0,
    n_up: int | None = None,
    h: ArrayLike = 0.0,
    spin: ArrayLike = 0.5,
    Jz: ArrayLike | None = None,
    h_x: ArrayLike = 0.0,
) -> Hamiltonian:
    """sum_<ij> (J (Sx Sx + Sy Sy) + Jz Sz Sz) + J2 sum_<<ij>> S.S - sum h Sz - sum h_x Sx.

    `Jz` is `J` unless given. `spin` is a multiple of 1/2, or one for each site; the local state k
    has Sz = spin - k. `n_up` fixes the sum of spin + Sz, by default at a total Sz of 0 or 1/2.
    With `h_x` the magnetisation is free.
    """
    sites = list(map(spin_site, per_site(check_lattice(lattice), "spin", spin)))
    if site_values(lattice, "h_x", h_x).any():
        if n_up is not None:
            raise ValueError(
                f"h_x changes the magnetisation, so n_up={n_up} cannot stay. Drop one."
            )
    elif n_up is None:
        n_up = (sum(site.dim - 1 for site in sites) + 1) // 2
    couplings = {"J": J, "Jz": J if Jz is None else Jz, "J2": J2, "h": h, "h_x": h_x}
    return _build("heisenberg", Space(lattice, sites, n_up=n_up), None, **couplings)


def ising(
    lattice: Lattice, *, J: ArrayLike = 1.0, h: ArrayLike, h_z: ArrayLike = 0.0
) -> Hamiltonian:
    """-J sum_<ij> Z Z - sum h X - sum h_z Z, in Pauli matrices."""
    return _build("ising", Space(lattice, "spin"), None, J=J, h=h, h_z=h_z)


MODELS: dict[str, Callable[..., Hamiltonian]] = {
    "hubbard": hubbard,
    "t-v": t_v,
    "t-j": t_j,
    "bose-hubbard": bose_hubbard,
    "heisenberg": heisenberg,
    "ising": ising,
}


def _build(model: str, space: Space, twist: Any, **couplings: Any) -> Hamiltonian:
    (_, bond, onsite), lattice = PRODUCTS[model], space.lattice
    angles, named = checked_twist(lattice, twist), SiteOperators(space).named

    def term(coupling: Coupling, *sites: int) -> Operator:
        products = (
            c * functools.reduce(operator.mul, (named(sites[end], x) for x, end in factors))
            for c, *factors in coupling.products
        )
        return Operator.sum(space, products)

    def summed(coupling: Coupling, groups: Sequence[Any], strengths: np.ndarray) -> Operator:
        # The product is made once for each choice of kinds, and then moved to the other sites.
        firsts: dict[bytes, tuple[Any, Terms]] = {}
        pairs = []
        for x, sites in zip(strengths.tolist(), groups, strict=True):
            if x:
                if (kinds := space.kind_of[list(sites)].tobytes()) not in firsts:
                    firsts[kinds] = sites, term(coupling, *sites).terms
                moved = on_sites(firsts[kinds][1], dict(zip(firsts[kinds][0], sites, strict=True)))
                pairs += [(product, x * value) for product, value in moved.items()]
        total = Operator(space, collect(pairs))
        return total + total.adjoint() if coupling.directed else total

    parts = []
    for name, values in couplings.items():
        if name in onsite:
            each = [(site,) for site in range(space.n_sites)]
            parts.append(summed(onsite[name], each, site_values(lattice, name, values)))
            continue
        for coupling in map(bond.__getitem__, _ON_DIAGONALS.get(name, [name])):
            pairs, strengths = _on_pairs(lattice, name, values, coupling.directed)
            if coupling.directed and isinstance(lattice, Crystal):
                is_one = np.ndim(values) == 0
                strengths = _across_edges(lattice, pairs, strengths, angles, name, is_one)
            parts.append(summed(coupling, pairs, strengths))
    return Hamiltonian(Operator.sum(space, parts))


def _on_pairs(
    lattice: Lattice, name: str, values: Any, may_be_complex: bool
) -> tuple[tuple[Bond, ...], np.ndarray]:
    """The bonds or diagonals on which a coupling acts, and its value on each."""
    pairs = getattr(lattice, "diagonals", ()) if name in _ON_DIAGONALS else lattice.bonds
    strengths = _values(name, values, "bond", [(len(pairs),)], may_be_complex)
    if name in _ON_DIAGONALS and not pairs and np.any(values):
        raise ValueError(
            f"{name}={values!r} acts between next-nearest neighbours, as on the diagonals of "
            "squares, and this lattice has none. "
            "List the further bonds as edges of a Graph, with one coupling for each edge."
        )
    is_uniform = name not in _ON_DIAGONALS and np.ndim(values) == 0 and values
    if is_uniform and lattice.caveat:
        warnings.warn(lattice.caveat, LatticeWarning, stacklevel=1)
    return pairs, strengths


def _across_edges(
    lattice: Crystal,
    pairs: Sequence[Bond],
    strengths: np.ndarray,
    angles: np.ndarray,
    name: str,
    is_one_number: bool,
) -> np.ndarray:
    """The coefficients of hops or pairs (i, j), with their direction and their twist."""
    if not any(lattice.periodic):
        return strengths
    is_pairing, found = name == "delta", []
    for x, pair in zip(strengths, pairs, strict=True):
        forward, windings = lattice.crossing(*pair, name in _ON_DIAGONALS)
        if is_one_number and not forward:
            x = -x if is_pairing else x.conjugate()
        # A pair has no direction, so it is its partner beyond the far edge that gains the phase.
        angle = (windings if forward or not is_pairing else -windings) @ angles
        phase = np.exp(1j * (-angle if is_pairing else angle))
        found.append(x * (phase.real if abs(phase.imag) < 1e-14 else phase))  # pi stays real.
    return np.array(found)


def site_values(lattice: Lattice, name: str, values: ArrayLike) -> np.ndarray:
    """A user's field as (sites,) real numbers."""
    shapes = [lattice.layout.shape] if lattice.layout else []
    return _values(name, values, "site", [(lattice.n_sites,), *shapes], False)


def _values(
    name: str, values: Any, each: str, shapes: list[tuple[int, ...]], may_be_complex: bool
) -> np.ndarray:
    array = as_array(values)
    if array.dtype.kind not in "iuf" + "c" * may_be_complex or not np.isfinite(array).all():
        raise ValueError(
            f"{name}={values!r} must be a finite {'real ' * (not may_be_complex)}number, or an "
            f"array with one for each {each}."
        )
    if array.ndim and array.shape not in shapes:
        raise ValueError(
            f"{name} has the shape {array.shape}. Give one number, or one for each {each}, "
            f"in the shape {' or '.join(map(str, shapes))}."
        )
    return np.broadcast_to(array.ravel(), shapes[0]).astype(np.result_type(array, float))
