"""A loop of one's own: the public parts against enumerated states and finite differences."""

import numpy as np
import pytest
import scipy.stats

import flatray_vmc as fv
from flatray_vmc.physics import exact_matrix
from flatray_vmc.start import random_peps
from tests.vmc.states.cases import amplitudes, case, random_configs
from tests.vmc.toy import toy

H = fv.hubbard(fv.Square((2, 2)), U=4.0, n_up=2, n_down=1)
CONFIGS = H.space.enumerate()


def state(dtype="float64", seed=0):
    return random_peps(H.space, bond_dim=2, dtype=dtype, seed=seed)


def energy(psi):
    vector = amplitudes(psi, CONFIGS)
    return (np.vdot(vector, exact_matrix(H) @ vector) / np.vdot(vector, vector)).real


def along(psi, direction, function, step=1e-6):
    ends = [function(psi.with_parameters(psi.parameters + h * direction)) for h in (step, -step)]
    return (ends[0] - ends[1]) / (2 * step)


@pytest.mark.parametrize("name", ["peps", "tnf", "graph", "nn"])
def test_local_energies_and_derivatives_of_given_configurations(name):
    psi, model = case(name)
    configs = random_configs(model.space, 5)
    diagonal, connections = model.connections(configs)
    for sites, states, weights in connections:
        for new_states, weight in zip(states, weights, strict=True):
            new = configs.copy()
            new[:, sites] = new_states
            diagonal = diagonal + weight * amplitudes(psi, new) / amplitudes(psi, configs)
    np.testing.assert_allclose(fv.local_energies(psi, model, configs), diagonal, rtol=1e-7)
    direction = np.random.default_rng(0).normal(size=psi.parameters.shape)
    slope = along(psi, direction, lambda x: amplitudes(x, configs)) / amplitudes(psi, configs)
    np.testing.assert_allclose(fv.log_derivatives(psi, configs) @ direction, slope, rtol=1e-4)


def test_an_operator_need_not_be_hermitian():
    hop, vector = fv.SiteOperators(H.space).hop(0, 3), amplitudes(psi := state(), CONFIGS)
    expected = exact_matrix(hop) @ vector / vector
    np.testing.assert_allclose(fv.local_energies(psi, hop, CONFIGS), expected, atol=1e-10)


def test_configurations_without_an_amplitude_are_refused():
    with pytest.raises(ValueError, match="all of them in"):
        fv.local_energies(state(), H, [[0, 0, 0, 0]])
    psi = state()
    with pytest.raises(ValueError, match="is zero"):
        fv.log_derivatives(psi.with_parameters(0 * psi.parameters), CONFIGS)


@pytest.mark.parametrize("kind", ["float64", "complex128", "pairs"])
def test_all_that_follows_from_samples(kind):
    psi = state("complex128" if kind == "pairs" else kind)
    psi = fv.TNF.from_peps(psi) if kind == "pairs" else psi
    samples = fv.Sampler(H, samples=2**14).draw(psi)
    w, e, o = samples.weights, samples.local_energies, samples.log_derivatives()
    np.testing.assert_allclose(e[:50], fv.local_energies(psi, H, samples.configs[:50]), rtol=1e-8)
    np.testing.assert_allclose(o[:50], fv.log_derivatives(psi, samples.configs[:50]), atol=1e-8)
    assert w.sum() == pytest.approx(1) and (w @ e).real == pytest.approx(samples.energy)

    gradient = samples.gradient()
    slope = along(psi, gradient, energy)
    assert slope == pytest.approx(np.linalg.norm(gradient) ** 2, rel=0.05)

    o = o - w @ o
    s = o.conj().T @ (w[:, None] * o)
    s = s.real if kind == "pairs" else s
    natural = samples.natural_gradient(shift=1e-9)
    np.testing.assert_allclose(2 * s @ natural, gradient, atol=1e-5 * abs(gradient).max())
    stepped = samples.sr_step(1e-3, shift=1e-9, max_step=None)
    np.testing.assert_allclose(stepped.parameters, psi.parameters - 1e-3 * natural, atol=1e-9)


def test_a_loop_of_ones_own_is_the_built_in_one():
    psi, sampler = state(), fv.Sampler(H, samples=64, seed=3)
    options = {"method": "sr", "schedule": "constant", "average": 0}
    run = fv.optimize(psi, H, steps=10, samples=64, seed=3, **options)
    for _ in range(10):
        psi = sampler.draw(psi).sr_step()
    np.testing.assert_array_equal(psi.parameters, run.state.parameters)
    np.testing.assert_array_equal(sampler.configs, run.configs)
    assert sampler.draw(fv.Jastrow(psi)).gradient().shape == fv.Jastrow(psi).parameters.shape


@pytest.mark.filterwarnings("ignore::flatray_vmc.ConvergenceWarning")
@pytest.mark.parametrize("method", ["adam", "sgd"])
def test_first_order_methods_descend_whatever_the_units_and_go_on(method):
    psi, options = state(), {"samples": 256, "method": method}
    run = fv.optimize(psi, H, steps=60, **options)
    ground = fv.exact_energy(H)
    assert energy(run.state) - ground < 0.4 * (energy(psi) - ground)
    parts = fv.optimize(fv.optimize(psi, H, steps=25, **options), H, steps=35)
    np.testing.assert_array_equal(parts.state.parameters, run.state.parameters)
    one = fv.optimize(psi, H, steps=3, **options)
    larger = psi.with_parameters(8 * psi.parameters)
    scaled = fv.optimize(larger, fv.Hamiltonian(16 * H), steps=3, **options)
    np.testing.assert_allclose(scaled.state.parameters, 8 * one.state.parameters, atol=1e-7)


def test_a_rule_and_a_schedule_of_ones_own():
    def heavy_ball(samples, memory):
        memory["velocity"] = 0.5 * memory.get("velocity", 0) + samples.gradient()
        return memory["velocity"]

    options = {"learning_rate": 0.01, "max_step": None, "average": 0, "samples": 64}
    run = fv.optimize(state(), H, steps=2, method=heavy_ball, schedule=lambda t: 2**-t, **options)
    run = fv.optimize(run, H, steps=2)
    psi, sampler, memory = state(), fv.Sampler(H, samples=64), {}
    for t in range(4):
        change = 0.01 * 2**-t * heavy_ball(sampler.draw(psi), memory)
        psi = psi.with_parameters(psi.parameters - change)
    np.testing.assert_allclose(run.state.parameters, psi.parameters, atol=1e-12)
    with pytest.raises(ValueError, match="one number for each"):
        fv.optimize(psi, H, steps=1, method=lambda samples, memory: np.zeros(3), samples=8)
    with pytest.raises(ValueError, match=r"schedule\(0\)"):
        fv.optimize(psi, H, steps=1, schedule=lambda t: -1, samples=8)


def test_a_biased_move_keeps_the_distribution_only_with_its_hastings_ratio():
    odds = np.arange(1.0, len(CONFIGS) + 1) ** 2
    odds, psi = odds / odds.sum(), state()

    def numbers(configs):
        return (configs[:, None] == CONFIGS).all(axis=2).argmax(axis=1)

    def move(configs, rng):
        new = rng.choice(len(CONFIGS), len(configs), p=odds)
        return CONFIGS[new], np.log(odds[numbers(configs)] / odds[new])

    def p_value(moves):
        configs = fv.sample(psi, H.space, samples=2**14, moves=moves, burn_in=6)
        counts = np.bincount(numbers(configs), minlength=len(CONFIGS))
        return scipy.stats.chisquare(counts, 2**14 * abs(fv.state_vector(psi)) ** 2).pvalue

    leaving = lambda configs, rng: 0 * configs  # noqa: E731
    assert p_value([move, leaving]) > 1e-3 and p_value([lambda *x: move(*x)[0]] * 3) < 1e-6
    with pytest.raises(ValueError, match="must return configurations"):
        fv.sample(psi, H, samples=8, moves=lambda configs, rng: configs[0])
    with pytest.raises(TypeError, match="must be a function"):
        fv.sample(psi, H, moves="exchange")


def test_own_moves_give_the_same_chains_however_the_walkers_are_cut():
    def swap_unlike(configs, rng):
        """How many numbers it draws depends on the configuration."""
        for row in configs:
            while len(set(row[pair := rng.integers(len(row), size=2)])) == 1:
                pass
            row[pair] = row[pair[::-1]]
        return configs

    moves = [swap_unlike, lambda configs, rng: rng.permuted(configs, axis=1)]
    options = {"samples": 192, "walkers": 48, "sweeps": 2, "burn_in": 2}
    chains = [
        fv.sample(toy(H.space, chunk=chunk), H, moves=moves, threads=threads, **options)
        for chunk, threads in [(64, 1), (7, 1), (5, 2)]
    ]
    assert (chains[0] == chains[1:]).all()
    assert (chains[0] != fv.sample(toy(H.space), H, **options)).any()


def test_exact_values_of_states_and_vectors():
    psi, phi = state("complex128"), state("complex128", 1)
    a, b = (amplitudes(x, CONFIGS) for x in (psi, phi))
    expected = np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b)
    for pair in ((psi, phi), (a, phi), (psi, b), (a, b)):
        assert fv.overlap(*pair) == pytest.approx(expected)
    assert fv.exact_expectation(psi, H) == pytest.approx(energy(psi))
    lowest, vector = fv.exact_ground_state(H)
    assert fv.exact_expectation(vector, H) == pytest.approx(lowest)
    other = fv.hubbard(fv.Square((2, 2)), U=4.0, n_up=1, n_down=2)
    with pytest.raises(ValueError, match="same lattice and particle numbers"):
        fv.exact_expectation(psi, other)
    with pytest.raises(ValueError, match="do not make a state"):
        fv.overlap(psi, a[1:])


def test_the_sampled_overlap_has_honest_error_bars():
    psi = state("complex128")
    phi = psi.with_parameters(3 * (psi.parameters + 0.5 * state("complex128", 1).parameters))
    found = [fv.sampled_overlap(psi, phi, samples=256, seed=k, burn_in=6) for k in range(24)]
    z = [abs(x.mean - fv.overlap(psi, phi)) / x.error for x in found]
    assert 0.6 < np.sqrt(np.mean(np.square(z))) < 1.45
    assert fv.sampled_overlap(psi, psi, samples=32).mean == pytest.approx(1)
