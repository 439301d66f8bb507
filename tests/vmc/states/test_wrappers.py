"""Jastrow factors and symmetrised states. `test_protocol.py` has their ratios and derivatives."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg

import flatray_vmc as fv
from flatray_vmc.physics import exact_expectation
from flatray_vmc.wrappers import SYMMETRIES
from tests.vmc.local import local_values
from tests.vmc.physics.fock import Fock
from tests.vmc.states.cases import (
    amplitudes,
    assert_derivatives,
    balanced,
    case,
    electrons,
    jastrow,
    mps,
    peps,
    random_configs,
)
from tests.vmc.toy import toy


def fock_matrix(space, name):
    """The symmetry as a product of exchanges of two modes, or of two spins."""
    if "*" in name:
        first, rest = name.split("*", 1)
        return fock_matrix(space, first) @ fock_matrix(space, rest)
    fock, grid = Fock(space), np.arange(space.n_sites).reshape(space.lattice.shape)
    spins, matrix = ["up", "down"] if fock.per_site == 2 else [None], fock.one
    if name == "spin_flip":
        pairs = [((i, "up"), (i, "down")) for i in range(space.n_sites)]
    else:
        sites = zip(grid.flat, np.flip(grid, SYMMETRIES.index(name) - 1).flat, strict=True)
        pairs = [((i, s), (j, s)) for i, j in sites if i < j for s in spins]
    for a, b in pairs:
        if fock.kind != "spin":
            difference = fock._bare(*a) - fock._bare(*b)
            matrix = matrix @ (fock.one - difference.T @ difference)
        elif name == "spin_flip":
            matrix = matrix @ (2 * fock.sx(a[0]))
        else:
            matrix = matrix @ (2 * fock.exchange(a[0], b[0]) + fock.one / 2)
    return fock.in_sector(matrix)


SYSTEMS = [
    (balanced((2, 3)), SYMMETRIES),
    (fv.hubbard(fv.Square((3, 2)), U=4, n_up=2, n_down=2), SYMMETRIES),
    (balanced((2, 3)), ["spin_flip*reflect_rows", "reflect_columns*spin_flip"]),
    (balanced((3, 2)), ["spin_flip*reflect_rows*reflect_columns", "reflect_rows"]),
    (SimpleNamespace(space=fv.Space(fv.Square((2, 2)), "spinful", n=3)), SYMMETRIES),
    (fv.t_j(fv.Square((2, 3)), J=0.5, n_up=2, n_down=2), SYMMETRIES),
    (fv.t_v(fv.Square((3, 4)), V=1, n=5), SYMMETRIES[1:]),
    (fv.heisenberg(fv.Square((3, 4)), n_up=6), SYMMETRIES),
    (fv.ising(fv.Square((2, 4)), h=1.0), SYMMETRIES),
]


@pytest.mark.parametrize(("H", "names"), SYSTEMS, ids=lambda x: str(getattr(x, "space", "")))
def test_each_sector_is_the_projection_by_fock_space_matrices(H, names):
    psi, configs = peps(H), H.space.enumerate()
    matrices, vector = [fock_matrix(H.space, name) for name in names], amplitudes(psi, configs)
    for sector in itertools.product((1, -1), repeat=len(names)):
        found = amplitudes(fv.Symmetrized.unchecked(psi, names, sector), configs)
        wanted, error = vector, 1e-12 * abs(vector).max()
        for matrix, sign in zip(matrices, sector, strict=True):
            wanted = wanted + sign * matrix @ wanted
            np.testing.assert_allclose(matrix @ found, sign * found, atol=error)
        np.testing.assert_allclose(found, wanted, atol=error)


def ground_state(H):
    matrix = fv.physics.exact_matrix(H).toarray()
    return scipy.linalg.eigh(matrix, subset_by_index=(0, 0))[1][:, 0]


def test_the_default_sector_is_that_of_a_state_near_the_ground_state():
    H = fv.hubbard(fv.Square((2, 3)), U=4, n_up=3, n_down=3)
    psi, exact = fv.simple_update(H, bond_dim=4, starts=1), ground_state(H)
    found = fv.Symmetrized(psi, SYMMETRIES)
    signs = [exact @ fock_matrix(H.space, name) @ exact for name in SYMMETRIES]
    np.testing.assert_allclose(found.sector, signs)
    assert -1 in found.sector
    before, after = (
        exact_expectation(H, H.space, amplitudes(x, H.space.enumerate())) for x in (psi, found)
    )
    assert after < before
    with pytest.raises(ValueError, match="no weight in the sector"):
        fv.Symmetrized(found, ["spin_flip"], [-found.sector[0]])


@pytest.mark.parametrize("kernels", ["compiled", "eager"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_zeros_of_a_term_and_zeros_of_the_sum(kernels, dtype):
    H = fv.heisenberg(fv.Square((2, 3)), n_up=3)
    psi = peps(H, dtype=dtype)
    values = psi.parameters.copy()
    values[4:8] = 0  # The first site is never down.
    psi = fv.Symmetrized(psi.with_parameters(abs(values)), SYMMETRIES[:2], [1, -1])
    vector = amplitudes(psi, H.space.enumerate())
    assert 0 < (vector == 0).sum() < len(vector)
    found = fv.measure(psi, H, kernels=kernels, samples=2048)
    assert abs(found.mean - exact_expectation(H, H.space, vector)) < 4 * found.error + 1e-5
    run = fv.optimize(psi, H, steps=8, samples=128, kernels=kernels)
    assert not any(record.notes for record in run.history)
    assert exact_expectation(H, H.space, amplitudes(run.state, H.space.enumerate())) < found.mean


@pytest.mark.parametrize("name", ["peps", "peps-complex", "tnf-exact", "mps"])
def test_a_jastrow_factor_is_its_sum_over_pairs(name):
    inner, H = case(name)
    psi, configs = jastrow(inner), random_configs(H.space, 5)
    pairs = list(itertools.product(range(H.space.n_sites), repeat=2))
    exponents = [sum(psi.table[i, x[i], j, x[j]] for i, j in pairs) for x in configs]
    plain = amplitudes(inner, configs)
    np.testing.assert_allclose(amplitudes(psi, configs), plain * np.exp(exponents))
    np.testing.assert_allclose(amplitudes(fv.Jastrow(inner), configs), plain)


@pytest.mark.parametrize(
    "wrap", [jastrow, lambda x: fv.Symmetrized(x, ["spin_flip", "reflect_rows"], [-1, 1])]
)
def test_an_ansatz_of_the_user_can_be_wrapped(wrap):
    H = fv.hubbard(fv.Square((2, 2)), U=4, n_up=2, n_down=2)
    psi, configs = wrap(toy(H.space)), H.space.enumerate()
    vector = amplitudes(psi, configs)
    live = vector != 0
    wanted = (fv.physics.exact_matrix(H) @ vector)[live] / vector[live]
    np.testing.assert_allclose(local_values(psi, configs[live], [H])[:, 0], wanted)
    assert_derivatives(psi, configs[live][:5], reference=psi)
    found = fv.measure(psi, H, samples=1024)
    assert abs(found.mean - exact_expectation(H, H.space, vector)) < 4 * found.error


@pytest.mark.parametrize("wrap", [fv.Jastrow, fv.Symmetrized])
def test_a_subclass_is_sampled_by_its_own_amplitudes(wrap):
    class Gutzwiller(wrap):
        def log_amplitude(self, configs):
            phase, log_abs = super().log_amplitude(configs)
            return phase, log_abs - 2 * (np.asarray(configs) == 3).sum(axis=1)

    H = electrons((2, 2))
    psi = Gutzwiller(peps(H), *[["reflect_rows"]] * (wrap is fv.Symmetrized))
    found, vector = fv.measure(psi, H, samples=1024), amplitudes(psi, H.space.enumerate())
    assert abs(found.mean - exact_expectation(H, H.space, vector)) < 4 * found.error


def test_an_ansatz_of_the_user_may_be_zero_at_one_image():
    H = fv.heisenberg(fv.Square((2, 3)), n_up=3)
    configs = H.space.enumerate()
    inner = toy(H.space, table=1.0 * (configs[:, :2].sum(axis=1) < 2))
    psi = fv.Symmetrized(inner, SYMMETRIES[::2], [1, 1])
    found, vector = fv.measure(psi, H, samples=1024), amplitudes(psi, configs)
    assert abs(found.mean - exact_expectation(H, H.space, vector)) < 4 * found.error
    assert_derivatives(psi, configs[vector != 0], reference=psi)


def test_a_complex_table_goes_around_a_state_of_real_parameters():
    psi, H = case("peps-complex")
    psi, configs = jastrow(psi), random_configs(H.space, 4)
    neural = psi.around(fv.NeuralPEPS.from_peps(psi.inner, strength=0))
    assert psi.table.imag.any() and neural.parameters.dtype == float
    np.testing.assert_allclose(amplitudes(neural, configs), amplitudes(psi, configs))
    assert_derivatives(neural, configs)


def test_the_chi_check_reaches_through_wrappers():
    H = fv.hubbard(fv.Square((4, 4)), U=8.0, n_up=2, n_down=2)
    psi = fv.Symmetrized(jastrow(peps(H, 4, chi=2)), ["spin_flip"])
    with pytest.warns(fv.SamplingWarning):
        assert fv.measure(psi, H, samples=64, burn_in=2).chi_check.larger_chi == 4
    assert not psi.with_chi("exact").truncates


@pytest.mark.parametrize(
    ("H", "names", "sector", "message"),
    [
        (balanced((2, 3)), ["turn"], None, "spin_flip, reflect_rows"),
        (balanced((2, 3)), [], None, "must be some of"),
        (balanced((2, 3)), ["spin_flip"] * 2, None, "each once"),
        (balanced((2, 3)), ["spin_flip*spin_flip"], None, "must be some of"),
        (balanced((2, 3)), [*SYMMETRIES[:2], "reflect_rows * spin_flip"], None, "follows from"),
        (electrons((2, 3)), ["reflect_rows*spin_flip"], None, "as many up as down"),
        (balanced((2, 3)), SYMMETRIES, [1, 1], "1 or -1 for each"),
        (balanced((2, 3)), "spin_flip", 0, "1 or -1 for each"),
        (electrons((2, 3)), ["spin_flip"], None, "as many up as down"),
        (fv.t_v(fv.Square((2, 3)), V=1, n=3), ["spin_flip"], None, "no spin"),
        (balanced((1, 6)), ["reflect_rows"], [-1], "no weight"),
        (
            fv.heisenberg(fv.Graph(6, [(0, 1)]), n_up=3),
            ["reflect_rows"],
            None,
            "has no symmetry reflect_rows",
        ),
    ],
)
def test_bad_symmetries_are_named(H, names, sector, message):
    with pytest.raises(ValueError, match=message):
        fv.Symmetrized(mps(H), names, sector)


def test_a_bad_table_is_named():
    with pytest.raises(ValueError, match=r"shape \(6, 4, 6, 4\)"):
        fv.Jastrow(case("peps")[0], np.zeros((6, 6, 4, 4)))
    with pytest.raises(TypeError, match="must be a state"):
        fv.Jastrow(np.zeros(3))
