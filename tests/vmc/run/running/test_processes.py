"""Real processes, real signals and real MPI ranks."""

import itertools
import multiprocessing
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import pytest

import flatray_vmc as fv
from tests.reference.gpus import opencl
from tests.vmc.run.launch import launch
from tests.vmc.run.support import (
    EVERY_PHASE,
    TINY,
    assert_same_run,
    cli,
    contents,
    log,
    refusal,
    run,
)

ROOT = Path(__file__).parents[4]
PATIENCE = 300


@pytest.fixture(scope="module")
def start():
    """Starts processes from one that has done the imports, so that each costs little."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["flatray_vmc.cli", "pytest"])
    processes = []

    def start(source, out, mishap="none", *options):
        words = ["run", source, "--out", out, *options]
        processes.append(context.Process(target=launch, args=(words, mishap)))
        processes[-1].start()
        return processes[-1]

    yield start
    for process in processes:
        process.kill()


def status(process):
    process.join(PATIENCE)
    return process.exitcode


def wait_for_a_step(process, folder, steps):
    file = folder / "log.jsonl"
    while process.is_alive() and (not file.exists() or file.read_bytes().count(b"\n") <= steps):
        time.sleep(0.002)


@pytest.mark.parametrize("name", ["SIGTERM", "SIGUSR1", "SIGINT"])
def test_a_signal_saves_and_stops(start, tiny, uninterrupted, tmp_path, name):
    process = start(tiny, tmp_path, f"{name} 2", "--set", "compute.checkpoint_interval=1h")
    assert status(process) == 75
    assert "after step 3" in run(tiny, tmp_path).out
    assert_same_run(tmp_path, uninterrupted)


def test_a_signal_stops_the_final_measurement(start, tiny, uninterrupted, tmp_path):
    assert status(start(tiny, tmp_path, "SIGTERM measuring")) == 75
    assert not (tmp_path / "result.json").exists()
    run(tiny, tmp_path)
    assert_same_run(tmp_path, uninterrupted)


def test_a_signal_stops_the_simple_update(start, tmp_path):
    assert status(start("hubbard-4x4", tmp_path, "SIGTERM starting")) == 75
    assert set(contents(tmp_path)) == {"journal.npz"}


@pytest.mark.parametrize("stride", [7, pytest.param(1, marks=pytest.mark.slow)])
def test_sigkill_in_the_middle_of_writing(start, tiny, uninterrupted, tmp_path, stride):
    for moment in range(0, 1000, stride):
        folder = tmp_path / str(moment)
        if status(start(tiny, folder, f"SIGKILL write{moment}")) == 0:
            break
        assert "damaged" not in run(tiny, folder).err
        assert_same_run(folder, uninterrupted)
        assert set(contents(folder)) == set(contents(uninterrupted))
    assert 60 < moment < 200


@pytest.mark.parametrize("stride", [37, pytest.param(4, marks=pytest.mark.slow)])
def test_sigkill_while_a_finished_run_gets_a_further_stage(start, tiny, tmp_path, stride):
    (file := tiny.with_name(f"further{stride}.toml")).write_text(
        f"{TINY}[stages.b]\nstate.jastrow = true"
    )
    short = "optimize.steps=1"
    run(tiny, first := tmp_path / "first", short)
    run(file, whole := shutil.copytree(first, tmp_path / "whole"), short)
    for moment in itertools.count(0, stride):
        folder = shutil.copytree(first, tmp_path / str(moment))
        if status(start(file, folder, f"SIGKILL write{moment}", "--set", short)) == 0:
            break
        assert "damaged" not in run(file, folder, short).err
        assert_same_run(folder, whole)
        assert (
            len({frozenset(y.relative_to(x) for y in x.rglob("*")) for x in (folder, whole)}) == 1
        )
    assert moment > 40


def test_a_second_ctrl_c_waits_for_nothing(tiny, tmp_path):
    ours, theirs = os.openpty()
    command = [
        sys.executable,
        "-m",
        "tests.vmc.run.launch",
        "hangs 1",
        "run",
        tiny,
        "--out",
        tmp_path,
    ]
    with subprocess.Popen(command, cwd=ROOT, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        try:
            said = b""
            for sign in (b"Hanging", b"Ctrl-C again"):
                while sign not in said:
                    said += os.read(ours, 4096)
                process.send_signal(signal.SIGINT)
            assert process.wait(60) == 75
        finally:
            process.kill()
            os.close(ours)
    assert "after step 1" in run(tiny, tmp_path).out


@pytest.mark.parametrize("steps", [20, pytest.param(60, marks=pytest.mark.slow)])
def test_sigkill_at_random_moments(start, tiny, tmp_path, steps):
    length, folder = f"optimize.steps={steps}", tmp_path / "killed"
    rng, done = random.Random(0), 0
    while True:
        process = start(tiny, folder, "none", "--set", length)
        wait_for_a_step(process, folder, min(done, steps - 1))
        time.sleep(rng.uniform(0, 0.02))
        process.kill()
        assert status(process) in (0, -signal.SIGKILL)
        done = (folder / "log.jsonl").read_bytes().count(b"\n")
        assert fv.load(folder).bond_dim == 2
        if done == steps:
            break
    run(tiny, folder, length)
    run(tiny, tmp_path / "whole", length)
    assert_same_run(folder, tmp_path / "whole")


def test_a_quota_that_cuts_a_checkpoint_short(start, tiny, uninterrupted, tmp_path):
    assert status(start(tiny, tmp_path, "quota 3")) == 1
    assert "after step 3" in run(tiny, tmp_path).out
    assert_same_run(tmp_path, uninterrupted)


def test_a_second_launch_leaves_a_live_run_alone(start, tiny, tmp_path):
    process = start(tiny, tmp_path, "none", "--set", "optimize.steps=1e6")
    wait_for_a_step(process, tmp_path, 1)
    assert f"process {process.pid}" in refusal(cli("run", tiny, "--out", tmp_path))
    assert cli("measure", tmp_path).status == 0
    process.terminate()
    assert status(process) == 75
    steps = [row["step"] for row in log(tmp_path)]
    assert steps == list(range(1, len(steps) + 1))


def mpi_command(ranks, source, out, mishap="none", *options):
    pytest.importorskip("mpi4py")
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    script = [sys.executable, "-m", "tests.vmc.run.launch", mishap]
    return [mpiexec, "-n", str(ranks), *script, "run", source, "--out", out, *options]


def mpi(*arguments):
    return subprocess.run(
        mpi_command(*arguments), cwd=ROOT, capture_output=True, text=True, timeout=PATIENCE
    )


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_any_number_of_ranks_gives_one_result(tiny, uninterrupted, tmp_path, ranks):
    done = mpi(ranks, tiny, tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Energy") == 1
    assert_same_run(tmp_path, uninterrupted, rounding=1e-8)


def test_a_signal_to_one_rank_then_other_numbers_of_ranks(tiny, uninterrupted, tmp_path):
    done = mpi(2, tiny, tmp_path, "SIGUSR1 1 1", "--set", "compute.checkpoint_interval=1h")
    assert (done.returncode, done.stderr.count("Stopped by SIGUSR1")) == (75, 1), done.stderr
    done = mpi(3, tiny, tmp_path, "SIGKILL 4 2")
    assert done.returncode not in (0, 75) and "after step 2" in done.stdout
    assert "after step 4" in run(tiny, tmp_path).out
    assert_same_run(tmp_path, uninterrupted, rounding=1e-8)


@pytest.mark.slow
def test_a_measurement_goes_on_with_other_numbers_of_ranks(tiny, tmp_path):
    longer = "measure.samples=544", "measure.walkers=34", "measure.observables=all"
    run(tiny, tmp_path / "whole", *longer)
    folder, options = tmp_path / "cut", ("--set", *longer)
    assert mpi(2, tiny, folder, "SIGUSR1 piece11 1", *options).returncode == 75
    done = mpi(3, tiny, folder, "SIGTERM piece1 2", *options)
    assert done.returncode == 75 and "saved measurement" in done.stdout
    assert "saved measurement" in run(tiny, folder, *longer).out
    assert_same_run(folder, tmp_path / "whole", rounding=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "share"), [(1, 0.7), (2, 0.3)])
def test_kills_and_signals_at_random_moments_of_every_phase(start, tmp_path, ranks, share):
    """MISHAPS=200 in the environment sets their number, for both cases together."""
    count, rng = max(3, round(share * int(os.environ.get("MISHAPS", 9)))), random.Random(ranks)
    (file := tmp_path / "run.toml").write_text(EVERY_PHASE)

    def launched(folder, mishap="none"):
        if ranks == 1:
            return status(start(file, folder, mishap))
        return mpi(ranks, file, folder, mishap).returncode

    whole = tmp_path / "whole"
    assert launched(whole) == 0
    # For each phase, after at most how many of its pieces a mishap is set off.
    phases, pieces, struck, runs = ("first_state", "step", "measure"), (40, 4, 12), Counter(), 0

    def reached(folder):
        if not (folder / "checkpoint.npz").exists():
            return 0
        return 1 + (folder / "state.npz").exists()

    while struck.total() < count or {phase for phase, _ in struck} != set(phases):
        folder, runs = tmp_path / str(runs), runs + 1
        assert runs < 5 + count
        # Several to a run, so that some hit work that was itself resumed.
        for planned in sorted([0, 1, 2] * min(4, count // 3)):
            k, kind = max(planned, reached(folder)), rng.choice(["SIGKILL", "SIGTERM", "SIGUSR1"])
            moment = f"{phases[k]}:{rng.randrange(pieces[k])}:{rng.uniform(0, 0.02)}"
            outcome = launched(folder, f"{kind} {moment} {rng.randrange(ranks)}")
            # Just after a run has ended, any signal ends the process.
            if (folder / "result.json").exists():
                break
            assert outcome not in (0, 1, 2) and (outcome == 75) == (kind != "SIGKILL")
            struck[phases[reached(folder)], kind] += 1
        assert launched(folder) == 0
        assert_same_run(folder, whole)
        assert set(contents(folder)) == set(contents(whole))
    print(f"{ranks} ranks, {runs} runs: {sorted(struck.items())}")


def test_a_signal_to_the_launcher(tiny, tmp_path):
    command = mpi_command(2, tiny, tmp_path, "none", "--set", "optimize.steps=1e6")
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, text=True) as job:
        try:
            assert any(line.startswith("step 1/") for line in job.stderr)
        finally:
            job.terminate()
        said = job.stderr.read()
    assert f"Stopped by SIGTERM. Step {len(log(tmp_path))} is saved" in said


@pytest.mark.parametrize(
    ("mishap", "message"), [("error 3 1", "this rank broke"), ("quota 3 0", "File too large")]
)
def test_one_rank_failing_ends_the_job(tiny, uninterrupted, tmp_path, mishap, message):
    done = mpi(2, tiny, tmp_path, mishap)
    assert done.returncode == 1 and message in done.stderr, done.stderr
    run(tiny, tmp_path)
    assert_same_run(tmp_path, uninterrupted, rounding=1e-8)


def test_bad_input_under_mpi_is_one_line(tiny, uninterrupted):
    done = mpi(2, tiny, uninterrupted, "none", "--set", "model.U=1")
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1), done.stderr
    assert "model.U" in done.stderr


def test_copies_from_a_foreign_launcher_write_nothing(tiny, tmp_path, monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    command = [sys.executable, "-m", "flatray_vmc", "run", tiny, "--out", tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 2 and "launcher" in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_run_on_opencl_is_killed_and_goes_on_there_and_on_the_cpu(tiny, tmp_path, ranks):
    opencl()
    options = "compute.dtype=float64", "compute.checkpoint_interval=0"
    run(tiny, whole := tmp_path / "whole", *options)
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", "2"] * (ranks - 1)
    for mishap, status in (("SIGKILL 1", -signal.SIGKILL), ("SIGTERM 3", 75)):
        words = [mishap, "run", tiny, "--out", tmp_path / "cut", "--set", "compute.kernels=opencl"]
        command = [*launcher, sys.executable, "-m", "tests.vmc.run.launch", *words, *options]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=PATIENCE)
        assert "opencl kernels" in done.stdout and done.returncode
        assert ranks > 1 or done.returncode == status, done.stderr
    assert "after step 4" in run(tiny, tmp_path / "cut", *options).out
    found, expected = ([x["energy"] for x in log(x)] for x in (tmp_path / "cut", whole))
    assert found == pytest.approx(expected, abs=1e-7)
