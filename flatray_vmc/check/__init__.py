"""`flatray-vmc check`: do this machine's backends, devices and MPI give right answers?

NumPy is compared with exact values, and the compiled kernels and every other backend and device
with NumPy.
"""

import contextlib
import importlib.util
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

import flatray as fr
from flatray import blocks
from flatray.backend import Place, get_backend
from flatray_vmc.check import gpu, speed
from flatray_vmc.check.tasks import (
    Results,
    amplitude_results,
    array_results,
    boundary_results,
    network_results,
    step_results,
    tnf_results,
    wide_array_results,
)
from flatray_vmc.parallel import Ranks, local_device, world
from flatray_vmc.physics import Square, exact_energy, hubbard

_BACKENDS = ("numpy", "torch", "jax", "cupy")

_TOLERANCES = {"float32": 1e-4, "complex64": 1e-4, "float64": 1e-9, "complex128": 1e-9}
"""Relative. They allow for the growth of rounding, but not for a GPU's three-digit products."""

Task = Callable[..., Results]

_TASKS: list[Task] = [array_results, wide_array_results, amplitude_results, step_results]
_STATES: list[Task] = [boundary_results, tnf_results, network_results]
"""These cost more, and run in the real dtypes only."""


def _exact_results() -> tuple[Results, Results]:
    """What NumPy gives, and the same values by other routes."""
    leg = fr.Index(2, 4)
    x = fr.random((leg, leg.conj()), charge=1, fermionic=True, label=0, seed=0)
    dense = x.to_dense()
    fitted, exact = (amplitude_results(Place(), chi)["amplitudes"] for chi in (4, "exact"))
    pairs = {
        "norm": (fr.tensordot(x.conj(phase_dual=True), x, ((0, 1), (0, 1))), (dense**2).sum()),
        "SVD": (fr.tensordot(*fr.linalg.svd(x, absorb="both")[::2], 1).to_dense(), dense),
        "dimer": (exact_energy(hubbard(Square((1, 2)), U=4.0, n_up=1, n_down=1)), 2 - 8**0.5),
        "amplitudes": (fitted, exact),
    }
    found, known = ({name: np.asarray(pair[i]) for name, pair in pairs.items()} for i in (0, 1))
    return found, known


def _mpi_results(ranks: Ranks) -> tuple[Results, Results]:
    """Each collective operation, on arrays large enough to leave MPI's path for short messages."""
    line, everyone = np.arange(1.0, 50_001), np.arange(1, ranks.size + 1)
    outgoing = [line[:8] * (ranks.rank + 1) + other for other in range(ranks.size)]
    pairs = {
        "sum": (ranks.sum(line * (ranks.rank + 1)), line * everyone.sum()),
        "broadcast": (ranks.copy_from_root(line * (ranks.rank + 1)), line),
        "gather": (
            ranks.gather(np.full(ranks.rank + 1, ranks.rank + 1.0)),
            np.repeat(everyone, everyone),
        ),
        "exchange": (
            np.stack(ranks.exchange(outgoing, [(8,)] * ranks.size)),
            np.outer(everyone, line[:8]) + ranks.rank,
        ),
    }
    found, known = ({name: pair[i] for name, pair in pairs.items()} for i in (0, 1))
    return found, known


def _faults(found: Results, expected: Results, dtype: str) -> list[str]:
    errors = {
        name: np.abs(x - expected[name]).max() / np.abs(expected[name]).max()
        for name, x in found.items()
    }
    return [
        f"{name} is off by {e:.1e}" for name, e in errors.items() if not e <= _TOLERANCES[dtype]
    ]


@cache
def _expected(task: Task, dtype: str) -> Results:
    return task(Place(dtype=dtype))


def _against_numpy(place: Place, tasks: list[Task], **options: str) -> list[str]:
    double, faults = np.result_type(place.dtype, float).name, []
    for task in tasks + _STATES * ("float" in place.dtype):
        faults += _faults(task(place, **options), _expected(task, double), place.dtype)
    return [f"{fault} in {place.dtype}" for fault in faults]


def check_place(backend: str, device: Any = None) -> list[str]:
    """What one backend and device get wrong. Under MPI, all ranks must call it."""
    tasks, dtypes = _TASKS, list(_TOLERANCES)
    if get_backend(backend).compiles:
        # Each shape and dtype costs a compilation, so this is cut to the runs' default precision.
        tasks, dtypes = [x for x in tasks if x is not amplitude_results], ["float32"]
    return [x for dtype in dtypes for x in _against_numpy(Place(backend, dtype, device), tasks)]


def check_kernels(kernels: str = "compiled", places: Sequence[Place] = ()) -> list[str]:
    """What these kernels get wrong. Under MPI, all ranks must call it."""
    tasks: list[Task] = [amplitude_results, step_results]
    places = places or [Place(dtype=dtype) for dtype in _TOLERANCES]
    return [x for place in places for x in _against_numpy(place, tasks, kernels=kernels)]


def _gpu_places() -> list[Place]:
    """Each backend on this rank's first GPU."""
    places = []
    for backend in _BACKENDS:
        with contextlib.suppress(Exception):  # `_check_backend` names the trouble.
            if importlib.util.find_spec(backend) and get_backend(backend).device_count("cuda"):
                places.append(Place(backend, "float32", local_device(backend, "cuda")))
    everywhere = world().collect([x.backend for x in places])
    return [x for x in places if all(x.backend in theirs for theirs in everywhere)]


def _check_device(write: Callable[[str], None], kind: str) -> tuple[bool, blocks.Blocks | None]:
    """Whether it passes or is absent; and the device, if it is a sound GPU."""
    ranks, title = world(), f"{kind} kernel"
    try:
        machine, trouble = blocks.machine(kind, "float32", rank=ranks.local_rank), None
    except blocks.DeviceUnavailable as error:
        trouble = str(error)
    if troubles := [text for text in ranks.collect(trouble) if text is not None]:
        write(f"{title:<18}not available: {troubles[0]}")
        return True, None
    places = [Place(dtype="float32"), *(_gpu_places() if kind == "cuda" else ())]
    places += [Place(dtype="complex128")] * all(ranks.collect(machine.device.has_double))
    passed = _report(write, title, partial(check_kernels, kind, places))
    write(f"{'':<18}on {machine.device}")
    return passed, machine if passed and not ranks.any(machine.device.is_cpu) else None


def _devices(backend: str) -> Iterator[str]:
    if backend != "cupy":
        yield "cpu"
    count = get_backend(backend).device_count("cuda")
    if count and world().size > 1:
        yield "cuda"
    else:
        yield from (f"cuda:{number}" for number in range(count))


def _report(write: Callable[[str], None], title: str, task: Callable[[], list[str]]) -> bool:
    ranks, start = world(), time.monotonic()
    try:
        faults = task()
    except Exception as error:
        if ranks.size > 1:
            # The other ranks may be waiting inside the task, so the whole job has to end.
            raise
        faults = [" ".join(f"{type(error).__name__}: {error}".split())]
    faults = [
        f"{fault} on rank {rank}" if ranks.size > 1 else fault
        for rank, theirs in enumerate(ranks.collect(faults))
        for fault in theirs
    ]
    outcome = "FAILED: " + "; ".join(faults) if faults else f"ok ({time.monotonic() - start:.1f} s)"
    write(f"{title:<18}{outcome}")
    return not faults


def _check_backend(write: Callable[[str], None], backend: str) -> bool:
    ranks = world()
    if not all(ranks.collect(importlib.util.find_spec(backend) is not None)):
        write(f"{backend:<18}not installed" + " on every rank" * (ranks.size > 1))
        return True
    try:
        found, trouble = list(_devices(backend)), None
    except Exception as error:
        found, trouble = [], " ".join(str(error.__cause__ or error).split())
    if troubles := [text for text in ranks.collect(trouble) if text is not None]:
        write(f"{backend:<18}FAILED: it is installed, but does not load: {troubles[0]}")
        return False
    everywhere = ranks.collect(found)
    devices = [device for device in found if all(device in theirs for theirs in everywhere)]
    if not devices:
        write(f"{backend:<18}installed, but it sees no GPU")
    passed = [
        _report(write, f"{backend} {d}", partial(check_place, backend, local_device(backend, d)))
        for d in devices
    ]
    if get_backend(backend).compiles:
        write(f"{'':<18}in float32 only")
    return all(passed)


def main_speed(write: Callable[[str], None]) -> None:
    """Write a table of the speed on the CPU, and of each backend on this rank's first GPU."""
    for line in speed.table([Place(dtype="float32"), *_gpu_places()]):
        write(line)


def main_check(write: Callable[[str], None]) -> bool:
    """Write one line per check, and return whether all passed."""
    ranks, begun = world(), time.monotonic()
    passed = [_report(write, "exact values", lambda: _faults(*_exact_results(), "float64"))]
    if ranks.size > 1:
        title = f"MPI, {ranks.size} ranks"
        passed.append(_report(write, title, lambda: _faults(*_mpi_results(ranks), "float64")))
    else:
        write(f"{'MPI':<18}not tested; run `mpiexec -n 2 flatray-vmc check`")
    passed.append(_report(write, "compiled kernels", check_kernels))
    passed += [_check_backend(write, backend) for backend in _BACKENDS]
    found = [_check_device(write, kind) for kind in blocks.KINDS]
    if machine := next((x for _, x in found if x), None):
        torch = next((x for x in _gpu_places() if x.backend == "torch"), None)
        for line in gpu.report(machine, torch, begun):
            write(line)
    return all(passed) and all(is_sound for is_sound, _ in found)
