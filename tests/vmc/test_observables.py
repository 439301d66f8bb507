import numpy as np
import pytest

from flatray_vmc import observables
from flatray_vmc.driver import measure
from flatray_vmc.driver.overlaps import exact_expectation
from flatray_vmc.physics import (
    Graph,
    Operator,
    SiteOperators,
    Space,
    Square,
    exact_ground_state,
    exact_matrix,
    heisenberg,
    hubbard,
    t_j,
    t_v,
)
from flatray_vmc.start import random_peps
from tests.vmc.physics.fock import Fock
from tests.vmc.toy import toy

MODELS = {
    "hubbard": lambda: hubbard(Square((2, 2)), U=4, n_up=2, n_down=1, mu=[0, 1, 2, 3]),
    "t-j": lambda: t_j(Square((2, 2)), J=0.5, n_up=2, n_down=1),
    "t-v": lambda: t_v(Square((2, 3)), V=1, n=3),
    "heisenberg": lambda: heisenberg(Square((3, 2)), n_up=2),
}


def same_shape(lattice):
    """The permutations of the sites that keep the bonds, found by extending partial ones."""
    joined = {*lattice.bonds, *(bond[::-1] for bond in lattice.bonds)}
    found = [()]
    for i in range(lattice.n_sites):
        found = [
            (*p, new)
            for p in found
            for new in set(range(lattice.n_sites)) - set(p)
            if all(((j, i) in joined) == ((old, new) in joined) for j, old in enumerate(p))
        ]
    return found


def definitions(space, reference=None):
    """Each observable as nested lists of Jordan-Wigner matrices."""
    f, sites = Fock(space), range(space.n_sites)
    rows, columns = space.lattice.shape
    c = f.annihilate

    def structure(local):
        def at(k, l):
            angles = [2 * np.pi * (k * (i // columns) / rows + l * i / columns) for i in sites]
            wave = sum(np.exp(1j * x) * local(i) for i, x in enumerate(angles))
            return wave.conj().T @ wave / space.n_sites

        return [[at(k, l) for l in range(columns)] for k in range(rows)]

    def transform(matrix):
        matrices = {(i, j): matrix(i, j) for i in sites for j in sites}

        def at(k, l):
            wave = [
                np.exp(2j * np.pi * (k * (i // columns) / rows + l * i / columns)) for i in sites
            ]
            return sum(wave[i] / wave[j] * x for (i, j), x in matrices.items()) / space.n_sites

        return [[at(k, l) for l in range(columns)] for k in range(rows)]

    def d_wave(bond):
        images = same_shape(space.lattice)
        parallel = (bond[1] - bond[0] < columns) == (reference[1] - reference[0] < columns)
        parts = (pair(*(p[i] for i in reference)).T @ pair(*(p[i] for i in bond)) for p in images)
        return (1 if parallel else -1) * sum(parts) / len(images)

    def pair(i, j):
        if space.local.name == "spinless":
            return c(i) @ c(j)
        return (c(i, "up") @ c(j, "down") + c(j, "up") @ c(i, "down")) / np.sqrt(2)

    centre = (rows - 1) // 2 * columns + (columns - 1) // 2
    reference = reference or (centre, centre + 1)
    filling = sum(space.counts) / space.n_sites * f.one
    return {
        "density": lambda: [f.number(i) for i in sites],
        "spin_z": lambda: [f.sz(i) for i in sites],
        "double_occupancy": lambda: [f.number(i, "up") @ f.number(i, "down") for i in sites],
        "charge_correlation": lambda: [[f.number(i) @ f.number(j) for j in sites] for i in sites],
        "spin_z_correlation": lambda: [[f.sz(i) @ f.sz(j) for j in sites] for i in sites],
        "spin_correlation": lambda: [[f.exchange(i, j) for j in sites] for i in sites],
        "charge_structure_factor": lambda: structure(lambda i: f.number(i) - filling),
        "spin_structure_factor": lambda: structure(f.sz),
        "full_spin_structure_factor": lambda: transform(f.exchange),
        "momentum_distribution": lambda: transform(f.hop),
        "pair_correlation": lambda: [pair(*reference).T @ pair(*b) for b in space.lattice.bonds],
        "d_wave_correlation": lambda: list(map(d_wave, space.lattice.bonds)),
        "onsite_pair_correlation": lambda: [pair(centre, centre).T @ pair(i, i) / 2 for i in sites],
    }


def expectation(matrices, space, psi):
    if isinstance(matrices, list):
        return np.array([expectation(x, space, psi) for x in matrices])
    return np.vdot(psi, Fock(space).in_sector(matrices) @ psi).real


@pytest.mark.parametrize("model", MODELS)
def test_observables_agree_with_enumeration(model):
    H = MODELS[model]()
    space, configs = H.space, H.space.enumerate()
    state = random_peps(space, bond_dim=2, dtype="complex128")
    phase, log_abs = state.log_amplitude(configs)
    psi = phase * np.exp(log_abs) / np.linalg.norm(np.exp(log_abs))
    built = observables.build(space, observables.available(space))
    sampled = measure(state, H, samples=2048, sweeps=2, observables=built).observables
    for name, summed in exact_expectation(state, built).items():
        expected = expectation(definitions(space)[name](), space, psi)
        np.testing.assert_allclose(summed, expected, atol=1e-12)
        assert (abs(sampled[name].mean - expected) <= 5 * sampled[name].error + 1e-12).all(), name


@pytest.mark.parametrize(("wraps", "bond"), [(False, (4, 1)), (True, ((0, 2), (0, 0)))])
def test_pairs_from_any_bond_and_momenta_with_their_direction(wraps, bond):
    space = Space(Square((2, 3), (False, wraps)), "spinful", n_up=2, n_down=1)
    psi = toy(space, phases=True).vector()
    psi = psi / np.linalg.norm(psi)
    names = ["pair_correlation", "d_wave_correlation", "momentum_distribution"]
    matrices = definitions(space, (0, 2) if wraps else (1, 4))
    for name, found in exact_expectation(psi, observables.build(space, names, bond=bond)).items():
        np.testing.assert_allclose(found, expectation(matrices[name](), space, psi), atol=1e-12)
    with pytest.raises(ValueError, match=r"bond=\(0, 4\) must be two neighbouring sites"):
        observables.build(space, names, bond=(0, 4))


def test_free_fermions_fill_the_momenta_that_their_twist_allows():
    H = t_v(Square((1, 5), (False, True)), V=0, n=2, twist=(0, 0.7))
    built = observables.build(H.space, "momentum_distribution", twist=(0, 0.7))
    (found,) = exact_expectation(exact_ground_state(H)[1], built).values()
    np.testing.assert_allclose(found, [[1, 0, 0, 0, 1]], atol=1e-12)


def test_bounded_pair_estimates_are_right_beside_nodes_and_less_noisy():
    H = hubbard(Square((2, 2)), U=4, n_up=2, n_down=1)
    rng = np.random.default_rng(0)
    table = np.exp(1.5 * rng.normal(size=H.space.size)) * (rng.random(H.space.size) < 0.8)
    psi = toy(H.space, table=table, phases=True)
    (bounded,) = observables.build(H.space, "pair_correlation").values()
    plain = [Operator(H.space, x.terms) for x in bounded.operators]
    exact = exact_expectation(psi.vector(), plain)
    ours, theirs = (
        measure(psi, H, samples=4096, observables={"x": x}).observables["x"]
        for x in (bounded, plain)
    )
    assert (abs(ours.mean - exact) < 4 * ours.error).all()
    assert ours.error[-1] < theirs.error[-1]


def test_an_exact_expectation_says_what_it_takes():
    H = MODELS["t-v"]()
    for arguments in [(H, toy(H.space)), (toy(H.space), []), (toy(H.space), "density")]:
        with pytest.raises(TypeError, match="The state comes first"):
            exact_expectation(*arguments)


@pytest.mark.parametrize("model", MODELS)
def test_v_score_measures_from_the_mean_of_the_spectrum(model):
    H = MODELS[model]()
    infinite_temperature = exact_matrix(H).diagonal().mean()
    size = 6 if model == "heisenberg" else 3
    assert observables.v_score(H, infinite_temperature - 2, 0.5) == pytest.approx(size / 8)


def test_mean_diagonal_of_a_long_product():
    o = SiteOperators(Space(Square((2, 3)), "spinful", n=5))
    operator = (1 + o.sz(0)) * o.number(1) * (o.number(3, "up") - 0.3) * (2 - o.number(4)) + 7
    expected = exact_matrix(operator).diagonal().mean()
    assert observables.mean_diagonal(operator) == pytest.approx(expected)


def test_names_follow_the_space():
    spins = Space(Graph(3, [(0, 1)]), "spin")
    assert observables.available(spins) == ["spin_z", "spin_z_correlation", "spin_correlation"]
    assert list(observables.build(spins)) == list(observables.build(spins, "spin_z")) == ["spin_z"]
    with pytest.raises(ValueError, match="'density' needs fermions"):
        observables.build(spins, ["density"])
    with pytest.raises(ValueError, match=r"Unknown observable 'sz'.*spin_z"):
        observables.build(spins, ["sz"])
