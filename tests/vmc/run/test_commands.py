"""The commands, from a run file to the files that they leave."""

import csv
import json
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import flatray_vmc as fv
from flatray_vmc.physics import exact_expectation
from flatray_vmc.run.directory import RunDirectory
from flatray_vmc.run.reporting.console import with_error
from flatray_vmc.run.running import measuring
from tests.vmc.run.support import (
    TINY,
    amplitudes,
    assert_honest,
    cli,
    contents,
    hamiltonian_of,
    log,
    refusal,
    result,
    run,
)


def test_the_installed_command(tmp_path):
    command = shutil.which("flatray-vmc", path=Path(sys.executable).parent)
    done = subprocess.run(
        [command, "run", "hubard-4x4"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (2, "")
    assert "Did you mean hubbard-4x4?" in done.stderr and done.stderr.count("\n") == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "COMMAND"),
        ("run", "FILE|PRESET"),
        ("run hubbard-4x4 --steps 3", "--steps"),
        ("init nothing", "no preset 'nothing'"),
        ("measure nowhere", "no saved state at nowhere"),
        ("plot nowhere", "no saved state at nowhere"),
        ("exact hubbard-4x4", "165,636,900"),
        ("exact --set lattice.shape=16x16 hubbard-4x4", "too many"),
    ],
)
def test_misuse_gets_one_line(words, message):
    assert message in refusal(cli(*words.split()))


def test_exact_refuses_a_huge_system_before_building_its_terms(monkeypatch):
    monkeypatch.setattr(fv.SiteOperators, "matrix", pytest.fail)
    huge = ["lattice.shape=64x64", "model.n_up=2048", "model.n_down=2048"]
    assert "1.70e+2462 configurations" in refusal(cli("exact", "hubbard-4x4", "--set", *huge))


def test_a_run_is_the_python_calls(tiny, uninterrupted):
    hamiltonian, start = hamiltonian_of(TINY), fv.load(tiny.parent / "start.npz")
    done = fv.optimize(
        start, hamiltonian, steps=6, samples=34, burn_in=2, method="march", average=0.5
    )
    assert [row["energy"] for row in log(uninterrupted)] == [r.energy for r in done.history]
    np.testing.assert_array_equal(fv.load(uninterrupted).parameters, done.state.parameters)
    final = fv.measure(done.state, hamiltonian, samples=64, burn_in=2, start=done.configs)
    expected = {"energy": final.mean, "error": final.error, "variance": final.variance, "steps": 6}
    expected["energy_per_site"] = final.mean / 4
    assert {key: result(uninterrupted)[key] for key in expected} == pytest.approx(expected)


def test_a_preset_runs_into_its_default_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    short = ["optimize.steps=2", "optimize.samples=32", "measure.samples=256", "start.starts=1"]
    outcome = cli("run", "ising-4x4", "--set", *short, plots=True)
    folder = tmp_path / "runs" / "ising-4x4"
    assert outcome.status == 0 and "-50.1866238828 (exact)" in outcome.out
    assert with_error(result(folder)["energy"], result(folder)["error"]) in outcome.out
    assert "\r" not in outcome.err
    assert set(contents(folder)) == {
        *("result.json", "log.jsonl", "resolved.toml", "energy.png", "pattern.png", "state.npz"),
        *("checkpoint.npz", "checkpoint.previous.npz", "observables.csv", "observables.json"),
    }
    assert imread(folder / "energy.png").std() > 0.05
    drawn = contents(folder)
    (folder / "energy.png").unlink()
    assert cli("plot", folder, plots=True).out.count(".png") == 2
    assert contents(folder) == drawn


def test_measure_writes_csv_and_json(uninterrupted, tmp_path):
    before = contents(uninterrupted)
    own = 'measure.operators.hop={operators="hop", sites=[0,3], coefficient="1j"}'
    options = ["--samples", "4e3", "--seed", "5", "--observables", "all", "--out", tmp_path]
    assert cli("measure", uninterrupted, *options, "--set", own, "measure.burn_in=20").status == 0
    assert contents(uninterrupted) == before
    psi, measured = fv.load(uninterrupted), json.loads((tmp_path / "observables.json").read_text())
    assert (measured["samples"], measured["seed"]) == (4000, 5)
    assert set(measured["observables"]) == {"hop", *fv.observables.usual(psi.space)}
    with (tmp_path / "observables.csv").open() as file:
        rows = {(row["observable"], row["i"], row["j"]): row for row in csv.DictReader(file)}
    assert float(rows["energy", "", ""]["mean"]) == measured["energy"]
    correlation = measured["observables"]["spin_correlation"]["mean"]
    assert float(rows["spin_correlation", "1", "2"]["mean"]) == correlation[1][2]
    o = fv.SiteOperators(psi.space)
    for key, operator in {
        ("density", "3", ""): o.number(3),
        ("spin_correlation", "1", "2"): o.exchange(1, 2),
        ("hop", "", ""): 1j * o.hop(0, 3),
    }.items():
        mean = complex(float(rows[key]["mean"]), float(rows[key]["mean_imag"]))
        exact = exact_expectation(operator, psi.space, amplitudes(psi))
        assert abs(mean - exact) < 4 * float(rows[key]["error"])


def test_measure_needs_only_the_final_state_and_keeps_its_physics(tiny, uninterrupted, tmp_path):
    shutil.copy(uninterrupted / "state.npz", tmp_path)
    assert cli("measure", tmp_path).status == 0
    again = json.loads((tmp_path / "observables.json").read_text())
    assert again["energy"] == result(uninterrupted)["energy"]
    assert cli("measure", tmp_path, "--set", "state.chi=2").status == 0
    assert json.loads((tmp_path / "observables.json").read_text())["chi"] == 2
    assert "model.U" in refusal(cli("measure", tmp_path, "--set", "model.U=1"))
    assert "=1+1" in refusal(cli("measure", tmp_path, "--set", 'measure.operators={"=1+1"=[]}'))
    assert "no run file" in refusal(cli("measure", tiny.parent / "start.npz"))


@pytest.mark.parametrize("finished", [False, True])
def test_measure_keeps_an_earlier_step_apart(tiny, uninterrupted, tmp_path, monkeypatch, finished):
    run(tiny, tmp_path, "optimize.steps=2")
    if not finished:
        RunDirectory(tmp_path).retire_result()
    measure = measuring.measure

    def overtaken(*arguments):
        monkeypatch.undo()
        run(tiny, tmp_path)
        return measure(*arguments)

    monkeypatch.setattr(measuring, "measure", overtaken)
    assert str(tmp_path / "step-2" / "observables.csv") in cli("measure", tmp_path).out
    for name in ("observables.json", "observables.csv"):
        assert (tmp_path / name).read_bytes() == (uninterrupted / name).read_bytes()
    directory = RunDirectory(tmp_path)
    assert directory.newest_measurement()["steps"] == 6
    directory.retire_result()
    assert directory.newest_measurement()["steps"] == 2


@pytest.mark.parametrize(("passed", "status"), [(True, 0), (False, 1)])
def test_check_reports_by_its_status(monkeypatch, passed, status):
    monkeypatch.setattr("flatray_vmc.check.main_check", lambda write: write("line") or passed)
    assert cli("check")[:2] == (status, "line\n")


def test_a_warm_start_grows_and_changes_precision(tiny, uninterrupted, tmp_path):
    changes = ["state.bond_dim=4", "state.chi=8", "compute.dtype=complex64", "start.noise=1e-4"]
    run(tiny, tmp_path, f"start.from={uninterrupted}", "optimize.steps=0", *changes)
    old, new = fv.load(uninterrupted), fv.load(tmp_path)
    assert (new.bond_dim, new.chi, new.parameters.dtype) == (4, 8, np.complex64)
    np.testing.assert_allclose(
        amplitudes(new), amplitudes(old), atol=1e-3 * abs(amplitudes(old)).max()
    )
    before, after = (
        np.load(x / "state.npz")["progress/walkers"] for x in (uninterrupted, tmp_path)
    )
    np.testing.assert_array_equal(after, before)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("lattice.shape=1x4", "same lattice"),
        ("state.ansatz=mps", "ansatz = 'peps'"),
        ("state.symmetry=4", "symmetry = 2"),
        ("start.starts=2", "start.starts"),
    ],
)
def test_a_warm_start_that_cannot_work(tiny, tmp_path, change, message):
    assert message in refusal(cli("run", tiny, "--out", tmp_path, "--set", change))


def test_a_neural_state_keeps_its_network_in_a_warm_start(tiny, tmp_path):
    neural = ["state.ansatz=nn-peps", "state.layers=1", "state.channels=3", "optimize.steps=0"]
    run(tiny, tmp_path / "a", *neural, "state.strength=0.5")
    again = [*neural, f"start.from={tmp_path / 'a'}", "compute.seed=1"]
    run(tiny, tmp_path / "b", *again)
    np.testing.assert_array_equal(*(fv.load(tmp_path / name).parameters for name in "ab"))
    assert "layers = 1" in run(tiny, tmp_path / "c", *again, "state.layers=2", status=2).err


def test_another_basis_is_the_same_tnf(tiny, tmp_path):
    tnf = ["state.ansatz=tnf", "optimize.steps=0"]
    run(tiny, tmp_path / "a", *tnf, "state.basis=gram")
    again = [*tnf, f"start.from={tmp_path / 'a'}"]
    assert "another wavefunction" not in run(tiny, tmp_path / "b", *again).err
    assert "another wavefunction" in run(tiny, tmp_path / "c", *again, "state.passes=2").err


@pytest.mark.parametrize("ansatz", ["mps", "graph"])
def test_memory_is_checked_before_the_start_state_is_made(tiny, tmp_path, ansatz):
    changes = [f"state.ansatz={ansatz}", "start.from=", "optimize.samples=1e8", "compute.memory=1G"]
    outcome = run(tiny, tmp_path, *changes, status=2)
    assert "budget" in outcome.err and "Preparing" not in outcome.out


def test_pinning_reaches_the_start_state_only(tiny, tmp_path):
    pinning = "start.pinning.h=[[-2,2],[2,-2]]"
    run(
        tiny,
        tmp_path,
        "start.from=",
        pinning,
        "start.starts=1",
        "model.n_down=2",
        "optimize.steps=0",
    )
    spins = json.loads((tmp_path / "observables.json").read_text())["observables"]["spin_z"]["mean"]
    assert np.sign(spins).tolist() == [-1, 1, 1, -1]
    assert tomllib.loads((tmp_path / "resolved.toml").read_text())["model"]["h"] == 0


FLUX = '{operators="hop", sites=[0,1], coefficient="0.5j", add_conjugate=true}'
KITE = [[0, 1], [1, 2], [0, 2], [2, 3]]
SPINS = ["model.name=heisenberg", "model.U=", "model.n_down=", "start.from=", "start.starts=1"]


def test_a_real_start_turns_complex_with_the_hamiltonian(tiny, tmp_path):
    flux = f"model.terms=[{FLUX}]"
    assert "Hamiltonian is complex" in run(tiny, tmp_path, flux, status=2).err
    run(tiny, tmp_path, flux, "compute.dtype=", "optimize.steps=1")
    parameters = fv.load(tmp_path).parameters
    assert parameters.dtype == np.complex128 and parameters.imag.any()


@pytest.mark.parametrize(
    "changes",
    [
        ["state.ansatz=tnf", "compute.backend=torch"],
        ["state.ansatz=nn-peps", "state.layers=1", "state.channels=2", "compute.backend=torch"],
        ["state.ansatz=tnf", "compute.backend=torch", "compute.dtype=complex128"],
        ["state.ansatz=mps", "start.from="],
        [
            "lattice.shape=",
            "lattice.n_sites=4",
            f"lattice.edges={KITE}",
            "start.from=",
            "state.bond_dim=4",
        ],
        [*SPINS, "state.symmetry=3", "state.bond_dim=3"],
        [f"model.terms=[{FLUX}]", "compute.dtype=", "start.from=", "start.starts=1"],
    ],
    ids=["torch tnf", "torch nn-peps", "torch complex tnf", "mps", "graph", "z3", "complex"],
)
def test_every_ansatz_runs_resumes_and_reports_honestly(tiny, tmp_path, changes):
    changes = [*changes, "measure.samples=1024", "measure.burn_in=16", "measure.walkers=256"]
    run(tiny, tmp_path, *changes, "optimize.steps=2")
    whole = log(tmp_path), result(tmp_path)
    assert_honest(tmp_path)
    run(tiny, cut := tmp_path / "cut", *changes, "optimize.steps=1")
    assert "after step 1" in run(tiny, cut, *changes, "optimize.steps=2").out
    assert (log(cut), result(cut)) == whole


def test_a_result_without_an_error_bar_is_still_written(tiny, tmp_path):
    outcome = run(tiny, tmp_path, "measure.samples=1", "optimize.steps=0", plots=True)
    assert result(tmp_path)["error"] is None and "+/- unknown" in outcome.out
