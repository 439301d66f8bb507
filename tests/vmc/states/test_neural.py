"""The NN-fPEPS: its network against a plain one, its start, and users' own corrections."""

import contextlib
import warnings

import numpy as np
import pytest
import torch

import flatray_vmc as fv
from flatray import lanes
from flatray.backend import Place, backend_of, to_numpy
from flatray_vmc import load, save
from flatray_vmc.driver import optimize
from flatray_vmc.neural import features
from flatray_vmc.optimizers import Jacobian
from flatray_vmc.parallel import Ranks
from flatray_vmc.physics import exact_expectation
from flatray_vmc.sampling.moves import MetropolisRule
from flatray_vmc.start import simple_update
from flatray_vmc.states import NeuralPEPS
from flatray_vmc.wavefunction.factored import Factored
from tests.network.lattices import graded_amplitudes
from tests.vmc.local import batch, local_values
from tests.vmc.sampling.born import born_p_value
from tests.vmc.states.cases import (
    amplitudes,
    assert_derivatives,
    assert_ratios,
    case,
    dense_derivatives,
    electrons,
    moved,
    neural,
    peps,
    random_configs,
)

WIDE = {(1, 1): [0], (3, 3): [0, 1, 2], (4, 2): [0, 2], (2, 1): [0]}
"""The 3x3 layers, by (layers, reach)."""


def plain_corrections(psi, config):
    """One sample through the network, site by site."""
    net, lattice = psi.network, psi.space.lattice
    ends = np.cumsum([np.prod(shape) for shape in net.shapes])
    pieces = [x.reshape(s) for x, s in zip(np.split(psi.weights, ends), net.shapes, strict=False)]
    h = np.eye(net.dim)[config]
    for layer in range(net.layers):
        side = 3 if layer in WIDE[net.layers, net.reach] else 1
        kernel, bias = (
            pieces[2 * layer].reshape(side, side, -1, net.channels),
            pieces[2 * layer + 1],
        )
        x = np.zeros((lattice.n_sites, net.channels)) + bias
        for site, (r, c) in enumerate(np.ndindex(lattice.shape)):
            for down, right in np.ndindex(side, side):
                with contextlib.suppress(ValueError):  # Beyond an open edge
                    other = lattice.site(r + down - side // 2, c + right - side // 2)
                    x[site] += h[other] @ kernel[down, right]
        x = x / (1 + np.exp(-1.702 * x))
        h = h + x / np.sqrt(net.layers) if layer else x
    h = h / np.sqrt((h**2).sum(axis=1, keepdims=True) + 1e-4)
    heads = [x.reshape(net.dim, net.channels, -1) for x in pieces[2 * net.layers :]]
    kinds = psi.peps.grid.sites if net.heads == "shared" else range(lattice.n_sites)
    heads = dict(zip(dict.fromkeys(kinds), heads, strict=True))
    values = [h[i] @ heads[kinds[i]][s] for i, s in enumerate(config)]
    return [x.view(complex) if psi.is_complex else x for x in values]


@pytest.mark.parametrize("name", ["nn", "nn-complex", "nn-t-j", "nn-cone", "nn-torus"])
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


@pytest.mark.parametrize("kernels", ["compiled", "eager"])
@pytest.mark.parametrize("periodic", [False, True])
def test_a_light_cone_between_truncated_boundaries(kernels, periodic):
    """Half of each bond is zero, so that the boundaries lose nothing."""
    H = fv.t_v(fv.Square((6, 4), (periodic, False)), V=1, n=7)
    psi = NeuralPEPS.from_peps(fv.grow(peps(H), 4, noise=0, chi=8), channels=2, strength=0.5)
    body = psi.network.size - psi.network.head_size
    used = np.concatenate([np.repeat(x != 0, 2, axis=0).ravel() for x in psi.peps.slices()])
    psi = NeuralPEPS(psi.peps, psi.network, psi.weights * np.append(np.ones(body), used))
    configs = random_configs(H.space, 5)
    assert psi.truncates
    found, wanted = (local_values(x, configs, [H], kernels) for x in (psi, psi.with_chi("exact")))
    np.testing.assert_allclose(found, wanted, rtol=1e-6)
    if kernels == "eager":
        assert_ratios(psi, H)
    else:
        chains = [fv.sample(psi, H, samples=5, burn_in=1, kernels=k) for k in (kernels, "eager")]
        np.testing.assert_array_equal(*chains)


@pytest.mark.parametrize(
    ("shape", "edge"), [((1, 5), 2), ((2, 2), 4), ((7, 3), 2), ((4, 6), 2), ((3, 5), 4)]
)
@pytest.mark.parametrize("periodic", [False, True])
def test_winograd_s_convolution_equals_the_plain_one(shape, edge, periodic, monkeypatch):
    monkeypatch.setattr(features, "FEWEST_CHANNELS", 1)
    monkeypatch.setattr(features, "best_edge", lambda *shape: edge)
    with warnings.catch_warnings(action="ignore"):
        H = fv.t_v(fv.Square(shape, (periodic, periodic)), V=1, n=2)
    psi, configs = neural(H, 2), random_configs(H.space, 3)
    assert psi.contraction.weights.transformed[1].shape[0] == edge + 2
    found, wanted = (local_values(psi, configs, [H], k) for k in ("compiled", "eager"))
    np.testing.assert_allclose(found, wanted, rtol=1e-8)


def test_a_move_recomputes_only_its_light_cone(monkeypatch):
    H = electrons((12, 2))
    psi, configs, rows = neural(H, 3, 2), random_configs(H.space, 1), []
    walk, original = psi.walk(configs), features._activated
    monkeypatch.setattr(
        features, "_activated", lambda *x: rows.append((found := original(*x))[0].shape[1]) or found
    )
    walk.evaluate([((10, 11), 3 - configs[None, :, 10:12])])
    assert rows == [6, 6, 10]


@pytest.mark.parametrize("power", [1.0, 0.5])
@pytest.mark.parametrize("kernels", ["compiled", "eager"])
def test_delayed_acceptance_keeps_the_distribution_whatever_the_screen(kernels, power, monkeypatch):
    monkeypatch.setattr(NeuralPEPS, "is_deep", True)
    H, rng = electrons((2, 2)), np.random.default_rng(0)
    psi = neural(H)
    values = psi.parameters.copy()
    values[2:4] = 0  # In the screen, the first site is never up.
    psi = fv.Jastrow(psi.with_parameters(values))
    vector, rule = abs(amplitudes(psi, H.space.enumerate())) ** power, MetropolisRule(H)
    start = rng.choice(H.space.enumerate(), 20_000, p=vector**2 / (vector**2).sum())
    walkers, tables = batch(psi, start, kernels), rule.proposals(start)
    for _ in range(6):
        rule.sweep(walkers, tables, rng.random((len(start), 2 * len(rule.groups))), power)
    assert ((walkers.configs[:, 0] == 1) != (start[:, 0] == 1)).mean() > 0.005
    assert born_p_value(H.space, vector, walkers.configs) > 1e-3


def test_a_deep_network_screens_its_proposals():
    H = electrons((2, 3))
    psi = NeuralPEPS.from_peps(
        fv.simple_update(H, bond_dim=2, starts=1, dtype="float64"), layers=4, channels=64
    )
    assert (
        psi.screening_state is psi.peps and NeuralPEPS.from_peps(psi.peps).screening_state is None
    )
    steps = [optimize(psi, H, steps=1, samples=8, burn_in=1, kernels=k) for k in ("auto", "eager")]
    np.testing.assert_array_equal(*(x.configs for x in steps))
    np.testing.assert_allclose(*(x.state.parameters for x in steps), atol=1e-9)
    found = fv.measure(psi, H, samples=512, walkers=128, burn_in=8)
    wanted = exact_expectation(H, H.space, amplitudes(psi, H.space.enumerate()))
    assert abs(found.mean - wanted) < 4 * found.error


@pytest.mark.parametrize("machine", [False, True])
@pytest.mark.parametrize("workspace", [3000, 2**28])
@pytest.mark.parametrize(
    "name", ["nn", "nn-complex", "nn-torus", "jastrow-complex", "symmetrized-nn"]
)
def test_the_optimiser_needs_only_the_factors_of_the_derivatives(name, workspace, machine):
    (psi, H), rng = case(name), np.random.default_rng(0)
    configs = random_configs(H.space, 40)
    halves = np.array_split(configs[amplitudes(psi, configs) != 0], 2)
    blocks = [psi.begin(x).evaluate([], derivatives=True).derivatives for x in halves]
    assert any(isinstance(s, Factored) for s in blocks[0])
    O = np.vstack([dense_derivatives(x) for x in blocks])
    weights = rng.random(len(O))
    options = {"threads": 2, "machine": lanes.machine("float64")} if machine else {}
    jacobian = Jacobian(blocks, psi.parameters, Ranks(), workspace, weights, **options)
    jacobian.rescale(scale := jacobian.evened(rng.uniform(0.5, 2, jacobian.size)))
    shares = weights / weights.sum()
    O = (O - shares @ O) * np.sqrt(shares)[:, None] * scale
    if jacobian.parts == 2:
        O = np.stack([O.real, O.imag], axis=1).reshape(-1, jacobian.size)
    v, rows = rng.normal(size=jacobian.size), rng.normal(size=len(O))
    pairs = [(jacobian.gram(), O @ O.conj().T), (jacobian.times(v), O @ v)]
    pairs.append((jacobian.adjoint_times(rows), O.conj().T @ rows))
    if jacobian.size < 1500:
        pairs.append((jacobian.covariance(), O.conj().T @ O))
    for found, wanted in pairs:
        np.testing.assert_allclose(found, wanted, atol=1e-10 * abs(wanted).max())


def test_a_common_factor_on_the_tensors_changes_no_step():
    H = electrons((2, 3))
    plain, configs = peps(H), random_configs(H.space, 4)
    found = []
    for factor in (1, 64):
        psi = fv.Jastrow(NeuralPEPS.from_peps(plain.with_parameters(factor * plain.parameters)))
        psi = optimize(psi, H, steps=3, samples=32, burn_in=2).state
        found.append(amplitudes(psi, configs) / factor**6)
    np.testing.assert_allclose(*found, rtol=1e-6)


def neighbourly(weights, configs):
    """On a chain of six sites, from each site and the next."""
    backend = backend_of(weights)
    x = backend.astype(configs, backend.dtype_name(weights))
    x = backend.xp.concat([x[:, :-1] * x[:, 1:], x[:, -1:]], axis=1)
    return backend.xp.sin(x[:, [0, 1, 1, 2, 2, 3, 3, 4, 4, 5]] * weights)


def test_a_function_of_the_user_that_declares_its_reach(tmp_path):
    H = electrons((1, 6))
    plain, configs = peps(H, backend="torch"), random_configs(H.space, 6)
    local, anywhere = (
        NeuralPEPS.from_correction(plain, neighbourly, np.linspace(-1, 1, 10), reach=reach)
        for reach in (1, None)
    )
    np.testing.assert_allclose(*(local_values(x, configs, [H]) for x in (local, anywhere)))
    np.testing.assert_array_equal(
        *(fv.sample(x, H, samples=8, burn_in=2) for x in (local, anywhere))
    )
    assert_derivatives(local, configs)
    save(local, tmp_path / "own.npz")
    loaded = load(tmp_path / "own.npz").with_correction(neighbourly)
    assert loaded.network.reach == 1
    with pytest.raises(ValueError, match=r"'numpy' lacks.*flatray\[torch\]"):
        optimize(loaded, H)
    with pytest.raises(ValueError, match=r"site 0 depends on site 1.*reach=0"):
        NeuralPEPS.from_correction(plain, neighbourly, np.zeros(10), reach=0)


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


@pytest.mark.parametrize(
    "options",
    [{"layers": 0}, {"channels": 1.5}, {"strength": -1}, {"reach": 3, "layers": 2}, {"heads": 2}],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        NeuralPEPS.from_peps(peps(electrons((2, 2))), **options)


def test_a_record_that_claims_a_huge_network_allocates_nothing():
    H = electrons((2, 2))
    settings, arrays = neural(H).to_record()
    settings["network"] |= {"layers": 1024, "channels": 4096}
    with pytest.raises(ValueError, match="weights"):
        NeuralPEPS.from_record(H.space, settings, arrays, Place())
