"""Terms that lie on no single bond of the network."""

import itertools
import math

import numpy as np
import pytest
import scipy.linalg

from flatray import from_dense
from flatray.network.graph import Network
from flatray_vmc.physics import (
    Graph,
    Hamiltonian,
    Operator,
    SiteOperators,
    Space,
    Square,
    exact_energy,
    exact_matrix,
    heisenberg,
    hubbard,
    ising,
    t_v,
)
from flatray_vmc.start import gates, simple_update, update
from flatray_vmc.start.clusters import ClusterGate
from flatray_vmc.start.gates import SplitHamiltonian, exponentials
from flatray_vmc.start.graph import mps_start
from flatray_vmc.start.legs import physical_leg, site_charges
from flatray_vmc.start.patterns import Pattern
from flatray_vmc.start.topology import Topology
from flatray_vmc.states.graph import GraphState
from tests.vmc.start.test_start import amplitudes, energy

TREE = Graph(6, [(2, 5), (0, 3), (3, 4), (2, 3), (1, 2)])
LOOP = Graph(5, [(1, 3), (0, 4), (0, 2), (2, 3), (1, 4)])
PLAQUETTES = [(0, 1, 4, 5), (2, 3, 6, 7), (5, 6, 9, 10)]


def hop(o, i, j):
    return (0.7 + 0.4j) * o.hop(i, j)


def contracted(state, space, start):
    graph, leg, fermionic = state.graph, state.physical, state.fermionic
    charges = site_charges(space, leg.order)
    network = Network(graph.bonds, tuple(state.sizes), (leg,) * space.n_sites, charges, fermionic)
    options = {"fermionic": fermionic}
    tensors = [
        from_dense(x, (*network.legs(i), leg), charge=charges[i], label=i, **options)
        for i, x in enumerate(state.arrays(start))
    ]
    return amplitudes(GraphState(space, tensors, graph.bonds))


@pytest.mark.parametrize(
    ("space", "symmetry", "term"),
    [
        (Space(TREE, "spinless", n=3), 2, lambda o: hop(o, 0, 5)),
        (Space(TREE, "spinless", n=2), 4, lambda o: hop(o, 4, 1)),
        (Space(TREE, "spinless", n=3), 2, lambda o: hop(o, 0, 5) * hop(o, 4, 1) + hop(o, 0, 1)),
        (Space(TREE, "t-j", n=3), 2, lambda o: hop(o, 1, 4) * o.sz(3) + o.exchange(1, 3)),
        (Space(LOOP, "spinless", n=2), 2, lambda o: hop(o, 1, 2) * o.number(3)),
        (Space(LOOP, "spinless", n=3), 2, lambda o: hop(o, 0, 1) * hop(o, 2, 3)),
        (Space(Graph(4, [(1, 3), (0, 3), (1, 2)]), "spinful", n=3), 2, lambda o: hop(o, 0, 2)),
        (Space(TREE, "spin", n_up=2), 3, lambda o: 1j * o.s_plus(1) * o.sz(4) * o.s_minus(5)),
        (Space(LOOP, "spin"), 1, lambda o: o.sx(0) * o.sy(1) * o.sz(3)),
    ],
)
def test_an_untruncated_gate_equals_the_matrix_exponential(space, symmetry, term):
    """On random tensors, in which every crossing of two fermions occurs."""
    leg, graph = physical_leg(space, symmetry), Topology(space.n_sites, space.lattice.bonds)
    h = term(SiteOperators(space))
    H = Hamiltonian(h + h.adjoint())
    sites = sorted({factor.site for x in H.terms for factor in x})
    terms, none = SplitHamiltonian(H, graph), np.zeros(space.n_sites)
    patterns = [Pattern("uniform", none, none)] * 2
    state = update.SimpleUpdate(
        terms, leg, patterns, 0, [max(symmetry, 2)] * len(graph.bonds)
    ).state
    rng = np.random.default_rng(0)
    for x in state.tensors:
        x[:] = (x != 0) * (rng.standard_normal(x.shape) + 1j * rng.standard_normal(x.shape))
    matrix = exponentials(terms._matrix(tuple(sites), H.terms), 0.6)
    gate = ClusterGate(matrix, sites, graph.tree(sites), leg, state.fermionic)
    # Room for all parts of the gate, so that nothing is cut.
    sizes = [size * len(gate._charges.get(k, [0])) for k, size in enumerate(state.sizes)]
    state = state.resized(sizes, [0, 1])
    before = [contracted(state, space, start) for start in (0, 1)]

    gate.apply(state, np.array([1]))

    expected = scipy.linalg.expm(-0.6 * exact_matrix(H).toarray()) @ before[1]
    assert abs(np.vdot(before[1], expected)) < 0.999 * np.linalg.norm(expected)
    np.testing.assert_allclose(
        contracted(state, space, 1), expected / np.linalg.norm(expected), atol=1e-7
    )
    np.testing.assert_array_equal(contracted(state, space, 0), before[0])


def spins(shape):
    return SiteOperators(Space(Square(shape), "spin"))


def toric_code(strength):
    o = spins((2, 4))
    stars = [(0, 2, 1, 5), (4, 6, 5, 1), (2, 0, 3, 7), (6, 4, 7, 3)]
    faces = [(0, 4, 1, 3), (4, 0, 5, 7), (2, 6, 3, 1), (6, 2, 7, 5)]
    checks = [math.prod(map(o.sx, x)) for x in stars] + [math.prod(map(o.sz, x)) for x in faces]
    return Hamiltonian(-16 * strength * sum(checks) - 0.4 * sum(map(o.sz, range(8))))


def cluster_chain():
    o = spins((1, 8))
    checks = (8 * o.sz(i - 1) * o.sx(i) * o.sz(i + 1) for i in range(1, 7))
    return Hamiltonian(-sum(checks) - 0.5 * sum(map(o.sx, range(8))))


def one_per_plaquette():
    o = spins((3, 4))
    penalty = sum((sum(o.sz(i) + 0.5 for i in x) - 1) ** 2 for x in PLAQUETTES)
    flips = sum(o.sx(i) * o.sx(j) + o.sy(i) * o.sy(j) for i, j in o.space.lattice.bonds)
    return Hamiltonian(100 * penalty - flips - 0.3 * sum(map(o.sx, range(12))))


def blockade():
    o = spins((3, 3))
    n, lattice = [o.sz(i) + 0.5 for i in range(9)], o.space.lattice
    penalty = sum(n[i] * n[j] for i, j in lattice.bonds + lattice.diagonals)
    return Hamiltonian(100 * penalty - sum(n) - 2 * sum(map(o.sx, range(9))))


@pytest.mark.parametrize(
    ("H", "start", "bond_dim", "within"),
    [
        (t_v(Square((1, 8), (False, True)), V=1, n=4, mu=[1, -1] * 4), simple_update, 4, 0.01),
        (hubbard(Square((2, 2)), U=4, n_up=2, n_down=1, t_prime=-0.5), mps_start, 16, 0.01),
        (heisenberg(Square((3, 4)), J2=0.5), simple_update, 4, 0.01),
        (ising(Square((3, 3), (True, True)), h=3), simple_update, 2, 0.01),
        (heisenberg(Square((3, 4))), mps_start, 16, 0.01),
        (cluster_chain(), simple_update, 4, 0.01),
        (toric_code(1), simple_update, 4, 0.01),
        (toric_code(100), simple_update, 4, 0.01),
        (one_per_plaquette(), simple_update, 4, 0.06),
        (blockade(), simple_update, 3, 0.03),
        (t_v(Square((3, 4)), V=100, n=3), simple_update, 4, 0.06),
    ],
)
def test_the_start_knows_the_whole_hamiltonian(H, start, bond_dim, within):
    assert energy(start(H, bond_dim=bond_dim), H) == pytest.approx(exact_energy(H), rel=within)


def test_a_start_without_the_paths_competes():
    H = hubbard(Square((2, 4), (False, True)), U=8, n_up=4, n_down=4)
    states = (simple_update(H, bond_dim=4, starts=n, seed=1) for n in (2, None))
    usual, with_rival = (energy(psi, H) for psi in states)
    assert with_rival < usual - 0.02


def test_a_term_on_too_many_sites_acts_through_its_mean_field():
    o = spins((1, 10))
    string = math.prod(2 * o.sz(i) for i in range(10))
    fields = 4 * sum(map(o.sz, range(9))) - 0.4 * o.sz(9) + 0.2 * sum(map(o.sx, range(10)))
    H = Hamiltonian(-fields - string)
    assert energy(simple_update(H, bond_dim=2), H) == pytest.approx(exact_energy(H), rel=0.005)


def test_the_weakest_of_too_many_clusters_become_mean_fields(monkeypatch):
    monkeypatch.setattr(gates, "PATH_BUDGET", 1)
    o = spins((1, 12))
    pairs = list(itertools.combinations(range(12), 2))
    H = Hamiltonian(Operator.sum(o.space, (o.sz(i) * o.sz(j) / (j - i) for i, j in pairs)))
    terms = SplitHamiltonian(H, Topology(12, o.space.lattice.bonds))
    assert {j - i for i, j in terms.on_clusters} == {2, 3}
    up = np.broadcast_to(np.diag([1.0, 0]), (1, 12, 2, 2))
    fields = terms.mean_field.fields(up)[0, 0] * terms.scale
    np.testing.assert_allclose(fields, np.diag([1, -1]) * sum(0.25 / r for r in range(4, 12)))


def test_bonds_too_dear_to_evolve_are_padded(monkeypatch):
    monkeypatch.setattr(update, "CLUSTER_WORK", 0)
    H = heisenberg(Square((2, 3)), J2=0.5)
    small, large = (simple_update(H, bond_dim=n, noise=0, starts=1) for n in (4, 6))
    assert large.bond_dim == 6
    np.testing.assert_allclose(amplitudes(large), amplitudes(small), atol=1e-5)


def test_a_lone_site_feels_its_field():
    H = ising(Square((1, 1)), h=5)
    assert energy(simple_update(H, bond_dim=1), H) == pytest.approx(-5, rel=0.01)
