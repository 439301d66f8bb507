"""Runs that earlier releases wrote still open, and go on.

`release-1` is from commit 31c3681 and `release-2` from a53b432. Each ran its `run.toml` until it
was killed, but for `finished`, and then gave the amplitudes. Never write these files anew.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import flatray_vmc as fv
from tests.vmc.run.support import amplitudes, cli, log, result, run

RUNS = sorted(file.parent for file in Path(__file__).parent.glob("release-*/*/run.toml"))
FINISHED = [folder for folder in RUNS if folder.name == "finished"]
QUICK = ("release-1/truncated", "release-2/stages", "release-2/measuring")


def name_of(folder):
    return f"{folder.parent.name}/{folder.name}"


def test_all_are_found():
    assert len(RUNS) == 15


@pytest.mark.parametrize("folder", RUNS, ids=name_of)
def test_the_state_keeps_its_amplitudes(folder):
    expected = json.loads((folder.parent / "amplitudes.json").read_text())[folder.name]
    configs = np.array([list(map(int, config)) for config in expected])
    psi = fv.load(folder, dtype="complex128" if folder.name == "own-site" else "float64")
    np.testing.assert_allclose(
        amplitudes(psi, configs), list(map(complex, expected.values())), rtol=1e-8, atol=1e-14
    )


@pytest.mark.parametrize(
    ("folder", "source"),
    [
        pytest.param(
            folder,
            source,
            id=f"{name_of(folder)}/{source}",
            marks=() if name_of(folder) in QUICK and source == "run.toml" else pytest.mark.slow,
        )
        for folder in RUNS
        for source in ("run.toml", "resolved.toml")
        if folder not in FINISHED
    ],
)
def test_a_killed_run_goes_on(folder, source, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    said = run(tmp_path / source, tmp_path, "compute.backend=numpy").out
    assert f"after step {len(log(folder))} of" in said
    assert [x for x in said.splitlines() if "Changed" in x and "backend" not in x] == []
    assert "Going on with the saved" not in said  # Only the release that left it can finish it.
    assert log(tmp_path)[: len(log(folder))] == log(folder)
    assert len(log(tmp_path)) == result(tmp_path)["steps"] == (6 if folder.name == "stages" else 4)
    assert abs(fv.overlap(fv.load(folder), fv.load(tmp_path))) > 0.7


@pytest.mark.parametrize("folder", FINISHED, ids=name_of)
def test_a_finished_run_stays_until_it_gets_more_steps(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    assert "Finished before" in run(tmp_path / "run.toml", tmp_path).out
    assert result(tmp_path) == result(folder)
    assert cli("measure", tmp_path).status == 0
    run(tmp_path / "run.toml", tmp_path, "optimize.steps=5")
    assert json.loads((tmp_path / "result.previous.json").read_text()) == result(folder)
    assert log(tmp_path)[:-1] == log(folder)
    assert abs(fv.overlap(fv.load(folder), fv.load(tmp_path))) > 0.7
