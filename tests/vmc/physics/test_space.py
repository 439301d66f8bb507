import itertools
import json

import numpy as np
import pytest
import scipy.stats

from flatray_vmc.physics import Graph, Space, Square

SPACES = [
    Space(Square((2, 2)), "spinful", n_up=2, n_down=3),
    Space(Square((1, 3)), "spinful", n=4),
    Space(Square((1, 5), (False, True)), "t-j", n_up=2, n_down=1),
    Space(Square((2, 2)), "t-j", n=3),
    Space(Graph(5, [(3, 1), (0, 1)]), "spinless", n=2),
    Space(Square((2, 3)), "spin", n_up=2),
    Space(Square((2, 2)), "spin"),
]


def test_each_bond_counts_once():
    assert Square((2, 3)).bonds == ((0, 1), (0, 3), (1, 2), (1, 4), (2, 5), (3, 4), (4, 5))
    assert Square((2, 3)).diagonals == ((0, 4), (1, 3), (1, 5), (2, 4))
    wrapped = Square((2, 3), (True, False))
    assert (wrapped.bonds, wrapped.diagonals) == (Square((2, 3)).bonds, Square((2, 3)).diagonals)
    ring = Square((1, 4), (True, True))
    assert ring.bonds == ((0, 1), (0, 3), (1, 2), (2, 3)) and ring.diagonals == ()
    torus = Square((3, 4), (True, True))
    assert len(torus.bonds) == len(torus.diagonals) == 24


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_enumeration_and_random_configurations(space):
    every = np.array(list(itertools.product(range(space.local.dim), repeat=space.n_sites)))
    expected = every[space.contains(every)]
    assert space.size == len(expected)
    np.testing.assert_array_equal(space.enumerate(), expected)

    configs = space.random(np.random.default_rng(1).random((20000, space.n_sites)))
    seen, counts = np.unique(configs, axis=0, return_counts=True)
    np.testing.assert_array_equal(seen, expected)
    assert scipy.stats.chisquare(counts).pvalue > 1e-3
    assert Space.from_dict(json.loads(json.dumps(space.to_dict()))) == space


def test_a_large_space_is_sampled_but_not_enumerated():
    space = Space(Square((32, 32)), "spinful", n_up=448, n_down=447)
    assert space.contains(space.random(np.random.default_rng(0).random((3, 1024)))).all()
    with pytest.raises(ValueError, match=r"e\+606 configurations"):
        space.enumerate()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Square((4, 0)), r"shape=\(4, 0\)"),
        (lambda: Square(4), "shape=4"),
        (lambda: Square((4, 4), True), "periodic=True"),
        (lambda: Graph(3, [(0, 3)]), r"\(0, 3\)"),
        (lambda: Graph(3, [(0, 1), (1, 0)]), "twice"),
        (lambda: Space(Square((2, 2)), "spinful", n_up=5, n_down=0), "n_up=5 .* 0 to 4"),
        (lambda: Space(Square((2, 2)), "spinful", n_up=1, n_down=-1), "n_down=-1"),
        (lambda: Space(Square((2, 2)), "t-j", n_up=3, n_down=2), r"n_up \+ n_down=5"),
        (lambda: Space(Square((2, 2)), "spinless", n=1.5), "n=1.5"),
        (lambda: Space(Square((2, 2)), "spinful", n_up=1), "Give n_up and n_down"),
        (lambda: Space(Square((2, 2)), "boson"), "'boson'"),
        (lambda: SPACES[0].check([[0, 1, 4, 0]]), "state 4 on site 2"),
        (lambda: SPACES[0].check([0, 1, 2, 0]), r"\(batch, 4\)"),
        (lambda: SPACES[0].check([[0.0, 1, 2, 0]]), "integers"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_large_space_with_only_n_fixed_is_drawn_and_averaged_rightly():
    """Its fermions fill n of 2 N modes, each choice alike."""
    sites, n = 1024, 900
    space = Space(Square((32, 32)), "spinful", n=n)
    both = n * (n - 1) / (2 * sites * (2 * sites - 1))
    assert space.mean_product({3: (0, 0, 0, 1)}) == pytest.approx(both, rel=1e-10)
    configs = space.random(np.random.default_rng(0).random((400, sites)))
    assert space.contains(configs).all()
    assert (configs == 3).mean() == pytest.approx(both, abs=2e-3)
    ups = np.isin(configs, (1, 3)).sum(axis=1)
    assert ups.var() == pytest.approx(n / 4 * (2 * sites - n) / (2 * sites - 1), rel=0.3)
