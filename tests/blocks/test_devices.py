"""Races, the CUDA form and its launcher, and machines on which the kernel cannot run."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

import flatray_vmc as fv
from flatray import blocks
from flatray.blocks import cuda, verification
from flatray.blocks.source import OPERATIONS, source
from flatray.lanes import program
from flatray_vmc.execution import choose_executor
from flatray_vmc.execution.compiled import say_once
from flatray_vmc.start import random_peps
from tests.reference.cuda_driver import fake_driver, forget_devices, machines
from tests.reference.gpus import STREAM, lacking, on_nvidia, opencl
from tests.vmc.states.cases import moved

slow = pytest.mark.slow


def state(dtype="float32"):
    return random_peps(fv.Space(fv.Square((2, 2)), "spin"), bond_dim=2, dtype=dtype)


def under_oclgrind(*words):
    """It reports a race or a stray access, but exits with 0."""
    if not shutil.which("oclgrind"):
        lacking("Oclgrind")
    command = ["oclgrind", "--data-races", sys.executable, "-m", "tests.blocks.races", *words]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.stdout == "done\n", done.stderr[-3000:]
    return done.stderr


@pytest.mark.parametrize(
    "words", ["1 16", "1 8 walks", *(pytest.param(x, marks=slow) for x in ("4 64", "2 32 walks"))]
)
def test_there_is_no_race(words):
    assert under_oclgrind(*words.split())[:3000] == ""


def test_a_missing_barrier_would_be_found():
    assert "data race" in under_oclgrind("1", "4", "careless")


def test_the_verification_has_every_instruction():
    given = verification.every_instruction, *verification.arguments("float32")
    blocks.call(*given, opencl("float32", (4, 64)))
    code = next(reversed(program._programs.values())).for_blocks.code
    assert set(OPERATIONS) - {OPERATIONS[k] for k in code[:, 0]} == set()
    assert set(code[code[:, 0] == OPERATIONS.index("basis"), 13]) == {0, 1}


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=slow)])
@pytest.mark.parametrize("architecture", [80, 90])
@pytest.mark.parametrize(
    "shape", [pytest.param(x, marks=[slow] * (x.lanes != 4)) for x in blocks.SHAPES]
)
def test_the_cuda_form_compiles_and_spills_no_register(shape, architecture, dtype):
    if not importlib.util.find_spec("cuda"):
        lacking("cuda-bindings")
    report = cuda.compiled(source(dtype, shape), architecture)[1]
    assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}
    assert "warning" not in report


@pytest.fixture
def fresh(monkeypatch):
    """Devices that the other tests do not share."""
    forget_devices()
    say_once.cache_clear()
    yield
    forget_devices()


def test_a_step_on_the_fake_driver_keeps_its_rows_there():
    H = fv.hubbard(fv.Square((2, 3)), U=4, n_up=2, n_down=2)
    psi = random_peps(H.space, bond_dim=2, dtype="complex128")
    options = {"steps": 2, "samples": 16, "burn_in": 1, "shift": 0.1, "solver": "samples"}
    expected = fv.optimize(psi, H, **options).state.parameters
    with on_nvidia() as driver:
        found = fv.optimize(psi, H, kernels="cuda", **options).state.parameters
        np.testing.assert_allclose(found, expected, atol=1e-8)
        assert set(driver.launches) == {("run", None), ("overlaps", None)}
        driver.reset()
        found = fv.optimize(moved(psi, "torch"), H, **options).state.parameters
        np.testing.assert_allclose(found, expected, atol=1e-8)
        assert set(driver.launches) == {("run", STREAM)}
        assert driver.copied_back <= 8 * len(driver.launches)  # Flags


def test_each_rank_takes_its_own_device(fresh, monkeypatch):
    with fake_driver() as driver:
        for rank in (1, 2, 3):
            blocks.machine("cuda", "float32", rank=rank)
        assert driver.opened == [1, 0]
        monkeypatch.setenv("FLATRAY_DEVICE", "1")
        assert blocks.machine("cuda", "float32") is blocks.machine("cuda", "float32", 1)
        monkeypatch.setenv("FLATRAY_DEVICE", "2")
        with pytest.raises(blocks.DeviceUnavailable, match="must be a number below 2"):
            blocks.machine("cuda", "float32")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"count": 0}, "finds no GPU"),
        ({"version": 11080}, "update the driver"),
        ({"memory": 100}, "out of memory"),
        ({}, "does not compile.*undefined"),
    ],
)
def test_a_bad_gpu_is_named_and_auto_goes_on(change, message, fresh, monkeypatch):
    if not change:
        monkeypatch.setattr(
            machines, "source", lambda *_: "__device__ int f() { return nonesuch; }"
        )
    with on_nvidia() as driver:
        vars(driver).update(change)
        with pytest.raises(ValueError, match=f"kernels='cuda' cannot run.*{message}"):
            choose_executor(state(), "cuda")
        with pytest.warns(RuntimeWarning, match=message) as caught:
            names = [choose_executor(moved(state(), "torch"), "auto").name for _ in range(2)]
    assert (names, len(caught)) == (["eager"] * 2, 1)


def test_without_drivers_the_command_says_what_to_install(tmp_path):
    opencl()
    code = "import sys; from flatray_vmc.cli import main\nfor x in ('cuda', 'opencl'): print(main("
    code += "['run', 'ising-4x4', '--set', 'compute.kernels=' + x, '--out', sys.argv[1]]))"
    hidden = {"OCL_ICD_VENDORS": str(tmp_path), "CUDA_VISIBLE_DEVICES": ""}
    command = [sys.executable, "-c", code, tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | hidden)
    assert done.stdout.splitlines()[1::2] == ["2", "2"], done.stdout + done.stderr
    assert "NVIDIA's driver" in done.stderr and "no OpenCL driver" in done.stderr
    assert not (tmp_path / "out").exists()


def test_a_device_without_double_precision_is_named(fresh, monkeypatch):
    monkeypatch.setattr(opencl("float32").device, "has_double", False)
    with pytest.raises(ValueError, match="no double precision; use float32"):
        choose_executor(state("float64"), "opencl")
    assert choose_executor(state(), "opencl").kernels == "auto"  # For the samples on nodes


def test_a_driver_that_miscompiles_raises(fresh, monkeypatch):
    def wrong(*arguments):
        return source(*arguments).replace("fma(-overlap,", "fma(-1.001f * overlap,")

    monkeypatch.setattr(
        machines, "source", lambda *x: wrong(*x).replace("x - y;", "x - 1.001f * y;")
    )
    opencl()
    for _ in range(2):
        with pytest.raises(blocks.WrongResults, match="other numbers than the CPU"):
            choose_executor(state(), "opencl")
