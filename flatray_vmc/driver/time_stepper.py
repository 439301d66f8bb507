"""Real time by the variational principle, one step at a time.

The parameters move with the velocity v = argmin |O v + i (E - mean)|^2, which is SR with its
right-hand side times i. The shift cuts off the null vectors of the gauge. A step is Kutta's rule of
third order. Its three stages share their samples, so that the difference from the midpoint rule
measures the step's error and not their noise.

What v misses of the true motion bounds the angle by which the state strays. The samples that v was
fitted to would hide that, so it is taken on those of the next step.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from flatray.backend import to_numpy
from flatray_vmc.driver.distance import changed
from flatray_vmc.driver.plan import plan_steps
from flatray_vmc.driver.samples import Samples
from flatray_vmc.driver.weighted_samples import Drawn, draw
from flatray_vmc.optimizers import Optimizer
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.sampling import MarkovChains, NumericalFault, Sampling, check_space
from flatray_vmc.sampling.burn_in import warm_up
from flatray_vmc.sampling.local import LocalValues
from flatray_vmc.states import State
from flatray_vmc.validation import real_number

Changing: TypeAlias = Callable[[float], Hamiltonian]

_FIRST, _LONGEST, _SHORTEST = 0.01, 0.25, 1e-6
"""Steps, in units of 1 / the energy scale."""
_SLOWEST = 0.05
"""In the energy scale, per root of the sites. A slower state's errors count as at this speed."""


@dataclass(frozen=True, kw_only=True)
class Integrator:
    tolerance: float = 0.02
    """The error of a step, over the distance that it covers."""
    shift: float = 1e-5
    """As in `optimize`. A larger one damps the noise, and also the motion."""
    solver: str = "auto"

    def __post_init__(self) -> None:
        real_number("tolerance", self.tolerance, below=1)
        _ = self.sr

    @property
    def sr(self) -> Optimizer:
        return Optimizer(method="sr", solver=self.solver, shift=self.shift, max_step=None)


class TimeStepper:
    """Holds the state and the walkers. A step that fails changes neither."""

    def __init__(
        self, psi: State, hamiltonian: Changing, sampling: Sampling, integrator: Integrator
    ) -> None:
        if sampling.walkers not in (None, sampling.samples):
            raise ValueError("In real time each sample has its own walker. Leave `walkers` out.")
        self._hamiltonian, self._sr, self._tolerance = (
            hamiltonian,
            integrator.sr,
            integrator.tolerance,
        )
        self.state = check_space(psi, first := hamiltonian(0.0))
        self.sampler = MarkovChains(self.state, first, replace(sampling, walkers=None), 1)
        self.plan = plan_steps(self.state, self.sampler, self._sr)
        self.time, self.steps, self.strayed = 0.0, 0, 0.0
        self.length = _FIRST / self.plan.energy_scale
        """Of the next step."""
        self.configs: np.ndarray | None = None
        self._velocity: np.ndarray | None = None
        """At the end of the last step."""

    def progress(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        facts = {name: getattr(self, name) for name in ("time", "steps", "strayed", "length")}
        arrays = {"walkers": self.configs, "velocity": self._velocity}
        return facts, {name: x for name, x in arrays.items() if x is not None}

    def restore(self, facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
        self.time, self.strayed, self.length = (
            float(facts[x]) for x in ("time", "strayed", "length")
        )
        self.steps, self._velocity = int(facts["steps"]), arrays.get("velocity")
        self.configs = (
            self.sampler.check_configs(arrays["walkers"]) if "walkers" in arrays else None
        )

    def _samples(self, psi: State, time: float, configs: np.ndarray, like: Drawn | None) -> Samples:
        sampler = self.sampler
        if (hamiltonian := self._hamiltonian(time)) is not sampler.hamiltonian:
            check_space(psi, hamiltonian)
            sampler.hamiltonian, sampler.local_energies = hamiltonian, LocalValues(hamiltonian)
        drawn = draw(sampler, psi, configs, blur=self._sr.blur, step=self.steps, like=like)
        return Samples(psi, drawn, sampler, self.plan)

    def _solved(self, samples: Samples) -> np.ndarray:
        return samples._solve(1j * samples.local_energies, self._sr, {}, 1.0).change

    def _distance(self, samples: Samples, change: np.ndarray, time: float = 0.0) -> float:
        """The angle between a change of the parameters and the true motion over this time."""
        jacobian = samples._jacobian
        rows = jacobian.times(change) + jacobian.as_rows(1j * time * samples.local_energies)
        return math.sqrt(jacobian.ranks.sum(np.array([np.linalg.norm(to_numpy(rows)) ** 2]))[0])

    def step(self, until: float) -> None:
        """One step that ends at `until` or before."""
        psi, sampler, scale = self.state, self.sampler, self.plan.energy_scale
        configs = self.configs
        if configs is None or not self.steps or len(configs) != sampler.walkers:
            configs = warm_up(sampler, psi, configs)
        samples = self._samples(psi, self.time, configs, None)
        first = self._solved(samples)
        missed = self._distance(samples, first if self._velocity is None else self._velocity, 1.0)
        drawn, length = samples._drawn._replace(derivatives=[]), self.length
        slowest = _SLOWEST * scale * math.sqrt(psi.space.n_sites)
        allowed = self._tolerance * max(math.sqrt(samples.variance), slowest)
        while True:
            h = (until - self.time) / (left := math.ceil((until - self.time) / length * (1 - 1e-9)))
            del samples
            samples = self._samples(changed(psi, h / 2 * first), self.time + h / 2, configs, drawn)
            second = self._solved(samples)
            del samples
            end = changed(psi, h * (2 * second - first))
            third = self._solved(samples := self._samples(end, self.time + h, configs, drawn))
            error = sampler.ranks.broadcast(
                self._distance(samples, (first - 2 * second + third) / 6)
            )
            factor = 0.9 * math.sqrt(allowed / max(error, 1e-300)) if math.isfinite(error) else 0
            length = min(
                _LONGEST / scale, max(h * min(max(factor, 0.2), 2), length * (factor > length / h))
            )
            if error <= 2 * allowed:
                break
            if length < _SHORTEST / scale:
                raise NumericalFault(
                    f"At the time {self.time:g} no step is short enough for the tolerance. Raise "
                    "`shift` or `samples`."
                )
        self.state = changed(psi, h / 6 * (first + 4 * second + third))
        self.time = until if left == 1 else self.time + h
        self.configs, self._velocity, self.length = drawn.advance.configs, third, length
        self.strayed += h * missed
        self.steps += 1
