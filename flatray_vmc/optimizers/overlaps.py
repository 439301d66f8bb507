"""Products of the samples' derivatives. Two samples overlap only where they chose alike.

A panel lists the values (samples, n) and the choices (samples,) of some slices.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flatray.backend import Array, backend_of
from flatray.lanes import Machine


def masked_tile(panel: Sequence[tuple[Array, Array | None]], i: slice, j: slice) -> Array:
    """One tile of their sum, on any backend: all products, of which a mask keeps some."""
    backend, tile = backend_of(panel[0][0]), None
    for values, choice in panel:
        product = backend.matmul(values[i, :], backend.swap(backend.conj(values[j, :])))
        if choice is not None:
            product *= backend.astype(
                choice[i, None] == choice[None, j], backend.dtype_name(values)
            )
        if tile is None:
            tile = product
        else:
            tile += product
    return tile


class Alike(NamedTuple):
    """The samples of one slice that made one choice, ascending, and their values."""

    samples: np.ndarray
    values: np.ndarray


def by_choice(values: np.ndarray, choice: np.ndarray | None) -> list[Alike]:
    if choice is None:
        return [Alike(np.arange(len(values)), values)]
    order = np.argsort(choice, kind="stable")
    values, ends = values[order], [0, *np.cumsum(np.bincount(choice)).tolist()]
    return [Alike(order[a:b], values[a:b]) for a, b in itertools.pairwise(ends) if a < b]


def sparse_rows(groups: Sequence[Alike], rows: slice, machine: Machine) -> np.ndarray:
    """Some rows of their sum, up to the last one's column, from just the products that count."""
    total = np.zeros((rows.stop - rows.start, rows.stop), groups[0].values.dtype)
    for samples, values in groups:
        first, last = samples.searchsorted((rows.start, rows.stop)).tolist()
        if first < last:
            block = values[first:last].conj() @ values[:last].T
            machine.add_block(total, samples[first:last] - rows.start, samples[:last], block)
    return total.conj()
