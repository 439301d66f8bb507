"""Operators on a few sites, as flat arrays."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from flatray.array.classes import FlatArray
from flatray.array.create import from_dense
from flatray.sites import Site, SiteLike, as_site
from flatray.sites.models import Product
from flatray.structure.index import Index, as_integer


def _parities(sites: Sequence[Site]) -> np.ndarray:
    """The number of odd sites in each joint state."""
    return functools.reduce(np.add.outer, [x.parities for x in sites], np.zeros(1, int)).ravel()


def _embedded(sites: Sequence[Site], name: str, position: int) -> np.ndarray:
    """One site's operator as a matrix on all. Its odd part has a Jordan-Wigner string."""
    if not 0 <= position < len(sites):
        raise ValueError(f"The site {position} of {name!r} must be from 0 to {len(sites) - 1}.")
    site, string = sites[position], np.diag((-1.0) ** _parities(sites[:position]))
    matrix = site.operator(name)
    odd = matrix * np.not_equal.outer(site.parities, site.parities)
    so_far = np.kron(abs(string), matrix - odd) + np.kron(string, odd)
    return np.kron(so_far, np.eye(math.prod(x.dim for x in sites[position + 1 :])))


def matrix_of(sites: Sequence[Site], terms: Sequence[Product]) -> np.ndarray:
    identity = np.eye(math.prod(x.dim for x in sites))
    total = 0 * identity
    for coefficient, *factors in terms:
        matrices = (_embedded(sites, name, position) for name, position in factors)
        total = total + coefficient * functools.reduce(np.matmul, matrices, identity)
    return total if total.imag.any() else total.real


def _sites_of(site: Any, terms: Any, n_sites: int | None) -> list[Site]:
    count = None if n_sites is None else as_integer(n_sites, "n_sites", 1)
    if isinstance(site, list | tuple):
        if not site or count not in (None, len(site)):
            raise ValueError(f"{len(site)} sites are listed, for an operator on {count or 'some'}.")
        return list(map(as_site, site))
    if count is None and isinstance(terms, np.ndarray):
        count = max(round(np.log(terms.size) / np.log(as_site(site).dim) / 2), 1)
    elif count is None:
        count = 1 + max((position for term in terms for _, position in term[1:]), default=0)
    return [as_site(site)] * count


def local_operator(
    site: SiteLike | Sequence[SiteLike],
    terms: Sequence[Product] | np.ndarray,
    *,
    n_sites: int | None = None,
    order: int = 2,
    fermionic: bool = False,
    label: Hashable = None,
    dtype: str | None = None,
    backend: str = "numpy",
    device: Any = None,
) -> FlatArray:
    """An operator with the legs (out..., in...), for quimb's gates and expectation values.

    `site` is a `Site` or the name of one, or a list of those if the operator's sites differ.
    `terms` lists products such as `(-1.0, ("cdag_up", 0), ("c_up", 1))`, or is the ordinary matrix
    between the states of the sites in order. An odd fermionic operator needs a `label`.
    One on spins or bosons alone needs `fermionic=True` if its network has fermions elsewhere.
    """
    terms = terms if isinstance(terms, np.ndarray) else list(terms)
    sites = _sites_of(site, terms, n_sites)
    matrix = np.asarray(terms) if isinstance(terms, np.ndarray) else matrix_of(sites, terms)
    dims = [x.dim for x in sites]
    if matrix.shape != (math.prod(dims),) * 2:
        raise ValueError(
            f"A matrix of shape {matrix.shape} does not act on sites of "
            f"{' and '.join(map(str, dims))} states."
        )
    fermionic = fermionic or any(x.fermionic for x in sites)
    legs = [x.leg(order, fermionic) for x in sites]
    charges = Index.fused(legs).charges
    changes = sorted(set((np.subtract.outer(charges, charges) % order)[matrix != 0].tolist()))
    if len(changes) > 1:
        raise ValueError(
            f"The operator changes the Z{order} charge by each of {changes}, so it is not "
            "symmetric. Use a smaller `order` (1 for none), or one operator for each change."
        )
    # <b|<a| is the bra of |a>|b>, so listing the incoming legs in site order reverses them.
    odd = _parities(sites)
    dense = (matrix * (-1.0) ** (odd * (odd - 1) // 2)).reshape(dims * 2)
    legs += [leg.conj() for leg in legs]
    x = from_dense(dense, legs, charge=sum(changes), fermionic=fermionic, label=label)
    # The label names only the dummy mode: a site must keep its own under a gate.
    return x.with_label(None).to(backend, dtype, device)
