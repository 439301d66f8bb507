"""A 3x3 convolution by Winograd's method, in tiles of m x m sites.

    outputs = A [(G kernel G^T) * (B inputs B^T)] A^T         for each tile of (m + 2)^2 inputs

A site takes 4 products for m = 2, and 2.25 for m = 4, in place of 9 (Lavin and Gray, 2016). G and B
evaluate polynomials at 0, 1, -1, (2, -2) and infinity, and A interpolates. A and B are a few sums,
which pays in a recording, where they stay in the cache, and for many channels.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flatray.backend import Array, Table, backend_of

FEWEST_CHANNELS = 32

_G = {
    2: np.array([[2, 0, 0], [1, 1, 1], [1, -1, 1], [0, 0, 2]]) / 2,
    4: np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24,
}
_BOTH_WAYS = {m: Table(np.kron(g, g)) for m, g in _G.items()}


def best_edge(rows: int, columns: int) -> int:
    """The m for a region of this size. Large tiles take more sums, and may overhang more."""
    return min(_G, key=lambda m: math.ceil(rows / m) * math.ceil(columns / m) * {2: 1, 4: 3.2}[m])


class Tiles(NamedTuple):
    reads: Table
    """The inputs (m + 2, m + 2, tiles), flattened."""
    places: Table
    """The wanted sites, among the outputs (m, m, tiles)."""

    @staticmethod
    @lru_cache(2**12)
    def of(sites: tuple[int, ...], columns: int, patches: Table, zero: int, m: int) -> "Tiles":
        """`patches` are the nine inputs of each site, and `zero` is an input that is zero."""
        rows, cols = np.divmod(sites, columns)
        (down, r), (across, c) = np.divmod(rows - rows.min(), m), np.divmod(cols - cols.min(), m)
        corners, tile = np.unique(down * columns + across, return_inverse=True)
        reads = np.full((m + 2, m + 2, len(corners)), zero)
        for (i, j), tap in zip(np.ndindex(3, 3), patches.host.reshape(-1, 9).T, strict=True):
            reads[r + i, c + j, tile] = tap
        return Tiles(Table(reads.ravel()), Table((m * r + c) * len(corners) + tile))


def transformed(kernel: Array, m: int) -> Array:
    """(m + 2, m + 2, channels in, channels out), from (9 * channels in, channels out)."""
    backend = backend_of(kernel)
    both_ways = backend.constant(_BOTH_WAYS[m], kernel, backend.dtype_name(kernel))
    found = backend.matmul(both_ways, backend.reshape(kernel, (9, -1)))
    return backend.reshape(found, (m + 2, m + 2, -1, kernel.shape[1]))


def _times_b(x: Array) -> list[Array]:
    """The rows of B, times axis 1."""
    d = [x[:, i, ...] for i in range(x.shape[1])]
    if len(d) == 4:
        return [d[0] - d[2], d[1] + d[2], d[2] - d[1], d[1] - d[3]]
    a, b, c, e = d[4] - 4 * d[2], d[3] - 4 * d[1], d[4] - d[2], 2 * (d[3] - d[1])
    return [4 * (d[0] - d[2]) + c, a + b, a - b, c + e, c - e, d[5] - d[3] - 2 * e]


def _times_a(x: list[Array]) -> list[Array]:
    if len(x) == 4:
        return [x[0] + x[1] + x[2], x[1] - x[2] - x[3]]
    p, q, r, s = x[1] + x[2], x[1] - x[2], x[3] + x[4], x[3] - x[4]
    return [x[0] + p + r, q + 2 * s, p + 4 * r, q + 8 * s + x[5]]


def convolved(h: Array, kernel: Array, tiles: Tiles) -> Array:
    """(B, sites, channels out), for features (B, inputs, channels) and a `transformed` kernel."""
    backend, (batch, _, channels) = backend_of(h), h.shape
    inputs = backend.take(h, backend.constant(tiles.reads, h), 1)
    inputs, rows = backend.reshape(inputs, (batch, *kernel.shape[:2], -1, channels)), []
    for i, row in enumerate(_times_b(inputs)):
        parts = (backend.reshape(x, (-1, channels)) for x in _times_b(row))
        rows.append(_times_a([backend.matmul(x, kernel[i, j, ...]) for j, x in enumerate(parts)]))
    outputs = zip(*(_times_a(list(column)) for column in zip(*rows, strict=True)), strict=True)
    found = [backend.reshape(x, (batch, -1, x.shape[1])) for line in outputs for x in line]
    return backend.take(backend.xp.concat(found, axis=1), backend.constant(tiles.places, h), 1)
