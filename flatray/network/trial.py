"""The network's value for other states on a few sites, next to its `current` value.

Both share their boundaries and a factor, so only their quotient has a meaning.
"""

from collections.abc import Mapping
from typing import TypeAlias

from flatray.backend import Array, backend_of
from flatray.network.rows import BoundaryEnvironment, Strip, box
from flatray.network.signs import power_of_minus_one
from flatray.network.sites import Projection, Sites
from flatray.network.walk import Scaled, added, of_samples
from flatray.network.wiring import Spot

BySpot: TypeAlias = Mapping[Spot, Array]


def _per_sample(x: Scaled) -> Scaled:
    if getattr(x.log, "shape", None) == x.value.shape:
        return x
    xp = backend_of(x.value).xp
    if hasattr(x.log, "shape"):
        return Scaled(x.value, xp.broadcast_to(x.log, x.value.shape))
    return Scaled(x.value, xp.full_like(xp.real(x.value), x.log))


class InStrip:
    """Only the sites within a change's bounding box get other tensors: the charge that it moves
    flows right to the box's last column, and down that column.

        . . x--o--o . .
                  |
        . . . . x-o . .
    """

    def __init__(self, view: BoundaryEnvironment, rows: range) -> None:
        self.view, self.strip = view, Strip(view, rows)
        self.current = _per_sample(self.strip.chain.value_at(0))

    def value(self, new: BySpot, gained: BySpot, samples: Array | None, sites: Sites) -> Scaled:
        """For `new` states and `sites` of the listed samples. Some have `gained` a charge."""
        view = self.view
        g, (starts, column) = view.sites.grid.order, box(new)
        projections: dict[Spot, Projection] = {}
        crossings: list[Array] = []
        falling: Array = None
        for r, start in starts.items():
            moved: Array = None
            for c in range(start, column + 1):
                state = new[r, c] if (r, c) in new else of_samples(view.states[r, c], samples)
                left = of_samples(view.left[r, c], samples)
                left = left if moved is None else added(left, moved) % g
                if (r, c) in gained:
                    moved = gained[r, c] if moved is None else moved + gained[r, c]
                if g > 1 or (r, c) in new:
                    projections[r, c] = Projection(state, left)
            last = column == view.width - 1
            up = of_samples(view.up[r], samples) if last else None
            if falling is not None:
                up = falling if up is None else added(up, falling) % g
                if view.sites.grid.fermionic and not last:
                    # Unlike on its usual route, the charge's line passes the rest of this row.
                    rest = view.left[r, view.width] - view.left[r, column + 1]
                    crossings.append(falling * of_samples(rest, samples))
            if moved is not None and r + 1 in starts:
                falling = (moved if falling is None else falling + moved) % g
            if g > 1:  # In the last column all that arrives flows down anyway.
                down = falling if r + 1 in starts and not last else None
                projections[r, column] = Projection(state, left, up, down)
        value, log = self.strip.value(projections, samples, sites)
        if crossings:
            value = value * power_of_minus_one(sum(crossings[1:], crossings[0]), view.sites.logs)
        return _per_sample(Scaled(value, log))

    def update(self, states: Mapping[Spot, Array]) -> None:
        self.strip.refresh(self.view.update(states))


class Absorbing:
    """The rows from a change to the closing `row` are absorbed anew. The boundaries beyond stay."""

    def __init__(self, view: BoundaryEnvironment, row: int) -> None:
        self.view, self._row = view, row
        self.current = _per_sample(view.closed(row))

    def value(self, new: BySpot, gained: BySpot, samples: Array | None, sites: Sites) -> Scaled:
        first = next(iter(new.values()))
        if first.ndim > 1:
            slots = [{spot: x[k, ...] for spot, x in new.items()} for k in range(first.shape[0])]
            parts = zip(*(self.value(x, gained, samples, sites) for x in slots), strict=True)
            return Scaled._make(backend_of(first).xp.stack(list(part)) for part in parts)
        rows = [self._row, *(r for r, _ in new)]
        other = self.view.branch(samples, range(min(rows), max(rows) + 1), sites)
        other.update(new)
        return _per_sample(other.closed(self._row))

    def update(self, states: Mapping[Spot, Array]) -> None:
        self.view.update(states)
