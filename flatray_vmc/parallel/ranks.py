"""The collective operations that a run needs, for a job of one process."""

import os
from collections.abc import Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np

from flatray.backend import Array

T = TypeVar("T")


def own_cores() -> set[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


class Ranks:
    """The processes of a job. Every rank must make the same calls in the same order.

    Arrays may be on a GPU, except those of `gather`. `bytes_sent` counts the array data that this
    rank hands over: once per collective operation, whichever route the library then takes.
    """

    rank = 0
    size = 1
    local_rank = 0
    local_size = 1
    sharing_cores = 1
    """The number of ranks, this one included, that may run on its cores."""
    allows_threads = True
    """Whether MPI lets other threads compute beside the one that calls it."""
    bytes_sent = 0

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def share(self, total: int, rank: int | None = None) -> range:
        """A rank's stretch of `total` items; the first ranks take the remainder."""
        rank = self.rank if rank is None else rank
        each, extra = divmod(total, self.size)
        start = rank * each + min(rank, extra)
        return range(start, start + each + (rank < extra))

    def collect(self, item: T) -> list[T]:
        """A small Python object from every rank."""
        return [item]

    def broadcast(self, item: T) -> T:
        """Rank 0's value of a small Python object."""
        return item

    def any(self, flag: bool) -> bool:
        return any(self.collect(bool(flag)))

    def barrier(self) -> None:
        """Wait for every rank."""

    def copy_from_root(self, array: Array) -> Array:
        """Rank 0's array. The others pass one of the same shape and dtype."""
        return array

    def sum_on_root(self, array: Array) -> Array:
        """The sum over ranks, valid on rank 0 only. May overwrite `array`."""
        return array

    def sum(self, array: Array) -> Array:
        """The sum over ranks, equal to the last bit on all of them. May overwrite `array`."""
        return self.copy_from_root(self.sum_on_root(array))

    def gather(self, array: np.ndarray) -> np.ndarray:
        """The arrays of all ranks, joined along the first axis."""
        return array

    def exchange(self, outgoing: Sequence[Array], shapes: Sequence[tuple[int, ...]]) -> list[Array]:
        """Send `outgoing[r]` to rank r, and get an array of `shapes[r]` from it."""
        return list(outgoing)

    def abort(self, status: int = 1) -> NoReturn:
        """End the whole job, from one rank."""
        raise SystemExit(status)

    def require_equal(self, what: str, value: Any) -> None:
        values = self.collect(value)
        for rank, other in enumerate(values):
            if other != values[0]:
                raise ValueError(
                    f"Ranks 0 and {rank} disagree on {what}. All ranks work on one problem, so "
                    "give them the same input and seed; for a separate run per process, set "
                    "FLATRAY_MPI=0."
                )
