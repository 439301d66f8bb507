"""What a run's energies say beyond themselves: whether they still fall."""

from collections.abc import Sequence

import numpy as np

FEWEST_STEPS = 60
_NEGLIGIBLE = 2e-4
"""Of the energy."""


class ConvergenceWarning(UserWarning):
    """An optimisation ended while its energy was still falling."""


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
