"""Walks for states whose ratios are quotients of two whole amplitudes."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from flatray.backend import Array, to_numpy
from flatray.network.walk import Evaluation, JacobianBlock
from flatray.network.walk import Group as Sites
from flatray_vmc.wavefunction.callbacks import Ratio
from flatray_vmc.wavefunction.differentiation import log_derivatives

STACKED = 4
"""A walk contracts up to this many configurations per walker at once."""

LISTED = 64
"""And it lists about this many per walker before it does."""


class _Listed(NamedTuple):
    """Those new configurations of one change that differ from the current ones."""

    item: int
    slots: np.ndarray
    walkers: np.ndarray
    configs: np.ndarray


class FullRecomputeWalk:
    """Contracts each distinct new configuration once, and none for a change that is idle.

    With `static`, every batch is filled up to the number of walkers, so that one shape compiles.
    """

    def __init__(self, psi: Any, configs: np.ndarray, *, static: bool) -> None:
        self.configs = np.array(psi.space.check(configs), dtype=np.int64)
        self.__psi, self._static, walkers = psi, static, len(self.configs)
        self._batch = walkers if static else max(walkers, min(psi.best_chunk(), STACKED * walkers))
        self._current: tuple[np.ndarray, np.ndarray] | None = None

    def _contract(
        self, walkers: np.ndarray, configs: np.ndarray, reach: Any
    ) -> tuple[Array, Array]:
        """(phase, log|psi|) of configurations that these walkers get by changes of one `reach`."""
        return self.__psi.log_amplitude(configs)

    def _derivatives(self) -> list[JacobianBlock]:
        values = log_derivatives(self.__psi, self.configs)
        return [JacobianBlock(values, np.zeros(len(self.configs), np.int64), 1)]

    def _reach(self, sites: Sites) -> Any:
        """Changes of equal reach share batches, and a sweep goes by ascending reach."""
        return 0

    def _possible(self, sites: Sites, states: np.ndarray) -> Any:
        """False for new states (K, B, k) whose amplitude is zero without a contraction."""
        return True

    def _moved(self, sites: Sites) -> None:
        """Called after `configs` has changed at these sites."""

    def _amplitudes(
        self, walkers: np.ndarray, configs: np.ndarray, reach: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        packed = np.ascontiguousarray(configs, np.uint8).view(f"V{configs.shape[1]}")[:, 0]
        _, distinct, spread = np.unique(packed, return_index=True, return_inverse=True)
        phases, logs = [], []
        for rows in np.array_split(distinct, math.ceil(len(distinct) / self._batch)):
            filled = np.resize(rows, self._batch) if self._static else rows
            phase, log_abs = self._contract(walkers[filled], configs[filled], reach)
            phases.append(to_numpy(phase)[: len(rows)])
            logs.append(to_numpy(log_abs)[: len(rows)])
        phase = np.concatenate(phases)[spread]
        return phase.astype(np.result_type(phase, float)), np.concatenate(logs, dtype=float)[spread]

    def _now(self) -> tuple[np.ndarray, np.ndarray]:
        if self._current is None:
            everyone = np.arange(len(self.configs))
            self._current = self._amplitudes(everyone, self.configs, self._reach(()))
        return self._current

    def _quotient(self, walkers: np.ndarray, phase: np.ndarray, log_abs: np.ndarray) -> np.ndarray:
        old_phase, old_log = self._now()
        with np.errstate(all="ignore"):  # the caller checks that its results are finite
            return phase / old_phase[walkers] * np.exp(log_abs - old_log[walkers])

    def _list(self, item: int, sites: Sites, states: np.ndarray) -> tuple[np.ndarray, _Listed]:
        """The ratios (K, B) that need no contraction, and the configurations of the others."""
        idle = (states == self.configs[:, list(sites)]).all(axis=-1)
        slots, walkers = np.nonzero(~idle & self._possible(sites, states))
        configs = self.configs[walkers]
        configs[:, list(sites)] = states[slots, walkers]
        return idle.astype(self._now()[0].dtype), _Listed(item, slots, walkers, configs)

    def sweep(
        self, groups: Sequence[Sites], move: Callable[[int, np.ndarray, Ratio], np.ndarray]
    ) -> None:
        def modulus(sites: Sites, tried: list[Any], states: np.ndarray) -> np.ndarray:
            (ratios,), new = self._list(0, sites, states[None])
            if len(new.walkers):
                amplitudes = self._amplitudes(new.walkers, new.configs, self._reach(sites))
                ratios[new.walkers] = self._quotient(new.walkers, *amplitudes)
                tried.append((new, amplitudes))
            return np.abs(ratios)

        for item in sorted(range(len(groups)), key=lambda item: self._reach(groups[item])):
            sites = groups[item]
            tried: list[Any] = []
            accepted = move(item, self.configs[:, list(sites)], partial(modulus, sites, tried))
            for new, amplitudes in tried:
                if (taken := accepted[new.walkers]).any():
                    self.configs[new.walkers[taken]] = new.configs[taken]
                    for current, values in zip(self._now(), amplitudes, strict=True):
                        current[new.walkers[taken]] = values[taken]
                    self._moved(sites)

    def evaluate(
        self, changes: Sequence[tuple[Sites, np.ndarray]], *, derivatives: bool = False
    ) -> Evaluation:
        ratios: dict[int, np.ndarray] = {}

        def lists(items: Iterator[int]) -> Iterator[list[_Listed]]:
            pending, count = [], 0
            for item in items:
                ratios[item], new = self._list(item, *changes[item])
                pending.append(new)
                count += len(new.walkers)
                if count >= LISTED * len(self.configs):
                    yield pending
                    pending, count = [], 0
            if count:
                yield pending

        reaches = [self._reach(sites) for sites, _ in changes]
        order = sorted(range(len(changes)), key=reaches.__getitem__)
        for reach, items in groupby(order, reaches.__getitem__):
            for pending in lists(items):
                walkers = np.concatenate([new.walkers for new in pending])
                configs = np.concatenate([new.configs for new in pending])
                values = self._quotient(walkers, *self._amplitudes(walkers, configs, reach))
                ends = np.cumsum([len(new.walkers) for new in pending])
                for new, part in zip(pending, np.split(values, ends[:-1]), strict=True):
                    ratios[new.item][new.slots, new.walkers] = part
        slices = self._derivatives() if derivatives else []
        return Evaluation([ratios[item] for item in range(len(changes))], slices)
