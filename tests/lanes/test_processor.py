"""Compiling the interpreter, keeping it on disk, and doing without it."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pytest

import flatray_vmc as fv
from flatray import lanes
from flatray.lanes import processor
from flatray_vmc.execution.compiled import say_once
from flatray_vmc.start import random_peps

RUN = """
import numpy as np
from flatray import lanes
print(lanes.call(lambda s, x: x * x, (), np.arange(3.0), lanes.machine("float32")).sum())
"""


@pytest.fixture
def fresh(monkeypatch, tmp_path):
    monkeypatch.setenv("FLATRAY_CACHE", str(tmp_path / "cache"))
    processor.loaded.cache_clear()
    say_once.cache_clear()
    yield tmp_path / "cache"
    processor.loaded.cache_clear()


def square():
    processor.loaded.cache_clear()
    return lanes.call(lambda s, x: x * x, (), np.arange(3.0), lanes.machine("float32")).tolist()


def test_the_cache_is_used_and_a_damaged_file_replaced(fresh, monkeypatch):
    assert square() == [0, 1, 4]
    (file,) = fresh.iterdir()
    whole = file.read_bytes()
    with monkeypatch.context() as patch:
        patch.delattr(processor, "compile_interpreter")
        assert square() == [0, 1, 4]
    file.write_bytes(whole[: len(whole) // 2])
    assert square() == [0, 1, 4]
    assert file.read_bytes() == whole


def test_a_cache_that_cannot_be_written_does_no_harm(fresh):
    fresh.write_text("a file, so that not even root can make a folder here")
    assert square() == [0, 1, 4]


@pytest.mark.parametrize("count", [3, pytest.param(64, marks=pytest.mark.slow)])
def test_processes_that_start_together_leave_one_whole_file(fresh, count):
    started = [
        subprocess.Popen([sys.executable, "-c", RUN], stdout=subprocess.PIPE, env=os.environ)
        for _ in range(count)
    ]
    assert [process.communicate()[0].strip() for process in started] == [b"5.0"] * count
    (file,) = fresh.iterdir()
    assert processor.cache.read(file.name) is not None


@pytest.mark.parametrize(
    ("triple", "target"),
    [
        ("x86_64-unknown-linux-gnu", "avx512"),
        ("x86_64-pc-windows-msvc-elf", "avx2"),
        ("aarch64-linux-gnu", "portable"),
        ("arm64-apple-darwin", "portable"),
    ],
)
def test_it_compiles_for_other_processors(triple, target):
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        binding.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip(f"This llvmlite has no {triple}.")
    width, features = processor.TARGETS[target]
    code = processor.compile_interpreter("float32", width // 4, triple, features)
    assert code[:4] == (b"\xcf\xfa\xed\xfe" if "apple" in triple else b"\x7fELF")
    assert b"chkstk" not in code and b"memcpy" not in code  # The loader may not find such helpers.


def test_without_a_compiler_it_says_so_once_and_runs_eagerly(fresh, monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite", None)
    H = fv.heisenberg(fv.Square((2, 2)))
    psi = random_peps(H.space, bond_dim=2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [fv.measure(psi, H, samples=64) for _ in range(2)]
    assert sum("cannot be compiled" in str(warning.message) for warning in caught) == 1
    assert [result.kernels for result in results] == ["eager", "eager"]
    with pytest.raises(ValueError, match="Install llvmlite, or choose kernels='eager'"):
        fv.measure(psi, H, kernels="compiled")


def test_an_unknown_target_is_named(fresh, monkeypatch):
    monkeypatch.setenv("FLATRAY_TARGET", "sse9")
    with pytest.raises(ValueError, match=r"FLATRAY_TARGET='sse9'.*avx2"):
        lanes.machine("float32")
