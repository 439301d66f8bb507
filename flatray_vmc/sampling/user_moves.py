"""Moves of a user's own, each decided by two whole amplitudes."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from flatray_vmc.execution import Batch

Proposal: TypeAlias = Callable[[np.ndarray, np.random.Generator], Any]
"""(configs (B, sites), rng) -> new configs, or (new configs, log(q(back) / q(forth)) (B,))."""


def tried(batch: Batch, proposal: Proposal, rng: np.random.Generator, power: float) -> Batch:
    """The walkers after one Metropolis-Hastings decision, which keeps |psi|^(2 power)."""
    old, space = batch.configs, batch.psi.space
    found = proposal(old.copy(), rng)
    new, log_hastings = found if isinstance(found, tuple) else (found, np.zeros(len(old)))
    if np.shape(new) != old.shape or np.shape(log_hastings) != (len(old),):
        raise ValueError(
            f"A move must return configurations of the shape {old.shape} that it was given, "
            "alone or with one log of a Hastings ratio for each."
        )
    new = space.check(new)
    new = np.where(space.contains(new)[:, None], new, old)  # The others have no weight.
    log_abs = batch.at(new).log_abs()
    gain = 2 * power * (log_abs - batch.log_abs()) + log_hastings
    taken = np.isfinite(log_abs) & (gain > np.log(rng.random(len(old))))
    return batch.at(np.where(taken[:, None], new, old))
