"""Walks in callback form, on host arrays: what `State.walk` gives, and an ansatz may implement.

The sampler itself drives a `flatray.network.Walk`. The two classes here turn each into the other.
"""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import numpy as np

from flatray.backend import Array, backend_of, to_numpy
from flatray.network.walk import Change, Evaluation, Group, Walk, columns
from flatray_vmc.wavefunction.factored import expanded

Ratio: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""Maps new local states (B, k) of some sites to |psi(new) / psi(current)|, (B,), on the host."""

Move: TypeAlias = Callable[[int, np.ndarray, Ratio], np.ndarray]


class CallbackWalk(Protocol):
    """A batch of configurations, with whatever the state can reuse between their amplitudes."""

    @property
    def configs(self) -> np.ndarray: ...

    def sweep(self, groups: Sequence[Group], move: Move) -> None:
        """Visit each group of sites once, in an order that depends on no configuration.

        `move(position in groups, current states (B, k), ratio)` calls `ratio` once, with its
        proposal, and returns the mask (B,) of the walkers that take it.
        """

    def evaluate(self, changes: Sequence[Change], *, derivatives: bool = False) -> Evaluation:
        """As `Walk.evaluate`, with the ratios in double precision on the host."""


def in_double(x: Array) -> np.ndarray:
    x = to_numpy(x)
    return x.astype(np.result_type(x, np.float64), copy=False)


class AsCallbacks:
    def __init__(self, walk: Walk) -> None:
        self._walk = walk

    @property
    def configs(self) -> np.ndarray:
        return np.stack([to_numpy(x) for x in self._walk.states], axis=1, dtype=np.int64)

    def _put(self, x: np.ndarray) -> Array:
        return backend_of(self._walk.like).like(np.array(x), self._walk.like)

    def sweep(self, groups: Sequence[Group], move: Move) -> None:
        walk = self._walk
        for item in walk.order(groups, sweeping=True):

            def ratio(states: np.ndarray, sites: Group = groups[item]) -> np.ndarray:
                return abs(in_double(walk.trial(sites, self._put(states), signed=False)))

            walk.accept(self._put(move(item, self.configs[:, list(groups[item])], ratio)))

    def evaluate(self, changes: Sequence[Change], *, derivatives: bool = False) -> Evaluation:
        changes = [(sites, self._put(states)) for sites, states in changes]
        ratios, slices = self._walk.evaluate(changes, derivatives=derivatives)
        slices = [expanded(s)._replace(choice=np.array(to_numpy(s.choice))) for s in slices]
        return Evaluation(list(map(in_double, ratios)), slices)


class FromCallbacks(Walk):
    like = np.zeros(())

    def __init__(self, walk: CallbackWalk) -> None:
        self._walk = walk
        self._follow()

    def _follow(self) -> None:
        self.states = columns(np.array(self._walk.configs, np.int64))

    def trial(self, sites: Group, states: Array, *, signed: bool = True) -> Array:
        self._last = sites, states
        (ratios,) = self._walk.evaluate([(sites, states.reshape(-1, *states.shape[-2:]))]).ratios
        return ratios.reshape(states.shape[:-1])

    def accept(self, accepted: Array) -> None:
        self.sweep([self._last[0]], lambda *_: self._last[1], lambda *_: accepted)

    def sweep(
        self,
        groups: Sequence[Group],
        propose: Callable[[int, list[Array]], Array],
        decide: Callable[[int, Array], Array],
    ) -> None:
        self._walk.sweep(groups, lambda i, now, ratio: decide(i, ratio(propose(i, columns(now)))))
        self._follow()

    def evaluate(self, changes: Sequence[Change], *, derivatives: bool = False) -> Evaluation:
        return self._walk.evaluate(changes, derivatives=derivatives)
