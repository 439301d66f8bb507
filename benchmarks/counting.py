"""Counting what a step would ask of a GPU, on torch's meta device, which has no numbers."""

import contextlib
import functools
import sys
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from flatray import blocks
from flatray.backend import Place, get_backend
from flatray.blocks.device import Device
from flatray_vmc.driver.stepper import Stepper
from flatray_vmc.optimizers import Optimizer, solvers
from flatray_vmc.sampling import Sampling

_FREE = {"empty", "empty_like", "empty_strided", "_unsafe_view", "new_empty"}


@dataclass
class Counts:
    reads: int = 0
    uploads: int = 0
    launches: int = 0
    """Of the array library's kernels and of ours."""
    programs: list = field(default_factory=list)
    """Those that our kernel ran, with their samples."""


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


class Counter(TorchDispatchMode):
    """A read gives made-up numbers: ones, or zeros for integers."""

    def __init__(self):
        super().__init__()
        self._known = {}
        self.restart()

    def restart(self):
        self.counts = Counts()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func.is_view:
            return func(*args, **kwargs)
        name, given = func.overloadpacket.__name__, tensors_in(args)
        target = kwargs.get("device") or (given[0].device if given else torch.device("cpu"))
        if given and given[0].is_meta and (name == "_local_scalar_dense" or target.type == "cpu"):
            x, self.counts.reads = given[0], self.counts.reads + 1
            is_integer = not (x.is_floating_point() or x.is_complex() or x.dtype == torch.bool)
            found = torch.full(x.shape, int(not is_integer), dtype=kwargs.get("dtype", x.dtype))
            return found if target.type == "cpu" else found.item()
        if target.type != "meta":
            return func(*args, **kwargs)
        if any(not x.is_meta and (x.ndim or name == "_to_copy") for x in given):
            self.counts.uploads += 1
            return func(*args, **kwargs)
        self.counts.launches += name not in _FREE
        # The meta device is slow, so each kind of call is made once.
        key = func, _signature(args), _signature(tuple(kwargs.items()))
        if self._known.get(key):
            shape, stride, dtype, _ = self._known[key]
            return torch.empty_strided(shape, stride, dtype=dtype, device="meta")
        found = func(*args, **kwargs)
        is_plain = isinstance(found, torch.Tensor) and not func._schema.is_mutable
        self._known[key] = is_plain and _signature(found)
        return found


class CountingDevice(Device):
    """It has the size of an A100, and computes nothing."""

    kind, name, driver, units = "cuda", "counting", "none", 108
    memory = largest_buffer = 80 * 2**30

    def __init__(self, counter):
        self._counter = counter

    def build(self, source):
        return dict.fromkeys(["run", "overlaps"])

    def allocate(self, size):
        return 1

    def upload(self, array):
        self._counter.counts.uploads += 1
        return 1

    def download(self, memory, into):
        self._counter.counts.reads += 1
        into[...] = 0
        return into

    def wait(self):
        pass

    def launch(self, *arguments):
        self._counter.counts.launches += 1


@contextlib.contextmanager
def counting():
    counter, backend, run = Counter(), get_backend("torch"), blocks.Blocks.run
    machine = functools.cache(functools.partial(blocks.Blocks, CountingDevice(counter)))

    def noted(machine, program, *rest):
        counter.counts.programs.append((program, len(rest[-1])))
        return run(machine, program, *rest)

    own = {"cuda_device": lambda x: 0, "address": lambda x: 1, "stream": lambda x: 0}
    with (
        mock.patch.multiple(backend, device_memory=lambda device: CountingDevice.memory, **own),
        mock.patch.multiple(
            blocks, machine=lambda _, dtype, *__: machine(dtype), verify=lambda x: x
        ),
        mock.patch.object(blocks.Blocks, "run", noted),
        mock.patch.object(sys.modules["flatray.blocks.machine"], "_LONGEST_LAUNCH", 1e9),
        counter,
    ):
        yield counter


def on_meta(psi):
    """The host keeps the numbers, from which the kernel's tables are made."""
    found = psi.with_parameters(
        Place("torch", psi.parameters.dtype.name, "meta").put(psi.parameters)
    )
    vars(found)["on_host"] = psi
    return found


def chunks_of(psi, size):
    """With None, the state chooses."""
    best = mock.patch.object(type(psi), "best_chunk", lambda psi: size)
    return best if size else contextlib.nullcontext()


def count_step(psi, hamiltonian, samples, iterations=0, jumps=False, chunk=None, kernels="auto"):
    """Once its tables are on the device, by the direct solver or with so many iterations.

    The sweeps take the state's own chi.
    """
    sampling = Sampling(samples=samples, kernels=kernels)
    optimizer = Optimizer(solver="iterative" if iterations else "samples")
    with (
        counting() as counter,
        mock.patch.object(solvers, "MAX_ITERATIONS", iterations),
        chunks_of(psi, chunk),
        mock.patch.object(type(psi), "cheaper_chis", ()),
    ):
        stepper = Stepper(on_meta(psi), hamiltonian, sampling, optimizer)
        for _ in range(2):
            stepper.steps = 8 if jumps else 1
            stepper.configs = np.repeat(psi.space.example, samples, 0)
            counter.restart()
            stepper.step()
        return counter.counts
