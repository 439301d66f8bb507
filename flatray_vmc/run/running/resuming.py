"""Whether a run file may continue a saved run, and handing a saved file to all ranks."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flatray_vmc.parallel import world
from flatray_vmc.run.outcomes import on_root
from flatray_vmc.run.reading.ansatzes import ARCHITECTURE
from flatray_vmc.run.reading.settings import (
    STAGED,
    STAGES,
    Settings,
    as_tables,
    from_stages,
    read_settings,
    stages_of,
)
from flatray_vmc.run.reading.tables import show
from flatray_vmc.storage import Archive

_DEFINING = ("lattice", "model", "state", "start", "compute.seed")
"""These say which run it is. With other values, it is another run."""

_WITHOUT_EFFECT = (
    "optimize.steps",
    "state.compile",
    "compute.kernels",
    "compute.memory",
    "compute.threads",
    "compute.wall_time",
    "compute.checkpoint_interval",
)
"""These change no number of a step or a measurement, beyond rounding."""

_CONTRACTION = ("state.chi", "state.method")


def finished_stages(progress: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The results of the stages before that of a saved state."""
    return list(progress.get("stages", []))


class Resumed(NamedTuple):
    settings: Settings
    """As asked for, but with the saved values where those have done their work."""
    changed: list[str]
    """The differences that affect the result."""
    ignored: list[str]


def resumed(saved: Archive, settings: Settings, folder: Path, free: Sequence[str] = ()) -> Resumed:
    """Raises ValueError for the differences that make another run."""
    # Reading them again fills in the keys that are newer than the saved run.
    old, new = stages_of(read_settings(as_tables(saved.header["run"]))), stages_of(settings)
    finished = finished_stages(saved.header["progress"])
    done = saved.header["progress"]["step"] - (finished[-1]["steps"] if finished else 0)
    if (begun := list(old)[: len(finished) + 1]) != list(new)[: len(begun)]:
        raise ValueError(
            f"{folder} holds another run: it has begun the stages {', '.join(begun)}. Keep those, "
            "or choose another directory with --out; start.from can begin from its state."
        )
    changed, ignored = [], []
    for k, name in enumerate(begun):
        before, stage = old[name], new[name]
        kept = {key: before["state"][key] for key in ARCHITECTURE if key in before["state"]}
        stage = new[name] = stage | {"state": kept | stage["state"]} if kept else stage
        prefix, last = f"{STAGES}.{name}." if k else "", name == begun[-1]
        found = _changes(before, stage, folder, free, prefix)
        unused = ("optimize.",) * (done >= stage["optimize"]["steps"])
        unused = unused if last else tuple(f"{section}." for section in STAGED)
        steps = before["optimize"]["steps"], stage["optimize"]["steps"]
        if not last and steps[0] != steps[1]:
            found.append("optimize.steps from {} to {}".format(*steps))
        own = [x for x in found if not k or x.startswith(STAGED)]
        ignored += [prefix + x for x in own if x.startswith(unused)]
        changed += [prefix + x for x in own if not x.startswith(unused)]
        # The files must not credit the state to settings that never touched it.
        if not last:
            new[name] = stage | {section: before[section] for section in STAGED}
        elif unused:
            new[name] = stage | {"optimize": before["optimize"] | {"steps": steps[1]}}
    if list(old) != list(new):
        changed.append(f"the stages are now {', '.join(new)}")
    return Resumed(from_stages(new), changed, ignored)


def _changes(
    saved: Settings, settings: Settings, folder: Path, free: Sequence[str], prefix: str
) -> list[str]:
    old, new = with_effect(saved), with_effect(settings)
    # Only for a plain PEPS is the contraction a mere approximation of the state.
    free = [*free, *(_CONTRACTION if new["state.ansatz"] == "peps" else ())]
    if "start.from" in old and not Path(old["start.from"]).exists():
        old["start.from"] = new.get("start.from")  # The files have moved.
    found = []
    for key in {**new, **old}:
        if old.get(key) != new.get(key):
            before, after = (show(x[key]) if key in x else "not set" for x in (old, new))
            if key.startswith(_DEFINING) and key not in free:
                raise ValueError(
                    f"{folder} holds another run: {prefix}{key} is {before} there and {after} "
                    "here. Choose another directory with --out; start.from can begin from its "
                    "state."
                )
            found.append(f"{key} from {before} to {after}")
    return found


def with_effect(settings: Settings) -> dict[str, Any]:
    """Those of one stage that change its numbers, by `section.key`."""
    flat = {f"{name}.{key}": x for name, table in settings.items() for key, x in table.items()}
    return {key: x for key, x in flat.items() if key not in _WITHOUT_EFFECT}


def share_archive(read: Callable[[], tuple[Archive, Path] | None]) -> tuple[Archive, Path] | None:
    """What `read` finds on rank 0, on every rank. The others need not see that file."""
    ranks, own = world(), {}

    def outline() -> Any:
        if (found := read()) is None:
            return None
        archive, origin = found
        own.update(archive.arrays)
        return archive.header, {name: (x.shape, x.dtype) for name, x in own.items()}, origin

    if (shared := on_root(outline)) is None:
        return None
    header, layouts, origin = shared
    arrays = {
        name: ranks.copy_from_root(own[name] if ranks.is_root else np.empty(*layout))
        for name, layout in layouts.items()
    }
    return Archive(header, arrays), origin
