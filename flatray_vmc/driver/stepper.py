"""An optimisation, one step at a time, with all its progress as plain data."""

import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from flatray.backend import backend_of, place_of, to_numpy
from flatray_vmc.driver.distance import changed
from flatray_vmc.driver.excited import LowerStates, resampled
from flatray_vmc.driver.plan import OPTIMIZING_LENGTH, plan_steps
from flatray_vmc.driver.samples import MEMORY, Samples
from flatray_vmc.driver.weighted_samples import Drawn, draw
from flatray_vmc.driver.working_chi import WorkingChi
from flatray_vmc.optimizers import Optimizer
from flatray_vmc.optimizers.pace import Pace
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.sampling import MarkovChains, NumericalFault, Sampling, check_space
from flatray_vmc.sampling.burn_in import warm_up
from flatray_vmc.sampling.statistics import to_json
from flatray_vmc.states import State
from flatray_vmc.wavefunction.duck_typing import as_given, as_state

Progress = tuple[Mapping[str, Any], Mapping[str, np.ndarray]]


@dataclass(frozen=True)
class StepRecord:
    """One step. The energy is that of the state before its update."""

    step: int
    energy: float
    error: float
    variance: float
    acceptance: float
    learning_rate: float
    step_length: float
    solver: str
    iterations: int
    notes: tuple[str, ...]
    """The fallbacks that this step needed."""
    seconds: float
    chi: int | str | None = None
    """That of the local energies and the derivatives."""
    sweep_chi: int | str | None = None
    lower_weight: float | None = None
    """With `orthogonal_to`: the sum of the squared overlaps, as this step's samples see it."""

    def to_dict(self) -> dict[str, Any]:
        row = to_json(asdict(self))
        return {key: x for key, x in row.items() if key != "lower_weight" or x is not None}


def _saved_history(psi: State, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    size, is_complex = (
        psi.parameters.shape[0],
        backend_of(psi.parameters).is_complex(psi.parameters),
    )
    history = {name: np.asarray(x) for name, x in arrays.items() if name.startswith(MEMORY)}
    for name in {"direction", "fluctuation", "to_mean"} & set(arrays):
        saved = np.asarray(arrays[name])
        dtype = complex if is_complex and name != "fluctuation" else float
        fits = saved.shape == (size,) and np.can_cast(saved.dtype, dtype)
        if not fits or not np.isfinite(saved).all():
            raise ValueError(
                f"The optimiser's saved {name} ({saved.dtype}, {saved.shape}) is damaged, or does "
                f"not belong to this state of {size} parameters. To change between a real and a "
                "complex dtype, begin a new run with start.from."
            )
        history[name] = saved.astype(dtype)
    if "pace" in arrays:
        history["pace"] = np.array(Pace.from_array(np.asarray(arrays["pace"])))
    return history


def averaged(psi: State, progress: Progress) -> State:
    """The result of an optimisation that has reached `psi`: the running mean of its parameters."""
    to_mean = _saved_history(psi, progress[1]).get("to_mean")
    if to_mean is None:
        return psi
    return as_given(changed(as_state(psi), to_mean))


class Stepper:
    """Holds the state, the walkers and the optimiser's history. A step that fails changes none."""

    def __init__(
        self,
        psi: State,
        hamiltonian: Hamiltonian,
        sampling: Sampling,
        optimizer: Optimizer,
        progress: Progress | None = None,
        orthogonal_to: Any = (),
    ) -> None:
        psi = check_space(psi, hamiltonian)
        self.lower = LowerStates(orthogonal_to, hamiltonian, sampling)
        """If there are any, the state may well have to rise above its start."""
        self.sampler = MarkovChains(psi, hamiltonian, sampling, OPTIMIZING_LENGTH)
        self.plan = plan_steps(psi, self.sampler, optimizer)  # The largest chi must fit too.
        self.hamiltonian, self.optimizer, self.steps = hamiltonian, optimizer, 0
        self.configs: np.ndarray | None = None
        self._history: dict[str, np.ndarray] = {}
        ranks = self.sampler.ranks
        if ranks.size > 1:
            shared = ranks.copy_from_root(np.array(to_numpy(psi.parameters)))
            psi = psi.with_parameters(place_of(psi.parameters).put(shared))
        self._state, self._chi = psi, WorkingChi()
        if progress is not None:
            self._restore(*progress)
        self._working = self._planned(self._chi)
        plain = [callable(x) or x for x in vars(optimizer).values()]
        ranks.require_equal("the optimiser or its step", (plain, self.steps))

    @property
    def state(self) -> Any:
        return as_given(self._state)

    def progress(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """JSON and host arrays from which, with the state, a new stepper goes on alike."""
        arrays = dict(self._history)
        if self.configs is not None:
            arrays["walkers"] = self.configs.astype(np.uint8)
        if self._chi != WorkingChi():
            arrays["chi"] = self._chi.to_array()
        return {"step": self.steps}, arrays

    def _restore(self, facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
        self.steps = facts.get("step", -1)
        if type(self.steps) is not int or self.steps < 0:
            raise ValueError(f"The saved step {self.steps!r} is not a count of steps.")
        if "walkers" in arrays:
            self.configs = self.sampler.check_configs(arrays["walkers"])
        self._history = _saved_history(self.state, arrays)
        if "chi" in arrays:
            self._chi = WorkingChi.from_array(np.asarray(arrays["chi"]))

    def _planned(self, chi: WorkingChi) -> State:
        """The state at that chi, with the chunks sized for it and for its check."""
        psi, working = self._state, chi.state(self._state)
        if psi.chi_is_auto and psi.cheaper_chis:
            self.plan = plan_steps(chi.larger_state(psi, working), self.sampler, self.optimizer)
        return working

    def _draw(self) -> tuple[Drawn, State, WorkingChi]:
        """Samples that are worth a step, their state, and the chi with which to go on."""
        sampler, psi, working, chi = self.sampler, self._state, self._working, self._chi
        configs, blur, redrawn = self.configs, self.optimizer.blur, 0
        # Walkers given before the first step come from another state.
        unsettled = configs is None or len(configs) != sampler.walkers or not self.steps
        while True:
            # Without blur, a cheap sweep onto a node would end the run.
            sampler.sweep_chi = chi.sweep_chi(working) if blur else None
            raised = chi.raised(psi, working, sampler.sweep_chi)
            try:
                if unsettled or configs is None:
                    configs = warm_up(sampler, working, configs, self.steps)
                drawn = draw(sampler, working, configs, blur=blur, step=self.steps)
            except NumericalFault:  # A small chi of ours is the first suspect.
                if raised is None:
                    raise
            else:
                if raised is None or not drawn.notes:
                    raised, worthless = chi.checked(sampler, psi, working, drawn, self.steps)
                    if not worthless:
                        return drawn, working, raised.after_first_offence(self._chi, redrawn)
                del drawn
            redrawn += raised.energies.least != chi.energies.least
            chi, working = raised, self._planned(raised)

    def step(self) -> StepRecord:
        """Sample, and update the state."""
        begun, sampler = time.perf_counter(), self.sampler
        sampler.warnings.clear()
        drawn, psi, chi = self._draw()
        samples = Samples(psi, drawn, sampler, self.plan)
        lower_weight = None
        if self.lower:
            samples.local_energies, lower_weight = self.lower.steered(sampler, psi, drawn)
        state, update, rate = samples._step(self.optimizer, self._history, self.steps)
        walkers = drawn.advance.configs
        if self.lower:
            walkers = resampled(sampler, psi, state, walkers, self.steps)
        record = StepRecord(
            step=self.steps + 1,
            energy=samples.energy,
            error=samples.error,
            variance=samples.variance,
            acceptance=samples.acceptance,
            learning_rate=rate,
            step_length=update.length,
            solver=self.plan.solver,
            iterations=update.iterations,
            notes=(*sampler.warnings, *drawn.notes, *update.notes),
            seconds=time.perf_counter() - begun,
            chi=psi.chi,
            sweep_chi=sampler.sweep_chi or psi.chi,
            lower_weight=lower_weight,
        )
        history = update.history
        if kept := self.optimizer.kept_in_mean(self.steps):
            history["to_mean"] = kept * (self._history.get("to_mean", 0) - update.change)
        is_own = psi is self._state
        self._state = state if is_own else self._state.with_parameters(state.parameters)
        stays = chi.energies.least == self._chi.energies.least and psi is self._working
        self._working, self._chi = state if stays else self._planned(chi), chi
        self.configs, self._history = walkers, history
        self.steps += 1
        return record
