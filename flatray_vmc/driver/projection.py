"""`fixed_node`: Green's function Monte Carlo with a fixed number of walkers.

Time passes in slices. After each, heavy walkers are copied over light ones, and their mean weight
is noted. To drop those means would bias the result, by 1 / walkers. So each slice counts with the
product of the means before it, over as long a memory as their noise allows (Calandra Buonaura and
Sorella, 1998). The energy is the rate at which that product grows.

An observable is taken on the walkers' ancestors, some time before. Their offspring weigh them by
phi / psi, which turns the distribution psi phi into phi^2. That is *forward walking*.
"""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from flatray_vmc.driver.optimization import split_options
from flatray_vmc.memory import OnHost
from flatray_vmc.optimizers.options import energy_scale
from flatray_vmc.parallel import world
from flatray_vmc.physics import Hamiltonian, Operator
from flatray_vmc.sampling import (
    Estimate,
    MarkovChains,
    Sampling,
    SamplingWarning,
    check_space,
    estimate,
)
from flatray_vmc.sampling.burn_in import equilibrate
from flatray_vmc.sampling.estimators import Quantity
from flatray_vmc.sampling.hopping import Hopping
from flatray_vmc.sampling.journal import resumable
from flatray_vmc.sampling.sampler import fault_at
from flatray_vmc.sampling.statistics import to_json
from flatray_vmc.sampling.streams import Purpose, Stream
from flatray_vmc.validation import real_number, whole_number
from flatray_vmc.wavefunction import State

WALKERS = 512

# These times are in units of 1 / the Hamiltonian's energy scale.
_TIME, _FORWARD_TIME, _SHORTEST_MEMORY = 160.0, 10.0, 4.0
_FEWEST_SLICES = 64
_NOISIEST_PRODUCT = 0.3
"""The variance of its logarithm."""


@dataclass(frozen=True)
class FixedNode:
    """The total energy, which is an upper bound, and observables in the projected state."""

    mean: float
    error: float
    warnings: tuple[str, ...]
    time: float
    walkers: int
    hops: int
    observables: dict[str, Estimate] = field(repr=False)
    energies: np.ndarray = field(repr=False)
    """In equal slices of the time. The first quarter is left out of the mean."""

    def to_dict(self) -> dict[str, Any]:
        return to_json({key: x for key, x in vars(self).items() if key != "energies"})


def fixed_node(
    psi: State,
    hamiltonian: Hamiltonian,
    *,
    time: float | None = None,
    walkers: int = WALKERS,
    observables: Mapping[str, Any] | None = None,
    forward_time: float | None = None,
    start: Any = None,
    progress: bool = False,
    **options: Any,
) -> FixedNode:
    """Project `psi` on the lowest state that has its signs, or its phases.

    The energy lies between the ground state's and that of `psi`. It is the ground state's if no
    sign is wrong, as for a Hamiltonian without a sign problem. The error falls as
    1 / sqrt(`walkers` * `time`), with the time imaginary and in units of 1 / energy.

    `observables` must be diagonal, and are found by walking forward for `forward_time`. The walkers
    begin as samples of `psi`, for which `start` and `options` (burn_in, moves, seed, memory,
    threads and kernels) are as in `measure`.
    """
    if unused := {"samples", "sweeps"} & set(options):
        raise TypeError(f"fixed_node takes no {unused.pop()!r}. Set `walkers` and `time`.")
    walkers = whole_number("walkers", walkers, 2, 10**8)
    (sampling,) = split_options({"samples": walkers, **options}, Sampling)
    with tqdm(unit="slice", disable=not (progress and world().is_root)) as bar:

        def count(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        times = time, forward_time
        found = project(psi, hamiltonian, sampling, times, observables or {}, start, count)
    for message in found.warnings if world().is_root else ():
        warnings.warn(message, SamplingWarning, stacklevel=2)
    return found


def diagonal_ones(observables: Mapping[str, Any], psi: State) -> dict[str, Callable[..., Any]]:
    """Those that change no configuration, as functions of configurations."""

    def values(quantity: Quantity, configs: np.ndarray) -> np.ndarray:
        local = (x.connector.diagonal(configs) for x in quantity.operators)
        return quantity.values(configs, np.hstack([np.zeros((len(configs), 0)), *local]))

    quantities = {name: Quantity(name, x, psi.space) for name, x in observables.items()}
    return {
        name: functools.partial(values, quantity)
        for name, quantity in quantities.items()
        if all(isinstance(x, Operator) and not x.connector.groups for x in quantity.operators)
    }


def project(
    psi: State,
    hamiltonian: Hamiltonian,
    sampling: Sampling,
    times: tuple[float | None, float | None],
    observables: Mapping[str, Any],
    start: Any,
    count: Callable[[int, int], None],
) -> FixedNode:
    """`fixed_node` with no output, and with a walker for each of `sampling.samples`."""
    psi, unit = check_space(psi, hamiltonian), 1 / energy_scale(hamiltonian)
    time = _TIME * unit if times[0] is None else real_number("time", times[0])
    forward = min(_FORWARD_TIME * unit, time / 8)
    if times[1] is not None and (forward := real_number("forward_time", times[1])) > time / 5:
        raise ValueError(f"forward_time={forward:g} needs a `time` of at least {5 * forward:g}.")
    functions = diagonal_ones(observables, psi)
    if others := [name for name in observables if name not in functions]:
        raise ValueError(
            f"Fixed node gives only diagonal observables, and {others[0]!r} changes "
            "configurations. Leave it out, or pass it to `measure`."
        )
    sampler = MarkovChains(psi, hamiltonian, sampling.starting_at(psi.space, start), 1)
    size, seed = sampler.walkers, sampler.options.seed
    needs = {"the walkers: lower `walkers`": OnHost(32 * size * psi.space.n_sites)}
    sampler.fit(sampler.bytes_of(psi), needs, psi)
    hopping, configs = Hopping(sampler, psi), equilibrate(sampler, psi, start).astype(np.uint8)
    walkers = hopping.at(configs, Stream(seed, Purpose.HOP).uniforms(0, range(size), 1)[:, 0])
    if not (sound := np.isfinite(walkers.energies + walkers.rates)).all():
        raise fault_at(configs, ~sound)

    # Within a slice, the weights should stay alike.
    spread = float(np.quantile(abs(walkers.energies - np.median(walkers.energies)), 0.7))
    slices = max(_FEWEST_SLICES, math.ceil(2 * time * max(1 / unit, spread)))
    step = time / slices
    depth = 2 * max(1, round(forward / step / 2)) if functions else 0
    examples = [f(psi.space.example)[0] for f in functions.values()]
    noted = depth * configs.size + slices * (8 + 32 * sum(map(np.size, examples)))
    needs["the slices: lower `time`, or measure fewer observables"] = OnHost(2 * noted)
    sampler.fit(sampler.bytes_of(psi), needs, psi)
    energies, hops = np.zeros(slices), np.zeros(1, np.int64)
    ancestors = np.repeat(configs[None], depth, axis=0)
    series = [np.zeros((2, slices, *np.shape(x)), np.result_type(x, float)) for x in examples]

    arrays = [*walkers, energies, hops, ancestors, *series]
    for k in resumable(range(slices), (psi.parameters, seed, time), arrays):
        stream = Stream(seed, Purpose.HOP, k + 1)
        guess = np.median(energies[k // 2 : k] if k else walkers.energies)
        logs, made = hopping.advance(walkers, step, float(guess), stream)
        weights = np.exp(logs - logs.max())
        energies[k], hops[0] = -(logs.max() + np.log(weights.mean())) / step, hops[0] + made
        for function, values in zip(functions.values(), series, strict=True):
            for row, age in enumerate((depth, depth // 2)):
                found = function(ancestors[(k - age) % depth].astype(np.int64))
                values[row, k] = np.tensordot(weights / weights.sum(), found, 1)
        ends = np.cumsum(weights)
        marks = (np.arange(size) + stream.uniforms(0, range(1), 1)[0]) / size
        kept = np.searchsorted(ends / ends[-1], marks)
        for x in walkers:
            x[...] = x[kept]
        # Or all copies of a heavy walker would make the same hop, also a rare and weighty one.
        copies, picks = (
            np.flatnonzero(np.diff(kept) == 0) + 1,
            stream.uniforms(0, range(size), 1, 1),
        )
        walkers.targets[copies] = hopping.at(walkers.configs[copies], picks[copies, 0]).targets
        if depth:
            ancestors[...] = ancestors[:, kept]
            ancestors[k % depth] = walkers.configs
        count(k + 1, slices)

    history = _History(energies, step, depth)
    energy = history.energy()
    pure = {name: history.observable(x) for name, x in zip(functions, series, strict=True)}
    notes = [*sampler.warnings, *history.doubts(energy, unit)]
    notes += [f"{name}: {x.warnings[0]}" for name, x in pure.items() if x.warnings]
    return FixedNode(
        energy.mean, energy.error, tuple(notes), time, size, int(hops[0]), pure, energies
    )


class _History:
    """Averages over the slices after the first quarter, corrected for the population's size."""

    def __init__(self, energies: np.ndarray, step: float, depth: int) -> None:
        self._first, self._step, self._depth = len(energies) // 4, step, depth
        self._centre = float(energies[self._first :].mean())
        self._logs = -step * (energies - self._centre)
        self._memory = max(1, self._first - depth)
        while self._memory > 1 and self._log_products(self._memory).var() > _NOISIEST_PRODUCT:
            self._memory = self._memory * 2 // 3

    def _log_products(self, length: int, shift: int = 0) -> np.ndarray:
        """Of the mean weights of so many slices before each, or up to `shift` slices later."""
        sums, ends = np.cumsum([0, *self._logs]), np.arange(self._first, len(self._logs)) + shift
        return sums[ends] - sums[np.maximum(ends - length, 0)]

    @staticmethod
    def _linearised(values: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """A series whose plain mean is the weighted one, and scatters as that does."""
        weights = np.exp(logs - logs.max()).reshape(-1, *[1] * (values.ndim - 1))
        mean = (weights * values).sum(axis=0) / weights.sum()
        return mean + weights / weights.mean() * (values - mean)

    def _energies(self) -> np.ndarray:
        growth = np.exp(self._logs[self._first :])
        growth = self._linearised(growth, self._log_products(self._memory))
        return self._centre - (np.log(growth.mean()) + growth / growth.mean() - 1) / self._step

    def energy(self) -> Estimate:
        """The weights and the growth share their mean's noise, so part of the correction is lost.

        That part is the memory times the mean's variance, and is put back.
        """
        found = estimate(self._energies()[:, None])
        return replace(found, mean=found.mean - self._memory * self._step * found.error**2)

    def observable(self, series: np.ndarray) -> Estimate:
        """From its values (2, slices, ...) after the whole forward time, and after half of it."""
        logs = self._log_products(self._memory + self._depth, 1)
        whole, half = (self._linearised(x[self._first :], logs) for x in series)
        found, change = estimate(whole[:, None]), estimate((whole - half)[:, None])
        limit = (3 + np.log10(np.size(found.mean))) * change.error + found.error
        drifts = np.any(abs(change.mean) > limit + 1e-9 * abs(found.mean) + 1e-12)
        doubt = "It still changes with the forward time. Raise `forward_time`."
        return replace(found, warnings=(doubt,) * bool(drifts))

    def doubts(self, energy: Estimate, unit: float) -> list[str]:
        series, found = self._energies(), []
        early, late = (estimate(x[:, None]) for x in np.split(series, [len(series) // 3]))
        rounding, shortest = 1e-6 * abs(energy.mean), _SHORTEST_MEMORY * unit / self._step
        # A drift would widen the early error bar, so the late one stands for both.
        if (drop := early.mean - late.mean) > 3.5 * np.sqrt(3) * late.error + rounding:
            found.append(f"The fixed-node energy still falls, by {drop:.2g}. Raise `time`.")
        elif energy.samples < max(20 * energy.tau, 3 * shortest) and energy.error > rounding:
            found.append("The fixed-node run is too short for a reliable error bar. Raise `time`.")
        if self._memory < min(shortest, self._first - self._depth):
            found.append(
                "The walkers' weights are so noisy that the fixed-node energy may be too high. "
                "Raise `walkers`, or optimise the state further."
            )
        return found
