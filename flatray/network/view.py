"""The network of a batch of configurations in one orientation, with its boundaries cached."""

import copy
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from flatray.backend import Array, backend_of, compiled
from flatray.network.boundary import Boundary, Recipe, exact_product, first_row, truncated
from flatray.network.chain import Chain, Scaled
from flatray.network.fit import fitted
from flatray.network.grid import Orientation
from flatray.network.nodes import Node
from flatray.network.sites import Projection, Sites
from flatray.structure.moves import PLANS

Spot: TypeAlias = tuple[int, int]
"""(row, column) in a view."""

_UPSIDE_DOWN = str.maketrans("ud", "du")


class _Wiring(NamedTuple):
    """The tensors of a strip in the order of its chain. Rows -1 and `height` are boundaries."""

    places: dict[Spot, int]
    legs: tuple[str, ...]


@lru_cache(PLANS)
def _wiring(height: int, width: int, top: bool, bottom: bool, by_rows: bool) -> _Wiring:
    def left_of(r: int, c: int) -> str:
        return chr(256 + 2 * ((r + 1) * width + c)) if 0 < c < width else ""

    def above(r: int, c: int) -> str:
        return chr(257 + 2 * ((r + 1) * width + c)) if -top < r < height + bottom else ""

    def legs(r: int, c: int) -> str:
        if 0 <= r < height:
            return left_of(r, c) + above(r, c) + left_of(r, c + 1) + above(r + 1, c)
        return left_of(r, c) + above(max(r, 0), c) + left_of(r, c + 1)

    spots = [(r, c) for r in range(-top, height + bottom) for c in range(width)]
    if not by_rows:
        spots.sort(key=lambda spot: spot[::-1])
    return _Wiring({spot: k for k, spot in enumerate(spots)}, tuple(legs(*spot) for spot in spots))


class Strip:
    """Some rows between their two boundaries, or the whole lattice, as a chain."""

    def __init__(self, view: "View", rows: range) -> None:
        self.view, self.rows = view, rows
        top, bottom = view.top(rows.start), view.bottom(rows.stop)
        self.log = sum(side.log for side in (top, bottom) if side is not None)
        by_rows = view.recipe.chi is None
        self._places, legs = _wiring(len(rows), view.width, bool(top), bool(bottom), by_rows)
        tensors = []
        for r, c in self._places:
            side = top if r < 0 else bottom if r == len(rows) else None
            tensors.append((side.nodes[c] if side else view.node((rows.start + r, c))).array)
        self.chain = Chain(legs, tensors)

    def _position(self, spot: Spot) -> int:
        return self._places[spot[0] - self.rows.start, spot[1]]

    def value(self, changed: Mapping[Spot, Projection], samples: np.ndarray | None) -> Scaled:
        """The contraction with some sites projected otherwise, without the factor exp(`log`)."""
        tensors = {self._position(s): self.view.node(s, at).array for s, at in changed.items()}
        return self.chain.value(tensors, samples)

    def refresh(self, spots: Iterable[Spot]) -> None:
        """Follow the view after it has changed at these spots."""
        self.chain.replace({self._position(spot): self.view.node(spot).array for spot in spots})

    def log_derivative(self, spot: Spot) -> Array:
        view, hole = self.view, self.chain.hole(self._position(spot))
        number, mirrored = view.orientation.numbers[spot], view.orientation.mirrored
        return view.sites.log_derivative(number, mirrored, view.projection(spot), hole)


@compiled()
def _polar(value: Array, log: Array, sign: Array) -> tuple[Array, Array]:
    xp = backend_of(value).xp
    size = xp.abs(value)
    safe = xp.where(size == 0, xp.ones_like(size), size)
    return sign * value / safe, xp.where(size == 0, xp.full_like(size, -np.inf), log + xp.log(safe))


class View:
    """Host arrays run over (row, column, sample). `left` and `up` are the flows into each site."""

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

    def node(self, spot: Spot, projection: Projection | None = None, inner: str = "lu") -> Node:
        number, mirrored = int(self.orientation.numbers[spot]), self.orientation.mirrored
        return self.sites.node(number, mirrored, projection or self.projection(spot), inner)

    def top(self, row: int) -> Boundary | None:
        """The rows above `row`."""
        while len(self.tops) <= row:
            self.tops.append(self._absorb(self.tops[-1], len(self.tops) - 1, {}))
        return self.tops[row]

    def bottom(self, row: int) -> Boundary | None:
        """The rows from `row` on."""
        while len(self.bottoms) <= self.height - row:
            r = self.height - len(self.bottoms)
            self.bottoms.append(self._absorb(self.bottoms[-1], r, _UPSIDE_DOWN))
        return self.bottoms[self.height - row]

    def _absorb(self, old: Boundary | None, r: int, names: dict[int, int]) -> Boundary:
        def row(c: int, inner: str) -> Node:
            return self.node((r, c), None, inner.translate(names)).renamed(names)

        if old is None:
            return first_row(row, self.width)
        legs = ("uldr" if self.orientation.mirrored else "lurd").translate(names)
        bonds = [self.sites.grid.sites[number].bonds for number in self.orientation.numbers[r]]
        products = [
            node.array.indices[-1].stored_size * sizes[legs.index("r")]
            for node, sizes in zip(old.nodes[:-1], bonds, strict=False)
        ]
        chi = self.recipe.chi
        if chi is None or max(products) <= chi:
            return exact_product(old, row)
        if self.recipe.method == "svd":
            return truncated(exact_product(old, row), chi)
        return fitted(old, row, products, [sizes[legs.index("d")] for sizes in bonds], self.recipe)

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
