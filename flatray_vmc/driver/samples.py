"""The samples of one step, and all that follows from them: the gradient, SR and the next state."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from flatray.backend import place_of, to_numpy
from flatray_vmc.driver.distance import bounded
from flatray_vmc.driver.plan import Plan
from flatray_vmc.driver.weighted_samples import Drawn
from flatray_vmc.optimizers import Jacobian, Optimizer, Update, natural_update
from flatray_vmc.optimizers.options import SHIFT
from flatray_vmc.optimizers.pace import Pace
from flatray_vmc.optimizers.rules import RULES
from flatray_vmc.optimizers.update import update_along
from flatray_vmc.sampling import MarkovChains, NumericalFault
from flatray_vmc.states import State
from flatray_vmc.wavefunction.duck_typing import as_given

MEMORY = "memory-"
"""Begins the names of what an update rule keeps from step to step."""


class Step(NamedTuple):
    state: State
    update: Update
    rate: float


class Samples:
    """Weighted samples of one state, from `Sampler.draw`.

    The arrays have a row for each sample of this MPI rank. All else is of all ranks together, so
    they must all call the methods.
    """

    configs: np.ndarray
    """(samples, sites)"""
    weights: np.ndarray
    """They add up to 1, and a weighted sum is an average over |psi|^2."""
    local_energies: np.ndarray
    """<x|H|psi> / <x|psi>"""
    energy: float
    error: float
    variance: float
    acceptance: float

    def __init__(self, psi: State, drawn: Drawn, sampler: MarkovChains, plan: Plan) -> None:
        self._psi, self._drawn, self._sampler, self._plan = psi, drawn, sampler, plan
        self.configs, self.local_energies = drawn.configs, drawn.energies
        self.weights = drawn.weights / drawn.total_weight
        self.energy, self.error, self.variance = drawn.mean, drawn.error, drawn.variance
        self.acceptance = drawn.advance.acceptance

    @property
    def state(self) -> Any:
        return as_given(self._psi)

    @cached_property
    def _jacobian(self) -> Jacobian:
        sampler, executor = self._sampler, self._sampler.executor(self._psi)
        with np.errstate(all="ignore"):
            return Jacobian(
                self._drawn.derivatives,
                executor.like,
                sampler.ranks,
                self._plan.workspace,
                self._drawn.weights,
                sampler.chunking.threads,
                executor.machine,
            )

    def log_derivatives(self) -> np.ndarray:
        """d log psi / d parameter, (samples, parameters). The other methods never form it."""
        return self._jacobian.dense()

    def gradient(self) -> np.ndarray:
        """dE / d parameter. For a complex one, dE / d real part + i dE / d imaginary part."""
        rows = self._jacobian.as_rows(self.local_energies)
        return 2 * to_numpy(self._jacobian.adjoint_times(rows))

    def natural_gradient(self, shift: float = SHIFT) -> np.ndarray:
        """(S + lambda)^-1 gradient / 2, with S the covariance of the log-derivatives.

        Subtracting tau times it is a step tau in imaginary time. `shift` gives lambda as it does
        in `optimize`.
        """
        sr = Optimizer(method="sr", shift=shift, max_step=None)
        return -self._solve(self.local_energies, sr, {}, 1.0).change

    def sr_step(
        self,
        learning_rate: float | None = None,
        *,
        shift: float = SHIFT,
        max_step: float | None = Optimizer.max_step,
    ) -> Any:
        """The state after one step of stochastic reconfiguration. Options are as in `optimize`."""
        sr = Optimizer(method="sr", learning_rate=learning_rate, shift=shift, max_step=max_step)
        return as_given(self._step(sr, {}, 0).state)

    def _solve(
        self,
        values: np.ndarray,
        optimizer: Optimizer,
        history: Mapping[str, Any],
        rate: float,
        paced_shift: float | None = None,
    ) -> Update:
        """SR with any right-hand side: the update that best applies 1 - rate * `values` to psi."""
        with np.errstate(all="ignore"):
            return natural_update(
                self._jacobian,
                values,
                history,
                optimizer,
                solver=self._plan.solver,
                rate=rate,
                squared_norm=self._drawn.squared_norm,
                sites=self._psi.space.n_sites,
                weight_scales=self._psi.weight_scales,
                paced_shift=paced_shift,
            )

    def _by_rule(
        self, rule: Callable[..., Any], optimizer: Optimizer, old: Mapping[str, Any], rate: float
    ) -> Update:
        memory = {k.removeprefix(MEMORY): np.array(old[k]) for k in old if k.startswith(MEMORY)}
        direction, jacobian = np.asarray(to_numpy(rule(self, memory))), self._jacobian
        if direction.shape != (jacobian.size,) or not np.can_cast(direction.dtype, jacobian.dtype):
            raise ValueError(
                f"An update rule must return one number for each of the {jacobian.size} "
                f"parameters, real if they are, but gave {direction.dtype} of {direction.shape}."
            )
        update = update_along(
            jacobian.ranks.copy_from_root(direction.astype(jacobian.dtype)),
            jacobian,
            optimizer,
            rate=rate,
            squared_norm=self._drawn.squared_norm,
            sites=self._psi.space.n_sites,
            weight_scales=self._psi.weight_scales,
        )
        return update._replace(history={MEMORY + k: np.asarray(x) for k, x in memory.items()})

    def _step(self, optimizer: Optimizer, history: Mapping[str, Any], steps_done: int) -> Step:
        psi, sampler, method = self._psi, self._sampler, optimizer.method
        per_site = (self._drawn.squared_norm or 1.0) / psi.space.n_sites
        pace = Pace.from_array(history["pace"]) if "pace" in history else Pace(steps_done)
        clock = pace.clock if optimizer.is_paced else steps_done
        rate = optimizer.rate(clock, self._plan.energy_scale, per_site)
        if rule := method if callable(method) else RULES.get(method):
            update = self._by_rule(rule, optimizer, history, rate)
        else:
            shift = pace.shift if optimizer.is_paced and optimizer.shift is None else None
            update = self._solve(self.local_energies, optimizer, history, rate, shift)
        with np.errstate(all="ignore"):
            change = update.change.astype(place_of(psi.parameters).dtype)
            checked: Any = (change, update.length, *update.history.values())
            if sampler.ranks.any(not all(np.isfinite(x).all() for x in checked)):
                raise NumericalFault(
                    f"The update of step {steps_done + 1} is not finite. The state is unchanged. "
                    "Raise `shift`, lower `learning_rate`, or use float64."
                )
            walkers = self._drawn.advance.configs
            state, update = bounded(sampler, psi, walkers, update, optimizer.max_step)
        if optimizer.is_paced:
            facts: Any = {"step": steps_done + 1, "rate": rate, "energy": self.energy}
            pace = pace.after(update, optimizer, sites=psi.space.n_sites, **facts)
            update.history["pace"] = np.array(pace, float)
        return Step(state, update, rate)

    def __repr__(self) -> str:
        return f"<{self._plan.samples} samples, energy {self.energy:.6f} +/- {self.error:.2g}>"
