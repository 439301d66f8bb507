"""What macOS and Windows lack or do otherwise, simulated on any system."""

import builtins
import errno
import io
import os
import signal
import sys
import types
from pathlib import Path

import pytest

import flatray_vmc as fv
from flatray.backend import Place
from flatray_vmc.cli import main
from flatray_vmc.execution import choose_executor
from flatray_vmc.storage import atomic, lock
from tests.vmc.run.support import assert_same_run, run


@pytest.fixture
def windows(monkeypatch):
    """Yields the files that another program has open, each for so many more attempts."""
    locks, busy, replace, opened = {}, {}, os.replace, io.open

    def locking(descriptor, mode, length):
        assert os.lseek(descriptor, 0, os.SEEK_CUR) > 1000  # No one could read a locked byte.
        key = os.fstat(descriptor).st_ino
        if mode == 0:
            del locks[key]
        elif locks.setdefault(key, descriptor) != descriptor:
            raise OSError(errno.EACCES, "Permission denied")

    def replacing(source, target):
        if busy.get(name := Path(target).name):
            busy[name] -= 1
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    def without_linux(file, *args, **options):
        if str(file).startswith(("/proc/self/cgroup", "/sys/fs")):
            raise FileNotFoundError(file)
        return opened(file, *args, **options)

    library = types.SimpleNamespace(locking=locking, LK_UNLCK=0, LK_NBLCK=2)
    monkeypatch.setitem(sys.modules, "msvcrt", library)
    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setattr(lock, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setattr(os, "replace", replacing)
    monkeypatch.setattr(atomic, "_PATIENCE", 1e-4)
    for owner in (io, builtins):
        monkeypatch.setattr(owner, "open", without_linux)
    for owner, name in ((os, "sched_getaffinity"), (os, "sched_yield"), (signal, "SIGUSR1")):
        monkeypatch.delattr(owner, name, raising=False)
    return busy


def test_a_run_goes_on_while_another_program_reads_its_files(
    windows, tiny, uninterrupted, tmp_path
):
    windows.update({"checkpoint.npz": 3, "checkpoint.previous.npz": 2})
    run(tiny, tmp_path)
    assert not any(windows.values())
    assert_same_run(tmp_path, uninterrupted)


def test_a_file_that_stays_open_is_named_and_nothing_is_lost(
    windows, tiny, uninterrupted, tmp_path
):
    windows["observables.csv"] = 10**6
    assert "another program has it open" in run(tiny, tmp_path, status=1).err
    windows.clear()
    run(tiny, tmp_path)
    assert_same_run(tmp_path, uninterrupted)


def test_a_second_run_is_kept_out_and_a_dead_one_blocks_nothing(windows, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.02)
    monkeypatch.setattr(lock, "_is_beating", None)  # That would take 15 seconds.
    with lock.locked(tmp_path), pytest.raises(lock.InUse), lock.locked(tmp_path):
        pass
    with lock.locked(tmp_path):
        owner = (tmp_path / ".lock").read_bytes()
    (tmp_path / ".lock").write_bytes(owner)
    with lock.locked(tmp_path) as is_ours:
        assert is_ours()


def test_a_console_without_unicode_shows_any_name(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), "cp437"))
    assert main(["run", str(tiny), "--out", str(tmp_path / "two words 态")]) == 0
    assert b"two words \\u6001" in out.buffer.getvalue()


def test_apple_s_gpu_is_refused_under_torch(monkeypatch):
    psi = fv.simple_update(fv.heisenberg(fv.Square((1, 2))), bond_dim=2)
    monkeypatch.setattr(type(psi), "amplitude_place", Place("torch", "float32", "mps:0"))
    with pytest.raises(ValueError, match="kernels='opencl'"):
        choose_executor(psi, "auto")
