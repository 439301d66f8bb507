"""The simple update on any graph."""

import pytest

from flatray.backend import place_of
from flatray_vmc.physics import (
    Graph,
    Hamiltonian,
    SiteOperators,
    Square,
    exact_energy,
    exact_expectation,
    heisenberg,
    hubbard,
    ising,
    t_v,
)
from flatray_vmc.sampling.moves import MetropolisRule
from flatray_vmc.start import choose
from flatray_vmc.start.graph import blank_graph, blank_mps, graph_start, mps_start
from tests.vmc.states.cases import amplitudes

TREE = Graph(5, [(0, 4), (1, 4), (2, 4), (2, 3)])


def excess(psi, H):
    energy = exact_expectation(H, H.space, amplitudes(psi, H.space.enumerate()))
    return 1 - energy / exact_energy(H)


@pytest.mark.parametrize(
    ("H", "start", "bond_dim"),
    [
        (hubbard(TREE, U=4, n_up=2, n_down=2), graph_start, 16),
        (hubbard(Square((1, 4)), U=4, n_up=2, n_down=1), mps_start, 16),
        (ising(Square((5, 1)), h=1.0), mps_start, 4),
    ],
)
def test_without_loops_it_finds_the_ground_state(H, start, bond_dim):
    psi = start(H, bond_dim=bond_dim)
    assert excess(psi, H) < 0.01
    blank = (blank_mps if start is mps_start else blank_graph)(H.space, bond_dim=bond_dim)
    assert (blank.bonds, blank.network.sizes) == (psi.bonds, psi.network.sizes)


def test_a_ring_with_a_flux():
    ring = t_v(Square((1, 6), (False, True)), V=1, n=3)
    o = SiteOperators(ring.space)
    twist = 0.5j * o.create(0) * o.annihilate(5)
    H = Hamiltonian(ring + twist + twist.adjoint())
    psi = graph_start(H, bond_dim=4, backend="torch")
    assert (place_of(psi.parameters).dtype, psi.bonds) == ("complex64", H.space.lattice.bonds)
    assert excess(psi, H) < 0.06
    with pytest.raises(ValueError, match="complex"):
        graph_start(H, bond_dim=4, dtype="float32")


def test_small_bonds_do_not_leave_a_single_configuration():
    H = hubbard(Graph(3, [(0, 1), (1, 2), (0, 2)]), U=8, n_up=2, n_down=1)
    psi = graph_start(H, bond_dim=2)
    weights = abs(amplitudes(psi, H.space.enumerate())) ** 2
    assert weights.max() < 0.8 * weights.sum()
    assert excess(psi, H) < 0.45


def test_an_mps_snakes_along_the_short_side():
    psi = mps_start(heisenberg(Square((2, 3)), n_up=3), bond_dim=2)
    assert psi.bonds == ((0, 3), (3, 4), (1, 4), (1, 2), (2, 5))


def test_separate_groups_of_sites_are_joined():
    H = heisenberg(Graph(5, [(0, 3), (1, 2)]), n_up=2)
    psi = graph_start(H, bond_dim=2)
    assert psi.bonds == ((0, 3), (1, 2), (0, 1), (1, 4))
    assert excess(psi, H) < 0.01


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((2, 2), {"bond_dim": 3}, "bond_dim=3"),
        ((2, 2), {"bond_dim": 2, "bonds": [(0, 4)]}, "edge"),
        ((6, 6), {"bond_dim": 64}, "Lower bond_dim"),
    ],
)
def test_bad_input_is_refused_before_the_work(shape, options, message):
    H = hubbard(Square(shape), U=4, n_up=2, n_down=2)
    with pytest.raises(ValueError, match=message):
        graph_start(H, callback=pytest.fail, **options)


def test_a_network_whose_steps_take_hours_is_refused_with_the_cheaper_way():
    H = heisenberg(Square((6, 6), (True, True)))
    with pytest.raises(ValueError, match=r"e\+10 multiply-adds.*use a PEPS"):
        graph_start(H, bond_dim=4, callback=pytest.fail)


def test_wide_networks_are_compared_with_smaller_bonds(monkeypatch):
    seen = []
    monkeypatch.setattr(choose, "select_by_energy", lambda states, *_: seen.extend(states) or 0)
    assert graph_start(heisenberg(Square((4, 4), (True, True))), bond_dim=4).bond_dim == 4
    assert {psi.bond_dim for psi in seen} == {3}
    with pytest.warns(RuntimeWarning, match="will take minutes"), pytest.raises(ZeroDivisionError):
        graph_start(heisenberg(Square((8, 8), (True, True))), bond_dim=2, callback=lambda: 1 / 0)


def test_the_sweeps_of_the_comparison_do_not_grow_with_the_chain(monkeypatch):
    sweeps, sweep = [], MetropolisRule.sweep
    monkeypatch.setattr(MetropolisRule, "sweep", lambda *x: sweeps.append(len(x[1])) or sweep(*x))
    mps_start(heisenberg(Square((1, 32))), bond_dim=2, threads=1)
    assert 0 < sum(sweeps) <= 3 * 64 * 26
