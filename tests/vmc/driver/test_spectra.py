"""Excited states, entanglement and scans, against dense matrices."""

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.start import random_peps
from tests.vmc.physics.fock import matrix_by_rows
from tests.vmc.states.test_symmetries import in_fock_space


@pytest.mark.parametrize("shape", [(2, 3), (3, 4)])
def test_exact_energies_repeat_a_degenerate_level(shape):
    H = fv.t_v(fv.Square(shape, (False, True)), V=0, n=4)
    expected = np.linalg.eigvalsh(matrix_by_rows(H))[:2]
    np.testing.assert_allclose(fv.exact_energies(H, count=2), expected, atol=1e-8)
    H = fv.heisenberg(fv.Square(shape), J=-1, n_up=3)
    np.testing.assert_allclose(fv.exact_energies(H, 4), np.linalg.eigvalsh(matrix_by_rows(H))[:4])
    with pytest.raises(ValueError, match="count"):
        fv.exact_energies(H, count=0)


def test_the_lowest_states_come_one_after_another():
    H, states = fv.heisenberg(fv.Square((2, 3))), []
    for k, level in enumerate(np.linalg.eigvalsh(matrix_by_rows(H))[:3]):
        start = fv.simple_update(H, bond_dim=4, seed=k)
        run = fv.optimize(start, H, steps=25, samples=256, orthogonal_to=states, seed=k)
        psi = fv.optimize(run, H, steps=30).state  # It goes on with the same lower states.
        assert fv.exact_expectation(psi, H) == pytest.approx(level, abs=0.01)
        assert all(abs(fv.overlap(psi, x)) ** 2 < 0.01 for x in states)  # Or it would warn.
        states.append(psi)


def test_an_overlap_that_stays_is_named():
    H = fv.heisenberg(fv.Square((2, 3)))
    psi = fv.simple_update(H, bond_dim=2)
    with pytest.warns(fv.ConvergenceWarning, match="lower states still make up"):
        fv.optimize(psi, H, steps=2, learning_rate=1e-4, orthogonal_to=[psi])
    with pytest.raises(ValueError, match="orthogonal already"):
        fv.optimize(
            psi,
            H,
            orthogonal_to=[random_peps(fv.Space(H.space.lattice, "spin", n_up=2), bond_dim=2)],
        )


def exact_entropy(psi, sites):
    """With the region's modes moved to the front, the state is a plain matrix."""
    space, count = psi.space, len(sites)
    order = [*sites, *(i for i in range(space.n_sites) if i not in sites)]
    vector = in_fock_space(space, np.argsort(order), np.ones(len(order))) @ fv.state_vector(psi)
    matrix = np.zeros([space.dim] * space.n_sites, complex)
    matrix[tuple(space.enumerate().T)] = vector
    return -np.log((np.linalg.svd(matrix.reshape(space.dim**count, -1))[1] ** 4).sum())


@pytest.mark.parametrize(
    ("H", "sites"),
    [
        (fv.t_v(fv.Square((2, 4)), V=1, n=4), [1, 3, 6]),
        (fv.hubbard(fv.Square((2, 2)), t=np.exp(0.5j), U=2, n_up=2, n_down=1), [0, 3]),
        (fv.heisenberg(fv.Square((2, 4))), [0, 1, 4]),
    ],
    ids=["spinless", "complex", "spins"],
)
def test_the_renyi_entropy_has_the_signs_of_fermions(H, sites):
    psi = fv.simple_update(H, bond_dim=4)
    found = fv.renyi_entropy(psi, H, sites, samples=4096)
    assert abs(found.mean - exact_entropy(psi, sites)) < 4 * found.error < 0.15
    assert not found.warnings


@pytest.mark.slow
def test_the_entropy_s_error_bar_is_honest():
    H = fv.t_v(fv.Square((2, 4)), V=1, n=4)
    psi = fv.simple_update(H, bond_dim=4)
    found = [fv.renyi_entropy(psi, H, [1, 3, 6], samples=1024, seed=k) for k in range(60)]
    z = [(x.mean - exact_entropy(psi, [1, 3, 6])) / x.error for x in found]
    assert abs(np.mean(z)) < 0.5 and 0.7 < np.std(z) < 1.3


def test_a_noisy_entropy_is_named():
    H = fv.heisenberg(fv.Square((4, 4)))
    psi = fv.simple_update(H, bond_dim=2, starts=1)
    psi = psi.with_parameters(np.random.default_rng(0).normal(size=len(psi.parameters)))
    with pytest.warns(fv.SamplingWarning, match="too noisy to trust"):
        fv.renyi_entropy(psi, H, [0, 2, 5, 7, 8, 10, 13, (3, 3)], samples=64)
    with pytest.raises(ValueError, match="each once"):
        fv.renyi_entropy(psi, H, [0, (0, 0)])


def test_a_scan_goes_up_and_down():
    def model(J2):
        return fv.heisenberg(fv.Square((2, 3)), J2=J2)

    options = {"steps": 20, "samples": 128, "measured_samples": 512}
    found = fv.scan(model, [0, 0.2, 0.3], bond_dim=4, back=True, **options)
    assert found.values == [0, 0.2, 0.3, 0.2, 0]
    exact = [fv.exact_energy(model(x)) for x in found.values]
    np.testing.assert_allclose(found.energy.mean, exact, rtol=0.005)
    table = found.table()
    assert table["direction"][:5] == ["up"] * 3 + ["down"] * 2 and set(table["j"]) == {
        None,
        0,
        1,
        2,
    }
    ax = found.plot("spin_structure_factor")
    assert ax.get_legend().get_texts()[0].get_text() == "entry [1, 1]"
    np.testing.assert_array_equal(
        ax.lines[0].get_ydata(), found.observables["spin_structure_factor"].mean[:3, 1, 1]
    )
    with pytest.raises(ValueError, match="Give a `bond_dim`"):
        fv.scan(model, [0])
