"""The learning rate and the shift that follow the noise."""

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.driver.stepper import Stepper
from flatray_vmc.optimizers import Optimizer, Update
from flatray_vmc.optimizers.pace import Pace
from flatray_vmc.sampling import Sampling

pytestmark = pytest.mark.filterwarnings("ignore::flatray_vmc.ConvergenceWarning")


def after(energies, length=0.02, unexplained=0.25):
    """With these numbers the noise raises the energy by 0.032."""
    pace, update = Pace(), Update(np.zeros(0), {}, length, 0, (), unexplained)
    for step, energy in enumerate(energies, 1):
        pace = pace.after(update, Optimizer(), step=step, rate=0.1, energy=energy, sites=16)
    return pace


def test_the_schedule_waits_while_the_gain_outweighs_the_noise():
    falling = -np.log(np.arange(1, 401))
    assert after(0.05 * falling).clock < 20 and after(0.01 * falling).clock == 400
    assert after(0 * falling).excess == pytest.approx(0.032)


def test_it_hurries_while_steps_are_cut_without_a_gain():
    assert after(np.zeros(100), length=Optimizer.max_step).clock > 1000
    assert after(-np.arange(100.0), length=Optimizer.max_step).clock < 10


def test_the_shift_rises_only_where_the_samples_are_fitted_too_well():
    shifts = [after(np.zeros(5), unexplained=x).shift for x in (0.9, 0.25, 0.1, 0.0)]
    assert shifts[0] == shifts[1] == 0.002 < shifts[2] < shifts[3]


@pytest.fixture(scope="module")
def system():
    H = fv.hubbard(fv.Square((2, 4)), U=8, n_up=3, n_down=3)
    return fv.simple_update(H, bond_dim=4, starts=1, dtype="float64"), H


@pytest.mark.parametrize("solver", ["samples", "parameters", "iterative"])
def test_the_unexplained_share_is_that_of_the_dense_fit(system, solver):
    psi, H = system
    samples = fv.Sampler(H, samples=64, burn_in=2).draw(psi)
    roots, rows = np.sqrt(samples.weights), samples.log_derivatives()
    rows = roots[:, None] * (rows - samples.weights @ rows)
    e, shift = roots * (samples.local_energies - samples.energy), samples._drawn.squared_norm / 80
    x = np.linalg.solve(rows.T @ rows + shift * np.eye(rows.shape[1]), rows.T @ e)
    least = np.sum((rows @ x - e) ** 2) + shift * x @ x
    samples._plan = type(samples._plan)(**vars(samples._plan) | {"solver": solver})
    update = samples._solve(samples.local_energies, Optimizer(), {}, 0.1, paced_shift=0.1)
    assert update.unexplained == pytest.approx(least / (e @ e))


def test_a_run_adapts_what_the_user_leaves_open_and_obeys_the_rest(system):
    def ended(**options):
        stepper = Stepper(*system, Sampling(samples=64, burn_in=2), Optimizer(**options))
        rates = np.array([stepper.step().learning_rate for _ in range(40)])
        return rates / rates[0], Pace(*stepper.progress()[1].get("pace", ())).shift

    plain = (1 + np.arange(40) / 40) ** -0.5
    rates, shift = ended()
    assert not np.allclose(rates, plain) and shift > 0.004 and ended(shift=0.01)[1] == 0.002
    for options in ({"learning_rate": 0.1}, {"schedule": "sqrt"}, {"decay_steps": 40}):
        rates, shift = ended(**options)
        assert np.allclose(rates, plain) and shift == 0.002


def test_a_damaged_pace_is_refused(system):
    with pytest.raises(ValueError, match="pace"):
        Stepper(*system, Sampling(), Optimizer(), ({"step": 1}, {"pace": np.full(5, np.nan)}))
