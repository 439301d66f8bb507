"""`optimize`: a loop over a stepper."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
from tqdm.auto import tqdm

from flatray_vmc import presentation
from flatray_vmc.driver.excited import still_overlapping
from flatray_vmc.driver.setback import setback
from flatray_vmc.driver.stepper import Progress, Stepper, StepRecord, averaged
from flatray_vmc.driver.trend import ConvergenceWarning, stalled, still_falling
from flatray_vmc.optimizers import Optimizer
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.sampling import NumericalFault, Sampling, SamplingWarning, check_space
from flatray_vmc.states import State
from flatray_vmc.validation import whole_number

S = TypeVar("S", bound=State)


class _End(NamedTuple):
    """All that a run needs to go on."""

    state: Any
    progress: Progress
    options: dict[str, Any]


@dataclass(frozen=True, repr=False)
class Optimization(Generic[S]):
    state: S
    """The mean over the last steps; see `Optimizer.average`. Or the start, if that is lower."""
    history: tuple[StepRecord, ...]
    configs: np.ndarray | None
    """The last walkers, a good `start` for `measure`."""
    _end: _End | None = None

    def __repr__(self) -> str:
        last = "".join(f", last energy {r.energy:.6f} +/- {r.error:.2g}" for r in self.history[-1:])
        return f"<Optimization of {len(self.history)} steps{last}>"

    def _repr_html_(self) -> str:
        rows = [
            [x.step, presentation.brief(x.energy, x.error), x.variance, x.acceptance, x.seconds]
            for x in self.history
        ]
        header = ["step", "energy", "variance", "acceptance", "seconds"]
        return presentation.html_table(f"Optimization of {len(rows)} steps", header, rows)

    def table(self) -> dict[str, list[Any]]:
        """Columns with a row for each step, as `pandas.DataFrame` takes them."""
        table = {x.name: [getattr(r, x.name) for r in self.history] for x in fields(StepRecord)}
        if not any(x is not None for x in table["lower_weight"]):
            del table["lower_weight"]
        return table | {"notes": [" ".join(notes) for notes in table["notes"]]}

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the energy of each step within its error bars, and return matplotlib's axes."""
        table = self.table()
        return presentation.draw_curve(table["step"], table["energy"], table["error"], ax)


def optimize(
    psi: S | Optimization[S],
    hamiltonian: Hamiltonian,
    *,
    steps: int = 200,
    start: Any = None,
    orthogonal_to: Sequence[State] | None = None,
    progress: bool = False,
    callback: Callable[[StepRecord, S], object] | None = None,
    **options: Any,
) -> Optimization[S]:
    """Lower the energy of `psi`, and return the new state with a record of each step.

    `options` are the fields of `Sampling` (samples, walkers, sweeps, burn_in, moves, seed, memory,
    threads, kernels) and of `Optimizer` (method, solver, learning_rate, shift, momentum, schedule,
    decay_steps, max_step, blur, average). Walkers begin at the configurations `start`, or at
    random, and are burnt in either way. `callback(record, state)` runs on every rank after each
    step; if it returns True on any, the run ends. `progress` shows a bar. A `NumericalFault`
    carries the steps so far as `result`.

    With `orthogonal_to`, the result is the lowest state that is orthogonal to those: an excited
    state, if they are all the lower ones. They may be of any ansatz.

    Given an earlier result for `psi`, the run goes on for `steps` more steps as if it had never
    stopped: with its walkers, schedule, momentum, random numbers, and the options not given anew.
    """
    steps = whole_number("steps", steps, 0)
    history: list[StepRecord] = []
    given: Any = None
    begun: Progress | None = None if start is None else ({"step": 0}, {"walkers": start})
    if isinstance(psi, Optimization):
        if start is not None or psi._end is None:
            raise ValueError(
                "Only a result of `optimize` can go on, and with its own walkers. For others, "
                "pass its `.state`."
            )
        history, given, (psi, begun, earlier) = list(psi.history), psi.state, psi._end
        options = earlier | options
    kept = options.pop("orthogonal_to", ())
    lower = kept if orthogonal_to is None else orthogonal_to
    sampling, optimizer = split_options(options, Sampling, Optimizer)
    if start is not None:
        sampling = sampling.starting_at(check_space(psi, hamiltonian).space, start)
        options = options | {"seed": sampling.seed}
    stepper = Stepper(cast(S, psi), hamiltonian, sampling, optimizer, begun, lower)
    options = options | {"orthogonal_to": tuple(stepper.lower.states)}
    ranks = stepper.sampler.ranks
    hamiltonian.warn_of_free_numbers()

    def result() -> Optimization[S]:
        state = averaged(stepper.state, stepper.progress())
        return Optimization(
            cast(S, state),
            tuple(history),
            stepper.configs,
            _End(stepper.state, stepper.progress(), options),
        )

    given, done = result().state if given is None else given, len(history)
    with tqdm(total=steps, unit="step", disable=not (progress and ranks.is_root)) as bar:
        for _ in range(steps):
            try:
                record = stepper.step()
            except NumericalFault as fault:
                fault.result = result()
                raise
            history.append(record)
            bar.set_postfix_str(f"E = {record.energy:.5f} +/- {record.error:.2g}", refresh=False)
            bar.update()
            for note in record.notes if ranks.is_root else ():
                warnings.warn(f"While optimising: {note}", SamplingWarning, stacklevel=2)
            if callback is not None:
                answer = callback(record, cast(S, stepper.state))
                if ranks.any(answer is True or answer is np.True_):
                    break
    found, rows = result(), list(map(vars, history))
    if stepper.lower:  # A start that overlaps with them lies too low, and is no fallback.
        weights = [x.lower_weight for x in history]
        trend = still_overlapping(weights, len(stepper.lower), stepper.plan.samples)
    elif trend := setback((given, found.state), hamiltonian, sampling, found.configs, rows[done:]):
        found = replace(found, state=given)
    trend = trend or still_falling([x.energy for x in history])
    trend = trend or stalled(rows, optimizer.max_step, hamiltonian, found.state)
    if steps and ranks.is_root and trend:
        warnings.warn(trend, ConvergenceWarning, stacklevel=2)
    return found


def split_options(options: dict[str, Any], *records: Any) -> list[Any]:
    """One instance of each dataclass, from their mixed fields."""
    names = [[field.name for field in fields(record)] for record in records]
    known = [name for group in names for name in group]
    for key in options:
        if key not in known:
            close = difflib.get_close_matches(key, known, n=1)
            advice = f"Did you mean {close[0]!r}?" if close else f"Use {', '.join(known)}."
            raise TypeError(f"Unknown option {key!r}. {advice}")
    return [
        record(**{name: options[name] for name in group if name in options})
        for record, group in zip(records, names, strict=True)
    ]
