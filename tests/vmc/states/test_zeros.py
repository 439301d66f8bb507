"""Amplitudes that cancel, exactly or down to rounding, harm no estimator, move or wrapper."""

import itertools

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.execution import Batch, choose_executor
from flatray_vmc.physics import exact_matrix
from flatray_vmc.sampling.sampler import Tempering
from flatray_vmc.wrappers import SYMMETRIES
from tests.vmc.states.cases import amplitudes, jastrow, peps
from tests.vmc.toy import toy

pytestmark = [
    pytest.mark.filterwarnings("ignore::flatray_vmc.SamplingWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]

Symmetrized = fv.Symmetrized.unchecked
SYSTEMS = [
    (fv.t_j(fv.Square((2, 3)), J=0.4, n_up=2, n_down=2), SYMMETRIES[1:]),
    (fv.hubbard(fv.Square((2, 2)), U=4, n_up=2, n_down=2), SYMMETRIES),
    (fv.heisenberg(fv.Square((2, 4))), ["spin_flip*reflect_rows", "reflect_columns"]),
    (fv.t_v(fv.Square((3, 3)), V=1, n=4), SYMMETRIES[1:]),
    (fv.ising(fv.Square((2, 3)), h=1.0), ["reflect_rows", "spin_flip*reflect_columns"]),
]
SECTORS = [
    (H, names, sector)
    for H, names in SYSTEMS
    for sector in itertools.product((1, -1), repeat=len(names))
]


def in_integers(psi):
    """Many of its own amplitudes cancel, though no parameter is zero."""
    x = psi.parameters.real
    return psi.with_parameters((np.sign(x) * (1 + 2 * (abs(x) > 1))).astype(psi.parameters.dtype))


def sparse(psi):
    return psi.with_parameters(psi.parameters * (np.arange(len(psi.parameters)) % 7 != 3))


FORMS = [
    Symmetrized,
    lambda psi, *group: Symmetrized(in_integers(psi), *group),
    lambda psi, names, signs: Symmetrized(
        jastrow(Symmetrized(psi, names[1:], signs[1:])), names[:1], signs[:1]
    ),
    lambda psi, *group: jastrow(Symmetrized(psi, *group)),
    lambda psi, *group: Symmetrized(sparse(psi), *group),
]


def drawn(seed):
    H, names, sector = SECTORS[seed % len(SECTORS)]
    rng = np.random.default_rng(seed)
    dtype = rng.choice(["float32", "float32", "complex64", "float64", "complex128"])
    psi = FORMS[seed % len(FORMS)](peps(H, dtype=str(dtype), seed=seed), names, sector)
    # A field without the symmetry leads to the zeros, and they then add to the variance.
    o = fv.SiteOperators(H.space)
    step = o.hop(0, 1) if H.space.fermionic else o.s_plus(0) * o.s_minus(1)
    H = fv.Hamiltonian(H + seed % 2 * (step + step.adjoint()))
    return H, psi, step, {"kernels": "eager" if seed % 3 == 2 else "auto", "seed": seed}


def heat(monkeypatch):
    """The hottest chains, whether they waste samples or not."""

    def tempered(sampler, psi, configs):
        sampler.tempering = Tempering(0.15, float(sampler.log_abs(psi, configs).max()))
        return configs

    monkeypatch.setattr(fv.driver.measurement, "tempered", tempered)


def shuffle(configs, rng):
    return rng.permuted(configs, axis=1)


def scores(seed, monkeypatch):
    """Deviations from the enumerated state, over their error bars."""
    H, psi, step, options = drawn(seed)
    vector, matrix, configs = fv.state_vector(psi), exact_matrix(H), H.space.enumerate()
    energy = np.vdot(vector, matrix @ vector).real
    few = {"samples": 2048, "walkers": 256, "burn_in": 6, **options}
    found = [(fv.measure(psi, H, **few), energy)]
    heat(monkeypatch)
    hot = fv.measure(psi, H, observables={"step": step}, moves=shuffle, **few)
    found += [(hot, energy), (hot.observables["step"], fv.exact_expectation(psi, step))]
    variance = np.linalg.norm(matrix @ vector - energy * vector) ** 2
    assert hot.variance == pytest.approx(variance, rel=0.2, abs=1e-4)

    samples = fv.sample(psi, H, samples=256, burn_in=6, **options)
    assert amplitudes(psi, samples).all()
    other = toy(H.space, seed=seed)
    overlap = fv.sampled_overlap(psi, other, samples=256, burn_in=6, **options)
    found.append((overlap, fv.overlap(psi, other)))

    live, kernels = abs(vector) > 1e-3, options["kernels"]
    local = fv.local_energies(psi, H, configs[live], kernels=kernels)
    np.testing.assert_allclose(local * vector[live], (matrix @ vector)[live], atol=1e-4)
    for zero in configs[vector == 0][:1]:
        with pytest.raises(ValueError, match="is zero or not finite"):
            fv.local_energies(psi, H, [zero], kernels=kernels)

    drawn_once = fv.Sampler(H, samples=512, burn_in=6, **options).draw(psi)
    assert abs(drawn_once.energy - energy) < 4.5 * drawn_once.error + 1e-5
    run = fv.optimize(psi, H, steps=4, samples=256, burn_in=6, **options)
    assert not any(record.notes for record in run.history)
    assert fv.exact_expectation(run.state, H) < energy + 1e-4
    return [abs(x.mean - wanted) / np.hypot(x.error, 1e-5) for x, wanted in found]


QUICK = (1,)


@pytest.mark.parametrize(
    "seed",
    [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in range(len(SECTORS))],
)
def test_every_sector_in_every_part(seed, monkeypatch):
    assert max(scores(seed, monkeypatch)) < 4


@pytest.mark.parametrize("kernels", ["compiled", "eager"])
def test_no_walker_steps_on_a_zero_that_a_truncation_blurs(kernels):
    H = fv.heisenberg(fv.Square((4, 4)))
    psi = Symmetrized(peps(H, dtype="float32", chi=2), ["reflect_rows"], [-1])
    # Two exchanges away from configurations that are their own mirror images.
    half = np.random.default_rng(0).permuted(np.tile([0, 1], (32, 3)), axis=1)
    top = np.hstack([np.tile([0, 1], (32, 1)), half]).reshape(-1, 2, 4)
    zeros = np.hstack([top, top[:, ::-1]]).reshape(-1, 16)
    beside = zeros[:, [1, 0, 3, 2, *range(4, 16)]]
    assert not amplitudes(psi, zeros).any() and amplitudes(psi, beside).all()

    def there_and_on(walk, shared, new):
        first = walk.trial((2, 3), new[:, 2:4])
        walk.accept(new[:, 0] >= 0)
        last = (0, 1), new[None, :, :2]
        return first, walk.trial(*last)[0], walk.evaluate([last]).ratios[0][0]

    first, *ratios = Batch(choose_executor(psi, kernels), beside).run(there_and_on, (), zeros)
    assert first.all() and not np.any(ratios)


@pytest.mark.slow
def test_tempered_chains_keep_off_the_zeros_in_single_precision():
    H, names = SYSTEMS[0]
    psi = Symmetrized(fv.simple_update(H, bond_dim=4), names)
    for seed in range(3):
        found = fv.measure(psi, H, seed=seed)
        assert abs(found.mean - fv.exact_expectation(psi, H)) < 4 * found.error


def test_hot_chains_may_stand_on_the_rounding_errors_of_a_plain_state(monkeypatch):
    H = SYSTEMS[0][0]
    psi, visited = in_integers(peps(H, dtype="float32")), []
    log_abs = Tempering.weights
    monkeypatch.setattr(
        Tempering, "weights", lambda t, x: visited.extend(x.tolist()) or log_abs(t, x)
    )
    heat(monkeypatch)
    found = fv.measure(psi, H, samples=2**17, walkers=4096, burn_in=8)
    assert min(visited) < max(visited) - 12
    assert abs(found.mean - fv.exact_expectation(psi, H)) < 4 * found.error


@pytest.mark.slow
def test_the_chi_check_of_hot_chains_among_zeros(monkeypatch):
    H = fv.t_v(fv.Square((4, 4)), V=1, n=2)
    psi = Symmetrized(peps(H, dtype="float32", chi=2), SYMMETRIES[1:], [1, 1])
    heat(monkeypatch)
    found = fv.measure(psi, H, check_chi="exact", samples=2048, walkers=256, burn_in=8).chi_check
    assert np.isfinite([found.difference, found.difference_error, found.effective_samples]).all()
    assert abs(found.mean - fv.exact_expectation(psi.with_chi("exact"), H)) < 4 * found.error
