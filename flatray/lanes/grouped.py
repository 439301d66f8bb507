"""Sums of Gram matrices in each of which a vector meets only those of its own group."""

from collections.abc import Sequence

import numpy as np

from flatray.lanes.instructions import OVERLAP_TILE
from flatray.lanes.processor import Machine


class Grouped:
    """The vectors `values` (N, n), sorted by their `groups` (N,) and stored as columns.

    With real `factors` (N, m), each vector is the outer product of its rows of both.
    """

    def __init__(
        self,
        values: np.ndarray,
        groups: np.ndarray,
        machine: Machine,
        factors: np.ndarray | None = None,
    ) -> None:
        count, self.is_complex = len(values), values.dtype.kind == "c"
        self._order = np.argsort(groups, kind="stable").astype(np.int64)
        self._keys = groups[self._order].astype(np.int64) * count + self._order
        self._firsts = np.unique(groups).astype(np.int64) * count

        def as_columns(*parts: np.ndarray) -> np.ndarray:
            spare = OVERLAP_TILE[1] * machine.lanes
            columns = np.empty((len(parts), parts[0].shape[1], count + spare), machine.dtype)
            columns[..., count:] = 0
            for target, part in zip(columns, parts, strict=True):
                target[:, :count] = part[self._order].T
            return columns

        parts = [values.real, values.imag, -values.real] if self.is_complex else [values]
        self._columns = as_columns(*parts)
        self._factors = as_columns(values.real[:, :0] if factors is None else factors.real)

    def jobs(self, rows: slice, part: int) -> np.ndarray:
        """For some rows of the real or the imaginary part; see `grouped_kernel.add_overlaps`."""
        columns, b = self._columns, self._columns.ctypes.data
        jobs = np.empty((len(self._firsts), 10), np.int64)
        jobs[:, :3] = b + part * columns.strides[0], b, self._order.ctypes.data
        jobs[:, 3:5] = columns.shape[1] * (1 + self.is_complex), columns.strides[1]
        jobs[:, 5:8] = self._keys.searchsorted(self._firsts[:, None] + [0, rows.start, rows.stop])
        jobs[:, 8:] = self._factors.ctypes.data, self._factors.shape[1]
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
