"""What a run's energies say beyond themselves: whether they still fall, and where they head."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

FEWEST_STEPS = 60
_NEGLIGIBLE = 2e-4
"""Of the energy."""

_MOST_POINTS = 3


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


class Extrapolation(NamedTuple):
    """A straight line through energies against variances. An eigenstate has no variance.

    Its `energy` there is a guess, and no upper bound. `error` holds only the scatter of the points.
    """

    energy: float
    error: float
    slope: float
    points: list[int]


def extrapolated(
    energies: Sequence[Any], errors: Sequence[Any], variances: Sequence[Any]
) -> Extrapolation | None:
    """Through the states of lowest energy. None unless their variances fall with their energies.

    Those with a None are left out.
    """
    e, sigma, v = (np.array(x, float) for x in (energies, errors, variances))
    usable = np.flatnonzero(np.isfinite(e + sigma + v))
    points = np.sort(usable[np.argsort(e[usable])][:_MOST_POINTS])
    e, sigma, v = e[points], sigma[points], v[points]
    if len(points) < 2 or not np.ptp(v) > 0.1 * v.max() or not sigma.any():
        return None
    # Equal weights, as the points miss the line by more than their errors.
    solver = np.linalg.pinv(design := np.column_stack([np.ones(len(v)), v]))
    energy, slope = solver @ e
    misses = np.sum((design @ (energy, slope) - e) ** 2) / max(1, len(points) - 2)
    error = np.sqrt(solver[0] ** 2 @ np.maximum(sigma**2, misses))
    if not (slope > 0 and energy < e.min() and v.argmin() == e.argmin()):
        return None
    return Extrapolation(float(energy), float(error), float(slope), points.tolist())
