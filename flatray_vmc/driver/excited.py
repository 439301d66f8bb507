"""Keeping a state orthogonal to lower ones while its energy falls.

With P the projector on the lower states, and F = <P> their weight in psi, a step follows

    (1 - P) (H - E) psi  +  stiffness / (1 - F) P psi

in place of (H - E) psi. The first term has lost its pull towards the lower states, whatever their
energies, so there is no penalty that must exceed an unknown gap. The second removes what psi has
of them; its factor drives a state out even if it begins as one of them.

P is taken among the step's own samples, on which a lower state phi is the vector phi / psi. So the
lower states need no walkers, and no ratio, however large, makes a term exceed its bound.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flatray_vmc.driver.weighted_samples import Drawn
from flatray_vmc.driver.whole_amplitudes import amplitudes
from flatray_vmc.optimizers.options import energy_scale
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.sampling import MarkovChains, Sampling, check_space
from flatray_vmc.sampling.streams import Purpose, Stream
from flatray_vmc.states import State

STIFFNESS = 2.0
"""In units of the energy scale. A first step at the default rate removes over half the overlap."""
_LEAST_REST = 1e-3
"""Of 1 - F."""
_INDEPENDENT = 1e-4
"""A combination of the normalised lower states with a smaller norm is taken for rounding."""
_MOST_GAIN = 2.0
"""In the logarithm of a walker's weight. One beside a node may gain any amount."""
MOST_WEIGHT = 0.01
"""A weight F of the lower states lowers the energy by F times the gap."""


def checked_lower(given: Any, hamiltonian: Hamiltonian) -> list[State]:
    states = []
    for k, phi in enumerate(given if isinstance(given, list | tuple) else [given]):
        if not hasattr(phi, "log_amplitude"):
            hint = " If it is a run, pass its `.state`." * hasattr(phi, "state")
            raise TypeError(f"orthogonal_to[{k}] is a {type(phi).__name__}, and no state.{hint}")
        try:
            states.append(check_space(phi, hamiltonian))
        except ValueError as error:
            raise ValueError(
                f"In orthogonal_to[{k}]: {error} A state with other particle numbers is "
                "orthogonal already, so leave it out."
            ) from error
    if len(states) >= hamiltonian.space.size:
        raise ValueError(
            f"{hamiltonian.space} has only {hamiltonian.space.size} states, so none is orthogonal "
            f"to {len(states)} others. Ask for fewer."
        )
    return states


class LowerStates:
    def __init__(self, given: Any, hamiltonian: Hamiltonian, options: Sampling) -> None:
        self.states = checked_lower(given, hamiltonian)
        self._stiffness = STIFFNESS * energy_scale(hamiltonian) if self.states else 0.0
        self._samplers = [MarkovChains(phi, hamiltonian, options, 1) for phi in self.states]
        for sampler, phi in zip(self._samplers, self.states, strict=True):
            sampler.fit(sampler.bytes_of(phi), {}, phi)  # Each may be larger than psi.
            sampler.executor(phi)

    def __len__(self) -> int:
        return len(self.states)

    def steered(self, sampler: MarkovChains, psi: State, drawn: Drawn) -> tuple[np.ndarray, float]:
        """What takes the place of this rank's local energies; and F on these samples."""
        ranks = sampler.ranks
        own = drawn.energies.astype(complex), drawn.weights, drawn.configs.astype(np.uint8)
        energies, weights, configs = map(ranks.gather, own)
        phase, log_abs = amplitudes(sampler, psi, configs := configs.astype(np.int64))
        # On a node the weight is that of a nudged state, and does not fit the amplitude.
        seen = (weights > (1000 * np.finfo(psi.working_dtype).eps) ** 2) & np.isfinite(log_abs)
        roots = np.sqrt(weights[seen] / drawn.total_weight)
        columns = []
        for chains, phi in zip(self._samplers, self.states, strict=True):
            their_phase, their_log = amplitudes(chains, phi, configs[seen])
            if np.isfinite(logs := their_log - log_abs[seen] + np.log(roots)).any():
                column = their_phase / phase[seen] * np.exp(logs - logs.max())
                columns.append(column / np.linalg.norm(column))
        if not columns:
            return drawn.energies, 0.0
        basis, sizes, _ = np.linalg.svd(np.transpose(columns), full_matrices=False)
        basis = basis[:, sizes > _INDEPENDENT]
        overlaps = basis.conj().T @ roots
        weight = float(np.linalg.norm(overlaps) ** 2)
        pull = basis.conj().T @ (roots * (energies[seen] - drawn.mean))
        push = self._stiffness / max(1 - weight, _LEAST_REST) * overlaps
        energies[seen] += basis @ (push - pull) / roots
        first = sum(ranks.collect(len(drawn.energies))[: ranks.rank])
        values = energies[first : first + len(drawn.energies)]
        return values if energies.imag.any() else values.real, weight


def resampled(
    sampler: MarkovChains, old: State, new: State, walkers: np.ndarray, step: int
) -> np.ndarray:
    """Walkers of `old`, of which some are copied over others so that they follow `new`.

    An excited state's nodes cut the configurations into regions between which walkers hardly move.
    Its overlaps depend on the weights of those regions, and walkers that lagged behind these would
    see each change with the wrong sign.
    """
    with np.errstate(all="ignore"):
        gains = 2 * (sampler.log_abs(new, walkers) - sampler.log_abs(old, walkers))
    gains = np.where(np.isnan(gains), 0, gains)
    ends = np.cumsum(np.exp(np.clip(gains - np.median(gains), -_MOST_GAIN, _MOST_GAIN)))
    offset = Stream(sampler.options.seed, Purpose.CHECK, step).uniforms(0, range(1), 1, part=1)
    marks = (np.arange(len(walkers)) + offset[0]) / len(walkers)
    return walkers[np.searchsorted(ends[:-1] / ends[-1], marks)]


def still_overlapping(weights: Sequence[float | None], lower: int, samples: int) -> str | None:
    """A message if the last steps' `weights` F exceed what their samples show by chance."""
    last = [x for x in weights[-max(1, len(weights) // 10) :] if x is not None]
    if not last or not (weight := np.median(last)) > MOST_WEIGHT + 4 * lower / samples:
        return None
    return (
        f"The lower states still make up {weight:.1%} of this one, so its energy is too low for "
        "an excited state. Raise `steps` or the bond dimension, or begin with another state."
    )
