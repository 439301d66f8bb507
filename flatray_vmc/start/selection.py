"""The choice among start states, by their energy.

A ranking needs far less than a measurement. The walkers begin where each state's own densities put
them, inside its order, so a short annealing settles them on a lattice of any size.
"""

from collections.abc import Callable, Sequence

import numpy as np

from flatray.backend import to_numpy
from flatray_vmc.execution import Batch
from flatray_vmc.execution.chunks import Chunk
from flatray_vmc.parallel import world
from flatray_vmc.physics import Hamiltonian, Space, exact_expectation
from flatray_vmc.sampling import MarkovChains, NumericalFault, Sampling
from flatray_vmc.sampling.burn_in import annealed_from
from flatray_vmc.sampling.journal import resumable
from flatray_vmc.sampling.sampler import fault_at
from flatray_vmc.sampling.streams import Purpose, Stream
from flatray_vmc.states import State

RACING_WALKERS = 64
ANNEALING, SETTLING = 8, 2
"""Sweeps before the first sample."""
RACE = (4, 12)
"""The new samples per walker in each round of the choice."""
_PAIRINGS = 24
MAX_SUMMED = 4096
"""Up to this many configurations, summing over all of them is cheaper than sampling."""


def select_by_energy(
    states: Sequence[State],
    probabilities: np.ndarray,
    hamiltonian: Hamiltonian,
    seed: int,
    threads: int,
    callback: Callable[[], object],
) -> int:
    """The state of lowest energy. Those that a few samples cannot tell from it get more.

    All have one structure. `probabilities` are roughly those of (states, sites, local states).
    """
    space, running = hamiltonian.space, list(range(len(states)))
    if space.size <= MAX_SUMMED:
        return world().broadcast(min(running, key=lambda k: _summed_energy(states[k], hamiltonian)))
    options = Sampling(samples=RACING_WALKERS, walkers=RACING_WALKERS, seed=seed, threads=threads)
    sampler = MarkovChains(states[0], hamiltonian, options, 1)
    sampler.fit(max(map(sampler.bytes_of, states)), {}, states[0])
    sampler.callback = callback
    # The squares leave fewer defects in an order, which the walkers would take long to heal.
    configs = world().broadcast([typical(space, x**2, seed) for x in probabilities])
    sums, done = np.zeros((len(states), RACING_WALKERS)), 0
    for count in RACE:
        positions, done = range(done, done + count), done + count
        for k in running:
            try:
                _add_samples(sampler, states[k], positions, configs[k], sums[k])
            except NumericalFault:
                sums[k] = np.nan
                if np.isnan(sums[running]).all():
                    raise
        means, errors = sums.mean(axis=1) / done, sums.std(axis=1) / done / RACING_WALKERS**0.5
        # One rare, large local energy must not make a poor state win.
        bounds = np.nan_to_num(means + 2 * errors, nan=np.inf)
        best, *others = sorted(running, key=bounds.__getitem__)[:3]
        close = means - means[best] <= 2 * np.hypot(errors, errors[best])
        if len(running := [best, *(k for k in others if close[k])]) == 1:
            break
    return running[0]


def typical(space: Space, probabilities: np.ndarray, seed: int) -> np.ndarray:
    """Walkers in the sector whose sites follow `probabilities` (sites, dim) and nothing else.

    They begin at random. Then the sites are paired at random again and again, and each pair draws
    anew among its joint states with the same numbers.
    """
    rng, sites, dim = np.random.default_rng(seed), space.n_sites, space.dim
    configs = space.random(rng.random((RACING_WALKERS, sites)))
    weights = (probabilities.clip(0) + 1e-12) * space.exists
    joint = np.indices((dim, dim)).reshape(2, -1).T
    for _ in range(_PAIRINGS if sites > 1 else 0):
        pairs = rng.permutation(sites)[: sites - sites % 2].reshape(-1, 1, 2)
        labels = space.sector_labels(pairs, joint)
        codes = labels @ rng.integers(2**62, size=labels.shape[-1])  # Equal where those are.
        own = codes[np.arange(len(pairs)), configs[:, pairs[:, 0]] @ (dim, 1)]
        products, draws = weights[pairs, joint].prod(axis=2), rng.random(own.shape)
        for walker, code, draw in zip(configs, own, draws, strict=True):
            ends = np.cumsum(products * (codes == code[:, None]), axis=1)
            walker[pairs[:, 0]] = joint[(ends <= draw[:, None] * ends[:, -1:]).sum(axis=1)]
    return configs


def _add_samples(
    sampler: MarkovChains, psi: State, positions: range, configs: np.ndarray, sums: np.ndarray
) -> None:
    """Move the walkers `configs` on, and add their local energies to `sums`."""
    stream, own = Stream(sampler.options.seed, Purpose.MEASURE), np.zeros(len(sampler.own))

    def visit(batch: Batch, chunk: Chunk, position: int) -> np.ndarray:
        if position >= SETTLING:
            own[chunk.own] += sampler.local_energies(batch).values[: len(chunk.walkers), 0].real
        return np.isfinite(own[chunk.own])

    if not positions.start:
        configs[...] = annealed_from(sampler, psi, configs, ANNEALING)
    sweeps = range(positions.start and positions.start + SETTLING, positions.stop + SETTLING)
    for piece in resumable([sweeps], (psi.parameters, stream), [configs, sums]):
        configs[...], _, faulty = sampler.advance(
            psi, configs, stream, piece, visit, jumps=False, sums=[own]
        )
        if faulty.any():
            raise fault_at(configs, faulty)
        sums += sampler.ranks.gather(own)
        sampler.callback()


def _summed_energy(psi: State, hamiltonian: Hamiltonian) -> float:
    phase, log_abs = map(to_numpy, psi.log_amplitude(psi.space.enumerate()))
    if not np.isfinite(log_abs.max()):
        return np.inf
    amplitudes = phase * np.exp(log_abs - log_abs.max())
    return exact_expectation(hamiltonian, psi.space, amplitudes).real
