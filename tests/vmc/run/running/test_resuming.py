"""Running again continues a run, and never harms another."""

import errno
import fcntl
import os
import shutil

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.driver import Stepper
from flatray_vmc.storage import lock
from tests.vmc.run.support import (
    assert_same_run,
    cli,
    contents,
    log,
    refusal,
    result,
    run,
    write_tiny,
)


@pytest.fixture
def finished(uninterrupted, tmp_path):
    return shutil.copytree(uninterrupted, tmp_path / "finished")


def test_raising_steps_continues_a_finished_run(tiny, uninterrupted, tmp_path):
    run(tiny, tmp_path, "optimize.steps=0")
    run(tiny, tmp_path, "optimize.steps=3")
    earlier = (tmp_path / "result.json").read_text()
    assert "after step 3 of 6" in run(tiny, tmp_path).out
    assert_same_run(tmp_path, uninterrupted)
    assert (tmp_path / "result.previous.json").read_text() == earlier


@pytest.mark.parametrize("change", ["optimize.steps=6", "optimize.steps=2", "compute.memory=1G"])
def test_a_finished_run_is_left_as_it_is(tiny, finished, change):
    before = contents(finished)
    assert "Finished before" in run(tiny, finished, change).out
    assert contents(finished) == before


def test_an_optimiser_that_takes_no_step_gets_no_credit(tiny, finished):
    before = contents(finished)
    outcome = run(tiny, finished, "optimize.method=sr")
    assert "ignored: optimize.method" in outcome.err and contents(finished) == before
    run(tiny, finished, "optimize.method=sr", "measure.samples=32")
    assert 'method = "march"' in (finished / "resolved.toml").read_text()


def test_a_finished_run_repeats_its_warnings(tiny, finished):
    for _ in range(2):
        assert "too few" in run(tiny, finished, "measure.samples=4").err


def test_a_directory_resumes_by_its_own_name(tiny, uninterrupted, tmp_path):
    run(tiny, tmp_path, "optimize.steps=2")
    assert cli("run", tmp_path, "--set", "optimize.steps=6").status == 0
    assert_same_run(tmp_path, uninterrupted)


def test_a_run_survives_moving_its_files(uninterrupted, tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    run(write_tiny(old), old / "out", "optimize.steps=2")
    old.rename(new)
    run(new / "tiny.toml", new / "out")
    assert_same_run(new / "out", uninterrupted)


def test_each_launch_with_no_time_still_gets_further(tiny, uninterrupted, tmp_path):
    limits = "compute.wall_time=0.001", "compute.checkpoint_interval=1h"
    # The start, the burn-in's two halves, six steps, and the measurement's three pieces.
    for steps in (0, 0, 0, 1, 2, 3, 4, 5, 6, 6, 6, 6):
        assert "compute.wall_time" in run(tiny, tmp_path, *limits, status=75).err
        assert len(log(tmp_path)) == steps
    run(tiny, tmp_path, *limits)
    assert_same_run(tmp_path, uninterrupted)


def test_resuming_on_another_backend(tiny, uninterrupted, tmp_path):
    run(tiny, tmp_path, "optimize.steps=3")
    assert 'backend from "numpy" to "torch"' in run(tiny, tmp_path, "compute.backend=torch").out
    assert_same_run(tmp_path, uninterrupted, rounding=1e-8)


def test_new_settings_measure_a_finished_run_again(tiny, finished, uninterrupted):
    run(tiny, finished, "measure.samples=128", "state.chi=2")
    assert (result(finished)["samples"], fv.load(finished).chi) == (128, 2)
    assert log(finished) == log(uninterrupted)


@pytest.mark.parametrize(
    "change",
    [
        "model.U=4",
        "model.n_down=2",
        "model.h=0.1",
        "lattice.shape=1x4",
        "state.bond_dim=4",
        "start.from=",
        "compute.seed=1",
    ],
)
def test_another_run_is_never_overwritten(tiny, finished, change):
    before = contents(finished)
    line = refusal(cli("run", tiny, "--out", finished, "--set", change))
    assert change.partition(".")[0] in line and "--out" in line
    assert contents(finished) == before


def test_files_of_unknown_origin_are_never_overwritten(tiny, tmp_path):
    (tmp_path / "result.json").write_text("mine")
    assert "result.json" in refusal(cli("run", tiny, "--out", tmp_path))
    assert "is a file" in refusal(cli("run", tiny, "--out", tmp_path / "result.json"))
    assert contents(tmp_path) == {"result.json": b"mine"}


def test_a_truncated_checkpoint_is_named_and_the_previous_used(tiny, uninterrupted, tmp_path):
    run(tiny, tmp_path, "optimize.steps=4")
    os.truncate(tmp_path / "checkpoint.npz", 3000)
    outcome = run(tiny, tmp_path)
    assert f"{tmp_path / 'checkpoint.npz'} is damaged" in outcome.err
    assert "after step 4" in outcome.out
    assert_same_run(tmp_path, uninterrupted)
    assert (tmp_path / "checkpoint.damaged.npz").stat().st_size == 3000


def test_two_damaged_checkpoints_stop_the_run(tiny, finished):
    for file in finished.glob("checkpoint*"):
        os.truncate(file, 100)
    before = contents(finished)
    line = refusal(cli("run", tiny, "--out", finished))
    assert "checkpoint.npz" in line and "checkpoint.previous.npz" in line
    assert contents(finished) == before


def test_a_torn_log_is_restored(tiny, finished, uninterrupted):
    os.truncate(finished / "log.jsonl", 50)
    run(tiny, finished)
    assert contents(finished) == contents(uninterrupted)


@pytest.mark.parametrize("writes", [0, 3, 9, 14, 17, 20, 23])
def test_a_full_disk_loses_nothing(tiny, uninterrupted, tmp_path, monkeypatch, writes):
    left = iter(range(writes))

    def sync(descriptor):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        last = run(tiny, tmp_path, status=1).err.splitlines()[-1]
    assert "No space left" in last and str(tmp_path) in last
    assert not list(tmp_path.glob("*partial"))
    run(tiny, tmp_path)
    assert_same_run(tmp_path, uninterrupted)


def test_a_numerical_fault_never_reaches_the_checkpoint(tiny, uninterrupted, tmp_path, monkeypatch):
    step = Stepper.step

    def spoiled(self):
        with monkeypatch.context() as patch:
            if self.steps == 3:
                tables = self.state.with_parameters(self.state.parameters * np.nan).contraction
                patch.setitem(vars(self.state), "contraction", tables)
            return step(self)

    with monkeypatch.context() as patch:
        patch.setattr(Stepper, "step", spoiled)
        assert (
            "Step 3 is saved" in run(tiny, tmp_path, "compute.checkpoint_interval=1h", status=1).err
        )
    run(tiny, tmp_path)
    assert_same_run(tmp_path, uninterrupted)


@pytest.mark.parametrize("has_locks", [True, False])
def test_a_live_run_keeps_its_directory(tiny, tmp_path, monkeypatch, has_locks):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.5)
    if not has_locks:
        monkeypatch.setattr(lock, "_try_lock", lambda descriptor: None)
    with lock.locked(tmp_path):
        assert f"process {os.getpid()}" in refusal(cli("run", tiny, "--out", tmp_path))
    assert contents(tmp_path) == {}
    run(tiny, tmp_path)


@pytest.mark.parametrize(
    ("owner", "held"),
    [("process 1 on another-node, beat 7\n", held) for held in (False, True)] + [("", True)],
)
def test_a_run_that_died_on_another_node_blocks_nothing(tiny, tmp_path, monkeypatch, owner, held):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.02)
    (tmp_path / ".lock").write_text(owner)
    with (tmp_path / ".lock").open("r+b") as file:
        if held:  # As a file server holds it for a client that has crashed.
            fcntl.flock(file, fcntl.LOCK_EX)
        with lock.locked(tmp_path):
            assert "live run" in refusal(cli("run", tiny, "--out", tmp_path))
        run(tiny, tmp_path)
    assert result(tmp_path)["steps"] == 6


def test_a_run_that_is_just_dying_blocks_nothing(tmp_path, monkeypatch):
    (tmp_path / ".lock").write_text(f"process 1 on {lock.socket.gethostname()}, beat 7\n")
    with (tmp_path / ".lock").open("r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        monkeypatch.setattr(lock.time, "sleep", lambda _: file.close())
        with lock.locked(tmp_path) as is_ours:
            assert is_ours()


def test_a_live_run_on_another_node_keeps_its_directory(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.5)
    with lock.locked(tmp_path):
        monkeypatch.setattr(lock.socket, "gethostname", lambda: "another-node")
        assert "live run" in refusal(cli("run", tiny, "--out", tmp_path))


def test_a_suspended_run_on_this_node_keeps_its_directory(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_is_beating", lambda path: False)
    with lock.locked(tmp_path):
        assert "live run" in refusal(cli("run", tiny, "--out", tmp_path))


def test_a_run_that_was_taken_for_dead_writes_nothing_more(tiny, tmp_path, monkeypatch):
    step, seen = Stepper.step, {}

    def suspended(self):
        if self.steps == 2:
            with monkeypatch.context() as patch:
                patch.setattr(Stepper, "step", step)
                patch.setattr(lock, "_is_beating", lambda path: False)
                patch.setattr(lock.socket, "gethostname", lambda: "another-node")
                run(tiny, tmp_path)
            seen.update(contents(tmp_path))
        return step(self)

    monkeypatch.setattr(Stepper, "step", suspended)
    assert "Another launch took over" in run(tiny, tmp_path, status=1).err
    assert "result.json" in seen and contents(tmp_path) == seen
