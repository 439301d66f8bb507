"""The NN-fPEPS: its network against a plain one, its start, and users' own corrections."""

import numpy as np
import pytest
import torch

from flatray.backend import Place, backend_of, to_numpy
from flatray_vmc import load, save
from flatray_vmc.driver import optimize
from flatray_vmc.physics import exact_expectation
from flatray_vmc.start import simple_update
from flatray_vmc.states import NeuralPEPS
from tests.network.lattices import graded_amplitudes
from tests.vmc.states.cases import (
    amplitudes,
    assert_derivatives,
    case,
    dense_derivatives,
    electrons,
    moved,
    neural,
    peps,
    random_configs,
)


def plain_corrections(psi, config):
    """One sample through the network, site by site."""
    net, lattice = psi.network, psi.space.lattice
    ends = np.cumsum([np.prod(shape) for shape in net.shapes])
    pieces = [x.reshape(s) for x, s in zip(np.split(psi.weights, ends), net.shapes, strict=False)]
    h = np.eye(net.dim)[config]
    for layer in range(net.layers):
        kernel, bias = pieces[2 * layer].reshape(3, 3, -1, net.channels), pieces[2 * layer + 1]
        x = np.zeros((lattice.n_sites, net.channels)) + bias
        for site, (r, c) in enumerate(np.ndindex(lattice.shape)):
            for down, right in np.ndindex(3, 3):
                if (other := lattice._find(r + down - 1, c + right - 1)) is not None:
                    x[site] += h[other] @ kernel[down, right]
        x = x / (1 + np.exp(-1.702 * x))
        h = h + x / np.sqrt(net.layers) if layer else x
    h = h / np.sqrt((h**2).sum(axis=1, keepdims=True) + 1e-4)
    heads = [x.reshape(net.dim, net.channels, -1) for x in pieces[2 * net.layers :]]
    values = [h[i] @ heads[i][s] for i, s in enumerate(config)]
    return [x.view(complex) if psi.is_complex else x for x in values]


@pytest.mark.parametrize("name", ["nn", "nn-complex", "nn-t-j"])
def test_amplitudes_equal_a_graded_contraction_of_the_corrected_tensors(name):
    psi, H = case(name)
    configs, wanted = random_configs(H.space, 6), []
    for config in configs:
        pairs = zip(psi.peps.slices(), plain_corrections(psi, config), strict=True)
        own = psi.peps.with_parameters(np.concatenate([(x + more).ravel() for x, more in pairs]))
        wanted += [*graded_amplitudes(H.space.lattice.shape, own.tensors, config[None])]
    np.testing.assert_allclose(amplitudes(psi, configs), wanted, rtol=1e-9)
    assert abs(amplitudes(psi.peps, configs) / wanted - 1).min() > 1e-3


def test_a_deep_network_starts_at_the_energy_of_its_peps():
    H = electrons((2, 3))
    plain = simple_update(H, bond_dim=4, starts=1)
    psi = NeuralPEPS.from_peps(plain, layers=16, channels=64)
    before, after = (
        exact_expectation(H, H.space, amplitudes(x, H.space.enumerate())) for x in (plain, psi)
    )
    assert 0 < abs(after / before - 1) < 2e-3


def test_a_boundary_mps_converges_to_the_exact_contraction():
    H = electrons((4, 4))
    exact = NeuralPEPS.from_peps(peps(H, 4, backend="torch"), channels=2)
    exact = exact.with_parameters(exact.parameters.abs())  # Positive tensors truncate well.
    cut, configs = exact.with_chi(14, "svd"), random_configs(H.space, 3)
    assert (cut.truncates, cut.chi, exact.truncates) == (True, 14, False)
    np.testing.assert_allclose(amplitudes(cut, configs), amplitudes(exact, configs), rtol=2e-2)
    found, wanted = (dense_derivatives(x.derivatives(configs)) for x in (cut, exact))
    assert 0 < np.linalg.norm(found - wanted) < 5e-2 * np.linalg.norm(wanted)


def test_only_distinct_changed_configurations_are_contracted_within_the_batch_limit(monkeypatch):
    psi, H = case("nn")
    configs = np.repeat(random_configs(H.space, 2), 2, axis=0)
    changes = H.connections(configs)[1]
    sizes, original = [], NeuralPEPS.contract
    monkeypatch.setattr(NeuralPEPS, "contract", lambda p, c: sizes.append(len(c)) or original(p, c))
    psi.walk(configs).evaluate([(sites, states) for sites, states, _ in changes])
    assert sum(sizes) == 2 + sum(np.count_nonzero(c.weights[:, ::2]) for c in changes)
    assert 4 < max(sizes) <= 16


def test_a_real_state_can_turn_complex():
    psi, H = case("nn")
    turned, configs = moved(psi, "torch", "complex128"), random_configs(H.space, 3)
    np.testing.assert_allclose(amplitudes(turned, configs), amplitudes(psi, configs))
    assert_derivatives(turned, configs)


def own_function(weights, configs):
    backend = backend_of(weights)
    matrix = backend.reshape(weights, (configs.shape[1], -1))
    return backend.xp.sin(backend.astype(configs, backend.dtype_name(weights)) @ matrix)


@pytest.mark.parametrize(
    ("backend", "dtype"),
    [
        ("torch", "float64"),
        ("torch", "complex128"),
        pytest.param("jax", "float64", marks=pytest.mark.slow),
    ],
)
def test_a_function_of_the_user(backend, dtype, tmp_path):
    H = electrons((2, 2))
    plain, configs = peps(H, dtype=dtype, backend=backend), random_configs(H.space, 4)
    weights = np.random.default_rng(0).normal(0, 0.1, 4 * plain.derivatives_per_sample)
    psi = NeuralPEPS.from_correction(plain, own_function, weights)
    assert_derivatives(psi, configs)
    save(psi, tmp_path / "own.npz")
    loaded = load(tmp_path / "own.npz")
    with pytest.raises(ValueError, match="with_correction"):
        loaded.log_amplitude(configs)
    again = loaded.with_correction(own_function)
    np.testing.assert_allclose(amplitudes(again, configs), amplitudes(psi, configs))


def test_a_torch_module_of_the_user(tmp_path):
    H = electrons((2, 2))
    plain, configs = peps(H, backend="torch"), random_configs(H.space, 4)

    def module(seed):
        torch.manual_seed(seed)
        return torch.nn.Sequential(
            torch.nn.Embedding(4, 3).requires_grad_(False)
            if seed == 2
            else torch.nn.Embedding(4, 3),
            torch.nn.Flatten(),
            torch.nn.BatchNorm1d(12),
            torch.nn.Dropout(0.5),
            torch.nn.GELU(),
            torch.nn.Linear(12, plain.derivatives_per_sample),
        )

    given = module(0)
    psi = NeuralPEPS.from_correction(plain, given)
    assert_derivatives(psi, configs, reference=psi)
    better = optimize(psi, H, steps=2, samples=16, burn_in=2).state
    assert not np.allclose(to_numpy(better.weights), to_numpy(psi.weights))
    assert given.training
    assert torch.equal(given[0].weight, module(0)[0].weight)
    save(better, tmp_path / "own.npz")
    loaded = load(tmp_path / "own.npz", backend="torch")
    again = loaded.with_correction(module(1))
    np.testing.assert_allclose(amplitudes(again, configs), amplitudes(better, configs))
    with pytest.raises(ValueError, match="trainable weights"):
        loaded.with_correction(module(2))
    with pytest.raises(ValueError, match="backend 'torch'"):
        NeuralPEPS.from_correction(peps(H), given)


@pytest.mark.parametrize(
    ("correction", "weights", "message"),
    [
        (own_function, None, "`weights`"),
        (own_function, np.ones((4, 8)), "one-dimensional"),
        (own_function, np.ones(12), r"shape \(2, 8\)"),
        (lambda w, c: [0], np.ones(1), "gave a list"),
        (lambda w, c: 1j * own_function(w, c), np.ones(32), "PEPS is real"),
    ],
)
def test_a_bad_correction_is_refused_at_once(correction, weights, message):
    with pytest.raises(ValueError, match=message):
        NeuralPEPS.from_correction(peps(electrons((2, 2))), correction, weights)


@pytest.mark.parametrize("options", [{"layers": 0}, {"channels": 1.5}, {"strength": -1}], ids=str)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        NeuralPEPS.from_peps(peps(electrons((2, 2))), **options)


def test_a_record_that_claims_a_huge_network_allocates_nothing():
    H = electrons((2, 2))
    settings, arrays = neural(H).to_record()
    settings["network"] |= {"layers": 1024, "channels": 4096}
    with pytest.raises(ValueError, match="weights"):
        NeuralPEPS.from_record(H.space, settings, arrays, Place())
