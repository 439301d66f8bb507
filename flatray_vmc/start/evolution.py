"""The simple update, for a batch of starts and for all disjoint bonds at once.

Every site has the same legs and no charge, so the lattice is one stack of blocks. A leg that
leaves the lattice is as large as a bond, with weight on one position. The first site's first such
leg carries the charge of the whole state. Each tensor holds the square roots of its bonds' weights.
"""

import numpy as np

from flatray import (
    FlatArray,
    Index,
    Spectrum,
    from_blocks,
    from_dense,
    linalg,
    multiply_diagonal,
    tensordot,
)
from flatray_vmc.physics import Space
from flatray_vmc.start.tensors import (
    DOWN,
    DUALS,
    LEFT,
    PHYSICAL,
    RIGHT,
    UP,
    inner_legs,
    resize_sectors,
    shape_of,
)

SMALLEST_WEIGHT = 1e-6
"""Relative to a bond's largest. Dividing by smaller ones would magnify rounding errors."""


class Ensemble:
    """Several PEPS on one lattice, with weights on their bonds, that evolve in place."""

    def __init__(
        self, space: Space, physical: Index, dense: np.ndarray, roots: list[np.ndarray]
    ) -> None:
        """From tensors (starts, sites, l, u, r, d, s) and, by leg, roots (starts, sites, size)."""
        self.space, self.physical, self.roots = space, physical, roots
        order, (rows, columns) = physical.order, shape_of(space)
        self._legs = [
            Index(order, size, dual, charge=0 if size == 1 else None)
            for size, dual in zip(dense.shape[2:6], DUALS, strict=True)
        ] + [physical]
        self._blocks = np.array(self._flat(dense, self._legs).blocks)
        sites = np.arange(space.n_sites).reshape(rows, columns)
        self._classes = [(sites[:, k:-1:2].ravel(), 1, RIGHT, LEFT) for k in (0, 1)]
        self._classes += [(sites[k:-1:2].ravel(), columns, DOWN, UP) for k in (0, 1)]

    @classmethod
    def of_products(
        cls, space: Space, physical: Index, vectors: np.ndarray, noise: np.ndarray
    ) -> "Ensemble":
        """Product states (starts, sites, s), plus `noise` (starts, sites, l, u, r, d, s).

        Each vector has one charge. The bonds carry it along the row, then up the first column.
        """
        shape, order, starts = shape_of(space), physical.order, len(vectors)
        charges = physical.charges[abs(vectors).argmax(axis=2)].reshape(starts, *shape)
        carried = np.zeros((4, starts, *shape), dtype=int)
        along = np.cumsum(charges[:, :, ::-1], axis=2)[:, :, ::-1]
        upward = np.cumsum(along[:, ::-1, 0], axis=1)[:, ::-1]
        carried[LEFT, :, :, 1:] = carried[RIGHT, :, :, :-1] = along[:, :, 1:]
        carried[UP, :, 1:, 0] = carried[DOWN, :, :-1, 0] = upward[:, 1:]
        carried[LEFT if noise.shape[2] > 1 else UP, :, 0, 0] = upward[:, 0]

        used, roots = [], []
        for leg, (size, inner) in enumerate(
            zip(noise.shape[2:6], inner_legs(shape).T, strict=True)
        ):
            position = carried[leg].reshape(starts, -1) % order * (size // order)
            used.append(np.eye(size)[position])
            roots.append(np.where(inner[:, None], 1.0, used[-1]))
        product = np.einsum("ail,aiu,air,aid,ais->ailurds", *used, vectors)
        noise = noise * np.einsum("ail,aiu,air,aid->ailurd", *roots)[..., None]
        return cls(space, physical, product + noise, roots)

    def _flat(self, dense: np.ndarray, legs: list[Index]) -> FlatArray:
        return from_dense(dense, legs, fermionic=self.space.local.fermionic, project=True)

    def _tensors(self, sites: np.ndarray | slice) -> FlatArray:
        return from_blocks(self._blocks[:, sites], self._legs, fermionic=self.space.local.fermionic)

    def dense(self) -> np.ndarray:
        return self._tensors(slice(None)).to_dense()

    def _scaled(self, x: FlatArray, sites: np.ndarray, legs: list[int], power: int) -> FlatArray:
        for leg in legs:
            roots = Spectrum.from_dense(self.roots[leg][:, sites], self._legs[leg])
            x = multiply_diagonal(x, roots**power, leg)
        return x

    def apply(self, gates: np.ndarray, bonds: np.ndarray) -> None:
        """Apply a gate (starts, bonds, s_i, s_j, s_i', s_j') to each bond, there and back again."""
        number = {(i, j): k for k, (i, j) in enumerate(bonds.tolist())}
        s = self.physical
        updates = []
        for first, step, out, into in self._classes:
            if len(first):
                chosen = gates[:, [number[i, i + step] for i in first.tolist()]]
                # The bra of two fermionic sites has them in the opposite order.
                gate = self._flat(chosen.swapaxes(-1, -2), [s, s, s.conj(), s.conj()])
                updates.append((gate, first, first + step, out, into))
        for update in updates + updates[::-1]:
            self._update(*update)

    def _update(self, gate: FlatArray, i: np.ndarray, j: np.ndarray, out: int, into: int) -> None:
        """Apply a gate to the bonds from leg `out` of the sites i to leg `into` of the sites j.

        Qi -x- Ri --- Rj -y- Qj              Qi -x- U -w- Vh -y- Qj
               |      |             ->              |     |
               [ gate ]
        """
        rest_i, rest_j = ([leg for leg in range(4) if leg != bond] for bond in (out, into))
        qi, ri = linalg.qr(self._scaled(self._tensors(i), i, rest_i, 1), left=rest_i)
        qj, rj = linalg.qr(self._scaled(self._tensors(j), j, rest_j, 1), left=rest_j)
        pair = tensordot(ri, rj, (1, 1))  # x si y sj
        pair = tensordot(gate, pair, ((2, 3), (3, 1)))  # si sj x y
        u, weights, vh = linalg.svd(pair, left=(0, 2), max_bond=self._legs[out].size)
        values = weights.blocks / weights.blocks.max(axis=(-1, -2), keepdims=True)
        roots = weights.with_blocks(np.sqrt(values * (values > SMALLEST_WEIGHT)))
        new_i = tensordot(qi, multiply_diagonal(u, roots, 2), (3, 1))  # rest, s, bond
        new_j = tensordot(qj, multiply_diagonal(vh, roots, 0), (3, 2))  # rest, bond, s
        for x, sites, rest, bond, legs in (
            (new_i, i, rest_i, out, [*rest_i, PHYSICAL, out]),
            (new_j, j, rest_j, into, [*rest_j, into, PHYSICAL]),
        ):
            x = x.transpose(np.argsort(legs).tolist())
            self._blocks[:, sites] = self._scaled(x, sites, rest, -1).blocks
            self.roots[bond][:, sites] = roots.to_dense()

    def probabilities(self) -> np.ndarray:
        """Of each local state, (starts, sites, s), with the weights as the environment."""
        squares = abs(self.dense()) ** 2
        for roots in self.roots:
            squares = np.einsum("aik...,aik->ai...", squares, roots**2)
        return squares / squares.sum(axis=2, keepdims=True)

    def resized(self, bond_dim: int, starts: list[int] | slice = slice(None)) -> "Ensemble":
        """Some of the starts, with each sector of each bond cut or padded with zeros."""
        order = self.physical.order
        dense, roots = self.dense()[starts], [r[starts] for r in self.roots]
        for leg, size in enumerate(bond_sizes(self.space, bond_dim)):
            dense = resize_sectors(dense, 2 + leg, size, order)
            roots[leg] = resize_sectors(roots[leg], 2, size, order)
        return Ensemble(self.space, self.physical, dense, roots)

    def arrays(self, start: int) -> list[np.ndarray]:
        """One start's tensors with outer legs of size 1, each with the largest entry 1."""
        arrays = []
        dense = from_blocks(self._blocks[start], self._legs, fermionic=self.space.local.fermionic)
        for site, x in enumerate(dense.to_dense()):
            for leg in np.flatnonzero(~inner_legs(shape_of(self.space))[site]):
                x = x.take([self.roots[leg][start, site].argmax()], axis=leg)
            arrays.append(x / abs(x).max())
        return arrays


def bond_sizes(space: Space, bond_dim: int) -> tuple[int, ...]:
    """The sizes of the legs (l, u, r, d) in an ensemble. A chain needs none across it."""
    rows, columns = shape_of(space)
    return (bond_dim if columns > 1 or rows == 1 else 1, bond_dim if rows > 1 else 1) * 2
