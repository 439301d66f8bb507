"""`sample` and `measure`."""

from __future__ import annotations

import math
import textwrap
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from flatray_vmc import presentation
from flatray_vmc.driver.chi_check import ChiCheck, Comparison, with_larger_chi
from flatray_vmc.driver.optimization import split_options
from flatray_vmc.execution import Batch
from flatray_vmc.execution.chunks import Chunk
from flatray_vmc.memory import MemoryBudgetError, OnHost
from flatray_vmc.parallel import world
from flatray_vmc.physics import Hamiltonian, Operator, Space
from flatray_vmc.sampling import (
    BinningAccumulator,
    Estimate,
    MarkovChains,
    Sampling,
    SamplingWarning,
)
from flatray_vmc.sampling.blur import Blur
from flatray_vmc.sampling.burn_in import equilibrate, tempered
from flatray_vmc.sampling.estimators import (
    MEASURING_BLUR,
    MEASURING_LENGTH,
    HermitianTally,
    Quantity,
)
from flatray_vmc.sampling.local import LocalValues
from flatray_vmc.sampling.sampler import check_space
from flatray_vmc.sampling.statistics import jackknife
from flatray_vmc.states import State


@dataclass(frozen=True, repr=False)
class Measurement(Estimate):
    """The estimate of the total energy, with what was measured on the same samples."""

    acceptance: float
    observables: dict[str, Estimate]
    chi_check: ChiCheck | None
    kernels: str = "eager"
    """Which ran: "compiled", "eager", "cuda" or "opencl"."""

    @property
    def _estimates(self) -> dict[str, Estimate]:
        """An observable called "energy" keeps its name, and the energy is then "H"."""
        return {"H" if "energy" in self.observables else "energy": self, **self.observables}

    def jackknife(self, function: Callable[[Mapping[str, Any]], Any]) -> Estimate:
        """Any function of the means, with an error bar that counts their correlations.

        `function(means)` gets the mean of each observable by its name, and that of the "energy".
        It returns a number or an array, and is called again with each bin of samples left out.
        The result's `variance`, `tau` and `r_hat` are NaN, as no single sample has a value.
        """
        return jackknife(function, self._estimates)

    def table(self) -> dict[str, list[Any]]:
        """Columns with a row for each measured number, as `pandas.DataFrame` takes them."""
        return presentation.columns(self._estimates)

    def plot(self, name: str | None = None, *, ax: Any = None) -> Any:
        """Draw one observable and return matplotlib's axes; or all, and return a list of axes."""
        estimates = self._estimates
        if name is None and ax is None:
            shown = self.observables or estimates
            axes = presentation.panels(len(shown))
            return [self.plot(x, ax=own) for x, own in zip(shown, axes, strict=True)]
        if name not in estimates:
            raise ValueError(f"Choose what to draw from {list(estimates)}, not {name!r}.")
        return presentation.draw(estimates[name], str(name), ax)

    def _facts(self) -> list[str]:
        energy, *rest = super()._facts()
        names = textwrap.shorten(", ".join(map(str, self.observables)), 120, placeholder=" ...")
        return [f"energy {energy}", *rest, *[f"with {names}"] * bool(names)]

    def _repr_html_(self) -> str:
        rows = [
            [name, presentation.brief(x.mean, x.error)]
            + [float(np.max(statistic, initial=0)) for statistic in (x.tau, x.r_hat)]
            for name, x in self._estimates.items()
        ]
        title, header = f"Measurement of {self.samples} samples", ["", "mean", "tau", "R-hat"]
        return presentation.html_table(title, header, rows, self.warnings)


def sample(
    psi: State,
    hamiltonian: Hamiltonian | Space,
    *,
    samples: int = 1024,
    start: Any = None,
    **options: Any,
) -> np.ndarray:
    """Configurations (samples, sites), distributed as |psi|^2.

    By default each has a walker of its own, so they are independent. Fewer `walkers` spend less
    on burn-in; row `position * walkers + w` then comes from walker w. `start` and `options` are
    as in `measure`. The Hamiltonian only suggests moves, so a space will do in its place.
    """
    if isinstance(hamiltonian, Space):
        hamiltonian = Hamiltonian(Operator(hamiltonian, {}))
    (sampling,) = split_options({"samples": samples, **options}, Sampling)
    psi = check_space(psi, hamiltonian)
    sampler = MarkovChains(
        psi, hamiltonian, sampling.starting_at(psi.space, start), preferred_length=1
    )
    sites = psi.space.n_sites
    needs = {"the configurations returned: lower `samples`": OnHost(12 * sampling.samples * sites)}
    sampler.fit(sampler.bytes_of(psi), needs, psi)
    chains = np.zeros((len(sampler.own), sampler.length, sites), np.uint8)

    def visit(batch: Batch, chunk: Chunk, position: int) -> np.ndarray:
        chains[chunk.own, position] = batch.configs[: len(chunk.walkers)]
        return np.ones(len(chunk.walkers), bool)

    sampler.run(psi, equilibrate(sampler, psi, start), visit, [chains])
    _warn(sampler.warnings)
    configs = sampler.ranks.gather(chains).swapaxes(0, 1).reshape(-1, sites)
    return configs[: sampling.samples].astype(np.int64)


def measure(
    psi: State,
    hamiltonian: Hamiltonian,
    *,
    samples: int = 4096,
    observables: Mapping[str, Any] | None = None,
    check_chi: bool | int | str = True,
    start: Any = None,
    progress: bool = False,
    callback: Callable[[], object] | None = None,
    **options: Any,
) -> Measurement:
    """The energy of `psi`, and any observables, with error bars. No sample is dropped or clipped.

    `observables` maps names to operators, lists of operators or built-in observables. A truncated
    PEPS is evaluated again at twice its chi, or at `check_chi`; False skips that. Walkers begin at
    the configurations `start`, or at random, and are burnt in either way. `callback()` runs on
    every rank between batches. `options` are the fields of `Sampling`: walkers, sweeps, burn_in,
    moves, seed, memory, threads and kernels.
    """
    (sampling,) = split_options({"samples": samples, **options}, Sampling)
    with tqdm(unit="sample", disable=not (progress and world().is_root)) as bar:

        def count(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        result = take_measurement(
            psi, hamiltonian, sampling, observables, check_chi, start, callback, count
        )
    hamiltonian.warn_of_free_numbers()
    _warn(result.warnings)
    return result


def take_measurement(
    psi: State,
    hamiltonian: Hamiltonian,
    sampling: Sampling,
    observables: Mapping[str, Any] | None,
    check_chi: bool | int | str,
    start: Any,
    callback: Callable[[], object] | None,
    count: Callable[[int, int], None],
) -> Measurement:
    """`measure` with no output. After the burn-in, `count(done, total)` follows own samples."""
    psi = check_space(psi, hamiltonian)
    sampler = MarkovChains(
        psi, hamiltonian, sampling.starting_at(psi.space, start), MEASURING_LENGTH
    )
    quantities = _quantities(psi, observables)
    local_values = _local_values(hamiltonian, quantities)
    larger = _fit(sampler, psi, check_chi, quantities, local_values)
    comparison = None if larger is None else Comparison(psi, larger, hamiltonian, sampler)
    blur = Blur(local_values, MEASURING_BLUR)
    energy = HermitianTally(sampler)
    tallies = {
        name: BinningAccumulator(sampler.length, sampler.walkers, len(sampler.own), quantity.shape)
        for name, quantity in quantities.items()
    }
    done, counting = np.zeros(len(sampler.own), np.int64), threading.Lock()
    sums = [done, *energy.arrays, *(x for tally in tallies.values() for x in tally.arrays)]
    sums += [comparison.rows] if comparison else []
    total = len(sampler.own) * sampler.length

    def visit(batch: Batch, chunk: Chunk, position: int) -> np.ndarray:
        size, column = len(chunk.walkers), 1
        draws = sampler.blur_draws(chunk, position)
        found, own_weights = blur(batch, draws), sampler.tempering.of(batch)[:size]
        local, weights = found.values[:size], found.weights[:size] * own_weights
        energy.add(position, chunk.own, local[:, 0], weights)
        for name, quantity in quantities.items():
            own = local[:, column : column + len(quantity.operators)]
            values = quantity.values(batch.configs[:size], own)
            # A function of the configurations takes those of the chains, which are not blurred.
            tallies[name].add(position, chunk.own, values, weights if own.size else own_weights)
            column += len(quantity.operators)
        if comparison:
            alike = len(local_values.reaches) == 1
            comparison.add(batch, chunk, position, found if alike else None, own_weights)
        with counting:
            done[chunk.own] += 1
            count(int(done.sum()), total)
        return np.isfinite(local).all(axis=1) & np.isfinite(weights)

    sampler.callback = callback or sampler.callback
    configs = equilibrate(sampler, psi, start)
    hot = tempered(sampler, psi, configs)
    count(0, total)
    acceptance = sampler.run(psi, hot, visit, sums)
    sums.clear()  # So that each tally is freed once it is summed up.

    result = energy.estimate()
    chi_check = comparison.result(result, configs) if comparison else None
    estimates = {name: tallies.pop(name).estimate(sampler.ranks) for name in quantities}
    messages = [*sampler.warnings, *result.warnings, *(chi_check.warnings if chi_check else ())]
    if doubtful := [name for name, value in estimates.items() if value.warnings]:
        messages.append(f"{', '.join(doubtful)}: {estimates[doubtful[0]].warnings[0]}")
    return Measurement(
        **vars(replace(result, warnings=tuple(messages))),
        acceptance=acceptance,
        observables=estimates,
        chi_check=chi_check,
        kernels=sampler.executor(psi).name,
    )


def check_measurement(
    psi: State,
    hamiltonian: Hamiltonian,
    sampling: Sampling,
    observables: Mapping[str, Any] | None = None,
    check_chi: bool | int | str = True,
) -> None:
    """Raise what `measure` would raise before its first amplitude."""
    psi = check_space(psi, hamiltonian)
    sampler = MarkovChains(psi, hamiltonian, sampling, MEASURING_LENGTH)
    quantities = _quantities(psi, observables)
    _fit(sampler, psi, check_chi, quantities, _local_values(hamiltonian, quantities))


def _quantities(psi: State, observables: Mapping[str, Any] | None) -> dict[str, Quantity]:
    if not isinstance(observables, Mapping | None):
        raise TypeError(f"observables must map names to operators, not be {observables!r}.")
    return {name: Quantity(name, x, psi.space) for name, x in (observables or {}).items()}


def _local_values(hamiltonian: Hamiltonian, quantities: dict[str, Quantity]) -> LocalValues:
    operators = (operator for quantity in quantities.values() for operator in quantity.operators)
    return LocalValues(hamiltonian, list(operators))


def _fit(
    sampler: MarkovChains,
    psi: State,
    check_chi: bool | int | str,
    quantities: dict[str, Quantity],
    local_values: LocalValues,
) -> State | None:
    """Size the chunks. Returns the state for the check of chi, if there is one and it fits."""
    entries = sum(math.prod(quantity.shape) for quantity in quantities.values())
    bins = BinningAccumulator.bins(sampler.length, sampler.walkers)
    needs = {
        "the sums of the observables: measure fewer, or lower `walkers`": OnHost(
            sampler.walkers * (entries + 1) * (64 * bins + 128)
        )
    }
    per_walker = sampler.bytes_of(psi, local_values)
    sampler.fit(per_walker, needs, psi, beside := 64 * entries + local_values.bytes_per_sample)
    if (larger := with_larger_chi(psi, check_chi)) is None:
        return None
    needs["the check of chi: set check_chi = false"] = OnHost(
        192 * sampler.walkers * sampler.length
    )
    try:
        sampler.fit(per_walker + sampler.bytes_of(larger), needs, larger, beside)
    except MemoryBudgetError as error:
        if check_chi is not True:
            raise
        sampler.warnings.append(f"The check at a larger chi was skipped. {error}")
        return None
    return larger


def _warn(messages: Sequence[str]) -> None:
    for message in messages if world().is_root else ():
        warnings.warn(message, SamplingWarning, stacklevel=3)
