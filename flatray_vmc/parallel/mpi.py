"""The collective operations over mpi4py."""

import atexit
import contextlib
import ctypes
import math
import os
import pickle
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np
from mpi4py import MPI

from flatray.backend import Array, backend_of, to_numpy
from flatray_vmc.parallel.ranks import Ranks, own_cores

T = TypeVar("T")


_yield_core = getattr(os, "sched_yield", lambda: None)


def _wait(*requests: MPI.Request, patience: float = math.inf) -> None:
    """Wait, but leave the core to ranks that still work; sleep after `patience` seconds."""
    begun = time.perf_counter()
    while not MPI.Request.Testall(requests):
        if time.perf_counter() - begun > patience:
            time.sleep(5e-4)
        else:
            _yield_core()


def _knows_gpus() -> bool:
    """Whether the library says that it is CUDA-aware, unless the user knows better."""
    if (setting := os.getenv("FLATRAY_MPI_GPU")) in ("0", "1"):
        return setting == "1"
    vendor, version = MPI.get_vendor()
    if vendor == "Open MPI" and version < (5,):
        return False  # It would answer for its build, even if CUDA is switched off in this job.
    with contextlib.suppress(OSError, AttributeError):
        return ctypes.CDLL(MPI.__file__).MPIX_Query_cuda_support() == 1
    return False


def _back(buffer: Array, like: Array) -> Array:
    backend = backend_of(like)
    return buffer if backend_of(buffer) is backend else backend.like(buffer, like)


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
        self.takes_devices = all(self._comm.allgather(_knows_gpus()))
        self._thread_level = MPI.Query_thread()
        self.allows_threads = all(self._comm.allgather(self._thread_level > MPI.THREAD_SINGLE))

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
        """Open a collective operation, by counting the ranks that are exiting instead."""
        if self._thread_level < MPI.THREAD_SERIALIZED and not MPI.Is_thread_main():
            raise RuntimeError(
                "This MPI library may be called only by the thread that started it. Call flatray "
                "from that thread, or set mpi4py.rc.thread_level = 'multiple'."
            )
        gone = np.array([leaving], np.int32)
        _wait(self._comm.Iallreduce(MPI.IN_PLACE, gone), patience=1e-2)
        if 0 < gone[0] < self.size:
            if leaving:
                print(f"Rank {self.rank} exited while others were waiting for it.", file=sys.stderr)
            else:
                time.sleep(1)  # The rank that left speaks first.
            self.abort(1)

    def _messages(self, array: Array, limit: int | None = None) -> Iterator[Array]:
        """Views of a contiguous array, each within the limit of a message."""
        flat = array.reshape(-1)
        length = max(1, (limit or self.message_limit) // array.itemsize)
        return (flat[start : start + length] for start in range(0, len(flat), length))

    def collect(self, item: T) -> list[T]:
        self._meet()
        own, lengths = pickle.dumps(item), np.zeros(self.size, np.int64)
        lengths[self.rank] = len(own)
        _wait(self._comm.Iallgather(MPI.IN_PLACE, lengths))
        whole = np.empty(lengths.sum(), np.uint8)
        _wait(self._comm.Iallgatherv([own, MPI.BYTE], [whole, lengths.tolist(), MPI.BYTE]))
        return [pickle.loads(part.data) for part in np.split(whole, np.cumsum(lengths)[:-1])]

    def broadcast(self, item: T) -> T:
        return self.collect([item] if self.is_root else [])[0][0]

    def barrier(self) -> None:
        self._meet()

    def _buffer(self, array: Array) -> Array:
        """What MPI may read and write: the array on its GPU if possible, or else on the host."""
        lent = backend_of(array).lend(array) if self.takes_devices else None
        return np.require(to_numpy(array), requirements=["C", "W"]) if lent is None else lent

    def _collective(self, name: str, message: Array, *buffers: Any) -> None:
        if isinstance(message, np.ndarray):
            _wait(getattr(self._comm, "I" + name.lower())(*buffers))
        else:  # Open MPI takes a GPU's buffers only in the blocking forms.
            getattr(self._comm, name)(*buffers)

    def copy_from_root(self, array: Array) -> Array:
        self._meet()
        buffer = self._buffer(array)
        for message in self._messages(buffer):
            self._collective("Bcast", message, message)
        self.bytes_sent += buffer.nbytes * self.is_root
        return _back(buffer, array)

    def sum_on_root(self, array: Array) -> Array:
        self._meet()
        buffer = self._buffer(array)
        # Short messages, because the library allocates buffers of their size.
        for message in self._messages(buffer, min(self.message_limit, 2**24)):
            ends = (MPI.IN_PLACE, message) if self.is_root else (message, None)
            self._collective("Reduce", message, *ends)
        self.bytes_sent += buffer.nbytes * (not self.is_root)
        return _back(buffer, array)

    def sum(self, array: Array) -> Array:
        return _back(super().sum(self._buffer(array)), array)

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
            _wait(self._comm.Iallgatherv([own, MPI.BYTE], [whole, counts, MPI.BYTE]))
            return whole
        for rank, rows in enumerate(np.split(whole, np.cumsum(lengths)[:-1])):
            if rank == self.rank and len(rows):
                rows[...] = own
            for message in self._messages(rows):
                _wait(self._comm.Ibcast(message, root=rank))
        return whole

    def exchange(self, outgoing: Sequence[Array], shapes: Sequence[tuple[int, ...]]) -> list[Array]:
        self._meet()
        incoming = list(outgoing)
        for distance in range(1, self.size):
            target, source = (self.rank + distance) % self.size, (self.rank - distance) % self.size
            backend = backend_of(sent := self._buffer(outgoing[target]))
            room = backend.xp.empty(shapes[source], dtype=sent.dtype, device=backend.device(sent))
            requests = [self._comm.Irecv(m, source) for m in self._messages(self._buffer(room))]
            requests += [self._comm.Isend(m, target) for m in self._messages(sent)]
            _wait(*requests)
            incoming[source] = _back(room, outgoing[target])
            self.bytes_sent += sent.nbytes
        return incoming

    def abort(self, status: int = 1) -> NoReturn:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError, ValueError):
                stream.flush()
        time.sleep(0.2)  # The launcher drops output that it has not yet forwarded.
        MPI.COMM_WORLD.Abort(status)
        os._exit(status)
