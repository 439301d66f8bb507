"""Models and states that once gave a wrong number with a small error bar."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import flatray as fr
import flatray_vmc as fv
from flatray_vmc.physics import exact_expectation
from flatray_vmc.sampling.moves import MetropolisRule
from flatray_vmc.start import random_peps
from tests.vmc.driver import random_systems
from tests.vmc.local import batch, blurred_samples
from tests.vmc.states.cases import amplitudes, case, dense_derivatives, random_configs
from tests.vmc.toy import toy

RING = fv.Square((1, 12), periodic=(False, True))


def toric_code():
    o = fv.SiteOperators(fv.Space(fv.Square((2, 4)), "spin"))
    stars = [(0, 2, 1, 5), (4, 6, 5, 1), (2, 0, 3, 7), (6, 4, 7, 3)]
    plaquettes = [(0, 4, 1, 3), (4, 0, 5, 7), (2, 6, 3, 1), (6, 2, 7, 5)]
    terms = [(o.sx, sites) for sites in stars] + [(o.sz, sites) for sites in plaquettes]
    products = (one(i) * one(j) * one(k) * one(l) for one, (i, j, k, l) in terms)
    return fv.Hamiltonian(-16 * sum(products) - 0.4 * sum(map(o.sz, range(8))))


MODELS = {
    "nodes": lambda: fv.t_v(fv.Square((3, 3)), V=1.5, n=3),
    "ring": lambda: fv.t_v(RING, V=1.0, n=6, mu=[1, -1] * 6),
    "toric": toric_code,
}


def moments(psi, H):
    vector = amplitudes(psi, H.space.enumerate())
    energy = exact_expectation(H, H.space, vector).real
    return energy, exact_expectation((H - energy) ** 2, H.space, vector).real


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3, 4))]
)
@pytest.mark.parametrize(("name", "excess"), [("nodes", 1e-4), ("ring", 1e-2), ("toric", 1e-2)])
def test_a_default_run_ends_near_the_ground_state_and_knows_its_variance(name, excess, seed):
    H = MODELS[name]()
    run = fv.optimize(fv.simple_update(H, bond_dim=4, seed=seed), H, seed=seed)
    found = fv.measure(run.state, H, start=run.configs, seed=seed + 1)
    energy, variance = moments(run.state, H)
    assert not found.warnings
    assert energy < (1 - excess) * fv.exact_energy(H)
    assert abs(found.mean - energy) < 4 * found.error + 1e-5
    # Below this, the variance is that of rounding in single precision.
    assert 0.5 < (found.variance + 1e-9) / (variance + 1e-9) < 2


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_hot_chains_survive_amplitudes_that_are_only_rounding_errors(dtype):
    H = fv.heisenberg(fv.Square((1, 8)), n_up=4)
    singlet, mixing = np.array([[0, 1.0], [-1, 0]]), np.array([[1, 0.3], [0.7, -1]])
    # Dimers, in a gauge that makes their zeros cancellations.
    first, second = singlet @ mixing, np.linalg.inv(mixing)
    arrays = [first.T[None], second[:, None, :]] * 4
    arrays[0], arrays[-1] = arrays[0][0], arrays[-1][:, 0]
    tensors = [fr.from_dense(x.astype(dtype), [fr.Index(1, n) for n in x.shape]) for x in arrays]
    found = fv.measure(fv.MPS(H.space, tensors), H)
    assert found.mean == pytest.approx(-3, abs=4 * found.error)
    assert found.variance == pytest.approx(9 / 16, rel=0.2)


def test_a_leak_to_two_flipped_spins_that_share_no_bond_is_seen():
    """One configuration of weight 4e-4 holds two thirds of this state's variance."""
    psi, H = fv.load(Path(__file__).with_name("toric-leak.npz")), toric_code()
    energy, variance = moments(psi, H)
    for seed in range(10):
        found = fv.measure(psi, H, seed=seed)
        assert abs(found.mean - energy) < 3.5 * found.error < 4e-3
        assert found.variance == pytest.approx(variance, rel=0.35)


def test_walkers_cross_the_seam_of_a_ring():
    H = fv.t_v(RING, V=0.0, n=6, mu=[1.5, -1.5] * 6)
    psi, configs = fv.graph_start(H, bond_dim=4), H.space.enumerate()
    weights = abs(amplitudes(psi, configs)) ** 2
    found = fv.measure(psi, H, observables=fv.observables.build(H.space, ["density"]))
    density = found.observables["density"]
    assert (abs(density.mean - weights @ configs / weights.sum()) < 4 * density.error).all()
    assert density.error.max() < 0.01


@pytest.mark.parametrize(
    ("H", "further"),
    [
        (MODELS["ring"](), [(0, 11)]),
        (fv.heisenberg(fv.Square((2, 2)), J2=0.5), []),
        (fv.heisenberg(fv.Square((2, 2)), J2=2.0), [(0, 3), (1, 2)]),
    ],
)
def test_moves_follow_the_hamiltonian(H, further):
    usual = fv.Square(H.space.lattice.shape).bonds
    assert [x for x in MetropolisRule(H).groups if len(x) > 1 and x not in usual] == further


def test_moves_follow_terms_of_four_sites():
    groups = MetropolisRule(toric_code()).groups
    assert groups[-4:] == [(0, 1, 2, 5), (0, 2, 3, 7), (1, 4, 5, 6), (3, 4, 6, 7)]
    assert (0, 2) in groups and (2, 4) not in groups


@pytest.mark.filterwarnings("ignore:The walkers are nearly frozen")
@pytest.mark.parametrize("kernels", ["compiled", "eager"])
def test_a_product_state_has_the_variance_of_its_zeros(kernels):
    H = toric_code()
    up = [
        fr.from_dense(
            np.eye(2)[:1].reshape(1, 1, 1, 1, 2), [fr.Index(1, n) for n in (1, 1, 1, 1, 2)]
        )
    ]
    found = fv.measure(fv.PEPS(H.space, up * 8), H, start=[[0] * 8], kernels=kernels)
    assert found.mean == pytest.approx(-5.6, abs=1e-4)
    assert found.variance == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_gradient_counts_what_lies_on_a_node(dtype):
    """Summed over every configuration and move, against the energy's finite differences."""
    H = fv.heisenberg(fv.Square((2, 2)))
    psi = random_peps(H.space, bond_dim=2, dtype="float64")
    values = psi.parameters.copy()
    values[4:8] = 0  # The first site is never down.
    psi = psi.with_parameters(values)
    born = abs(amplitudes(psi, configs := H.space.enumerate())) ** 2
    configs, chances, energy = configs[born > 0], born[born > 0] / born.sum(), moments(psi, H)[0]
    origins, gradient = batch(psi.with_parameters(values.astype(dtype)), configs, "compiled"), 0
    for draw in (np.arange(8) + 0.5) / 8:  # Each of four slots once, and none four times.
        with np.errstate(all="ignore"):
            energies, weights, slices, _ = blurred_samples(
                origins, H, 0.5, np.full(len(configs), draw)
            )
        gradient += 2 * (chances * weights * (energies - energy)) @ dense_derivatives(slices) / 8
    shifted = [
        [psi.with_parameters(values + h * x) for h in (1e-6, -1e-6)] for x in np.eye(32)[:12]
    ]
    wanted = [(moments(a, H)[0] - moments(b, H)[0]) / 2e-6 for a, b in shifted]
    assert abs(np.array(wanted[4:8])).min() > 1e-3
    np.testing.assert_allclose(gradient[:12], wanted, atol=1e-4 * np.abs(wanted).max())


def test_no_walker_stays_behind_a_node():
    """One particle on 40 sites. A node cuts off the last three, whose weight is 4e-6."""
    H = fv.t_v(fv.Square((1, 40)), V=0, n=1, mu=[0] * 37 + [-0.7] * 3)
    x = H.space.enumerate().argmax(1)
    table = np.exp(0.3 * np.random.default_rng(1).normal(size=40))
    psi = toy(H.space, table=table * np.where(x < 36, 1, (x > 36) * np.exp(-5)), spread=0)
    assert not (
        fv.sample(psi, H, samples=256, burn_in=6, start=np.eye(40, dtype=int)[38:39]).argmax(1) > 36
    ).all()
    assert not (fv.sample(psi, H, samples=256).argmax(1) > 36).any()


@pytest.mark.filterwarnings("ignore:The walkers are nearly frozen")
def test_related_walkers_do_not_shrink_the_error_bar():
    """An ordered Ising state, whose magnetisation is exactly 0, from walkers of one family."""
    H, tensors = fv.ising(fv.Square((3, 4)), h=0.5), []
    values, vectors = np.linalg.eigh(np.exp(0.75 * np.array([[1.0, -1], [-1, 1]])))
    for r, c in np.ndindex(3, 4):
        inside = (c > 0, r > 0, c < 3, r < 2)
        legs = [vectors * np.sqrt(values) if bond else np.ones((2, 1)) for bond in inside]
        dense = np.einsum("sl,su,sr,sd->lurds", *legs)
        tensors.append(fr.from_dense(dense, [fr.Index(1, n) for n in dense.shape]))
    psi, o = fv.PEPS(H.space, tensors), fv.SiteOperators(H.space)
    options = {"start": [[0] * 12], "observables": {"M": sum(map(o.sz, range(12)))}}
    found = [fv.measure(psi, H, seed=seed, **options).observables["M"] for seed in range(8)]
    assert 0.4 < np.sqrt(np.mean([(x.mean / x.error) ** 2 for x in found])) < 1.8


def test_calls_in_a_loop_draw_new_numbers():
    psi, H = case("peps")
    before = walkers = None
    for _ in range(8):
        run = fv.optimize(psi, H, steps=1, samples=128, start=walkers, learning_rate=1e-12)
        before, walkers = walkers, run.configs
    assert (before == walkers).all(axis=1).mean() < 0.1


@pytest.mark.parametrize("name", ["peps", "tnf", "nn", "mps"])
def test_a_state_owns_its_parameters(name):
    psi, H = case(name)
    configs, theta = random_configs(H.space, 2), np.array(psi.parameters)
    state = psi.with_parameters(theta)
    theta *= 2
    np.testing.assert_array_equal(state.parameters, psi.parameters)
    np.testing.assert_array_equal(amplitudes(state, configs), amplitudes(psi, configs))
    with pytest.raises(ValueError, match="read-only"):
        state.parameters[0] = 1


def test_the_chi_check_compares_two_different_values():
    H = fv.hubbard(fv.Square((4, 4)), U=8.0, n_up=7, n_down=7)
    psi = random_peps(H.space, bond_dim=4, chi=2)
    with pytest.warns(fv.SamplingWarning):
        check = fv.measure(psi, H, samples=256, burn_in=4, check_chi=3).chi_check
    assert check.larger_chi == 4 and check.warnings


def test_the_second_energy_of_the_chi_check_is_free_of_the_first_one_s_bias():
    H = fv.hubbard(fv.Square((4, 4)), U=8.0, n_up=2, n_down=1)
    psi = random_peps(H.space, bond_dim=4, chi=2)
    with pytest.warns(fv.SamplingWarning):
        check = fv.measure(psi, H, check_chi="exact").chi_check
    assert abs(check.mean - moments(psi.with_chi("exact"), H)[0]) < 4 * check.error < 0.5


@pytest.mark.parametrize("shift", [1e-6, 0])
def test_max_step_bounds_a_step_at_any_shift(shift):
    H = fv.hubbard(fv.Square((2, 2)), U=4.0, n_up=2, n_down=1)
    states = [fv.simple_update(H, bond_dim=4, starts=1)]
    with warnings.catch_warnings(action="ignore"):
        fv.optimize(
            states[0], H, steps=5, samples=128, shift=shift, callback=lambda _, x: states.append(x)
        )
    vectors = np.array([amplitudes(psi, H.space.enumerate()) for psi in states])
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    distances = np.arccos(np.minimum(1, abs((vectors[1:] * vectors[:-1]).sum(axis=1))))
    assert distances.max() < 1.5 * 0.05 * 4**0.5


@pytest.mark.parametrize("start", [None, [[1, 2, 1, 2, 1, 0]]])
def test_a_run_goes_on_from_its_result(start):
    psi, H = case("peps")
    options = {"samples": 64, "seed": 3, "method": "march", "average": 0.5, "start": start}
    whole = fv.optimize(psi, H, steps=10, **options)
    first = fv.optimize(psi, H, steps=4, **options)
    for _ in range(2):  # Going on leaves the first result as it was.
        both = fv.optimize(first, H, steps=6)
        assert [x.energy for x in both.history] == [x.energy for x in whole.history]
        np.testing.assert_array_equal(both.state.parameters, whole.state.parameters)
    assert len(fv.optimize(first, H, steps=1, samples=32).configs) == 32
    with pytest.raises(ValueError, match=r"pass its `.state`"):
        fv.optimize(first, H, start=first.configs)


def test_a_periodic_side_of_two_is_pointed_out():
    lattice = fv.Square((2, 3), periodic=(True, True))
    with pytest.warns(UserWarning, match="share one bond.*double the couplings"):
        fv.heisenberg(lattice)
    with warnings.catch_warnings(action="error"):
        fv.heisenberg(lattice, J=np.ones(len(lattice.bonds)))
        fv.heisenberg(fv.Square((2, 3), periodic=(False, True)))


@pytest.mark.slow
def test_the_striped_record_measures_alike_from_its_own_walkers_and_from_random_ones():
    folder = Path(__file__).parents[3] / "benchmarks" / "records" / "hubbard-16x4-n56-d4"
    psi, H = fv.load(folder), fv.hubbard(fv.Square((16, 4)), U=8.0, n_up=28, n_down=28)
    with np.load(folder / "state.npz") as file:
        starts = file["progress/walkers"], None
    own, new = (fv.measure(psi, H, samples=16384, start=start) for start in starts)
    assert not own.warnings and not new.warnings
    assert abs(own.mean - new.mean) < 3 * np.hypot(own.error, new.error) < 0.4


@pytest.mark.slow
def test_sixty_random_systems_against_their_enumerated_states():
    outcomes = [random_systems.run(seed) for seed in range(60)]
    largest, spread, warned = random_systems.summary(outcomes)
    assert largest < 4.5 and 0.8 < spread < 1.25 and warned <= 6
