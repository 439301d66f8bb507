"""The TNF: its definition, its reuse of boundaries, and its compiled form."""

import numpy as np
import pytest

from flatray.backend import Place, capture, to_numpy
from flatray.linalg.basis import BASES
from flatray.network import BoundaryEnvironment
from flatray_vmc.driver import measure, optimize
from flatray_vmc.physics import Square, exact_energy, exact_expectation, heisenberg
from flatray_vmc.start import grow, simple_update
from flatray_vmc.states import TNF
from flatray_vmc.states.tnf import RECIPE_VERSION
from tests.network.lattices import graded_amplitudes
from tests.vmc.local import local_values
from tests.vmc.states.cases import (
    amplitudes,
    assert_derivatives,
    case,
    electrons,
    moved,
    peps,
    random_configs,
    spins,
    tnf,
)

METHODS = ["fit", "svd"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(4, 4), (4, 5)])
def test_signs_are_those_of_the_graded_contraction(method, shape):
    """A PEPS of D = 2, padded to D = 4, loses only zeros at chi = 4."""
    H = electrons(shape)
    small = peps(H, 2)
    psi = TNF.from_peps(grow(small, 4, noise=0), chi=4, method=method)
    configs = random_configs(H.space, 8)
    assert psi.chi == 4
    wanted = graded_amplitudes(shape, small.tensors, configs)
    np.testing.assert_allclose(amplitudes(psi, configs), wanted, rtol=1e-8)


def test_svd_recipe_equals_a_dense_truncation():
    H = spins((4, 4))
    psi = tnf(H, "svd", bond_dim=3, chi=4)
    config = random_configs(H.space, 1)
    sites = [x.to_dense()[..., s] for x, s in zip(psi.peps.tensors, config[0], strict=True)]
    rows = [np.einsum("iawe,wbxf,xcyg,ydjh->abcdefgh", *sites[4 * r : 4 * r + 4]) for r in range(4)]
    matrices = [x.reshape(np.prod(x.shape[:4]), -1) for x in rows]
    u, s, vh = np.linalg.svd((matrices[0] @ matrices[1]).reshape(9, 9))
    top = (u[:, :4] * s[:4]) @ vh[:4]  # The outer bonds hold 3 states, so only this one is cut.
    wanted = top.ravel() @ matrices[2] @ matrices[3]
    np.testing.assert_allclose(amplitudes(psi, config), wanted, rtol=1e-10)
    assert abs(amplitudes(psi.peps, config) / wanted - 1) > 1e-3


PINNED = {
    ("fit", 2, "householder"): [1.971630388e11, 4.729893844e14],
    ("fit", 1, "gram"): [1.815196469e11, 1.135230755e15],
    ("svd", 1, "householder"): [2.020578147e11, 3.960115710e14],
}


def pinned_state(method, passes, basis):
    plain = peps(electrons((6, 6)), 4)
    plain = plain.with_parameters(np.arange(len(plain.parameters)) ** 2 % 1009 / 500 - 0.4)
    configs = np.array([[1, 2] * 17 + [1, 0], [3, 0] * 9 + [2, 1] * 8 + [0, 1]])
    return TNF.from_peps(plain, chi=6, method=method, passes=passes, basis=basis), configs


@pytest.mark.parametrize("recipe", PINNED)
def test_saved_states_keep_their_meaning(recipe):
    """If this fails, the contraction has changed: keep the old one, under its own version."""
    assert RECIPE_VERSION == 1
    np.testing.assert_allclose(amplitudes(*pinned_state(*recipe)), PINNED[recipe], rtol=1e-7)


@pytest.mark.parametrize("passes", [1, 2])
def test_the_fit_does_not_depend_on_the_bases_of_its_bonds(passes):
    """Its derivative relies on that. These two kinds of QR choose different signs."""
    first, second = (amplitudes(*pinned_state("fit", passes, basis)) for basis in BASES)
    np.testing.assert_allclose(first, second, rtol=1e-7)


def test_a_walk_on_torch_itself_equals_one_on_numpy(monkeypatch):
    """Only a GPU takes that way."""
    psi, H = case("tnf-gram", "torch")
    configs = random_configs(H.space, 2)
    assert isinstance(psi.begin(psi.space.example).like, np.ndarray)
    wanted = local_values(psi, configs, [H])
    monkeypatch.setattr(psi, "on_host", psi)
    np.testing.assert_allclose(local_values(psi, configs, [H]), wanted, rtol=1e-7)


def test_the_recipe_is_saved_whole_and_no_place_changes_it():
    H = electrons((4, 6))
    made = TNF.from_peps(peps(H), chi=2, passes=3, basis="gram")
    psi = TNF(made.peps, made.recipe, mirrored=False, row=1)
    settings, arrays = psi.to_record()
    for place in (Place("torch", "float32"), Place("numpy", "complex128")):
        loaded = TNF.from_record(H.space, settings, arrays, place)
        assert (loaded.recipe, loaded.orientation.mirrored, loaded.row) == (psi.recipe, False, 1)
    configs = random_configs(H.space, 3)
    assert abs(amplitudes(psi, configs) / amplitudes(made, configs) - 1).min() > 1e-3
    for key, value in (("version", 2), ("row", 4), ("chi", 3), ("passes", 10**9), ("method", "x")):
        damaged = {**settings, "recipe": {**settings["recipe"], key: value}}
        with pytest.raises(ValueError, match=key):
            TNF.from_record(H.space, damaged, arrays, Place())


def test_an_amplitude_does_not_depend_on_its_batch():
    psi, H = case("tnf-gram")
    configs = random_configs(H.space, 5)
    alone = [amplitudes(psi, config[None])[0] for config in configs]
    np.testing.assert_allclose(amplitudes(psi, configs), alone, rtol=1e-8)


def test_only_the_rows_from_a_change_to_the_closing_row_are_absorbed(monkeypatch):
    H = spins((8, 4))
    walk, absorbed = tnf(H).walk(np.array([[0, 1] * 15 + [1, 1], [0, 0] + [1] * 17 + [0] * 13])), []
    walk.evaluate([((0, 1), walk.configs[None, :, :2])])
    original = BoundaryEnvironment._absorb

    def counting(view, old, r, from_below):
        absorbed.append((r, len(view.states[r, 0])))
        return original(view, old, r, from_below)

    monkeypatch.setattr(BoundaryEnvironment, "_absorb", counting)
    for row, wanted in ((2, [2, 3]), (4, []), (6, [6, 5])):
        absorbed.clear()
        sites = (4 * row, 4 * row + 1)
        (ratios,) = walk.evaluate([(sites, walk.configs[None, :, sites[::-1]])]).ratios
        assert absorbed == [(r, 1) for r in wanted]  # The second walker's swap is idle.
        assert ratios[0, 1] == 1 != ratios[0, 0]


@pytest.mark.parametrize("method", METHODS)
def test_derivatives_where_chi_exceeds_the_rank(method):
    H = electrons((4, 4))
    padded = grow(peps(H, 2), 4, noise=0)
    psi = moved(TNF.from_peps(padded, chi=8, method=method), "torch")
    configs = random_configs(H.space, 3)
    found, wanted = (x.walk(configs).evaluate([], derivatives=True) for x in (psi, padded))
    for a, b in zip(found.derivatives, wanted.derivatives, strict=True):
        np.testing.assert_allclose(to_numpy(a.values), b.values, rtol=1e-5, atol=1e-6)


def test_a_real_state_can_turn_complex():
    psi, H = case("tnf")
    turned = moved(psi, "torch", "complex128")
    assert turned.is_complex
    assert turned.parameters.shape[0] == 2 * len(psi.parameters)
    assert_derivatives(turned, random_configs(H.space, 2))
    with pytest.raises(ValueError, match="are real"):
        psi.with_parameters(1j * psi.parameters)


@pytest.mark.slow
def test_the_energy_is_variational_at_a_small_chi():
    H = heisenberg(Square((4, 4)), n_up=8)
    start = TNF.from_peps(simple_update(H, bond_dim=3, backend="torch"), chi=2)
    psi = moved(optimize(start, H, steps=20, samples=256).state, "numpy")
    before, after = (
        exact_expectation(H, H.space, amplitudes(x, H.space.enumerate())) for x in (start, psi)
    )
    assert exact_energy(H) < after < before
    energy = measure(psi, H, samples=4096)
    assert abs(energy.mean - after) < 4 * energy.error
    assert energy.chi_check is None


@pytest.mark.parametrize(
    ("method", "compiler"),
    [
        ("fit", "eager"),
        pytest.param("svd", "eager", marks=pytest.mark.slow),
        pytest.param("fit", "inductor", marks=pytest.mark.slow),
    ],
)
def test_compiled_rows_give_the_same_energies_and_compile_once(method, compiler, monkeypatch):
    monkeypatch.setattr(capture, "COMPILER", compiler)
    monkeypatch.setattr(capture, "_graphs", {})
    H = electrons((4, 4))
    psi, counts = moved(tnf(H, method), "torch").with_compile(), []
    for seed in range(2):
        psi = psi.with_parameters(psi.parameters + 0.1)
        configs = random_configs(H.space, 3, seed)
        found, wanted = (local_values(x, configs, [H]) for x in (psi, moved(psi, "numpy")))
        np.testing.assert_allclose(found, wanted, rtol=1e-7)
        counts.append(len(capture._graphs))
    assert counts == [1, 1]


@pytest.mark.parametrize(
    "options",
    [{"chi": 0}, {"method": "zip"}, {"passes": 0}, {"basis": "lu"}, {"compile": True}],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        TNF.from_peps(peps(electrons((4, 4))), **options)
