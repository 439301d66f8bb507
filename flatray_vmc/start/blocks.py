"""The entries of a site tensor that its Z_g symmetry allows, and the ways of arranging them.

A tensor (its bonds, s) is stored as (s, entries): for each local state, the entries of the bonds
whose charges add up to the rest. States of one charge have the same entries, so a gate on the site
is a plain matrix product. A bond's sectors have equal sizes and follow each other.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property, reduce
from typing import NamedTuple

import numpy as np

from flatray import Index
from flatray_vmc.start.tensors import crossing_signs


class Matrices(NamedTuple):
    """A tensor as a matrix (the other bonds, s and one bond), which has a block for each charge."""

    rows: np.ndarray
    """(blocks, m): their places in the whole matrix."""
    columns: np.ndarray
    """(blocks, n)"""
    entries: np.ndarray
    """(blocks, m, n): where each is stored."""
    signs: np.ndarray | None
    """Of the fermions that this order lets cross."""
    back: np.ndarray
    """The inverse of `entries`."""


class Layout:
    """Of tensors whose bonds have these sizes, and are kets (+1) or bras (-1) by `flows`."""

    def __init__(
        self,
        sizes: Sequence[int],
        flows: Sequence[int],
        physical: Index,
        charge: int,
        fermionic: bool,
    ) -> None:
        order = self._order = physical.order
        self.sizes, self.shape, self._flows = tuple(sizes), (*sizes, physical.size), flows
        self._charges = [
            *(np.arange(order).repeat(n // order) * f for n, f in zip(sizes, flows, strict=True)),
            physical.charges - charge,
        ]
        self.parities = [q % 2 * fermionic for q in (*self._charges[:-1], physical.charges)]
        """Along each leg."""
        joint = self._joint(range(len(sizes)))
        self.bond_entries = np.array(
            [np.flatnonzero((joint + q) % order == 0) if sizes else [0] for q in self._charges[-1]]
        )
        """(s, entries): their places among all joint values of the bonds."""
        self.matrices, self.reordered = cache(self._matrices), cache(self._reordered)

    def _joint(self, legs: Sequence[int]) -> np.ndarray:
        """The charges of some legs' joint values."""
        charges = (self._charges[leg] for leg in legs)
        return reduce(np.add.outer, charges, np.zeros(1, int)).ravel() % self._order

    @cached_property
    def _places(self) -> np.ndarray:
        dim = self.shape[-1]
        return self.bond_entries * dim + np.arange(dim)[:, None]

    def packed(self, dense: np.ndarray) -> np.ndarray:
        """From (starts, *shape) to (starts, s, entries)."""
        stored = dense.reshape(len(dense), -1).take(self._places, axis=1)
        return stored if self.sizes else stored * (self._joint([-1]) == 0)[:, None]

    def dense(self, stored: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(stored), math.prod(self.shape)), stored.dtype)
        whole[:, self._places] = stored
        return whole.reshape(-1, *self.shape)

    def _reordered(self, order: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Each stored entry's place in the dense tensor with its legs in `order`, and its sign."""
        places = np.arange(math.prod(self.shape)).reshape([self.shape[leg] for leg in order])
        both = places.transpose(np.argsort(order)), crossing_signs(self.parities, order)
        return both[0].take(self._places), both[1].take(self._places)

    def _matrices(self, axis: int) -> Matrices:
        s = len(self.sizes)
        rest = [leg for leg in range(s) if leg != axis]
        of_rows, of_columns = self._joint(rest), -self._joint([s, axis]) % self._order
        rows = np.array([np.flatnonzero(of_rows == q) for q in np.unique(of_rows)])
        columns = np.array([np.flatnonzero(of_columns == q) for q in np.unique(of_rows)])
        # In the order (rest, s, b)(b, s, rest), a gate and the bond need no further signs.
        if self._flows[axis] > 0:
            signs = crossing_signs(self.parities, [*rest, s, axis], [(axis, axis)])
        else:
            signs = crossing_signs(self.parities, [axis, s, *rest])
        stored = self.dense(np.arange(self._places.size).reshape(1, *self._places.shape))[0]
        entries, signs = (
            np.moveaxis(x, axis, -1).reshape(len(of_rows), -1)[rows[..., None], columns[:, None]]
            for x in (stored, signs)
        )
        back = np.empty(self._places.shape, np.intp)
        back.flat[entries.ravel()] = np.arange(back.size)
        return Matrices(rows, columns, entries, signs * 1.0 if signs.min() < 0 else None, back)
