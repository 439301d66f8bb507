"""The network of a batch of configurations as rows, with the boundaries above and below cached."""

import copy
import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Self

import numpy as np

from flatray.array.classes import FlatArray
from flatray.backend import Array, backend_of
from flatray.network.boundary import Boundary, ContractionOptions, first_row, turned
from flatray.network.chain import LeftRightEnvironments, some, stored_sides
from flatray.network.fit import Sizes, absorbed
from flatray.network.grid import BONDS, Orientation, charge_table
from flatray.network.nodes import Node, Sides, join_compiled
from flatray.network.signs import by_state
from flatray.network.sites import Projection, Sites
from flatray.network.walk import Scaled, added, of_samples, polar, take_rows
from flatray.network.wiring import Spot, wiring

_HALF_TURN = str.maketrans("lurd", "rdlu")


class Strip:
    """Some rows between their two boundaries, or the whole lattice, as a chain."""

    def __init__(self, view: "BoundaryEnvironment", rows: range) -> None:
        exact = view.recipe.chi is None
        self.view, self.rows = view, (rows := range(view.height) if exact else rows)
        top, bottom = view.top(rows.start), view.bottom(rows.stop)
        self.log = added(0, *(side.log for side in (top, bottom) if side is not None))
        paired = exact and view.sites.has_pairs
        self._wiring = wiring(len(rows), view.width, bool(top), bool(bottom), exact, paired)
        self._sides = stored_sides(self._wiring.legs)
        tensors = []
        for k, ((r, c), *_) in enumerate(self._wiring.cells):
            side = top if r < 0 else bottom if r == len(rows) else None
            tensors.append(side.nodes[c].array if side else self._tensor(k, {}))
        self._links = self._wiring.legs, tensors, len(self._wiring.places)

    @cached_property
    def chain(self) -> LeftRightEnvironments:
        return LeftRightEnvironments(*vars(self).pop("_links"))

    def value_once(self) -> Scaled:
        """For a strip that serves nothing else."""
        return LeftRightEnvironments(*vars(self).pop("_links")).value_once()

    def _position(self, spot: Spot) -> int:
        return self._wiring.places[spot[0] - self.rows.start, spot[1]]

    def _spots(self, k: int) -> list[Spot]:
        return [(self.rows.start + r, c) for r, c in self._wiring.cells[k]]

    def _tensor(
        self,
        k: int,
        changed: Mapping[Spot, Projection],
        samples: Array | None = None,
        sites: Sites | None = None,
    ) -> FlatArray:
        view, spots = self.view, self._spots(k)
        at = [changed.get(spot) or view.projection(spot).of(samples) for spot in spots]
        if len(spots) == 1:
            legs = view.legs(spots[0])
            rows, cols = ("".join(legs[axis] for axis in side) for side in self._sides[k])
            return view.node(spots[0], at[0], (rows, cols), sites).array
        numbers = tuple(map(view.number, spots))
        return view.sites.pair(numbers, view.orientation.mirrored, at, self._sides[k])

    def value(
        self, changed: Mapping[Spot, Projection], samples: Array | None, sites: Sites
    ) -> Scaled:
        """With some projections of `sites` put in, and without the factor exp(`log`)."""
        positions = sorted(set(map(self._position, changed)))
        tensors = {k: self._tensor(k, changed, samples, sites) for k in positions}
        return self.chain.value(tensors, samples)

    def refresh(self, spots: Iterable[Spot]) -> None:
        """Follow the view after it has changed at these spots."""
        self.chain.replace({k: self._tensor(k, {}) for k in set(map(self._position, spots))})

    def hole(self, spot: Spot) -> FlatArray:
        """The derivative by a site's neutral tensor, up to a factor per sample."""
        k = self._position(spot)
        hole = Node(self.chain.hole(k), self._wiring.legs[k])
        names = map(self._wiring.spot_legs.__getitem__, self._wiring.cells[k])
        legs = dict(zip(self._spots(k), names, strict=True))
        own = legs.pop(spot)
        for other, theirs in legs.items():
            hole = join_compiled(hole, Node(self.view.node(other).array, theirs))
        return hole.ordered(own).array


def _absorbed(
    old: Boundary, row: list[Node], rights: Sizes, downs: Sizes, how: ContractionOptions
) -> Boundary:
    return absorbed(old, lambda c, sides: row[c].arranged(*sides), rights, downs, how)


def _boundary_of(samples: Array | None, boundary: Boundary | None) -> Boundary | None:
    if boundary is None or samples is None:
        return boundary
    nodes = [Node(some(x, samples), legs) for x, legs in boundary.nodes]
    return Boundary(nodes, of_samples(boundary.log, samples))


class BoundaryEnvironment:
    """`left[spot]` is the flow into a site from the left, and `up[row]` that into the last column.

    With `captured`, each row is absorbed by a graph of torch.compile.
    """

    def __init__(
        self,
        sites: Sites,
        orientation: Orientation,
        recipe: ContractionOptions,
        states: Sequence[Array],
        captured: bool = False,
    ) -> None:
        self.sites, self.orientation, self.recipe = sites, orientation, recipe
        self.height, self.width = orientation.numbers.shape
        self._captured = captured
        self.states = {spot: states[site] for site, spot in orientation.places.items()}
        self.charges: dict[Spot, Array] = dict.fromkeys(self.states, 0)
        self.left: dict[Spot, Array] = dict.fromkeys(np.ndindex(self.height, self.width + 1), 0)
        self.up: dict[int, Array] = dict.fromkeys(range(self.height), 0)
        self._projections: dict[Spot, Projection] = {}
        if sites.grid.order > 1:
            self._find_flows()
        # Boundaries of 0, 1, 2, ... rows, from the top and from the bottom.
        self._tops: list[Boundary | None] = [None]
        self._bottoms: list[Boundary | None] = [None]

    def number(self, spot: Spot) -> int:
        return int(self.orientation.numbers[spot])

    def charge(self, spot: Spot, state: Array) -> Array:
        site = self.sites.grid.sites[self.number(spot)]
        if site.order == 1:
            return 0
        return take_rows(backend_of(state).constant(charge_table(site), state), state)

    def _find_flows(self) -> None:
        """For all sites at once."""
        states, g = list(self.states.values()), self.sites.grid.order
        backend = backend_of(states[0])
        charges = by_state(backend.constant(self.orientation.charges_by_spot, states[0]), states)
        charges = backend.reshape(charges, (self.height, self.width, -1))
        left = backend.xp.cumulative_sum(charges, axis=1) % g
        up = backend.xp.cumulative_sum(left[:, -1, :], axis=0) % g
        for r, c in self.states:
            self.charges[r, c], self.left[r, c + 1] = charges[r, c, :], left[r, c, :]
        self.up.update({r: up[r - 1, :] for r in range(1, self.height)})

    def _flow(self, starts: Mapping[int, int], stop: int) -> None:
        g = self.sites.grid.order
        for r, start in starts.items():
            for c in range(start, stop):
                self.left[r, c + 1] = added(self.left[r, c], self.charges[r, c]) % g
            if r + 1 in starts:
                self.up[r + 1] = added(self.up[r], self.left[r, self.width]) % g

    def update(self, states: Mapping[Spot, Array]) -> list[Spot]:
        """Change some local states, but not the total charge. Returns whose tensors change."""
        self.states.update(states)
        self.charges.update({spot: self.charge(spot, state) for spot, state in states.items()})
        starts, column = box(states)
        # Charge that changes rows takes its usual route, along the rest of them.
        stop = column + 1 if len(starts) == 1 else self.width
        self._flow(starts, column if len(starts) == 1 else stop)
        del self._tops[min(starts) + 1 :]
        del self._bottoms[self.height - max(starts) :]
        changed = list(states)
        if self.sites.grid.order > 1:
            changed = [(r, c) for r, start in starts.items() for c in range(start, stop)]
        for spot in changed:
            self._projections.pop(spot, None)
        return changed

    def branch(self, samples: Array | None, rows: range, sites: Sites) -> Self:
        """A copy of some samples, to be changed and closed within `rows`. It shares the rest."""
        other = copy.copy(self)
        other.sites = sites
        other._projections = dict(self._projections) if samples is None else {}
        for name in ("states", "charges", "left", "up"):
            needed = getattr(self, name).items()
            needed = [(k, x) for k, x in needed if (k if name == "up" else k[0]) in rows]
            setattr(other, name, {k: of_samples(x, samples) for k, x in needed})
        other._tops = [None] * rows.start
        other._tops.append(_boundary_of(samples, self.top(rows.start)))
        other._bottoms = [None] * (self.height - rows.stop)
        other._bottoms.append(_boundary_of(samples, self.bottom(rows.stop)))
        return other

    def projection(self, spot: Spot) -> Projection:
        if spot not in self._projections:
            up = self.up[spot[0]] if spot[1] == self.width - 1 else None
            self._projections[spot] = Projection(self.states[spot], self.left[spot], up)
        return self._projections[spot]

    def legs(self, spot: Spot) -> str:
        inside = spot[1] > 0, spot[0] > 0, spot[1] < self.width - 1, spot[0] < self.height - 1
        return "".join(itertools.compress(BONDS, inside))

    def node(
        self,
        spot: Spot,
        projection: Projection | None = None,
        sides: Sides = ("lu", "rd"),
        sites: Sites | None = None,
    ) -> Node:
        at = projection or self.projection(spot)
        return (sites or self.sites).node(self.number(spot), self.orientation.mirrored, at, sides)

    def top(self, row: int) -> Boundary | None:
        """The rows above `row`."""
        while len(self._tops) <= row:
            self._tops.append(self._absorb(self._tops[-1], len(self._tops) - 1, False))
        return self._tops[row]

    def bottom(self, row: int) -> Boundary | None:
        """The rows from `row` on."""
        while len(self._bottoms) <= self.height - row:
            r, old = self.height - len(self._bottoms), self._bottoms[-1]
            self._bottoms.append(turned(self._absorb(old and turned(old), r, True)))
        return self._bottoms[self.height - row]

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
        bonds = [self.sites.grid.sites[self.number((r, c))].bonds for c in columns]
        rights, downs = (tuple(sizes[legs.index(leg)] for sizes in bonds) for leg in "rd")
        backend = backend_of(self.sites.logs)
        call = backend.subroutine
        if self._captured:
            from flatray.backend.capture import call_compiled

            call = partial(call_compiled, _absorbed)
        elif not backend.records:
            return absorbed(old, row, rights, downs, self.recipe)
        nodes = [row(c, ("lu", "rd")) for c in range(self.width)]
        return call(_absorbed, old, nodes, rights, downs, self.recipe)

    def closed(self, row: int) -> Scaled:
        """The network of scaled, neutral tensors, closed on a row."""
        strip = Strip(self, range(row, row + 1))
        value, log = strip.value_once()
        return Scaled(value, added(log, strip.log))

    def log_amplitude(self, row: int | None = None) -> tuple[Array, Array]:
        """(phase, log|psi|), closed on the given row, by default the middle one."""
        value, log = self.closed(self.height // 2 if row is None else row)
        states = [self.states[spot] for _, spot in sorted(self.orientation.places.items())]
        if self.sites.grid.fermionic:
            value = value * self.orientation.sign.of(states, self.sites.logs)
        return polar(value, log + self.sites.total_log_scale(states))


def box(spots: Iterable[Spot]) -> tuple[dict[int, int], int]:
    """Of the spots' bounding box: the column from which each row takes part, and the last one."""
    spots = list(spots)
    column = max(c for _, c in spots)
    rows = range(min(spots)[0], max(spots)[0] + 1)
    return {r: min((c for row, c in spots if row == r), default=column) for r in rows}, column
