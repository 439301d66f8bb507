"""The static structure of an open PEPS, seen from the top or, mirrored, from the left.

        u
        |
    l --T-- r       legs (l, u, r, d, s); l and u are dual
        | \\
        d  s

Projecting s leaves a tensor whose charge depends on the configuration. We let that charge flow
along the bonds, to the right and then down the last column, and relabel each bond by its flow.
Every tensor is then neutral. A fermion's line follows the flow on its right-hand side: below a
horizontal bond, where it crosses d, and right of a vertical one, where it crosses r. With these
crossings and the legs in the planar order (r, s, d, l, u) as signs of the tensor,

    A[l, u, r, d] = T[s; l + f_l, u + f_u, r + f_r, d + f_d] (-1)^(f_l (d + f_d) + f_u (r + f_r)),

what remains is a bosonic network. It gives the amplitude for the sites in the order "rows from
the top, each from the right"; `Orientation.sign` converts that to the order of the site numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from flatray.array.classes import FlatArray
from flatray.array.create import from_blocks
from flatray.array.dense import blocks_of, dense_to_blocks
from flatray.array.select import take
from flatray.backend import Array, Table, backend_of
from flatray.network.nodes import only
from flatray.network.signs import OrderSign, padded
from flatray.structure.index import Index
from flatray.structure.layout import Layout
from flatray.structure.moves import PLANS, graded_signs

BONDS = "lurd"
MIRROR = str.maketrans("lurd", "uldr")
DUALS = (True, True, False, False, False)


class SiteShape(NamedTuple):
    """What sites of one kind share. Bond sizes are 0 where the lattice ends."""

    order: int
    fermionic: bool
    bonds: tuple[int, ...]
    charges: tuple[int, ...]
    """The charge that is left on the bonds after a projection on each local state."""

    @property
    def legs(self) -> str:
        return "".join(leg for leg, size in zip(BONDS, self.bonds, strict=True) if size)

    @property
    def stack(self) -> Layout:
        return _stack(self.order, self.bonds)


@lru_cache(PLANS)
def _stack(order: int, bonds: tuple[int, ...]) -> Layout:
    indices = tuple(Index(order, n, dual) for n, dual in zip(bonds, DUALS, strict=False) if n)
    return Layout(order, indices, False, tuple(range(len(indices))), None)


@lru_cache(PLANS)
def charge_table(site: SiteShape) -> Table:
    return Table(np.array(site.charges))


class Variants(NamedTuple):
    """For each (local state, f_l, f_u, f_d), how the neutral tensor reads the projected one."""

    source: Table  # (variants, blocks)
    target: Table  # its inverse
    signs: Table  # (variants, blocks); 0 where charge would leave the lattice


@lru_cache(PLANS)
def variants(site: SiteShape, mirrored: bool, ups: int, downs: int) -> Variants:
    """`ups` and `downs` are the order where f_u and f_d vary, and 1 where they are zero."""
    g, stack = site.order, site.stack
    legs = site.legs.translate(MIRROR) if mirrored else site.legs
    state, left, up, down = np.indices((len(site.charges), g, ups, downs)).reshape(4, -1, 1)
    charge = np.array(site.charges)[state]
    out = left + up + charge
    flows = {"l": left, "u": up, "r": out - down, "d": down}
    if "r" not in legs:
        flows.update(r=0 * out, d=out)
    neutral = stack.sectors(0)
    shifted = np.zeros((len(state), *neutral.shape), dtype=np.int64)
    for axis, leg in enumerate(legs):
        shifted[..., axis] = (neutral[:, axis] + flows[leg]) % g
    rows = shifted.reshape(len(state) * len(neutral), len(legs))
    source = stack.block_numbers(rows).reshape(shifted.shape[:2])

    signs = np.ones_like(source)
    if site.fermionic:
        names = "s" + legs
        parities = np.column_stack([np.repeat(charge, len(neutral)), rows])
        planar = tuple(names.index(leg) for leg in only("rsdlu", names))
        signs = graded_signs(parities, tuple(range(len(names))), planar, ()).reshape(source.shape)
        for flow, crossed in ((left, "d"), (up, "r")):
            if crossed in legs:
                signs = signs * (1 - 2 * (flow * shifted[..., legs.index(crossed)] % 2))
    for leg in BONDS:
        if leg not in legs:
            signs = signs * (flows[leg] % g == 0)
    return Variants(Table(source), Table(np.argsort(source, axis=1)), Table(signs.astype(np.int8)))


@dataclass(frozen=True, eq=False)
class Orientation:
    """The lattice as rows: its own, or its columns if `mirrored` (l <-> u, r <-> d)."""

    mirrored: bool
    numbers: np.ndarray
    """The site at each (row, column)."""
    charges: np.ndarray
    """`SiteShape.charges` of each site."""
    site_charges: np.ndarray
    """The charge of each site's tensor before projection."""

    @cached_property
    def places(self) -> dict[int, tuple[int, int]]:
        return {int(site): (r, c) for (r, c), site in np.ndenumerate(self.numbers)}

    @cached_property
    def charges_by_spot(self) -> Table:
        """The `charges` in the order of `places`."""
        return Table(self.charges[self.numbers.ravel()])

    @cached_property
    def sign(self) -> OrderSign:
        """psi over the network."""
        rank = np.argsort(self.numbers[:, ::-1].ravel())
        return OrderSign(rank[:, None] > rank, self.charges, self.site_charges)


@dataclass(frozen=True)
class Grid:
    """Shapes and charges of a PEPS. Its numbers are one array (local states, n) per site."""

    shape: tuple[int, int]
    sites: tuple[SiteShape, ...]
    physical: tuple[Index, ...]
    site_charges: tuple[int, ...]

    @classmethod
    def build(
        cls,
        shape: tuple[int, int],
        bonds: Sequence[Sequence[int]],
        physical: Sequence[Index],
        site_charges: Sequence[int],
        fermionic: bool,
    ) -> "Grid":
        """`bonds` lists the sizes (l, u, r, d) at each site, with 0 where the lattice ends."""
        rows, cols = shape
        if not len(bonds) == len(physical) == len(site_charges) == rows * cols:
            raise ValueError(f"A {rows}x{cols} lattice has {rows * cols} sites, not {len(bonds)}.")
        g = physical[0].order
        for site, sizes in enumerate(bonds):
            r, c = divmod(site, cols)
            inside = (c > 0, r > 0, c < cols - 1, r < rows - 1)
            for leg, size, is_bond, step in zip(
                BONDS, sizes, inside, (-1, -cols, 1, cols), strict=True
            ):
                facing = bonds[site + step][(BONDS.index(leg) + 2) % 4] if is_bond else 0
                if size != facing or (is_bond and (size < 1 or size % g)):
                    raise ValueError(
                        f"Leg {leg} of site {site} has size {size} and faces one of size {facing}. "
                        f"Both ends of a bond need the same size, a positive multiple of {g}."
                    )
        sites = tuple(
            SiteShape(g, fermionic, tuple(sizes), tuple(((charge - index.charges) % g).tolist()))
            for sizes, index, charge in zip(bonds, physical, site_charges, strict=True)
        )
        return cls(shape, sites, tuple(physical), tuple(q % g for q in site_charges))

    @classmethod
    def of(cls, shape: tuple[int, int], tensors: Sequence[FlatArray]) -> "Grid":
        """The grid of row-major site tensors, checked."""
        rows, cols = shape
        if len(tensors) != rows * cols:
            raise ValueError(f"A {rows}x{cols} PEPS has {rows * cols} tensors, not {len(tensors)}.")
        bonds = []
        for site, x in enumerate(tensors):
            r, c = divmod(site, cols)
            inside = (c > 0, r > 0, c < cols - 1, r < rows - 1)
            _check_tensor(site, x, tensors[0], inside)
            bonds.append([i.stored_size * real for i, real in zip(x.indices, inside, strict=False)])
        physical, charges = [x.indices[4] for x in tensors], [x.total for x in tensors]
        return cls.build(shape, bonds, physical, charges, tensors[0].fermionic)

    @property
    def order(self) -> int:
        return self.sites[0].order

    @property
    def fermionic(self) -> bool:
        return self.sites[0].fermionic

    @cached_property
    def bond_dim(self) -> int:
        return max(1, *(max(site.bonds) for site in self.sites))

    @cached_property
    def slice_shapes(self) -> tuple[tuple[int, int], ...]:
        return tuple((len(site.charges), site.stack.size) for site in self.sites)

    @cached_property
    def orientations(self) -> tuple[Orientation, Orientation]:
        """Both ways to see the lattice; first the one with the shorter rows."""
        numbers = np.arange(len(self.sites)).reshape(self.shape)
        charges = padded([np.array(site.charges) for site in self.sites])
        own = Orientation(False, numbers, charges, np.array(self.site_charges))
        mirrored = Orientation(True, numbers.T, charges, own.site_charges)
        return (own, mirrored) if self.shape[1] <= self.shape[0] else (mirrored, own)

    def slices(self, tensors: Sequence[FlatArray]) -> list[Array]:
        """The numbers of site tensors: per local state, the blocks of the projected tensor."""
        result = []
        for x, shape in zip(tensors, self.slice_shapes, strict=True):
            blocks = blocks_of(take(x, np.arange(shape[0]), axis=4))
            result.append(backend_of(blocks).reshape(blocks, shape))
        return result

    def tensor(self, number: int, values: Array) -> FlatArray:
        """The inverse of `slices`, for one site."""
        site, backend = self.sites[number], backend_of(values)
        bonds = [
            Index(site.order, size, dual) if size else Index(site.order, 1, dual, 0)
            for size, dual in zip(site.bonds, DUALS, strict=False)
        ]
        blocks = backend.reshape(values, (-1, site.stack.n_blocks, *(i.sector_size for i in bonds)))
        dense = from_blocks(blocks, bonds, charge=list(site.charges)).to_dense()
        stack = Layout(site.order, (self.physical[number], *bonds), False, (0, 1, 2, 3, 4), None)
        charge = self.site_charges[number]
        return from_blocks(
            dense_to_blocks(dense, stack, charge),
            stack.indices,
            charge=charge,
            fermionic=site.fermionic,
            label=number,
        ).transpose((1, 2, 3, 4, 0))


def _check_tensor(site: int, x: FlatArray, first: FlatArray, inside: tuple[bool, ...]) -> None:
    if not isinstance(x, FlatArray) or x.ndim != 5 or x.batch_shape:
        raise ValueError(
            f"Site {site} must be an unbatched flat array with legs (l, u, r, d, s), not {x!r}."
        )
    if (x.order, x.fermionic) != (first.order, first.fermionic):
        raise ValueError(
            f"Site {site} has order={x.order}, fermionic={x.fermionic}, but site 0 has "
            f"order={first.order}, fermionic={first.fermionic}. Make them all alike."
        )
    if x.order > 1 and x.duals != DUALS:
        raise ValueError(f"The legs of site {site} have the duals {x.duals}, but need {DUALS}.")
    for leg, index, is_bond in zip(BONDS, x.indices, inside, strict=False):
        if is_bond and index.charge is not None:
            raise ValueError(f"Bond {leg} of site {site} is {index}, but needs all charge sectors.")
        if not is_bond and (index.size != 1 or index.charge):
            raise ValueError(
                f"Leg {leg} of site {site} leaves the lattice, so it must have size 1 and "
                f"charge 0, but is {index}."
            )
    if [(mode.label, mode.dual) for mode in x.modes] not in ([], [(site, False)]):
        raise ValueError(
            f"Site {site} has the dummy modes {x.modes}. An odd tensor needs just one, from "
            f"label={site}."
        )
