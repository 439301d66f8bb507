import json
from dataclasses import replace

import numpy as np
import pytest

from flatray.backend import Place, to_numpy
from flatray_vmc.driver import Stepper, optimize
from flatray_vmc.optimizers import Jacobian, Optimizer
from flatray_vmc.parallel import Ranks
from flatray_vmc.physics import (
    Hamiltonian,
    SiteOperators,
    Square,
    exact_energy,
    exact_expectation,
    exact_ground_state,
    hubbard,
)
from flatray_vmc.sampling import NumericalFault, Sampling, SamplingWarning
from tests.vmc.local import local_values
from tests.vmc.toy import ToyWalk, toy

H = hubbard(Square((2, 2)), U=4, n_up=2, n_down=1)


def with_flux():
    o = SiteOperators(H.space)
    hop = 0.7j * o.create(0, "up") * o.annihilate(1, "up")
    return Hamiltonian(H + hop + hop.adjoint())


def energy(psi, hamiltonian=H):
    return exact_expectation(hamiltonian, psi.space, psi.vector()).real


@pytest.mark.parametrize(
    ("dtype", "phases"), [("float64", False), ("float64", True), ("complex128", True)]
)
def test_the_force_is_half_the_gradient_under_full_summation(dtype, phases):
    # Equal moduli make the list of all configurations a perfect sample.
    hamiltonian = with_flux()
    psi = toy(H.space, spread=0, phases=phases, place=Place(dtype=dtype))
    walk = psi.walk(H.space.enumerate())
    local, slices = (
        local_values(psi, walk.configs, [hamiltonian]),
        walk.evaluate([], derivatives=True)[1],
    )
    jacobian = Jacobian([slices], psi.parameters, Ranks())
    force = jacobian.adjoint_times(jacobian.as_rows(local[:, 0]))
    move = np.random.default_rng(0).normal(size=2 * len(force)).view(complex)
    move = move if dtype == "complex128" else move.real
    up, down = (energy(psi.with_parameters(h * move), hamiltonian) for h in (1e-6, -1e-6))
    assert 2 * np.vdot(force, move).real == pytest.approx((up - down) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("method", ["sr", "minsr", "spring", "march"])
def test_each_method_reaches_the_ground_state(method):
    hamiltonian = hubbard(Square((1, 4)), U=4, n_up=2, n_down=1)
    signs = np.sign(exact_ground_state(hamiltonian)[1])
    psi = toy(hamiltonian.space, table=signs, n=8, spread=0.1)
    result = optimize(psi, hamiltonian, steps=120, samples=128, method=method)
    assert energy(result.state, hamiltonian) == pytest.approx(exact_energy(hamiltonian), rel=2e-3)
    assert [record.step for record in result.history] == list(range(1, 121))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_a_complex_hamiltonian_is_solved(dtype):
    hamiltonian = with_flux()
    psi = toy(H.space, table=exact_ground_state(hamiltonian)[1], n=16, phases=True)
    psi = psi.with_parameters(psi.parameters.astype(dtype))
    assert energy(psi, hamiltonian) > 0.9 * exact_energy(hamiltonian)
    state = optimize(psi, hamiltonian, steps=80, samples=128).state
    assert energy(state, hamiltonian) == pytest.approx(exact_energy(hamiltonian), rel=2e-3)


def test_defaults_do_not_depend_on_the_unit_of_energy():
    runs = [optimize(toy(H.space), Hamiltonian(u * H), steps=3, samples=64) for u in (1, 1e-3)]
    np.testing.assert_allclose(runs[0].state.parameters, runs[1].state.parameters, atol=1e-9)


def test_solvers_chunks_and_backends_give_one_run(backend):
    options = {"steps": 3, "samples": 60, "walkers": 20, "method": "march"}
    expected = optimize(toy(H.space), H, **options)
    for solver in ("parameters", "samples", "iterative"):
        psi = toy(H.space, place=Place(backend), chunk=7)
        result = optimize(psi, H, solver=solver, threads=2, **options)
        np.testing.assert_array_equal(result.configs, expected.configs)
        found = to_numpy(result.state.parameters)
        np.testing.assert_allclose(found, expected.state.parameters, atol=1e-8)
        assert len(set(psi.batches)) == 1 or backend != "jax", "a new shape would compile again"


def test_the_smaller_matrix_is_chosen():
    plans = [Stepper(toy(H.space), H, Sampling(samples=n), Optimizer()).plan for n in (40, 50)]
    assert [plan.solver for plan in plans] == ["samples", "parameters"]


@pytest.mark.parametrize("method", ["sr", "spring", "march"])
@pytest.mark.parametrize("pause", [0, 2])
def test_a_resumed_run_is_the_same_to_the_bit(method, pause):
    options = Sampling(samples=32, seed=2), Optimizer(method=method)
    whole = Stepper(toy(H.space, place=Place(dtype="float32")), H, *options)
    for _ in range(pause):
        whole.step()
    facts, arrays = whole.progress()
    resumed = Stepper(whole.state, H, *options, progress=(json.loads(json.dumps(facts)), arrays))
    for _ in range(3):
        assert replace(resumed.step(), seconds=0) == replace(whole.step(), seconds=0)
    np.testing.assert_array_equal(resumed.state.parameters, whole.state.parameters)


def test_resuming_with_other_options_or_damaged_progress():
    first = Stepper(toy(H.space), H, Sampling(samples=32), Optimizer(method="march"))
    first.step()
    facts, arrays = first.progress()
    other = Stepper(first.state, H, Sampling(samples=50), Optimizer(method="sr"), (facts, arrays))
    assert json.loads(json.dumps(other.step().to_dict()))["step"] == 2
    assert len(other.configs) == 50
    for damage in ({"direction": np.zeros(3)}, {"fluctuation": np.nan * arrays["direction"]}):
        with pytest.raises(ValueError, match="damaged"):
            Stepper(first.state, H, Sampling(), Optimizer(), (facts, arrays | damage))


@pytest.mark.parametrize("last", [3, np.int64(3)], ids=["bool", "numpy bool"])
def test_a_callback_sees_each_step_and_can_stop(last):
    result = optimize(toy(H.space), H, samples=32, callback=lambda record, _: record.step == last)
    assert len(result.history) == 3


def test_walkers_from_a_start_are_burnt_in():
    psi, start = toy(H.space), H.space.enumerate()[[0] * 1024]
    cold, warm = (optimize(psi, H, steps=1, start=start, burn_in=n) for n in (0, 16))
    assert (cold.configs != warm.configs).any()
    assert abs(warm.history[0].energy - energy(psi)) < 4 * warm.history[0].error


def break_evaluation(monkeypatch, damage, calls):
    """Damage the evaluations whose numbers are in `calls`."""
    evaluate, count = ToyWalk.evaluate, iter(range(10**6))

    def broken(walk, changes, **options):
        evaluation = evaluate(walk, changes, **options)
        if next(count) in calls:
            damage(evaluation)
        return evaluation

    monkeypatch.setattr(ToyWalk, "evaluate", broken)


def fail_to_factorise(_):
    raise np.linalg.LinAlgError("SVD did not converge")


DAMAGES = {
    "nan ratio": lambda evaluation: evaluation.ratios[0].put(0, np.nan),
    "infinite derivative": lambda evaluation: evaluation.derivatives[1].values.put(0, np.inf),
    "factorisation": fail_to_factorise,
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_passing_fault_is_reported_and_survived(monkeypatch, damage):
    # A sample whose ratios are not finite is first tried again by itself.
    break_evaluation(monkeypatch, DAMAGES[damage], {5, 6})
    with pytest.warns(SamplingWarning, match="drawn again"):
        result = optimize(toy(H.space, chunk=16), H, steps=3, samples=64, threads=1)
    assert [len(record.notes) for record in result.history] == [0, 1, 0]
    assert np.isfinite(result.state.parameters).all()


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_lasting_fault_stops_with_the_last_good_state(monkeypatch, damage):
    good = optimize(toy(H.space), H, steps=2, samples=64)
    break_evaluation(monkeypatch, DAMAGES[damage], range(2, 100))
    with pytest.raises(NumericalFault, match="state is unchanged") as caught:
        optimize(toy(H.space), H, steps=5, samples=64)
    np.testing.assert_array_equal(caught.value.result.state.parameters, good.state.parameters)
    np.testing.assert_array_equal(caught.value.result.configs, good.configs)


def test_an_update_that_overflows_never_reaches_the_parameters():
    psi = toy(H.space, place=Place(dtype="float32"))
    stepper = Stepper(psi, H, Sampling(samples=32), Optimizer(learning_rate=1e60, max_step=None))
    with pytest.raises(NumericalFault, match="update of step 1"):
        stepper.step()
    assert stepper.state is psi
    assert stepper.progress() == ({"step": 0}, {})


def test_a_nan_amplitude_is_not_taken_for_a_rejected_move():
    psi = toy(H.space)
    table = psi.table.copy()
    table[0] = np.nan
    good = np.repeat(H.space.enumerate()[-1:], 64, axis=0)
    diagonal = Hamiltonian(SiteOperators(H.space).number(0))
    progress = ({"step": 0}, {"walkers": good})
    stepper = Stepper(
        replace(psi, table=table), diagonal, Sampling(samples=64, sweeps=9), Optimizer(), progress
    )
    with pytest.raises(NumericalFault):
        stepper.step()


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_the_result_is_the_running_mean_of_the_steps(dtype):
    psi, seen = toy(H.space, place=Place(dtype=dtype)), []
    options = {"steps": 5, "samples": 32, "callback": lambda _, s: seen.append(s.parameters)}
    result = optimize(psi, with_flux(), average=0.5, **options)
    # With the weights 2 / t, step t ends with a share proportional to t - 1.
    mean = np.average(seen, axis=0, weights=range(5))
    np.testing.assert_allclose(result.state.parameters, mean, atol=1e-12)
    last = optimize(psi, with_flux(), average=0, **options)
    np.testing.assert_array_equal(last.state.parameters, seen[4])
