"""A state as the start for another sector."""

import json

import numpy as np
import pytest

import flatray_vmc as fv
from tests.vmc.run.support import run, write_tiny

LADDER = fv.Square((2, 3))
CASES = {
    "spin raised": (fv.hubbard, {"U": 4, "n_up": 3, "n_down": 3}, {"n_up": 4, "n_down": 2}),
    "electron removed": (fv.hubbard, {"U": 4, "n_up": 3, "n_down": 3}, {"n_down": 2}),
    "three added": (fv.hubbard, {"U": 4, "n_up": 1, "n_down": 2}, {"n_up": 3, "n_down": 3}),
    "t-j": (fv.t_j, {"J": 0.5, "n_up": 3, "n_down": 2}, {"n_up": 2}),
    "spins": (fv.heisenberg, {"n_up": 3}, {"n_up": 4}),
    "bosons": (fv.bose_hubbard, {"U": 4, "n": 4, "max_occupation": 2}, {"n": 5}),
    "parity": (fv.t_v, {"V": 1, "delta": 0.5, "parity": 0}, {"parity": 1}),
}


@pytest.mark.parametrize("start", [fv.simple_update, fv.mps_start])
@pytest.mark.parametrize("name", CASES)
def test_the_moved_state_is_low_in_its_new_sector(name, start):
    model, keys, changed = CASES[name]
    old, new = model(LADDER, **keys), model(LADDER, **keys | changed)
    moved = fv.in_sector(start(old, bond_dim=4), new)
    assert moved.space == new.space and np.all(fv.state_vector(moved) != 0)
    lowest, hot = fv.exact_energy(new), fv.observables.mean_diagonal(new)
    assert lowest - 1e-6 < fv.exact_expectation(moved, new) < lowest + 0.5 * (hot - lowest)


@pytest.mark.filterwarnings("ignore::flatray_vmc.ConvergenceWarning")
def test_a_sampled_choice_optimises_to_the_new_ground_state():
    old, new = (fv.hubbard(fv.Square((1, 9)), U=4, n_up=4, n_down=n) for n in (4, 3))
    moved = fv.in_sector(fv.mps_start(old, bond_dim=8), new)
    end = fv.optimize(moved, new, steps=80, samples=256).state
    assert fv.exact_expectation(end, new) < 0.98 * fv.exact_energy(new)


def test_a_jastrow_factor_comes_along_and_the_rest_is_dropped():
    old, new = (fv.hubbard(LADDER, U=4, n_up=2, n_down=n) for n in (2, 3))
    peps, table = fv.simple_update(old, bond_dim=2, starts=1), np.full((6, 4, 6, 4), 0.01)
    psi = fv.Symmetrized(fv.Jastrow(fv.NeuralPEPS.from_peps(peps), table), ["spin_flip"], [1])
    moved = fv.in_sector(psi, new)
    assert type(moved.inner) is fv.PEPS and np.allclose(moved.table, table)
    np.testing.assert_array_equal(fv.in_sector(peps, old).parameters, peps.parameters)
    with pytest.raises(ValueError, match="same lattice"):
        fv.in_sector(peps, fv.hubbard(fv.Square((3, 2)), U=4, n_up=2, n_down=3))
    with pytest.raises(TypeError, match="a state, and then a Hamiltonian"):
        fv.in_sector(new, peps)


def test_a_run_file_starts_from_another_sector_and_finds_its_gaps(tmp_path):
    run(file := write_tiny(tmp_path), first := tmp_path / "first")
    keys = f"start.from={first}", "model.n_up=1", "optimize.steps=60", "gaps.charge=true"
    said = run(file, out := tmp_path / "out", *keys)
    result, H = (
        json.loads((out / "result.json").read_text()),
        fv.hubbard(fv.Square((2, 2)), U=8.0, n_up=1, n_down=1),
    )
    assert "has n_up=2, n_down=1" in said.err and fv.load(out).space == H.space
    assert result["energy"] < 0.8 * fv.exact_energy(H) and (out / "gaps.json").exists()
