"""Amplitude ratios for other states on a few sites.

Only the sites within the change's bounding box get other tensors: the charge that it moves flows
right to the box's last column, and down that column.

    . . x--o--o . .
              |
    . . . . x-o . .
"""

from typing import NamedTuple

import numpy as np

from flatray.backend import Array, backend_of, to_numpy
from flatray.network.chain import Scaled
from flatray.network.sites import Projection
from flatray.network.view import View
from flatray.network.wiring import Spot

_TALLEST_STRIP = 2
"""A strip between boundary MPS costs a factor D per row; taller changes absorb their rows."""

_WORTH_SKIPPING = 0.1
"""The share of idle samples from which it pays to copy the environments of the others."""


def _on_host(x: Scaled) -> Scaled:
    value = to_numpy(x.value)
    log = to_numpy(x.log) + np.zeros(len(value))
    return Scaled(value.astype(np.result_type(value, np.float64)), log)


def _quotient(new: Scaled, old: Scaled, samples: Array = slice(None)) -> np.ndarray:
    with np.errstate(all="ignore"):  # the caller checks that its results are finite
        logs = np.where(new.value == 0, 0, new.log - old.log[samples])
        return new.value / old.value[samples] * np.exp(logs)


class _Route(NamedTuple):
    projections: dict[Spot, Projection]
    crossings: Array
    """How often the moved charge's line passes an odd site, compared with the usual route."""
    kept: np.ndarray
    """Whether the total charge is unchanged; the amplitude is zero otherwise."""


def _box(spots: tuple[Spot, ...]) -> tuple[dict[int, int], int]:
    """The column from which each row takes part, and the last column."""
    column = max(c for _, c in spots)
    rows = range(min(spots)[0], max(spots)[0] + 1)
    return {r: min((c for row, c in spots if row == r), default=column) for r in rows}, column


def _route(view: View, new: dict[Spot, np.ndarray], samples: Array) -> _Route:
    g, (starts, column) = view.sites.grid.order, _box(tuple(new))
    projections, crossings = {}, 0
    falling: Array = None
    for r, start in starts.items():
        moved: Array = None
        for c in range(start, column + 1):
            state = new[r, c] if (r, c) in new else view.states[r, c][samples]
            left = view.left[r, c][samples]
            if moved is not None:
                left = (left + moved) % g
            if (r, c) in new:
                gained = view.orientation.charges[r, c][state] - view.charges[r, c][samples]
                moved = gained if moved is None else moved + gained
            projections[r, c] = Projection(state, left)
        up = view.up[r][samples] if column == view.width - 1 else None
        if falling is not None:
            up = falling if up is None else (up + falling) % g
            crossings = crossings + falling * (view.left[r, -1] - view.left[r, column + 1])[samples]
        if moved is not None:
            falling = (moved if falling is None else falling + moved) % g
        # In the last column all that arrives flows down anyway.
        down = falling if r + 1 in starts and column < view.width - 1 else None
        projections[r, column] = Projection(state, left, up, down)
    return _Route(projections, crossings, falling == 0)


def _reordering(view: View, new: dict[Spot, np.ndarray], samples: Array) -> Array:
    """The change of the exponent of `Orientation.swaps` when a few parities flip."""
    orientation, fields = view.orientation, view.swap_fields()
    exponent: Array = 0
    flips: list[tuple[int, np.ndarray]] = []
    for spot, state in new.items():
        site = orientation.numbers[spot]
        flip = orientation.charges[spot][state] - view.charges[spot][samples]
        flips.append((site, flip))
        pairs = sum(other for earlier, other in flips if orientation.swaps[0][earlier, site])
        exponent = exponent + flip * (fields[site][samples] + pairs)
    return exponent


class Trials:
    """Changes within some rows of a view. Both amplitudes of a ratio share their boundaries."""

    def __init__(self, view: View, rows: range) -> None:
        self._view, self._rows = view, rows
        self.strip = None
        if view.recipe.chi is None or len(rows) <= _TALLEST_STRIP:
            self.strip = view.strip(rows)
            self._current = self._last = _on_host(self.strip.chain.value_at(0))
        self._tried: Array = slice(None)

    def ratios(self, spots: tuple[Spot, ...], states: np.ndarray, signed: bool) -> np.ndarray:
        """psi(new) / psi(current), (K, B), for new states (K, B, k) on spots in site order."""
        view, (options, count, _) = self._view, states.shape
        if self.strip is None:
            return np.array([self._afresh(spots, option) for option in states])
        states = states.reshape(options * count, len(spots))
        tried = self._busy(spots, states)
        everyone = options == 1 and len(tried) == count
        samples = tried % count
        new = {spot: states[tried, i] for i, spot in enumerate(spots)}
        route = _route(view, new, samples)
        self._tried = tried
        self._last = _on_host(self.strip.value(route.projections, None if everyone else samples))
        factor = route.kept
        if signed and view.sites.grid.fermionic:
            factor = factor * (1 - 2 * ((route.crossings + _reordering(view, new, samples)) % 2))
        ratios = np.ones(options * count, dtype=self._last.value.dtype)
        ratios[tried] = _quotient(self._last, self._current, samples) * factor
        return ratios.reshape(options, count)

    def _busy(self, spots: tuple[Spot, ...], states: np.ndarray) -> np.ndarray:
        """The rows of `states` to evaluate: those that change something, if shapes may vary."""
        if not backend_of(self._view.sites.like).compiles:
            differs: Array = False
            for i, spot in enumerate(spots):
                current = self._view.states[spot]
                differs = differs | (states[:, i].reshape(-1, len(current)) != current)
            busy = np.flatnonzero(differs)
            if len(busy) <= (1 - _WORTH_SKIPPING) * len(states):
                return busy if len(busy) else np.arange(1)
        return np.arange(len(states))

    def _afresh(self, spots: tuple[Spot, ...], states: np.ndarray) -> np.ndarray:
        """Absorb the changed rows into the top boundary."""
        view, new = self._view, dict(zip(spots, states.T, strict=True))
        old = _on_host(Scaled(*view.log_amplitude(self._rows[-1])))
        changed = _on_host(Scaled(*view.changed(new).log_amplitude(self._rows[-1])))
        return _quotient(changed, old) * _route(view, new, slice(None)).kept

    def accept(self, spots: tuple[Spot, ...], states: np.ndarray, accepted: np.ndarray) -> None:
        """Move to `states` (B, k), which are those of the last trial where it was `accepted`."""
        view = self._view
        view.update(dict(zip(spots, states.T, strict=True)))
        if self.strip is None:
            return
        # Charge that changes rows takes its usual route again, along the rest of both.
        starts, column = _box(spots)
        end = column + 1 if len(starts) == 1 else view.width
        self.strip.refresh((r, c) for r, start in starts.items() for c in range(start, end))
        taken = accepted[self._tried]
        for current, last in zip(self._current, self._last, strict=True):
            current[self._tried[taken]] = last[taken]
