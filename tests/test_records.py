"""The kept records open, belong to their run files, and have the energies that the manual gives."""

import json
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest

import flatray_vmc as fv
from flatray_vmc.run.reading.model import build_hamiltonian
from flatray_vmc.run.reading.settings import as_tables, read_settings, stages_of
from flatray_vmc.storage import Archive

ROOT = Path(__file__).parent.parent
RECORDS = sorted((ROOT / "benchmarks" / "records").iterdir())
MANUAL = (ROOT / "docs" / "accuracy.md").read_text(encoding="utf-8")


def quoted(energy, error, sites):
    return f"{energy / sites:.5f}({error / sites * 1e5:.0f})"


def in_effect(table):
    is_paced = not {"learning_rate", "schedule", "decay_steps"} & set(table)
    return table if is_paced else {"shift": 0.002, "schedule": "sqrt", "decay_steps": 40} | table


@pytest.mark.parametrize("record", RECORDS, ids=lambda record: record.name)
def test_a_record(record):
    settings = read_settings(tomllib.loads((record / "run.toml").read_text()))
    archive = Archive.read(record / "state.npz")
    stages, saved = stages_of(settings), stages_of(read_settings(as_tables(archive.header["run"])))
    assert list(stages) == list(saved)
    for name, stage in stages.items():
        for section in ("lattice", "model", "state", "start"):
            assert saved[name][section] == stage[section]
        assert in_effect(saved[name]["optimize"]) == in_effect(stage["optimize"])
    kept = json.loads((record / "result.json").read_text())
    assert kept["steps"] == sum(stage["optimize"]["steps"] for stage in stages.values())
    assert not kept["warnings"]
    assert quoted(kept["energy"], kept["error"], kept["sites"]) in MANUAL
    if projected := kept.get("fixed_node"):
        figure = quoted(projected["mean"], projected["error"], kept["sites"])
        assert figure + " with a warning" * bool(projected["warnings"]) in MANUAL

    H, walkers, psi = (
        build_hamiltonian(settings),
        archive.arrays["progress/walkers"],
        fv.load(record),
    )
    if isinstance(psi, fv.Lanczos):  # Its own samples take seconds each.
        psi, kept = psi.inner, kept["stages"][-2]
    now = fv.measure(psi, H, samples=128, walkers=128, burn_in=2, start=walkers)
    assert abs(now.mean - kept["energy"]) < 5 * (kept["variance"] / 128) ** 0.5


def test_the_extrapolated_energy():
    results = (json.loads((x / "result.json").read_text()) for x in RECORDS if "16x4" in x.name)
    line = fv.extrapolate([SimpleNamespace(mean=x["energy"], **x) for x in results])
    assert quoted(line.energy, line.error, 64) in MANUAL
