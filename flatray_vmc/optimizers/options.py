"""What a user can say about the optimiser."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from flatray_vmc.optimizers.rules import RULES
from flatray_vmc.optimizers.solvers import SOLVERS
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.validation import one_of, real_number, whole_number

METHODS = {"sr": 0.0, "minsr": 0.0, "spring": 0.5, "march": 0.5, "adam": 0.0, "sgd": 0.0}
"""Each with its default momentum."""

SCHEDULES = {
    "constant": lambda x: 1.0,
    "sqrt": lambda x: (1 + x) ** -0.5,
    "inverse": lambda x: 1 / (1 + x),
    "exponential": lambda x: math.exp(-x),
    "cosine": lambda x: 0.05 + 0.95 * math.cos(math.pi / 2 * min(x, 1)) ** 2,
}
"""Factors on the learning rate, by x = steps done / decay_steps. None knows the length of the
run, so a run that is continued equals one that was long from the start."""

SHIFT, SCHEDULE, DECAY_STEPS = 2e-3, "sqrt", 40
_RATE = 0.3
_ADAM_RATE = 0.02


@dataclass(frozen=True, kw_only=True)
class Optimizer:
    method: str | Callable[..., Any] = "spring"
    """One of "sr", "minsr" (SR with the solver "samples"), "spring", "march", "adam" or "sgd";
    or a rule of your own, `rule(samples, memory) -> direction`."""
    solver: str = "auto"
    """The space in which the linear system is solved: "parameters" or "samples", or "iterative"
    to build no matrix. "auto" takes the smaller matrix, if it fits."""
    learning_rate: float | None = None
    """For SR, the step in imaginary time. By default, set by the Hamiltonian's energy scale."""
    shift: float | None = None
    """Added to the diagonal, in units of the median |d log psi|^2 per site. By default 0.002.
    With the default schedule, it rises where the steps would fit the noise of their samples."""
    momentum: float | None = None
    """For "spring" and "march"."""
    schedule: str | Callable[[int], float] | None = None
    """One of "constant", "sqrt", "inverse", "exponential" or "cosine"; or a function from the
    number of steps done to a factor on the learning rate. By default it is "sqrt", and unless
    `learning_rate` or `decay_steps` is given, it waits while the gain outweighs the noise."""
    decay_steps: int | None = None
    """By default 40."""
    max_step: float | None = 0.05
    """Bounds the distance that one step moves the state, per square root of the sites."""
    blur: float = 0.9
    """How often a sample tries one of the Hamiltonian's moves, and is reweighted. That finds the
    small amplitudes on which much of the gradient lies. With 0, the samples follow |psi|^2."""
    average: float = 0.1
    """The result is a running mean of the parameters, which trails by about this share of the
    steps. It cancels much of their noise. With 0, the result is the last step's."""

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "solver": one_of("solver", self.solver, ("auto", *SOLVERS)),
            "blur": real_number("blur", self.blur, below=1, allow_zero=True),
            "average": real_number("average", self.average, below=1, allow_zero=True),
        }
        if not callable(self.method):
            checked["method"] = one_of("method", self.method, METHODS)
        if not (self.schedule is None or callable(self.schedule)):
            checked["schedule"] = one_of("schedule", self.schedule, SCHEDULES)
        if self.shift is not None:
            checked["shift"] = real_number("shift", self.shift, allow_zero=True)
        if self.decay_steps is not None:
            checked["decay_steps"] = whole_number("decay_steps", self.decay_steps, 1)
        for name in ("learning_rate", "max_step"):
            if getattr(self, name) is not None:
                checked[name] = real_number(name, getattr(self, name))
        if self.momentum is not None:
            checked["momentum"] = real_number("momentum", self.momentum, below=1, allow_zero=True)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.momentum and not METHODS.get(str(self.method)):
            raise ValueError(
                f"momentum={self.momentum} has no meaning for method={self.method!r}. "
                "Leave it out, or use 'spring' or 'march'."
            )
        if self.method == "minsr" and self.solver not in ("auto", "samples"):
            raise ValueError(
                f"method='minsr' is SR with solver='samples', not {self.solver!r}. Use method='sr'."
            )

    @property
    def carried(self) -> float:
        """The momentum in use."""
        return METHODS.get(str(self.method), 0.0) if self.momentum is None else self.momentum

    @property
    def is_paced(self) -> bool:
        """Whether a `Pace` sets the schedule's clock, and the shift unless that is given."""
        is_natural = not callable(self.method) and self.method not in RULES
        given = self.learning_rate, self.schedule, self.decay_steps
        return is_natural and all(x is None for x in given)

    def rate(self, steps_done: float, energy_scale: float, unit: float = 1.0) -> float:
        """`unit` is |d log psi|^2 per site, the scale of the parameters that only SR takes out."""
        defaults = {"sgd": _RATE / energy_scale / unit, "adam": _ADAM_RATE / math.sqrt(unit)}
        initial = self.learning_rate or defaults.get(str(self.method), _RATE / energy_scale)
        if not callable(self.schedule):
            x = steps_done / (self.decay_steps or DECAY_STEPS)
            return initial * SCHEDULES[self.schedule or SCHEDULE](x)
        factor = self.schedule(int(steps_done))
        return initial * real_number(f"schedule({steps_done})", factor, allow_zero=True)

    def kept_in_mean(self, steps_done: int) -> float:
        """The weight of the old mean when the parameters of the next step join it."""
        return 1 - 1 / max(1.0, self.average * (steps_done + 1))


def energy_scale(hamiltonian: Hamiltonian) -> float:
    """The width of the spectrum per square root of the sites, from fixed random configurations."""
    space = hamiltonian.space
    configs = space.random(np.random.Generator(np.random.Philox(0)).random((256, space.n_sites)))
    diagonal, connections = hamiltonian.connections(configs)
    variance = np.var(diagonal) + sum((abs(c.weights) ** 2).sum(0).mean() for c in connections)
    return math.sqrt(variance / space.n_sites) if variance > 1e-20 * abs(diagonal[0]) ** 2 else 1.0
