"""The parts of the conversions that need no other library."""

import itertools
import sys

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.interop.common import from_elements
from flatray_vmc.interop.lattices import couplings, lattice_of
from flatray_vmc.physics import exact_matrix


@pytest.mark.parametrize("shape", [(1, 6), (3, 4), (4, 3), (4, 4)])
@pytest.mark.parametrize("periodic", [(False, False), (False, True), (True, True)])
def test_a_grid_is_found_among_diagonals_and_unequal_couplings(shape, periodic):
    grid = fv.Square(shape, (periodic[0] and shape[0] > 1, periodic[1]))
    J = [1 if j - i < shape[1] else 0.4 for i, j in grid.bonds]
    H = fv.heisenberg(grid, J=J, J2=0.3 * (shape[0] > 1))
    assert lattice_of(grid.n_sites, couplings(H.terms)) == grid


def test_weak_couplings_make_neither_a_ladder_nor_a_ring():
    edges = {(i, j): 1 / (j - i) ** 2 for i, j in itertools.combinations(range(8), 2)}
    assert lattice_of(8, edges) == fv.Square((1, 8))
    star = [(0, 1), (0, 2), (0, 3)]
    assert lattice_of(4, dict.fromkeys(star, 1)) == fv.Graph(4, star)
    assert lattice_of(1, {}) == fv.Graph(1, [])


def test_a_matrix_on_several_sites_keeps_its_elements_and_a_product_stays_one_term():
    space = fv.Space(fv.Square((1, 3)), ["spin-1", "spin", "boson-2"])
    states, rng = list(np.ndindex(3, 2, 3)), np.random.default_rng(0)

    def converted(matrix):
        found = np.argwhere(matrix)
        elements = {tuple(zip(states[i], states[j], strict=True)): matrix[i, j] for i, j in found}
        return from_elements(space, [3, 2, 3], elements, fv.SiteOperators(space).matrix)

    matrix = rng.normal(size=(18, 18, 2)) @ [1, 1j] * (rng.random((18, 18)) < 0.3)
    np.testing.assert_allclose(exact_matrix(converted(matrix)).toarray(), matrix, atol=1e-12)
    product = np.kron(np.kron(np.diag([1, 0.3, -1]), [[0, 1j], [2, 0]]), np.diag([1, 2, 3]))
    assert len(converted(product).terms) == 1


@pytest.mark.parametrize("library", ["netket", "openfermion"])
def test_a_missing_library_names_its_extra(library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"`{library}` extra"):
        getattr(fv, f"from_{library}")(None)
