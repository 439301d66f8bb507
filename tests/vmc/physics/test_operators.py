import math

import numpy as np
import pytest

from flatray_vmc.physics import (
    Graph,
    Hamiltonian,
    Operator,
    SiteOperators,
    Space,
    Square,
    exact_matrix,
    hubbard,
)
from tests.vmc.physics.fock import Fock, matrix_by_rows

SPACES = [
    Space(Square((2, 2)), "spinful", n_up=2, n_down=1),
    Space(Square((1, 3)), "spinful", n=3),
    Space(Square((2, 2)), "t-j", n=3),
    Space(Square((2, 3)), "spinless", n=3),
    Space(Graph(5, []), "spin", n_up=2),
    Space(Square((2, 2)), "spin"),
]


def random_factors(space, rng):
    """Elementary operators, as (name, arguments), in an order that mixes sites."""
    spins = ["up", "down"] if space.local.has_spin else [None]
    factors = []
    for _ in range(rng.integers(1, 4)):
        i, j = rng.integers(space.n_sites, size=2)
        choices = []
        if space.local.fermionic:
            a, b = rng.choice(spins, size=2)
            choices += 3 * [[("create", i, a), ("annihilate", j, b)]] + [[("number", i, a)]]
        if space.local.has_spin:
            choices += [[("sx", i), ("sy", j)], [("s_plus", i), ("s_minus", j)], [("sz", i)]]
        factors += choices[rng.integers(len(choices))]
    return [factors[k] for k in rng.permutation(len(factors))]


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_random_operators_equal_jordan_wigner_matrices(space):
    rng = np.random.default_rng(0)
    o, fock = SiteOperators(space), Fock(space)
    ours, dense = 0.5, 0.5 * fock.one
    for _ in range(40):
        term = complex(*rng.normal(size=2))
        matrix = term * fock.one
        for name, *arguments in random_factors(space, rng):
            term = term * getattr(o, name)(*arguments)
            matrix = matrix @ getattr(fock, name)(*arguments)
        np.testing.assert_allclose(matrix_by_rows(term), fock.in_sector(matrix), atol=1e-13)
        ours, dense = ours + term, dense + matrix
    expected = fock.in_sector(dense)
    assert np.count_nonzero(expected) > 2 * space.size
    np.testing.assert_allclose(matrix_by_rows(ours), expected, atol=1e-13)
    np.testing.assert_allclose(exact_matrix(ours).toarray(), expected, atol=1e-13)
    np.testing.assert_allclose(matrix_by_rows(ours.adjoint()), expected.conj().T, atol=1e-13)
    np.testing.assert_allclose(matrix_by_rows(ours**2), fock.in_sector(dense @ dense), atol=1e-11)
    assert not ours.is_hermitian
    assert (ours.adjoint() * ours).is_hermitian


def test_a_change_of_many_sites_keeps_its_signs_and_the_sector():
    space = Space(Square((2, 3)), "spinful", n_up=3, n_down=2)

    def build(o):
        long = o.hop(5, 0) @ o.hop(1, 3, "up") @ o.hop(2, 4, "down")
        return long + o.sx(0) @ o.sx(1) @ o.sy(2) @ o.sx(3) @ o.hop(4, 5)

    fock = Fock(space)
    expected = fock.in_sector(build(fock))
    assert expected.any()
    np.testing.assert_allclose(matrix_by_rows(build(SiteOperators(space))), expected, atol=1e-14)


def test_long_products_stay_one_term():
    space = Space(Square((8, 8)), "spinful", n_up=31, n_down=30)
    o = SiteOperators(space)
    configs = space.random(np.random.default_rng(0).random((5, 64)))
    parity = math.prod(1 - 2 * o.number(i, "up") for i in range(64))
    assert len(parity.terms) == 1
    assert (Hamiltonian(parity).connections(configs)[0] == -1).all()

    spins = Space(Square((8, 8)), "spin", n_up=32)
    flip = math.prod(2 * SiteOperators(spins).sx(i) for i in range(64))
    configs = spins.random(np.random.default_rng(0).random((5, 64)))
    ((_, states, weights),) = flip.connections(configs)[1]
    assert (states == 1 - configs).all() and weights.tolist() == [[1] * 5]


def test_a_product_too_large_to_expand_is_refused():
    o = SiteOperators(Space(Square((6, 8)), "spin"))
    pairs = Operator.sum(o.space, (o.sz(i) * o.sz(j) for i in range(48) for j in range(i)))
    with pytest.raises(ValueError, match="1,128 terms is too large"):
        pairs * pairs


def test_sums_that_cancel_only_as_a_whole_are_accepted():
    o = SiteOperators(Space(Square((1, 3)), "spin", n_up=1))
    H = Hamiltonian(0.1 * (o.sx(0) * o.sx(2) + o.sy(0) * o.sy(2)))
    assert H.is_real and [c.weights.shape for c in H.connections([[0, 1, 1]])[1]] == [(1, 1)]
    Hamiltonian(o.sx(0) * o.sy(1) - o.sy(0) * o.sx(1))
    Hamiltonian(1j * (o.number(0, "up") + o.number(0, "down") - 1) * o.sz(1))


def test_bad_hamiltonians_are_refused():
    H = hubbard(Square((2, 2)), U=4, n_up=2, n_down=1)
    o = SiteOperators(H.space)
    with pytest.raises(ValueError, match="not Hermitian: see the term on sites 0, 3"):
        Hamiltonian(H + o.hop(0, 3))
    with pytest.raises(ValueError, match="not Hermitian"):
        Hamiltonian(H + 1e-9j * o.number(1))
    with pytest.raises(ValueError, match="site 2 changes n_up"):
        Hamiltonian(H + o.sx(2))
    pair = o.create(0, "down") * o.create(1, "down")
    with pytest.raises(ValueError, match="changes n_down"):
        Hamiltonian(H + pair + pair.adjoint())
    assert Hamiltonian(SiteOperators(Space(Square((2, 2)), "spinful", n=3)).sx(2)).is_hermitian


def test_arithmetic_with_numpy_numbers_and_positions():
    o = SiteOperators(Space(Square((2, 3), (False, True)), "spinless", n=1))
    a = sum(x * o.number((1, k + 1)) for k, x in enumerate(np.arange(1.0, 4.0)))
    values = (np.int64(1) - a / 2).connections(np.eye(6, dtype=int))[0]
    assert values.tolist() == [1, 1, 1, -0.5, 0.5, 0]
    assert not (a - a).terms and not (o.create(1) * o.create(1)).terms


@pytest.mark.parametrize(
    ("local", "build", "message"),
    [
        (0, lambda o: o.number(4), "no site 4"),
        (0, lambda o: o.number(-1), "no site -1"),
        (0, lambda o: o.number((2, 0)), "outside the lattice"),
        (0, lambda o: o.create(0), "'up' or 'down'"),
        (0, lambda o: o.sz(0) * float("nan"), "finite"),
        (0, lambda o: o.matrix(0, np.eye(2)), "4x4"),
        (0, lambda o: o.sz(0) + SiteOperators(SPACES[1]).sz(0), "same space"),
        (3, lambda o: o.create(0, "up"), "Leave it out"),
        (3, lambda o: o.sz(0), "no spin"),
        (4, lambda o: o.hop(0, 1), "s_plus"),
    ],
)
def test_bad_operators_are_refused(local, build, message):
    with pytest.raises(ValueError, match=message):
        build(SiteOperators(SPACES[local]))
