"""Where the space leaves a number free, the steps may only add noise to a good start.

Fixing the numbers cuts away part of a start, and leaves the tensors something to gain. Without
that, the simple update of a chain is already at the minimum. The energies of single steps are too
rough to show a rise, so both states are measured.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flatray_vmc.driver.stepper import Stepper, StepRecord
from flatray_vmc.driver.trend import FEWEST_STEPS
from flatray_vmc.sampling import NumericalFault, sampled_energy
from flatray_vmc.states import State


def setback(start: State, end: State, stepper: Stepper, steps: Sequence[StepRecord]) -> str | None:
    """A message if the `steps` from `start` to `end` have raised the energy."""
    hamiltonian, options, quarter = stepper.hamiltonian, stepper.sampler.options, len(steps) // 4
    if len(steps) < FEWEST_STEPS or (hamiltonian.space.counts and not hamiltonian.free_numbers):
        return None
    if np.mean([x.energy for x in steps[-quarter:]]) < steps[0].energy - 3 * steps[0].error:
        return None
    options = replace(options, samples=options.samples * quarter)
    try:
        before, after = (sampled_energy(psi, hamiltonian, options) for psi in (start, end))
    except NumericalFault:
        return None  # The comparison must not cost the user the run.
    if after.mean <= before.mean:
        return None
    return (
        f"The steps did not lower the energy: it rose by {after.mean - before.mean:.2g} +/- "
        f"{np.hypot(after.error, before.error):.1g}, so the result is the state that they began "
        "with. Fix any conserved number, or raise `samples` or the bond dimension."
    )
