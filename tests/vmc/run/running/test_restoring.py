"""Whatever happens to a file of a run, no command gives a traceback, and nothing is lost."""

import json
import os
import shutil
import subprocess
import sys

import pytest

import flatray_vmc as fv
from flatray_vmc.storage import Archive, atomic
from tests.vmc.run.support import assert_same_run, cli, contents, refusal, result, run

FILES = [
    *("result.json", "observables.json", "observables.csv", "log.jsonl", "resolved.toml"),
    *("state.npz", "checkpoint.npz", "checkpoint.previous.npz"),
]
MISHAPS = {
    "missing": lambda file: file.unlink(),
    "empty": lambda file: file.write_bytes(b""),
    "cut": lambda file: os.truncate(file, file.stat().st_size // 3),
    "foreign": lambda file: file.write_text('{"steps": 6, "observables": {"density": 1}}\n'),
    "binary": lambda file: file.write_bytes(bytes(range(256))),
    "deep": lambda file: file.write_text("[" * 10**5 + "\n"),
}


@pytest.fixture
def finished(uninterrupted, tmp_path):
    return shutil.copytree(uninterrupted, tmp_path / "finished")


@pytest.mark.parametrize("mishap", MISHAPS)
@pytest.mark.parametrize("name", FILES)
def test_a_finished_run_survives_any_one_file(tiny, finished, uninterrupted, name, mishap):
    MISHAPS[mishap](finished / name)
    spoilt = contents(finished).get(name)
    said = run(tiny, finished).err
    after, whole = contents(finished), contents(uninterrupted)
    if name.startswith(("result", "state", "checkpoint.npz")) and spoilt is not None:
        assert name in said and spoilt in after.values()
    # The observables are the user's own last measurement, which is never replaced unasked.
    for other in set(FILES[:6]) - ({name} if name.startswith("observables") else set()):
        assert after[other] == whole[other], other
    if name.startswith("observables") and mishap == "missing":
        assert name in said


@pytest.mark.parametrize("mishap", ["missing", "foreign", "deep"])
@pytest.mark.parametrize("name", FILES[:2] + FILES[3:6])
def test_the_other_commands_work_or_name_the_file(finished, name, mishap, monkeypatch):
    monkeypatch.setattr("flatray_vmc.run.reporting.plots.write_figure", lambda *_: None)
    MISHAPS[mishap](finished / name)
    for command in ("plot", "measure", "run"):
        outcome = cli(command, finished, plots=command == "plot")
        assert outcome.status == 0 or (mishap != "missing" and name in refusal(outcome))


@pytest.mark.parametrize("edit", [{"energy": -1.0}, {"energy": "low"}, {"warnings": None}])
def test_an_edited_result_is_never_reported(tiny, finished, uninterrupted, edit):
    expected = run(tiny, finished).out
    for copy in ("result.edited.json", "result.edited-2.json"):
        (finished / "result.json").write_text(text := json.dumps(result(uninterrupted) | edit))
        assert run(tiny, finished).out == expected
        assert (finished / copy).read_text() == text
    assert result(finished) == result(uninterrupted)


def test_a_note_in_the_result_stays(tiny, finished):
    (finished / "result.json").write_text(json.dumps(result(finished) | {"note": "figure 3"}))
    assert not run(tiny, finished).err.count("restored") and "note" in result(finished)


def test_the_state_of_another_run_is_set_aside(tiny, finished, uninterrupted):
    shutil.copy(tiny.with_name("start.npz"), finished / "state.npz")
    assert "state.edited.npz" in run(tiny, finished).err
    assert_same_run(finished, uninterrupted)


def test_a_continued_run_keeps_its_last_state_and_measurement(tiny, finished):
    assert cli("measure", finished, "--samples", 96).status == 0
    before = contents(finished)
    run(tiny, finished, "optimize.steps=7")
    for name in ("state.npz", "observables.json", "observables.csv"):
        assert (finished / name.replace(".", ".previous.")).read_bytes() == before[name]


@pytest.mark.parametrize(
    "edit",
    [{"progress": {"step": "6"}}, {"progress": []}, {"run": {}}, {"progress": {"step": -1}}],
)
def test_an_edited_header_is_named(tiny, finished, edit):
    for name in ("state.npz", "checkpoint.npz"):
        archive = Archive.read(finished / name)
        Archive(archive.header | edit, archive.arrays).write(finished / name)
    assert "checkpoint.npz" in refusal(cli("run", tiny, "--out", finished))
    for command in ("measure", "plot"):
        assert "state.npz" in refusal(cli(command, finished))


def test_a_save_removes_the_partial_files_of_dead_writers_only(tiny, tmp_path):
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as dead:
        dead.wait()
    writers = [(atomic._host(), dead.pid), (atomic._host(), os.getpid()), ("0" * 8, dead.pid)]
    files = [tmp_path / f".a.npz.{host}-{pid}-00.flatray-partial" for host, pid in writers]
    for file in files:
        file.touch()
    fv.save(fv.load(tiny.with_name("start.npz")), tmp_path / ("a" * 250))
    assert [file.exists() for file in files] == [False, True, True]
