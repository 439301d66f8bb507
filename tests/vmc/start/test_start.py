from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from flatray.backend import Place, place_of, to_numpy
from flatray_vmc.memory import MemoryBudgetError
from flatray_vmc.physics import (
    Graph,
    Hamiltonian,
    Operator,
    SiteOperators,
    Space,
    Square,
    exact_energy,
    exact_expectation,
    exact_matrix,
    heisenberg,
    hubbard,
    ising,
    t_j,
    t_v,
)
from flatray_vmc.sampling import NumericalFault, Sampling, sampled_energy
from flatray_vmc.start import choose, grow, random_peps, selection, simple_update
from flatray_vmc.start.choose import square_topology
from flatray_vmc.start.gates import SplitHamiltonian, exponentials
from flatray_vmc.start.graph import mps_start
from flatray_vmc.start.legs import physical_leg
from flatray_vmc.start.patterns import all_patterns, default_patterns, stripes
from flatray_vmc.start.tensors import inner_legs, neutral_peps
from flatray_vmc.start.truncation import truncate
from flatray_vmc.start.update import SimpleUpdate, Stage
from flatray_vmc.start.update_state import SimpleUpdateState


def amplitudes(psi):
    phase, log_abs = map(to_numpy, psi.log_amplitude(psi.space.enumerate()))
    vector = phase * np.exp(log_abs - log_abs.max())
    return vector / np.linalg.norm(vector)


def energy(psi, H):
    return exact_expectation(H, H.space, amplitudes(psi))


def with_flux(H):
    o = SiteOperators(H.space)
    current = sum(0.2j * (k % 3) * o.hop(*bond) for k, bond in enumerate(H.space.lattice.bonds))
    return Hamiltonian(H + current + current.adjoint())


@pytest.mark.parametrize(
    ("H", "symmetry", "bond_dim"),
    [
        (with_flux(t_v(Square((2, 2)), V=1, n=1)), 2, 16),
        (with_flux(t_v(Square((2, 2)), V=1, n=2)), 4, 16),
        (with_flux(hubbard(Square((1, 4)), U=3, n_up=2, n_down=1)), 2, 16),
        (t_j(Square((4, 1)), J=0.5, n_up=2, n_down=1), 2, 10),
        (heisenberg(Square((1, 5)), n_up=3), 3, 9),
    ],
)
def test_untruncated_gates_equal_matrix_exponentials(H, symmetry, bond_dim):
    space, physical = H.space, physical_leg(H.space, symmetry)
    graph = square_topology(space.lattice.shape)
    terms = SplitHamiltonian(H, graph)
    vectors = default_patterns(space)[0].product_state(space, np.random.default_rng(0))
    zeros = [
        np.zeros((1, *[bond_dim] * len(own), physical.size), complex) for own in graph.bonds_of
    ]
    state = SimpleUpdateState.of_products(
        graph, physical, space.local.fermionic, vectors[None], zeros
    )
    colours = range(len(graph.colours))
    for colour in (*colours, *reversed(colours)):
        state.apply_to_bonds(exponentials(terms.on_bonds, 0.3 * terms.scale), colour)
    legs = np.where(inner_legs(space.lattice.shape), bond_dim, 1)
    arrays = [x.reshape(*sizes, -1) for x, sizes in zip(state.arrays(0), legs, strict=True)]
    psi = neutral_peps(space, arrays, physical, Place("numpy", "complex128"), "exact")

    numbers = np.diag(space.numbers[0] @ terms.potentials * terms.scale)
    H = H - sum(SiteOperators(space).matrix(i, numbers) for i in range(space.n_sites))
    order = [graph.bonds[k] for colour in graph.colours for k in colour]
    degree = np.bincount(np.ravel(order))
    expected = (space.enumerate() == vectors.argmax(axis=1)).all(axis=1)
    for bond in order + order[::-1]:
        terms = {t: x for t, x in H.terms.items() if {f.site for f in t} <= set(bond) and t}
        shared = {t: x / degree[t[0].site] if len(t) == 1 else x for t, x in terms.items()}
        matrix = exact_matrix(Operator(space, shared)).toarray()
        expected = scipy.linalg.expm(-0.3 * matrix) @ expected
    overlap = np.vdot(amplitudes(psi), expected) / np.linalg.norm(expected)
    assert abs(overlap) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("H", "options", "within"),
    [
        (hubbard(Square((3, 3)), U=8, n_up=5, n_down=4), {"bond_dim": 4}, 0.05),
        (hubbard(Square((3, 2)), U=-4, n_up=2, n_down=2), {"bond_dim": 4}, 0.05),
        (hubbard(Square((1, 6)), U=4, n_up=3, n_down=2), {"bond_dim": 16}, 0.005),
        (hubbard(Square((1, 1)), U=4, n_up=1, n_down=1), {"bond_dim": 2}, 1e-6),
        (hubbard(Square((2, 2)), U=4, n_up=0, n_down=0, mu=1), {"bond_dim": 2}, 1e-6),
        (with_flux(t_v(Square((3, 3)), V=2, n=5)), {"bond_dim": 4}, 0.05),
        (t_j(Square((2, 3)), J=0.3, n_up=2, n_down=2), {"bond_dim": 4}, 0.15),
        (heisenberg(Square((3, 4)), J=1000), {"bond_dim": 3}, 0.02),
        (heisenberg(Square((3, 3)), J2=0.2), {"bond_dim": 3, "symmetry": 3}, 0.06),
        (heisenberg(Square((2, 4), (False, True))), {"bond_dim": 2, "dtype": "complex64"}, 0.2),
        (ising(Square((3, 3)), h=3), {"bond_dim": 2}, 0.002),
    ],
)
def test_simple_update_is_near_the_ground_state(H, options, within):
    psi = simple_update(H, **options)
    assert energy(psi, H) == pytest.approx(exact_energy(H), rel=within)
    assert place_of(psi.parameters).dtype == options.get(
        "dtype", "float32" if H.is_real else "complex64"
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_half_filling_needs_no_lucky_seed(seed):
    H = hubbard(Square((4, 4)), U=8, n_up=8, n_down=8)
    psi = simple_update(H, bond_dim=4, seed=seed)
    found = sampled_energy(psi, H, Sampling(samples=8192))
    assert found.mean < 0.975 * -6.8084144664 + 2 * found.error


def test_the_chemical_potentials_find_the_filling():
    H = hubbard(Square((3, 3)), U=8, n_up=4, n_down=2)
    pattern = default_patterns(H.space)[0]._replace(in_plane=True)
    terms = SplitHamiltonian(H, square_topology((3, 3)))
    update = SimpleUpdate(terms, physical_leg(H.space, 2), [pattern], 0, [4] * 12)
    update.run([Stage(0.1, 30)], lambda: None)
    counts = np.einsum("iss,sk->k", update.state.densities()[0], H.space.numbers[0])
    np.testing.assert_allclose(counts, (4, 2), atol=0.15)


def test_the_first_chemical_potential_is_in_the_right_band():
    def guess(n):
        H = hubbard(Square((4, 4)), U=8, n_up=n, n_down=n)
        return SplitHamiltonian(H, square_topology((4, 4))).potentials

    np.testing.assert_allclose(guess(8), 4, atol=1e-3)
    np.testing.assert_allclose(guess(7), np.log(3.5), atol=0.02)
    np.testing.assert_allclose(guess(9), 8 - np.log(3.5), atol=0.02)


def test_pinning_chooses_the_order():
    H = heisenberg(Square((2, 4)))
    staggered = np.array([[1, -1, 1, -1], [-1, 1, -1, 1]])
    spins = (0.5 - H.space.enumerate()) @ staggered.ravel() / 8
    for sign in (1, -1):
        psi = simple_update(H, bond_dim=2, pinning={"h": sign * staggered}, starts=1)
        assert sign * amplitudes(psi) ** 2 @ spins > 0.1


@pytest.mark.parametrize(("length", "each", "rows"), [(12, 20, [2, 8]), (14, 22, [2, 6, 11])])
@pytest.mark.parametrize("seed", range(3))
def test_one_start_has_straight_stripes_whatever_the_seed(length, each, rows, seed):
    space = hubbard(Square((length, 4)), U=8, n_up=each, n_down=each).space
    vectors = default_patterns(space)[-1].product_state(space, np.random.default_rng(seed))
    config = vectors.argmax(axis=1).reshape(length, 4)
    assert np.flatnonzero((config == 0).all(axis=1)).tolist() == rows
    # Without the empty rows, the order is Neel's throughout.
    rest = np.delete(config, rows, axis=0)
    assert (rest[1:] != rest[:-1]).all() and (rest[:, 1:] != rest[:, :-1]).all()


def test_stripes_hold_the_holes_and_reverse_the_order():
    space = hubbard(Square((16, 4)), U=8, n_up=28, n_down=28).space
    names = [pattern.name for pattern in default_patterns(space)]
    assert names == ["Neel", "2 stripes", "3 stripes", "4 stripes", "2 stripes on sites"]
    config = stripes(space, 2).product_state(space, np.random.default_rng(0)).argmax(axis=1)
    assert space.contains(config[None])
    assert set(np.flatnonzero(config == 0) // 4) <= {3, 4, 11, 12}
    assert config[0] != config[8 * 4] and config[0] == config[14 * 4]


def test_one_seed_gives_one_state_on_every_backend(backend):
    H = t_v(Square((1, 3)), V=1, n=1)
    options = {"bond_dim": 2, "dtype": "float64", "seed": 5, "starts": 1}
    psi = simple_update(H, backend=backend, **options)
    assert place_of(psi.parameters).backend == backend
    np.testing.assert_array_equal(to_numpy(psi.parameters), simple_update(H, **options).parameters)


@pytest.mark.parametrize(
    ("H", "symmetry", "sizes"),
    [
        (hubbard(Square((2, 3)), U=4, n_up=2, n_down=1), 2, (2, 6)),
        (t_j(Square((3, 1)), J=1, n_up=1, n_down=1), 2, (2, 4)),
        (heisenberg(Square((2, 3)), n_up=2), 3, (3, 6)),
        (ising(Square((2, 2)), h=1), 1, (1, 3)),
    ],
)
def test_growing_keeps_the_state_and_gives_new_entries_a_gradient(H, symmetry, sizes):
    psi = random_peps(H.space, bond_dim=sizes[0], symmetry=symmetry, dtype="complex128")
    np.testing.assert_allclose(
        amplitudes(grow(psi, sizes[1], noise=0)), amplitudes(psi), atol=1e-12
    )
    grown = grow(psi, sizes[1])
    assert grown.bond_dim == sizes[1]
    assert abs(np.vdot(amplitudes(grown), amplitudes(psi))) > 0.9999
    slices = grown.walk(H.space.enumerate()).evaluate([], derivatives=True).derivatives
    assert all(x.values.any(axis=0).all() for x in slices)
    with pytest.raises(ValueError, match="can only grow"):
        grow(grown, sizes[0])


@pytest.mark.parametrize("start", [simple_update, mps_start])
def test_cutting_down_keeps_the_largest_schmidt_values(start):
    """On a chain the weights are those values, and the cut is the best there is."""
    H = heisenberg(Square((1, 4)), n_up=2, Jz=0.5)
    whole, cut = (start(H, bond_dim=n, cut_from=4, dtype="float64") for n in (4, 3))
    assert (whole.bond_dim, cut.bond_dim) == (4, 3)
    matrix = np.zeros(16)
    matrix[H.space.enumerate() @ [8, 4, 2, 1]] = amplitudes(whole)
    smallest = np.linalg.svd(matrix.reshape(4, 4), compute_uv=False)[-1]
    assert 1 - (amplitudes(cut) @ amplitudes(whole)) ** 2 == pytest.approx(smallest**2, abs=5e-4)


def test_cutting_down_evolves_at_the_larger_size(monkeypatch):
    sizes, run = [], SimpleUpdate.run
    monkeypatch.setattr(
        SimpleUpdate, "run", lambda x, *a: sizes.append(x.state.sizes[0]) or run(x, *a)
    )
    assert simple_update(t_v(Square((2, 2)), V=1, n=2), bond_dim=2, cut_from=6).bond_dim == 2
    assert sizes == [4, 6]


def test_tensors_beyond_the_memory_are_refused_at_once():
    with pytest.raises(MemoryBudgetError, match="lower cut_from"):
        simple_update(heisenberg(Square((3, 3))), bond_dim=2, cut_from=2000, callback=pytest.fail)


FERMIONS = hubbard(Square((2, 4)), U=8, n_up=3, n_down=3)


@pytest.mark.parametrize(
    ("H", "options", "message"),
    [
        (FERMIONS, {"bond_dim": 5}, "bond_dim=5 .* 4 or 6"),
        (FERMIONS, {"bond_dim": 0}, "bond_dim"),
        (FERMIONS, {"symmetry": 3}, "symmetry=3"),
        (FERMIONS, {"chi": 0}, "chi"),
        (FERMIONS, {"seed": -1}, "seed"),
        (FERMIONS, {"starts": 0}, "starts"),
        (FERMIONS, {"noise": -1}, "noise"),
        (FERMIONS, {"threads": 0}, "threads"),
        (FERMIONS, {"cut_from": 2}, "cut_from=2 is below bond_dim=4"),
        (FERMIONS, {"cut_from": 7}, "cut_from=7 .* 6 or 8"),
        (FERMIONS, {"pinning": {"stripe": 4}}, "stripes"),
        (FERMIONS, {"pinning": {"stripes": 8}}, "from 2 to 4"),
        (FERMIONS, {"pinning": {"mu": [1, 2]}}, r"pinning\.mu"),
        (with_flux(FERMIONS), {"dtype": "float32"}, "complex"),
        (ising(Square((2, 2)), h=1), {"symmetry": 2}, "symmetry=1"),
        (ising(Square((2, 2)), h=1), {"pinning": {"mu": 1}}, "no charge"),
        (heisenberg(Graph(2, [(0, 1)])), {}, "Square"),
    ],
)
def test_bad_options_are_refused_before_any_work(H, options, message):
    with pytest.raises(ValueError, match=message):
        simple_update(H, **{"bond_dim": 4, **options}, callback=pytest.fail)


@pytest.mark.parametrize("start", [simple_update, mps_start])
def test_candidates_have_single_precision_and_one_structure(start, monkeypatch):
    seen = []
    monkeypatch.setattr(choose, "select_by_energy", lambda states, *_: seen.extend(states) or 0)
    start(hubbard(Square((2, 3)), U=8, n_up=3, n_down=2), bond_dim=4, dtype="float64")
    assert len(seen) > 1
    assert {place_of(psi.parameters).dtype for psi in seen} == {"float32"}
    assert len({tuple((x.indices, int(x.charge)) for x in psi.tensors) for psi in seen}) == 1


def test_a_square_lattice_takes_four_batches():
    graph = square_topology((5, 6))
    assert len(graph.colours) == 4
    for colour in graph.colours:
        assert len({site for k in colour for site in graph.bonds[k]}) == 2 * len(colour)


def test_truncation_keeps_the_largest_singular_values():
    rng = np.random.default_rng(0)
    weights = np.array([1, 0.3, 0.5, 0.2])
    sectors = np.add.outer([0, 1], [0, 0, 1, 1]).ravel() % 2
    left, right = (
        (np.eye(8) + 0.1 * rng.standard_normal((8, 8)) * (sectors[:, None] == sectors))
        * np.sqrt([*weights, *0.01 * weights])
        for _ in "lr"
    )
    overlaps = [partial(np.matmul, x.T @ x) for x in (left, right)]
    p, found, q = truncate(*overlaps, weights, np.array([0, 1]), np.array([1.0, 0]), 2)
    u, values, vh = np.linalg.svd(left @ right.T)
    np.testing.assert_allclose(np.sort(found)[::-1], values[:4] / values[0], atol=1e-4)
    best = u[:, :4] * values[:4] @ vh[:4] / values[0]
    np.testing.assert_allclose(left @ p @ (right @ q).T, best, atol=3e-3)


@pytest.mark.parametrize(
    ("shape", "each", "turned"), [((4, 4), 7, True), ((6, 4), 12, True), ((6, 4), 10, False)]
)
def test_only_large_doped_lattices_start_along_z_alone(shape, each, turned):
    space = hubbard(Square(shape), U=8, n_up=each, n_down=each).space
    assert any(pattern.in_plane for pattern in all_patterns(space, 2)) == turned


def test_typical_walkers_follow_the_sites_probabilities_within_the_sector():
    space = Space(Square((1, 3)), ["spinful", "t-j", "spin"], n=2)
    weights = np.random.default_rng(0).random((3, 4)) + 0.2
    configs = space.enumerate()
    expected = weights[range(3), configs].prod(axis=1)
    drawn = np.concatenate([selection.typical(space, weights, seed) for seed in range(40)])
    seen, counts = np.unique(drawn, axis=0, return_counts=True)
    np.testing.assert_array_equal(seen, configs)
    assert scipy.stats.chisquare(counts, expected * len(drawn) / expected.sum()).pvalue > 1e-3


def test_the_race_finds_the_lowest_state_and_survives_a_broken_one(monkeypatch):
    monkeypatch.setattr(selection, "MAX_SUMMED", 0)
    H = heisenberg(Square((2, 4)))
    states = [simple_update(H, bond_dim=2, starts=1, noise=x) for x in (0.5, 0.01, 0.3)]
    assert np.argmin([energy(psi, H) for psi in states]) == 1
    broken = states[0].with_parameters(states[0].parameters)
    broken.parameters.flags.writeable = True
    broken.parameters[:] = np.nan

    def chosen(states):
        return selection.select_by_energy(states, np.ones((len(states), 8, 2)), H, 0, 1, lambda: 0)

    assert chosen([broken, *states]) == 2
    with pytest.raises(NumericalFault):
        chosen([broken, broken])
