"""The parts of a loop of one's own: a sampler that keeps its walkers, and local values."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from flatray.backend import backend_of, to_numpy
from flatray_vmc import sampling
from flatray_vmc.driver.optimization import split_options
from flatray_vmc.driver.plan import OPTIMIZING_LENGTH, plan_steps
from flatray_vmc.driver.samples import Samples
from flatray_vmc.driver.weighted_samples import draw
from flatray_vmc.execution import Batch, Kernels, choose_executor
from flatray_vmc.optimizers import Optimizer
from flatray_vmc.physics import Hamiltonian, Operator
from flatray_vmc.sampling import Sampling, SamplingWarning, check_space
from flatray_vmc.sampling.burn_in import warm_up
from flatray_vmc.sampling.local import LocalValues
from flatray_vmc.states import State
from flatray_vmc.wavefunction.duck_typing import as_given, as_state
from flatray_vmc.wavefunction.factored import expanded, spread


class Sampler:
    """Markov chains that go on from one `draw` to the next, as in `optimize`.

    `options` are those of `measure`'s chains: samples, walkers, sweeps, burn_in, moves, seed,
    memory, threads and kernels. `blur` and `solver` are as in `optimize`; with `blur=0` the
    samples follow |psi|^2 and have equal weights. Walkers begin at `start`, or at random.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        *,
        start: Any = None,
        blur: float = Optimizer.blur,
        solver: str = Optimizer.solver,
        **options: Any,
    ) -> None:
        if not isinstance(hamiltonian, Hamiltonian):
            raise TypeError(f"A Sampler needs a Hamiltonian, not a {type(hamiltonian).__name__}.")
        self._hamiltonian, self._optimizer = hamiltonian, Optimizer(blur=blur, solver=solver)
        self._options = split_options(options, Sampling)[0].starting_at(hamiltonian.space, start)
        self._kind: Any = None
        self._draws = 0
        self.configs: np.ndarray | None = start
        """Where the walkers are, (walkers, sites)."""

    def draw(self, psi: State) -> Samples:
        """Move the walkers on under `psi`, and evaluate them.

        They are burnt in on the first call, and for a state of another ansatz or size. Otherwise
        `psi` must be close to the last one, as after a step of an optimisation.
        """
        psi, configs = check_space(psi, self._hamiltonian), self.configs
        kind = type(as_given(psi)), psi.parameters.shape, psi.amplitude_place, psi.chi
        if kind != self._kind:
            chains = sampling.MarkovChains(psi, self._hamiltonian, self._options, OPTIMIZING_LENGTH)
            self._chains, self._plan = chains, plan_steps(psi, chains, self._optimizer)
        self._chains.warnings.clear()
        if kind != self._kind or configs is None:
            configs = warm_up(self._chains, psi, configs, self._draws)
        drawn = draw(self._chains, psi, configs, blur=self._optimizer.blur, step=self._draws)
        self.configs, self._kind, self._draws = drawn.advance.configs, kind, self._draws + 1
        for note in (*self._chains.warnings, *drawn.notes) if self._chains.ranks.is_root else ():
            warnings.warn(f"While sampling: {note}", SamplingWarning, stacklevel=2)
        return Samples(psi, drawn, self._chains, self._plan)


def _batches(psi: State, configs: Any, kernels: Kernels) -> Iterator[Batch]:
    configs, executor = psi.space.check(configs), choose_executor(psi, kernels)
    if not len(configs) or not psi.space.contains(configs).all():
        raise ValueError(f"Give one or more configurations, all of them in {psi.space}.")
    for chunk in np.array_split(configs, -(-len(configs) // max(64, psi.best_chunk()))):
        batch = Batch(executor, chunk)
        log_abs = to_numpy(psi.log_amplitude(chunk)[1]) if psi.lifts_zeros else batch.log_abs()
        if not (finite := np.isfinite(log_abs)).all():
            raise ValueError(
                f"The amplitude of {chunk[finite.argmin()].tolist()} is zero or not finite, and "
                "this value divides by it. Leave that configuration out."
            )
        yield batch


def local_energies(
    psi: State, operator: Operator, configs: Any, *, kernels: Kernels = "auto"
) -> np.ndarray:
    """<x|operator|psi> / <x|psi> for each configuration x of `configs` (B, sites).

    The operator may be any on the state's space, Hermitian or not.
    """
    if not isinstance(operator, Operator):
        raise TypeError(f"Expected a Hamiltonian or an Operator, not a {type(operator).__name__}.")
    psi = as_state(psi).suited_to(operator.space)
    if not psi.space.same_sites(operator.space):
        raise ValueError(f"The state lives in {psi.space}, but the operator in {operator.space}.")
    values = LocalValues(Operator(psi.space, operator.terms), probing=False)
    return np.concatenate([values(x).values[:, 0] for x in _batches(psi, configs, kernels)])


def log_derivatives(psi: State, configs: Any, *, kernels: Kernels = "auto") -> np.ndarray:
    """d log psi(x) / d parameter, (B, parameters), in the order of `psi.parameters`."""
    psi, rows = as_state(psi), []
    choose_executor(psi, kernels).require_derivatives()
    for batch in _batches(psi, configs, kernels):
        slices = map(expanded, batch.derivatives())
        parts = [
            (s.values, backend_of(s.values).like(s.choice, s.values), s.choices) for s in slices
        ]
        rows.append(np.hstack([to_numpy(spread(*part)) for part in parts]))
    return np.concatenate(rows)
