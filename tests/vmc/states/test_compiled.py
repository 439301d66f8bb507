"""Whole recorded walks against eager ones."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import flatray_vmc as fv
from flatray.backend import to_numpy
from flatray_vmc.memory import MemoryBudgetError
from flatray_vmc.sampling.moves import MetropolisRule
from flatray_vmc.start import random_peps
from tests.reference.places import Where
from tests.vmc.local import batch, blurred_samples, local_values
from tests.vmc.states.cases import (
    CASES,
    case,
    dense_derivatives,
    electrons,
    moved,
    mps,
    peps,
    random_configs,
    spins,
)
from tests.vmc.toy import toy

RECORDED = [name for name in CASES if "svd" not in name]
BOTH = ("compiled", "eager")


def signed(psi, configs, kernels):
    phase, log_abs = map(to_numpy, psi.log_amplitude(configs, kernels=kernels))
    return phase * np.exp(log_abs.astype(float))


def everything(psi, H, configs, kernels):
    """Signed amplitudes; the local energy and the weight of blurred samples; their derivatives."""
    draws = np.random.default_rng(0).random(len(configs))
    energies, weights, slices, _ = blurred_samples(batch(psi, configs, kernels), H, 0.5, draws)
    slices = [s._replace(choice=to_numpy(s.choice)) for s in slices]
    return signed(psi, configs, kernels), energies, weights, dense_derivatives(slices)


def assert_same(found, wanted, tolerance):
    for x, y in zip(found, wanted, strict=True):
        scale = abs(y).max(axis=-1, keepdims=True)
        np.testing.assert_allclose(x / scale, y / scale, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", RECORDED)
def test_every_ansatz(name):
    psi, H = case(name, "torch" if name.startswith("tnf") else "numpy")
    configs = random_configs(H.space, 7)
    assert_same(*(everything(psi, H, configs, kernels) for kernels in BOTH), 1e-7)
    chains = [fv.sample(psi, H, samples=14, walkers=7, burn_in=2, kernels=k) for k in BOTH]
    np.testing.assert_array_equal(*chains)
    assert (chains[0][:7] != chains[0][7:]).any()


MODELS = {
    "hubbard": (lambda x: fv.hubbard(x, U=4, t_prime=0.3, n_up=2, n_down=1), [2, 4]),
    "t-j": (lambda x: fv.t_j(x, J=0.4, n_up=2, n_down=1), [2]),
    "j1-j2": (lambda x: fv.heisenberg(x, J2=0.5), [1, 2, 3]),
    "ising": (lambda x: fv.ising(x, h=1.0), [1]),
}


@settings(max_examples=30, phases=[Phase.generate])
@given(st.data())
def test_any_peps(data):
    def choice(*options):
        return data.draw(st.sampled_from(options))

    shape = choice((4, 4), (2, 3), (4, 5), (4, 2), (5, 4), (3, 3))
    model, orders = MODELS[choice(*MODELS)]
    H, order = model(fv.Square(shape, (choice(False, True), False))), choice(*orders)
    bond, dtype = max(order, choice(2, 3) if order == 1 else 2), choice("float32", "complex64")
    chi, count = choice(2 * bond, bond, "exact"), choice(9, 1, 3, 16, 21)
    single = random_peps(H.space, bond_dim=bond, symmetry=order, dtype=dtype, chi=chi)
    double = moved(single, "numpy", np.result_type(dtype, float).name)
    configs = random_configs(H.space, count, seed=choice(0, 1, 2))
    wanted = everything(double, H, configs, "eager")
    assert_same(everything(double, H, configs, "compiled"), wanted, 1e-7)
    # Random signs cancel, so in single precision the bar is set by the eager walk's own rounding.
    found, eager = (everything(single, H, configs, kernels) for kernels in BOTH)
    for x, y, z in zip(found, eager, wanted, strict=True):
        assert abs(x - z).max() <= 30 * abs(y - z).max() + 1e-4 * abs(z).max()
    rule = MetropolisRule(H)
    uniforms, walks = np.random.default_rng(0).random((count, len(rule.groups))), []
    for kernels in BOTH:
        walk = batch(double, configs, kernels)
        walks.append((rule.sweep(walk, rule.proposals(configs), uniforms, 0.7), walk.configs))
    np.testing.assert_equal(*walks)


@pytest.mark.parametrize(
    "name",
    [
        "peps",
        "peps-z3",
        "tnf-complex",
        "graph",
        "mps",
        "nn-complex",
        "jastrow-symmetrized",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("nn-torus", "symmetrized-nn")),
    ],
)
@pytest.mark.parametrize(
    "where", [Where("strict"), Where("torch"), pytest.param(Where("jax"), marks=pytest.mark.slow)]
)
def test_the_same_functions_run_eagerly_on_every_backend(name, where, monkeypatch):
    psi, H = case(name)
    there, configs = moved(psi, where.backend), random_configs(H.space, 5)
    monkeypatch.setitem(vars(there), "on_host", there)
    wanted = local_values(psi, configs, [H, H * H], "compiled")
    np.testing.assert_allclose(local_values(there, configs, [H, H * H]), wanted, rtol=1e-7)
    if not name.startswith("tnf"):
        assert_same(
            everything(there, H, configs, "eager"), everything(psi, H, configs, "auto"), 1e-7
        )
    chains = [
        fv.sample(x, H, samples=5, burn_in=1, kernels=kernels)
        for x, kernels in ((psi, "compiled"), (there, "eager"))
    ]
    np.testing.assert_array_equal(*chains)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("make", [lambda x: x, lambda x: fv.TNF.from_peps(x, chi=4)])
def test_a_sample_depends_on_neither_its_lane_nor_its_neighbours(dtype, make):
    H = electrons((4, 4))
    clean = peps(H, 4, dtype, chi=4)
    slices = [x.copy() for x in clean.slices()]
    slices[5][3], slices[6][3] = np.nan, 0
    psi = make(clean.with_parameters(np.concatenate([x.ravel() for x in slices])))
    pool = random_configs(H.space, 400)
    good = pool[(pool[:, 5:7] == [0, 0]).all(axis=1)][:1]
    bad = np.vstack([pool[pool[:, 5] == 3][:9], pool[(pool[:, 5] != 3) & (pool[:, 6] == 3)][:9]])

    def numbers(configs):
        with np.errstate(all="ignore"):
            walk = batch(psi, configs, "compiled")
            energies, _, slices, _ = blurred_samples(walk, H, 0, np.zeros(len(configs)))
            return np.column_stack(
                [*psi.log_amplitude(configs), energies, dense_derivatives(slices)]
            )

    (alone,), others = numbers(good), numbers(bad)[:, 1].real
    assert np.isfinite(alone).all() and np.isnan(others[:9]).all() and np.isneginf(others[9:]).all()
    for lane in range(len(bad) + 1):
        np.testing.assert_array_equal(numbers(np.insert(bad, lane, good, axis=0))[lane], alone)


@pytest.mark.parametrize("kernels", BOTH)
@pytest.mark.parametrize("name", ["exact", "fit", "mps"])
def test_rare_local_states_side_by_side_do_not_underflow(name, kernels):
    H = spins((4, 4))
    psi = peps(H, 4, chi=8 if name == "fit" else "exact")
    psi = mps(H, range(16)) if name == "mps" else psi
    rare = np.concatenate([(abs(x) * [[1], [1e-14]]).ravel() for x in psi.slices()])
    configs = np.array([[1] * 9 + [0] * 7, [0, 1] * 7 + [1, 1]])
    wanted, found = (psi.with_parameters(rare.astype(dtype)) for dtype in (float, np.float32))
    logs = found.log_amplitude(configs, kernels=kernels)[1]
    np.testing.assert_allclose(logs, wanted.log_amplitude(configs)[1], rtol=1e-6)
    energies = local_values(found, configs, [H], kernels)
    np.testing.assert_allclose(energies, local_values(wanted, configs, [H]), rtol=1e-3)


@pytest.mark.parametrize("kernels", BOTH)
def test_the_fit_of_a_padded_u1_state_is_as_good_in_single_precision(kernels):
    """Its boundaries are far from full rank, and chi=6 cuts them hard."""
    path = Path(__file__).with_name("u1-6x6.npz")
    configs = np.loadtxt(path.with_suffix(".txt"), dtype=int)
    right = fv.load(path, dtype="float64").with_chi(32).log_amplitude(configs)[1]
    single, double = (
        fv.load(path, dtype=dtype).with_chi(6).log_amplitude(configs, kernels=kernels)[1]
        for dtype in ("float32", "float64")
    )
    assert single.dtype == np.float32
    assert (abs(single - right) > 0.01).sum() == (abs(double - right) > 0.01).sum() == 5


def test_dense_tensors_keep_their_precision():
    assert peps(electrons((4, 4)), 4, "float32", chi=4).working_dtype == "float32"


def test_a_tnf_optimises_on_numpy_as_it_does_on_torch():
    psi, H = case("tnf")
    options = {"steps": 2, "samples": 16, "burn_in": 0}
    found = fv.optimize(psi, H, **options).state.parameters
    wanted = fv.optimize(moved(psi, "torch"), H, kernels="eager", **options).state.parameters
    assert abs(found - psi.parameters).max() > 1e-5
    np.testing.assert_allclose(found, to_numpy(wanted), atol=1e-9)


@pytest.mark.filterwarnings("ignore::flatray_vmc.SamplingWarning")
def test_which_kernels_run():
    psi, H = case("peps")
    for state, kernels, ran in (
        (psi, "auto", "compiled"),
        (psi, "eager", "eager"),
        (moved(psi, "torch"), "auto", "compiled"),
        (case("nn")[0], "auto", "compiled"),
        (own := toy(H.space), "auto", "eager"),
    ):
        assert fv.measure(state, H, samples=32, burn_in=0, kernels=kernels).kernels == ran
    with pytest.raises(
        ValueError, match=r"kernels='compiled' cannot run .* of your own .* Use kernels='auto'"
    ):
        fv.measure(own, H, kernels="compiled")
    with pytest.raises(ValueError, match="kernels"):
        psi.log_amplitude(random_configs(H.space, 1), kernels="fast")


@pytest.mark.filterwarnings("ignore::flatray_vmc.SamplingWarning")
def test_a_budget_too_small_for_a_vector_of_walkers_runs_eagerly():
    H = electrons((4, 4))
    psi = peps(H, 6, "float32")
    memory = 2 * (psi.bytes_of_tables + 3 * psi.bytes_per_walker(derivatives=False))
    assert fv.measure(psi, H, samples=4, burn_in=0, memory=memory).kernels == "eager"
    with pytest.raises(MemoryBudgetError, match="raise `memory`"):
        fv.measure(psi, H, samples=4, memory=memory, kernels="compiled")
