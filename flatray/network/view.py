"""The network of a batch of configurations in one orientation, with its boundaries cached."""

import copy
import itertools
from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np

from flatray.array.classes import FlatArray
from flatray.backend import Array, backend_of, compiled
from flatray.network.boundary import (
    Boundary,
    Recipe,
    first_row,
    turned,
)
from flatray.network.chain import Chain, Scaled, stored_sides
from flatray.network.fit import absorbed
from flatray.network.grid import BONDS, Orientation
from flatray.network.nodes import Node, Sides, join_compiled
from flatray.network.sites import Projection, Sites
from flatray.network.wiring import Spot, wiring

_HALF_TURN = str.maketrans("lurd", "rdlu")


class Strip:
    """Some rows between their two boundaries, or the whole lattice, as a chain."""

    def __init__(self, view: "View", rows: range) -> None:
        self.view, self.rows = view, rows
        top, bottom = view.top(rows.start), view.bottom(rows.stop)
        self.log = sum(side.log for side in (top, bottom) if side is not None)
        exact = view.recipe.chi is None
        paired = exact and view.sites.has_pairs
        self._wiring = wiring(len(rows), view.width, bool(top), bool(bottom), exact, paired)
        self._sides = stored_sides(self._wiring.legs)
        tensors = []
        for k, ((r, c), *_) in enumerate(self._wiring.cells):
            side = top if r < 0 else bottom if r == len(rows) else None
            tensors.append(side.nodes[c].array if side else self._tensor(k, {}))
        self.chain = Chain(self._wiring.legs, tensors, len(self._wiring.places))
        self._hole = lru_cache(1)(self.chain.hole)

    def _position(self, spot: Spot) -> int:
        return self._wiring.places[spot[0] - self.rows.start, spot[1]]

    def _spots(self, k: int) -> list[Spot]:
        return [(self.rows.start + r, c) for r, c in self._wiring.cells[k]]

    def _tensor(
        self, k: int, changed: Mapping[Spot, Projection], samples: np.ndarray | None = None
    ) -> FlatArray:
        view, spots = self.view, self._spots(k)
        at = [changed.get(spot) or view.projection(spot).of(samples) for spot in spots]
        if len(spots) == 1:
            legs = view.legs(spots[0])
            rows, cols = ("".join(legs[axis] for axis in side) for side in self._sides[k])
            return view.node(spots[0], at[0], (rows, cols)).array
        numbers = tuple(int(view.orientation.numbers[spot]) for spot in spots)
        return view.sites.pair(numbers, view.orientation.mirrored, at, self._sides[k])

    def value(self, changed: Mapping[Spot, Projection], samples: np.ndarray | None) -> Scaled:
        """The contraction with some sites projected otherwise, without the factor exp(`log`)."""
        positions = set(map(self._position, changed))
        return self.chain.value({k: self._tensor(k, changed, samples) for k in positions}, samples)

    def refresh(self, spots: Iterable[Spot]) -> None:
        """Follow the view after it has changed at these spots."""
        self.chain.replace({k: self._tensor(k, {}) for k in set(map(self._position, spots))})
        self._hole.cache_clear()

    def log_derivative(self, spot: Spot) -> Array:
        view, k = self.view, self._position(spot)
        hole = Node(self._hole(k), self._wiring.legs[k])
        names = map(self._wiring.spot_legs.__getitem__, self._wiring.cells[k])
        legs = dict(zip(self._spots(k), names, strict=True))
        own = legs.pop(spot)
        for other, theirs in legs.items():
            hole = join_compiled(hole, Node(view.node(other).array, theirs))
        number, mirrored = view.orientation.numbers[spot], view.orientation.mirrored
        at = view.projection(spot)
        return view.sites.log_derivative(number, mirrored, at, hole.ordered(own).array)


@compiled()
def _polar(value: Array, log: Array, sign: Array) -> tuple[Array, Array]:
    xp = backend_of(value).xp
    size = xp.abs(value)
    safe = xp.where(size == 0, xp.ones_like(size), size)
    return sign * value / safe, xp.where(size == 0, xp.full_like(size, -np.inf), log + xp.log(safe))


class View:
    """Host arrays run over (row, column, sample). `left` and `up` are the flows into each site."""

    absorbed = staticmethod(absorbed)

    def __init__(
        self, sites: Sites, orientation: Orientation, recipe: Recipe, configs: np.ndarray
    ) -> None:
        self.sites, self.orientation, self.recipe = sites, orientation, recipe
        self.height, self.width = orientation.numbers.shape
        self.states = configs.T[orientation.numbers]
        self.charges = np.take_along_axis(orientation.charges, self.states, axis=2)
        self.left = np.zeros((self.height, self.width + 1, len(configs)), dtype=np.int64)
        self.up = np.zeros((self.height, len(configs)), dtype=np.int64)  # last column only
        self._flow(range(self.height))
        self._swap_fields: np.ndarray | None = None
        # Boundaries of 0, 1, 2, ... rows, from the top and from the bottom.
        self.tops: list[Boundary | None] = [None]
        self.bottoms: list[Boundary | None] = [None]

    def _flow(self, rows: range) -> None:
        g, span = self.sites.grid.order, slice(rows.start, rows.stop)
        self.left[span, 1:] = np.cumsum(self.charges[span], axis=1) % g
        if len(rows) > 1:
            flows = self.up[rows.start] + np.cumsum(self.left[span, -1][:-1], axis=0)
            self.up[rows.start + 1 : rows.stop] = flows % g

    def update(self, states: Mapping[Spot, np.ndarray]) -> None:
        """Change some local states, keeping the total charge and the boundaries outside them."""
        for spot, state in states.items():
            self.states[spot] = state
            self.charges[spot] = self.orientation.charges[spot][state]
        rows = range(min(states)[0], max(states)[0] + 1)
        self._flow(rows)
        self._swap_fields = None
        del self.tops[rows.start + 1 :]
        del self.bottoms[self.height - rows.stop + 1 :]

    def changed(self, states: Mapping[Spot, np.ndarray]) -> "View":
        """`update` on a copy, which shares the boundaries that stay."""
        other = copy.copy(self)
        for name in ("states", "charges", "left", "up", "tops", "bottoms"):
            setattr(other, name, getattr(self, name).copy())
        other.update(states)
        return other

    def projection(self, spot: Spot) -> Projection:
        up = self.up[spot[0]] if spot[1] == self.width - 1 else None
        return Projection(self.states[spot], self.left[spot], up)

    def legs(self, spot: Spot) -> str:
        inside = spot[1] > 0, spot[0] > 0, spot[1] < self.width - 1, spot[0] < self.height - 1
        return "".join(itertools.compress(BONDS, inside))

    def node(
        self, spot: Spot, projection: Projection | None = None, sides: Sides = ("lu", "rd")
    ) -> Node:
        number, mirrored = int(self.orientation.numbers[spot]), self.orientation.mirrored
        return self.sites.node(number, mirrored, projection or self.projection(spot), sides)

    def top(self, row: int) -> Boundary | None:
        """The rows above `row`."""
        while len(self.tops) <= row:
            self.tops.append(self._absorb(self.tops[-1], len(self.tops) - 1, False))
        return self.tops[row]

    def bottom(self, row: int) -> Boundary | None:
        """The rows from `row` on."""
        while len(self.bottoms) <= self.height - row:
            r = self.height - len(self.bottoms)
            old = self.bottoms[-1]
            self.bottoms.append(turned(self._absorb(old and turned(old), r, True)))
        return self.bottoms[self.height - row]

    def _absorb(self, old: Boundary | None, r: int, from_below: bool) -> Boundary:
        """From below, `old` and the result are those of the lattice turned by half a circle."""
        names, columns = _HALF_TURN if from_below else {}, range(self.width)[:: 1 - 2 * from_below]

        def row(c: int, sides: Sides) -> Node:
            rows, cols = (side.translate(names) for side in sides)
            node = self.node((r, columns[c]), None, (rows, cols))
            return node.turned(names, BONDS) if from_below else node

        if old is None:
            return first_row(row, self.width)
        legs = ("uldr" if self.orientation.mirrored else "lurd").translate(names)
        bonds = [self.sites.grid.sites[self.orientation.numbers[r, c]].bonds for c in columns]
        rights, downs = (tuple(sizes[legs.index(leg)] for sizes in bonds) for leg in "rd")
        return self.absorbed(old, row, rights, downs, self.recipe)

    def strip(self, rows: range) -> Strip:
        """A strip that holds these rows."""
        return Strip(self, range(self.height) if self.recipe.chi is None else rows)

    def parities(self) -> np.ndarray:
        """The parity of each projected site, (B, sites), in floating point for fast products."""
        result = np.empty((self.charges.shape[2], self.height * self.width), dtype=np.float32)
        result[:, self.orientation.numbers.ravel()] = self.charges.reshape(result.shape[::-1]).T % 2
        return result

    def swap_fields(self) -> np.ndarray:
        """What flipping one parity adds to the off-diagonal part of p U p, (sites, B)."""
        if self._swap_fields is None:
            form, _ = self.orientation.swaps
            self._swap_fields = ((form + form.T) @ self.parities().T).astype(np.int64)
        return self._swap_fields

    def log_amplitude(self, row: int | None = None) -> tuple[Array, Array]:
        """(phase, log|psi|), closed on the given row, by default the middle one."""
        row = self.height // 2 if row is None else row
        strip = self.strip(range(row, row + 1))
        value, log = strip.chain.value_once()
        sign = np.ones(self.states.shape[2])
        if self.sites.grid.fermionic:
            (form, constant), parities = self.orientation.swaps, self.parities()
            sign = 1 - 2 * ((((parities @ form) % 2 * parities).sum(axis=1) + constant) % 2)
        backend = backend_of(value)
        sign = backend.like(sign, value, backend.dtype_name(value))
        return _polar(value, log + strip.log + self.sites.log_scale, sign)
