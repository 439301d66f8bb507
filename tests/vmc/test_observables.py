import numpy as np
import pytest

from flatray_vmc import observables
from flatray_vmc.driver import measure
from flatray_vmc.physics import (
    Graph,
    SiteOperators,
    Space,
    Square,
    exact_matrix,
    heisenberg,
    hubbard,
    t_j,
    t_v,
)
from flatray_vmc.start import random_peps
from tests.vmc.physics.fock import Fock

MODELS = {
    "hubbard": lambda: hubbard(Square((2, 2)), U=4, n_up=2, n_down=1, mu=[0, 1, 2, 3]),
    "t-j": lambda: t_j(Square((2, 2)), J=0.5, n_up=2, n_down=1),
    "t-v": lambda: t_v(Square((2, 3)), V=1, n=3),
    "heisenberg": lambda: heisenberg(Square((3, 2)), n_up=2),
}


def definitions(space):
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

    def pair(i, j):
        if space.local.name == "spinless":
            return c(i) @ c(j)
        return (c(i, "up") @ c(j, "down") + c(j, "up") @ c(i, "down")) / np.sqrt(2)

    centre = (rows - 1) // 2 * columns + (columns - 1) // 2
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
        "pair_correlation": lambda: [
            pair(centre, centre + 1).T @ pair(*bond) for bond in space.lattice.bonds
        ],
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
    for name, observable in built.items():
        expected = expectation(definitions(space)[name](), space, psi)
        if isinstance(observable, observables.Diagonal):
            values = observable.values(configs)
        else:
            local = [exact_matrix(operator) @ psi / psi for operator in observable.operators]
            values = observable.combine(np.transpose(local))
        np.testing.assert_allclose(np.tensordot(abs(psi) ** 2, values, 1), expected, atol=1e-12)
        assert (abs(sampled[name].mean - expected) <= 5 * sampled[name].error + 1e-12).all(), name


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
