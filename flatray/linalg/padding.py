"""The stored positions that only fill up short sectors. They must stay zero in every factor."""

from functools import lru_cache

import numpy as np

from flatray.array.execute import Charge, look_up, static
from flatray.backend import Array, Table, backend_of
from flatray.structure.index import Index
from flatray.structure.layout import Axes, Layout
from flatray.structure.moves import PLANS, charge_table


def _used(layout: Layout, group: Axes, charge: int) -> np.ndarray:
    """1 for each position (sectors, extent) of the rows or columns that is no padding."""
    fused = Index.fused([layout.indices[axis] for axis in group])
    total = fused.sign * fused.charges - layout.fixed_charge(group)
    used = np.zeros((layout.n_sectors, layout.extent(group)), dtype=np.int8)
    if layout.n_sectors > 1:
        used[layout.sector_of(group, total, charge), fused.offsets] = 1
    else:
        allowed = (total + layout.fixed_charge(layout.axes) - charge) % layout.order == 0
        used[0, fused.offsets[allowed]] = 1
    return used


@lru_cache(PLANS)
def _masks(layout: Layout, charge: int | None) -> tuple[Table, ...]:
    charges = range(layout.order) if charge is None else [charge]
    return tuple(
        charge_table(np.expand_dims(np.stack([_used(layout, group, q) for q in charges]), other))
        for group, other in ((layout.rows, -1), (layout.cols, -2))
        if any(layout.indices[axis].stored_size > layout.indices[axis].size for axis in group)
    )


def without_padding(matrices: Array, layout: Layout, charge: Charge) -> Array:
    """The matrices with zeros in their padded rows and columns."""
    for mask in _masks(layout, static(charge)):
        dtype = backend_of(matrices).dtype_name(matrices)
        matrices = matrices * look_up(mask, charge, matrices, dtype)
    return matrices


def with_full_diagonal(matrices: Array, layout: Layout, unit: Array) -> Array:
    """Neutral square matrices made regular: the diagonal `unit` fills their padding."""
    if not _masks(layout, 0):
        return matrices
    return matrices + (unit - without_padding(unit, layout, 0))
