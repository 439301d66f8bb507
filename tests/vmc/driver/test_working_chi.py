"""An optimiser measures its chi, and nothing of that reaches a measurement."""

import json

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.driver import Stepper, working_chi
from flatray_vmc.optimizers import Optimizer
from flatray_vmc.sampling import MarkovChains, Sampling
from flatray_vmc.sampling.burn_in import warm_up
from flatray_vmc.sampling.moves import MetropolisRule
from flatray_vmc.sampling.streams import Purpose, Stream
from flatray_vmc.start import random_peps
from tests.vmc.driver.truncated import SPINS, easy_state, hard_state
from tests.vmc.run.support import run as run_command
from tests.vmc.sampling.born import born_p_value

pytestmark = [
    pytest.mark.filterwarnings("ignore::flatray_vmc.SamplingWarning"),
    pytest.mark.filterwarnings("ignore::flatray_vmc.ConvergenceWarning"),
]
SHORT = {"samples": 64, "burn_in": 4}


def chis(run):
    return [(x.chi, x.sweep_chi) for x in run.history]


def test_an_easy_state_is_optimised_at_a_small_chi_and_keeps_its_own():
    run = fv.optimize(psi := easy_state(), SPINS, steps=2, **SHORT)
    assert chis(run)[0] == (5, 2)
    assert (psi.chi, run.state.chi, run.state.chi_is_auto) == ("exact", "exact", True)
    assert (run.state.parameters != psi.parameters).any()


@pytest.mark.parametrize("chi", [7, "exact"])
def test_a_given_chi_is_obeyed(chi):
    run = fv.optimize(easy_state().with_chi(chi), SPINS, steps=2, **SHORT)
    assert {x.chi for x in run.history} == {run.state.chi} == {chi}
    assert run.history[0].sweep_chi == 2


def test_without_blur_the_sweeps_follow_the_state_itself():
    run = fv.optimize(easy_state().with_chi(7), SPINS, steps=1, blur=0, **SHORT)
    assert chis(run) == [(7, 7)]


def test_a_chi_that_is_far_too_small_makes_no_step():
    run = fv.optimize(hard_state(2), SPINS, steps=4, samples=128, burn_in=8)
    first, *_, last = run.history
    assert first.chi != 5 and last.chi == "exact"
    assert abs(first.energy - fv.exact_expectation(hard_state(2), SPINS)) < 4 * first.error


def test_a_run_that_goes_on_chooses_as_an_unbroken_one(tmp_path):
    options = Sampling(**SHORT), Optimizer()
    whole = fv.optimize(hard_state(), SPINS, steps=6, average=0, **SHORT)
    assert len(set(chis(whole))) > 1
    psi, progress, found = hard_state(), None, []
    for _ in whole.history:
        stepper = Stepper(psi, SPINS, *options, progress)
        record = stepper.step()
        found.append((record.chi, record.sweep_chi))
        fv.save(stepper.state, tmp_path / "psi.npz")
        psi, progress = fv.load(tmp_path / "psi.npz"), stepper.progress()
    assert found == chis(whole)
    np.testing.assert_array_equal(psi.parameters, whole.state.parameters)
    with pytest.raises(ValueError, match=r"saved chi.*damaged"):
        Stepper(psi, SPINS, *options, (progress[0], {"chi": np.full(5, np.nan)}))


def test_wrappers_and_networks_measure_it_too_but_a_tnf_is_defined_by_it():
    psi = easy_state()
    assert working_chi.WorkingChi().state(fv.Jastrow(psi)).chi == 5
    # A network's trials fit whole rows, which pays only against a wide exact boundary.
    for shape, chi in (((16, 4), "exact"), ((6, 6), 4)):
        space = fv.hubbard(fv.Square(shape), U=8, n_up=2, n_down=2).space
        network = fv.NeuralPEPS.from_peps(random_peps(space, bond_dim=4), channels=2)
        assert working_chi.WorkingChi().state(network).chi == chi
    tnf = fv.TNF.from_peps(psi, chi=10)
    assert working_chi.WorkingChi().state(tnf) is tnf and not tnf.cheaper_chis


@pytest.mark.parametrize(("shape", "cheaper"), [((4, 4), False), ((6, 6), True), ((1, 40), False)])
def test_the_exact_contraction_stays_only_where_it_is_cheap(shape, cheaper):
    psi = random_peps(fv.hubbard(fv.Square(shape), U=8, n_up=2, n_down=2).space, bond_dim=4)
    assert psi.chi == "exact" and bool(psi.cheaper_chis) == cheaper


def test_a_measurement_and_a_sampler_sweep_at_the_chi_of_the_state(monkeypatch):
    seen, sweep = set(), MetropolisRule.sweep
    monkeypatch.setattr(MetropolisRule, "sweep", lambda *x: seen.add(x[1].psi.chi) or sweep(*x))
    psi = easy_state().with_chi(7)
    fv.measure(psi, SPINS, samples=32, burn_in=1, check_chi=False)
    fv.sample(psi, SPINS, samples=32, burn_in=1)
    fv.Sampler(SPINS, samples=32, burn_in=1).draw(psi)
    assert seen == {7}


def test_the_measured_noise_is_that_of_all_samples():
    psi = hard_state(0.6)
    samples = (sampler := fv.Sampler(SPINS, samples=32, burn_in=4)).draw(psi.with_chi(5))
    changes = fv.local_energies(psi, SPINS, samples.configs) - samples.local_energies
    share, _ = working_chi._noise(sampler._chains, psi, samples._drawn)
    assert share == pytest.approx(samples.weights @ changes**2 / samples.variance) and share > 1e-4


def test_a_run_says_which_chi_each_phase_used(tmp_path, monkeypatch):
    # With so few samples, rounding would decide whether chi rises.
    monkeypatch.setattr(working_chi.WorkingChi, "checked", lambda self, *_: (self, False))
    fv.save(easy_state(), tmp_path / "start.npz")
    (tmp_path / "run.toml").write_text(
        "lattice.shape = [4, 4]\nmodel = {name = 'heisenberg', J2 = 0.5}\nstate.bond_dim = 5\n"
        "start.from = 'start.npz'\noptimize = {steps = 2, samples = 64, burn_in = 4}\n"
        "measure = {samples = 32, burn_in = 1}\ncompute.dtype = 'float64'"
    )
    said = run_command(tmp_path / "run.toml", tmp_path / "out").out
    result = json.loads((tmp_path / "out" / "result.json").read_text())
    assert result["chi_by_step"] == [{"step": 1, "chi": 5, "sweep_chi": 2}]
    assert "sweeps 2; steps 5; measurement exact" in said


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.3])
def test_cheap_sweeps_that_pass_their_check_follow_the_born_rule(noise):
    psi, walkers = hard_state(noise), 8192
    chains = MarkovChains(psi, SPINS, Sampling(samples=walkers, burn_in=8), 1)
    chains.fit(chains.bytes_of(psi), {}, psi)
    configs, most = (
        fv.sample(psi, SPINS, samples=2048, burn_in=8),
        working_chi._MOST_ASTRAY / walkers**0.5,
    )
    for chains.sweep_chi in psi.cheaper_chis:
        if working_chi._astray(chains, psi, configs, 0) <= most:
            break
    else:
        pytest.fail("no cheap sweep passed")
    configs = warm_up(chains, psi.with_chi(7), configs)
    configs = chains.advance(psi, configs, Stream(0, Purpose.OPTIMIZE), range(12), jumps=False)[0]
    assert born_p_value(psi.space, fv.state_vector(psi), configs) > 1e-3


@pytest.mark.slow
def test_a_run_from_too_small_a_chi_raises_it_and_stays_above_the_ground_state(monkeypatch):
    monkeypatch.setattr(working_chi, "unwrapped", lambda psi: [None])  # So it begins at chi=2.
    run = fv.optimize(hard_state(0.6), SPINS, steps=150, samples=256)
    assert run.history[-1].chi not in (2, 3)
    ground, true = fv.exact_energy(SPINS), fv.exact_expectation(run.state, SPINS)
    last = [x.energy for x in run.history[-30:]]
    assert ground < true < 0.998 * ground
    assert np.mean(last) > true - 4 * np.std(last) / np.sqrt(len(last) / 2)
