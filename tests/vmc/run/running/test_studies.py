"""[scan], [gaps] and [evolve]."""

import csv
import json
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import flatray_vmc as fv
from flatray_vmc.run.reporting import studies
from flatray_vmc.storage.lock import locked
from tests.vmc.physics.fock import matrix_by_rows
from tests.vmc.run.support import assert_same_run, cli, refusal, result, run

BASE = """\
[lattice]
shape = [2, 2]
[model]
name = "hubbard"
U = 4.0
n_up = 2
n_down = 2
[state]
bond_dim = 4
[start]
starts = 1
[optimize]
steps = 4
samples = 128
burn_in = 4
[measure]
samples = 256
burn_in = 4
[compute]
checkpoint_interval = 0
"""
SCAN = "[scan]\nmodel.U = [2, 4, 6]\nback = true\n"
EVOLVE = "[evolve]\nuntil = 0.2\npoints = 3\nsamples = 128\nmeasured_samples = 256\n"


def hubbard(U=4, n_up=2, n_down=2):
    return fv.hubbard(fv.Square((2, 2)), U=U, n_up=n_up, n_down=n_down)


@pytest.fixture
def write(tmp_path, monkeypatch, request):
    if "picture" not in request.node.name:
        monkeypatch.setattr(studies, "_write_picture", lambda *_: None)

    def file(text):
        (tmp_path / "run.toml").write_text(BASE + text)
        return tmp_path / "run.toml"

    return file


def start_of(folder):
    return tomllib.loads((folder / "resolved.toml").read_text())["start"].get("from")


def in_pieces(file, out):
    """With the shortest time limit, each launch does one piece of work."""
    for launches in range(1, 500):
        outcome = cli("run", file, "--out", out, "--set", "compute.wall_time=1e-3")
        if outcome.status != 75:
            assert outcome.status == 0, outcome.err
            return launches
    raise AssertionError("It never ends.")


def test_a_scan_ends_in_a_table_and_a_picture(write, tmp_path):
    out = tmp_path / "scan"
    run(write(SCAN), out)
    names = ["point-1", "point-2", "point-3", "point-2-back", "point-1-back"]
    assert [start_of(out / x) for x in names] == [
        None,
        *(str(out / x / "state.npz") for x in names[:-1]),
    ]
    rows = [x for x in csv.DictReader((out / "scan.csv").open()) if x["observable"] == "energy"]
    assert [(x["model.U"], x["direction"]) for x in rows[2:4]] == [("6", "up"), ("4", "down")]
    assert [float(x["mean"]) for x in rows] == [result(out / x)["energy"] for x in names]
    assert (out / "scan.png").stat().st_size > 10_000
    assert cli("run", out).out.count("Finished before") == 5


def test_launches_and_ranks_share_the_chains(write, tmp_path):
    file = write("[scan]\nmodel.U = [2, 4, 6, 8]\nchains = 2\n")
    (tmp_path / "a" / ".chain-1").mkdir(parents=True)
    with locked(tmp_path / "a" / ".chain-1"):
        assert "Other launches are at work" in run(file, tmp_path / "a").out
    assert sorted(x.name for x in tmp_path.glob("a/point*")) == ["point-3", "point-4"]
    assert start_of(tmp_path / "a/point-3") is None
    run(file, tmp_path / "a")
    folder = Path(sys.executable).parent
    mpiexec = shutil.which("mpiexec", path=folder) or pytest.skip("needs mpiexec")
    words = ["-m", "tests.vmc.run.launch", "none", "run", file, "--out", tmp_path / "b"]
    subprocess.run([mpiexec, "-n", "2", sys.executable, *words], check=True, timeout=300)
    assert (tmp_path / "a/scan.csv").read_text() == (tmp_path / "b/scan.csv").read_text()


def test_a_point_in_another_sector_starts_afresh(write, tmp_path):
    text = '[scan]\n"model.n_up" = [2, 1, 1]\nstate.bond_dim = [2, 2, 4]\n'
    run(write(text), tmp_path / "scan")
    assert [bool(start_of(tmp_path / f"scan/point-{k}")) for k in (1, 2, 3)] == [False, False, True]


def test_gaps_take_one_run_file(write, tmp_path):
    file = write("[gaps]\nstates = 2\nspin = true\ncharge = true\n")
    text = run(file, tmp_path / "gaps", "optimize.steps=50", "measure.renyi_sites=[0, 1]").out
    gaps = json.loads((tmp_path / "gaps/gaps.json").read_text())
    ground, excited = fv.exact_energies(hubbard(), 2)
    added, removed, raised = (fv.exact_energy(hubbard(4, *x)) for x in ((3, 2), (2, 1), (3, 1)))
    exact = {"excited-1": excited, "spin": raised, "charge": added + removed - ground}
    assert {k: x["gap"] for k, x in gaps.items()} == pytest.approx(
        {k: x - ground for k, x in exact.items()}, abs=0.03
    )
    assert gaps["excited-1"]["overlaps"][0]["modulus"] < 0.2 and "Entropy" in text
    assert f"excited-1: {excited - ground:.10f}" in cli("exact", file).out


@pytest.mark.parametrize(
    ("text", "change"),
    [
        ("model.U = 1.0", lambda psi, o: psi),
        (
            'model.U = 1.0\napply = [{operators = "annihilate_up", sites = [1]}]',
            lambda psi, o: fv.applied(o.annihilate(1, "up"), psi),
        ),
    ],
)
def test_an_evolution_has_a_picture(text, change, write, tmp_path):
    run(write(EVOLVE + text), out := tmp_path / "quench")
    psi = change(fv.load(out), fv.SiteOperators(hubbard().space))
    H = hubbard(1, **psi.space.fixed)
    exact = scipy.linalg.expm(-0.2j * matrix_by_rows(H)) @ fv.state_vector(psi)
    assert abs(fv.overlap(fv.load(out / "evolution.npz"), exact)) > 0.999
    found = json.loads((out / "evolution.json").read_text())
    assert found["times"] == [0, 0.1, 0.2] and np.shape(
        found["observables"]["density"]["mean"]
    ) == (3, 4)
    assert (out / "evolution.png").exists()


def test_an_evolution_resumes_and_goes_on(write, tmp_path):
    file = write(EVOLVE + "product = [1, 2, 2, 1]\nmodel.U = 1.0\nramp = 0.15")
    run(file, whole := tmp_path / "whole")
    assert in_pieces(file, cut := tmp_path / "cut") > 4
    assert (whole / "evolution.csv").read_text() == (cut / "evolution.csv").read_text()
    assert (
        "Resuming the evolution at the time 0.2"
        in run(file, cut, "evolve.until=0.3", "evolve.points=4").out
    )
    assert "another evolution: evolve.ramp" in refusal(
        cli("run", file, "--out", cut, "--set", "evolve.ramp=1")._replace(out="")
    )


@pytest.mark.slow
@pytest.mark.parametrize("text", [SCAN, "[gaps]\nstates = 2\n"])
def test_a_study_that_stops_after_every_piece_is_the_same(text, write, tmp_path):
    run(file := write(text), tmp_path / "whole")
    in_pieces(file, tmp_path / "cut")
    last = "point-1-back" if text == SCAN else "excited-1"
    assert_same_run(tmp_path / "whole" / last, tmp_path / "cut" / last)


def test_a_stage_projects_on_a_momentum(write, tmp_path):
    stages = """\
[stages.moving]
state.symmetrize = "Translate-Columns"
state.momentum = [0, 1]
[stages.mirrored]
state.symmetrize = ["translate_columns", "reflect_rows"]
"""
    changes = "lattice.shape=2x3", "lattice.periodic=[false, true]", "model.twist=[0, 0.2]"
    text = run(write(stages), tmp_path / "ring", *changes, "state.bond_dim=2").out
    psi = fv.load(tmp_path / "ring")
    assert (psi.momentum, psi.twist, psi.images, type(psi.inner)) == ((0, 1), [0, 0.2], 6, fv.PEPS)
    assert "momentum [0, 1]" in text and "further stage" not in text


def test_other_lattices_have_their_pictures(write, tmp_path):
    changes = "lattice.kind=Kagome", "lattice.shape=1x2", "lattice.periodic=[false, true]"
    text = run(write(""), tmp_path / "kagome", *changes, "state.bond_dim=2", plots=True).out
    assert "1x2 kagome (cylinder)" in text and "[stages.translated]" in text
    assert (tmp_path / "kagome/pattern.png").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[scan]\nU = [1, 2]", "as in model.U = [4, 8]"),
        ("[scan]\nmodel.U = 3", "no list of values"),
        ("[scan]\nmodel.U = [1, 2]\nmodel.t = [1]", "move together"),
        ("[scan]\nmodel.n_up = [2, 9]", "At model.n_up = 9: In [model]: n_up=9 is an impossible"),
        ("[scan]\nmodel.UU = [1]", "Did you mean U?"),
        (SCAN + "[gaps]\nspin = true", "neither [gaps] nor [evolve]"),
        ("[gaps]", "asks for nothing"),
        ("[gaps]\nstates = 40", "has only 36"),
        ("[evolve]\npoints = 3", "either `until`"),
        ("[evolve]\ntimes = [2, 1]", "ascending"),
        (EVOLVE + "model.n_up = 1", "Use `apply`"),
        (EVOLVE + "product = [0, 0, 0, 0]", "no weight"),
        (EVOLVE + 'apply = [{operators = "sx", sites = [0]}]', "different amounts"),
        ("[stages.a]\nstate.momentum = [0, 1]", "state.momentum needs translate_rows"),
        ('[stages.a]\noptimize.orthogonal_to = "lost.npz"', "There is no saved state"),
    ],
)
def test_bad_studies_are_refused_before_any_work(text, message, write, tmp_path):
    assert message in refusal(cli("run", write(text), "--out", tmp_path / "out"))
    assert not (tmp_path / "out").exists()
