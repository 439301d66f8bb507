"""`flatray-vmc run`: start or resume, optimise with checkpoints, measure and report."""

import contextlib
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flatray.backend import place_of, to_numpy
from flatray.backend.gpus import is_out_of_memory
from flatray_vmc.driver import Stepper, StepRecord
from flatray_vmc.driver.setback import setback
from flatray_vmc.driver.stepper import Progress, averaged
from flatray_vmc.driver.trend import overshot, stalled, still_falling
from flatray_vmc.parallel import world
from flatray_vmc.run.directory import JOURNAL, RESULT, RunDirectory
from flatray_vmc.run.outcomes import Failed, Stopped, checking, on_root
from flatray_vmc.run.reading.problem import Problem, problems_of
from flatray_vmc.run.reading.settings import Settings, to_toml
from flatray_vmc.run.reporting import console, results
from flatray_vmc.run.running.measuring import further_results, measure
from flatray_vmc.run.running.restoring import restore, saved_result
from flatray_vmc.run.running.resuming import finished_stages, resumed, share_archive
from flatray_vmc.run.running.saved_work import BURN_IN, MEASUREMENT, START, JournalFile
from flatray_vmc.run.running.start_state import (
    build_operators,
    check_stages,
    first_state,
    lower_states,
    next_state,
    resumed_state,
)
from flatray_vmc.run.running.stopping import StopRequests
from flatray_vmc.sampling import NumericalFault
from flatray_vmc.states import State
from flatray_vmc.storage import Archive, state_archive


def run(settings: Settings, path: Path, stop: StopRequests) -> dict[str, Any]:
    """Bring the run in `path` to its end and return its result, or raise one of the outcomes."""
    directory = RunDirectory(path)
    with contextlib.ExitStack() as stack:
        job = Job(settings, directory, stop)
        on_root(lambda: stack.enter_context(directory.owned()))
        try:
            return job.run()
        except Exception as error:
            # The other ranks know nothing of it, so only rank 0's own can end in a checkpoint.
            if is_out_of_memory(error) and world().is_root:
                job.save_steps()
            raise


class Done:
    """A stepper with no steps left. It needs no derivatives, so any backend and budget do."""

    def __init__(self, psi: State, progress: Progress) -> None:
        self.state, self._progress = psi, progress
        self.steps, self.configs = progress[0]["step"], progress[1].get("walkers")

    def progress(self) -> Progress:
        return self._progress


class Job:
    stepper: Stepper | Done
    """That of the current stage. It counts the steps of that stage alone."""
    _begun_with: np.ndarray
    """The parameters at the start of that stage, or of the first checkpoint that holds them."""

    def __init__(self, settings: Settings, directory: RunDirectory, stop: StopRequests) -> None:
        self.settings, self.problems = settings, problems_of(settings)
        self.directory, self.stop = directory, stop
        self.finished: list[dict[str, Any]] = []
        """The results of the stages before the current one."""
        self.race: dict[str, Any] | None = None
        """The finalists and the warnings, if the start has won a race."""
        self._saved_at = time.monotonic()
        self._is_behind = False
        """Whether the log has steps that the checkpoint lacks."""
        self.journal = JournalFile(directory, JOURNAL, stop)

    @property
    def problem(self) -> Problem:
        return self.problems[len(self.finished)]

    @property
    def earlier_steps(self) -> int:
        return self.finished[-1]["steps"] if self.finished else 0

    @property
    def steps(self) -> int:
        return self.earlier_steps + self.stepper.steps

    @property
    def last_step(self) -> int:
        """Of the current stage."""
        return self.earlier_steps + self.problem.settings["optimize"]["steps"]

    def run(self) -> dict[str, Any]:
        found = share_archive(lambda: self.directory.read_checkpoint(console.warn))
        result = None
        if found is None:
            self._start()
        else:
            result = self._resume(*found)
        while result is None:
            if isinstance(self.stepper, Stepper):
                self._optimize(self.stepper)
            self._stop_if_asked()
            with self.journal.keeping(MEASUREMENT, self.steps, self.problem.settings):
                result = self._end_stage()
        console.say(results.as_text(result))
        console.say(f"Files       {self.directory.path}")
        return result

    def _start(self) -> None:
        on_root(self.directory.remove_partial_files)
        with self.journal.keeping(START, 0, self.problem.settings):
            psi, progress = first_state(self.problems)
            self.race = progress[0].get("race")
            self._take(psi, progress)
        on_root(self._save)
        self.stop.piece_done()

    def _resume(self, checkpoint: Archive, origin: Path) -> dict[str, Any] | None:
        """Returns the result if the run is already finished."""
        directory, asked = self.directory, self.settings
        saved, progress = checkpoint.header["run"], checkpoint.header["progress"]
        self.settings, changed, ignored = on_root(lambda: resumed(checkpoint, origin, asked))
        self.problems, self.race = problems_of(self.settings), progress.get("race")
        self.finished, done = finished_stages(progress), progress["step"]
        with checking():
            psi = resumed_state(self.problem, checkpoint, origin)
        own: Progress = {"step": done - self.earlier_steps}, checkpoint.arrays_in("progress")
        result = None if changed else on_root(lambda: saved_result(directory, progress))
        if result is None:
            problem, *later = left = self.problems[len(self.finished) :]
            build_operators(left)
            problem.check_work(psi, optimizing=False)
            if later:
                check_stages(later, next_state(problem, later[0], psi, None))
        self._take(psi, own)
        on_root(directory.remove_partial_files)
        on_root(lambda: directory.resume_from(checkpoint, origin, to_toml(saved)))
        key = f"stages.{self.problem.stage}." * bool(self.finished) + "optimize.steps"
        if ignored:
            console.warn(
                f"Their steps are done, so these changes are ignored: {'; '.join(ignored)}. "
                f"Raise {key} to go on, or choose another directory with --out."
            )
        if result is not None:
            console.say(f"Finished before, with {done} steps. Raise {key} to go on.")
            for message in result["warnings"]:
                console.warn(message)
            self.settings, final = saved, self._final_state(bool(result.get("kept_start")))
            on_root(lambda: restore(directory, self.problem, result, self._archive(final)))
            on_root(self.journal.remove)
            return result
        console.say(f"Resuming {directory.path} after step {done} of {self.last_step}.")
        for change in changed:
            console.say(f"Changed: {change}")
        # In this order, a kill never leaves a checkpoint with a result whose files are gone.
        if saved != self.settings or progress.get("result"):
            on_root(self._write_checkpoint)
        on_root(directory.retire_result)
        return None

    def _final_state(self, is_start: bool = False) -> State:
        psi = self.stepper.state
        with checking():
            if is_start:
                return psi.with_parameters(place_of(psi.parameters).put(self._begun_with))
            return averaged(psi, self.stepper.progress())

    def _take(self, psi: State, progress: Progress) -> None:
        problem = self.problem
        with checking():
            saved = progress[1].get("start")
            is_saved = saved is not None and saved.shape == tuple(psi.parameters.shape)
            start = saved if is_saved else averaged(psi, progress).parameters
            self._begun_with = np.array(to_numpy(start))
        if progress[0]["step"] >= problem.settings["optimize"]["steps"]:
            self.stepper = Done(psi, progress)
            return
        with checking():
            self.stepper = Stepper(
                psi,
                problem.hamiltonian,
                problem.sampling,
                problem.optimizer,
                progress,
                lower_states(problem),
            )

    def _optimize(self, stepper: Stepper) -> None:
        # Only the first step of a launch or a stage may have a burn-in.
        keeping: contextlib.AbstractContextManager[None]
        keeping = self.journal.keeping(BURN_IN, self.steps, self.problem.settings)
        console.say(f"Optimising: {stepper.plan}.")
        with console.step_progress(self.steps, self.last_step) as show:
            while self.steps < self.last_step:
                self._stop_if_asked()
                try:
                    with keeping:
                        record = replace(stepper.step(), step=self.steps)
                except NumericalFault as fault:
                    on_root(self.save_steps)
                    raise Failed(f"{fault} {self._where_saved()}") from fault
                on_root(lambda record=record: self._record(record))  # type: ignore[misc]
                show(record)
                for note in record.notes:
                    console.warn(f"step {record.step}: {note}")
                keeping = contextlib.nullcontext()
                self.stop.piece_done()
        on_root(self.save_steps)

    def _end_stage(self) -> dict[str, Any] | None:
        """Measure the state. Returns the run's result, or else begins the next stage."""
        on_root(self.directory.require_owner)
        problem, stepper, is_last = self.problem, self.stepper, self.problem is self.problems[-1]
        directory = self.directory if is_last else self.directory.of_stage(problem.stage)
        log = on_root(lambda: self.directory.records()[self.earlier_steps :])
        psi, note = self._final_state(), None
        # An excited state may well have to rise above its start.
        if not problem.settings["optimize"].get("orthogonal_to"):
            states = self._final_state(is_start=True), psi
            with console.status("comparing the result with its start"):
                note = setback(states, problem.hamiltonian, problem.sampling, stepper.configs, log)
            psi = states[not note]
        on_root(lambda: directory.write_state(self._archive(psi)))
        measurement = measure(problem, psi, stepper.configs)
        projected = further_results(problem, psi, stepper.configs)
        on_root(self.directory.require_owner)
        result = results.summary(problem, psi, measurement, self.steps) | projected
        result["still_falling"] = still_falling([line["energy"] for line in log])
        result["kept_start"] = bool(note)
        if problem.settings["state"].get("lanczos"):
            note = overshot(self.finished[-1], result)
        elif not note and not result["still_falling"]:
            note = stalled(log, problem.optimizer.max_step, problem.hamiltonian, psi)
        if note:
            console.warn(note)
            result["warnings"] = [*result["warnings"], note]
        if self.race:
            result["race"] = self.race
            result["warnings"] = [*result["warnings"], *self.race["warnings"] * (not self.finished)]
        result["chi_by_step"] = results.chi_by_step(log)
        stages = [*self.finished, results.of_stage(problem, psi, result)]
        result |= results.of_stages(stages) if is_last and self.finished else {}
        on_root(lambda: results.write_observables(directory, result, measurement))
        if is_last:
            on_root(lambda: self._write_checkpoint(result))
            on_root(lambda: results.write_plots(directory, problem, result))
            # Last, because its presence tells others that the run is finished.
            on_root(lambda: directory.write_json(RESULT, result))
            on_root(self.journal.remove)
            if hint := results.hint_of_translations(problem):
                console.say(hint)
            return result
        console.say(results.stage_line(stages[-1]))
        self.finished = stages
        console.say(f"Stage {self.problem.stage}: {self.problem.ansatz}.")
        psi = next_state(problem, self.problem, psi, console.warn)
        walkers = {} if stepper.configs is None else {"walkers": stepper.configs}
        self._take(psi, ({"step": 0}, walkers))
        on_root(self._save)
        self.stop.piece_done()
        return None

    def _stop_if_asked(self) -> None:
        if reason := self.stop.reason():
            on_root(self.save_steps)
            raise Stopped(f"Stopped by {reason}. {self._where_saved()} Run again to continue.")

    def _where_saved(self) -> str:
        return f"Step {self.steps} is saved in {self.directory.path}."

    # The rest runs on rank 0 only.

    def _record(self, record: StepRecord) -> None:
        stage = {"stage": self.problem.stage} if self.finished else {}
        self.directory.append_to_log(record.to_dict() | stage)
        self._is_behind = True
        if time.monotonic() - self._saved_at >= self.settings["compute"]["checkpoint_interval"]:
            self._save()

    def save_steps(self) -> None:
        if self._is_behind:
            self._save()

    def _save(self) -> None:
        self._write_checkpoint()
        self.journal.remove()

    def _write_checkpoint(self, result: dict[str, Any] | None = None) -> None:
        checkpoint = self._archive(self.stepper.state, optimizer=True)
        checkpoint.header["progress"]["result"] = result
        self.directory.write_checkpoint(checkpoint, to_toml(self.settings))
        self._is_behind, self._saved_at = False, time.monotonic()

    def _archive(self, psi: State, *, optimizer: bool = False) -> Archive:
        state, arrays = (
            state_archive(psi),
            {**self.stepper.progress()[1], "start": self._begun_with},
        )
        facts: dict[str, Any] = {"step": self.steps}
        facts |= {k: x for k, x in (("stages", self.finished), ("race", self.race)) if x}
        kept = {f"progress/{k}": x for k, x in arrays.items() if optimizer or k == "walkers"}
        header = {**state.header, "run": self.settings, "progress": facts}
        return Archive(header, state.arrays | kept)
