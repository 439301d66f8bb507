"""From the command line, against energies that another program computed."""

import math
import tomllib
from pathlib import Path

import pytest
import tomli_w

from flatray_vmc.run.reading import presets
from tests.vmc.run.support import assert_honest, cli, run

CASES = tomllib.loads(Path(__file__).with_name("exact-energies.toml").read_text())["case"]


def cases(is_quick):
    for k, case in enumerate(CASES):
        name = "{}-{}-{}x{}".format(k, case["model"]["name"], *case["lattice"]["shape"])
        yield pytest.param(case, id=name, marks=() if is_quick(case) else pytest.mark.slow)


def sites(case):
    return math.prod(case["lattice"]["shape"])


def run_file(case, folder):
    file = folder / "case.toml"
    file.write_text(tomli_w.dumps({"lattice": case["lattice"], "model": case["model"]}))
    return file


def printed_energy(outcome):
    assert outcome.status == 0, outcome.err
    return float(outcome.out.split()[1])


@pytest.mark.parametrize("case", list(cases(lambda case: sites(case) < 10)))
def test_exact_gives_the_listed_energy(case, tmp_path):
    energy = printed_energy(cli("exact", run_file(case, tmp_path)))
    assert energy == pytest.approx(case["energy"], abs=1e-9)


@pytest.mark.parametrize("case", list(cases(lambda case: sites(case) <= 6)))
def test_a_run_reports_the_energy_of_its_saved_state(case, tmp_path):
    short = ["state.bond_dim=4", "optimize.steps=10", "optimize.samples=256", "start.starts=2"]
    run(run_file(case, tmp_path), tmp_path / "out", *short)
    exact = assert_honest(tmp_path / "out")
    assert case["energy"] - 1e-9 <= exact < 0.6 * case["energy"]


def test_the_presets_cite_the_listed_energies():
    cited = 0
    for name in presets.names():
        tables = tomllib.loads(presets.text(name))
        reference = presets.reference_for(presets.read_settings(tables))
        for case in CASES:
            if (case["lattice"]["shape"], case["model"]) == (
                tables["lattice"].get("shape"),
                tables["model"],
            ):
                assert reference["energy"] == case["energy"]
                cited += 1
    assert cited == 6
