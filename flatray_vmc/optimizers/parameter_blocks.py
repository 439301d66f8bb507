"""Where the parameters of each slice lie, and cutting long axes into pieces."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flatray.backend import Array, Table, backend_of, place_of
from flatray_vmc.wavefunction.factored import Derivative, Factored, stored, width


class ParameterBlock(NamedTuple):
    """The shapes of one slice. A rank without samples learns them from the others."""

    start: int
    choices: int
    width: int
    stored: int
    values: tuple[int, ...]
    inputs: tuple[int, ...] | None
    """Of one sample, like `values`; None unless it is `Factored`."""
    reads: Table | None

    @classmethod
    def all_of(cls, slices: Sequence[Derivative]) -> list["ParameterBlock"]:
        found: list[ParameterBlock] = []
        for s in slices:
            start, inputs, reads = found[-1].start + found[-1].size if found else 0, None, None
            if isinstance(s, Factored):
                inputs, reads = tuple(s.inputs.shape[1:]), s.reads
            shapes = tuple(s.values.shape[1:]), inputs, reads
            found.append(cls(start, s.choices, width(s), stored(s), *shapes))
        return found

    @property
    def size(self) -> int:
        return self.choices * self.width

    def matrices(self, vector: Array) -> Array:
        """A view (choices, m, n), where m is 1 unless it is factored."""
        own = vector[self.start : self.start + self.size]
        return backend_of(own).reshape(own, (self.choices, -1, self.values[-1]))


def alike(stretches: Sequence[ParameterBlock]) -> list[list[int]]:
    """The numbers of the stretches that have one shape, for each shape."""
    found = defaultdict(list)
    for k, x in enumerate(stretches):
        found[x.choices, x.values, x.inputs, x.reads and x.reads.host.tobytes()].append(k)
    return list(found.values())


@lru_cache(4)
def reordering(ranges: tuple[tuple[int, int], ...]) -> tuple[Table, Table]:
    """Where a vector made of these (start, size) finds its entries, and the way back."""
    order = np.concatenate([np.arange(start, start + size) for start, size in ranges])
    return Table(order), Table(np.argsort(order))


def moved(x: Array, like: Array) -> Array:
    """To the backend, device and dtype of `like`."""
    backend, source = backend_of(like), backend_of(x)
    return backend.like(
        x if source is backend else source.to_numpy(x), like, backend.dtype_name(like)
    )


def zeros(shape: tuple[int, ...], like: Array) -> Array:
    backend = backend_of(like)
    return backend.xp.zeros(shape, dtype=like.dtype, device=backend.device(like))


def spans(length: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def tile_edge(like: Array, workspace: int) -> int:
    """Such that a tile stays in a processor's cache."""
    return max(16, min(256 if place_of(like).on_cpu else 4096, int(np.sqrt(workspace / 32))))


def tiles(length: int, like: Array, workspace: int) -> Iterator[tuple[slice, slice]]:
    """Those that cover the lower triangle of a matrix."""
    sides = list(spans(length, tile_edge(like, workspace)))
    return ((i, j) for k, i in enumerate(sides) for j in sides[: k + 1])
