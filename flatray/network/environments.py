"""The walk of a PEPS: ratios and derivatives from environments that the changes share.

A change is evaluated in a strip of the rows that it touches, in the orientation where those are
fewest.
"""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import NamedTuple

from flatray.backend import Array, backend_of, wants_static_shapes
from flatray.network.boundary import ContractionOptions
from flatray.network.grid import Orientation
from flatray.network.rows import BoundaryEnvironment
from flatray.network.sites import Sites, log_derivative
from flatray.network.trial import Absorbing, InStrip
from flatray.network.walk import (
    Busy,
    Group,
    JacobianBlock,
    Scaled,
    Walk,
    added,
    columns,
    of_samples,
    quotient,
    zero_where,
)
from flatray.structure.moves import PLANS

_TALLEST_STRIP = 2
"""A strip between boundary MPS costs a factor D per row; taller changes absorb their rows."""


class _Task(NamedTuple):
    """Where a group of sites is evaluated. Tasks sort into the order that reuses most."""

    turn: int
    first_row: int
    last_row: int
    first_column: int


@lru_cache(4 * PLANS)
def _task(orientations: tuple[Orientation, ...], group: Group, rim: int) -> _Task:
    """The `rim` rows at an edge share one strip, which spares the boundaries between them."""

    def seen_in(turn: int) -> _Task:
        rows, columns = zip(*(orientations[turn].places[site] for site in group), strict=True)
        return _Task(turn, min(rows), max(rows), min(columns))

    best = min(map(seen_in, range(len(orientations))), key=lambda t: t.last_row - t.first_row)
    height = len(orientations[best.turn].numbers)
    if best.last_row < rim:
        return best._replace(first_row=0, last_row=min(rim, height) - 1)
    if best.first_row >= height - rim:
        return best._replace(first_row=height - rim, last_row=height - 1)
    return best


class Environments(Walk):
    """Keeps the boundaries that are still valid for its configurations."""

    def __init__(self, sites: Sites, recipe: ContractionOptions, states: Sequence[Array]) -> None:
        self.states, self.like, self.sites, self.recipe = list(states), sites.logs, sites, recipe
        self.static = wants_static_shapes(self.like)
        grid = sites.grid
        # An exact boundary exists only across the narrow side.
        both = recipe.chi is not None or grid.shape[0] == grid.shape[1]
        self._orientations = grid.orientations if both else grid.orientations[:1]
        self._views: dict[Orientation, BoundaryEnvironment] = {}
        self._fields: dict[Orientation, Array] = {}
        self._trials: dict[Hashable, InStrip | Absorbing] = {}

    def _view(self, orientation: Orientation) -> BoundaryEnvironment:
        if orientation not in self._views:
            view = BoundaryEnvironment(self.sites, orientation, self.recipe, self.states)
            self._views[orientation] = view
        return self._views[orientation]

    def _task(self, group: Group) -> _Task:
        return _task(self._orientations, group, 1 if self.recipe.chi is None else 2)

    def trials(self, group: Group) -> InStrip | Absorbing:
        """What evaluates changes of these sites. Only the last one is kept."""
        task, exact = self._task(group), self.recipe.chi is None
        if (key := task[:1] if exact else task[:3]) not in self._trials:
            self._trials.clear()
            view, rows = self._view(self._orientations[task.turn]), range(task[1], task[2] + 1)
            in_strip = exact or len(rows) <= _TALLEST_STRIP
            self._trials[key] = InStrip(view, rows) if in_strip else Absorbing(view, rows[-1])
        return self._trials[key]

    def order(self, groups: Sequence[Group], *, sweeping: bool) -> Sequence[int]:
        # A sweep ends in the last orientation and starts in the first, so the rest go backwards.
        tasks = [(t.turn if sweeping else -t.turn, *t[1:]) for t in map(self._task, groups)]
        return sorted(range(len(groups)), key=tasks.__getitem__)

    def log_amplitude(self) -> tuple[Array, Array]:
        return self._view(self._orientations[0]).log_amplitude()

    def trial(self, sites: Group, states: Array, *, signed: bool = True) -> Array:
        self._last = None  # So that its strip can be freed.
        reach, grid = self.sites.reach(sites), self.sites.grid
        trials, proposal = self.trials(reach), columns(states)
        current = [self.states[site] for site in sites]
        busy = Busy(current, proposal, self.static, flat=self.sites.per_sample)
        view, samples, moved = trials.view, busy.samples, dict(zip(sites, busy.states, strict=True))
        places, tried = view.orientation.places, self.sites.tried(moved, samples)
        new = {i: moved[i] if i in moved else of_samples(self.states[i], samples) for i in reach}
        gained = {
            places[i]: view.charge(places[i], x) - of_samples(view.charges[places[i]], samples)
            for i, x in moved.items()
        }
        found = trials.value({places[i]: x for i, x in new.items()}, gained, samples, tried)
        self._last = trials, sites, proposal, busy, found, tried

        old, log = trials.current
        log = added(log, *(self.sites.log_scale(site, self.states[site]) for site in reach))
        log = added(found.log - of_samples(log, samples), *map(tried.log_scale, new, new.values()))
        value = found.value
        if grid.order > 1:  # Another total charge has the amplitude zero.
            value = zero_where(added(*gained.values()) % grid.order != 0, value)
        if signed and grid.fermionic:
            sign = view.orientation.sign
            if view.orientation not in self._fields:
                self._fields[view.orientation] = sign.fields(self.states, self.like)
            fields = (of_samples(self._fields[view.orientation][i, :], samples) for i in sites)
            flips = zip(gained.values(), fields, strict=True)
            value = value * sign.change(dict(zip(sites, flips, strict=True)), self.like)
        return busy.spread(quotient(value, of_samples(old, samples), log))

    def accept(self, accepted: Array) -> None:
        assert self._last is not None
        (trials, sites, proposal, busy, found, tried), backend = self._last, backend_of(self.like)
        if backend.on_host and not accepted.any():
            return
        where, orientation = backend.xp.where, trials.view.orientation
        for site, state in zip(sites, proposal, strict=True):
            self.states[site] = where(accepted, state, self.states[site])
        self.sites.accept(tried, merge := busy.merge(accepted))
        trials.update({orientation.places[i]: self.states[i] for i in self.sites.reach(sites)})
        trials.current = Scaled._make(map(merge, found, trials.current))
        # The boundaries of the other orientation cross every row.
        self._views, self._fields = {orientation: trials.view}, {}

    def derivative(self, site: int) -> JacobianBlock:
        trials, sites, state = self.trials((site,)), self.sites, self.states[site]
        assert isinstance(trials, InStrip)
        view = trials.view
        spot = view.orientation.places[site]
        at, hole = view.projection(spot), trials.strip.hole(spot)
        values = sites.by_entry(site, view.orientation.mirrored, at, hole)
        values = log_derivative(values, sites.scaled(site, state), sites.log_scale(site, state))
        return JacobianBlock(values, state, sites.grid.slice_shapes[site][0])


class GridContraction(NamedTuple):
    """All that the walks of a PEPS need."""

    sites: Sites
    recipe: ContractionOptions

    def walk(self, states: Sequence[Array]) -> Walk:
        return Environments(self.sites, self.recipe, states)
