"""The tensors and bond weights of a simple update, on any graph and for a batch of starts.

A tensor is dense, with the legs (its bonds in the order of `bonds`, s), and holds the square roots
of its bonds' weights. A bond is a ket at its earlier site. Site 0 has the charge of the whole state
and the others have none, so all starts have one structure.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flatray import Index
from flatray_vmc.start.tensors import crossing_signs, resize_sectors
from flatray_vmc.start.topology import Topology
from flatray_vmc.start.truncation import adjoint, truncate


class _Ends(NamedTuple):
    """Ends of bonds, whose tensors have one shape and turn into matrices (rest, s b) alike."""

    shape: tuple[int, ...]
    rows: list[int]
    """In the stack of that shape."""
    places: list[int]
    """Among the first ends of a batch of bonds, followed by the second ends."""
    others: np.ndarray
    """The other bonds of each tensor."""
    axis: int
    signs: np.ndarray


class SimpleUpdateState:
    """Several networks on one graph, which gates change in place."""

    def __init__(
        self,
        graph: Topology,
        physical: Index,
        fermionic: bool,
        tensors: Sequence[np.ndarray],
        weights: np.ndarray,
    ) -> None:
        """From one array (starts, *legs) per site, and weights (starts, bonds, largest size)."""
        self.graph, self.physical, self.fermionic = graph, physical, fermionic
        self.weights = weights
        self.sizes = [
            tensors[i].shape[1 + graph.bonds_of[i].index(k)] for k, (i, _) in enumerate(graph.bonds)
        ]
        # Gates are cut to these changes of charge, as rounding errors in others would grow.
        self._steps = np.subtract.outer(physical.charges, physical.charges) % physical.order
        self._signs: dict[object, np.ndarray] = {}
        self._sites = defaultdict(list)
        for site, x in enumerate(tensors):
            self._sites[x.shape[1:]].append(site)
        self._stacks = {
            shape: np.ascontiguousarray(np.stack([tensors[i] for i in sites], axis=1))
            for shape, sites in self._sites.items()
        }
        self.tensors = [
            self._stacks[x.shape[1:]][:, self._sites[x.shape[1:]].index(site)]
            for site, x in enumerate(tensors)
        ]
        """Views of the stacks, by site."""

    @classmethod
    def of_products(
        cls,
        graph: Topology,
        physical: Index,
        fermionic: bool,
        vectors: np.ndarray,
        noise: Sequence[np.ndarray],
    ) -> "SimpleUpdateState":
        """Product states (starts, sites, s) of definite charges, plus `noise` for each tensor."""
        order, starts = physical.order, np.arange(len(vectors))
        gathered = physical.charges[abs(vectors).argmax(axis=2)]
        carried = np.zeros((len(vectors), len(graph.bonds)), int)
        for site, parent, bond in reversed(list(graph.spread([0]))):
            carried[:, bond] = np.sign(site - parent) * gathered[:, site] % order
            gathered[:, parent] += gathered[:, site]
        tensors = []
        for site, (own, x) in enumerate(zip(graph.bonds_of, noise, strict=True)):
            widths = [size // order for size in x.shape[1:-1]]
            legs = [
                np.arange(order).repeat(width) * (1 if graph.bonds[k][0] == site else -1)
                for k, width in zip(own, widths, strict=True)
            ]
            excess = sum(np.ix_(*legs, physical.charges)) - (gathered[0, 0] if site == 0 else 0)
            tensors.append(x * (excess % order == 0))
            tensors[-1][starts, *(carried[:, own] * widths).T] += vectors[:, site]
        largest = max(max(x.shape[1:]) for x in noise)
        weights = np.ones((len(vectors), len(graph.bonds), largest))
        return cls(graph, physical, fermionic, tensors, weights)

    def resized(self, sizes: Sequence[int], starts: list[int]) -> "SimpleUpdateState":
        """Some of the starts, with each sector of each bond cut or padded with zeros."""
        order, tensors = self.physical.order, [x[starts] for x in self.tensors]
        weights = np.zeros((len(starts), len(sizes), max(sizes, default=0)))
        for k, size in enumerate(sizes):
            weights[:, k, :size] = resize_sectors(self.weights_of(k)[starts], 1, size, order)
            for site in self.graph.bonds[k]:
                axis = 1 + self.graph.bonds_of[site].index(k)
                tensors[site] = resize_sectors(tensors[site], axis, size, order)
        return SimpleUpdateState(self.graph, self.physical, self.fermionic, tensors, weights)

    def weights_of(self, bond: int) -> np.ndarray:
        """A view (starts, size)."""
        return self.weights[:, bond, : self.sizes[bond]]

    def parities(self, shape: Sequence[int]) -> list[np.ndarray]:
        """Along each leg of a tensor."""
        order = self.physical.order
        charges = [np.arange(order).repeat(size // order) for size in shape[:-1]]
        return [q % 2 * self.fermionic for q in (*charges, self.physical.charges)]

    def reordered(self, site: int, first: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """A view (starts, the bonds `first`, s, the others), and the signs of this order."""
        own, x = self.graph.bonds_of[site], self.tensors[site]
        order = [
            *map(own.index, first),
            len(own),
            *(n for n, k in enumerate(own) if k not in first),
        ]
        if (key := (x.shape[1:], *order)) not in self._signs:
            self._signs[key] = crossing_signs(self.parities(x.shape[1:]), order).transpose(order)
        return x.transpose(0, *(1 + leg for leg in order)), self._signs[key]

    def environment(self, bonds: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
        """The weights of bonds (tensors, legs), multiplied out to (starts, tensors, rest, 1)."""
        product = np.ones((len(self.weights), len(bonds), 1, 1))
        for column, size in zip(bonds.T, sizes, strict=True):
            product = product * self.weights[:, column, None, :size]
            product = product.reshape(*product.shape[:2], -1, 1)
        return product

    def densities(self) -> np.ndarray:
        """Each site's density matrix (starts, sites, s, s), with the weights as its environment."""
        dim, dtype = self.physical.size, self.tensors[0].dtype
        rho = np.empty((len(self.weights), len(self.tensors), dim, dim), dtype)
        for shape, sites in self._sites.items():
            x = self._stacks[shape].reshape(len(rho), len(sites), -1, dim)
            bonds = np.array([self.graph.bonds_of[i] for i in sites], int)
            rho[:, sites] = (adjoint(x) @ (x * self.environment(bonds, shape[:-1]))).conj()
        return rho / np.einsum("aiss->ai", rho)[..., None, None]

    def apply_to_sites(self, gates: np.ndarray) -> None:
        """Apply a gate (starts, sites, s, s') to each site."""
        gates = gates * (self._steps == 0)
        for shape, sites in self._sites.items():
            x = self._stacks[shape].reshape(len(gates), len(sites), -1, shape[-1])
            new = x @ gates[:, sites].swapaxes(-1, -2)
            np.divide(new, abs(new).max(axis=(2, 3), keepdims=True), out=x)

    def apply_to_bonds(self, gates: np.ndarray, colour: int) -> None:
        """Apply their gates, out of (bonds, s_i s_j, s_i' s_j'), to the bonds of one colour."""
        for size, bonds, ends in self._batches[colour]:
            self._update(gates[bonds], size, bonds, ends)

    @cached_property
    def _batches(self) -> list[list[tuple[int, list[int], list[_Ends]]]]:
        """For each colour, its bonds by size."""
        batches = []
        for colour in self.graph.colours:
            by_size = defaultdict(list)
            for k in colour:
                by_size[self.sizes[k]].append(k)
            batches.append([(size, ks, self._ends(ks)) for size, ks in by_size.items()])
        return batches

    def _ends(self, bonds: list[int]) -> list[_Ends]:
        alike = defaultdict(list)
        for place, (side, k) in enumerate((side, k) for side in (0, 1) for k in bonds):
            site = self.graph.bonds[k][side]
            own, shape = self.graph.bonds_of[site], self.tensors[site].shape[1:]
            others = [other for other in own if other != k]
            alike[shape, own.index(k), side].append((self._sites[shape].index(site), place, others))
        ends = []
        for (shape, axis, side), members in alike.items():
            # In the order (rest, s, b)(b, s, rest), a gate and the bond need no further signs.
            parities, s = self.parities(shape), len(shape) - 1
            rest = [leg for leg in range(s) if leg != axis]
            signs = crossing_signs(parities, [axis, s, *rest] if side else [*rest, s, axis])
            signs = np.moveaxis(signs, axis, -1) * (1 if side else 1 - 2 * parities[axis])
            rows, places, others = map(list, zip(*members, strict=True))
            ends.append(
                _Ends(shape, rows, places, np.array(others, int), axis, signs.astype(float))
            )
        return ends

    def _update(self, gates: np.ndarray, size: int, bonds: list[int], ends: list[_Ends]) -> None:
        """The first end takes the gate, and the second passes it its legs a = (s_j, s_j').

        Each new tensor is the old one times a small matrix, so no weight is ever divided out.
        """
        dim, starts, count = self.physical.size, len(self.weights), len(bonds)
        grams = np.empty((starts, 2 * count, dim * size, dim * size), self.tensors[0].dtype)
        matrices = []
        for shape, rows, places, others, axis, signs in ends:
            x = np.multiply(
                np.moveaxis(self._stacks[shape][:, rows], 2 + axis, -1), signs, order="C"
            )
            matrices.append(x := x.reshape(starts, len(rows), -1, dim * size))
            grams[:, places] = adjoint(x) @ (x * self.environment(others, signs.shape[:-2]))
        gates = gates.reshape(count, *[dim] * 4).swapaxes(2, 3).reshape(count, dim**2, dim**2)
        gates = gates * (self._steps.reshape(-1, 1) == self._steps.T.ravel())

        def times(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
            return (matrix @ x.reshape(starts, count, dim**2, -1)).reshape(x.shape)

        def overlaps(gram: np.ndarray, x: np.ndarray) -> np.ndarray:
            return (gram[:, :, None] @ x.reshape(starts, count, dim, dim * size, -1)).reshape(
                x.shape
            )

        p, self.weights[:, bonds, :size], q = truncate(
            lambda x: times(adjoint(gates), overlaps(grams[:, :count], times(gates, x))),
            lambda x: overlaps(grams[:, count:], x),
            self.weights[:, bonds, :size],
            self._steps.ravel(),
            np.eye(dim).ravel(),
            self.physical.order,
        )
        both = np.concatenate([times(gates, p), q], axis=1)
        both = both.reshape(starts, -1, dim, dim * size, size).swapaxes(2, 3).reshape(grams.shape)
        for x, (shape, rows, places, _, axis, signs) in zip(matrices, ends, strict=True):
            x = (x @ both[:, places]).reshape(starts, -1, *signs.shape)
            x *= signs
            self._stacks[shape][:, rows] = np.moveaxis(x, -1, 2 + axis)

    def arrays(self, start: int) -> list[np.ndarray]:
        """One start's tensors, each with the largest entry 1."""
        return [x[start] / abs(x[start]).max() for x in self.tensors]
