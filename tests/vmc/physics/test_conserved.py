"""Spaces that fix Sz or a parity alone, and the conserved numbers that a space leaves free."""

import itertools
import json

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.physics import exact_expectation, exact_matrix
from flatray_vmc.physics.conserved import changes
from flatray_vmc.start import random_peps

CHAIN = fv.Square((1, 4))
FLAVOURS = fv.Site.fermions(["a", "b", "g"])


def on_chain(site, term, lattice=CHAIN, **numbers):
    o = fv.SiteOperators(fv.Space(lattice, site, **numbers))
    half = sum(term(o, i, j) for i, j in lattice.bonds)
    return fv.Hamiltonian(half + half.adjoint())


def hopping(o, i, j):
    return -o.hop(i, j)


def singlets(o, i, j):
    pair = o.create(i, "up") * o.create(j, "down") - o.create(i, "down") * o.create(j, "up")
    return 0.4 * pair - o.hop(i, j) + 0.3 * o.number(i) + 0.2 * o.sz(j)


def triplets(o, i, j):
    return sum(o.create(i, s) * o.create(j, s) for s in ("up", "down")) - o.hop(i, j)


def xy(o, i, j, anisotropy=0.5):
    return o.sx(i) * o.sx(j) + anisotropy * o.sy(i) * o.sy(j) + 0.2 * o.sz(i)


def conversion(o, i, j):
    made = o.create(i, "a") * o.create(j, "a")
    return o.hop(i, j) + made * o.annihilate(i, "b") * o.annihilate(i, "g")


SECTORS = [
    ("spinful", singlets, {"parity": 0}, {"sz": 0}, [0, 0.5, -0.5, 0]),
    ("spinful", singlets, {"parity": 1}, {"sz": -1.5}, [0, 0.5, -0.5, 0]),
    ("t-j", singlets, {"parity": 1}, {"sz": 0.5}, [0, 0.5, -0.5]),
    ("spin-1", lambda o, i, j: xy(o, i, j, 1), {}, {"sz": -1}, [1, 0, -1]),
    ("spin", xy, {}, {"parity": 1}, [1, 0]),
    ("boson-2", lambda o, i, j: o.create(i) ** 2 - o.hop(i, j), {}, {"parity": 0}, [0, 1, 2]),
]


@pytest.mark.parametrize(("site", "term", "free", "fixed", "values"), SECTORS)
def test_a_sector_is_a_block_of_the_whole(site, term, free, fixed, values):
    whole, H = on_chain(site, term, **free), on_chain(site, term, **fixed)
    configs = whole.space.enumerate()
    totals = np.array(values)[configs].sum(axis=1)
    inside = totals == fixed["sz"] if "sz" in fixed else totals % 2 == fixed["parity"]
    assert H.space.fixed == fixed and H.free_numbers is None
    assert fv.Space.from_dict(json.loads(json.dumps(H.space.to_dict()))) == H.space
    np.testing.assert_array_equal(H.space.contains(configs), inside)
    np.testing.assert_array_equal(H.space.enumerate(), configs[inside])
    block = exact_matrix(whole).toarray()[np.ix_(inside, inside)]
    np.testing.assert_allclose(exact_matrix(H).toarray(), block, atol=1e-14)


@pytest.mark.parametrize(
    ("sector", "start"), [(0, fv.simple_update), (2, fv.mps_start), (4, fv.simple_update)]
)
def test_such_a_sector_is_started_saved_and_sampled(sector, start, tmp_path):
    site, term, _, fixed, _ = SECTORS[sector]
    H = on_chain(site, term, fv.Square((2, 2)), **fixed)
    fv.save(start(H, bond_dim=4), tmp_path / "state.npz")
    psi = fv.load(tmp_path / "state.npz")
    assert psi.space == H.space
    energy = exact_expectation(H, H.space, fv.state_vector(psi))
    assert energy == pytest.approx(fv.exact_energy(H), rel=0.1)
    found = fv.measure(psi, H, samples=2048)
    assert abs(found.mean - energy) < 4 * found.error


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fv.Space(CHAIN, "spinful", sz=0.3), "multiple of 0.5"),
        (lambda: fv.Space(CHAIN, "spinful", sz=float("nan")), "multiple of 0.5"),
        (lambda: fv.Space(CHAIN, "spinful", sz="0"), "multiple of 0.5"),
        (lambda: fv.Space(CHAIN, "spinful", sz=2.5), "sz=2.5 .* from -2 to 2"),
        (lambda: fv.Space(CHAIN, "spinful", sz=0, parity=1), "contradicts"),
        (lambda: fv.Space(CHAIN, "spin", sz=0.5), "No configuration"),
        (lambda: fv.Space(CHAIN, "spinless", sz=0), "Cannot fix sz"),
        (lambda: on_chain("spinful", triplets, sz=0), "changes sz"),
        (lambda: on_chain("spin", lambda o, i, j: o.sx(i), parity=0), "changes the parity"),
    ],
)
def test_bad_sectors_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_spin_flip_must_keep_the_parity():
    odd, even = (fv.Space(fv.Square((1, n)), "spin", parity=0) for n in (3, 4))
    fv.Symmetrized(random_peps(even, bond_dim=2), ["spin_flip"], [1])
    with pytest.raises(ValueError, match="A spin flip leaves"):
        fv.Symmetrized(random_peps(odd, bond_dim=2), ["spin_flip"], [1])


def test_a_number_of_the_site_may_still_be_called_sz():
    space = fv.Space(CHAIN, fv.Site(3, numbers={"sz": [1, 0, -1]}), sz=3)
    assert (space.fixed, space.counts, space.size) == ({"sz": 3}, (3,), 4)


@pytest.mark.parametrize(
    ("site", "term", "numbers", "free", "way_out"),
    [
        ("spinful", singlets, {"parity": 0}, "sz", "Fix sz in"),
        ("spinful", hopping, {"parity": 0}, "n_up and n_down", "Fix n_up and n_down in"),
        ("t-j", hopping, {"n": 3}, "n_up", "Fix n_up in"),
        ("spinless", hopping, {"parity": 1}, "n", "Fix n in"),
        ("spin", lambda o, i, j: xy(o, i, j, 1), {}, "n_up", "Fix n_up in"),
        ("spin", xy, {}, "the parity of n_up", "Fix parity in"),
        ("spinful", triplets, {"parity": 0}, "the parity of n_up", "several seeds"),
        (FLAVOURS, conversion, {"n": 3}, "n_a + 2 n_b", "`numbers` of a Site"),
    ],
)
def test_free_numbers_are_named_with_the_way_out(site, term, numbers, free, way_out):
    message = on_chain(site, term, **numbers).free_numbers.message
    assert f"conserves {free}, which" in message and way_out in message


def test_the_built_in_models_leave_nothing_free():
    lattice = fv.Square((2, 2))
    for H in [
        fv.hubbard(lattice, U=4, n_up=1, n_down=2),
        fv.t_j(lattice, J=1, n_up=1, n_down=2),
        fv.t_v(lattice, V=1, n=2),
        fv.t_v(lattice, V=1, delta=1, parity=1),
        fv.bose_hubbard(lattice, U=1, n=2, max_occupation=2),
        fv.heisenberg(lattice, spin=1),
        fv.heisenberg(lattice, spin=1, h_x=0.1),
        fv.ising(lattice, h=1),
        fv.ising(lattice, h=0),
    ]:
        assert H.free_numbers is None


@pytest.mark.parametrize("seed", range(12))
def test_changes_are_those_of_the_matrix(seed):
    """Products of few operators, whose sums often cancel in part."""
    rng = np.random.default_rng(seed)
    space = fv.Space(fv.Square((1, 3)), ["spin-1", "spin", "boson-2"])
    o, numbers = fv.SiteOperators(space), np.stack([*map(space.number, space.units)], axis=-1)
    spins = [[o.sx(i), o.sy(i), o.sz(i), 1] for i in (0, 1)]
    factors = [*spins, [o.create(2), o.annihilate(2), o.number(2), 1]]
    x, y, z = (rng.choice(np.array(x, object), 2, replace=False) for x in factors)
    h = o.sx(0) * o.sx(1) * z[0] + rng.choice([1, -1]) * o.sy(0) * o.sy(1) * z[0]
    h = h + x[0] * y[0] * z[1]
    totals = numbers[range(3), space.enumerate()].sum(axis=1)
    elements = abs(exact_matrix(h).toarray()) > 1e-12
    pairs = (x for x in itertools.permutations(range(space.size), 2) if elements[x])
    assert set(changes(space, h.terms, numbers)) == {tuple(totals[a] - totals[b]) for a, b in pairs}
