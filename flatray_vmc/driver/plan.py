"""What an optimisation step will need, worked out before any of it is allocated."""

import math
from dataclasses import dataclass

import numpy as np

from flatray.backend import place_of
from flatray_vmc.memory import OnBoth, OnHost, format_bytes
from flatray_vmc.optimizers import Optimizer, solver_bytes
from flatray_vmc.optimizers.options import energy_scale
from flatray_vmc.optimizers.rules import RULES
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.sampling import MarkovChains, Sampling, check_space
from flatray_vmc.sampling.estimators import MEASURING_LENGTH
from flatray_vmc.states import State

OPTIMIZING_LENGTH = 1
"""Samples per walker and step. Walkers go on from step to step, so each can give just one."""

_LARGEST_MATRIX, _SMALL_MATRIX = 24_000, 2048
"""Every rank holds a direct solver's matrix, and waits while rank 0 factorises it. So with R ranks
its side may be that of one rank over sqrt(R); a small one is always faster than iterating."""
_ON_GPU = 5
"""Copies of the matrix or of a chunk's derivatives on a GPU, where little is done in place."""
_TEMPORARIES = 4
"""The solvers hold at most this many arrays of the size of the workspace."""


@dataclass(frozen=True)
class Plan:
    samples: int
    walkers: int
    parameters: int
    chunk: int
    threads: int
    solver: str
    workspace: int
    estimated_bytes: int
    budget: int
    kernels: str
    energy_scale: float

    def __str__(self) -> str:
        return (
            f"{self.parameters} parameters; {self.samples} samples from {self.walkers} walkers in "
            f"chunks of {self.chunk} on {self.threads} thread{'s' * (self.threads > 1)}; "
            f"{self.kernels}; solver "
            f"{self.solver!r}; about {format_bytes(self.estimated_bytes)} of "
            f"{format_bytes(self.budget)} per rank"
        )


def plan_steps(psi: State, sampler: MarkovChains, optimizer: Optimizer) -> Plan:
    """Choose the solver and size the sampler's chunks, or raise MemoryBudgetError."""
    dtype, parameters = np.dtype(place_of(psi.parameters).dtype), psi.parameters.shape[0]
    samples, budget = sampler.walkers * sampler.length, sampler.budget
    row, on_cpu = psi.derivatives_per_sample * dtype.itemsize, psi.amplitude_place.on_cpu
    per_walker = sampler.bytes_of(psi, derivatives=True) + (not on_cpu) * _ON_GPU * row
    # Real parameters of a complex network give two rows per sample.
    parts = 2 if psi.amplitude_place.dtype.startswith("complex") and dtype.kind != "c" else 1
    rows = samples * parts
    jacobian = sampler.most * sampler.length * (row * parts + 16 * sampler.space.n_sites)
    wide = np.result_type(dtype, np.float64).itemsize
    smallest = max(2**16, parameters * wide, rows * wide)
    derivatives = f"the derivatives of {samples} samples: lower `samples` or use more ranks"
    needs = {derivatives: jacobian}
    vectors = solver_bytes("iterative", rows, parameters, wide)
    fixed = {
        **needs,
        **sampler.needs_beside_chunks,
        "a walker": per_walker + sampler.bytes_per_sweep,
    }

    def placed(matrix: int) -> dict[str, int]:
        advice = (
            "lower `samples`" if solver in ("iterative", "none") else 'set solver = "iterative"'
        )
        on_gpu = vectors + _ON_GPU * (matrix - vectors)
        return {
            f"the solver: {advice}": OnHost(matrix),
            f"the solver on the GPU: {advice}": (not on_cpu) * on_gpu,
        }

    def spare(matrix: int) -> int:
        """For the solver's temporaries."""
        return min(budget.spare({**fixed, **placed(matrix)}))

    solver = "samples" if optimizer.method == "minsr" else optimizer.solver
    if optimizer.method in RULES:
        solver = "none"
    elif solver == "auto":
        solver = "samples" if rows <= parameters else "parameters"
        fits = _TEMPORARIES * smallest <= spare(solver_bytes(solver, rows, parameters, wide))
        largest = max(_SMALL_MATRIX, _LARGEST_MATRIX / math.sqrt(sampler.ranks.size))
        if min(rows, parameters) > largest or not fits:
            solver = "iterative"
    matrix = solver_bytes(solver, rows, parameters, wide)
    useful = max(
        jacobian, sampler.most * sampler.length * parameters * wide * (solver == "parameters")
    )
    useful = max(useful, 2**21 if on_cpu else 2**28)  # On a GPU, fewer tiles are fewer launches.
    workspace = max(smallest, min(2**28, useful, spare(matrix) // (2 * _TEMPORARIES)))
    needs |= placed(matrix)
    needs["the solver's workspace: lower `samples` or bond_dim"] = OnBoth(_TEMPORARIES * workspace)
    sampler.fit(per_walker, needs, psi)
    chunking, executor = sampler.chunking, sampler.executor(psi)
    executor.require_derivatives()
    return Plan(
        samples,
        sampler.walkers,
        parameters,
        chunking.size,
        chunking.threads,
        solver,
        workspace,
        sampler.estimated_bytes,
        budget.total,
        repr(executor),
        energy_scale(sampler.hamiltonian),
    )


def check_memory(
    psi: State, hamiltonian: Hamiltonian, sampling: Sampling, optimizer: Optimizer | None = None
) -> None:
    """Raise MemoryBudgetError if optimising, or without an optimiser measuring, cannot fit."""
    psi = check_space(psi, hamiltonian)
    if optimizer is None:
        sampler = MarkovChains(psi, hamiltonian, sampling, MEASURING_LENGTH)
        sampler.fit(sampler.bytes_of(psi), {}, psi)
    else:
        plan_steps(psi, MarkovChains(psi, hamiltonian, sampling, OPTIMIZING_LENGTH), optimizer)


def bytes_per_step(
    solver: str,
    *,
    ranks: int,
    samples: int,
    sites: int,
    parameters: int,
    columns: int,
    slices: int,
    itemsize: int = 4,
    iterations: int = 0,
) -> int:
    """The array data that all ranks together send in one step, for real parameters.

    A sample has `columns` derivatives of `itemsize` bytes, in `slices` slices. A broadcast counts
    once, and a sum once per rank. There is one walker per sample; a few scalars are left out.
    """
    vector, others = 8 * parameters * ranks, ranks - 1
    walkers = samples * (sites + 12 + 24)
    if solver == "samples":
        traded = samples * columns * itemsize * others // ranks
        return walkers + vector + traded + 8 * samples**2 * others + samples * (24 + 2 * slices)
    if solver == "parameters":
        return walkers + 2 * vector + 8 * parameters * (parameters * others + 1)
    return walkers + vector * (1 + iterations) + 8 * parameters
