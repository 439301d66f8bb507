"""Amplitude ratios and derivatives of a batch of configurations, from shared environments.

A change is evaluated in a strip of the rows that it touches, in the orientation where those are
fewest.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple, TypeAlias

import numpy as np

from flatray.backend import Array
from flatray.network.boundary import Recipe
from flatray.network.grid import Grid, Orientation
from flatray.network.sites import Sites
from flatray.network.trial import Trials
from flatray.network.view import View
from flatray.network.wiring import Spot
from flatray.structure.moves import PLANS

Group: TypeAlias = tuple[int, ...]
Ratio: TypeAlias = Callable[[np.ndarray], np.ndarray]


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
def _schedule(
    views: tuple[Orientation, ...], groups: tuple[Group, ...], rim: int
) -> tuple[_Task, ...]:
    """The `rim` rows at an edge share one strip, which spares the boundaries between them."""

    def task(turn: int, item: int) -> _Task:
        spots = tuple(views[turn].places[site] for site in groups[item])
        rows, columns = zip(*spots, strict=True)
        return _Task(turn, min(rows), max(rows), min(columns), item, spots)

    def lowest(item: int) -> _Task:
        best = min((task(turn, item) for turn in range(len(views))), key=lambda t: len(t.rows))
        height = len(views[best.turn].numbers)
        if best.last_row < rim:
            return best._replace(first_row=0, last_row=min(rim, height) - 1)
        if best.first_row >= height - rim:
            return best._replace(first_row=height - rim, last_row=height - 1)
        return best

    return tuple(sorted(map(lowest, range(len(groups)))))


class Environments:
    """Holds `configs` (B, sites), and the boundaries that are still valid for them."""

    def __init__(self, sites: Sites, recipe: Recipe, configs: np.ndarray) -> None:
        self.configs = np.array(configs, dtype=np.int64)
        self._sites, self._recipe = sites, recipe
        self._views: dict[Orientation, View] = {}
        self._orientations = self.orientations(sites.grid, recipe)
        self._rim = 1 if recipe.chi is None else 2

    @staticmethod
    def orientations(grid: Grid, recipe: Recipe) -> tuple[Orientation, ...]:
        """An exact boundary exists only across the narrow side."""
        both = recipe.chi is not None or grid.shape[0] == grid.shape[1]
        return grid.orientations if both else grid.orientations[:1]

    def _view(self, orientation: Orientation) -> View:
        if orientation not in self._views:
            self._views[orientation] = View(self._sites, orientation, self._recipe, self.configs)
        return self._views[orientation]

    def _by_rows(self, tasks: Sequence[_Task]) -> Iterator[tuple[Trials, _Task]]:
        exact = self._recipe.chi is None
        for _, run in groupby(tasks, lambda task: task[:1] if exact else task[:3]):
            alike = list(run)
            trials = Trials(self._view(self._orientations[alike[0].turn]), alike[0].rows)
            yield from ((trials, task) for task in alike)

    def sweep(
        self, groups: Sequence[Group], move: Callable[[int, np.ndarray, Ratio], np.ndarray]
    ) -> None:
        """Offer each group a move: `move(i, states, ratio)` proposes, and returns who accepts."""
        for trials, task in self._by_rows(_schedule(self._orientations, tuple(groups), self._rim)):
            self._offer(trials, task, list(groups[task.item]), move)

    def _offer(
        self,
        trials: Trials,
        task: _Task,
        sites: list[int],
        move: Callable[[int, np.ndarray, Ratio], np.ndarray],
    ) -> None:
        current = proposal = self.configs[:, sites]

        def ratio(states: np.ndarray) -> np.ndarray:
            nonlocal proposal
            proposal = states
            return np.abs(trials.ratios(task.spots, states[None], signed=False)[0])

        accepted = move(task.item, current, ratio)
        if accepted.any():
            self.configs[:, sites] = states = np.where(accepted[:, None], proposal, current)
            trials.accept(task.spots, states, accepted)
            # The boundaries of the other orientation cross every row.
            orientation = self._orientations[task.turn]
            self._views = {orientation: self._views[orientation]}

    def evaluate(
        self, changes: Sequence[tuple[Group, np.ndarray]], derivatives: bool
    ) -> tuple[list[np.ndarray], list[Array]]:
        """Signed ratios (K, B) for new states (K, B, k), and each site's log-derivative (B, n)."""
        groups = [sites for sites, _ in changes]
        if derivatives:
            groups += [(site,) for site in range(self.configs.shape[1])]
        results: list[Array] = [None] * len(groups)
        tasks = _schedule(self._orientations, tuple(groups), self._rim)
        # A sweep ends in the last orientation and starts in the first, so go the other way.
        for trials, task in self._by_rows(sorted(tasks, key=lambda task: -task.turn)):
            if task.item < len(changes):
                results[task.item] = trials.ratios(task.spots, changes[task.item][1], signed=True)
            else:
                assert trials.strip is not None
                results[task.item] = trials.strip.log_derivative(task.spots[0])
        return results[: len(changes)], results[len(changes) :]
