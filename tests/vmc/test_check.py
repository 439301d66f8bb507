"""`flatray-vmc check` passes on a sound machine, and names what is wrong on a broken one."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from flatray.backend import get_backend
from flatray.lanes.program import Program
from flatray_vmc import check
from tests.reference.places import StrictBackend


@pytest.fixture
def lines(monkeypatch):
    """What a check of NumPy, and of a backend that is not installed, writes."""
    monkeypatch.setattr(check, "_BACKENDS", ("numpy", "nonesuch"))
    return []


def test_a_sound_machine_passes(lines):
    assert check.main_check(lines.append)
    assert [line[18:].split()[0] for line in lines] == ["ok", "not", "ok", "ok", "not"]
    assert check.check_place("torch") == []


def test_a_device_with_a_wrong_sign_or_three_digits_is_caught(monkeypatch):
    monkeypatch.setattr(check, "_TASKS", [check.array_results])
    assert check.check_place("strict") == []
    matmul = StrictBackend.matmul
    for factor in (-1, 1 + 5e-4):
        monkeypatch.setattr(StrictBackend, "matmul", lambda *x, f=factor: f * matmul(*x))
        assert sum("contraction is off" in fault for fault in check.check_place("strict")) == 4


def test_a_wrong_isometry_in_the_fit_is_caught(monkeypatch):
    monkeypatch.setattr(check, "_TASKS", [check.amplitude_results])
    assert check.check_place("strict") == []
    whitener = StrictBackend.whitener
    monkeypatch.setattr(StrictBackend, "whitener", lambda *x: 1.001 * whitener(*x))
    assert any("amplitudes is off" in fault for fault in check.check_place("strict"))


def test_a_wrong_compiled_kernel_is_caught(monkeypatch):
    numbers = Program._numbers
    monkeypatch.setattr(
        Program, "_numbers", lambda *x: np.where((y := numbers(*x)) % 1, 1.001 * y, y)
    )
    assert sum("amplitudes is off" in fault for fault in check.check_kernels()) == 4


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
