"""Projecting an axis on a position, or on one position per sample."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from flatray.array import dummy
from flatray.array.execute import gather, look_up, static, with_sign
from flatray.array.stored import Flat, moved
from flatray.backend import Table, backend_of
from flatray.structure.layout import Layout
from flatray.structure.moves import PLANS
from flatray.structure.products import normal_axes


class _Selection(NamedTuple):
    source: Layout
    rows: Table  # the row of the source's matrices for each position
    charges: Table
    result: Layout


@lru_cache(PLANS)
def _plan_take(layout: Layout, axis: int) -> _Selection:
    index = layout.indices[axis]
    rest = tuple(other for other in layout.axes if other != axis)
    source = layout.arranged((axis,), rest)
    rows = index.stored_positions if source.n_sectors > 1 else index.offsets
    indices = layout.indices[:axis] + layout.indices[axis + 1 :]
    result = layout.with_indices(indices, (), tuple(i - (i > axis) for i in rest))
    return _Selection(source, Table(rows), Table(index.charges), result)


def _checked_positions(x: Flat, positions: Any, axis: int) -> Any:
    """An int, or a non-negative integer array on the device of `x`."""
    size, backend = x.shape[axis], backend_of(x.matrices)
    if isinstance(positions, int | list | tuple | range):
        positions = np.asarray(positions)
    theirs = backend_of(positions)
    if "int" not in theirs.dtype_name(positions):
        raise TypeError(f"Positions must be integers, not {theirs.dtype_name(positions)}.")
    if theirs.is_traced(positions):
        return theirs.xp.where(positions < 0, positions + size, positions)
    host = theirs.to_numpy(positions).astype(np.int64)
    outside = host[(host < -size) | (host >= size)]
    if outside.size:
        raise IndexError(
            f"Position {outside[0]} is outside axis {axis}, of size {size}. Use 0 to {size - 1}."
        )
    return backend.like(host % size, x.matrices) if host.ndim else int(host) % size


def take(x: Flat, positions: Any, axis: int = 0) -> Flat:
    """Remove an axis by selecting a position, or an array of them that broadcasts into the batch.

    The charge then differs from sample to sample. A fermionic leg is moved to the front, with
    signs, and stays as a dummy mode labelled ("squeeze", x.label, axis).
    """
    return take_as(x, positions, axis, None)


def take_as(x: Flat, positions: Any, axis: int, label: tuple[Any, ...] | None) -> Flat:
    """`take` with another label for the dummy mode."""
    (axis,) = normal_axes((axis,), x.ndim)
    positions = _checked_positions(x, positions, axis)
    plan, index, g = _plan_take(x.layout, axis), x.indices[axis], x.order
    matrices = moved(x, plan.source)
    backend = backend_of(matrices)
    sectors, rows, cols = plan.source.shape
    matrices = backend.reshape(matrices, (*x.batch_shape, sectors * rows, cols))
    row = look_up(plan.rows, positions, matrices)
    if static(positions) is None and index.size == 1:
        row = row + 0 * positions
    matrices = gather(matrices, row[..., None], 1)[..., None, :]

    if static(positions) is not None or not index.is_full:
        charge = int(index.charges[static(positions) or 0])
    else:
        charge = look_up(plan.charges, positions, matrices)
    total = (x.total - index.sign * charge) % g
    if index.is_full and sectors == 1:
        # No other leg can make up the charge, so a position of the wrong one is zero.
        allowed = (total - plan.result.fixed_charge(plan.result.axes)) % g == 0
        if static(total) is None:
            allowed = backend.astype(allowed, x.dtype)[..., None, None, None]
        matrices = matrices * (int(allowed) if static(total) is not None else allowed)

    modes = x.modes
    if x.fermionic and static(charge % 2) != 0:
        if label is None:
            label = ("squeeze", dummy.unmerged(x.label), axis)
            while any(mode.label == label for mode in modes):
                label = (*label, 0)
        modes, exponent = dummy.merge(modes, (dummy.DummyMode(label, index.dual, charge % 2),))
        matrices = with_sign(matrices, exponent)
    return type(x)(matrices, plan.result, total, modes, x.label)
