"""What is measured on the samples, and its averages."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from flatray_vmc.execution import Batch
from flatray_vmc.execution.chunks import Chunk
from flatray_vmc.physics import Hamiltonian, Operator, Space
from flatray_vmc.sampling.blur import Blur
from flatray_vmc.sampling.burn_in import equilibrate, tempered
from flatray_vmc.sampling.options import Sampling
from flatray_vmc.sampling.sampler import Callback, MarkovChains, check_space
from flatray_vmc.sampling.statistics import BinningAccumulator, Estimate
from flatray_vmc.states import State

MEASURING_LENGTH = 32
"""Samples per walker in a measurement: enough for tau and R-hat, and to repay the burn-in."""

MEASURING_BLUR = 0.9


class Quantity:
    """Something to measure, as a function of the configurations and of local values.

    It is given as an operator, as a sequence of them, as an object with `operators` and
    `combine(their local values)`, or, if diagonal, as one with `values(configs)`.
    """

    def __init__(self, name: str, given: Any, space: Space) -> None:
        self._given = given
        self.operators: list[Any]
        if hasattr(given, "combine"):
            self.operators = list(given.operators)
        elif hasattr(given, "values") and not isinstance(given, Mapping):
            self.operators = []
        else:
            self.operators = list(given) if isinstance(given, list | tuple) else [given]
        for operator in self.operators:
            if not hasattr(operator, "connections"):
                raise TypeError(
                    f"The observable {name!r} must be an operator or a list of operators, but "
                    f"holds {operator!r}."
                )
        for part in self.operators or [given]:
            theirs = getattr(part, "space", space)
            # A function of the configurations may have the filling built in.
            if not space.same_sites(theirs) or not (self.operators or theirs.fixed == space.fixed):
                raise ValueError(
                    f"The observable {name!r} acts on {theirs}, but the state lives in {space}. "
                    "Build it on the Hamiltonian's space."
                )
        # An operator drops the elements that leave its own sector, which must be the sampled one.
        self.operators = [
            Operator(space, x.terms)
            if isinstance(x, Operator) and x.space.fixed.keys() != space.fixed.keys()
            else x
            for x in self.operators
        ]
        self.shape = self.values(space.example, np.zeros((1, len(self.operators)))).shape[1:]

    def values(self, configs: np.ndarray, local: np.ndarray) -> np.ndarray:
        """(B, *shape), from the local values (B, operators)."""
        given = self._given
        if hasattr(given, "combine"):
            return np.asarray(given.combine(local))
        if hasattr(given, "values"):
            return np.asarray(given.values(configs))
        if np.iscomplexobj(local):
            hermitian = [getattr(operator, "is_hermitian", False) for operator in self.operators]
            local = np.where(hermitian, local.real, local)
        return local if isinstance(given, list | tuple) else local[:, 0]


class HermitianTally:
    """Local values of a Hermitian operator, whose imaginary parts add only to the variance."""

    def __init__(self, sampler: MarkovChains) -> None:
        self._ranks = sampler.ranks
        self._real = BinningAccumulator(sampler.length, sampler.walkers, len(sampler.own))
        self._imaginary = np.zeros((len(sampler.own), 2))
        self.arrays = [*self._real.arrays, self._imaginary]

    def add(self, position: int, chains: slice, values: np.ndarray, weights: np.ndarray) -> None:
        self._real.add(position, chains, values.real, weights)
        self._imaginary[chains] += np.column_stack([weights * values.imag**2, weights])

    def estimate(self) -> Estimate:
        real = self._real.estimate(self._ranks)
        squares, weights = self._ranks.gather(self._imaginary).sum(axis=0).tolist()
        return replace(real, variance=real.variance + squares / weights)


def sampled_energy(
    psi: State,
    hamiltonian: Hamiltonian,
    options: Sampling,
    *,
    start: Any = None,
    callback: Callback | None = None,
) -> Estimate:
    """The energy alone, from random walkers or from `start`. Warnings are returned, not issued."""
    psi = check_space(psi, hamiltonian)
    sampler = MarkovChains(psi, hamiltonian, options, MEASURING_LENGTH)
    sampler.callback = callback or sampler.callback
    sampler.fit(sampler.bytes_of(psi), {}, psi)
    tally, blur = HermitianTally(sampler), Blur(sampler.local_energies, MEASURING_BLUR)

    def visit(batch: Batch, chunk: Chunk, position: int) -> np.ndarray:
        values, weights, *_ = blur(batch, sampler.blur_draws(chunk, position))
        energies = values[: len(chunk.walkers), 0]
        weights = (weights * sampler.tempering.of(batch))[: len(energies)]
        tally.add(position, chunk.own, energies, weights)
        return np.isfinite(energies + weights)

    sampler.run(psi, tempered(sampler, psi, equilibrate(sampler, psi, start)), visit, tally.arrays)
    energy = tally.estimate()
    return replace(energy, warnings=(*sampler.warnings, *energy.warnings))
