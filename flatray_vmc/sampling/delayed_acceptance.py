"""Delayed acceptance (Christen and Fox, 2005): a cheap state screens the proposals.

The Metropolis rule first judges the cheap ratio. A move that fails is proposed as no change, which
the walk skips. One that passes is taken with probability min(1, |true / cheap|^2). That keeps
detailed balance for any cheap ratio whose way back is its inverse, so also for a clipped one.
"""

from collections.abc import Callable, Sequence

from flatray.backend import Array, backend_of
from flatray.network.walk import Group, Walk
from flatray_vmc.execution import Batch

_CLIP = 30.0
"""Bounds the cheap ratios, so that the screen's nodes bar no move."""


def screening_walk(batch: Batch) -> Walk | None:
    """A new walk of the state's `screening_state`, on the same backend as its own."""
    if (psi := batch.psi.screening_state) is None:
        return None
    return (psi.on_host if backend_of(batch.walk.like).on_host else psi).begin(batch.configs)


class Screened:
    def __init__(
        self,
        screen: Walk,
        groups: Sequence[Group],
        propose: Callable[[int, list[Array]], Array],
        passes: Callable[[int, Array], Array],
    ) -> None:
        """`propose` and `passes` are as for `Walk.sweep`."""
        self._screen, self._groups, self._propose, self._passes = screen, groups, propose, passes
        self._xp = backend_of(screen.like).xp

    def propose(self, item: int, current: list[Array]) -> Array:
        states, xp = self._propose(item, current), self._xp
        ratio = xp.abs(self._screen.trial(self._groups[item], states, signed=False))
        one = xp.ones_like(ratio)
        ratio = xp.where(ratio > _CLIP, _CLIP * one, xp.where(ratio >= 0, ratio, one))  # Or NaN.
        self._cheap = xp.where(ratio < 1 / _CLIP, one / _CLIP, ratio)
        self._passed = self._passes(item, self._cheap)
        return xp.where(self._passed[:, None], states, xp.stack(current, axis=1))

    def decide(self, ratio: Array, threshold: Array) -> Array:
        """`threshold` is half the logarithm of a new uniform number."""
        taken = self._passed & (self._xp.log(ratio / self._cheap) > threshold)
        self._screen.accept(taken)
        return taken
