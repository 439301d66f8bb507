"""A device with the kernel for one precision, and the launches that run a program on it."""

import contextlib
import functools
import hashlib
import json
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from flatray.blocks import cuda, opencl
from flatray.blocks.device import Device, DeviceUnavailable, Memory
from flatray.blocks.lowering import Lowered
from flatray.blocks.source import Shape, source
from flatray.lanes import cache

KINDS = ("cuda", "opencl")
SHAPES = [Shape(8, 32), Shape(4, 64), Shape(2, 128), Shape(1, 128), Shape(1, 256)]
"""Those worth trying on a GPU."""

_LONGEST_LAUNCH = 0.4
"""Seconds. The watchdog of a display ends one after two."""
_SLOWEST_RATE, _PER_BARRIER = 2e9, 2e4
"""The multiply-adds per second of a multiprocessor, until it is timed; and a barrier's worth."""

_opening = threading.Lock()


class Blocks:
    """`shapes` are those of its blocks, for programs of small and of large tensors."""

    def __init__(self, device: Device, dtype: str, shapes: Sequence[Shape] | None = None) -> None:
        if dtype == "float64" and not device.has_double:
            raise DeviceUnavailable(f"{device} has no double precision; use float32 or complex64")
        self.device, self.dtype = device, dtype
        self.shapes = tuple(shapes or best_shapes(device))
        self.verified: dict[Shape, Exception | None] = {}
        self.check: Callable[[Blocks], Blocks] | None = None
        """What has verified it, and must do so for any relative."""
        self._kernels: dict[Shape, dict[str, Any]] = {}
        self._rate, self._lock = _SLOWEST_RATE, _lock_of(device)
        self._scratch: tuple[int, Memory] = 0, None
        self._stray: Memory = None

    @contextlib.contextmanager
    def working(self, stream: int = 0) -> Iterator[None]:
        with self._lock, self.device.on_stream(stream):
            yield

    def with_shape(self, shape: Shape) -> "Blocks":
        """For programs of any size."""
        other = Blocks(self.device, self.dtype, [shape] * 2)
        other._kernels, other.verified = self._kernels, self.verified
        return other

    def in_double(self) -> "Blocks":
        other = _in_precision(self.device, "float64")
        return self.check(other) if self.check else other

    def keep_shapes(self, shapes: Sequence[Shape]) -> None:
        """Also for later processes on a device like this."""
        self.shapes = tuple(shapes)
        cache.write(_file_of(self.device), json.dumps(shapes).encode())

    def kernels(self, shape: Shape) -> dict[str, Any]:
        if shape not in self._kernels:
            self._kernels[shape] = self.device.build(source(self.dtype, shape))
        return self._kernels[shape]

    def scratch(self, size: int) -> Memory:
        """For arrays on the host. A GPU's array library lends its own memory instead."""
        if self._scratch[0] < size:
            self._scratch = 0, None
            self._scratch = size, self.device.allocate(size)
        return self._scratch[1]

    def most_blocks(self, program: Lowered, shape: Shape) -> int:
        """In one launch, which cannot be shorter than a phase."""
        longest = program.multiply_adds.max() * shape.lanes + _PER_BARRIER
        return self.device.units * int(1 + _LONGEST_LAUNCH * self._rate / longest)

    def run(self, program: Lowered, shape: Shape, buffers: list[Memory], samples: range) -> bool:
        """Whether all row numbers were in range. Python sees a signal between two launches."""
        device, kernel, blocks = (
            self.device,
            self.kernels(shape)["run"],
            -(-len(samples) // shape.lanes),
        )
        flag, self._stray = self._stray or device.upload(np.zeros(1, np.uint32)), None
        work = program.multiply_adds * shape.lanes + _PER_BARRIER * program.phases[:, 2]
        ends, first = np.cumsum([0, *work]) * math.ceil(blocks / device.units), 0
        while first < len(work):
            limit, begun = ends[first] + _LONGEST_LAUNCH * self._rate, time.perf_counter()
            last = max(first + 1, int(np.searchsorted(ends, limit, "right")) - 1)
            numbers = [program.scratch, samples.start, len(samples), first, last]
            device.launch(kernel, blocks, math.prod(shape), [*buffers, flag], numbers)
            if device.download(flag, np.empty(1, np.uint32))[0]:
                return False
            seconds = time.perf_counter() - begun
            if seconds > _LONGEST_LAUNCH / 20 or last < len(work):
                self._rate = min(4 * self._rate, (ends[last] - ends[first]) / max(seconds, 1e-6))
            first = last
        self._stray = flag
        return True

    def overlaps(self, parts: Sequence[tuple[np.ndarray, np.ndarray | None]]) -> np.ndarray:
        """The sum of x[i] . conj(x[j]) over the parts (x, groups), where i and j share a group.

        It is valid for j <= i.
        """
        count, is_complex = len(parts[0][0]), parts[0][0].dtype.kind == "c"
        lengths = [-(-x.shape[1] * (1 + is_complex) // 16) for x, _ in parts]
        values, groups = np.zeros((count, 16 * sum(lengths)), self.dtype), []
        own, start = values.view(parts[0][0].dtype), 0
        for (x, group), length in zip(parts, lengths, strict=True):
            own[:, start : start + x.shape[1]] = x
            start += 16 * length // (1 + is_complex)
            groups += [np.zeros(count) if group is None else group] * length
        device, tiles, found = self.device, math.ceil(count / 64) ** 2, []
        with self.working():
            kernel, b = self.kernels(self.shapes[0])["overlaps"], device.upload(values)
            rest = [
                device.upload(np.array(groups, np.uint32)),
                device.allocate(count**2 * values.itemsize),
            ]
            at_once = device.units * int(
                1 + _LONGEST_LAUNCH * self._rate / (64**2 * values.shape[1])
            )
            for a in [b, device.upload(-1j * own)] if is_complex else [b]:
                for first in range(0, tiles, at_once):
                    numbers = [count, len(groups), first]
                    device.launch(kernel, min(at_once, tiles - first), 256, [a, b, *rest], numbers)
                    device.wait()
                found.append(device.download(rest[1], np.empty((count, count), self.dtype)))
        return found[0] + 1j * found[1] if is_complex else found[0]


@functools.cache
def _lock_of(device: Device) -> Any:
    return threading.RLock()


def _file_of(device: Device) -> str:
    return "shapes-" + hashlib.sha256(f"{device} {device.driver}".encode()).hexdigest()[:24]


def best_shapes(device: Device) -> list[Shape]:
    """As kept by `keep_shapes`, or else a guess. A CPU gains nothing from many workers."""
    if kept := cache.read(_file_of(device)):
        return [Shape(*x) for x in json.loads(kept)]
    return [Shape(1, 1)] * 2 if device.is_cpu else [SHAPES[1], SHAPES[-1]]


@functools.cache
def _count(kind: str) -> int:
    return cuda.count() if kind == "cuda" else len(opencl.devices())


@functools.cache
def _device(kind: str, number: int) -> Device:
    return cuda.CudaDevice(number) if kind == "cuda" else opencl.OpenCLDevice(number)


_in_precision = functools.cache(Blocks)


def machine(kind: str, dtype: str, number: int | None = None, rank: int = 0) -> Blocks:
    """On the device of that number; or that of FLATRAY_DEVICE; or one for each rank of a node."""
    with _opening:
        count, chosen = _count(kind), os.environ.get("FLATRAY_DEVICE") or str(rank % _count(kind))
        if number is None and chosen not in map(str, range(count)):
            raise DeviceUnavailable(f"FLATRAY_DEVICE={chosen!r} must be a number below {count}")
        try:
            return _in_precision(_device(kind, int(chosen) if number is None else number), dtype)
        except DeviceUnavailable:
            raise
        except (RuntimeError, MemoryError) as error:
            raise DeviceUnavailable(f"the device cannot be opened: {error}") from error
