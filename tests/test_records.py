"""The kept records open, belong to their run files, and have the energies that the manual gives."""

import json
import tomllib
from pathlib import Path

import pytest

import flatray_vmc as fv
from flatray_vmc.run.model import build_hamiltonian
from flatray_vmc.run.settings import read_settings
from flatray_vmc.storage import Archive

ROOT = Path(__file__).parent.parent
RECORDS = sorted((ROOT / "benchmarks" / "records").iterdir())


@pytest.mark.parametrize("record", RECORDS, ids=lambda record: record.name)
def test_a_record(record):
    settings = read_settings(tomllib.loads((record / "run.toml").read_text()))
    archive = Archive.read(record / "state.npz")
    for section in ("lattice", "model", "state", "start", "optimize"):
        assert archive.header["run"][section] == settings[section]
    kept = json.loads((record / "result.json").read_text())
    assert kept["steps"] == settings["optimize"]["steps"]
    quoted = f"{kept['energy_per_site']:.5f}({kept['error_per_site'] * 1e5:.0f})"
    assert quoted in (ROOT / "docs" / "accuracy.md").read_text(encoding="utf-8")

    H, walkers = build_hamiltonian(settings), archive.arrays["progress/walkers"]
    now = fv.measure(fv.load(record), H, samples=128, walkers=128, burn_in=2, start=walkers)
    assert abs(now.mean - kept["energy"]) < 5 * (kept["variance"] / 128) ** 0.5
