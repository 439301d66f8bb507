"""Bringing walkers to the distribution |psi|^2.

In an ordered state, random walkers get trapped: a spin or a hole in the wrong domain stays there
for hundreds of sweeps. Population annealing frees them. It raises the power of |psi| from 0 to 2,
and on the way copies heavy walkers over light ones. The price is that they become relatives.
"""

import contextlib
from typing import Any

import numpy as np

from flatray_vmc.execution import Batch
from flatray_vmc.execution.chunks import Chunk
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.sampling.journal import Sums, resumable
from flatray_vmc.sampling.options import Sampling
from flatray_vmc.sampling.sampler import Callback, MarkovChains, Tempering, check_space, pieces
from flatray_vmc.sampling.streams import Purpose, Stream
from flatray_vmc.states import State

_POWERS = (0.7, 0.5, 0.3, 0.15)
_LEAST_SHARE = 0.5
"""Of tempered samples, this share must still count after reweighting."""
_FEWEST_TO_JUDGE = 32
_PILOT_SWEEPS = 6
_LONGEST = 1024
_TRIAL_SWEEPS = 32
_SLOWER = 8
"""Sweeps between the samples of a state in which random walkers get trapped."""
_SHORTEST_ANNEALING = 4
_AFTER_A_SURROGATE = 2
"""Sweeps of the state itself, for walkers that come from a nearly equal one."""
_AFTER_SETTLING = 8
_CLOSE = 0.5
"""In log|psi|, up to a constant."""


def equilibrate(sampler: MarkovChains, psi: State, start: Any = None) -> np.ndarray:
    """Walkers for a measurement, which fixes the proposals.

    Those of `start`, like annealed ones, may be relatives. So unless the user sets the length of
    the burn-in, they serve only in place of random walkers that stay trapped.
    """
    if sampler.options.burn_in is None and (cheaper := psi._settles_as()) is not None:
        configs = sampler.start(psi, equilibrate(sampler, cheaper, start), 2)
        return _BurnIn(sampler, psi, 2).sweep(configs, 1, 1 + _AFTER_SETTLING)
    burn, trial = _BurnIn(sampler, psi, 0), _BurnIn(sampler, psi, 1)
    trial.usual, can_judge = _TRIAL_SWEEPS, sampler.walkers >= _FEWEST_TO_JUDGE
    # The usual length grows with the lattice's, which only a state that mixes slowly needs.
    if sampler.options.burn_in is None and can_judge and burn.usual > _TRIAL_SWEEPS:
        with contextlib.suppress(_MixesSlowly):
            return _equilibrated(sampler, psi, start, trial, is_trial=True)
    return _equilibrated(sampler, psi, start, burn, is_trial=False)


class _MixesSlowly(Exception):
    """The walkers of a short burn-in are trapped, or still drift."""


def _equilibrated(
    sampler: MarkovChains, psi: State, start: Any, burn: "_BurnIn", *, is_trial: bool
) -> np.ndarray:
    given = sampler.options.burn_in
    half, whole = burn.lengths(start)
    configs, rivals = sampler.start(psi, start, 0), None
    if start is None and half >= _SHORTEST_ANNEALING:
        sweeps = min(half, burn.usual)
        rivals = burn.sweep(burn.anneal(configs, sweeps), sweeps, 2 * sweeps)
    elif start is not None and given is None:
        with contextlib.suppress(ValueError):  # Random configurations may all have no amplitude.
            configs, rivals = sampler.start(psi, None, 0), burn.sweep(configs, 0, half)
            half, whole = burn.lengths(None)
    configs = burn.sweep(configs, 0, half)
    before = sampler.log_abs(psi, configs) if given is None else None
    configs = burn.sweep(configs, half, whole)
    if is_trial and rivals is None:
        raise _MixesSlowly
    if rivals is not None:
        # Independent walkers give the better error bar, so they stay unless they are trapped.
        theirs = sampler.log_abs(psi, rivals)
        trapped = _lie_below(sampler.log_abs(psi, configs), theirs)
        if not trapped and given is None and sampler.walkers >= _FEWEST_TO_JUDGE:
            trapped = _lie_above(burn.energies(configs, 0), burn.energies(rivals, 1))
        if trapped and is_trial:
            raise _MixesSlowly
        if trapped:
            # Then all of them mix slowly, and relatives need long to part.
            factor = 2 if given is not None else 1 + _SLOWER // 2
            configs, before = burn.sweep(rivals, whole, factor * whole), theirs
            whole *= factor
            if given is None:
                sampler.sweeps = max(sampler.sweeps, _SLOWER)
    while before is not None and _drift(before, after := sampler.log_abs(psi, configs)):
        if is_trial:
            raise _MixesSlowly
        if whole >= _LONGEST:
            sampler.warnings.append(
                f"The walkers were still drifting after {whole} sweeps. Set `burn_in` higher "
                "than that."
            )
            break
        configs, before, whole = burn.sweep(configs, whole, 2 * whole), after, 2 * whole
    return configs


def tempered(sampler: MarkovChains, psi: State, configs: np.ndarray) -> np.ndarray:
    """Walkers in equilibrium, moved on to the flattest |psi|^(2 power) that wastes few samples.

    If psi lives on few configurations, the samples would repeat those and miss all rare ones. On a
    large lattice no power is cheap, and nothing changes. Sets the sampler's `tempering`.
    """
    if sampler.options.burn_in is not None or sampler.walkers < _FEWEST_TO_JUDGE:
        return configs
    burn, log_abs = _BurnIn(sampler, psi, 0), sampler.log_abs(psi, configs)
    spread, largest = 2 * log_abs.std(), float(log_abs.max())
    for number, power in enumerate(_POWERS):
        if not np.exp(-(((1 - power) * spread) ** 2)) > _LEAST_SHARE:  # If log|psi| were normal.
            break
        stream = Stream(sampler.options.seed, Purpose.TEMPER, number)
        hotter = burn.moved(configs, stream, range(burn.usual), power)
        weights = (tempering := Tempering(power, largest)).weights(sampler.log_abs(psi, hotter))
        if not weights.mean() ** 2 > _LEAST_SHARE * np.mean(weights**2):
            break
        configs, sampler.tempering = hotter, tempering
    return configs


def warm_up(sampler: MarkovChains, psi: State, start: Any, step: int = 0) -> np.ndarray:
    """Walkers that go on to many more sweeps, so that they may be relatives and still drift."""
    burn = _BurnIn(sampler, psi, step)
    (half, whole), configs = burn.lengths(start), sampler.start(psi, start, step)
    guide = _surrogate(sampler, psi, configs) if whole > _AFTER_A_SURROGATE else psi
    first = _BurnIn(sampler, guide, step)
    anneals = start is None and half >= _SHORTEST_ANNEALING
    configs = first.anneal(configs, half) if anneals else first.sweep(configs, 0, half)
    configs = first.sweep(configs, half, whole)
    if guide is psi:
        return configs
    return burn.sweep(sampler.start(psi, configs, step), whole, whole + _AFTER_A_SURROGATE)


def _surrogate(sampler: MarkovChains, psi: State, configs: np.ndarray) -> State:
    """The state's surrogate, if it has nearly the same amplitudes here; else `psi`."""
    other = psi.surrogate()
    if other is None or sampler.bytes_of(other) > sampler.bytes_of(psi, derivatives=True):
        return psi
    with np.errstate(all="ignore"):
        gaps = sampler.log_abs(other, configs) - sampler.log_abs(psi, configs)
        return other if np.median(abs(gaps - np.median(gaps))) < _CLOSE else psi


def annealed(
    psi: State, hamiltonian: Hamiltonian, options: Sampling, callback: Callback | None = None
) -> np.ndarray:
    """Walkers straight from the annealing: the cheapest start for a rough energy."""
    psi = check_space(psi, hamiltonian)
    sampler = MarkovChains(psi, hamiltonian, options, 1)
    sampler.callback = callback or sampler.callback
    sampler.fit(sampler.bytes_of(psi), {}, psi)
    return annealed_from(sampler, psi, None)


def annealed_from(sampler: MarkovChains, psi: State, start: Any, sweeps: int = 0) -> np.ndarray:
    burn = _BurnIn(sampler, psi, 0)
    return burn.anneal(sampler.start(psi, start, 0), sweeps or burn.usual)


class _BurnIn:
    def __init__(self, sampler: MarkovChains, psi: State, step: int) -> None:
        self._sampler, self._psi, self._step = sampler, psi, step
        # A defect needs time to cross a domain, and few walkers show a drift only late.
        layout = psi.space.lattice.layout
        extent = max(layout.shape) if layout else round(psi.space.n_sites**0.5)
        self.usual = min(max(8, 2 * extent, 128 // sampler.walkers), _LONGEST // 2)

    def lengths(self, start: Any) -> tuple[int, int]:
        """The sweeps of the first half, and of both."""
        if (given := self._sampler.options.burn_in) is not None:
            return (given + 1) // 2, given
        half = self.usual if start is None else self.usual // 2
        return half, 2 * half

    def sweep(self, configs: np.ndarray, first: int, last: int) -> np.ndarray:
        sampler = self._sampler
        stream = Stream(sampler.options.seed, Purpose.BURN_IN, self._step)
        # Only fixed proposals lead exactly to |psi|^2, so only the first half tunes them.
        sampler.tables = sampler.moves.proposals(configs) if first else None
        return self.moved(configs, stream, range(first, last))

    def moved(
        self, configs: np.ndarray, stream: Stream, sweeps: range, power: float = 1.0
    ) -> np.ndarray:
        """A copy of the walkers after these sweeps, with the sampler's present proposals."""
        sampler, psi, configs = self._sampler, self._psi, configs.astype(np.int64)
        for piece in resumable(pieces(sweeps), (psi.parameters, stream, power), [configs]):
            # Far from equilibrium a truncated ratio may be 0 / 0; that move is just rejected.
            configs[...] = sampler.advance(
                psi, configs, stream, piece, sweeps=1, tables=sampler.tables, power=power
            ).configs
            sampler.callback()
        return configs

    def energies(self, configs: np.ndarray, number: int) -> np.ndarray:
        """Local energies (walkers, sweeps) along a few sweeps of a copy."""
        sampler, found = self._sampler, np.zeros((len(self._sampler.own), _PILOT_SWEEPS))

        def visit(batch: Batch, chunk: Chunk, position: int) -> np.ndarray:
            values = sampler.local_energies(batch).values
            found[chunk.own, position] = values[: len(chunk.walkers), 0].real
            return np.ones(len(chunk.walkers), bool)

        stream = Stream(sampler.options.seed, Purpose.PILOT, number)
        psi, tables, sums = self._psi, sampler.tables, Sums([found], sampler.own.start)
        for piece in resumable([range(_PILOT_SWEEPS)], (psi.parameters, stream, configs), [], sums):
            sampler.advance(psi, configs, stream, piece, visit, sweeps=1, tables=tables)
            sampler.callback()
        return sampler.ranks.gather(found)

    def anneal(self, configs: np.ndarray, sweeps: int) -> np.ndarray:
        """From uniformly random walkers."""
        sampler, psi, count = self._sampler, self._psi, len(configs)
        stream = Stream(sampler.options.seed, Purpose.ANNEAL, self._step)
        configs = configs.astype(np.int64)
        for k in resumable(range(sweeps), (psi.parameters, stream), [configs]):
            log_abs = np.nan_to_num(sampler.log_abs(psi, configs), nan=-1e9, posinf=-1e9)
            ends = np.cumsum(np.exp(2 / sweeps * (log_abs - log_abs.max())))
            marks = (np.arange(count) + stream.uniforms(sweeps + k, range(1), 1)[0]) / count
            copies = configs[np.searchsorted(ends / ends[-1], marks)]
            configs[...] = sampler.advance(
                psi, copies, stream, range(k, k + 1), sweeps=1, power=(k + 1) / sweeps
            ).configs
            sampler.callback()
        return configs


def _lie_below(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether two sets of log|psi| differ by more than chance, or by a minority far below."""
    with np.errstate(all="ignore"):
        error = np.sqrt((ours.var() + theirs.var()) / len(ours))
        stragglers = (ours < theirs.min() - 1).sum() > max(4, 0.03 * len(ours))
        return bool(stragglers or theirs.mean() - ours.mean() > max(0.5, 4 * error))


def _lie_above(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether our energies are higher: clearly, or somewhat and always for the same walkers.

    A wrong domain may cost much energy and hardly any amplitude.
    """
    with np.errstate(all="ignore"):
        both = np.array([ours, theirs])
        ours, theirs = np.clip(both, *np.quantile(both, [0.02, 0.98]))
        lasting = np.corrcoef(ours[:, :2].sum(axis=1), ours[:, -2:].sum(axis=1))[0, 1] > 0.35
        ours, theirs = ours.mean(axis=1), theirs.mean(axis=1)
        error = np.sqrt((ours.var() + theirs.var()) / len(ours)) + 1e-5 * abs(theirs.mean())
        return bool(ours.mean() - theirs.mean() > (1 if lasting else 2.5) * error)


def _drift(before: np.ndarray, after: np.ndarray) -> bool:
    """By the ranks of the changes, so that a few walkers far out do not hide the others' drift."""
    change = np.nan_to_num(after - before, posinf=1e9, neginf=-1e9)
    order = np.sign(np.round(change, 4)) * (1 + np.argsort(np.argsort(abs(change))))
    return bool(abs(order.sum()) > 2.5 * np.linalg.norm(order))
