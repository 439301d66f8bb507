"""What a run shows while it works, and what it draws."""

import contextlib
import time

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.run.reporting import console, plots
from tests.vmc.run.support import (
    run,
)


def test_every_long_stage_has_a_status(tiny, tmp_path, monkeypatch):
    texts = []

    def status(text):
        texts.append(text)
        return contextlib.nullcontext(texts.append)

    monkeypatch.setattr(console, "status", status)
    run(tiny, tmp_path, "start.from=", "start.starts=1", "optimize.steps=1")
    assert texts[:2] == ["building the operators", "checking the memory"]
    assert texts[2:4] == ["simple update", "burn-in and step 1"]
    assert texts[4:6] == ["comparing the result with its start", "measuring: burn-in"]
    assert texts[-1] == "measuring: 100% of the samples"


@pytest.mark.parametrize("terminal", [False, True])
def test_a_status_shows_itself_while_the_work_goes_on(monkeypatch, capsys, terminal):
    monkeypatch.setattr(console, "_is_interactive", lambda: terminal)
    monkeypatch.setattr(console, f"_SECONDS_BETWEEN_{'REDRAWS' if terminal else 'LINES'}", 0.001)
    said, deadline = "", time.monotonic() + 20
    with console.status("early") as change:
        change("late")
        while "late [00:" not in said and time.monotonic() < deadline:
            said += capsys.readouterr().err
    assert "late [00:" in said and ("\r" in said) == terminal


def test_the_pattern_puts_each_value_on_its_site():
    space = fv.Space(fv.Square((2, 3)), "spinful", n_up=2, n_down=2)
    values = {"density": [1, 1, 0.6, 1, 0.9, 1], "spin_z": [0.4, 0, 0, -0.2, 0, 0]}
    observables = {name: {"mean": x, "error": [0.001] * 6} for name, x in values.items()}
    _, discs, arrows = plots.pattern_figure(space, observables, "$ odd title").axes[0].collections
    assert discs.get_offsets()[[2, 4]].tolist() == [[2, 0], [1, -1]]
    np.testing.assert_allclose(discs.get_widths(), [0, 0, 0.8, 0, 0.4, 0])
    np.testing.assert_allclose(arrows.V, [0.8, 0, 0, -0.4, 0, 0])
