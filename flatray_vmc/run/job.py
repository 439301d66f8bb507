"""`flatray-vmc run`: start or resume, optimise with checkpoints, measure and report."""

import contextlib
import time
from pathlib import Path
from typing import Any

from flatray_vmc.driver import Stepper, StepRecord
from flatray_vmc.driver.stepper import Progress, averaged
from flatray_vmc.run import console, report
from flatray_vmc.run.directory import RESULT, RunDirectory
from flatray_vmc.run.initial import first_state, resumed_state
from flatray_vmc.run.outcomes import Failed, Stopped, checking, on_root
from flatray_vmc.run.problem import Problem
from flatray_vmc.run.resuming import changes, share_archive
from flatray_vmc.run.settings import Settings, to_toml
from flatray_vmc.run.stopping import StopRequests
from flatray_vmc.sampling import NumericalFault
from flatray_vmc.states import State
from flatray_vmc.storage import STATE_FILE, Archive, state_archive

_ROOM_FOR_A_STEP = 1.5
"""A step may take this many times as long as the one before, and still end within the limit."""


def run(settings: Settings, path: Path) -> None:
    """Bring the run in `path` to its end, or raise one of the outcomes."""
    stop, directory = StopRequests(), RunDirectory(path)
    with stop.listening(), contextlib.ExitStack() as stack:
        problem = Problem(settings)
        on_root(lambda: stack.enter_context(directory.owned()))
        Job(problem, directory, stop).run()


class Done:
    """A stepper with no steps left. It needs no derivatives, so any backend and budget do."""

    def __init__(self, psi: State, progress: Progress) -> None:
        self.state, self._progress = psi, progress
        self.steps, self.configs = progress[0]["step"], progress[1].get("walkers")

    def progress(self) -> Progress:
        return self._progress


class Job:
    stepper: Stepper | Done

    def __init__(self, problem: Problem, directory: RunDirectory, stop: StopRequests) -> None:
        self.problem, self.directory, self.stop = problem, directory, stop
        self.settings = problem.settings
        self._saved_step, self._saved_at = -1, time.monotonic()
        # The limit counts once this launch has done some work, so that relaunching always ends.
        self._wall_time: float | None = None

    def run(self) -> None:
        found = share_archive(lambda: self.directory.read_checkpoint(console.warn))
        result = None
        if found is None:
            self._start()
        else:
            result = self._resume(*found)
        if result is None:
            if isinstance(self.stepper, Stepper):
                self._optimize(self.stepper)
            result = self._measure()
        report.print_result(result)
        console.say(f"Files       {self.directory.path}")

    def _start(self) -> None:
        self._take(*first_state(self.problem, self._stop_unsaved))
        on_root(self.directory.remove_partial_files)
        on_root(self._save)
        self._wall_time = self.settings["compute"].get("wall_time")

    def _resume(self, checkpoint: Archive, origin: Path) -> dict[str, Any] | None:
        """Returns the result if the run is already finished."""
        problem, directory = self.problem, self.directory
        saved = checkpoint.header["run"]
        changed = on_root(lambda: changes(saved, self.settings, directory.path))
        with checking():
            psi = resumed_state(problem, checkpoint, origin)
        self._take(psi, (checkpoint.header["progress"], checkpoint.arrays_in("progress")))
        done, steps = self.stepper.steps, self.settings["optimize"]["steps"]
        on_root(directory.remove_partial_files)
        on_root(lambda: directory.resume_from(checkpoint, origin, to_toml(saved)))
        self._saved_step = done
        unused = [x for x in changed if x.startswith("optimize.") and done >= steps]
        if unused:
            console.warn(
                f"No step is left, so these changes are ignored: {'; '.join(unused)}. Raise "
                "optimize.steps to go on with them, or choose another directory with --out."
            )
            # The files must not credit the state to settings that never touched it.
            self.settings = {**self.settings, "optimize": {**saved["optimize"], "steps": steps}}
            changed = [x for x in changed if x not in unused]
        result = on_root(lambda: directory.read_json(RESULT))
        if result and result.get("steps") == done >= steps and not changed:
            console.say(f"Finished before, with {done} steps. Raise optimize.steps to go on.")
            for message in result["warnings"]:
                console.warn(message)
            return result
        problem.check_work(psi, optimizing=False)
        console.say(f"{problem.title}\nResuming {directory.path} after step {done} of {steps}.")
        for change in changed:
            console.say(f"Changed: {change}")
        on_root(directory.retire_result)
        if saved != self.settings:
            on_root(self._save)
        return None

    def _take(self, psi: State, progress: Progress) -> None:
        problem = self.problem
        if progress[0]["step"] >= self.settings["optimize"]["steps"]:
            self.stepper = Done(psi, progress)
            return
        with checking():
            self.stepper = Stepper(
                psi, problem.hamiltonian, problem.sampling, problem.optimizer, progress
            )

    def _optimize(self, stepper: Stepper) -> None:
        steps, seconds = self.settings["optimize"]["steps"], 0.0
        console.say(f"Optimising: {stepper.plan}.")
        with console.step_progress(stepper.steps, steps) as show:
            while stepper.steps < steps:
                self._stop_if_asked(_ROOM_FOR_A_STEP * seconds)
                try:
                    record = stepper.step()
                except NumericalFault as fault:
                    on_root(self._save_if_behind)
                    raise Failed(f"{fault} {self._where_saved()}") from fault
                on_root(lambda record=record: self._record(record))  # type: ignore[misc]
                show(record)
                for note in record.notes:
                    console.warn(f"step {record.step}: {note}")
                seconds = record.seconds
                self._wall_time = self.settings["compute"].get("wall_time")
        on_root(self._save_if_behind)

    def _measure(self) -> dict[str, Any]:
        self._stop_if_asked()
        problem, directory, stepper = self.problem, self.directory, self.stepper
        with checking():
            psi = averaged(stepper.state, stepper.progress())
        on_root(lambda: self._archive(psi, optimizer=False).write(directory.path / STATE_FILE))
        measurement = problem.measure(psi, stepper.configs, self._stop_if_asked)
        result = report.summary(problem, psi, measurement, stepper.steps)
        on_root(lambda: report.write_observables(directory, result, measurement))
        on_root(lambda: report.write_plots(directory, problem, result))
        # Last, because its presence marks the run as finished.
        on_root(lambda: directory.write_json(RESULT, result))
        return result

    def _stop_if_asked(self, seconds_needed: float = 0.0) -> None:
        if reason := self.stop.reason(self._wall_time, seconds_needed):
            on_root(self._save_if_behind)
            raise Stopped(f"Stopped by {reason}. {self._where_saved()} Run again to continue.")

    def _stop_unsaved(self) -> None:
        if reason := self.stop.reason():
            raise Stopped(f"Stopped by {reason} before the start state was ready. Run again.")

    def _where_saved(self) -> str:
        return f"Step {self.stepper.steps} is saved in {self.directory.path}."

    # The rest runs on rank 0 only.

    def _record(self, record: StepRecord) -> None:
        self.directory.append_to_log(record.to_dict())
        if time.monotonic() - self._saved_at >= self.settings["compute"]["checkpoint_interval"]:
            self._save()

    def _save_if_behind(self) -> None:
        if self._saved_step != self.stepper.steps:
            self._save()

    def _save(self) -> None:
        self.directory.write_checkpoint(self._archive(self.stepper.state), to_toml(self.settings))
        self._saved_step, self._saved_at = self.stepper.steps, time.monotonic()

    def _archive(self, psi: State, *, optimizer: bool = True) -> Archive:
        state, (facts, arrays) = state_archive(psi), self.stepper.progress()
        kept = {f"progress/{k}": x for k, x in arrays.items() if optimizer or k == "walkers"}
        header = {**state.header, "run": self.settings, "progress": facts}
        return Archive(header, state.arrays | kept)
