"""Users' ansatzes: on the base class, to the callback protocol, or as subclasses of ours."""

import numpy as np
import pytest

import flatray_vmc as fv
from flatray.backend import Place, backend_of, to_numpy
from flatray_vmc.physics import exact_expectation, exact_matrix
from flatray_vmc.states.afresh import FreshWalk
from flatray_vmc.states.protocol import Slice, State
from flatray_vmc.wavefunction.duck_typing import as_state
from tests.vmc.local import local_values
from tests.vmc.states.cases import amplitudes, case, moved, peps, random_configs
from tests.vmc.toy import toy

H = fv.heisenberg(fv.Square((2, 3)))


class Product(State):
    def __init__(self, parameters):
        self.space, self.parameters = H.space, parameters

    def with_parameters(self, parameters):
        return type(self)(parameters)

    def log_amplitude(self, configs):
        return 1.0 - 2 * (configs[:, ::2].sum(axis=1) % 2), configs @ self.parameters


class ProductWalk(FreshWalk):
    def _derivatives(self):
        return [Slice(self.configs.astype(float), np.zeros(len(self.configs), int), 1)]


class Differentiable(Product):
    def walk(self, configs):
        return ProductWalk(self, configs, static=False)


def energy(psi):
    return exact_expectation(H, H.space, amplitudes(psi, H.space.enumerate())).real


def test_amplitudes_are_enough_to_measure_and_derivatives_to_optimise():
    psi = Product(np.linspace(-0.5, 0.5, 6))
    found = fv.measure(psi, H)
    assert abs(found.mean - energy(psi)) < 4 * found.error
    better = fv.optimize(Differentiable(psi.parameters), H, steps=20, samples=256).state
    assert type(better) is Differentiable and energy(better) < energy(psi) - 0.1
    by_differences = fv.optimize(psi, H, steps=20, samples=256).state
    np.testing.assert_allclose(by_differences.parameters, better.parameters, atol=1e-6)


class Waves(fv.State):
    """With a phase that depends on real parameters, or holomorphic in complex ones."""

    def log_amplitude(self, configs):
        backend, w = backend_of(self.parameters), self.parameters
        xp, x = backend.xp, backend.like(configs, w, backend.dtype_name(w))
        log = xp.sin(x @ w[:6]) + 1j * w[6] * x[:, 0] * x[:, 3]
        return xp.exp(1j * xp.imag(log)), xp.real(log)

    def expected(self, x):
        w = to_numpy(self.parameters)
        return np.column_stack([np.cos(x @ w[:6])[:, None] * x, 1j * x[:, 0] * x[:, 3]])


class HostWaves(Waves):
    def log_amplitude(self, configs):
        return super().log_amplitude(self.space.check(configs))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize(
    ("cls", "backend"), [(Waves, "numpy"), (Waves, "torch"), (HostWaves, "torch"), (Waves, "jax")]
)
def test_derivatives_follow_from_amplitudes(cls, backend, dtype):
    values = np.linspace(-0.5, 0.9, 7) * (1 + 0.3j if dtype == "complex128" else 1)
    psi, configs = cls(H.space, Place(backend, dtype).put(values)), H.space.enumerate()
    np.testing.assert_allclose(fv.log_derivatives(psi, configs), psi.expected(configs), atol=1e-8)
    vector = fv.state_vector(psi)
    np.testing.assert_allclose(
        fv.local_energies(psi, H, configs), exact_matrix(H) @ vector / vector, rtol=1e-10
    )


def test_any_object_with_amplitudes_parameters_and_a_space_optimises():
    class Bare:
        space, log_amplitude = H.space, Product.log_amplitude

        def __init__(self):
            self.parameters = np.linspace(-0.5, 0.5, 6)

    better = fv.optimize(Bare(), H, steps=20, samples=256).state
    assert type(better) is Bare and energy(better) < energy(Bare()) - 0.1
    with pytest.raises(TypeError, match="subclass of State"):
        fv.save(better, "never-written.npz")


def ansatz(function, setup=lambda self: None, parameters=(0.1,) * 6):
    class Own(fv.State):
        log_amplitude = function

    setup(psi := Own(H.space, parameters))
    return psi


@pytest.mark.parametrize(
    ("psi", "message"),
    [
        (ansatz(lambda self, x: x @ self.parameters), "two arrays"),
        (ansatz(lambda self, x: (x @ self.parameters, np.ones(len(x)))), "the phase psi"),
        (
            ansatz(
                lambda self, x: (np.ones(len(x)), x[:, :3] @ self.w),
                lambda self: setattr(self, "w", self.parameters[:3]),
            ),
            "Own.w is a part of the parameters",
        ),
        (
            ansatz(
                lambda self, x: (np.ones(len(x)), x @ self.w),
                lambda self: setattr(self, "w", 0 * self.parameters),
            ),
            "do not change with its parameters",
        ),
        (
            ansatz(lambda s, x: (np.ones(len(x)), x @ abs(s.parameters)), parameters=[1j] * 6),
            "not holomorphic",
        ),
    ],
)
def test_an_ansatz_that_would_not_learn_rightly_is_refused(psi, message):
    with pytest.raises(ValueError, match=message):
        fv.optimize(psi, H, steps=1, samples=8)


def test_an_own_ansatz_is_saved_with_its_attributes_and_recognised(tmp_path):
    class Masked(fv.State):
        def log_amplitude(self, configs):
            return np.ones(len(configs)), self.sizes[0] * self.parameters[0] * configs @ self.mask

    psi, file = Masked(H.space, np.float32([0.5])), tmp_path / "own.npz"
    psi.sizes, psi.mask = (2, "a"), np.arange(6.0)
    for state in (psi, fv.Jastrow(psi)):
        fv.save(state, file)
        np.testing.assert_array_equal(fv.state_vector(fv.load(file)), fv.state_vector(state))
    loaded = fv.load(file).inner
    assert (type(loaded), loaded.sizes, loaded.parameters.dtype) == (Masked, (2, "a"), "float32")

    psi.function = print
    with pytest.raises(ValueError, match=r"Masked\.function is a builtin"):
        fv.save(psi, file)
    Masked.log_amplitude = lambda self, configs: (np.ones(len(configs)), configs @ self.mask / 2)
    with pytest.raises(ValueError, match="other amplitudes"):
        fv.load(file)
    Masked.ansatz = "renamed"
    with pytest.raises(ValueError, match="Define or import that class"):
        fv.load(file)


@pytest.mark.parametrize("has_walk", [False, True])
def test_a_subclass_that_changes_the_amplitudes_is_sampled_by_its_own_methods(has_walk, tmp_path):
    class Weighted(fv.PEPS):
        def log_amplitude(self, configs):
            phase, log_abs = super().log_amplitude(configs)
            return phase, log_abs + 2 * configs[:, 0]

    if has_walk:
        Weighted.walk = lambda self, configs: FreshWalk(self, configs, static=False)
    plain = peps(H)
    psi = Weighted(H.space, plain.tensors)
    found = fv.measure(psi, H)
    assert abs(found.mean - energy(psi)) < 4 * found.error < abs(found.mean - energy(plain))
    fv.save(psi, tmp_path / "weighted.npz")
    assert energy(fv.load(tmp_path / "weighted.npz")) == pytest.approx(energy(psi))


@pytest.mark.parametrize("name", ["toy", "peps", "peps-z3", "tnf", "graph", "nn"])
def test_signed_trials_stay_right_after_accepts(name):
    psi, model = (toy(H.space), H) if name == "toy" else case(name)
    rng, configs = np.random.default_rng(0), random_configs(model.space, 8)
    walk = as_state(psi).begin(configs)
    for _ in range(25):
        sites = tuple(sorted(rng.choice(configs.shape[1], rng.integers(2, 4), False).tolist()))
        new = configs.copy()
        new[:, sites] = rng.permuted(configs[:, sites], axis=1)
        wanted = amplitudes(psi, new) / amplitudes(psi, configs)
        np.testing.assert_allclose(walk.trial(sites, new[:, sites]), wanted, rtol=1e-7)
        walk.accept(accepted := rng.random(8) < 0.6)
        configs = np.where(accepted[:, None], new, configs)
        np.testing.assert_array_equal(np.stack(walk.states, axis=1), configs)


@pytest.mark.parametrize("kernels", ["compiled", "eager"])
def test_an_observable_that_only_has_connections(kernels):
    class Own:
        connections = staticmethod((H * H).connections)

    found = local_values(peps(H), H.space.enumerate(), [H, Own(), H * H], kernels)
    np.testing.assert_allclose(found[:, 1], found[:, 2], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::flatray_vmc.SamplingWarning")
def test_a_correction_that_works_in_single_precision_only_survives_a_node():
    import torch

    plain = moved(peps(H), "torch", "float32")
    values = plain.parameters.clone()
    values[4:8] = 0  # The first site is never down.
    matrix = torch.zeros(6, plain.derivatives_per_sample)
    psi = fv.NeuralPEPS.from_correction(
        plain.with_parameters(values), lambda w, x: (x.float() * w) @ matrix, torch.ones(6)
    )
    found = fv.measure(psi, H, samples=1024)
    assert abs(found.mean - energy(psi)) < 4 * found.error


def test_parameters_of_another_length_and_a_run_for_a_state_are_refused(tmp_path):
    class Flat(fv.State):
        def log_amplitude(self, configs):
            return np.ones(len(configs)), configs @ self.parameters

    hamiltonian = fv.ising(fv.Square((1, 2)), h=1.0)
    psi = Flat(hamiltonian.space, np.zeros(2))
    with pytest.raises(ValueError, match="has 2 parameters, not 3"):
        psi.with_parameters(np.zeros(3))
    run = fv.optimize(psi, hamiltonian, steps=1, samples=8)
    for mistake in (lambda: fv.save(run, tmp_path / "x.npz"), lambda: fv.measure(run, hamiltonian)):
        with pytest.raises(TypeError, match=r"its `\.state`"):
            mistake()


def test_an_observable_of_ones_own_finds_no_amplitude_outside_the_sector():
    free = fv.SiteOperators(fv.Space(H.space.lattice, "spin"))

    class Flip:
        connections = staticmethod((free.sx(0) + free.exchange(0, 1)).connections)

    within = fv.SiteOperators(H.space).exchange(0, 1)
    found = local_values(peps(H), H.space.enumerate(), [within, Flip()])
    np.testing.assert_allclose(found[:, 1], found[:, 0], rtol=1e-9)
