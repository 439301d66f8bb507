"""The usual sites, and operators on a few of them.

The states are, in order:

    spinful    empty, up, down, c†_up c†_down |0>
    t-j        empty, up, down
    spinless   empty, occupied
    spin       up, down

A state's charge is its number of particles, or of down spins, modulo the order.
"""

import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from flatray.array.classes import FlatArray
from flatray.array.create import from_dense
from flatray.structure.index import Index, whole_number

Term: TypeAlias = tuple[Any, ...]
"""(coefficient, (operator name, site), ...), with the operators as written from left to right."""


class Site(NamedTuple):
    charges: tuple[int, ...]
    fermionic: bool
    operators: dict[str, np.ndarray]

    def leg(self, order: int) -> Index:
        return Index.from_charges(self.charges, order)

    @property
    def parities(self) -> np.ndarray:
        return np.array(self.charges) % 2 * self.fermionic


def _spins(plus: np.ndarray) -> dict[str, np.ndarray]:
    minus = plus.T
    sx, sy, sz = (plus + minus) / 2, (plus - minus) / 2j, (plus @ minus - minus @ plus) / 2
    return {"s+": plus, "s-": minus, "sx": sx, "sy": sy, "sz": sz}


def _electrons(dim: int) -> Site:
    lower = np.array([[0.0, 1.0], [0.0, 0.0]])
    up, down = np.kron(np.eye(2), lower), np.kron(lower, np.diag([1.0, -1.0]))
    operators = {"c_up": up, "c_down": down, "cdag_up": up.T, "cdag_down": down.T}
    operators |= {"n_up": up.T @ up, "n_down": down.T @ down, "n": up.T @ up + down.T @ down}
    operators |= _spins(up.T @ down)
    return Site((0, 1, 1, 2)[:dim], True, {name: m[:dim, :dim] for name, m in operators.items()})


SITES = {
    "spinful": _electrons(4),
    "t-j": _electrons(3),
    "spinless": Site(
        (0, 1), True, {"c": np.eye(2, k=1), "cdag": np.eye(2, k=-1), "n": np.diag([0.0, 1.0])}
    ),
    "spin": Site((0, 1), False, _spins(np.eye(2, k=1))),
}


def find_site(name: str) -> Site:
    if name not in SITES:
        raise ValueError(f"Unknown site {name!r}. Choose one of {', '.join(SITES)}.")
    return SITES[name]


def _embedded(site: Site, name: str, position: int, n_sites: int) -> np.ndarray:
    """One site's operator as a matrix on all, with its Jordan-Wigner string."""
    if name not in site.operators:
        raise ValueError(f"Unknown operator {name!r}. Choose one of {', '.join(site.operators)}.")
    if not 0 <= position < n_sites:
        raise ValueError(f"The site {position} of {name!r} must be from 0 to {n_sites - 1}.")
    matrix, signs = site.operators[name], np.diag((-1.0) ** site.parities)
    identity = np.eye(len(matrix))
    string = identity if np.array_equal(signs @ matrix, matrix @ signs) else signs
    factors = [string] * position + [matrix] + [identity] * (n_sites - position - 1)
    return functools.reduce(np.kron, factors)


def _matrix(site: Site, terms: Iterable[Term], n_sites: int | None) -> tuple[np.ndarray, int]:
    terms = list(terms)
    if n_sites is None:
        n_sites = 1 + max((position for term in terms for _, position in term[1:]), default=0)
    identity = np.eye(len(site.charges) ** n_sites)
    total = 0 * identity
    for coefficient, *factors in terms:
        matrices = (_embedded(site, name, position, n_sites) for name, position in factors)
        total = total + coefficient * functools.reduce(np.matmul, matrices, identity)
    return (total if total.imag.any() else total.real), n_sites


def local_operator(
    site: str,
    terms: Sequence[Term] | np.ndarray,
    *,
    n_sites: int | None = None,
    order: int = 2,
    label: Hashable = None,
    dtype: str | None = None,
    backend: str = "numpy",
    device: Any = None,
) -> FlatArray:
    """An operator with the legs (out..., in...), for quimb's gates and expectation values.

    `terms` lists products such as `(-1.0, ("cdag_up", 0), ("c_up", 1))`, or is the ordinary matrix
    between the states of the sites in order. An odd fermionic operator needs a `label`.
    """
    kind = find_site(site)
    dim = len(kind.charges)
    if isinstance(terms, np.ndarray):
        matrix, n = np.asarray(terms), max(round(np.log(terms.size) / np.log(dim) / 2), 1)
        if matrix.shape != (dim**n,) * 2 or n_sites not in (None, n):
            raise ValueError(
                f"A matrix of shape {matrix.shape} does not act on {n_sites or 'whole'} {site} "
                f"sites, of {dim} states each."
            )
    else:
        matrix, n = _matrix(kind, terms, n_sites and whole_number(n_sites, "n_sites", 1))
    leg = kind.leg(order)
    charges = Index.fused([leg] * n).charges
    changes = sorted(set((np.subtract.outer(charges, charges) % order)[matrix != 0].tolist()))
    if len(changes) > 1:
        raise ValueError(
            f"The operator changes the Z{order} charge by each of {changes}, so it is not "
            "symmetric. Use a smaller `order` (1 for none), or one operator for each change."
        )
    # <b|<a| is the bra of |a>|b>, so listing the incoming legs in site order reverses them.
    odd = functools.reduce(np.add.outer, [kind.parities] * n).ravel()
    dense = (matrix * (-1.0) ** (odd * (odd - 1) // 2)).reshape((dim,) * (2 * n))
    legs = [leg] * n + [leg.conj()] * n
    x = from_dense(dense, legs, charge=sum(changes), fermionic=kind.fermionic, label=label)
    # The label names only the dummy mode: a site must keep its own under a gate.
    return x.with_label(None).to(backend, dtype, device)
