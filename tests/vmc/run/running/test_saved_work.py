"""The start state, the burn-in and the measurement stop anywhere, and go on to the same numbers."""

import itertools
import os
import shutil
from collections import Counter

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.run.running.stopping import StopRequests
from flatray_vmc.sampling import MarkovChains
from flatray_vmc.sampling.journal import Sums, journaled, resumable
from flatray_vmc.start.update_state import SimpleUpdateState
from tests.vmc.run.support import EVERY_PHASE, assert_same_run, cli, contents, result, run

LONGER = "measure.samples=512", "measure.walkers=32"


@pytest.fixture
def work(monkeypatch):
    """Counts the sweeps, by their purpose, and the gates."""
    counts, advance, apply = Counter(), MarkovChains.advance, SimpleUpdateState.apply_to_sites

    def sweeps(self, psi, configs, stream, positions, *rest, **options):
        counts[stream.purpose.name, psi.chi] += len(positions)
        return advance(self, psi, configs, stream, positions, *rest, **options)

    def gates(*arguments):
        counts["gates"] += 1
        apply(*arguments)

    monkeypatch.setattr(MarkovChains, "advance", sweeps)
    monkeypatch.setattr(SimpleUpdateState, "apply_to_sites", gates)
    return counts


def stopped_after(pieces, *words):
    """A launch that gets a signal during one of its pieces."""
    count, piece_done = itertools.count(1), StopRequests.piece_done

    def signalled(self):
        piece_done(self)
        if next(count) == pieces:
            self._signal = "SIGUSR1"

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(StopRequests, "piece_done", signalled)
        return cli(*words)


def in_launches(pieces, *words):
    """What each launch said, until the command ends."""
    said = []
    while (outcome := stopped_after(pieces, *words)).status == 75:
        said.append(outcome.err)
        assert len(said) < 500
    assert outcome.status == 0, outcome.err
    return said


@pytest.mark.parametrize("pieces", [9, pytest.param(1, marks=pytest.mark.slow)])
def test_every_phase_goes_on_without_repeating_work(tmp_path, work, pieces):
    (file := tmp_path / "run.toml").write_text(EVERY_PHASE)
    run(file, tmp_path / "whole")
    whole = work.copy()
    assert {"gates", ("ANNEAL", 1), ("PILOT", 1), ("MEASURE", 1), ("MEASURE", 2)} <= set(whole)
    work.clear()
    said = "".join(in_launches(pieces, "run", file, "--out", tmp_path / "cut"))
    assert all(
        f"The {x} so far is saved" in said for x in ("start state", "burn-in", "measurement")
    )
    assert work == whole
    assert_same_run(tmp_path / "cut", tmp_path / "whole")
    assert set(contents(tmp_path / "cut")) == set(contents(tmp_path / "whole"))


@pytest.mark.parametrize(
    "state",
    [
        ["state.bond_dim=6", "measure.burn_in="],
        ["state.ansatz=mps", "model.t_prime=0.3", "state.symmetrize=reflect_rows"],
    ],
    ids=["grown bonds and tempered chains", "clusters and a sector"],
)
def test_other_starts_and_chains_go_on_alike(tiny, tmp_path, work, state):
    state = ["start.from=", "optimize.steps=1", *state]
    run(tiny, tmp_path / "whole", *state)
    whole = work.copy()
    work.clear()
    in_launches(9, "run", tiny, "--out", tmp_path / "cut", "--set", *state)
    assert work == whole
    assert_same_run(tmp_path / "cut", tmp_path / "whole")


def test_the_measure_command_goes_on_too(uninterrupted, tmp_path, work):
    words = "measure", uninterrupted, "--set", *LONGER, "--out"
    assert cli(*words, tmp_path / "whole").status == 0
    whole = work.copy()
    work.clear()
    assert len(in_launches(2, *words, tmp_path / "cut")) == 3
    assert work == whole and contents(tmp_path / "cut") == contents(tmp_path / "whole")


def test_the_measure_command_has_only_a_time_limit_of_its_own(tiny, uninterrupted, tmp_path):
    shutil.copytree(uninterrupted, folder := tmp_path / "run")
    run(tiny, folder, "compute.wall_time=0.001", "optimize.steps=7", status=75)
    assert cli("measure", folder).status == 0
    assert cli("measure", folder, "--set", "compute.wall_time=0.001").status == 75


@pytest.fixture
def half_measured(tiny, tmp_path):
    folder = tmp_path / "cut"
    assert stopped_after(13, "run", tiny, "--out", folder, "--set", *LONGER).status == 75
    return folder


@pytest.mark.parametrize("change", ["measure.sweeps=2", "state.chi=2", "optimize.steps=7"])
def test_other_settings_never_meet_the_saved_sums(tiny, half_measured, tmp_path, change):
    shutil.copytree(half_measured, tmp_path / "anew", ignore=shutil.ignore_patterns("journal*"))
    outcome = run(tiny, half_measured, *LONGER, change)
    assert "saved measurement" not in outcome.out
    assert ("with other settings" in outcome.err) == (change != "optimize.steps=7")
    run(tiny, tmp_path / "anew", *LONGER, change)
    assert_same_run(half_measured, tmp_path / "anew")


def test_new_limits_keep_the_saved_sums(tiny, half_measured, work):
    run(tiny, half_measured, *LONGER, "compute.wall_time=1h", "compute.memory=1G")
    assert work.total() == 8 and result(half_measured)["samples"] == 512


def test_a_damaged_journal_is_named_and_its_work_repeated(tiny, half_measured, tmp_path):
    os.truncate(half_measured / "journal.npz", 500)
    assert "journal.npz is damaged" in run(tiny, half_measured, *LONGER).err
    run(tiny, tmp_path / "whole", *LONGER)
    assert_same_run(half_measured, tmp_path / "whole")


def test_a_burn_in_for_more_walkers_goes_on(tiny, tmp_path):
    for name in ("whole", "cut"):
        run(tiny, tmp_path / name, "optimize.steps=2")
    run(tiny, tmp_path / "whole", "optimize.samples=40")
    said = in_launches(1, "run", tiny, "--out", tmp_path / "cut", "--set", "optimize.samples=40")
    assert "burn-in" in said[0]
    assert_same_run(tmp_path / "cut", tmp_path / "whole")
    assert fv.load(tmp_path / "cut").bond_dim == 2


def test_a_loop_is_skipped_only_after_the_same_input():
    entries, worked = {}, []

    def loops(first):
        x, sums = np.zeros(2), np.zeros((3, 2))
        with journaled(entries, lambda _: None):
            for given in (first, "same"):
                x[...] = 0
                for k in resumable(range(2), [given], [x], Sums([sums])):
                    worked.append(k)
                    x += 1
                    sums[k] = -np.inf, np.nan
        return x, sums

    np.testing.assert_equal(loops(np.ones(2)), loops(np.ones(2)))
    assert len(worked) == 4
    loops(np.ones(2) + 1e-15)
    assert len(worked) == 8
