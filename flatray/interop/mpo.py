"""A sum of local operators as a quimb matrix product operator.

Each term is split into one factor per site. A bond of the sum then has a position for "no term has
begun", one for "a term has ended", and those of each term that crosses it:

    not begun ---- 1 ---- not begun
              \\
                first factor ---- next factor ---- last factor
                                                              \\
    ended --------------------------------------------- 1 ---- ended
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from flatray import linalg
from flatray.array.classes import FlatArray
from flatray.array.contract import contract
from flatray.array.create import from_dense
from flatray.array.execute import static
from flatray.interop.builders import quimb_tensor
from flatray.structure.index import Index
from flatray.structure.products import check_same_kind

_NOT_BEGUN, _ENDED = 0, 1


class _Factor(NamedTuple):
    """The entries (left, in, out, right) of a term's share of one site, and where they belong."""

    left: list[int]
    right: list[int]
    entries: np.ndarray


def _sites_of(where: Any, x: FlatArray) -> tuple[Any, ...]:
    if not isinstance(x, FlatArray) or not x.ndim or x.ndim % 2:
        raise TypeError(
            f"The term on {where} must be a flat array with the legs (out..., in...), as from "
            f"flatray.local_operator, not {x!r}."
        )
    n = x.ndim // 2
    if static(x.total) != 0 or x.modes or x.batch_shape:
        raise ValueError(f"The term on {where} must have the charge 0 and no batch axes: {x!r}.")
    if x.order > 1 and x.duals != (False,) * n + (True,) * n:
        raise ValueError(f"The term on {where} must have its kets first, not {x.signature}.")
    sites = tuple(where) if isinstance(where, tuple) and len(where) == n else (where,)
    if len(set(sites)) != n:
        raise ValueError(f"The term on {where} has legs for {n} different sites.")
    return sites


def _physical_legs(terms: list[tuple[list[int], FlatArray]], sites: Sequence[Any]) -> list[Index]:
    legs: dict[int, Index] = {}
    for places, x in terms:
        for i, leg in zip(places * 2, x.indices, strict=True):
            if not legs.setdefault(i, leg).same_space(leg):
                raise ValueError(f"The terms give site {sites[i]} both {legs[i]} and {leg}.")
    first = next(iter(legs.values()))
    idle = [site for i, site in enumerate(sites) if i not in legs]
    if idle and not all(first.same_space(leg) for leg in legs.values()):
        raise ValueError(f"No term shows the states of the sites {idle}. Give each a zero term.")
    return [legs.get(i, first) for i in range(len(sites))]


def _passing(charges: Sequence[int], leg: Index, fermionic: bool) -> np.ndarray:
    """The identity on a site beside that on a bond, with the signs of their crossing."""
    bond, site = (
        from_dense(np.eye(index.size), (index, index.conj()), fermionic=fermionic)
        for index in (Index.from_charges(charges, leg.order), leg)
    )
    return contract(bond, site, (), ()).transpose((0, 3, 2, 1)).to_dense()


def _add_term(
    places: list[int],
    x: FlatArray,
    legs: list[Index],
    bonds: list[list[int]],
    factors: list[list[_Factor]],
) -> None:
    """Append the term's charges to the `bonds` that it crosses, and its `factors` to its sites."""
    n, rounding = len(places), 16 * np.finfo(x.dtype).eps
    x = x.to("numpy", np.result_type(x.dtype, float).name)
    if not x.norm():
        return
    # A split turns its bond like the next leg. With (in, out) on each site, all bonds agree.
    x = x.transpose([axis for k in np.argsort(places).tolist() for axis in (n + k, k)])
    x = x.expand_dims(0).expand_dims(-1, dual=True)
    left, kept, charges = [_NOT_BEGUN], np.array([True]), [0]
    for i in range(min(places), max(places)):
        if i in places:
            u, s, x = linalg.svd(x, left=(0, 1, 2), absorb="right")
            used = s.to_dense() > rounding * s.max()
            entries, kept = u.to_dense()[kept][..., used], used
            charges = s.index.charges[used].tolist()
        else:
            entries = _passing(charges, legs[i], x.fermionic)
        right = list(range(len(bonds[i + 1]), len(bonds[i + 1]) + len(charges)))
        bonds[i + 1] += charges
        factors[i].append(_Factor(left, right, entries))
        left = right
    factors[max(places)].append(_Factor(left, [_ENDED], x.to_dense()[kept]))


def mpo_from_terms(
    terms: Mapping[Any, FlatArray], sites: int | Sequence[Hashable] | None = None
) -> Any:
    """The sum of `terms` as a quimb `MatrixProductOperator`, exactly and with fermionic signs.

    `terms` is {sites: operator}, as from `hamiltonian_terms`. An operator has the legs (out...,
    in...) and the charge 0, and acts on any number of sites, near or far. `sites` is the length of
    the chain, or the sites in its order; by default those of the terms, sorted. The MPO numbers
    them from 0, and has the backend of the terms.
    """
    qtn = quimb_tensor()
    if not terms:
        raise ValueError("`terms` is empty. An MPO needs at least one.")
    named = [(_sites_of(where, x), x) for where, x in terms.items()]
    touched = {site for where, _ in named for site in where}
    if sites is None:
        numbered = all(isinstance(site, int | np.integer) for site in touched)
        sites = max(touched) + 1 if numbered else sorted(touched)
    order = list(range(sites) if isinstance(sites, int | np.integer) else sites)
    if not touched <= set(order) or len(set(order)) < len(order):
        raise ValueError(f"`sites` must list each of {touched} once, but it gives {order}.")
    placed = [([order.index(site) for site in where], x) for where, x in named]
    legs, like = _physical_legs(placed, order), placed[0][1]
    for _, x in placed:
        check_same_kind(like.layout, x.layout, "add")

    bonds = [[0, 0] for _ in range(len(order) + 1)]
    factors = [
        [_Factor([k], [k], _passing([0], leg, like.fermionic)) for k in (_NOT_BEGUN, _ENDED)]
        for leg in legs
    ]
    for places, x in placed:
        _add_term(places, x, legs, bonds, factors)

    dtype = np.result_type(*(x.dtype for _, x in placed)).name
    tensors, links = [], [qtn.rand_uuid() for _ in bonds]
    for i, leg in enumerate(legs):
        dense = np.zeros((len(bonds[i]), leg.size, leg.size, len(bonds[i + 1])), dtype)
        for left, right, entries in factors[i]:
            dense[np.ix_(left, range(leg.size), range(leg.size), right)] += entries
        before, after = (Index.from_charges(bonds[k], like.order, k > i) for k in (i, i + 1))
        indices = {links[i]: before, f"b{i}": leg.conj(), f"k{i}": leg, links[i + 1]: after}
        if i == len(legs) - 1:
            dense, _ = dense[..., _ENDED], indices.pop(links[-1])
        if i == 0:
            dense, _ = dense[_NOT_BEGUN], indices.pop(links[0])
        x = from_dense(dense, list(indices.values()), fermionic=like.fermionic)
        t = qtn.Tensor(x.to(like.backend, device=like.device), list(indices), tags=f"I{i}")
        tensors.append(t.transpose(*(name for name in links if name in indices), f"k{i}", f"b{i}"))
    names = {"site_tag_id": "I{}", "upper_ind_id": "k{}", "lower_ind_id": "b{}"}
    mpo = qtn.TensorNetwork(tensors, virtual=True)
    return mpo.view_as_(qtn.MatrixProductOperator, L=len(legs), cyclic=False, **names)
