"""The two values of chi with which an optimisation works. Both start small, and are measured.

The *local energies* of a state with chi="auto" use a smaller chi than the state's own. Now and then
some are found again at the next larger one. A step solves for y = sqrt(weight) (E - mean), so the
measure is the share of the sum of |y|^2 that is truncation.

The *sweeps* of any state use a smaller chi still. Now and then a few walkers make the same sweep
at a larger one, and the measure is the share of their sites that end differently. No weights
correct the rest: both amplitudes of a ratio share their boundaries, so most of the truncation
cancels, and the chains follow |psi|^2 far better than the cheap contraction's own amplitudes.

Each choice follows from the samples alone, and so depends on neither the ranks nor the clock.
"""

from typing import NamedTuple, Self

import numpy as np

from flatray_vmc.driver.weighted_samples import Drawn
from flatray_vmc.execution import Batch
from flatray_vmc.sampling import MarkovChains
from flatray_vmc.sampling.blur import Blur
from flatray_vmc.sampling.streams import Purpose, Stream
from flatray_vmc.wavefunction import State
from flatray_vmc.wrappers import unwrapped

_STEPS_PER_CHECK = 8
_SUDDEN_RISE = 3.0
"""Of the variance since the last check. It calls for one at once."""
_STRIKES = 3
"""So many failed checks in a row raise chi. One alone may have met a rare configuration."""

_MOST_NOISE, _MOST_ASTRAY = 0.3, 0.15
"""The two measures, times the root of the samples: more samples lower the noise, but not a bias.
With 256 samples they are 2% of the variance, and 1% of the sites."""
_GROSS_NOISE, _GROSS_ASTRAY = 0.4, 0.1
"""From here on, the samples are drawn again at a larger chi."""


class Level(NamedTuple):
    """The first of `State.cheaper_chis` that is at `least` so large serves, if there is one."""

    least: float = 0
    strikes: float = 0

    def chi(self, psi: State, floor: int = 0) -> int | None:
        return next((x for x in psi.cheaper_chis if x >= max(self.least, floor)), None)

    @classmethod
    def above(cls, chi: int | str | None) -> Self:
        assert isinstance(chi, int)
        return cls(chi + 1)

    def after_check(self, chi: int | str | None, passed: bool, gross: bool) -> Self:
        if gross or (not passed and self.strikes + 1 >= _STRIKES):
            return self.above(chi)
        return self._replace(strikes=0 if passed else self.strikes + 1)


class WorkingChi(NamedTuple):
    energies: Level = Level()
    sweeps: Level = Level()
    variance: float = 0
    """At the last check of the energies."""

    def to_array(self) -> np.ndarray:
        return np.array([*self.energies, *self.sweeps, self.variance], float)

    @classmethod
    def from_array(cls, x: np.ndarray) -> Self:
        if x.shape != (5,) or x.dtype.kind != "f" or not (x >= 0).all():
            raise ValueError(f"The optimiser's saved chi, {x}, is damaged.")
        return cls(Level(*x[:2].tolist()), Level(*x[2:4].tolist()), float(x[4]))

    def state(self, psi: State) -> State:
        """`psi` as the local energies see it. They begin at chi = D."""
        floor = getattr(unwrapped(psi)[0], "bond_dim", 0)
        chi = self.energies.chi(psi, floor) if psi.chi_is_auto else None
        return psi if chi is None else psi.with_chi(chi)

    def sweep_chi(self, working: State) -> int | None:
        """A small chi could cut the amplitudes of a sparse state to zero."""
        return None if working.has_zeros else self.sweeps.chi(working)

    def raised(self, psi: State, working: State, sweep_chi: int | None = None) -> Self | None:
        """With the smaller of the two raised; None if both are that of `psi`."""
        if sweep_chi is not None:
            return self._replace(sweeps=Level.above(sweep_chi))
        return None if working is psi else self._replace(energies=Level.above(working.chi))

    def after_first_offence(self, before: "WorkingChi", redrawn: int) -> Self:
        """One wild sample can spoil a step. If one larger chi mended it, that is just a strike."""
        if redrawn != 1 or before.energies.strikes or self.energies.strikes:
            return self
        return self._replace(energies=before.energies._replace(strikes=1))

    def larger_state(self, psi: State, working: State) -> State:
        return (self.raised(psi, working) or self).state(psi)

    def checked(
        self, sampler: MarkovChains, psi: State, working: State, drawn: Drawn, step: int
    ) -> tuple[Self, bool]:
        """The levels with which to go on, and whether these samples are worthless."""
        is_due, root = step % _STEPS_PER_CHECK == 0, np.sqrt(sampler.walkers * sampler.length)
        if (cheap := sampler.sweep_chi) and (is_due or self.sweeps.strikes):
            share = _astray(sampler, working, drawn.advance.configs, step)
            gross = not share < _GROSS_ASTRAY
            sweeps = self.sweeps.after_check(cheap, share <= _MOST_ASTRAY / root, gross)
            self = self._replace(sweeps=sweeps)
            if gross:
                return self, True
        is_due |= bool(self.energies.strikes) or drawn.variance > _SUDDEN_RISE * self.variance
        if working is psi or not is_due:
            return self, False
        share, is_biased = _noise(sampler, self.larger_state(psi, working), drawn)
        passed, gross = share <= _MOST_NOISE / root and not is_biased, not share < _GROSS_NOISE
        energies = self.energies.after_check(working.chi, passed, gross)
        variance = drawn.variance if energies.least == self.energies.least else 0
        return self._replace(energies=energies, variance=variance), gross


def _count(samples: int) -> int:
    """How many of them a check takes."""
    return min(samples, 32 * int(np.clip(samples // 512, 1, 16)))


def _evenly(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[np.arange(count) * len(rows) // max(1, count)]


def _astray(sampler: MarkovChains, psi: State, configs: np.ndarray, step: int) -> float:
    """The share of the sites on which a cheap sweep ends otherwise than one at up to twice its chi.

    An exact sweep would not do, as it takes the bonds in another order.
    """
    assert sampler.sweep_chi is not None
    moves, guide = sampler.moves, psi.with_chi(sampler.sweep_chi)
    if not isinstance(psi.chi, int) or psi.chi > 2 * sampler.sweep_chi or not psi.truncates:
        psi = psi.with_chi(2 * sampler.sweep_chi)
    tables, configs = moves.proposals(configs), _evenly(configs, _count(len(configs)))
    stream = Stream(sampler.options.seed, Purpose.CHECK, step)
    uniforms = stream.uniforms(0, range(len(configs)), moves.draws(psi))

    def differences(batch: Batch, rows: np.ndarray) -> np.ndarray:
        cheap = sampler.batch(guide, batch.held)
        for walkers in (batch, cheap):
            moves.sweep(walkers, tables, uniforms[rows])
        return (batch.configs != cheap.configs).mean(axis=1, keepdims=True)

    return float(sampler.for_each(psi, configs, differences, 1).mean())


def _noise(sampler: MarkovChains, larger: State, drawn: Drawn) -> tuple[float, bool]:
    """Truncation's share of the variance, and whether it shifts the energy by half an error bar.

    A few wild samples can make up most of it, so those of largest |y| are all taken.
    """
    own = drawn.energies.astype(complex), drawn.weights, drawn.configs.astype(np.uint8)
    energies, weights, configs = map(sampler.ranks.gather, own)
    sizes = weights * abs(energies - drawn.mean) ** 2
    order = np.lexsort((weights == 0, -sizes))[: np.count_nonzero(weights)]
    wild, rest = np.split(order, [_count(len(order)) // 2])
    some = _evenly(rest, _count(len(order)) - len(wild))
    chosen, counts = np.append(wild, some), [1] * len(wild) + [len(rest) / len(some)] * len(some)
    # No sample moves, but one on a node is evaluated as it was before.
    blur = Blur(sampler.local_energies, 0.5)

    def again(batch: Batch, rows: np.ndarray) -> np.ndarray:
        values = blur(batch, np.ones(len(batch))).values[:, 0]
        return np.column_stack([values.real, values.imag])

    changes = sampler.for_each(larger, configs[chosen], again, 2) @ [1, 1j] - energies[chosen]
    shares = counts * weights[chosen] / weights.sum()
    # Rounding is no truncation, and is all the variance that an eigenstate has.
    rounding = 100 * np.finfo(larger.working_dtype).eps * abs(drawn.mean)
    with np.errstate(all="ignore"):
        share = shares @ abs(changes) ** 2 / (drawn.variance + rounding**2 + 1e-300)
        terms = shares * changes.real
        doubt = max(drawn.error / 2, 3 * np.linalg.norm(terms[len(wild) :]), rounding)
    return float(share), bool(abs(terms.sum()) > doubt)
