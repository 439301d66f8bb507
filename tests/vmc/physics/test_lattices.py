"""The lattices against their geometry, and observables against sums over the true positions."""

import itertools

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.physics.lattice import all_images, lattice_from_dict, sublattices
from tests.vmc.physics.fock import Fock, matrix_by_rows

KINDS = {
    fv.Square: (4, 4, 8),
    fv.Triangular: (6, 6, 12),
    fv.Honeycomb: (3, 6, 12),
    fv.Kagome: (4, 4, 12),
}
"""Nearest and next-nearest neighbours of a site, and the point group's size."""
EDGES = list(itertools.product((False, True), repeat=2))


@pytest.mark.parametrize("periodic", EDGES)
@pytest.mark.parametrize("cls", KINDS)
def test_bonds_and_diagonals_are_the_two_shortest_distances(cls, periodic):
    lattice = cls((4, 5), periodic)
    turns = itertools.product(*([-1, 0, 1] if x else [0] for x in periodic))
    periods = np.array(list(turns)) * lattice.shape @ np.array(cls.vectors)
    steps = lattice.positions[:, None, None] - lattice.positions[:, None] + periods
    distances = np.triu(np.linalg.norm(steps, axis=-1).min(axis=-1).round(6))
    _, first, second, *_ = np.unique(distances)
    assert first == 1
    for pairs, distance in ((lattice.bonds, first), (lattice.diagonals, second)):
        assert list(map(list, pairs)) == np.argwhere(distances == distance).tolist()
    assert np.allclose([np.linalg.norm(lattice.step(*bond)) for bond in lattice.bonds], 1)
    assert all(sublattices(lattice)[i] != sublattices(lattice)[j] for i, j in lattice.inner_bonds)
    assert lattice_from_dict(lattice.to_dict()) == lattice


@pytest.mark.parametrize("cls", KINDS)
def test_a_torus_has_all_neighbours_and_all_symmetries(cls):
    lattice, (near, second, group) = cls((4, 4), (True, True)), KINDS[cls]
    assert set(np.bincount(np.ravel(lattice.bonds))) == {near}
    assert set(np.bincount(np.ravel(lattice.diagonals))) == {second}
    assert len(all_images(lattice)) == 16 * group


def test_the_numbering_is_the_documented_one():
    assert set(fv.Triangular((2, 2)).bonds) - set(fv.Square((2, 2)).bonds) == {(0, 3)}
    wall = fv.Honeycomb((3, 3))
    assert [x for x in wall.bonds if x[1] > x[0] + 1][:4] == [(1, 7), (3, 9), (5, 11), (6, 12)]
    assert [x for x in fv.Kagome((2, 2)).bonds if 7 in x] == [(0, 7), (6, 7), (7, 8)]


@pytest.mark.parametrize("cls", [fv.Triangular, fv.Honeycomb, fv.Kagome])
def test_a_twist_shifts_the_bands(cls):
    shape, twist, size = (3, 4), np.array([0.3, -1.1]), len(cls.basis)
    H = fv.t_v(cls(shape, (True, True)), V=0, n=1, twist=twist)
    near = np.array(list(itertools.product(range(-1, 2), repeat=2)))
    levels = []
    for m in np.ndindex(shape):
        bloch = np.zeros((size, size), complex)
        for a, b, cell in itertools.product(range(size), range(size), near):
            if np.isclose(np.linalg.norm(cell @ cls.vectors + cls.basis[a] - cls.basis[b]), 1):
                bloch[a, b] -= np.exp(1j * cell @ ((2 * np.pi * np.array(m) + twist) / shape))
        levels += list(np.linalg.eigvalsh(bloch))
    np.testing.assert_allclose(np.linalg.eigvalsh(matrix_by_rows(H)), sorted(levels), atol=1e-10)


GRAPH = fv.Graph(5, [(0, 1), (1, 2), (2, 3), (3, 4)], [[0, 0], [1, 0.2], [2, 0], [0.5, 1], [1, 3]])


@pytest.mark.parametrize("given", [None, [[0.3, 1.0], [np.pi, 2]]])
@pytest.mark.parametrize(
    "lattice", [fv.Triangular((2, 3)), fv.Honeycomb((3, 1)), fv.Kagome((1, 2)), GRAPH], ids=repr
)
def test_structure_factors_use_the_true_positions(lattice, given):
    space = fv.Space(lattice, "spinful", n_up=2, n_down=1)
    fock, rng, sites = Fock(space), np.random.default_rng(0), range(space.n_sites)
    psi = rng.normal(size=space.size) + 1j * rng.normal(size=space.size)
    psi /= np.linalg.norm(psi)
    operators = {
        "spin_structure_factor": lambda i, j: fock.sz(i) @ fock.sz(j),
        "full_spin_structure_factor": fock.exchange,
        "momentum_distribution": fock.hop,
    }
    found = fv.exact_expectation(psi, fv.observables.build(space, operators, momenta=given))
    waves = np.exp(1j * np.array(given or fv.observables.momenta(space)) @ lattice.positions.T)
    for name, operator in operators.items():
        pairs = [[np.vdot(psi, fock.in_sector(operator(i, j)) @ psi) for j in sites] for i in sites]
        expected = np.einsum("...i,ij,...j->...", waves, pairs, waves.conj()) / space.n_sites
        np.testing.assert_allclose(found[name], expected.real, atol=1e-10)


def test_the_grid_of_momenta_holds_the_peak_of_a_honeycomb_antiferromagnet():
    space = fv.Space(fv.Honeycomb((2, 2), (True, True)), "spin")
    values = fv.observables.build(space, "spin_structure_factor")["spin_structure_factor"].values
    assert values(sublattices(space.lattice)[None]).max() == pytest.approx(8 / 4 * 0.75)


@pytest.mark.parametrize(
    "H",
    [
        fv.heisenberg(fv.Triangular((3, 3)), J2=0.1),
        fv.t_j(fv.Kagome((1, 2)), J=0.4, n_up=2, n_down=2),
        fv.hubbard(fv.Honeycomb((2, 2), (True, True)), U=4, n_up=2, n_down=2),
    ],
    ids=["triangular", "kagome", "honeycomb"],
)
def test_a_peps_finds_their_ground_states(H, tmp_path):
    psi = fv.optimize(fv.simple_update(H, bond_dim=4), H, steps=40, samples=512).state
    names = fv.observables.usual(H.space)[:2]
    found = fv.measure(psi, H, observables=fv.observables.build(H.space, names))
    assert abs(found.mean - fv.exact_expectation(psi, H)) < 4 * found.error + 1e-5
    assert found.mean == pytest.approx(fv.exact_energy(H), rel=0.05)
    fv.save(psi, tmp_path / "psi.npz")
    assert fv.load(tmp_path / "psi.npz").space == H.space


@pytest.mark.parametrize(
    "positions", [[[0, 0]], [[0, np.nan], [1, 1]], [["a"], ["b"]], np.ones((2, 4))]
)
def test_bad_positions_are_named(positions):
    with pytest.raises(ValueError, match="one to three finite coordinates for each of the 2"):
        fv.Graph(2, [(0, 1)], positions)
