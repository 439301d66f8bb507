"""quimb states on an open square lattice, to and from site tensors in one standard form.

        u
        |
    l --T-- r       legs (l, u, r, d, s); l and u are dual, and the tensors are in row-major order
        | \\
        d  s

Bonds have equal, sorted sectors, a leg that leaves the lattice has size 1, and an odd tensor has
one dummy mode, labelled by its site number.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from flatray.array import dummy
from flatray.array.classes import FlatArray
from flatray.array.create import from_dense
from flatray.array.numbers import spread
from flatray.backend import to_numpy
from flatray.interop.builders import as_square, quimb_tensor
from flatray.interop.symmray import convert_network, is_symmray, positions_of
from flatray.structure.index import Index

_STEPS = ((0, -1), (-1, 0), (0, 1), (1, 0))
_SYMMRAY_SITES = ([0, 1], [0, 0, 1, 1], [0, 1, 1, 2], [(0, 0), (0, 1), (1, 0), (1, 1)])


class SquareNetwork(NamedTuple):
    shape: tuple[int, int]
    tensors: list[FlatArray]
    standard: bool
    """False for symmray legs that are none of its own sites, whose states are thus unknown."""
    conserved: int | tuple[int, ...] | None
    """The total charge of a U(1) or U(1)xU(1) network."""


def _sites(tn: Any) -> tuple[tuple[int, int], list[Any]]:
    if not all(hasattr(tn, name) for name in ("sites", "site_tag", "site_ind")):
        raise TypeError(
            f"Expected a quimb PEPS, or another network with sites and physical legs, not a "
            f"{type(tn).__name__}. Use `tn.view_as(...)` to name them."
        )
    sites = sorted(tn.sites)
    places = [site if isinstance(site, tuple) else (0, site) for site in sites]
    if all(len(place) == 2 and all(isinstance(n, int) for n in place) for place in places):
        shape = (places[-1][0] + 1, places[-1][1] + 1)
        if min(shape) > 0 and places == list(np.ndindex(shape)):
            return shape, sites
    raise ValueError(f"The sites {sites} are not the (row, column) pairs of a full rectangle.")


def _of_flat_arrays(tn: Any, order: int | None, by_charge: bool) -> tuple[Any, bool, Any]:
    """A copy that holds flat arrays, with `standard` and `conserved` as in `SquareNetwork`."""
    if not all(is_symmray(x) for x in tn.arrays):
        tn = tn.copy()
        for t in tn.tensors:
            if not isinstance(t.data, FlatArray):
                t.modify(data=from_dense(to_numpy(t.data), [Index(1, n) for n in t.shape]))
            if t.data.batch_shape or order not in (None, t.data.order):
                raise ValueError(f"Expected unbatched arrays, of order={order} if given: {t.data}.")
        return tn, True, None
    outer = {}
    if by_charge:
        # symmray's operators go by (charge, offset), and a site may have dropped unused charges.
        names = set(tn.outer_inds())
        pairs = (zip(t.inds, positions_of(t.data), strict=True) for t in tn.tensors)
        every = sorted({p for legs in pairs for name, leg in legs if name in names for p in leg})
        outer = dict.fromkeys(names, every)
    standard = not by_charge or [q for q, _ in every] in _SYMMRAY_SITES
    conserved = None
    if str(tn.arrays[0].symmetry).startswith("U1"):
        total = np.sum([x.charge for x in tn.arrays], axis=0).tolist()
        conserved = tuple(total) if isinstance(total, list) else total
    return convert_network(tn, order, outer), standard, conserved


def _bond_names(tn: Any, site: Any, neighbours: list[Any]) -> list[str | None]:
    t = tn[tn.site_tag(site)]
    shared = (() if other is None else t.bonds(tn[tn.site_tag(other)]) for other in neighbours)
    names = [next(iter(bonds), None) for bonds in shared]
    if set(t.inds) != {*names, tn.site_ind(site)} - {None}:
        raise ValueError(
            f"Site {site} has the legs {t.inds}, but may have only {tn.site_ind(site)!r} and "
            "bonds to its nearest neighbours. A PEPS has open boundaries."
        )
    return names


def _standard_leg(dense: np.ndarray, axis: int, old: Index) -> tuple[np.ndarray, Index]:
    """Turn a bond the standard way and sort its positions. Both of its ends do the same."""
    g, dual = old.order, axis < 2
    charges = old.charges if old.dual == dual else -old.charges % g
    sector = int(np.bincount(charges).max())
    offsets = np.cumsum(charges[:, None] == np.arange(g), axis=0)[np.arange(old.size), charges] - 1
    return spread(dense, charges * sector + offsets, g * sector, axis), Index(g, g * sector, dual)


def _standard_tensor(x: FlatArray, inside: list[bool], factor: float, number: int) -> FlatArray:
    if x.duals[4] and x.order > 1:
        raise ValueError(f"The physical leg of site {number} is dual: a bra. Pass `tn.conj()`.")
    if x.fermionic:
        # Reversing a bond costs its parity, which one end takes.
        x = x.phase_flip(*(axis for axis in (2, 3) if x.duals[axis]))  # type: ignore[attr-defined]
    dense, legs = to_numpy(x.to_dense()) * factor, list(x.indices)
    for axis in range(4):
        if inside[axis]:
            dense, legs[axis] = _standard_leg(dense, axis, legs[axis])
    return from_dense(dense, legs, charge=x.total, fermionic=x.fermionic, label=number)


def square_tensors(tn: Any, order: int | None, *, by_charge: bool) -> SquareNetwork:
    """Standard tensors whose contraction equals the network's, sign included.

    With `by_charge`, symmray's physical legs are sorted by charge, whatever their linear maps.
    """
    shape, sites = _sites(tn)
    tn, standard, conserved = _of_flat_arrays(tn, order, by_charge)
    for site in sites:
        tn.contract_tags_(tn.site_tag(site), preserve_tensor=True)
    if tn.num_tensors != len(sites):
        raise ValueError(
            f"{tn.num_tensors} tensors remain on {len(sites)} sites: tag each with one."
        )
    tn.fuse_multibonds_()
    at = dict(zip(np.ndindex(shape), sites, strict=True))
    arrays, insides = [], []
    for (row, column), site in at.items():
        neighbours = [at.get((row + i, column + j)) for i, j in _STEPS]
        names = _bond_names(tn, site, neighbours)
        x = tn[tn.site_tag(site)].transpose(*filter(None, names), tn.site_ind(site)).data
        for axis, name in enumerate(names):
            x = x.expand_dims(axis, dual=axis < 2) if name is None else x
        arrays.append(x)
        insides.append([other is not None for other in neighbours])
    # New labels change the order of the dummy modes, and so the overall sign.
    sign = (-1) ** dummy.sort(tuple(mode for x in arrays for mode in x.modes))[1]
    scale = 10 ** (float(tn.exponent) / len(sites))
    tensors = [
        _standard_tensor(x, inside, scale * (sign if number == 0 else 1), number)
        for number, (x, inside) in enumerate(zip(arrays, insides, strict=True))
    ]
    return SquareNetwork(shape, tensors, standard, conserved)


def square_network(shape: tuple[int, int], tensors: Sequence[FlatArray]) -> Any:
    """The quimb `PEPS` of standard tensors, without the legs that leave the lattice."""
    qtn, places = quimb_tensor(), list(np.ndindex(shape))
    bonds: dict[frozenset[Any], str] = {}
    sites = []
    for (row, column), x in zip(places, tensors, strict=True):
        others = [(row + i, column + j) for i, j in _STEPS]
        ends = [frozenset([(row, column), other]) for other in others if other in places]
        names = [bonds.setdefault(pair, qtn.rand_uuid()) for pair in ends]
        x = x.squeeze([axis for axis, other in enumerate(others) if other not in places])
        sites.append(qtn.Tensor(x, [*names, f"k{row},{column}"], tags=f"I{row},{column}"))
    return as_square(qtn.TensorNetwork(sites, virtual=True), shape)
