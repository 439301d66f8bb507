"""Sums of Gram matrices in each of which a vector meets only those of its own group."""

from collections.abc import Sequence

import numpy as np

from flatray.lanes.instructions import OVERLAP_TILE
from flatray.lanes.processor import Machine


class Grouped:
    """The vectors `values` (N, n), sorted by their `groups` (N,) and stored as columns."""

    def __init__(self, values: np.ndarray, groups: np.ndarray, machine: Machine) -> None:
        (count, n), self.is_complex = values.shape, values.dtype.kind == "c"
        self._order = np.argsort(groups, kind="stable").astype(np.int64)
        self._keys = groups[self._order].astype(np.int64) * count + self._order
        self._firsts = np.unique(groups).astype(np.int64) * count
        values = values[self._order].T
        parts = [values.real, values.imag, -values.real] if self.is_complex else [values]
        spare = OVERLAP_TILE[1] * machine.lanes
        self._columns = np.empty((len(parts), n, count + spare), machine.dtype)
        self._columns[..., count:] = 0
        for target, part in zip(self._columns, parts, strict=True):
            target[:, :count] = part

    def jobs(self, rows: slice, part: int) -> np.ndarray:
        """For some rows of the real or the imaginary part; see `gram.add_overlaps`."""
        columns, b = self._columns, self._columns.ctypes.data
        jobs = np.empty((len(self._firsts), 8), np.int64)
        jobs[:, :3] = b + part * columns.strides[0], b, self._order.ctypes.data
        jobs[:, 3:5] = columns.shape[1] * (1 + self.is_complex), columns.strides[1]
        jobs[:, 5:] = self._keys.searchsorted(self._firsts[:, None] + [0, rows.start, rows.stop])
        return jobs


def overlaps(parts: Sequence[Grouped], rows: slice, machine: Machine) -> np.ndarray:
    """The sum of x[i] . conj(x[j]) over the parts, for i in `rows` and j up to their end."""
    dtype = np.result_type(machine.dtype, 1j if parts[0].is_complex else 1.0)
    total = np.zeros((rows.stop - rows.start, rows.stop), dtype)
    origin = total.ctypes.data - rows.start * total.strides[0]
    for part in range(1 + parts[0].is_complex):
        jobs = np.concatenate([x.jobs(rows, part) for x in parts])
        matrix = origin + part * total.itemsize // 2
        machine.add_overlaps(matrix, jobs.ctypes.data, len(jobs), total.strides[0], total.itemsize)
    return total
