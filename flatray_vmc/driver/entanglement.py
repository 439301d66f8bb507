"""The second Rényi entropy, from two copies of a state that swap a region (Hastings et al., 2010).

    Tr rho^2 = mean of psi(a', b) psi(a, b') / (psi(a, b) psi(a', b'))

Here a and a' are the region's parts of two samples. For fermions, psi has the sign of bringing the
region's operators in front. A swap is its own inverse, so each ratio counts as in `Bounded`.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from flatray_vmc.driver.measurement import sample
from flatray_vmc.driver.optimization import split_options
from flatray_vmc.driver.whole_amplitudes import amplitudes
from flatray_vmc.parallel import world
from flatray_vmc.physics import Hamiltonian, SiteOperators, Space
from flatray_vmc.sampling import (
    Estimate,
    MarkovChains,
    Sampling,
    SamplingWarning,
    check_space,
    estimate,
)
from flatray_vmc.states import State
from flatray_vmc.validation import whole_number

_GROUP = 16
"""All pairs among so many samples are swapped. The groups are independent."""
_FEWEST_EVENTS, _LARGEST_ERROR = 10, 0.2


def renyi_entropy(
    psi: State,
    hamiltonian: Hamiltonian,
    sites: Sequence[Any],
    *,
    samples: int = 4096,
    **options: Any,
) -> Estimate:
    """S2 = -ln Tr rho^2 of the reduced state of some `sites`, each a number or (row, column).

    Its error grows as exp(S2) / sqrt(`samples`), and a warning says when it is too large. The
    Hamiltonian only suggests moves. `options` are those of `sample`.
    """
    psi, groups = (
        check_space(psi, hamiltonian),
        -(-whole_number("samples", samples, 2 * _GROUP) // _GROUP),
    )
    inside = region(space := psi.space, sites)
    if options.get("walkers") not in (None, samples):
        raise ValueError("The error bar needs a walker for each sample. Leave `walkers` out.")
    options = options | {"samples": groups * _GROUP, "walkers": None}
    configs = sample(psi, hamiltonian, **options)
    options.pop("start", None)
    sampler = MarkovChains(psi, hamiltonian, split_options(options, Sampling)[0], 1)
    sampler.fit(sampler.bytes_of(psi), {}, psi)

    def signed(configs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        phase, log_abs = amplitudes(sampler, psi, configs)
        odd = space.parities[np.arange(space.n_sites), configs]
        passed = (np.cumsum(odd * ~inside, axis=1) * odd * inside).sum(axis=1)
        return phase * (1 - 2 * (passed % 2)), log_abs

    # Neighbouring walkers are the likeliest to be relatives, so a group takes distant ones.
    phase, log_abs = (x.reshape(_GROUP, groups) for x in signed(configs))
    configs, sums = configs.reshape(_GROUP, groups, -1), np.zeros(groups)
    for a in range(_GROUP - 1):
        one, other = (np.where(x, configs[a], configs[a + 1 :]) for x in (inside, ~inside))
        both = space.contains(np.concatenate([one, other]).reshape(-1, space.n_sites))
        b, group = np.nonzero(both.reshape(2, -1, groups).all(axis=0))
        (u, log_u), (v, log_v) = signed(one[b, group]), signed(other[b, group])
        logs = log_u + log_v - log_abs[a, group] - log_abs[a + 1 + b, group]
        turns = u * v * (phase[a, group] * phase[a + 1 + b, group]).conj()
        np.add.at(sums, group, turns.real / np.cosh(logs.clip(-300, 300)))
    found = _entropy(sums / math.comb(_GROUP, 2))
    for message in found.warnings if world().is_root else ():
        warnings.warn(message, SamplingWarning, stacklevel=2)
    return found


def region(space: Space, sites: Any) -> np.ndarray:
    """A mask of the sites."""
    listed = sites.tolist() if isinstance(sites, np.ndarray) else sites
    listed = [tuple(x) if isinstance(x, list) else x for x in listed] if np.iterable(listed) else []
    numbers = list(map(SiteOperators(space)._number_of, listed))
    if not numbers or len(set(numbers)) < len(numbers):
        raise ValueError(f"sites={sites!r} must list one or more sites, each once.")
    return np.isin(np.arange(space.n_sites), numbers)


def _entropy(purities: np.ndarray) -> Estimate:
    purity = estimate(purities[None, :])
    events = purities.sum() ** 2 / max((purities**2).sum(), 1e-300)
    mean = -math.log(purity.mean) if purity.mean > 0 else math.inf
    error = purity.error / purity.mean if purity.mean > 0 else math.inf
    doubts = purity.warnings
    if not (error < _LARGEST_ERROR and events > min(_FEWEST_EVENTS, len(purities) / 2)):
        doubts += (
            f"The Rényi entropy is too noisy to trust: Tr rho^2 is {purity.mean:.2g} +/- "
            f"{purity.error:.2g}. Raise `samples` by far, or take fewer sites.",
        )
    samples = len(purities) * _GROUP
    return replace(
        purity, mean=mean + 0.0, error=error, variance=math.nan, samples=samples, warnings=doubts
    )
