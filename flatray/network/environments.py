"""Amplitude ratios and derivatives of a batch of configurations, from shared environments.

A change is evaluated in a strip of the rows that it touches, in the orientation where those are
fewest. Only the sites within its bounding box get other tensors: the charge that it moves flows
right to the box's last column, and down that column.

    . . x--o--o . .
              |
    . . . . x-o . .
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple, TypeAlias

import numpy as np

from flatray.backend import Array, to_numpy
from flatray.network.boundary import Recipe
from flatray.network.chain import Scaled
from flatray.network.grid import Grid, Orientation
from flatray.network.sites import Projection, Sites
from flatray.network.view import Spot, Strip, View
from flatray.structure.moves import PLANS

Group: TypeAlias = tuple[int, ...]
Ratio: TypeAlias = Callable[[np.ndarray], np.ndarray]

_TALLEST_STRIP = 2
"""A strip between boundary MPS costs a factor D per row; taller changes absorb their rows."""


class _Task(NamedTuple):
    """Where a group of sites is evaluated. Tasks sort into the order that reuses most."""

    turn: int
    first_row: int
    last_row: int
    first_column: int
    item: int
    spots: tuple[Spot, ...]

    @property
    def rows(self) -> range:
        return range(self.first_row, self.last_row + 1)


@lru_cache(PLANS // 64)
def _schedule(views: tuple[Orientation, ...], groups: tuple[Group, ...]) -> tuple[_Task, ...]:
    def task(turn: int, item: int) -> _Task:
        spots = tuple(views[turn].places[site] for site in groups[item])
        rows, columns = zip(*spots, strict=True)
        return _Task(turn, min(rows), max(rows), min(columns), item, spots)

    def height(task: _Task) -> int:
        return len(task.rows)

    turns = range(len(views))
    return tuple(sorted(min((task(t, i) for t in turns), key=height) for i in range(len(groups))))


def _on_host(x: Scaled) -> Scaled:
    value = to_numpy(x.value)
    return Scaled(value.astype(np.result_type(value, np.float64)), np.float64(to_numpy(x.log)))


def _value(strip: Strip | None) -> Scaled | None:
    return None if strip is None else _on_host(strip.chain.value_at(0))


def _quotient(new: Scaled, old: Scaled) -> np.ndarray:
    with np.errstate(all="ignore"):  # the caller checks that its results are finite
        return new.value / old.value * np.exp(np.where(new.value == 0, 0, new.log - old.log))


class _Rerouted(NamedTuple):
    projections: dict[Spot, Projection]
    crossings: Array
    """How often the moved charge's line passes an odd site, compared with the usual route."""
    kept: np.ndarray
    """Whether the total charge is unchanged; the amplitude is zero otherwise."""


def _reroute(view: View, spots: tuple[Spot, ...], states: np.ndarray) -> _Rerouted:
    g, new = view.sites.grid.order, {spot: states[..., i] for i, spot in enumerate(spots)}
    (first_row, _), (last_row, _), column = min(spots), max(spots), max(c for _, c in spots)
    projections, crossings = {}, 0
    falling: Array = None
    for r in range(first_row, last_row + 1):
        moved: Array = None
        for c in range(min((c for row, c in spots if row == r), default=column), column + 1):
            state, left, up, _ = view.projection((r, c))
            if moved is not None:
                left = (left + moved) % g
            if (r, c) in new:
                state = new[r, c]
                gained = view.orientation.charges[r, c][state] - view.charges[r, c]
                moved = gained if moved is None else moved + gained
            projections[r, c] = Projection(state, left, up)
        if falling is not None:
            up = falling if up is None else (up + falling) % g
            crossings = crossings + falling * (view.left[r, -1] - view.left[r, column + 1])
        falling = sum(flow for flow in (falling, moved) if flow is not None) % g
        # In the last column all that arrives flows down anyway.
        down = falling if r < last_row and column < view.width - 1 else None
        projections[r, column] = Projection(state, left, up, down)
    return _Rerouted(projections, crossings, np.equal(falling, 0))


class Environments:
    """Holds `configs` (B, sites), and the boundaries that are still valid for them."""

    def __init__(self, sites: Sites, recipe: Recipe, configs: np.ndarray) -> None:
        self.configs = np.array(configs, dtype=np.int64)
        self._sites, self._recipe = sites, recipe
        self._views: dict[Orientation, View] = {}
        self._orientations = self.orientations(sites.grid, recipe)

    @staticmethod
    def orientations(grid: Grid, recipe: Recipe) -> tuple[Orientation, ...]:
        """An exact boundary exists only across the narrow side."""
        both = recipe.chi is not None or grid.shape[0] == grid.shape[1]
        return grid.orientations if both else grid.orientations[:1]

    def _view(self, orientation: Orientation) -> View:
        if orientation not in self._views:
            self._views[orientation] = View(self._sites, orientation, self._recipe, self.configs)
        return self._views[orientation]

    def _by_strip(
        self, tasks: Sequence[_Task], orientations: Sequence[Orientation]
    ) -> Iterator[tuple[View, Strip | None, list[_Task]]]:
        exact = self._recipe.chi is None
        for _, run in groupby(tasks, lambda task: task[:1] if exact else task[:3]):
            alike = list(run)
            view, rows = self._view(orientations[alike[0].turn]), alike[0].rows
            yield view, view.strip(rows) if exact or len(rows) <= _TALLEST_STRIP else None, alike

    def sweep(
        self, groups: Sequence[Group], move: Callable[[int, np.ndarray, Ratio], np.ndarray]
    ) -> None:
        """Offer each group a move: `move(i, states, ratio)` proposes, and returns who accepts."""
        tasks = _schedule(self._orientations, tuple(groups))
        for view, strip, alike in self._by_strip(tasks, self._orientations):
            current = _value(strip)
            for task in alike:
                sites = list(groups[task.item])
                trial = _Trial(view, strip, task, current)
                accepted = move(task.item, self.configs[:, sites], trial.modulus)
                states = np.where(accepted[:, None], trial.states, self.configs[:, sites])
                self.configs[:, sites] = states
                current = trial.settle(states, accepted)
            # Boundaries of the other orientation run through every row.
            self._views = {view.orientation: view}

    def evaluate(
        self, changes: Sequence[tuple[Group, np.ndarray]], derivatives: bool
    ) -> tuple[list[np.ndarray], list[Array]]:
        """Signed ratios (K, B) for new states (K, B, k), and each site's log-derivative (B, n)."""
        groups = [sites for sites, _ in changes]
        if derivatives:
            groups += [(site,) for site in range(self.configs.shape[1])]
        tasks = _schedule(self._orientations, tuple(groups))
        # A sweep ends in the last orientation and starts in the first, so go the other way.
        tasks = tuple(sorted(tasks, key=lambda task: -task.turn))
        results: dict[int, Array] = {}
        signs = _Signs()
        for view, strip, alike in self._by_strip(tasks, self._orientations):
            current = _value(strip)
            for task in alike:
                if task.item < len(changes):
                    trial = _Trial(view, strip, task, current)
                    results[task.item] = trial.ratio(changes[task.item][1], signs)
                else:
                    assert strip is not None
                    results[task.item] = strip.log_derivative(task.spots[0])
        ordered = [results[item] for item in range(len(groups))]
        return ordered[: len(changes)], ordered[len(changes) :]


class _Signs:
    """How the sign that sorts the sites changes with a few of their parities."""

    def __init__(self) -> None:
        self._fields: dict[Orientation, np.ndarray] = {}

    def exponent(self, view: View, spots: tuple[Spot, ...], states: np.ndarray) -> Array:
        orientation = view.orientation
        form, _ = orientation.swaps
        if orientation not in self._fields:
            self._fields[orientation] = ((form + form.T) @ view.parities().T).astype(np.int64)
        exponent: Array = 0
        flips: list[tuple[int, np.ndarray]] = []
        for i, spot in enumerate(spots):
            site = orientation.numbers[spot]
            flip = orientation.charges[spot][states[..., i]] - view.charges[spot]
            flips.append((site, flip))
            pairs = sum(other for earlier, other in flips if form[earlier, site])
            exponent = exponent + flip * (self._fields[orientation][site] + pairs)
        return exponent


class _Trial:
    """Other states for one group of sites. Both amplitudes of a ratio share their boundaries."""

    def __init__(
        self, view: View, strip: Strip | None, task: _Task, current: Scaled | None
    ) -> None:
        self._view, self._strip, self._task, self._current = view, strip, task, current

    def _by_spot(self, states: np.ndarray) -> dict[Spot, np.ndarray]:
        return {spot: states[..., i] for i, spot in enumerate(self._task.spots)}

    def modulus(self, states: np.ndarray) -> np.ndarray:
        self.states = states
        return np.abs(self.ratio(states, None))

    def ratio(self, states: np.ndarray, signs: _Signs | None) -> np.ndarray:
        """psi(new) / psi(current) for states (..., B, k); without `signs`, up to its sign."""
        view, spots = self._view, self._task.spots
        route = _reroute(view, spots, states)
        if self._strip is None or self._current is None:
            return self._afresh(states) * route.kept
        self._new = _on_host(self._strip.value(route.projections))
        ratio = _quotient(self._new, self._current) * route.kept
        if signs is None or not view.sites.grid.fermionic:
            return ratio
        return ratio * (1 - 2 * ((route.crossings + signs.exponent(view, spots, states)) % 2))

    def _afresh(self, states: np.ndarray) -> np.ndarray:
        """Absorb the changed rows into the top boundary."""

        def amplitude(view: View) -> Scaled:
            return _on_host(Scaled(*view.log_amplitude(self._task.last_row)))

        old = amplitude(self._view)
        options = states.reshape(-1, *states.shape[-2:])
        ratios = [_quotient(amplitude(self._view.changed(self._by_spot(s))), old) for s in options]
        return np.reshape(ratios, states.shape[:-1])

    def settle(self, states: np.ndarray, accepted: np.ndarray) -> Scaled | None:
        """Move the view and the strip to `states`, and return the strip's new value."""
        view, task = self._view, self._task
        view.update(self._by_spot(states))
        if self._strip is None or self._current is None:
            return None
        # Charge that changes rows takes its usual route again, along the rest of both.
        end = max(c for _, c in task.spots) + 1 if len(task.rows) == 1 else view.width
        starts = {
            r: min((c for row, c in task.spots if row == r), default=end - 1) for r in task.rows
        }
        self._strip.refresh((r, c) for r in task.rows for c in range(starts[r], end))
        pairs = zip(self._new, self._current, strict=True)
        return Scaled(*(np.where(accepted, new, old) for new, old in pairs))
