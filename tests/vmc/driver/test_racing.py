"""A race among starts, and runs that stall."""

import functools
import json

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.driver import racing
from tests.vmc.run.running.test_saved_work import in_launches
from tests.vmc.run.support import assert_same_run, cli, refusal, run

pytestmark = pytest.mark.filterwarnings("ignore:The finalists")
SHORT = {"steps": 20, "samples": 64, "burn_in": 2}


def test_the_winner_is_the_lower_finalist_and_beats_a_simple_update():
    H = fv.hubbard(fv.Square((2, 3)), U=8, n_up=2, n_down=2)
    found = fv.race(H, bond_dim=2, entrants=3, **SHORT)
    (first, second), exact = found.finalists, fv.exact_expectation(found.state, H)
    assert first.energy <= second.energy and abs(first.energy - exact) < 4 * first.error
    assert exact < fv.exact_expectation(fv.simple_update(H, bond_dim=2), H)
    with pytest.raises(ValueError, match="entrants"):
        fv.race(H, bond_dim=2, entrants=1)


def test_annealing_weakens_only_the_diagonal():
    soft, H = (fv.hubbard(fv.Square((2, 2)), U=U, n_up=2, n_down=1) for U in (2, 8))
    assert racing._softened(H, 0.25).terms == pytest.approx(soft.terms)


def test_a_race_in_a_run_file_resumes_after_any_piece(tmp_path, monkeypatch):
    monkeypatch.setattr(racing, "race", functools.partial(racing.race, **SHORT))
    changes = "lattice.shape=2x2", "model.n_up=2", "model.n_down=1", "state.bond_dim=2"
    changes += "start.race=2", "optimize.steps=2", "optimize.samples=64", "measure.samples=128"
    assert run("hubbard-4x4", tmp_path / "whole", *changes).out.count("Finalists ") == 2
    words = "run", "hubbard-4x4", "--out", tmp_path / "cut", "--set", *changes
    assert len(in_launches(23, *words)) > 4
    assert_same_run(tmp_path / "cut", tmp_path / "whole")
    first, second = json.loads((tmp_path / "cut/result.json").read_text())["race"]["finalists"]
    assert first["energy"] <= second["energy"] < 0
    words = (
        "run",
        "hubbard-4x4",
        "--out",
        tmp_path / "bad",
        "--set",
        "start.race=2",
        "start.starts=2",
    )
    assert "Drop it, or start.starts" in refusal(cli(*words)._replace(out=""))


def test_steps_that_are_all_cut_short_are_named():
    H = fv.heisenberg(fv.Square((2, 3)), J2=0.5)
    psi, options = fv.simple_update(H, bond_dim=2), {"steps": 60, "samples": 16, "burn_in": 2}
    with pytest.warns(fv.ConvergenceWarning, match="cut short by `max_step`"):
        fv.optimize(psi, H, learning_rate=30, max_step=0.01, **options)


@pytest.mark.slow
def test_by_default_a_small_doped_lattice_finds_a_deep_minimum(tmp_path):
    changes = "lattice.shape=3x4", "model.n_up=5", "model.n_down=5", "optimize.steps=200"
    assert "A race of 6" in run("hubbard-4x4", tmp_path, *changes).out
    H = fv.hubbard(fv.Square((3, 4)), U=8, n_up=5, n_down=5)
    np.testing.assert_allclose(fv.exact_expectation(fv.load(tmp_path), H), -8.028, rtol=0.025)
