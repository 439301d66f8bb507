"""Runs that gain nothing say so, and lose nothing."""

import json
import warnings

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.driver.setback import setback
from flatray_vmc.driver.trend import stalled
from flatray_vmc.sampling import Sampling, sampled_energy
from flatray_vmc.start import random_peps
from tests.vmc.run.support import cli, run

H = fv.heisenberg(fv.Square((2, 4)))
NOISY = {"samples": 32, "learning_rate": 3.0, "schedule": "constant", "max_step": 0.3}


@pytest.fixture(scope="module")
def good():
    return fv.optimize(fv.simple_update(H, bond_dim=2), H, steps=40, samples=256)


@pytest.mark.parametrize("steps", [12, 60])
@pytest.mark.parametrize("goes_on", [False, True])
def test_a_worse_state_is_not_returned(good, steps, goes_on):
    with pytest.warns(fv.ConvergenceWarning, match="did not lower the energy"):
        result = fv.optimize(good if goes_on else good.state, H, steps=steps, **NOISY)
    np.testing.assert_array_equal(result.state.parameters, good.state.parameters)
    reached = fv.optimize(result, H, steps=0)._end.state
    assert fv.exact_expectation(reached, H) > fv.exact_expectation(good.state, H) + 0.1


def test_a_comparison_that_fails_is_named_and_keeps_the_result(good, monkeypatch):
    def too_large(*_, **__):
        raise ValueError("It does not fit the memory.")

    monkeypatch.setattr("flatray_vmc.driver.setback.sampled_energy", too_large)
    with pytest.warns(fv.ConvergenceWarning, match="comparing them failed: It does not fit"):
        result = fv.optimize(good.state, H, steps=12, **NOISY)
    assert not np.array_equal(result.state.parameters, good.state.parameters)


def test_a_schedule_that_is_taken_out_of_a_run_file_is_gone(tmp_path):
    keys = ["lattice.shape=2x2", "model.n_up=2", "state.bond_dim=2", "measure.samples=256"]
    run("heisenberg-4x4", tmp_path, *keys, "optimize.steps=2", "optimize.schedule=sqrt")
    said = run("heisenberg-4x4", tmp_path, *keys, "optimize.steps=3")
    assert 'optimize.schedule from "sqrt" to not set' in said.out


def test_harm_in_configurations_that_the_steps_never_draw_is_found():
    """The steps' energies stay at -0.225, and their result has -0.22 or more."""
    raising = np.eye(5, k=-1)
    rotor = fv.Site(
        5, {"R": raising, "L": raising.T}, numbers={"m": [-2, -1, 0, 1, 2]}, name="rotor"
    )
    o = fv.SiteOperators(fv.Space(lattice := fv.Square((3, 5)), rotor, m=0))
    hops = sum(o.named(i, "R") * o.named(j, "L") for i, j in lattice.bonds)
    charging = sum(o.named(i, "m") ** 2 for i in range(15))
    mott = fv.Hamiltonian(charging - 0.1 * (hops + hops.adjoint()))
    with warnings.catch_warnings(action="ignore", category=fv.ConvergenceWarning):
        end = fv.optimize(fv.simple_update(mott, bond_dim=3), mott, steps=30, samples=256).state
    assert fv.measure(end, mott).mean < -0.2235


def test_nor_is_it_written_by_a_run_file(good, tmp_path):
    fv.save(good.state, start := tmp_path / "start.npz")
    keys = ["lattice.shape=2x4", "model.n_up=4", "state.bond_dim=2", f"start.from={start}"]
    keys += [f"optimize.{key}={x}" for key, x in NOISY.items()]
    out = tmp_path / "out"
    for steps in (4, 20):  # The second launch finds the start in the checkpoint.
        said = run("heisenberg-4x4", out, *keys, f"optimize.steps={steps}", "measure.samples=512")
    result = json.loads((out / "result.json").read_text())
    assert "did not lower" in said.err and "did not lower" in result["warnings"][-1]
    assert abs(result["energy"] - fv.exact_expectation(good.state, H)) < 4 * result["error"]
    np.testing.assert_array_equal(fv.load(out).parameters, good.state.parameters)
    (out / "state.npz").unlink()
    cli("run", out)
    np.testing.assert_array_equal(fv.load(out / "state.npz").parameters, good.state.parameters)


def test_a_variance_that_is_high_for_the_bonds_is_named():
    torus = fv.heisenberg(fv.Square((6, 6), periodic=(True, True)), J2=0.5)

    def said(variance, bond_dim):
        steps = [{"energy": -17.3, "variance": variance, "step_length": 0.01}] * 60
        return stalled(steps, 0.05, torus, random_peps(torus.space, bond_dim=bond_dim))

    assert "V-score" in said(2.5, 3) and "translations" in said(2.5, 3)
    assert said(0.5, 3) is None and said(1.5, 2) is None and said(1.5, 6)


@pytest.mark.slow
def test_a_frustrated_torus_leaves_its_start_and_says_what_it_lacks():
    """Its start has a large variance, so at the first rate every step is noise, and is cut."""
    torus = fv.heisenberg(fv.Square((6, 6), periodic=(True, True)), J2=0.5)
    with pytest.warns(fv.ConvergenceWarning, match="still falling|over its translations"):
        steps = fv.optimize(fv.simple_update(torus, bond_dim=3), torus).history
    assert np.median([x.step_length for x in steps[100:]]) < 0.05
    first, last = (np.mean([x.energy for x in part]) / 36 for part in (steps[:3], steps[-50:]))
    assert last < min(first - 0.002, -0.48)


@pytest.mark.parametrize("gained", [True, False])
def test_only_a_clear_gain_ends_the_comparison_at_its_first_look(good, gained, monkeypatch):
    sizes = []

    def counted(psi, hamiltonian, options, **rest):
        sizes.append(options.samples)
        return sampled_energy(psi, hamiltonian, options, **rest)

    monkeypatch.setattr("flatray_vmc.driver.setback.sampled_energy", counted)
    states = (random_peps(H.space, bond_dim=2), good.state)[:: 1 if gained else -1]
    steps = [{"energy": -4.0, "error": 0.01, "acceptance": 0.3}] * 160
    message = setback(states, H, Sampling(samples=512), None, steps)
    assert (message is None) == gained
    assert sizes == [2048] * 2 + [10240] * 2 * (not gained)
