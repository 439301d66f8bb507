"""`flatray-vmc check`: do this machine's backends, devices and MPI give right answers?

NumPy is compared with exact values, and the compiled kernels and every other backend and device
with NumPy.
"""

import importlib.util
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

import flatray as fr
from flatray.backend import Place, get_backend, to_numpy
from flatray_vmc.driver import optimize
from flatray_vmc.parallel import Ranks, local_device, world
from flatray_vmc.physics import Hamiltonian, Square, exact_energy, hubbard
from flatray_vmc.start import grow, random_peps
from flatray_vmc.states.batch import Kernels

_BACKENDS = ("numpy", "torch", "jax", "cupy")

_TOLERANCES = {"float32": 1e-4, "complex64": 1e-4, "float64": 1e-9, "complex128": 1e-9}
"""Relative. They allow for the growth of rounding, but not for a GPU's three-digit products."""

Results = dict[str, np.ndarray]


def _options(place: Place) -> dict[str, Any]:
    return {"backend": place.backend, "dtype": place.dtype, "device": place.device}


def _operations(x: fr.FlatArray) -> dict[str, Any]:
    x = fr.take(x, [0, 2, 3], 1)
    square = fr.tensordot(x.conj(), x, ((0,), (0,)))
    u, _, vh = fr.linalg.svd(x, max_bond=2, absorb="both")
    results = {
        "contraction": square,
        "QR": fr.linalg.qr(x)[0],
        "SVD": fr.tensordot(u, vh, 1),
        "eigh": fr.linalg.eigh(square)[0],
    }
    return {name: result.to_dense() for name, result in results.items()}


def array_results(place: Place) -> Results:
    """Each kind of array operation on a batch of fermionic arrays with per-sample charges."""
    legs = [fr.Index(2, 4, dual) for dual in (False, False, True)]
    x = fr.random(legs, charge=1, fermionic=True, label=0, seed=0, **_options(place))
    results = get_backend(place.backend).jit(_operations, ())(x)
    return {name: to_numpy(result) for name, result in results.items()}


@cache
def _model(shape: tuple[int, int]) -> Hamiltonian:
    return hubbard(Square(shape), U=4.0, n_up=2, n_down=1)


def amplitude_results(place: Place, chi: int | str = 4, kernels: Kernels = "eager") -> Results:
    """Signed amplitudes through a fitted boundary. It cuts only zeros: D = 2 is padded to 4."""
    space = _model((4, 4)).space
    configs = space.random(np.random.default_rng(0).random((4, space.n_sites)))
    psi = grow(random_peps(space, bond_dim=2, **_options(place)), 4, noise=0).with_chi(chi)
    phase, log_abs = map(to_numpy, psi.log_amplitude(configs, kernels=kernels))
    return {"amplitudes": phase * np.exp(log_abs)}


def step_results(place: Place, kernels: Kernels = "eager") -> Results:
    """One step of sampling and stochastic reconfiguration, shared by all ranks."""
    hamiltonian = _model((2, 2))
    psi = random_peps(hamiltonian.space, bond_dim=2, **_options(place))
    run = optimize(
        psi,
        hamiltonian,
        steps=1,
        samples=max(16, 2 * world().size),
        burn_in=1,
        shift=0.1,
        kernels=kernels,
    )
    change = to_numpy(run.state.parameters) - to_numpy(psi.parameters)
    return {"energy": np.asarray(run.history[0].energy), "VMC step": change}


_TASKS = [array_results, amplitude_results, step_results]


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
        name: np.abs(found[name] - known).max() / np.abs(known).max()
        for name, known in expected.items()
    }
    return [
        f"{name} is off by {e:.1e}" for name, e in errors.items() if not e <= _TOLERANCES[dtype]
    ]


def _against_numpy(place: Place, *tasks: Callable[[Place], Results]) -> list[str]:
    exact = Place(dtype="complex128" if "complex" in place.dtype else "float64")
    return [fault for task in tasks for fault in _faults(task(place), task(exact), place.dtype)]


def _has_double(backend: str) -> bool:
    try:
        get_backend(backend).dtype("float64")
    except ValueError:
        return False
    return True


def check_place(backend: str, device: Any = None) -> list[str]:
    """What one backend and device get wrong. Under MPI, all ranks must call it."""
    tasks, dtypes = _TASKS, list(_TOLERANCES)
    if get_backend(backend).compiles:
        # Each shape and dtype costs a compilation, so this is cut to what fits into the minute.
        tasks, dtypes = tasks[::2], ["float64" if _has_double(backend) else "float32"]
    places = [Place(backend, dtype, device) for dtype in dtypes]
    return [f"{fault} in {at.dtype}" for at in places for fault in _against_numpy(at, *tasks)]


def check_kernels() -> list[str]:
    """What the compiled kernels get wrong. Under MPI, all ranks must call it."""
    faults = []
    for dtype in _TOLERANCES:
        exact = Place(dtype=np.result_type(dtype, float).name)
        for task in (amplitude_results, step_results):
            found = task(Place(dtype=dtype), kernels="compiled")
            faults += [f"{fault} in {dtype}" for fault in _faults(found, task(exact), dtype)]
    return faults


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
    if not _has_double(backend):
        write(f"{'':<18}in float32 only; JAX_ENABLE_X64=1 turns on double precision")
    return all(passed)


def main_check(write: Callable[[str], None]) -> bool:
    """Write one line per check, and return whether all passed."""
    ranks = world()
    passed = [_report(write, "exact values", lambda: _faults(*_exact_results(), "float64"))]
    if ranks.size > 1:
        title = f"MPI, {ranks.size} ranks"
        passed.append(_report(write, title, lambda: _faults(*_mpi_results(ranks), "float64")))
    else:
        write(f"{'MPI':<18}not tested; run `mpiexec -n 2 flatray-vmc check`")
    passed.append(_report(write, "compiled kernels", check_kernels))
    passed += [_check_backend(write, backend) for backend in _BACKENDS]
    return all(passed)
