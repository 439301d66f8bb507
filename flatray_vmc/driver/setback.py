"""The steps may only add noise to a good start, which is then the better result.

The energies of single steps are too rough to show that, and lie above that of the averaged state.
So where they show no gain, both states are measured, at the chi of the steps.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from flatray_vmc.driver.trend import FEWEST_STEPS, ConvergenceWarning
from flatray_vmc.parallel import world
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.sampling import NumericalFault, Sampling, sampled_energy
from flatray_vmc.sampling.sampler import FROZEN
from flatray_vmc.wavefunction.duck_typing import as_state

_FEWEST_JUDGED = 10
"""Fewer steps are taken as they come, as in a user's own loop."""
_FEWEST_SAMPLES, _BURN_IN = 2048, 16


def setback(
    states: tuple[Any, Any],
    hamiltonian: Hamiltonian,
    sampling: Sampling,
    walkers: np.ndarray | None,
    steps: Sequence[Mapping[str, Any]],
) -> str | None:
    """A message if the `steps` from the first of the `states` to the second raised the energy."""
    if len(steps) < _FEWEST_JUDGED:
        return None
    is_long, late = len(steps) >= FEWEST_STEPS, steps[-(len(steps) // 4) :]
    # Fixing the numbers cuts away part of a start, and leaves the tensors something to gain.
    # Without that, or in a state of few configurations, the harm hides in those that the steps
    # never draw. Only a whole measurement finds them, and even that barely.
    is_free = not hamiltonian.space.counts or bool(hamiltonian.free_numbers)
    hides = (is_free and is_long) or np.median([x["acceptance"] for x in late]) < FROZEN
    rise = np.mean([x["energy"] for x in late]) - steps[0]["energy"]
    # Beside a short run the measurements are dear, so it takes a sign of harm to call for them.
    if rise < (-3 if is_long or hides else 1) * (steps[0]["error"] or 0):
        return None
    counts = [len(late) if hides else int(np.clip(len(steps) // 8, 4, 32))]
    if not hides:
        counts = [4] * (counts[0] > 16) + counts  # A first look often shows a clear gain.
        sampling = replace(sampling, walkers=sampling.layout(1)[0], burn_in=_BURN_IN)
    chi, start = steps[-1].get("chi"), None if hides else walkers
    cheap = [x.with_chi(chi) if x.chi_is_auto and chi else x for x in map(as_state, states)]
    try:
        for count in counts:
            options = replace(sampling, samples=max(sampling.samples * count, _FEWEST_SAMPLES))
            before, after = (sampled_energy(x, hamiltonian, options, start=start) for x in cheap)
            rise, error = after.mean - before.mean, np.hypot(after.error, before.error)
            if rise < -2 * error:
                break
    except (NumericalFault, ValueError) as fault:  # The comparison must not cost the user the run.
        if world().is_root:
            warnings.warn(
                "The steps show no gain, so their result may be worse than their start. Measure "
                f"both, as comparing them failed: {fault}",
                ConvergenceWarning,
                stacklevel=3,
            )
        return None
    if not rise > (0 if hides else 2 * error) + 1e-6 * abs(before.mean):
        return None
    return (
        f"The steps did not lower the energy: it rose by {rise:.2g} +/- {error:.1g}, so the result "
        f"is the state that they began with. {'Fix any conserved number. ' * is_free}Lower "
        "`learning_rate`, or raise `steps`, `samples` or the bond dimension."
    )
