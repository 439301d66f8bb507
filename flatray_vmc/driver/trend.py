"""What a run's energies say beyond themselves: whether they still fall, or cannot."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

FEWEST_STEPS = 60
_NEGLIGIBLE = 2e-4
"""Of the energy."""


class ConvergenceWarning(UserWarning):
    """An optimisation ended while its energy was still falling, or it stalled."""


def still_falling(energies: Sequence[float]) -> str | None:
    """A message if the last quarter of the steps lies clearly below the quarter before."""
    if len(energies) < FEWEST_STEPS:
        return None
    # Means of a few steps each, as the energies of neighbouring steps are correlated.
    length = len(energies) // 16
    before, after = np.reshape(energies[-8 * length :], (2, 4, length)).mean(axis=2)
    scatter = np.diff([before, after], 2).std() / np.sqrt(6)  # Blind to the trend itself.
    noise = np.diff(energies[-8 * length :]).std() / np.sqrt(2 * length)
    drop, error = before.mean() - after.mean(), max(scatter, noise) / np.sqrt(2)
    if not drop > max(3 * error, _NEGLIGIBLE * abs(after.mean())):
        return None
    return (
        f"The energy is still falling: by {drop:.2g} +/- {error:.1g} over the last "
        f"{4 * length} steps. Raise `steps` to go on."
    )


def stalled(
    steps: Sequence[Mapping[str, Any]],
    max_step: float | None,
    end: tuple[float, float] | None = None,
) -> str | None:
    """A message if noise rules the `steps`. `end` is a measured final energy, with its error."""
    if len(steps) < FEWEST_STEPS:
        return None
    first = steps[0]
    if end and (rise := end[0] - first["energy"]) > 4 * np.hypot(end[1], first["error"] or np.inf):
        return (
            f"The run ended {rise:.2g} above its start, as the noise of the steps outweighed their "
            "gain. Keep the start state, or raise `samples` and lower `learning_rate`."
        )
    lengths = np.array([x["step_length"] for x in steps[len(steps) // 2 :]])
    # One that was cut may have been halved too.
    if max_step is None or np.isin(lengths, max_step * 0.5 ** np.arange(8)).mean() < 0.9:
        return None
    return (
        "Nearly all late steps were cut short by `max_step`, so they are mostly noise and the "
        "schedule has no effect. Divide `learning_rate` by 5 and multiply `shift` by 10, or raise "
        "`samples`. On a periodic lattice, also sum the state over its translations."
    )
