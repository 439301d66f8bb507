"""`flatray-vmc check` passes on a sound machine, and names what is wrong on a broken one."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from flatray.backend import Place, get_backend
from flatray.lanes import program
from flatray_vmc import check, memory
from flatray_vmc.check import gpu, speed, tasks
from tests.reference.places import StrictBackend
from tests.vmc.run.support import cli


@pytest.fixture
def lines(monkeypatch):
    """What a check of NumPy, and of a backend that is not installed, writes."""
    monkeypatch.setattr(check, "_BACKENDS", ("numpy", "nonesuch"))
    monkeypatch.setattr(check.blocks, "KINDS", ())
    return []


def test_a_sound_machine_passes(lines):
    assert check.main_check(lines.append)
    assert [line[18:].split()[0] for line in lines] == ["ok", "not", "ok", "ok", "not"]


@pytest.mark.parametrize("backend", ["torch", pytest.param("jax", marks=pytest.mark.slow)])
def test_a_sound_backend_passes(backend):
    assert check.check_place(backend, "cpu") == []


@pytest.mark.parametrize(
    ("routine", "task", "fault"),
    [
        ("qr", tasks.wide_array_results, "wide QR"),
        ("svd", tasks.wide_array_results, "wide SVD"),
        ("eigh", tasks.wide_array_results, "wide eigh"),
        ("cholesky", tasks.wide_array_results, "wide Cholesky"),
        ("solve", tasks.wide_array_results, "wide solve"),
        ("cholesky", tasks.boundary_results, "wide boundary"),
        ("cholesky", tasks.tnf_results, "TNF"),
        ("matmul", tasks.network_results, "network"),
        ("matmul", tasks.step_results, "VMC step by samples"),
        ("matmul", tasks.step_results, "VMC step by parameters"),
    ],
)
def test_a_routine_that_is_wrong_only_above_32x32_is_caught(monkeypatch, routine, task, fault):
    assert task in check._TASKS + check._STATES
    sound = getattr(StrictBackend, routine)

    def wrong(*arguments):
        found = sound(*arguments)
        first = found[0] if isinstance(found, tuple) else found
        if not any(min(x.shape[-2:]) > 32 for x in (*arguments[1:], first) if x.ndim > 1):
            return found
        return tuple(1.01 * x for x in found) if isinstance(found, tuple) else 1.01 * found

    monkeypatch.setattr(StrictBackend, routine, wrong)
    monkeypatch.setattr(check, "_STATES", [])
    faults = check._against_numpy(Place("strict", "float32"), [task])
    assert any(x.startswith(f"{fault} is off") for x in faults)


def test_wrong_derivatives_are_caught(monkeypatch):
    derivatives = tasks.log_derivatives
    monkeypatch.setattr(tasks, "log_derivatives", lambda *x, **k: 1.001 * derivatives(*x, **k))
    faults = check._against_numpy(Place("torch", "float32"), [])
    assert [x.split(" is off")[0] for x in faults] == ["TNF's derivative", "network's derivative"]


def test_the_speed_is_a_table_with_the_best_batch(monkeypatch):
    for name, value in {"_EDGE": 2, "_BATCHES": (16, 32, 64, 10**6)}.items():
        monkeypatch.setattr(speed, name, value)
    monkeypatch.setattr(memory, "_node_memory", lambda: 2**30)
    monkeypatch.setattr(check, "_BACKENDS", ("numpy", "nonesuch"))
    monkeypatch.setattr(check, "main_check", lambda write: True)
    work, times = speed._seconds, {16: 1.0, 32: 1.0, 64: 2.5}
    monkeypatch.setattr(speed, "_seconds", lambda x, psi: (work(x, psi), times[x.walkers])[1])
    assert cli("check").out == ""
    last = cli("check", "--speed").out.splitlines()[-1]
    assert last == "| numpy | cpu | compiled | 32 | 32 | 16: 16, 32: 32, 64: 25.6 |"


def test_a_device_with_a_wrong_sign_or_three_digits_is_caught(monkeypatch):
    monkeypatch.setattr(check, "_TASKS", [check.array_results])
    monkeypatch.setattr(check, "_STATES", [])
    assert check.check_place("strict") == []
    matmul = StrictBackend.matmul
    for factor in (-1, 1 + 5e-4):
        monkeypatch.setattr(StrictBackend, "matmul", lambda *x, f=factor: f * matmul(*x))
        assert sum("contraction is off" in fault for fault in check.check_place("strict")) == 4


def test_a_wrong_isometry_in_the_fit_is_caught(monkeypatch):
    monkeypatch.setattr(check, "_TASKS", [check.amplitude_results])
    monkeypatch.setattr(check, "_STATES", [])
    assert check.check_place("strict") == []
    whitener = StrictBackend.whitener
    monkeypatch.setattr(StrictBackend, "whitener", lambda *x: 1.001 * whitener(*x))
    assert any("amplitudes is off" in fault for fault in check.check_place("strict"))


def test_a_wrong_compiled_kernel_is_caught(monkeypatch):
    packed = program.packed
    monkeypatch.setattr(
        program, "packed", lambda *x: np.where((y := packed(*x)) != np.rint(y), 1.001 * y, y)
    )
    assert sum("amplitudes is off" in fault for fault in check.check_kernels()) == 4


@pytest.mark.slow
def test_a_gpu_is_verified_tuned_and_timed(monkeypatch, tmp_path):
    from flatray.blocks.machine import best_shapes
    from tests.reference.gpus import on_nvidia

    small = [gpu.System(x, (2, 2), 2, 2, 8) for x in ("PEPS", "PEPS", "TNF")]
    monkeypatch.setattr(gpu, "SYSTEMS", small)
    monkeypatch.setattr(check, "_check_backend", lambda *_: True)
    monkeypatch.setattr(check, "_gpu_places", lambda: [Place("torch", "float32")])
    monkeypatch.setenv("FLATRAY_CACHE", str(tmp_path))
    with on_nvidia():
        machine, lines = check.blocks.machine("cuda", "float32"), []
        monkeypatch.setattr(machine, "shapes", machine.shapes)
        assert check.main_check(lines.append), lines
    assert (
        "Kept: {} for small tensors, and {} for large ones.".format(*best_shapes(machine.device))
        in lines
    )
    assert all(float(x) > 0 for row in lines[-3:] for x in row.split("|")[2:5])


def test_an_error_is_reported_and_the_rest_goes_on(lines, monkeypatch):
    def broken(self, a):
        raise RuntimeError("no\nsolver")

    monkeypatch.setattr(type(get_backend("numpy")), "svd", broken)
    assert not check.main_check(lines.append)
    assert lines[3].endswith("FAILED: RuntimeError: no solver")
    assert lines[4].endswith("not installed")


@pytest.mark.slow
def test_the_command_under_mpi():
    folder = str(Path(sys.executable).parent)
    launcher = shutil.which("mpiexec", path=folder) or pytest.skip("needs mpiexec")
    command = [launcher, "-n", "2", sys.executable, "-m", "flatray_vmc", "check"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    for title in ("MPI, 2 ranks", "numpy cpu", "torch cpu", "jax cpu"):
        assert done.stdout.count(f"{title:<18}ok") == 1
