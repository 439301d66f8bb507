"""The collective operations over mpi4py, through host memory."""

import atexit
import contextlib
import os
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np
from mpi4py import MPI

from flatray_vmc.parallel.ranks import Ranks, own_cores

T = TypeVar("T")


class MPIRanks(Ranks):
    message_limit = 2**30
    """Bytes per message. Many MPI libraries count in 32 bits."""

    def __init__(self) -> None:
        # A communicator of our own keeps our messages apart from those of the user's script.
        self._comm = MPI.COMM_WORLD.Dup()
        self.rank, self.size = self._comm.rank, self._comm.size
        node = self._comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.local_rank, self.local_size = node.rank, node.size
        cores = own_cores()
        self.sharing_cores = sum(bool(cores & other) for other in node.allgather(cores))
        node.Free()

    def guard(self) -> None:
        """End the job when this rank dies of an exception, or exits while others still work."""
        report = sys.excepthook

        def report_and_abort(*error: Any) -> None:
            try:
                print(f"Rank {self.rank} of {self.size} failed:", file=sys.stderr)
                report(*error)
            finally:
                self.abort(1)

        sys.excepthook = report_and_abort
        atexit.register(lambda: None if MPI.Is_finalized() else self._meet(leaving=True))

    def _meet(self, *, leaving: bool = False) -> None:
        """Open a collective operation, by counting the ranks that are exiting instead.

        Waiting sleeps, where MPI would spin and take the core from a rank that still works.
        """
        gone = np.array([leaving], np.int32)
        request = self._comm.Iallreduce(MPI.IN_PLACE, gone)
        begun = time.perf_counter()
        while not request.Test():
            waited = time.perf_counter() - begun
            if waited > 1e-3:
                time.sleep(min(waited / 20, 2e-3))
        if 0 < gone[0] < self.size:
            if leaving:
                print(f"Rank {self.rank} exited while others were waiting for it.", file=sys.stderr)
            else:
                time.sleep(1)  # The rank that left speaks first.
            self.abort(1)

    def _messages(self, array: np.ndarray, parts: int = 1) -> Iterator[np.ndarray]:
        """Views of a contiguous array, of which `parts` fit in one message."""
        flat = array.reshape(-1)
        length = max(1, self.message_limit // parts // array.itemsize)
        return (flat[start : start + length] for start in range(0, flat.size, length))

    def collect(self, item: T) -> list[T]:
        self._meet()
        return self._comm.allgather(item)

    def broadcast(self, item: T) -> T:
        self._meet()
        return self._comm.bcast(item if self.is_root else None)

    def barrier(self) -> None:
        self._meet()

    def copy_from_root(self, array: np.ndarray) -> np.ndarray:
        self._meet()
        array = np.require(array, requirements=["C", "W"])
        for message in self._messages(array):
            self._comm.Bcast(message)
        self.bytes_sent += array.nbytes * self.is_root
        return array

    def sum_on_root(self, array: np.ndarray) -> np.ndarray:
        self._meet()
        array = np.require(array, requirements=["C", "W"])
        # Short messages, because the library allocates buffers of their size.
        for message in self._messages(array, parts=64):
            if self.is_root:
                self._comm.Reduce(MPI.IN_PLACE, message)
            else:
                self._comm.Reduce(message, None)
        self.bytes_sent += array.nbytes * (not self.is_root)
        return array

    def gather(self, array: np.ndarray) -> np.ndarray:
        # A rank with no rows may not know their shape and type.
        layouts = self.collect((array.shape, array.dtype))
        filled = [layout for layout in layouts if layout[0][0]] or layouts
        dtype = np.result_type(*(dtype for _, dtype in filled))
        lengths = [shape[0] for shape, _ in layouts]
        whole = np.empty((sum(lengths), *filled[0][0][1:]), dtype)
        own = np.ascontiguousarray(array, dtype)
        self.bytes_sent += own.nbytes
        if whole.nbytes <= self.message_limit:
            counts = [length * (whole.nbytes // max(1, len(whole))) for length in lengths]
            self._comm.Allgatherv([own, MPI.BYTE], [whole, counts, MPI.BYTE])
            return whole
        for rank, rows in enumerate(np.split(whole, np.cumsum(lengths)[:-1])):
            if rank == self.rank and len(rows):
                rows[...] = own
            for message in self._messages(rows):
                self._comm.Bcast(message, root=rank)
        return whole

    def exchange(
        self, outgoing: Sequence[np.ndarray], shapes: Sequence[tuple[int, ...]]
    ) -> list[np.ndarray]:
        self._meet()
        incoming = list(outgoing)
        for distance in range(1, self.size):
            target, source = (self.rank + distance) % self.size, (self.rank - distance) % self.size
            sent = np.ascontiguousarray(outgoing[target])
            incoming[source] = np.empty(shapes[source], sent.dtype)
            requests = [self._comm.Irecv(m, source) for m in self._messages(incoming[source])]
            requests += [self._comm.Isend(m, target) for m in self._messages(sent)]
            MPI.Request.Waitall(requests)
            self.bytes_sent += sent.nbytes
        return incoming

    def abort(self, status: int = 1) -> NoReturn:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError, ValueError):
                stream.flush()
        time.sleep(0.2)  # The launcher drops output that it has not yet forwarded.
        MPI.COMM_WORLD.Abort(status)
        os._exit(status)
