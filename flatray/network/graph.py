"""A network on any graph, contracted exactly along one tree of pairwise products.

A site's tensor has the legs (its bonds in the order of `bonds`, s), and a bond is dual at its
later site. Projected tensors carry their charge per sample, but no dummy modes: the sign that
those would collect is a quadratic form in the parities; see `signs.py`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from flatray.array.classes import FlatArray
from flatray.array.create import from_blocks
from flatray.array.dense import blocks_of, dense_to_blocks
from flatray.array.select import take
from flatray.backend import Array, Table, backend_of
from flatray.network.signs import OrderSign, padded
from flatray.structure.index import Index, as_integer
from flatray.structure.layout import Layout

Bond: TypeAlias = tuple[int, int]

_PATH_TRIALS = 32


@dataclass(frozen=True)
class Network:
    """Shapes and charges. Its numbers are one array (local states, n) per site."""

    bonds: tuple[Bond, ...]
    sizes: tuple[int, ...]
    physical: tuple[Index, ...]
    site_charges: tuple[int, ...]
    fermionic: bool

    def __post_init__(self) -> None:
        sites, g = len(self.physical), self.order
        if len(self.site_charges) != sites or len(self.sizes) != len(self.bonds):
            raise ValueError("A network needs a charge for each site and a size for each bond.")
        for bond, size in zip(self.bonds, self.sizes, strict=True):
            if as_integer(size, "A bond's size", 1) % g:
                raise ValueError(f"The bond {bond} has size {size}, not a multiple of {g}.")
        for site, own in enumerate(self.bonds_of):
            if not own:
                raise ValueError(f"Site {site} has no bond. Join it to another site.")

    @classmethod
    def of(cls, bonds: Sequence[Bond], tensors: Sequence[FlatArray]) -> "Network":
        """The network of site tensors, checked. `bonds` are pairs (i, j) with i < j."""
        sizes: dict[int, int] = {}
        for site, (x, own) in enumerate(zip(tensors, _bonds_of(bonds, len(tensors)), strict=True)):
            if not isinstance(x, FlatArray) or x.ndim != len(own) + 1 or x.batch_shape:
                raise ValueError(
                    f"Site {site} must be an unbatched flat array with legs for the bonds "
                    f"{[bonds[k] for k in own]} and then its physical leg, not {x!r}."
                )
            if (x.order, x.fermionic) != (tensors[0].order, tensors[0].fermionic):
                raise ValueError(f"Site {site} differs from site 0 in `order` or `fermionic`.")
            for k, index in zip(own, x.indices, strict=False):
                size, dual = sizes.setdefault(k, index.stored_size), site == bonds[k][1]
                turned = x.order > 1 and index.dual != dual
                if index.stored_size != size or index.charge is not None or turned:
                    raise ValueError(
                        f"At site {site} the bond {bonds[k]} is {index}, but needs all charge "
                        f"sectors, size={size} and dual={dual}."
                    )
            if x.order > 1 and x.indices[-1].dual:
                raise ValueError(f"The physical leg of site {site} must not be dual.")
            if [(mode.label, mode.dual) for mode in x.modes] not in ([], [(site, False)]):
                raise ValueError(
                    f"Site {site} has the dummy modes {x.modes}. An odd tensor needs just one, "
                    f"from label={site}."
                )
        return cls(
            tuple(bonds),
            tuple(sizes[k] for k in range(len(bonds))),
            tuple(x.indices[-1] for x in tensors),
            tuple(x.total for x in tensors),
            tensors[0].fermionic,
        )

    @property
    def order(self) -> int:
        return self.physical[0].order

    @cached_property
    def bonds_of(self) -> list[list[int]]:
        return _bonds_of(self.bonds, len(self.physical))

    def legs(self, site: int) -> tuple[Index, ...]:
        """A site's bonds, as legs."""
        own = self.bonds_of[site]
        return tuple(Index(self.order, self.sizes[k], site == self.bonds[k][1]) for k in own)

    @cached_property
    def charges(self) -> np.ndarray:
        """What is left on the bonds after a projection, (sites, local states)."""
        physical = padded([index.charges for index in self.physical])
        return (np.array(self.site_charges)[:, None] - physical) % self.order

    @cached_property
    def slice_shapes(self) -> tuple[tuple[int, int], ...]:
        return tuple(
            (index.size, math.prod(self.sizes[k] for k in own) // self.order)
            for index, own in zip(self.physical, self.bonds_of, strict=True)
        )

    def slices(self, tensors: Sequence[FlatArray]) -> list[Array]:
        """The numbers of site tensors: per local state, the blocks of the projected tensor."""
        blocks = (blocks_of(take(x, np.arange(x.shape[-1]), axis=-1)) for x in tensors)
        pairs = zip(blocks, self.slice_shapes, strict=True)
        return [backend_of(x).reshape(x, shape) for x, shape in pairs]

    @cached_property
    def _charge_table(self) -> Table:
        return Table(self.charges)

    def projected(self, site: int, values: Array) -> FlatArray:
        """A site's numbers as its projections, with the local state as the batch axis."""
        legs = self.legs(site)
        shape = (values.shape[0], -1, *(leg.sector_size for leg in legs))
        charges = backend_of(values).constant(self._charge_table, values)
        return from_blocks(
            backend_of(values).reshape(values, shape),
            legs,
            charge=charges[site, : shape[0]] if self.order > 1 else 0,
            fermionic=self.fermionic,
            label=site,
        )

    def tensor(self, site: int, values: Array) -> FlatArray:
        """The inverse of `slices`, for one site."""
        legs, charge = (self.physical[site], *self.legs(site)), self.site_charges[site]
        stack = Layout(self.order, legs, False, tuple(range(len(legs))), None)
        blocks = dense_to_blocks(self.projected(site, values).to_dense(), stack, charge)
        x = from_blocks(blocks, legs, charge=charge, fermionic=self.fermionic, label=site)
        return x.transpose((*range(1, len(legs)), 0))

    @cached_property
    def tree(self) -> "Tree":
        import cotengra

        inputs = [tuple(map(leg_name, own)) for own in self.bonds_of]
        sizes = {leg_name(k): max(size, 2) for k, size in enumerate(self.sizes)}
        # Seeded, and never the optional compiled search: every rank must sweep in one order.
        trials = max(1, min(_PATH_TRIALS, 2**12 // len(inputs)))  # A trial grows with the sites.
        search = cotengra.RandomGreedyOptimizer(trials, seed=0, accel=False, parallel=False)
        if len(self.bonds) < len(inputs):
            # Without loops, always taking the smallest result works inwards from the ends.
            search = cotengra.GreedyOptimizer(costmod=1e-3, accel=False)
        return Tree(self, search.ssa_path(inputs, (), sizes))


def leg_name(bond: int) -> str:
    return chr(256 + bond)


def _bonds_of(bonds: Sequence[Bond], sites: int) -> list[list[int]]:
    own: list[list[int]] = [[] for _ in range(sites)]
    for k, (i, j) in enumerate(bonds):
        if not 0 <= i < j < sites:
            raise ValueError(f"The bond {(i, j)} must be a pair i < j of the {sites} sites.")
        own[i].append(k)
        own[j].append(k)
    return own


class Tree:
    """The order of products. Nodes 0 to sites - 1 are the sites, and parents follow children."""

    def __init__(self, network: Network, path: Sequence[Sequence[int]]) -> None:
        self.network, self.sites = network, len(network.physical)
        self.children: dict[int, tuple[int, int]] = {}
        self.parents: dict[int, int] = {}
        nodes, legs = list(range(self.sites)), [set(own) for own in network.bonds_of]
        for first, *others in path:
            node = nodes[first]
            for other in others:
                self.children[len(legs)] = node, nodes[other]
                self.parents[node] = self.parents[nodes[other]] = len(legs)
                legs.append(legs[node] ^ legs[nodes[other]])
                node = len(legs) - 1
            nodes.append(node)
        self.root = len(legs) - 1
        self.sizes = [
            max(1, math.prod(network.sizes[k] for k in own) // network.order) for own in legs
        ]
        """The numbers that each node holds per sample."""
        self.ranks = np.zeros(self.sites, dtype=np.int64)
        """The place of each site in the product."""
        pending, count = [self.root], 0
        while pending:
            if (node := pending.pop()) < self.sites:
                self.ranks[node], count = count, count + 1
            else:
                pending += self.children[node][::-1]

    def spanned(self, sites: Sequence[int]) -> list[int]:
        """The nodes from these sites up to the first that holds them all, children first."""
        nodes, front = [], set(sites)
        while len(front) > 1:
            nodes.append(lowest := min(front))
            front = front - {lowest} | {self.parents[lowest]}
        return [*nodes, *front]

    def sibling(self, node: int) -> int:
        return sum(self.children[self.parents[node]]) - node

    @cached_property
    def sign(self) -> OrderSign:
        """psi over the product in this tree's order."""
        # Dummy modes add a sign for every pair of odd sites; a pair out of order adds another.
        crossing, network = self.ranks[:, None] < self.ranks, self.network
        return OrderSign(crossing, network.charges, np.array(network.site_charges))
