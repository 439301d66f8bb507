"""[scan]: an ordinary run for each point, in a folder of its own.

The points form chains, along which each starts from the one before. A launch takes any chain that
no other has locked, so the tasks of a job array share the work by running the same command.
"""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from flatray_vmc.driver.scans import UP, route
from flatray_vmc.parallel import alone, world
from flatray_vmc.run.directory import RunDirectory
from flatray_vmc.run.outcomes import BadInput, checking, on_all, on_root
from flatray_vmc.run.reading.model import build_space
from flatray_vmc.run.reading.problem import problems_of
from flatray_vmc.run.reading.settings import FIRST_STAGE, STAGES, WARM_START, Settings
from flatray_vmc.run.reading.studies import Study
from flatray_vmc.run.reading.tables import read_table, show
from flatray_vmc.run.reporting import console, studies
from flatray_vmc.run.running import job
from flatray_vmc.run.running.stopping import StopRequests
from flatray_vmc.storage import STATE_FILE
from flatray_vmc.storage.lock import InUse, locked

_KEEPING_THE_TENSORS = ("chi", "method", "compile", "sector", "momentum", "symmetrize", "jastrow")


class Point(NamedTuple):
    values: dict[str, Any]
    direction: str
    settings: Settings
    path: Path


def planned(study: Study, path: Path) -> list[list[Point]]:
    """The chains. The input of every point is checked."""
    assert study.scan is not None
    rows = [
        dict(zip(study.scanned, x, strict=True)) for x in zip(*study.scanned.values(), strict=True)
    ]
    settings = []
    for row in rows:
        with checking(f"At {_described(row)}: "):
            settings.append(study.settings(row))
            for problem in problems_of(settings[-1]):
                problem.check_size(is_new=True)
    count = min(study.scan["chains"], len(rows))
    chains: list[list[Point]] = [[] for _ in range(count)]
    for number, chain in enumerate(chains):
        own = range(len(rows) * number // count, len(rows) * (number + 1) // count)
        for place, way in route(len(own), study.scan["back"]):
            k = own[place]
            folder = path.resolve() / f"point-{k + 1}{'' if way == UP else '-back'}"
            chain.append(Point(rows[k], way, _after(chain[-1:], settings[k]), folder))
    return chains


def _described(row: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {show(x)}" for key, x in row.items())


def _after(neighbours: Sequence[Point], settings: Settings) -> Settings:
    """Starting from the neighbour's first stage, if that is a start for this point."""
    for before in neighbours:
        old, new = before.settings["state"], settings["state"]
        changed = {key for key in old | new if old.get(key) != new.get(key)}
        if new["ansatz"] in ("peps", "tnf") and old["bond_dim"] < new["bond_dim"]:
            changed.remove("bond_dim")
        varies_start = any(
            key.lower().startswith(("start.", "compute.seed")) for key in before.values
        )
        fits = changed <= set(_KEEPING_THE_TENSORS) and "bonds" not in new and not varies_start
        if fits and build_space(before.settings) == build_space(settings):
            folder = RunDirectory(before.path)
            file = (
                folder.of_stage(FIRST_STAGE) if STAGES in settings else folder
            ).path / STATE_FILE
            return settings | {"start": read_table("start", {"from": str(file)}, WARM_START)}
    return settings


def run(study: Study, chains: list[list[Point]], path: Path, stop: StopRequests) -> None:
    ranks, numbers = world(), range(len(chains))

    def by_this_rank() -> None:
        with alone():
            _run_chains(chains, numbers[ranks.rank :: ranks.size], path, stop)

    if 1 < ranks.size <= len(chains):
        on_all(by_this_rank)
    else:
        _run_chains(chains, numbers, path, stop)
    points = [point for chain in chains for point in chain]
    found = [(x.values, x.direction, RunDirectory(x.path)) for x in points]
    text = on_root(lambda: studies.write_scan(RunDirectory(path), found, points[0].settings))
    console.say(text or "Other launches are at work on the rest. The last to end writes the table.")


def _run_chains(chains: list[list[Point]], numbers: range, path: Path, stop: StopRequests) -> None:
    for number in numbers:
        with contextlib.ExitStack() as stack:
            if not on_root(lambda k=number, s=stack: _claimed(path / f".chain-{k + 1}", s)):  # type: ignore[misc]
                if len(chains) == 1:
                    raise BadInput(
                        f"{path} is in use by a live run. To share a scan among launches, set "
                        "scan.chains."
                    )
                continue
            for point in chains[number]:
                way = ", on the way back" * (point.direction != UP)
                console.say(f"\nPoint {_described(point.values)}{way}.")
                job.run(point.settings, point.path, stop)


def _claimed(folder: Path, stack: contextlib.ExitStack) -> bool:
    folder.mkdir(exist_ok=True)
    with contextlib.suppress(InUse):
        return bool(stack.enter_context(locked(folder)))
    return False
