"""Cutting one rank's walkers into chunks that fit the cache and the memory budget."""

import gc
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from flatray.backend.gpus import is_out_of_memory
from flatray_vmc.parallel.threads import on_threads

T = TypeVar("T")


class Room(NamedTuple):
    """The bytes that a budget leaves for the walkers of one rank, and what each of them takes."""

    spare: int
    on_host: int
    per_walker: int
    beside: int
    """The part of `per_walker` that is no contraction."""
    most: int
    """The largest number of walkers on any rank."""

    @property
    def walkers(self) -> int:
        return self.spare // self.per_walker


class Chunk(NamedTuple):
    walkers: range
    """Their numbers in the whole job."""
    own: slice
    """Their positions on this rank."""
    size: int
    """The size of the batch, which may end in copies of the last walker."""

    def pad(self, rows: np.ndarray) -> np.ndarray:
        if len(rows) == self.size:
            return rows
        return rows[np.minimum(np.arange(self.size), len(rows) - 1)]

    def cut(self, size: int, padded: bool) -> list["Chunk"]:
        parts = []
        for start in range(0, len(self.walkers), size):
            walkers, first = self.walkers[start : start + size], self.own.start + start
            own = slice(first, first + len(walkers))
            parts.append(Chunk(walkers, own, size if padded else len(walkers)))
        return parts


@dataclass
class Chunking:
    chunks: tuple[Chunk, ...]
    threads: int
    padded: bool
    size: int
    """Of the largest batch. It shrinks when memory runs out, and `map` then cuts the chunks."""
    together: int = 1
    """So many chunks can reside on a device at once, while one is being contracted."""
    unused: int = 0
    """The bytes that they leave of the budget."""

    @classmethod
    def evenly(
        cls, own: range, unit: int, most: int, threads: int, room: Room, padded: bool
    ) -> "Chunking":
        """Equally many chunks for each thread, each of at `most` so many units of walkers."""
        units = -(-len(own) // unit)
        count = min(units, threads * -(-units // (threads * most)))
        ends = [min(len(own), units * i // max(1, count) * unit) for i in range(count + 1)]
        chunks = []
        for start, stop in itertools.pairwise(ends):
            size = -(-len(own) // count) if padded else stop - start
            chunks.append(Chunk(own[start:stop], slice(start, stop), size))
        largest = max((chunk.size for chunk in chunks), default=0)
        threads = max(1, min(threads, count))
        unused = room.spare - max(largest, unit) * threads * room.per_walker
        return cls(tuple(chunks), threads, padded, largest, unused=unused)

    def _joined(self) -> Iterator[Chunk]:
        for k in range(0, len(self.chunks), self.together):
            first, last = self.chunks[k], self.chunks[k : k + self.together][-1]
            walkers = range(first.walkers.start, last.walkers.stop)
            yield Chunk(walkers, slice(first.own.start, last.own.stop), len(walkers))

    def map(self, work: Callable[[Chunk], T], sums: Sequence[np.ndarray] = ()) -> list[T]:
        """`work` of each chunk. One that runs out of memory is done again in halves.

        So `work` must do no harm if repeated, except to its rows of `sums`, which are put back.
        Chunks that come `together` must be contracted in pieces of `size`.
        """

        def in_parts(chunk: Chunk) -> list[T]:
            if chunk.size > self.size * self.together:
                return [x for part in chunk.cut(self.size, self.padded) for x in in_parts(part)]
            size, before = min(chunk.size, self.size), [x[chunk.own].copy() for x in sums]
            try:
                return [work(chunk)]
            except Exception as error:
                if chunk.size == 1 or not is_out_of_memory(error):
                    raise
            gc.collect()  # Only here, outside the handler, has the error let go of its arrays.
            for x, rows in zip(sums, before, strict=True):
                x[chunk.own] = rows
            self.size, self.together = min(self.size, (size + 1) // 2), 1
            warnings.warn(
                f"Memory ran out in a chunk of {size} walkers, so the chunks now have "
                f"{self.size}. A lower `memory` (compute.memory in a run file) avoids this.",
                RuntimeWarning,
                stacklevel=2,
            )
            return in_parts(chunk)

        chunks = tuple(self._joined()) if self.together > 1 else self.chunks
        return [x for parts in on_threads(in_parts, chunks, self.threads) for x in parts]
