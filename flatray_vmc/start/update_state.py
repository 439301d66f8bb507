"""The tensors and bond weights of a simple update, on any graph and for a batch of starts.

A tensor has the legs (its bonds in the order of `bonds`, s), and holds the square roots of its
bonds' weights. A bond is a ket at its earlier site. Site 0 has the charge of the whole state and
the others have none, so all starts have one structure. Only the allowed entries are stored.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from flatray import Index
from flatray_vmc.start.blocks import Layout, Matrices
from flatray_vmc.start.sharing import Sharing, stretches
from flatray_vmc.start.tensors import resize_sectors
from flatray_vmc.start.topology import Topology
from flatray_vmc.start.truncation import adjoint, truncate


class _Sites(NamedTuple):
    """Sites whose tensors have one layout."""

    sites: list[int]
    layout: Layout
    stack: np.ndarray
    """A view (starts, sites, s, entries)."""
    bonds: tuple[()] = ()


class _Ends(NamedTuple):
    """Ends of bonds, whose tensors have one layout and turn into matrices alike."""

    stack: np.ndarray
    rows: list[int] | slice
    """In that stack."""
    places: np.ndarray
    """Among the first ends of a batch of bonds, followed by the second ends."""
    others: np.ndarray
    """The other bonds of each tensor."""
    sizes: list[int]
    """Of those."""
    matrices: Matrices
    blocks: np.ndarray
    """The places of the blocks in a square matrix over the columns."""


class _Bonds(NamedTuple):
    """Bonds of one size that share no site."""

    bonds: list[int]
    sites: list[int]
    ends: list[_Ends]


class SimpleUpdateState:
    """Several networks on one graph, which gates change in place. Its methods are collective."""

    def __init__(
        self,
        graph: Topology,
        sizes: Sequence[int],
        physical: Index,
        fermionic: bool,
        charge: int,
        tensors: Iterable[np.ndarray],
        weights: np.ndarray,
        threads: int = 1,
    ) -> None:
        """From a dense array (starts, *legs) per site and weights (starts, bonds, largest size)."""
        self.graph, self.sizes, self.physical = graph, list(sizes), physical
        self.fermionic, self._charge, self.threads = fermionic, charge, threads
        self.weights = weights
        # Gates are cut to these changes of charge, as rounding errors in others would grow.
        self._steps = np.subtract.outer(physical.charges, physical.charges) % physical.order
        alike = defaultdict(list)
        for site, own in enumerate(graph.bonds_of):
            flows = tuple(1 if graph.bonds[k][0] == site else -1 for k in own)
            alike[tuple(sizes[k] for k in own), flows, 0 if site else charge].append(site)
        layouts = {key: Layout(key[0], key[1], physical, key[2], fermionic) for key in alike}
        where = {i: (layouts[key], row) for key in alike for row, i in enumerate(alike[key])}
        self.layouts, self._rows = zip(*map(where.get, sorted(where)), strict=True)
        stored = [layout.packed(x) for layout, x in zip(self.layouts, tensors, strict=True)]
        self._sites = {layouts[key]: sites for key, sites in alike.items()}
        self.stacks = {
            layout: np.stack([stored[i] for i in sites], axis=1)
            for layout, sites in self._sites.items()
        }
        self.tensors = [self.stacks[where[i][0]][:, where[i][1]] for i in sorted(where)]
        """Views of the stacks by site, (starts, s, entries). See `sharing` for who has them."""
        self.sharing = Sharing(self.tensors, weights, threads)

    @classmethod
    def of_products(
        cls,
        graph: Topology,
        physical: Index,
        fermionic: bool,
        vectors: np.ndarray,
        noise: Sequence[np.ndarray],
        threads: int = 1,
    ) -> "SimpleUpdateState":
        """Product states (starts, sites, s) of definite charges, plus `noise` for each tensor."""
        order, starts = physical.order, np.arange(len(vectors))
        gathered = physical.charges[abs(vectors).argmax(axis=2)]
        carried = np.zeros((len(vectors), len(graph.bonds)), int)
        for site, parent, bond in reversed(list(graph.spread([0]))):
            carried[:, bond] = np.sign(site - parent) * gathered[:, site] % order
            gathered[:, parent] += gathered[:, site]
        tensors, sizes = [x.copy() for x in noise], np.zeros(len(graph.bonds), int)
        for site, (own, x) in enumerate(zip(graph.bonds_of, tensors, strict=True)):
            sizes[own] = x.shape[1:-1]
            x[starts, *(carried[:, own] * (sizes[own] // order)).T] += vectors[:, site]
        weights = np.ones((len(vectors), len(sizes), sizes.max(initial=0)))
        charge = int(gathered[0, 0]) % order
        return cls(graph, sizes.tolist(), physical, fermionic, charge, tensors, weights, threads)

    def resized(self, sizes: Sequence[int], starts: list[int]) -> "SimpleUpdateState":
        """Some of the starts, with each sector of each bond cut or padded with zeros."""
        graph, order = self.graph, self.physical.order
        weights = np.zeros((len(starts), len(sizes), max(sizes, default=0)))
        for k, size in enumerate(sizes):
            weights[:, k, :size] = resize_sectors(self.weights_of(k)[starts], 1, size, order)

        def tensor(site: int) -> np.ndarray:
            x = self.layouts[site].dense(self.tensors[site][starts])
            for axis, k in enumerate(graph.bonds_of[site], 1):
                x = resize_sectors(x, axis, sizes[k], order)
            return x

        self.sharing.gather()
        tensors, kind = map(tensor, range(len(self.tensors))), (self.fermionic, self._charge)
        return SimpleUpdateState(graph, sizes, self.physical, *kind, tensors, weights, self.threads)

    def arrays(self, start: int) -> list[np.ndarray]:
        """One start's dense tensors, each with the largest entry 1."""
        self.sharing.gather()
        stored = (x[start, None] / abs(x[start]).max() for x in self.tensors)
        return [layout.dense(x)[0] for layout, x in zip(self.layouts, stored, strict=True)]

    def weights_of(self, bond: int) -> np.ndarray:
        """A view (starts, size)."""
        return self.weights[:, bond, : self.sizes[bond]]

    def environment(self, bonds: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
        """The weights of bonds (tensors, legs), multiplied out to (starts, tensors, rest)."""
        weights = self.weights[:, bonds]
        product = np.ones((*weights.shape[:2], 1))
        for leg, size in reversed(list(enumerate(sizes))):
            product = weights[:, :, leg, :size, None] * product[:, :, None]
            product = product.reshape(*weights.shape[:2], -1)
        return product

    @cached_property
    def _site_pieces(self) -> list[_Sites]:
        pieces = []
        for layout, sites in self._sites.items():
            for own in stretches(sites, lambda i: self.tensors[i].size):
                rows = slice(self._rows[own[0]], self._rows[own[-1]] + 1)
                pieces.append(_Sites(own, layout, self.stacks[layout][:, rows]))
        return sorted(pieces, key=lambda piece: piece.sites)

    def densities(self) -> np.ndarray:
        """Each site's density matrix (starts, sites, s, s), with the weights as its environment."""

        def work(piece: _Sites) -> np.ndarray:
            bonds = np.array([self.graph.bonds_of[i] for i in piece.sites], int)
            weights = self.environment(bonds, piece.layout.sizes)
            weights = weights.take(piece.layout.bond_entries, axis=2, mode="clip")
            return (piece.stack * weights) @ adjoint(piece.stack) * (self._steps == 0)

        found = self.sharing.map(work, self._site_pieces)
        order = np.argsort(np.concatenate([piece.sites for piece in self._site_pieces]))
        rho = np.concatenate(found, axis=1)[:, order]
        return rho / np.einsum("aiss->ai", rho)[..., None, None]

    def apply_to_sites(self, gates: np.ndarray) -> None:
        """Apply a gate (starts, sites, s, s') to each site."""

        def work(piece: _Sites) -> None:
            new = gates[:, piece.sites] * (self._steps == 0) @ piece.stack
            flat = new.reshape(*new.shape[:2], 1, 1, -1)
            np.multiply(new, np.vecdot(flat, flat).real ** -0.5, out=piece.stack)

        self.sharing.map(work, self._site_pieces)

    def apply_to_bonds(self, gates: np.ndarray, colour: int) -> None:
        """Apply their gates, out of (bonds, s_i s_j, s_i' s_j'), to the bonds of one colour."""
        self.sharing.map(partial(self._update, gates), self._bond_pieces[colour])

    @cached_property
    def _bond_pieces(self) -> list[list[_Bonds]]:
        """For each colour."""

        def pieces(colour: list[int]) -> Iterable[_Bonds]:
            for size in sorted({self.sizes[k] for k in colour}):
                own = sorted((k for k in colour if self.sizes[k] == size), key=pairs.__getitem__)
                for bonds in stretches(own, lambda k: sum(self.tensors[i].size for i in pairs[k])):
                    sites = [pairs[k][side] for side in (0, 1) for k in bonds]
                    yield _Bonds(bonds, sites, self._ends(2 * bonds, sites))

        pairs = self.graph.bonds
        return [list(pieces(colour)) for colour in self.graph.colours]

    def _ends(self, bonds: list[int], sites: list[int]) -> list[_Ends]:
        alike = defaultdict(list)
        for place, (k, site) in enumerate(zip(bonds, sites, strict=True)):
            own = self.graph.bonds_of[site]
            others = [other for other in own if other != k]
            alike[self.layouts[site], own.index(k)].append((self._rows[site], place, others))
        ends = []
        for (layout, axis), members in alike.items():
            rows, places, others = zip(*members, strict=True)
            sizes, matrices = [self.sizes[k] for k in others[0]], layout.matrices(axis)
            width = layout.sizes[axis] * self.physical.size
            blocks = matrices.columns[:, :, None] * width + matrices.columns[:, None]
            where = np.array(places)[:, None, None, None], np.array(others, int)
            stack = self.stacks[layout]
            ends.append(_Ends(stack, _as_slice(list(rows)), *where, sizes, matrices, blocks))
        return ends

    def _update(self, gates: np.ndarray, piece: _Bonds) -> None:
        """The first end takes the gate, and the second passes it its legs a = (s_j, s_j').

        Each new tensor is the old one times a small matrix, so no weight is ever divided out.
        """
        bonds, size = piece.bonds, self.sizes[piece.bonds[0]]
        dim, starts, count = self.physical.size, len(self.weights), len(bonds)
        grams = np.zeros((starts, 2 * count, (dim * size) ** 2), self.tensors[0].dtype)
        held = []
        for stack, rows, places, others, sizes, matrices, blocks in piece.ends:
            x = stack[:, rows].reshape(starts, len(others), -1)
            held.append(x := x.take(matrices.entries, axis=2, mode="clip"))
            if matrices.signs is not None:
                x *= matrices.signs
            weights = self.environment(others, sizes).take(matrices.rows, axis=2)
            grams[:, places, blocks] = adjoint(x) @ (x * weights[..., None])
        grams = grams.reshape(starts, 2 * count, dim * size, dim * size)
        gates = gates[bonds].reshape(count, *[dim] * 4).swapaxes(2, 3).reshape(count, dim**2, -1)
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
        both = both.reshape(starts, -1, dim, dim * size, size).swapaxes(2, 3)
        both = both.reshape(starts, 2 * count, -1)
        for x, (stack, rows, places, _, _, matrices, blocks) in zip(held, piece.ends, strict=True):
            x = x @ np.ascontiguousarray(both[:, places, blocks])
            if matrices.signs is not None:
                x *= matrices.signs
            stack[:, rows] = x.reshape(*x.shape[:2], -1).take(matrices.back, axis=2, mode="clip")


def _as_slice(rows: list[int]) -> list[int] | slice:
    """If they are evenly spaced, which saves a copy."""
    step = max(1, rows[-1] - rows[-2]) if rows[1:] else 1
    even = range(rows[0], rows[-1] + 1, step)
    return slice(even.start, even.stop, step) if list(even) == rows else rows
