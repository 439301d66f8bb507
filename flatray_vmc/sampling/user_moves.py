"""Moves of a user's own, each decided by two whole amplitudes.

How many random numbers a move takes for one walker may depend on all others that it is given. So
it is always given all walkers, and no cut into ranks, threads or chunks can change the chains.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from flatray_vmc.physics import Space

Proposal: TypeAlias = Callable[[np.ndarray, np.random.Generator], Any]
"""(configs (B, sites), rng) -> new configs, or (new configs, log(q(back) / q(forth)) (B,))."""


def tried(
    space: Space,
    configs: np.ndarray,
    moves: list[tuple[Proposal, np.random.Generator]],
    log_weight: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The walkers after one Metropolis-Hastings decision on each move."""
    before = log_weight(configs)
    for proposal, rng in moves:
        found = proposal(configs.copy(), rng)
        new, log_hastings = found if isinstance(found, tuple) else (found, np.zeros(len(configs)))
        if np.shape(new) != configs.shape or np.shape(log_hastings) != (len(configs),):
            raise ValueError(
                f"A move must return configurations of the shape {configs.shape} that it was "
                "given, alone or with one log of a Hastings ratio for each."
            )
        new = space.check(new)
        new = np.where(space.contains(new)[:, None], new, configs)  # The others have no weight.
        after = log_weight(new)
        with np.errstate(all="ignore"):
            taken = after - before + log_hastings > np.log(rng.random(len(configs)))
        taken &= np.isfinite(after)
        configs, before = np.where(taken[:, None], new, configs), np.where(taken, after, before)
    return configs
