"""The commands of `flatray-vmc`. Their docstrings are their help."""

import os
from collections.abc import Sequence
from pathlib import Path

from flatray_vmc.physics import exact_energies
from flatray_vmc.run import directory as files
from flatray_vmc.run.directory import RunDirectory
from flatray_vmc.run.outcomes import Failed, checking, on_root
from flatray_vmc.run.reading import presets
from flatray_vmc.run.reading.model import build_hamiltonian, build_space
from flatray_vmc.run.reading.problem import problems_of
from flatray_vmc.run.reading.settings import STAGED, STAGES, Settings, as_tables, read_settings
from flatray_vmc.run.reading.sources import expanded, read_source, saved_settings
from flatray_vmc.run.reading.studies import read_study
from flatray_vmc.run.reading.text import assign, spelling
from flatray_vmc.run.reporting import results
from flatray_vmc.run.reporting.console import say, warn
from flatray_vmc.run.running import measuring, study
from flatray_vmc.run.running.resuming import finished_stages, resumed, share_archive
from flatray_vmc.run.running.saved_work import MEASUREMENT, JournalFile, fingerprint
from flatray_vmc.run.running.start_state import build_operators, resumed_state
from flatray_vmc.run.running.stopping import StopRequests
from flatray_vmc.storage import Archive, read_saved


def run(source: str, out: str | None, assignments: Sequence[str]) -> None:
    """Optimise a state and measure it, or resume the run that DIR holds."""
    tables, default_out = on_root(lambda: read_source(source, assignments))
    with checking():
        asked = read_study(tables)
    study.run(asked, expanded(out) if out else default_out)


def init(preset: str | None) -> None:
    """Print a commented run file."""
    if preset is None:
        for name in presets.names():
            say(f"{name:<24}{presets.headline(name)}")
    else:
        with checking():
            say(presets.annotated(preset))


def exact(source: str, assignments: Sequence[str]) -> None:
    """Find the ground-state energy of a small system by exact diagonalisation."""

    def diagonalise() -> tuple[list[float], int]:
        asked = read_study(read_source(source, assignments)[0])
        settings = read_settings(asked.tables, physics_only=True)
        build_space(settings).require_enumerable()
        hamiltonian, count = build_hamiltonian(settings), asked.gaps["states"] if asked.gaps else 1
        return exact_energies(hamiltonian, count).tolist(), hamiltonian.space.n_sites

    (energy, *higher), sites = on_root(diagonalise)
    say(f"Energy      {energy:.10f}\nPer site    {energy / sites:.10f}")
    for k, level in enumerate(higher, 1):
        say(f"Gap         excited-{k}: {level - energy:.10f}")


def measure(
    folder: str,
    samples: str | None,
    seed: str | None,
    observables: str | None,
    out: str | None,
    assignments: Sequence[str],
) -> None:
    """Measure the energy and observables of a run's saved state, and write CSV and JSON."""
    archive, origin, saved = _saved_run(folder)
    short = {"measure.samples": samples, "compute.seed": seed, "measure.observables": observables}
    target = RunDirectory(expanded(out) if out else origin.parent)
    with checking():
        tables, number = as_tables(saved), len(finished_stages(archive.header["progress"]))
        stage = f"{STAGES}.{list(saved[STAGES])[number - 1]}." if number else ""
        assign(tables, "compute.wall_time=")  # That was the limit of the run's own launches.
        for assignment in [*assignments, *(f"{k}={x}" for k, x in short.items() if x is not None)]:
            section = spelling(assignment.partition(".")[0])
            if section == "optimize":
                warn(f"Measuring takes no step, so {assignment} is ignored.")
            else:
                assign(tables, stage * (section in STAGED) + assignment)
        problem = problems_of(settings := read_settings(tables))[number]
    on_root(lambda: resumed(archive, origin, settings, free=["compute.seed"]))
    with checking():
        psi = resumed_state(problem, archive, origin)
    build_operators([problem])
    problem.check_work(psi, optimizing=False)
    on_root(lambda: target.path.mkdir(parents=True, exist_ok=True))
    steps = archive.header["progress"]["step"]
    say(f"Measuring the state after step {steps}.")
    stop = StopRequests(settings["compute"].get("wall_time"))
    # A name of its own, as the run and other measurements may be at work in the same directory.
    journal = JournalFile(target, f"journal-{fingerprint(MEASUREMENT, problem.settings)}.npz", stop)
    with stop.listening(), journal.keeping(MEASUREMENT, steps, problem.settings):
        measurement = measuring.measure(
            problem, psi, walkers := archive.arrays.get("progress/walkers")
        )
        projected = measuring.further_results(problem, psi, walkers)
    result = results.summary(problem, psi, measurement, steps) | projected
    say(results.as_text(result))

    def write() -> Path:
        directory = target if out else target.for_measurement(archive, origin)
        results.write_observables(directory, result, measurement)
        journal.remove()
        return directory.path

    path = on_root(write)
    say(f"Files       {path / files.OBSERVABLES_CSV}, {path / files.OBSERVABLES_JSON}")


def plot(folder: str) -> None:
    """Draw a run's energy curve, and its pattern of holes and spins."""
    archive, origin, saved = _saved_run(folder)
    directory = RunDirectory(origin.parent)

    def draw() -> list[Path]:
        problem = problems_of(saved)[len(finished_stages(archive.header["progress"]))]
        return results.write_plots(directory, problem, directory.read_json(files.RESULT))

    written = on_root(draw)
    for path in written:
        say(str(path))
    if directory.path / files.PATTERN_PLOT not in written:
        warn("The pattern needs density or spin_z. Run `flatray-vmc measure` first.")


def check(speed: bool) -> None:
    """Test whether this machine's backends, devices and MPI give right answers."""
    # As in a run, whose fit of a boundary uses double precision in places.
    os.environ.setdefault("JAX_ENABLE_X64", "1")
    from flatray_vmc.check import main_check, main_speed

    if not main_check(say):
        raise Failed("Some checks failed; see above.")
    if speed:
        main_speed(say)


def _saved_run(folder: str) -> tuple[Archive, Path, Settings]:
    found = share_archive(lambda: read_saved(expanded(folder), warn))
    assert found is not None
    with checking():
        return *found, saved_settings(*found)
