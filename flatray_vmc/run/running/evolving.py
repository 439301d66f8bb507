"""[evolve]: real time, with a checkpoint of its own beside the ground state's."""

import contextlib
import functools
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flatray_vmc.driver.evolution import Evolver, checked_times
from flatray_vmc.driver.time_stepper import Changing, Integrator
from flatray_vmc.parallel import world
from flatray_vmc.physics import Hamiltonian, Operator, Space
from flatray_vmc.run.directory import EVOLUTION, RunDirectory, unless_edited
from flatray_vmc.run.outcomes import Failed, Stopped, checking, on_root
from flatray_vmc.run.reading.model import build_hamiltonian, build_space
from flatray_vmc.run.reading.problem import Problem, problems_of
from flatray_vmc.run.reading.settings import Settings
from flatray_vmc.run.reading.studies import Study
from flatray_vmc.run.reading.terms import build_operator
from flatray_vmc.run.reading.values import as_numbers
from flatray_vmc.run.reporting import console, studies
from flatray_vmc.run.running.resuming import share_archive, with_effect
from flatray_vmc.run.running.start_state import blank_state
from flatray_vmc.run.running.stopping import StopRequests
from flatray_vmc.sampling import NumericalFault
from flatray_vmc.start.applied import applied
from flatray_vmc.storage import STATE_FILE, Archive, state_archive, state_from

_FREE = ("times", "samples", "measured_samples", "tolerance", "shift", "solver")
"""These may change from launch to launch."""


class Evolving:
    """Making one checks its input, before the ground state takes its time."""

    def __init__(self, study: Study, settings: Settings) -> None:
        assert study.evolve is not None
        self._table, self._problem = study.evolve, problems_of(settings)[-1]
        with checking("In [evolve]: "):
            changes = {f"model.{key}": x for key, x in self._table.get("model", {}).items()}
            self._after = study.settings(changes)
            if build_space(self._after) != build_space(settings):
                raise ValueError("evolve.model changes the sites or their numbers. Use `apply`.")
            checked_times(self._table["times"])
            self._integrator = Integrator(**{k: self._table[k] for k in _FREE[3:]})
            self._started(None if self.is_product else blank_state(problems_of(settings)))

    @property
    def is_product(self) -> bool:
        return "product" in self._table

    def _hamiltonian(self, space: Space) -> Changing:
        def of(settings: Settings) -> Hamiltonian:
            return Hamiltonian(Operator(space, build_hamiltonian(settings).terms))

        after, ramp = of(self._after), self._table.get("ramp", 0)
        before = of(self._problem.settings) if ramp else after

        @functools.lru_cache(4)
        def at(time: float) -> Hamiltonian:
            return after if time >= ramp else Hamiltonian(before + time / ramp * (after - before))

        return at

    def _started(self, psi: Any) -> Evolver:
        table, ground, bond_dim = self._table, self._problem, None
        if psi is None:
            psi, bond_dim = (
                np.array(as_numbers(table["product"])),
                ground.settings["state"]["bond_dim"],
            )
        elif terms := table.get("apply"):
            psi = applied([build_operator("evolve.apply", [x], psi.space) for x in terms], psi)
        at = self._hamiltonian(space := getattr(psi, "space", ground.space))
        problem = Problem(ground.settings | {"model": self._after["model"]})
        vars(problem).update(space=space, hamiltonian=at(0.0))
        sampling, measuring = (
            replace(x, samples=table[key], walkers=None)
            for x, key in (
                (ground.sampling, "samples"),
                (ground.final_sampling, "measured_samples"),
            )
        )
        options = sampling, measuring, self._integrator
        return Evolver(psi, at, table["times"], options, problem.observables, bond_dim)

    def run(self, steps: int, path: Path, stop: StopRequests) -> None:
        """`steps` are those of the ground state."""
        directory, place = RunDirectory(path), self._problem.place
        with contextlib.ExitStack() as stack:
            on_root(lambda: stack.enter_context(directory.owned()))
            on_root(directory.remove_partial_files)
            with checking("In [evolve]: "):
                ground = None if self.is_product else _read(path / STATE_FILE)
                evolver = self._started(ground and state_from(*ground, **place))
                self._identity = self._defining(steps)
                if saved := _read(path / EVOLUTION):
                    self._restore(evolver, *saved)
            self._advance(evolver, directory, stop)
            found, title = evolver.result(), self._problem.title
            for message in found.warnings:
                console.warn(message)
            console.say(on_root(lambda: studies.write_evolution(directory, found, title)))

    def _defining(self, steps: int) -> dict[str, Any]:
        settings = self._problem.settings
        own = {f"evolve.{key}": x for key, x in self._table.items() if key not in _FREE}
        kept = ("lattice", "model", "state.bond_dim", "measure.o", "compute.seed")
        given = {key: x for key, x in with_effect(settings).items() if key.startswith(kept)}
        return own | given | {"the steps of the ground state": steps}

    def _restore(self, evolver: Evolver, archive: Archive, origin: Path) -> None:
        with unless_edited(origin):
            saved = archive.header["evolution"]
            old, new, done = saved["identity"], self._identity, len(saved["rows"])
            changes = [key for key in old | new if old.get(key) != new.get(key)]
            times, now = self._table["times"], saved["facts"]["time"]
            if times[:done] != saved["times"][:done] or any(x < now for x in times[done:]):
                changes.append("evolve.times")
        if changes:
            raise ValueError(
                f"{origin} holds another evolution: {changes[0]} has changed. Move that file away "
                "to begin anew, or choose another directory with --out."
            )
        place = self._problem.place | {"dtype": evolver.stepper.state.amplitude_place.dtype}
        evolver.stepper.state, evolver.rows = state_from(archive, origin, **place), saved["rows"]
        evolver.stepper.restore(saved["facts"], archive.arrays_in("progress"))
        console.say(f"Resuming the evolution at the time {now:g}.")

    def _save(self, evolver: Evolver, directory: RunDirectory) -> None:
        directory.require_owner()
        state, (facts, arrays) = state_archive(evolver.stepper.state), evolver.stepper.progress()
        own = {"identity": self._identity, "times": self._table["times"], "facts": facts}
        header = state.header | {"evolution": own | {"rows": evolver.rows}}
        kept = {f"progress/{name}": x for name, x in arrays.items()}
        Archive(header, state.arrays | kept).write(directory.path / EVOLUTION)

    def _advance(self, evolver: Evolver, directory: RunDirectory, stop: StopRequests) -> None:
        interval, saved_at = (
            self._problem.settings["compute"]["checkpoint_interval"],
            time.monotonic(),
        )
        stepper = evolver.stepper

        def save() -> str:
            on_root(lambda: self._save(evolver, directory))
            return f"The time {stepper.time:g} is saved in {directory.path}."

        with console.status("evolving") as show:
            while not evolver.is_done:
                if reason := stop.reason():
                    raise Stopped(f"Stopped by {reason}. {save()} Run again to continue.")
                try:
                    evolver.advance()
                except NumericalFault as fault:
                    raise Failed(f"{fault} {save()}") from fault
                stop.piece_done()
                show(f"evolving: time {stepper.time:.3g} of {evolver.times[-1]:g}")
                if evolver.is_done or world().broadcast(time.monotonic() - saved_at >= interval):
                    save()
                    saved_at = time.monotonic()


def _read(file: Path) -> tuple[Archive, Path] | None:
    return share_archive(lambda: (Archive.read(file), file) if file.exists() else None)
