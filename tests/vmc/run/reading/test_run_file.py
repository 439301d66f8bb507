"""Run files as people write them."""

import codecs
import inspect
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.driver import bytes_per_step
from flatray_vmc.physics import exact_matrix
from flatray_vmc.run.reading import presets
from flatray_vmc.run.reading.problem import Problem
from flatray_vmc.run.reading.settings import all_keys, read_settings, to_toml
from flatray_vmc.run.reading.sites import SITE_TYPE
from flatray_vmc.run.reading.studies import KEYS, read_study
from flatray_vmc.run.reading.terms import FACTORS, TERM
from flatray_vmc.run.reading.text import assign, parse
from flatray_vmc.start import random_peps
from tests.test_docs import fences
from tests.vmc.run.support import cli, hamiltonian_of, refusal

DOCS = Path(__file__).parents[4] / "docs"

CLEAN = """\
# Größe, 8°
[lattice]
shape = [3, 2]
periodic = [true, true]
[model]
name = "hubbard"
U = 8.0
n_up = 2
n_down = 2
[state]
bond_dim = 4
chi = "exact"
[optimize]
samples = 10000
[compute]
wall_time = 5400
"""


def settings_of(data, *assignments):
    tables = parse(data.encode() if isinstance(data, str) else data, "file")
    for assignment in assignments:
        assign(tables, assignment)
    return read_settings(tables)


def test_a_clean_file_means_what_it_says():
    problem = Problem(settings_of(CLEAN))
    expected = fv.hubbard(fv.Square((3, 2), (True, True)), U=8, n_up=2, n_down=2)
    assert problem.hamiltonian.space == expected.space
    assert problem.hamiltonian.terms == expected.terms
    assert problem.sampling.samples == 10000


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        *(CLEAN.encode(name) for name in ("utf-32", "cp1252", "mac-roman", "cp850")),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.replace("Größe, 8°", "表示").encode("shift-jis"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode() + b"\x1a",
        CLEAN.replace("\n", "\r").encode(),
    ],
    ids=range(13),
)
def test_encodings_and_line_ends(data):
    assert settings_of(data) == settings_of(CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("U = 8.0", "U = 8"),
        ("U = 8.0", "u = 8.0"),
        ("U = 8.0", 'U = "8"'),
        ('"hubbard"', '"Hubbard"'),
        ('"exact"', '"Exact"'),
        ("10000", "1e4"),
        ("10000", '"1e4"'),
        ("[3, 2]", '"3x2"'),
        ("[3, 2]", '"3 \N{MULTIPLICATION SIGN} 2"'),
        ("[3, 2]", "[3.0, 2]"),
        ("[true, true]", "true"),
        ("[model]", "[Model]"),
        ("bond_dim", "bond-dim"),
        ("n_up = 2", "N_up = 2.0"),
        ("5400", '"90min"'),
        ("5400", '"1.5 h"'),
        ("5400", "01:30:00"),
        ("5400", '"0-1:30:00"'),
        ("[compute]", '[compute]\nmemory = "auto"'),
    ],
)
def test_spellings(clean, typed):
    assert clean in CLEAN
    assert repr(settings_of(CLEAN.replace(clean, typed))) == repr(settings_of(CLEAN))


@pytest.mark.parametrize(
    ("clean", "typed", "words"),
    [
        ("samples", "smaples", ["optimize.smaples", "Did you mean samples?"]),
        ("[optimize]", "[optimise]", ["optimise", "Did you mean optimize?"]),
        ("bond_dim", "D", ["state.D", "bond_dim"]),
        ("name", "nmae", ["model.nmae", "name"]),
        ("samples", "seed", ["optimize.seed", "[compute]"]),
        ("U = 8.0", "U = 8.0\nJ2 = 1", ["model.J2", "heisenberg"]),
        ("U = 8.0", "U = 8.0\nu = 4", ["model.U", "model.u", "same key"]),
        ("U = 8.0", "", ["model.U is missing"]),
        ('name = "hubbard"', "", ["model.name is missing"]),
        ("bond_dim = 4", "", ["state.bond_dim is missing"]),
        ("U = 8.0", "U = 8,5", ["line 7", "decimal point"]),
        ("U = 8.0", "U = \N{MINUS SIGN}4", ["line 7", "MINUS SIGN"]),
        ('"hubbard"', "hubbard", ["line 6", "quotes"]),
        ('"hubbard"', "\u201chubbard\u201d", ["line 6", "QUOTATION MARK"]),
        ("[true, true]", "[True, True]", ["line 4", "lower case"]),
        ("[true, true]", "[0, 1]", ["lattice.periodic", "boolean"]),
        ("10000", '"10,000"', ["optimize.samples", "10,000"]),
        ("5400", '"1:30"', ["compute.wall_time", "1:30"]),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(clean, typed, words):
    with pytest.raises(ValueError) as error:
        settings_of(CLEAN.replace(clean, typed))
    assert [word for word in words if word not in str(error.value)] == []


def test_a_value_in_an_unknown_code_page_is_not_guessed():
    with pytest.raises(ValueError, match=r"start\.from.*UTF-8"):
        settings_of(f'{CLEAN}[start]\nfrom = "größer"'.encode("cp1252"))


@pytest.mark.parametrize(
    ("assignments", "words"),
    [
        ("lattice.shape=100000x100000", ["lattice.shape", "4096"]),
        ("lattice.shape=[100,100]", ["lattice.shape", "4096"]),
        ("lattice.shape=[4,-4]", ["lattice.shape", "-4"]),
        ("lattice.shape=16", ["lattice.shape", "rows, columns"]),
        ("state.bond_dim=4000", ["state.bond_dim", "4000"]),
        ("state.bond_dim=1000", ["state.bond_dim", "1000", "compute.memory"]),
        ("state.bond_dim=3", ["bond_dim=3", "2 or 4"]),
        ("state.bond_dim=true", ["state.bond_dim", "true"]),
        ("state.chi=0", ["state.chi", "exact"]),
        ("state.method=fti", ["method", "fti"]),
        ("state.ansatz=pesp", ["state.ansatz", "pesp", "peps"]),
        ("state.symmetry=3", ["symmetry=3"]),
        ("model.U=nan", ["model.U", "NaN"]),
        ("model.U=1e300", ["model.U", "finite"]),
        ("model.n_up=17", ["n_up=17", "0 to 16"]),
        ("model.n_up=-1", ["model.n_up", "-1"]),
        ("model.n_up=7.5", ["model.n_up", "7.5"]),
        ("model.mu=[1,2]", ["mu", "(16,)"]),
        ("optimize.steps=-1", ["optimize.steps", "-1"]),
        ("optimize.samples=0", ["optimize.samples", "0"]),
        ("optimize.samples=1e15", ["optimize.samples"]),
        ("optimize.samples=1e9", ["[optimize]", "samples", "compute.memory"]),
        ("optimize.learning_rate=-0.1", ["learning_rate", "-0.1"]),
        ("optimize.shift=inf", ["optimize.shift"]),
        ("optimize.method=newton", ["newton", "spring"]),
        ("measure.observables=densty", ["densty", "density"]),
        ("measure.walkers=1e6", ["[measure]", "walkers"]),
        ("lattice.shape=8x8 state.chi=8 measure.check_chi=4", ["check_chi=4"]),
        ("start.pinning.stripe=4", ["pinning", "stripes"]),
        ("start.from=nowhere", ["start.from", "nowhere"]),
        ("compute.memory=4", ["compute.memory", "unit"]),
        ("compute.memory=1MiB", ["compute.memory", "budget"]),
        ("compute.wall_time=0", ["compute.wall_time"]),
        ("compute.backend=tensorflow", ["compute.backend", "numpy"]),
        ("compute.device=cuda", ["[compute]", "cuda"]),
        ("compute.dtype=float16", ["compute.dtype", "float32"]),
        ("compute.seed=-1", ["compute.seed"]),
        ("steps=3", ["section.key=value"]),
    ],
)
def test_bad_input_is_refused_before_the_work(assignments, words, tmp_path, monkeypatch):
    monkeypatch.setattr("flatray_vmc.start.update.SimpleUpdate.run", lambda *_: pytest.fail("ran"))
    out = tmp_path / "out"
    line = refusal(cli("run", "hubbard-4x4", "--out", out, "--set", *assignments.split()))
    assert [word for word in words if word not in line] == [], line
    assert not out.exists()


@pytest.mark.parametrize(
    "text",
    [
        "model" + ".a" * 10**6 + " = 1",
        "[model" + ' . "a"' * 2000 + "]",
        "model = { a" + ".a" * 10**6 + " = 1 }",
        "model = " + ("{ a" + ".a" * 20 + " = ") * 100 + "1" + " }" * 100,
        "model.mu = " + "[" * 200 + "]" * 200,
    ],
    ids=["key", "table", "inline", "both", "list"],
)
def test_deep_nesting_is_refused(text, tmp_path):
    (tmp_path / "deep.toml").write_text(text)
    assert "deep. A key" in refusal(cli("exact", tmp_path / "deep.toml"))


def test_odd_words_on_the_command_line_get_one_line():
    assert "deep" in refusal(cli("exact", "ising-4x4", "--set", "model" + ".a" * 2000 + "=1"))
    nobody = "~no_such_user_at_all/a"
    for words in (["run", nobody], ["plot", nobody], ["run", "ising-4x4", "--out", nobody]):
        assert "unknown user" in refusal(cli(*words))


def sx_on(count):
    return f'[{{ operators = "{"sx " * count}", sites = {list(range(count))} }}]'


@pytest.mark.parametrize(
    ("assignments", "words"),
    [
        (["measure.observables=all"], "measure.observables"),
        (["measure.observables=spin_correlation", "measure.walkers=1"], "spin_correlation"),
        (["state.bond_dim=100"], "state.bond_dim"),
        (["stages.grown.state.bond_dim=100"], "[stages.grown.state]"),
        (["optimize.walkers=1e5", "optimize.samples=1e5"], "[optimize]"),
        ([f"model.terms={sx_on(16)}"], "model.terms[0]: This product expands to about 43,046,721"),
        ([f"model.terms={sx_on(12)}"], "531,441 terms of model.terms"),
        ([f"measure.operators.x={sx_on(12)}"], "terms of measure.operators.x"),
    ],
)
def test_sizes_are_judged_before_anything_is_built(assignments, words, tmp_path, monkeypatch):
    monkeypatch.setattr("flatray_vmc.run.reading.problem.build_hamiltonian", pytest.fail)
    large = ["lattice.shape=32x32", "model.spin=3.5", "model.h_x=0", "compute.memory=1GiB"]
    outcome = cli("run", "heisenberg-4x4", "--out", tmp_path, "--set", *large, *assignments)
    assert words in refusal(outcome)


def test_set_overrides_and_removes_keys_in_any_spelling():
    settings = settings_of(CLEAN, "Model.u=4", "optimize.samples=", "measure.observables=a, b")
    assert settings["model"]["U"] == 4
    assert settings["optimize"]["samples"] == fv.sampling.Sampling().samples
    assert settings["measure"]["observables"] == ["a", "b"]


def test_defaults_are_those_of_the_python_calls():
    problem = Problem(settings_of(CLEAN, "optimize.samples="))
    assert problem.sampling == fv.sampling.Sampling()
    assert problem.optimizer == fv.optimizers.Optimizer()
    for call, section, key in (
        (fv.optimize, "optimize", "steps"),
        (fv.measure, "measure", "samples"),
    ):
        assert problem.settings[section][key] == inspect.signature(call).parameters[key].default


def test_the_resolved_file_reads_back_and_keeps_text_as_text():
    path = 'odd "name"\n[model]\nU = 1 # \\'
    settings = settings_of(CLEAN, "optimize.max_step=none", f"start.from={path}")
    assert (settings["start"]["from"], settings["optimize"]["max_step"]) == (path, None)
    assert settings_of(to_toml(settings)) == settings


def test_terms_rebuild_a_built_in_model():
    custom = hamiltonian_of("""
        lattice.shape = [2, 3]
        [model]
        name = "custom"
        local = "spinful"
        n_up = 2
        n_down = 1
        terms = [
          { operators = "hop", sites = "bonds", coefficient = -1, add_conjugate = true },
          { operators = "hop", sites = "diagonals", coefficient = 0.25, add_conjugate = true },
          { operators = "number_up number_down", sites = "each", coefficient = 8 },
          { operators = "number", sites = [0, 4], coefficient = [-0.5, -0.25] },
        ]
    """)
    mu = [0.5, 0, 0, 0, 0.25, 0]
    expected = fv.hubbard(fv.Square((2, 3)), U=8, t_prime=-0.25, mu=mu, n_up=2, n_down=1)
    np.testing.assert_allclose(exact_matrix(custom).toarray(), exact_matrix(expected).toarray())


def test_a_complex_term_keeps_its_order_and_phase():
    ring = hamiltonian_of("""
        lattice = { n_sites = 3, edges = [] }
        model = { name = "t-v", V = 0, n = 1, terms = [
          { operators = "create annihilate", sites = [0, 2], coefficient = "1+2i", add_conjugate = true },
        ] }
    """)  # noqa: E501
    # The configurations are 001, 010, 100.
    np.testing.assert_allclose(
        exact_matrix(ring).toarray(), [[0, 0, 1 - 2j], [0] * 3, [1 + 2j, 0, 0]]
    )


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ('operators = "hop", sites = [0, 1]', "not Hermitian.*add_conjugate"),
        ('operators = "sx", sites = "each"', "leaves the sampled sector"),
        ('operators = "sz sz", sites = [0, 1, 2]', r"terms\[0\].*2 sites"),
        ('operators = "sz", sites = [16]', "no site 16"),
        ('operators = "spin", sites = [0]', r"terms\[0\].*operators.*spin.*sz"),
        ('operators = "sz", sites = [0], coefficient = [1, 2]', "2 coefficients for 1"),
        ('operators = "sz", sites = [0], coefficient = "nanj"', "coefficient"),
        ('operators = "sz", site = [0]', "Did you mean sites"),
    ],
)
def test_bad_terms(term, message):
    changes = ["model.n_up=1", "model.n_down=1", f"model.terms=[{{{term}}}]"]
    assert re.search(message, refusal(cli("exact", "hubbard-4x4", "--set", *changes)))


@pytest.mark.parametrize("name", presets.names())
def test_init_prints_a_file_equal_to_its_preset(name):
    printed = cli("init", name).out
    expected = settings_of(presets.text(name))
    assert settings_of(printed) == expected
    assert settings_of(re.sub(r"^# (\w+ = )", r"\1", printed, flags=re.MULTILINE)) == expected
    assert Problem(expected).hamiltonian.terms
    assert name in cli("init").out


def test_every_model_has_a_preset():
    models = {tomllib.loads(presets.text(name))["model"]["name"] for name in presets.names()}
    assert models == set(fv.physics.MODELS)


@pytest.mark.parametrize(
    ("change", "kept"),
    [
        ("state.bond_dim=6", True),
        ("model.u=8", True),
        ("model.U=4", False),
        ("model.n_up=7", False),
        ("model.t_prime=0.1", False),
        ("lattice.periodic=true", False),
        ('model.terms=[{operators="sz",sites=[0]}]', False),
    ],
)
def test_the_reference_energy_belongs_to_the_physics(change, kept):
    reference = presets.reference_for(settings_of(cli("init", "hubbard-4x4").out, change))
    assert (reference and reference["energy"]) == (-6.8084144664 if kept else None)


def test_the_reference_page_lists_exactly_the_keys():
    page = (DOCS / "run-file.md").read_text(encoding="utf-8")
    _, *parts = re.split(r"^#+ (.*)$", page, flags=re.MULTILINE)
    listed = {
        title.strip("`[]"): set(
            re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\|(.*?)\|", body)))
        )
        for title, body in zip(parts[::2], parts[1::2], strict=True)
    }
    for section, keys in {**all_keys(), **KEYS, "Terms": TERM, "Site types": SITE_TYPE}.items():
        assert listed[section] == set(keys), section
    assert [name for name in {x for x, _ in FACTORS.values()} if f"`{name}`" not in page] == []
    assert [name for name in presets.names() if f"`{name}`" not in page] == []


@pytest.mark.parametrize("page", ["quickstart.md", "run-file.md"])
def test_the_run_files_in_the_docs_are_valid(page):
    blocks = fences(DOCS / page, "toml")
    assert blocks
    for block in blocks:
        tables = tomllib.loads(presets.text("hubbard-4x4"))
        for section, table in tomllib.loads(block).items():
            tables[section] = table if "name" in table else tables.get(section, {}) | table
        assert Problem(read_study(tables).settings()).hamiltonian.terms


def test_the_projected_traffic_follows_the_formula():
    psi = random_peps(
        Problem(settings_of(presets.text("hubbard-16x8"))).hamiltonian.space, bond_dim=8
    )
    sizes = {"parameters": len(psi.parameters), "columns": psi.derivatives_per_sample}
    sizes |= {"samples": 20000, "sites": 128, "slices": 128, "iterations": 100}
    each = {
        solver: [bytes_per_step(solver, ranks=n, **sizes) / 1e9 / n for n in (1000, 20)]
        for solver in ("samples", "iterative")
    }
    text = (DOCS / "clusters.md").read_text("utf-8")
    assert "{:.1f} to {:.1f} GB per rank with `samples`".format(*each["samples"]) in text
    assert all(f"and {x:.2f} GB" in text for x in each["iterative"])
