"""A run that takes a fraction of a second, and ways to launch and compare runs."""

import contextlib
import io
import json
import tomllib
from typing import NamedTuple

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.cli import main
from flatray_vmc.physics import exact_expectation
from flatray_vmc.run.reading.model import build_hamiltonian
from flatray_vmc.run.reading.settings import read_settings
from flatray_vmc.run.reporting import results
from flatray_vmc.start import random_peps

TINY = """\
[lattice]
shape = [2, 2]

[model]
name = "hubbard"
U = 8.0
n_up = 2
n_down = 1

[state]
bond_dim = 2

[start]
from = "start.npz"

[optimize]
steps = 6
samples = 34
burn_in = 2
method = "march"
average = 0.5

[measure]
samples = 64
burn_in = 2

[compute]
dtype = "float64"
checkpoint_interval = 0
"""

EVERY_PHASE = """\
[lattice]
shape = [4, 4]

[model]
name = "heisenberg"

[state]
bond_dim = 2
chi = 1

[start]
starts = 2
noise = 1.0

[optimize]
steps = 3
samples = 32

[measure]
samples = 256
observables = "all"

[compute]
checkpoint_interval = 0.05
"""
"""With a choice among starts by sampling, a whole burn-in, and a chi so small that its check needs
chains of its own."""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def write_tiny(folder):
    space = fv.Space(fv.Square((2, 2)), "spinful", n_up=2, n_down=1)
    fv.save(random_peps(space, bond_dim=2, dtype="float64"), folder / "start.npz")
    (folder / "tiny.toml").write_text(TINY)
    return folder / "tiny.toml"


def skip_plots(*_):
    """Stands in for the drawing, which takes longer than a tiny run."""
    return []


def cli(*words, plots=False):
    out, err = io.StringIO(), io.StringIO()
    with (
        pytest.MonkeyPatch.context() as patch,
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        if not plots:
            patch.setattr(results, "write_plots", skip_plots)
        status = main([str(word) for word in words])
    return Outcome(status, out.getvalue(), err.getvalue())


def run(source, out, *assignments, status=0, plots=False):
    options = ["--set", *assignments] if assignments else []
    outcome = cli("run", source, "--out", out, *options, plots=plots)
    assert outcome.status == status, outcome.err
    return outcome


def refusal(outcome):
    """The message of a command that was refused as bad input."""
    assert outcome.status == 2, outcome
    (line,) = outcome.err.splitlines()
    assert line.startswith("flatray-vmc: error: ")
    return line


def result(folder):
    return json.loads((folder / "result.json").read_text())


def log(folder):
    """The rows of the log, without their timings."""
    rows = [json.loads(line) for line in (folder / "log.jsonl").read_text().splitlines()]
    return [{key: x for key, x in row.items() if key != "seconds"} for row in rows]


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.name != ".lock"}


def assert_same_run(folder, other, rounding=0.0):
    """To the last bit, unless `rounding` is given."""
    if not rounding:
        assert (log(folder), result(folder)) == (log(other), result(other))
        assert len({(x / "observables.json").read_text() for x in (folder, other)}) == 1
    means = (np.genfromtxt(x / "observables.csv", delimiter=",")[1:, 3:6] for x in (folder, other))
    np.testing.assert_allclose(*means, rtol=rounding, atol=rounding)
    for rows, others in ((log(folder), log(other)), ([result(folder)], [result(other)])):
        for row, same in zip(rows, others, strict=True):
            for key in ("energy", "error", "variance", "acceptance"):
                assert row[key] == pytest.approx(same[key], rel=rounding, abs=rounding)
    np.testing.assert_allclose(
        fv.load(folder).parameters, fv.load(other).parameters, rtol=0, atol=rounding
    )


def hamiltonian_of(text):
    return build_hamiltonian(read_settings(tomllib.loads(text), physics_only=True))


def amplitudes(psi, configs=None):
    phase, log_abs = psi.log_amplitude(psi.space.enumerate() if configs is None else configs)
    return np.asarray(phase) * np.exp(np.asarray(log_abs))


def assert_honest(folder):
    """The reported energy is within 4 error bars of the saved state's exact expectation value."""
    hamiltonian = hamiltonian_of((folder / "resolved.toml").read_text())
    saved, reported = fv.load(folder), result(folder)
    wide = "complex128" if getattr(saved, "peps", saved).parameters.dtype.kind == "c" else "float64"
    phase, log_abs = fv.load(folder, dtype=wide).log_amplitude(saved.space.enumerate())
    vector = phase * np.exp(log_abs - log_abs.max())
    exact = exact_expectation(hamiltonian, saved.space, vector)
    assert abs(reported["energy"] - exact) <= 4 * reported["error"] + 1e-5 * abs(exact)
    return exact
