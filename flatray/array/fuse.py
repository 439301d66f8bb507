"""Fusing legs and taking them apart again.

A fused leg points the way of its first part, and contracting two fused legs equals contracting
their parts. For fermions the dual end carries the signs that this needs: those of reversing its
parts, and the parity of each part that is not dual.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flatray.array.execute import gather, look_up
from flatray.array.stored import Flat, arrange, moved, transpose
from flatray.backend import Array, Table
from flatray.structure.index import Index
from flatray.structure.layout import Axes, Layout
from flatray.structure.moves import PLANS, gather_table
from flatray.structure.products import normal_axes


class _Fusion(NamedTuple):
    """Two layouts of the same numbers: a group that ends its side is stored like one leg."""

    apart: Layout
    together: Layout
    graded: Axes | None
    flips: Axes


def _fusion(apart: Layout, group: Axes, together: Layout) -> _Fusion:
    if not (apart.fermionic and apart.indices[group[0]].dual):
        return _Fusion(apart, together, None, ())
    mirror = dict(zip(group, reversed(group), strict=True))
    graded = tuple(mirror.get(axis, axis) for axis in apart.axes)
    return _Fusion(apart, together, graded, tuple(i for i in group if not apart.indices[i].dual))


@lru_cache(PLANS)
def _sector_map(old: Layout, new: Layout) -> Table | None:
    """Fusing rows can turn their first leg round or absorb a fixed charge, and so renumber."""
    if old.n_sectors == 1:
        return None
    total = new.orientation(new.rows) * np.arange(new.order) + new.fixed_charge(new.rows)
    return gather_table(old.sector_of(old.rows, total - old.fixed_charge(old.rows), 0)[None])


def _relabelled(matrices: Array, old: Layout, new: Layout) -> Array:
    table = _sector_map(old, new)
    return matrices if table is None else gather(matrices, look_up(table, 0, matrices), 2)


def _at_the_end(layout: Layout, group: Axes, to_rows: bool) -> tuple[Axes, Axes]:
    rows, cols = (tuple(i for i in side if i not in group) for side in (layout.rows, layout.cols))
    return (rows + group, cols) if to_rows else (rows, cols + group)


def _replaced(layout: Layout, start: int, stop: int, new: tuple[Index, ...]) -> Layout:
    """The layout with `new` legs in the place of the legs start .. stop - 1."""

    def renumbered(side: Axes) -> Axes:
        result: list[int] = []
        for axis in side:
            if axis == start:
                result.extend(range(start, start + len(new)))
            elif not start < axis < stop:
                result.append(axis if axis < start else axis + len(new) - (stop - start))
        return tuple(result)

    indices = layout.indices[:start] + new + layout.indices[stop:]
    return layout.with_indices(indices, renumbered(layout.rows), renumbered(layout.cols))


@lru_cache(PLANS)
def _plan_fuse(layout: Layout, start: int, stop: int) -> _Fusion:
    group = tuple(range(start, stop))
    apart = layout.arranged(*_at_the_end(layout, group, start in layout.rows))
    fused = Index.fused(layout.indices[start:stop])
    return _fusion(apart, group, _replaced(apart, start, stop, (fused,)))


@lru_cache(PLANS)
def _plan_unfuse(layout: Layout, axis: int) -> _Fusion:
    parts = layout.indices[axis].parts
    if parts is None:
        raise ValueError(f"Axis {axis}, {layout.indices[axis]}, was not made by `fuse`.")
    together = layout.arranged(*_at_the_end(layout, (axis,), axis in layout.rows))
    apart = _replaced(together, axis, axis + 1, parts)
    return _fusion(apart, tuple(range(axis, axis + len(parts))), together)


def fuse(x: Flat, *groups: Iterable[int]) -> Flat:
    """Fuse each group of axes. The new axes stand, in the order given, at the lowest fused axis."""
    listed = [normal_axes(tuple(group), x.ndim) for group in groups]
    listed = [group for group in listed if group]
    if not listed:
        return x
    inside = normal_axes(sum(listed, ()), x.ndim)
    outside = [axis for axis in range(x.ndim) if axis not in inside]
    first = min(inside)
    x = transpose(x, [*outside[:first], *inside, *outside[first:]])
    if len(listed) == 2 and not outside:
        x = _as_matrix(x, len(listed[0]))
    for start, group in enumerate(listed, first):
        if len(group) > 1:
            plan = _plan_fuse(x.layout, start, start + len(group))
            matrices = moved(x, plan.apart, plan.graded, plan.flips)
            x = x.with_matrices(_relabelled(matrices, plan.apart, plan.together), plan.together)
    return x


def _as_matrix(x: Flat, n_rows: int) -> Flat:
    """One gather serves both groups of a matrix."""
    return arrange(x, tuple(range(n_rows)), tuple(range(n_rows, x.ndim)))


def unfuse(x: Flat, axis: int | Sequence[int]) -> Flat:
    """Replace a fused axis, or each of several, by its parts."""
    axes = normal_axes((axis,) if isinstance(axis, int) else tuple(axis), x.ndim)
    for one in sorted(axes, reverse=True):
        plan = _plan_unfuse(x.layout, one)
        matrices = _relabelled(moved(x, plan.together), plan.together, plan.apart)
        x = x.with_matrices(matrices, plan.apart)
        x = x.with_matrices(moved(x, plan.apart, plan.graded, plan.flips))
    return x
