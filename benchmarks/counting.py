"""Counting what a step would ask of a GPU, on torch's meta device, which has shapes but no numbers.

The same pass runs two clocks. The host's follows the real time that Python takes. The device's
gives each kernel the time of its operations or of its bytes at an A100's peak rates.
"""

import contextlib
import math
import time
from dataclasses import dataclass
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from flatray import replay
from flatray.backend import Place, get_backend
from flatray_vmc.driver.stepper import Stepper
from flatray_vmc.optimizers import Optimizer, solvers
from flatray_vmc.sampling import Sampling

FLOPS = {4: 19.5e12, 8: 9.7e12}
"""By the bytes of a real number, without tensor cores."""
BANDWIDTH, PCIE = 1.555e12, 12e9
SHORTEST_KERNEL, BETWEEN_KERNELS, COPY = 2e-6, 1e-6, 20e-6
CALL, LAUNCH = 2e-6, 6e-6
"""What the host spends within torch on any operation, and on one that starts a kernel."""

_GATHERS = {"index_select", "index", "gather"}
_FREE = {"empty", "empty_like", "empty_strided", "_unsafe_view", "new_empty"}


class Kernel(NamedTuple):
    flops: float
    bytes: float
    seconds: float


@dataclass
class Counts:
    reads: int = 0
    uploads: int = 0
    launches: int = 0
    """By the host, where a whole graph is one."""
    kernels: int = 0
    flops: float = 0
    bytes: float = 0
    busy: float = 0
    seconds: float = 0


def tensors_in(x):
    if isinstance(x, list | tuple):
        return [tensor for part in x for tensor in tensors_in(part)]
    return [x] if isinstance(x, torch.Tensor) else []


def _signature(x):
    if isinstance(x, list | tuple):
        return tuple(map(_signature, x))
    return (
        (x.shape, x.stride(), x.dtype, x.is_meta) if isinstance(x, torch.Tensor) else (type(x), x)
    )


def _kernel(name, given, results):
    first, out = (given or results)[0], results[0]
    flops = out.numel()
    if name in ("mm", "bmm"):
        flops *= 2 * first.shape[-1]
    elif name.startswith(("linalg_", "cholesky_")):
        flops *= first.shape[-1]
    flops *= 4 if out.is_complex() else 1
    # A gather reads no more than it writes, and a broadcast operand is read once.
    read = [math.prod(n for n, s in zip(x.shape, x.stride(), strict=True) if s) for x in given]
    read = [min(n, out.numel()) for n in read] if name in _GATHERS else read
    size = sum(n * x.itemsize for n, x in zip(read, given, strict=True))
    size += sum(x.nbytes for x in results)
    rate = FLOPS[8 if out.dtype in (torch.float64, torch.complex128) else 4]
    return Kernel(flops, size, max(flops / rate, size / BANDWIDTH, SHORTEST_KERNEL))


class Counter(TorchDispatchMode):
    """A read gives made-up numbers: ones, or zeros for integers. A capture refuses any copy."""

    def __init__(self):
        super().__init__()
        self._known, self._graph, self._detour = {}, None, 0.0
        self.restart()

    def calibrate(self):
        """Find the time that an operation takes to get here, which a real run would not spend."""
        x, times = torch.zeros(2, 2, device="meta"), []
        for _ in range(5):
            self.restart()
            for _ in range(200):
                x.mT  # noqa: B018
            times.append(self._host / 200)
        self._detour = min(times) - CALL

    def restart(self):
        self.counts, self._host, self._device, self._left = Counts(), 0.0, 0.0, time.thread_time()

    def finish(self):
        self._host += time.thread_time() - self._left
        self.counts.seconds = max(self._host, self._device)
        return self.counts

    def _launch(self, kernel, count=1):
        counts = self.counts
        self._host += LAUNCH
        self._device = max(self._host, self._device) + kernel.seconds + count * BETWEEN_KERNELS
        counts.launches, counts.kernels = counts.launches + 1, counts.kernels + count
        counts.flops, counts.bytes = counts.flops + kernel.flops, counts.bytes + kernel.bytes
        counts.busy += kernel.seconds

    def _wait(self, kind, x):
        if self._graph is not None:
            raise RuntimeError(f"a capture allows no {kind}")
        setattr(self.counts, kind, getattr(self.counts, kind) + 1)
        self._host = self._device = max(self._host, self._device) + COPY + x.nbytes / PCIE

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self._host += max(CALL, time.thread_time() - self._left - self._detour)
        try:
            return self._dispatch(func, args, kwargs or {})
        finally:
            self._left = time.thread_time()

    def _dispatch(self, func, args, kwargs):
        if func.is_view:
            return func(*args, **kwargs)
        name, given = func.overloadpacket.__name__, tensors_in(args)
        target = kwargs.get("device") or (given[0].device if given else torch.device("cpu"))
        if given and given[0].is_meta and (name == "_local_scalar_dense" or target.type == "cpu"):
            self._wait("reads", x := given[0])
            is_integer = not (x.is_floating_point() or x.is_complex() or x.dtype == torch.bool)
            found = torch.full(x.shape, int(not is_integer), dtype=kwargs.get("dtype", x.dtype))
            return found if target.type == "cpu" else found.item()
        if target.type != "meta":
            return func(*args, **kwargs)
        if on_host := [x for x in given if not x.is_meta and (x.ndim or name == "_to_copy")]:
            self._wait("uploads", on_host[0])
            return func(*args, **kwargs)
        # The meta device is slow, so each kind of call is made once.
        key = func, _signature(args), _signature(tuple(kwargs.items()))
        if key in self._known and self._known[key][1]:
            kernel, (shape, stride, dtype, _) = self._known[key]
            found = torch.empty_strided(shape, stride, dtype=dtype, device="meta")
        else:
            found = func(*args, **kwargs)
            kernel = None if name in _FREE else _kernel(name, given, tensors_in(found))
            is_plain = isinstance(found, torch.Tensor) and not func._schema.is_mutable
            self._known[key] = kernel, is_plain and _signature(found)
        if kernel:
            self._launch(kernel) if self._graph is None else self._graph.append(kernel)
        return found

    def capture(self, run, x):
        expected, self._graph = run(), []
        try:
            found, kernels = run(), self._graph
        finally:
            self._graph = None
        whole = Kernel(*map(sum, zip(*kernels, strict=True)))
        return expected, found, lambda: self._launch(whole, len(kernels))


@contextlib.contextmanager
def counting():
    counter, backend = Counter(), get_backend("torch")
    with (
        mock.patch.object(backend, "captures", lambda x: True),
        mock.patch.object(backend, "capture", counter.capture),
        mock.patch.object(backend, "device_memory", lambda device: 80 * 2**30),
        counter,
    ):
        try:
            counter.calibrate()
            yield counter
        finally:
            replay.forget()


def on_meta(psi):
    return psi.with_parameters(
        Place("torch", psi.parameters.dtype.name, "meta").put(psi.parameters)
    )


def chunks_of(psi, size):
    """With None, the state chooses."""
    best = mock.patch.object(type(psi), "best_chunk", lambda psi: size)
    return best if size else contextlib.nullcontext()


def count_step(psi, hamiltonian, samples, iterations=0, jumps=False, chunk=None):
    """Once its graphs exist, by the direct solver or with so many iterations."""
    sampling = Sampling(samples=samples)
    optimizer = Optimizer(solver="iterative" if iterations else "samples")
    with (
        counting() as counter,
        mock.patch.object(solvers, "MAX_ITERATIONS", iterations),
        chunks_of(psi, chunk),
    ):
        stepper = Stepper(on_meta(psi), hamiltonian, sampling, optimizer)
        for _ in range(3):
            stepper.steps, stepper.configs = (
                8 if jumps else 1,
                np.repeat(psi.space.example, samples, 0),
            )
            counter.restart()
            stepper.step()
        return counter.finish()
