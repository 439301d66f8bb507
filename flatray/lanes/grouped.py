"""Sums of Gram matrices in each of which a vector meets only those of its own group."""

import itertools
from collections.abc import Sequence

import numpy as np

from flatray.lanes.instructions import OVERLAP_TILE
from flatray.lanes.processor import Machine, aligned


class Grouped:
    """The vectors `values` (N, n), sorted by their `groups` (N,) and packed for the kernel.

    With real `factors` (N, m), each vector is the outer product of its rows of both.
    """

    def __init__(
        self,
        values: np.ndarray,
        groups: np.ndarray,
        machine: Machine,
        factors: np.ndarray | None = None,
    ) -> None:
        self.is_complex, depth = values.dtype.kind == "c", values.shape[1]
        order = np.argsort(groups, kind="stable").astype(np.int64)
        # A tile may reach beyond the last vector, which therefore repeats.
        spare = OVERLAP_TILE[0] + -(len(order) + OVERLAP_TILE[0]) % machine.lanes
        order = np.concatenate([order, order[-1:].repeat(spare)])

        def packed(x: np.ndarray) -> np.ndarray:
            if x.dtype != machine.dtype or x.strides[1] != x.itemsize:
                x = np.array(x, machine.dtype, order="C")
            panels = aligned(len(order) * x.shape[1], machine.dtype)
            rows = x.ctypes.data + order * x.strides[0]
            machine.pack(panels.ctypes.data, rows.ctypes.data, len(order), x.shape[1])
            return panels

        if self.is_complex:
            values = np.hstack([values.real, values.imag, -values.real])
        self._arrays = packed(values), order if factors is None else packed(factors.real), order
        b, c, places = (x.ctypes.data for x in self._arrays)
        line, more = (
            machine.lanes * self._arrays[0].itemsize,
            0 if factors is None else factors.shape[1],
        )
        ends = [0, *(np.flatnonzero(np.diff(groups[order])) + 1).tolist(), len(values)]
        sizes = depth * (1 + self.is_complex), values.shape[1] * line, more
        self.jobs = [
            np.array([(a, b, c, places, *sizes, *x) for x in itertools.pairwise(ends)], np.int64)
            for a in (b, b + depth * line)[: 1 + self.is_complex]
        ]
        """For the real and the imaginary part; see `grouped_kernel.add_overlaps`."""


def overlaps(parts: Sequence[Grouped], rows: slice, machine: Machine) -> np.ndarray:
    """The sum of x[i] . conj(x[j]) over the parts, for i in `rows`. It is valid for j <= i."""
    dtype = np.result_type(machine.dtype, 1j if parts[0].is_complex else 1.0)
    total = np.zeros((rows.stop - rows.start, rows.stop), dtype)
    origin = total.ctypes.data - rows.start * total.strides[0]
    for part in range(1 + parts[0].is_complex):
        jobs = np.concatenate([x.jobs[part] for x in parts])
        matrix, sizes = origin + part * total.itemsize // 2, (total.strides[0], total.itemsize)
        machine.add_overlaps(matrix, jobs.ctypes.data, len(jobs), *sizes, rows.start, rows.stop)
    return total
