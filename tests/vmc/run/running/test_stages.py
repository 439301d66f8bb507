"""Several stages in one run, and the wrappers' keys."""

import json
import shutil
import tomllib

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.driver.extrapolation import extrapolated
from flatray_vmc.driver.trend import still_falling
from flatray_vmc.run.reading.settings import read_settings, to_toml
from flatray_vmc.run.reporting import results
from flatray_vmc.run.running import job
from tests.vmc.run.support import (
    TINY,
    amplitudes,
    assert_honest,
    assert_same_run,
    cli,
    log,
    refusal,
    result,
    run,
)

STAGES = """
[stages.grown]
state.bond_dim = 4
optimize.steps = 3
optimize.learning_rate = 0.05

[stages.jastrow]
state.jastrow = true
optimize.samples = 40
optimize.max_step = "none"

[stages.network]
state = { ansatz = "nn-peps", channels = 2, heads = "shared" }
optimize.learning_rate = "auto"

[stages.projected]
state.symmetrize = "reflect-rows, reflect_columns"
optimize.steps = 2
measure = { samples = 1024, walkers = 256, burn_in = 16 }
"""


@pytest.fixture(scope="module")
def staged(tiny):
    (file := tiny.with_name("staged.toml")).write_text(TINY + STAGES)
    return file


@pytest.fixture(scope="module")
def whole(staged, tmp_path_factory):
    run(staged, folder := tmp_path_factory.mktemp("whole"), plots=True)
    return folder


def test_each_stage_goes_on_from_the_last(whole):
    rows, stages = log(whole), result(whole)["stages"]
    assert [row["step"] for row in rows] == list(range(1, 18))
    assert [(x["name"], x["steps"]) for x in stages] == [
        *[("first", 6), ("grown", 9), ("jastrow", 12), ("network", 15), ("projected", 17)]
    ]
    assert [rows[k]["learning_rate"] for k in (6, 9)] == [0.05, 0.05]
    assert rows[12]["learning_rate"] == rows[0]["learning_rate"] and rows[12]["stage"] == "network"
    psi = fv.load(whole)
    assert psi.inner.inner.network.channels == 2 and psi.inner.inner.bond_dim == 4
    assert psi.inner.table.any() and (whole / "energy.png").exists()
    assert assert_honest(whole) < stages[0]["energy"]


def test_a_new_stage_starts_at_the_state_of_the_last(staged, tmp_path):
    idle = [f"stages.{x}.optimize.steps=0" for x in ("network", "projected")]
    run(staged, tmp_path, *idle, "stages.network.state.strength=0")
    before, after = (amplitudes(fv.load(tmp_path / f"stage-{x}")) for x in ("jastrow", "network"))
    np.testing.assert_allclose(after, before)


@pytest.mark.parametrize("calls", [6, 8, 12, 20, 26])
def test_a_run_that_is_stopped_anywhere_ends_alike(staged, whole, tmp_path, calls, monkeypatch):
    left = iter(range(calls, -9999, -1))
    with monkeypatch.context() as patch:
        patch.setattr(job.StopRequests, "reason", lambda *_: None if next(left) > 0 else "SIGTERM")
        run(staged, tmp_path, status=75)
    run(tmp_path, tmp_path)
    assert_same_run(tmp_path, whole)


def test_stages_can_be_added_to_a_finished_run(tiny, staged, whole, tmp_path):
    run(tiny, tmp_path)
    assert "stages" not in result(tmp_path)
    run(staged, tmp_path)
    assert_same_run(tmp_path, whole)
    assert "Finished before" in run(staged, tmp_path).out
    assert "has begun the stages" in refusal(cli("run", tiny, "--out", tmp_path))
    other = "stages.grown.state.bond_dim=6"
    assert "stages.grown.state.bond_dim is 4" in refusal(
        cli("run", staged, "--out", tmp_path, "--set", other)
    )
    outcome = run(staged, tmp_path, "optimize.steps=9", "stages.projected.optimize.steps=3")
    assert "ignored: optimize.steps from 6" in outcome.err and result(tmp_path)["steps"] == 18
    assert tomllib.loads((tmp_path / "resolved.toml").read_text())["optimize"]["steps"] == 6


@pytest.mark.parametrize(
    ("change", "applied", "ignored"),
    [
        ("optimize.steps=3", "stages.b.optimize.steps from 2 to 3", None),
        ("measure.samples=96", "stages.b.measure.samples from 64 to 96", None),
        ("stages.b.optimize.steps=1", None, "stages.b.optimize.steps from 2 to 1"),
        ("optimize.shift=0.1", None, "optimize.shift from"),
        ("stages.a.optimize.samples=50", None, "stages.a.optimize.samples from 40 to 50"),
    ],
)
def test_a_change_is_either_announced_or_has_no_effect(
    inheriting, tmp_path, change, applied, ignored
):
    file, folder = inheriting
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    outcome = run(file, tmp_path, change)
    if applied:
        assert f"Changed: {applied}" in outcome.out and "ignored" not in outcome.err
        assert result(tmp_path) != result(folder)
    else:
        assert f"ignored: {ignored}" in outcome.err and "Changed" not in outcome.out
        assert (tmp_path / "checkpoint.npz").read_bytes() == (
            folder / "checkpoint.npz"
        ).read_bytes()


@pytest.fixture(scope="module")
def inheriting(tiny, tmp_path_factory):
    stages = "[stages.a]\noptimize.samples = 40\n[stages.b]\nstate.jastrow = true\n"
    (file := tiny.with_name("heirs.toml")).write_text(
        TINY.replace("steps = 6", "steps = 2") + stages
    )
    run(file, folder := tmp_path_factory.mktemp("heirs"))
    return file, folder


def test_the_state_of_any_stage_can_be_measured(whole, tmp_path):
    for folder, steps in ((whole / "stage-grown", 9), (whole, 17)):
        assert cli("measure", folder, "--samples", 512, "--out", tmp_path).status == 0
        found = json.loads((tmp_path / "observables.json").read_text())
        assert (found["steps"], found["samples"]) == (steps, 512)


def test_resolved_stages_read_the_same():
    settings = read_settings(tomllib.loads(TINY + STAGES))
    assert read_settings(tomllib.loads(to_toml(settings))) == settings
    assert settings["stages"]["projected"]["optimize"]["max_step"] is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[stages]]\noptimize.steps = 1", "[stages.grown]"),
        ("[stages.a]\nsteps = 1", "Write optimize.steps"),
        ("[stages.a]\nmodel.U = 1", "All stages share [model]"),
        ("[stages.first]", "is taken"),
        pytest.param(f'[stages."{"ä" * 125}"]', "too long", id="long name"),
        ('[stages."../a"]', "letters, digits"),
        ("[stages.a]\nstate.layers = 2", "stages.a.state.layers"),
        (
            "[stages.a]\nstate.bond_dim = 4\n[stages.b]\nstate.bond_dim = 2",
            "[stages.b]: bond_dim=2",
        ),
        ("[stages.a]\nstate.symmetrize = ['spin_flip']", "as many up as down"),
        ("[stages.a]\nstate.symmetrize = ['flip']", "one of spin_flip"),
        ("[stages.a]\nstate.sector = [1]", "for each entry of state.symmetrize"),
        ("[stages.a]\nstate.ansatz = 'mps'", "cannot become 'mps'"),
        ("[stages.a]\noptimize.samples = 1e9", "[stages.a.optimize]"),
        ("[stages.a]\noptimize.method = 'adamant'", "[stages.a.optimize]"),
    ],
)
def test_a_bad_stage_is_refused_before_any_work(tiny, tmp_path, text, message):
    (file := tiny.with_name(f"{tmp_path.name}.toml")).write_text(f"{TINY}\n{text}\n", "utf-8")
    assert message in refusal(cli("run", file, "--out", tmp_path / "run"))
    assert not (tmp_path / "run").exists()


def test_a_start_keeps_the_wrappers_that_are_asked_for(tiny, whole, tmp_path):
    start = [f"start.from={whole}", "state.bond_dim=4", "state.ansatz=nn-peps", "optimize.steps=0"]
    keep = ["state.jastrow=true", "state.symmetrize=reflect_columns reflect_rows"]
    assert not run(tiny, tmp_path / "same", *start, *keep).err
    # The images are summed in the order of their names, which is another here.
    found, old = fv.load(tmp_path / "same"), fv.load(whole)
    assert (found.symmetries[::-1], found.sector[::-1]) == (old.symmetries, old.sector)
    expected = fv.Symmetrized(old.inner, found.symmetries, sector=found.sector)
    np.testing.assert_array_equal(amplitudes(found), amplitudes(expected))
    err = run(tiny, tmp_path / "bare", *start).err
    assert "drops its Jastrow" in err and "drops its projection" in err
    assert fv.load(tmp_path / "bare").ansatz == "nn-peps"


def test_a_product_of_symmetries_has_one_name(tiny, tmp_path):
    run(tiny, tmp_path, "optimize.steps=1", "state.symmetrize=Reflect-Columns * reflect_rows")
    assert fv.load(tmp_path).symmetries == ("reflect_rows*reflect_columns",)
    run(tiny, tmp_path, "optimize.steps=2", "state.symmetrize=reflect_rows*reflect_columns")


def test_a_network_that_was_once_the_default_resumes_and_starts_runs(tiny, tmp_path):
    network = ["state.ansatz=nn-peps", "optimize.steps=1"]
    run(tiny, tmp_path / "old", *network, "state.layers=2", "state.channels=16")
    run(tiny, tmp_path / "old", *network, "optimize.steps=2")
    run(tiny, tmp_path / "new", *network, f"start.from={tmp_path / 'old'}")
    assert [fv.load(tmp_path / x).network.reach for x in ("old", "new")] == [2, 2]
    assert "layers = 2" in (tmp_path / "old" / "resolved.toml").read_text()


def test_the_extrapolation_is_the_line_through_the_best_states():
    line = extrapolated([-1, -4.0, -4.5, -4.75], [0.01] * 4, [3, 2, 1, 0.5])
    assert line.points == [1, 2, 3] and (line.energy, line.slope) == pytest.approx((-5, 0.5))
    assert line.error == pytest.approx(0.01 * 1.5**0.5)
    assert extrapolated([-4, -4.5], [0.01] * 2, [1, 2]) is None
    assert extrapolated([-10, -9.9, -9.8], [0.001] * 3, [0.5, 0.2, 0.6]) is None
    assert extrapolated([-4, -4.5], [0.01, None], [2, 1]) is None


@pytest.mark.parametrize("other", ["spin_flip", "spin_flip*reflect_rows"])
def test_the_extrapolation_keeps_to_one_sector(other):
    rows = [(-1, 3, {}), (-1.5, 2.9, {other: 1}), (-2, 1, {"spin_flip": -1, "reflect_rows": 1})]
    stages = [{"energy": e, "error": 0.01, "variance": v, "sector": x} for e, v, x in rows]
    assert results.of_stages(stages)["extrapolation"]["points"] == [0, 2]


def test_a_misspelt_stage_is_refused(staged, tmp_path):
    outcome = cli("run", staged, "--out", tmp_path, "--set", "stages.grwon.optimize.steps=1")
    assert "'grwon', but the run has grown" in refusal(outcome)


def test_only_a_falling_energy_is_said_to_fall():
    noise = np.random.default_rng(0).normal(-10, 0.05, (200, 200))
    assert sum(still_falling(x) is not None for x in noise) <= 2
    assert all(still_falling(x - 2e-3 * np.arange(200)) for x in noise)


def test_a_run_that_ends_too_early_says_so(tiny, tmp_path):
    slow = {"steps": 64, "learning_rate": 2e-3, "samples": 256}
    outcome = run(tiny, tmp_path, *(f"optimize.{key}={x}" for key, x in slow.items()))
    assert "still falling" in outcome.out and result(tmp_path)["still_falling"]
    psi = fv.load(tiny.with_name("start.npz"))
    with pytest.warns(fv.ConvergenceWarning, match="Raise `steps`"):
        fv.optimize(psi, fv.hubbard(psi.space.lattice, U=8, n_up=2, n_down=1), **slow)
