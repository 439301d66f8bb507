"""One update of the parameters. All methods move against

    d = argmin |O d - e|^2 + shift |(d - momentum * previous d) / scale|^2,

with e the centred local energies. SR has no momentum; SPRING (Goldshlager, Abrahamsen and Lin,
2024) has; MARCH (Gu et al., 2025) also damps the parameters whose updates fluctuate most.

The shift is in units of the tensors' |d log psi|^2 per site. Weights that do not scale with the
tensors get a scale that takes this unit out again.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from flatray.backend import Array, to_numpy
from flatray_vmc.optimizers.jacobian import Jacobian
from flatray_vmc.optimizers.options import SHIFT, Optimizer
from flatray_vmc.optimizers.solvers import SOLVERS
from flatray_vmc.wavefunction.state import WeightScale

_FLUCTUATION_DECAY = 0.99


class Update(NamedTuple):
    change: np.ndarray
    """To be added to the parameters."""
    history: dict[str, np.ndarray]
    """What the next update needs of this one."""
    length: float
    """The distance moved, per square root of the sites."""
    iterations: int
    notes: tuple[str, ...]
    unexplained: float = 1.0
    """The least value of the sum above, over its value without a new step."""

    def scaled(self, factor: float) -> "Update":
        history = {k: x * factor if k == "direction" else x for k, x in self.history.items()}
        return self._replace(
            change=factor * self.change, history=history, length=factor * self.length
        )


def was_cut(length: float, max_step: float | None) -> bool:
    """A step that was cut may have been halved too."""
    return max_step is not None and length in max_step * 0.5 ** np.arange(8)


def natural_update(
    jacobian: Jacobian,
    energies: np.ndarray,
    history: Mapping[str, np.ndarray],
    options: Optimizer,
    *,
    solver: str,
    rate: float,
    squared_norm: float,
    sites: int,
    weight_scales: Sequence[WeightScale] = (),
    paced_shift: float | None = None,
) -> Update:
    """`energies` belong to this rank's rows; `squared_norm` is a typical |d log psi|^2.

    A `paced_shift` stands for that of the options. Only then is `unexplained` found.
    """
    notes: tuple[str, ...] = ()
    unit = squared_norm or 1.0
    shift = (paced_shift or (SHIFT if options.shift is None else options.shift)) * unit / sites
    floor = 2 * jacobian.epsilon * unit
    if shift < floor:
        notes = (f"the shift was raised to {floor * sites / unit:.1e}, above rounding errors",)
        shift = floor

    e = jacobian.as_rows(energies)
    previous = history.get("direction", np.zeros(jacobian.size, jacobian.dtype))
    guess = options.carried * previous
    of_guess = jacobian.times(guess) if options.carried else 0 * e
    fluctuation = history.get("fluctuation", np.zeros(jacobian.size))
    scale = units = _units(jacobian.size, weight_scales, unit / sites)
    if options.method == "march" and fluctuation.any():
        even = jacobian.evened(fluctuation)
        scale = (even / even.mean() + 1e-2) ** -0.25
        scale *= units / np.sqrt(np.mean(scale**2))  # On average, the shift keeps its meaning.
    jacobian.rescale(None if (scale == 1).all() else scale)
    solution = SOLVERS[solver](jacobian, e - of_guess, shift, (previous - guess) / scale)
    jacobian.rescale(None)
    direction = guess + scale * solution.x
    rows = jacobian.times(direction) if solution.rows is None else of_guess + solution.rows
    unexplained = 1.0
    if paced_shift:
        wanted, left = to_numpy(e - of_guess), to_numpy(e - rows)
        sums = jacobian.ranks.sum(np.array([np.vdot(wanted, x).real for x in (left, wanted)]))
        unexplained = jacobian.ranks.broadcast(float(sums[0] / sums[1]) if sums[1] > 0 else 1.0)
    direction, length = _shortened(
        direction, jacobian, options, rate, units, unit / sites, sites, shift, rows
    )

    remembers = options.carried or options.method == "march" or solver == "iterative"
    kept = {"direction": direction} if remembers else {}
    if options.method == "march":
        change = abs(direction - previous) / units
        kept["fluctuation"] = _FLUCTUATION_DECAY * fluctuation + change**2
    notes += solution.notes
    return Update(-rate * direction, kept, length, solution.iterations, notes, unexplained)


def update_along(
    direction: np.ndarray,
    jacobian: Jacobian,
    options: Optimizer,
    *,
    rate: float,
    squared_norm: float,
    sites: int,
    weight_scales: Sequence[WeightScale],
) -> Update:
    """Against a direction that another rule has found."""
    unit = (squared_norm or 1.0) / sites
    units = _units(jacobian.size, weight_scales, unit)
    direction, length = _shortened(direction, jacobian, options, rate, units, unit, sites)
    return Update(-rate * direction, {}, length, 0, ())


def _units(size: int, weight_scales: Sequence[WeightScale], unit: float) -> np.ndarray:
    units = np.ones(size)
    for start, stop, factor in weight_scales:
        units[start:stop] = factor * np.sqrt(unit)
    return units


def _shortened(
    direction: np.ndarray,
    jacobian: Jacobian,
    options: Optimizer,
    rate: float,
    units: np.ndarray,
    unit: float,
    sites: int,
    shift: float = 0.0,
    rows: Array | None = None,
) -> tuple[np.ndarray, float]:
    """To `max_step`, with the length of the step. `rows` are O times the direction, if known."""
    # The Fubini-Study distance on the samples, with a shift for what they do not see. Along
    # those directions psi is not constant, however small a shift the solve is given.
    shift = max(shift, SHIFT * unit)
    rows = to_numpy(jacobian.times(direction) if rows is None else rows)
    seen = jacobian.ranks.sum(np.array([np.linalg.norm(rows) ** 2]))[0]
    length = rate * np.sqrt((seen + shift * np.linalg.norm(direction / units) ** 2) / sites)
    length = jacobian.ranks.broadcast(float(length))
    if options.max_step is not None and length > options.max_step:
        return direction * (options.max_step / length), options.max_step
    return direction, length
