"""All that a run file asks for, in order."""

from pathlib import Path

from flatray_vmc.run.directory import STUDY, RunDirectory
from flatray_vmc.run.outcomes import checking, on_root
from flatray_vmc.run.reading.studies import Study
from flatray_vmc.run.running import gaps, job, scanning
from flatray_vmc.run.running.evolving import Evolving
from flatray_vmc.run.running.stopping import StopRequests


def run(study: Study, path: Path) -> None:
    with checking():
        chains = study.scan and scanning.planned(study, path)
        settings = chains[0][0].settings if chains else study.settings()
        runs = study.gaps and gaps.planned(settings, study.gaps, path)
        evolving = study.evolve and Evolving(study, settings)
    stop = StopRequests(settings["compute"].get("wall_time"))
    with stop.listening():
        if study.given:
            on_root(lambda: RunDirectory(path).write_study(study.text()))
        if chains:
            scanning.run(study, chains, path, stop)
            return
        needs_ground = runs or not (evolving and evolving.is_product)
        ground = job.run(settings, path, stop) if needs_ground else {}
        if not study.given:  # The directory now stands for this run file.
            on_root(lambda: RunDirectory(path).set_aside(STUDY, "earlier"))
        if runs:
            gaps.run(ground, runs, path, stop)
        if evolving:
            evolving.run(0 if evolving.is_product else ground["steps"], path, stop)
