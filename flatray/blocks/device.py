"""What the kernel needs of a driver."""

import contextlib
from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np

Memory: TypeAlias = Any
"""A buffer on a device. It is freed with its last reference."""


class DeviceUnavailable(RuntimeError):
    """There is no such device, or the kernel cannot run on it. The message names the way out."""


class WrongResults(RuntimeError):
    """A device disagrees with the CPU."""


class Device(ABC):
    """Its work is done in order. A failed allocation raises MemoryError."""

    kind: str
    name: str
    driver: str
    """Its version, since a better block shape or a miscompilation belongs to that too."""
    memory: int
    largest_buffer: int
    units: int
    """The multiprocessors."""
    has_double = True
    is_cpu = False

    def __str__(self) -> str:
        return self.name

    def on_stream(self, stream: int) -> contextlib.AbstractContextManager[Any]:
        """The other methods are called within this. A stream is one of an array library, or 0."""
        return contextlib.nullcontext()

    @abstractmethod
    def build(self, source: str) -> dict[str, Any]:
        """The kernels `run` and `overlaps`."""

    @abstractmethod
    def allocate(self, size: int) -> Memory: ...

    @abstractmethod
    def upload(self, array: np.ndarray) -> Memory:
        """Of a contiguous array. Like `download`, it waits for all work so far."""

    @abstractmethod
    def download(self, memory: Memory, into: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def wait(self) -> None: ...

    @abstractmethod
    def launch(
        self, kernel: Any, blocks: int, threads: int, buffers: list[Memory], numbers: list[int]
    ) -> None:
        """The kernel's arguments are the `buffers`, and then the `numbers` as 32 bits each."""
