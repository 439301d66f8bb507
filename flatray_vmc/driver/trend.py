"""What a run's energies say beyond themselves: whether they still fall, or cannot."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from flatray_vmc.observables import v_score
from flatray_vmc.optimizers.update import was_cut
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.wrappers import unwrapped

FEWEST_STEPS = 60
_NEGLIGIBLE = 2e-4
"""Of the energy."""
_LARGEST_V_SCORE = 0.6
"""Times the bond dimension. The Hubbard and J1-J2 models on open lattices stay well below it."""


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


def overshot(before: Mapping[str, Any], after: Mapping[str, Any]) -> str | None:
    """A message if the measured energy after a Lanczos step lies clearly above that before."""
    if None in (errors := (before["error"], after["error"])):
        return None
    rise, error = after["energy"] - before["energy"], np.hypot(*errors)
    if not rise > 3 * error + 1e-6 * abs(before["energy"]):
        return None
    return (
        f"The Lanczos step raised the energy, by {rise:.2g} +/- {error:.1g}. Use the state of the "
        "stage before, or take the step anew with more `optimize.samples` or a larger chi."
    )


def stalled(
    steps: Sequence[Mapping[str, Any]], max_step: float | None, hamiltonian: Hamiltonian, psi: Any
) -> str | None:
    """A message if noise rules the `steps` to `psi`, or if it is far from an eigenstate."""
    if len(steps) < FEWEST_STEPS:
        return None
    late = steps[len(steps) // 2 :]
    return _all_cut(late, max_step) or _far_off(late[len(late) // 2 :], hamiltonian, psi)


def _all_cut(steps: Sequence[Mapping[str, Any]], max_step: float | None) -> str | None:
    if np.mean([was_cut(x["step_length"], max_step) for x in steps]) < 0.9:
        return None
    return (
        "Nearly all late steps were cut short by `max_step`, so they are mostly noise. "
        "Raise `steps` or `samples`, or lower `learning_rate`."
    )


def _far_off(steps: Sequence[Mapping[str, Any]], hamiltonian: Hamiltonian, psi: Any) -> str | None:
    if (bond_dim := getattr(unwrapped(psi)[0], "bond_dim", None)) is None:
        return None
    energy, variance = (np.median([x[key] for x in steps]) for key in ("energy", "variance"))
    if not (score := v_score(hamiltonian, energy, variance)) > _LARGEST_V_SCORE / bond_dim:
        return None
    is_periodic = any(name.startswith("translate") for name in hamiltonian.space.lattice.symmetries)
    ways = "Try another start, a larger bond dimension or a neural network"
    ways += "; on this periodic lattice, also sum the state over its translations" * is_periodic
    return (
        f"The variance stays high: the V-score of the last steps is {score:.2g}, above the limit "
        f"of {_LARGEST_V_SCORE / bond_dim:.2g} for bonds of size {bond_dim}. So the energy is "
        f"likely some percent too high. {ways}."
    )
