"""The kept records open, belong to their run files, and have the energies that the manual gives."""

import json
import tomllib
from pathlib import Path

import pytest

import flatray_vmc as fv
from flatray_vmc.run.reading.model import build_hamiltonian
from flatray_vmc.run.reading.settings import as_tables, read_settings, stages_of
from flatray_vmc.storage import Archive

ROOT = Path(__file__).parent.parent
RECORDS = sorted((ROOT / "benchmarks" / "records").iterdir())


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
    quoted = f"{kept['energy_per_site']:.5f}({kept['error_per_site'] * 1e5:.0f})"
    assert quoted in (ROOT / "docs" / "accuracy.md").read_text(encoding="utf-8")

    H, walkers = build_hamiltonian(settings), archive.arrays["progress/walkers"]
    now = fv.measure(fv.load(record), H, samples=128, walkers=128, burn_in=2, start=walkers)
    assert abs(now.mean - kept["energy"]) < 5 * (kept["variance"] / 128) ** 0.5
