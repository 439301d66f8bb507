"""The choice among start states, by their energy."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from flatray.backend import to_numpy
from flatray_vmc.parallel import world
from flatray_vmc.physics import Hamiltonian, exact_expectation
from flatray_vmc.sampling import Estimate, NumericalFault, Sampling, sampled_energy
from flatray_vmc.sampling.burn_in import annealed
from flatray_vmc.states import State

RACE = (256, 768)
"""The new samples per start in each round of the choice."""
RACING_WALKERS = 64
MAX_SUMMED = 4096
"""Up to this many configurations, summing over all of them is cheaper than sampling."""


def select_by_energy(
    states: Sequence[State],
    hamiltonian: Hamiltonian,
    seed: int,
    threads: int,
    callback: Callable[[], object],
) -> int:
    """The state of lowest energy. Those that a few samples cannot tell from it get more."""
    space, running = hamiltonian.space, list(range(len(states)))
    if space.size <= MAX_SUMMED:
        return world().broadcast(min(running, key=lambda k: _summed_energy(states[k], hamiltonian)))
    walkers: dict[int, np.ndarray] = {}
    rounds: dict[int, list[Estimate]] = defaultdict(list)
    for number, samples in enumerate(RACE):
        if len(running) == 1:
            break
        options = Sampling(
            samples=samples, walkers=RACING_WALKERS, burn_in=2, seed=seed ^ number, threads=threads
        )
        energies: dict[int, tuple[float, float]] = {}
        for k in running:
            try:
                if k not in walkers:
                    walkers[k] = annealed(states[k], hamiltonian, options, callback)
                found = sampled_energy(
                    states[k], hamiltonian, options, start=walkers[k], callback=callback
                )
            except NumericalFault:
                if not energies and k == running[-1]:
                    raise
            else:
                rounds[k].append(found)
                energies[k] = _pooled(rounds[k])
            callback()
        # One rare, large local energy must not make a poor state win.
        running = sorted(energies, key=lambda k: energies[k][0] + 2 * energies[k][1])
        best, error = energies[running[0]]
        running = [
            k for k in running[:3] if energies[k][0] - best <= 2 * np.hypot(energies[k][1], error)
        ] or running[:1]
    return running[0]


def _pooled(estimates: Sequence[Estimate]) -> tuple[float, float]:
    """The mean and the error of all their samples."""
    counts, means, errors = np.transpose([(x.samples, x.mean, x.error) for x in estimates])
    return counts @ means / counts.sum(), float(np.linalg.norm(counts * errors) / counts.sum())


def _summed_energy(psi: State, hamiltonian: Hamiltonian) -> float:
    phase, log_abs = map(to_numpy, psi.log_amplitude(psi.space.enumerate()))
    if not np.isfinite(log_abs.max()):
        return np.inf
    amplitudes = phase * np.exp(log_abs - log_abs.max())
    return exact_expectation(hamiltonian, psi.space, amplitudes).real
