"""The built-in Hamiltonians. Each bond counts once.

A coupling is one number, or one for each bond in the order of `lattice.bonds` (of
`lattice.diagonals` for next-nearest neighbours). A field or on-site term is one number, or one for
each site, as a flat list or in the shape of the lattice.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flatray_vmc.physics.lattice import Lattice, Square
from flatray_vmc.physics.operator import Hamiltonian, Operator
from flatray_vmc.physics.site_operators import SiteOperators
from flatray_vmc.physics.space import Space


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
) -> Hamiltonian:
    """-t sum_<ij> c+c - t_prime sum_<<ij>> c+c + U sum n_up n_down - sum mu n - sum h Sz."""
    o = SiteOperators(Space(lattice, "spinful", n_up=n_up, n_down=n_down))
    repulsion = _on_sites(o, "U", U, lambda i: o.number(i, "up") * o.number(i, "down"))
    fields = _on_sites(o, "mu", mu, o.number) + _on_sites(o, "h", h, o.sz)
    return Hamiltonian(_kinetic(o, t, t_prime) + repulsion - fields)


def t_v(
    lattice: Lattice,
    *,
    t: ArrayLike = 1.0,
    V: ArrayLike,
    n: int,
    t_prime: ArrayLike = 0.0,
    mu: ArrayLike = 0.0,
) -> Hamiltonian:
    """Spinless: -t sum_<ij> c+c - t_prime sum_<<ij>> c+c + V sum_<ij> n n - sum mu n."""
    o = SiteOperators(Space(lattice, "spinless", n=n))
    repulsion = _on_bonds(o, "V", V, lambda i, j: o.number(i) * o.number(j))
    return Hamiltonian(_kinetic(o, t, t_prime) + repulsion - _on_sites(o, "mu", mu, o.number))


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
) -> Hamiltonian:
    """-t sum_<ij> c+c - t_prime sum_<<ij>> c+c + J sum_<ij> (S.S - n n/4) - sum mu n - sum h Sz.

    No site is doubly occupied.
    """
    o = SiteOperators(Space(lattice, "t-j", n_up=n_up, n_down=n_down))
    exchange = _on_bonds(o, "J", J, lambda i, j: o.exchange(i, j) - o.number(i) * o.number(j) / 4)
    fields = _on_sites(o, "mu", mu, o.number) + _on_sites(o, "h", h, o.sz)
    return Hamiltonian(_kinetic(o, t, t_prime) + exchange - fields)


def heisenberg(
    lattice: Lattice,
    *,
    J: ArrayLike = 1.0,
    J2: ArrayLike = 0.0,
    n_up: int | None = None,
    h: ArrayLike = 0.0,
) -> Hamiltonian:
    """J sum_<ij> S.S + J2 sum_<<ij>> S.S - sum h Sz, with S = 1/2.

    `n_up` is half the sites unless given, rounded up.
    """
    if n_up is None:
        n_up = (Space(lattice, "spin").n_sites + 1) // 2
    o = SiteOperators(Space(lattice, "spin", n_up=n_up))
    exchange = _on_bonds(o, "J", J, o.exchange) + _on_diagonals(o, "J2", J2, o.exchange)
    return Hamiltonian(exchange - _on_sites(o, "h", h, o.sz))


def ising(
    lattice: Lattice, *, J: ArrayLike = 1.0, h: ArrayLike, h_z: ArrayLike = 0.0
) -> Hamiltonian:
    """-J sum_<ij> Z Z - sum h X - sum h_z Z, in Pauli matrices."""
    o = SiteOperators(Space(lattice, "spin"))
    fields = 2 * _on_sites(o, "h", h, o.sx) + 2 * _on_sites(o, "h_z", h_z, o.sz)
    return Hamiltonian(-4 * _on_bonds(o, "J", J, lambda i, j: o.sz(i) * o.sz(j)) - fields)


MODELS: dict[str, Callable[..., Hamiltonian]] = {
    "hubbard": hubbard,
    "t-v": t_v,
    "t-j": t_j,
    "heisenberg": heisenberg,
    "ising": ising,
}


def site_values(lattice: Lattice, name: str, values: ArrayLike) -> np.ndarray:
    """A user's field as (sites,) real numbers."""
    shapes = [lattice.shape] if isinstance(lattice, Square) else []
    return _real_values(name, values, "site", [(lattice.n_sites,), *shapes])


def _real_values(name: str, values: Any, each: str, shapes: list[tuple[int, ...]]) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:  # rows of unequal length
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(
            f"{name}={values!r} must be a finite real number, or an array with one for each {each}."
        )
    if array.ndim and array.shape not in shapes:
        raise ValueError(
            f"{name} has the shape {array.shape}. Give one number, or one for each {each}, "
            f"in the shape {' or '.join(map(str, shapes))}."
        )
    return np.broadcast_to(array.ravel(), shapes[0]).astype(float)


def _on_sites(
    o: SiteOperators, name: str, values: ArrayLike, term: Callable[[int], Operator]
) -> Operator:
    strengths = site_values(o.space.lattice, name, values)
    return Operator.sum(o.space, (x * term(i) for i, x in enumerate(strengths) if x))


def _on_bonds(
    o: SiteOperators,
    name: str,
    values: ArrayLike,
    term: Callable[[int, int], Operator],
    bonds: tuple[tuple[int, int], ...] | None = None,
) -> Operator:
    lattice = o.space.lattice
    if bonds is None and np.ndim(values) == 0 and isinstance(lattice, Square) and lattice.caveat:
        warnings.warn(lattice.caveat, LatticeWarning, stacklevel=1)
    bonds = lattice.bonds if bonds is None else bonds
    strengths = _real_values(name, values, "bond", [(len(bonds),)])
    pairs = zip(strengths, bonds, strict=True)
    return Operator.sum(o.space, (x * term(i, j) for x, (i, j) in pairs if x))


def _on_diagonals(
    o: SiteOperators, name: str, values: ArrayLike, term: Callable[[int, int], Operator]
) -> Operator:
    lattice = o.space.lattice
    diagonals = lattice.diagonals if isinstance(lattice, Square) else ()
    operator = _on_bonds(o, name, values, term, diagonals)
    if not diagonals and np.any(values):
        raise ValueError(
            f"{name}={values!r} acts across the diagonals of squares, and this lattice has none. "
            "List the further bonds as edges of a Graph, with one coupling for each edge."
        )
    return operator


def _kinetic(o: SiteOperators, t: ArrayLike, t_prime: ArrayLike) -> Operator:
    one_way = _on_bonds(o, "t", t, o.hop) + _on_diagonals(o, "t_prime", t_prime, o.hop)
    return -(one_way + one_way.adjoint())
