"""Run files with larger spins, bosons, pairing and sites of the user's own."""

import re

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.physics import exact_matrix
from flatray_vmc.run.reading.problem import Problem
from flatray_vmc.run.reading.settings import to_toml
from tests.vmc.physics import kronecker as k
from tests.vmc.run.reading.test_run_file import settings_of
from tests.vmc.run.support import assert_honest, cli, hamiltonian_of, log, refusal, run

STATE = "[state]\nbond_dim = 2\n"
OWN_SPINS = """
lattice.shape = [2, 3]
[model]
name = "custom"
local = [["spin", "spin", "spin"], ["triplet", "triplet", "triplet"]]
n_up = 5
terms = [{ operators = "exchange", sites = "bonds" }]
[model.site_types.triplet]
states = ["plus", "zero", "minus"]
numbers = { n_up = [2, 1, 0] }
operators.s_plus = [[0, 1.4142135623730951, 0], [0, 0, 1.4142135623730951], [0, 0, 0]]
"""
ORBITALS = """
lattice.shape = [1, 3]
[model]
name = "custom"
local = "atom"
site_types.atom.modes = ["a_up", "a_down", "b_up", "b_down"]
numbers = { n_up = 2, n_a = 2, n_b = 2 }
terms = [
{ operators = "hop_a_up", sites = "bonds", coefficient = -1, add_conjugate = true },
{ operators = "hop_a_down", sites = "bonds", coefficient = -1, add_conjugate = true },
{ operators = "hop_b_up", sites = "bonds", coefficient = -0.5, add_conjugate = true },
{ operators = "hop_b_down", sites = "bonds", coefficient = -0.5, add_conjugate = true },
{ operators = "number_a_up number_a_down", sites = "each", coefficient = 4 },
{ operators = "number_b_up number_b_down", sites = "each", coefficient = 4 },
{ operators = "n_a n_b", sites = "each", coefficient = 2.8 },
{ operators = "n_a_up n_b_up", sites = "each", coefficient = -0.6 },
{ operators = "n_a_down n_b_down", sites = "each", coefficient = -0.6 },
{ operators = "number", sites = "each", coefficient = -2 },
{ operators = "cdag_a_up c_a_down cdag_b_down c_b_up", sites = "each", coefficient = -0.6 },
{ operators = "cdag_b_up c_b_down cdag_a_down c_a_up", sites = "each", coefficient = -0.6 },
]
"""


def built_in(shape, model):
    return f'lattice.shape = "{shape}"\nmodel = {{ {model} }}\n'


FILES = [
    (built_in("1x6", 'name = "heisenberg", spin = 1'), k.spin_one_chain),
    (built_in("2x3", 'name = "Bose_Hubbard", U = 4, n = 6, max_occupation = 2'), k.bose_hubbard),
    (built_in("1x6", 'name = "t-v", V = 0, delta = 0.7, mu = 0.5, parity = 0'), k.kitaev_chain),
    (
        built_in("2x3", 'name = "heisenberg", spin = [["1/2", "1/2", 0.5], [1, 1, 1]]'),
        k.mixed_spin_ladder,
    ),
    (OWN_SPINS, k.mixed_spin_ladder),
    (ORBITALS, k.two_orbitals),
]


@pytest.mark.parametrize(("text", "make"), FILES, ids=range(len(FILES)))
def test_files_give_the_kronecker_matrices(text, make):
    settings = settings_of(text + STATE)
    resolved = to_toml(settings)
    assert settings_of(resolved) == settings
    found = exact_matrix(hamiltonian_of(resolved)).toarray()
    np.testing.assert_allclose(found, make().matrix, atol=1e-12)


def test_complex_hoppings_and_twists():
    text = built_in("1x4", 'name = "t-v", V = 1, n = 2, t = "1+0.5i", twist = [0, 0.3]')
    found = hamiltonian_of(text.replace("\n", "\nlattice.periodic = [false, true]\n", 1))
    ring = fv.Square((1, 4), (False, True))
    assert found.terms == fv.t_v(ring, V=1, n=2, t=1 + 0.5j, twist=(0, 0.3)).terms


@pytest.mark.parametrize(
    "text", [OWN_SPINS, *(pytest.param(FILES[i][0], marks=pytest.mark.slow) for i in (1, 2))]
)
def test_a_run_resumes_and_is_measured(text, tmp_path):
    (file := tmp_path / "run.toml").write_text(text + STATE)
    small = ["optimize.samples=64", "measure.samples=1024", "start.starts=1"]
    for steps in (1, 2):
        run(file, tmp_path / "out", f"optimize.steps={steps}", *small)
    assert [row["step"] for row in log(tmp_path / "out")] == [1, 2]
    assert_honest(tmp_path / "out")
    assert cli("measure", tmp_path / "out", "--observables", "all").status == 0


@pytest.mark.parametrize(
    ("change", "shown"),
    [
        ("model.local=tripplet", "unknown site 'tripplet'.*triplet"),
        ('model.local=["spin","spin"]', r"local has the shape \(2,\)"),
        ("model.local=spin-2/3", "spin-2/3"),
        ("model.numbers.flavour=1", "Cannot fix flavour.*n_up"),
        ("model.numbers.n_up=5", "numbers.n_up repeats"),
        ("model.sz=0.3", "sz=0.3 must be a multiple of 0.5"),
        ("model.parity=-1", "model.parity = -1.*0 for an even"),
        ("model.spin=1", "model.spin.*heisenberg"),
        ("model.site_types.triplet.states=2", "triplet: The number n_up.*2 states"),
        ("model.site_types.triplet.parity=[0,1,0]", "Did you mean parities"),
        ('model.site_types.triplet.modes=["a"]', "either `modes` or `states`"),
        ("model.site_types.triplet.operators.q=[[1,0],[0,1]]", "operator q.*3x3"),
        ("model.site_types.triplet.operators.hop=[[1]]", "hop has a built-in"),
        ("model.site_types.spin.states=2", "name of a built-in site"),
        ('model.terms=[{operators="q",sites=[0]}]', "unknown factor 'q'"),
        ('model.terms=[{operators="create",sites=[3]}]', "Site 3 is a triplet site"),
    ],
)
def test_bad_keys_are_named(change, shown, tmp_path):
    (file := tmp_path / "run.toml").write_text(OWN_SPINS)
    assert re.search(shown, line := refusal(cli("exact", file, "--set", change))), line


def test_averaged_pairs_on_a_large_torus_are_refused_before_they_are_built():
    text = built_in("24x24", 'name = "hubbard", U = 8, n_up = 250, n_down = 250')
    more = "lattice.periodic=[true,true]", "state.bond_dim=2", "compute.memory=4GiB"
    problem = Problem(settings_of(text, *more, "measure.observables=d_wave_correlation"))
    with pytest.raises(Exception, match=r"terms of measure\.observables"):
        problem.check_size(is_new=False)


def test_the_momenta_follow_the_twist_and_all_leaves_the_costly_out():
    text = built_in("1x5", 'name = "t-v", V = 0, n = 2, twist = [0, 0.7]')
    head = '\nlattice.periodic = [false, true]\nmeasure.observables = ["all"{}]\n'
    usual, more = (
        Problem(settings_of(text.replace("\n", head.format(x), 1), "state.bond_dim=2"))
        for x in ("", ', "momentum_distribution"')
    )
    assert set(more.observables) - set(usual.observables) == {"momentum_distribution"}
    ground = fv.exact_ground_state(more.hamiltonian)[1]
    found = fv.exact_expectation(ground, more.observables["momentum_distribution"])
    np.testing.assert_allclose(found, [[1, 0, 0, 0, 1]], atol=1e-12)
