"""Users' ansatzes: on the base class, to the callback protocol, or as subclasses of ours."""

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.physics import exact_expectation
from flatray_vmc.states.adapter import as_state
from flatray_vmc.states.afresh import FreshWalk
from flatray_vmc.states.protocol import Slice, State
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
    with pytest.raises(NotImplementedError, match="Product has no derivatives"):
        fv.optimize(psi, H, steps=1, samples=8)
    better = fv.optimize(Differentiable(psi.parameters), H, steps=20, samples=256).state
    assert type(better) is Differentiable and energy(better) < energy(psi) - 0.1


@pytest.mark.parametrize("has_walk", [False, True])
def test_a_subclass_that_changes_the_amplitudes_is_sampled_by_its_own_methods(has_walk):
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
