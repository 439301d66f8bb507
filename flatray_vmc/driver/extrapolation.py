"""Where the energies of better and better states head. That is a guess, and no upper bound."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flatray_vmc import presentation
from flatray_vmc.validation import whole_number

_MOST_POINTS = 3


@dataclass(frozen=True, repr=False)
class Extrapolation:
    """A straight line through energies, and its `energy` at zero variance or at infinite D.

    `error` holds the errors of the points and their scatter, but not that of taking a line.
    """

    energy: float
    error: float
    slope: float
    points: list[int]
    """The numbers of those that the line goes through."""
    _axis: str = "variance"
    _data: Any = field(default=None, compare=False)
    """(x, energies, errors) of all."""

    def to_dict(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if not key.startswith("_")}

    def __repr__(self) -> str:
        energy = presentation.brief(self.energy, self.error)
        return f"<Extrapolation to {self._axis} = 0: {energy}, a guess and no upper bound>"

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the points, the line and its end, and return matplotlib's axes."""
        ax, (x, energies, errors) = presentation.panels(1)[0] if ax is None else ax, self._data
        ends = np.array([0, x.max()])
        ax.errorbar(x, energies, errors, fmt="o", capsize=3, label="measured")
        ax.plot(ends, self.energy + self.slope * ends, "--", color="grey", linewidth=1)
        ax.errorbar(
            0, self.energy, self.error, fmt="s", mfc="none", capsize=3, label="extrapolated"
        )
        ax.set(xlabel=self._axis, ylabel="energy")
        ax.legend(frameon=False)
        return ax


def _line(data: np.ndarray, points: np.ndarray, axis: str) -> Extrapolation:
    """With equal weights, as the points miss the line by more than their errors."""
    x, e, sigma = data[:, points]
    solver = np.linalg.pinv(design := np.column_stack([np.ones(len(x)), x]))
    energy, slope = solver @ e
    misses = np.sum((design @ (energy, slope) - e) ** 2) / max(1, len(points) - 2)
    error = np.sqrt(solver[0] ** 2 @ np.maximum(sigma**2, misses))
    return Extrapolation(float(energy), float(error), float(slope), points.tolist(), axis, data)


def extrapolate(
    measurements: Sequence[Any], bond_dims: Sequence[int] | None = None
) -> Extrapolation:
    """A line through the energies of some `measure` results, against their variances.

    With `bond_dims`, one for each, it is against 1 / D. The states must be of one Hamiltonian, and
    head for the same eigenstate.
    """
    axis, found = "variance" if bond_dims is None else "1 / D", list(measurements)
    if not all(hasattr(m, "variance") and np.ndim(m.mean) == 0 for m in found):
        raise TypeError("Give a list of the results of `measure`, one for each state.")
    x = [m.variance for m in found]
    if bond_dims is not None:
        x = [1 / whole_number("bond_dims", size, 1) for size in bond_dims]
    if len(x) != len(found) or len(set(x)) < 2:
        raise ValueError(f"A line needs two or more values of the {axis}, one for each energy.")
    data = np.array([x, [m.mean for m in found], [m.error for m in found]], float)
    if not np.isfinite(data).all():
        raise ValueError("Each energy needs a finite error and variance. Take more samples.")
    if not (line := _line(data, np.arange(len(x)), axis)).slope > 0:
        raise ValueError(
            f"The energies do not fall with the {axis}, so they head nowhere. Optimise the states "
            "further, or leave out those of another order."
        )
    return line


def extrapolated(
    energies: Sequence[Any], errors: Sequence[Any], variances: Sequence[Any]
) -> Extrapolation | None:
    """Through the states of lowest energy. None unless their variances fall with their energies.

    Those with a None are left out.
    """
    data = np.array([variances, energies, errors], float)
    usable = np.flatnonzero(np.isfinite(data).all(axis=0))
    points = np.sort(usable[np.argsort(data[1, usable])][:_MOST_POINTS])
    v, e, sigma = data[:, points]
    if len(points) < 2 or not np.ptp(v) > 0.1 * v.max() or not sigma.any():
        return None
    line = _line(data, points, "variance")
    return line if line.slope > 0 and line.energy < e.min() and v.argmin() == e.argmin() else None
