"""Whether a run file may continue a saved run, and handing a saved file to all ranks."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flatray_vmc.optimizers.options import DECAY_STEPS, SCHEDULE, SHIFT
from flatray_vmc.parallel import world
from flatray_vmc.run.outcomes import on_root
from flatray_vmc.run.reading.ansatzes import ARCHITECTURE
from flatray_vmc.run.reading.settings import (
    STAGED,
    STAGES,
    Settings,
    from_stages,
    stages_of,
)
from flatray_vmc.run.reading.sources import saved_settings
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

_ONCE_WRITTEN = {"shift": SHIFT, "schedule": SCHEDULE, "decay_steps": DECAY_STEPS}
"""Older runs saved all three, and go on with those that had these defaults."""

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


def resumed(saved: Archive, origin: Path, settings: Settings, free: Sequence[str] = ()) -> Resumed:
    """Raises ValueError for the differences that make another run."""
    old, new, folder = stages_of(saved_settings(saved, origin)), stages_of(settings), origin.parent
    finished = finished_stages(saved.header["progress"])
    done = saved.header["progress"]["step"] - (finished[-1]["steps"] if finished else 0)
    if (begun := list(old)[: len(finished) + 1]) != list(new)[: len(begun)]:
        raise ValueError(
            f"{folder} holds another run: it has begun the stages {', '.join(begun)}. Keep those, "
            "or choose another directory with --out; start.from can begin from its state."
        )
    applied, unused = [], []
    for k, (name, stage) in enumerate(new.items()):
        before, prefix = old.get(name), f"{STAGES}.{name}." if k else ""
        if before is None:
            continue
        idle: tuple[str, ...] = ()
        if _ONCE_WRITTEN.keys() <= (said := before["optimize"]).keys():
            unsaid = {key: x for key, x in _ONCE_WRITTEN.items() if said[key] == x}
            stage = stage | {"optimize": unsaid | stage["optimize"]}
        if name in begun:
            kept = {key: before["state"][key] for key in ARCHITECTURE if key in before["state"]}
            stage = stage | {"state": kept | stage["state"]}
            _require_same_run(before, stage, folder, free, prefix)
            steps = stage["optimize"]["steps"]
            idle = STAGED if name != begun[-1] else ("optimize",) * (done >= steps)
        # The files must not credit the state to settings that never touched it.
        new[name] = stage | {section: before[section] for section in idle}
        if name == begun[-1]:
            before, new[name] = (
                x | {"optimize": x["optimize"] | {"steps": max(n, done)}}
                for x, n in ((before, before["optimize"]["steps"]), (new[name], steps))
            )
        applied += _changes(before, new[name], prefix)
        unused += _changes(new[name], stage, prefix)
    # A later stage inherits what an ended one cannot use. Then that change is not ignored.
    taken = [(x.key, x.after) for x in applied]
    taken += [item for name in new if name not in old for item in _compared(new[name]).items()]
    changed = [str(x) for x in applied if x.key.startswith(STAGED) or not x.prefix]
    if list(old) != list(new):
        changed.append(f"the stages are now {', '.join(new)}")
    ignored = [str(x) for x in unused if (x.key, x.after) not in taken]
    return Resumed(from_stages(new), changed, ignored)


class _Change(NamedTuple):
    prefix: str
    """That of its stage."""
    key: str
    before: Any
    after: Any

    def __str__(self) -> str:
        return f"{self.prefix}{self.key} from {_shown(self.before)} to {_shown(self.after)}"


def _shown(value: Any) -> str:
    return "not set" if value is None else show(value)


def _compared(settings: Settings) -> dict[str, Any]:
    return with_effect(settings) | {"optimize.steps": settings["optimize"]["steps"]}


def _changes(saved: Settings, settings: Settings, prefix: str) -> list[_Change]:
    old, new = _compared(saved), _compared(settings)
    if "start.from" in old and not os.path.exists(old["start.from"]):
        old["start.from"] = new.get("start.from")  # The files have moved.
    found = (_Change(prefix, key, old.get(key), new.get(key)) for key in new | old)
    return [x for x in found if x.before != x.after]


def _require_same_run(
    saved: Settings, settings: Settings, folder: Path, free: Sequence[str], prefix: str
) -> None:
    # Only for a plain PEPS is the contraction a mere approximation of the state.
    free = [*free, *(_CONTRACTION if settings["state"]["ansatz"] == "peps" else ())]
    for _, key, before, after in _changes(saved, settings, prefix):
        if key.startswith(_DEFINING) and key not in free:
            raise ValueError(
                f"{folder} holds another run: {prefix}{key} is {_shown(before)} there and "
                f"{_shown(after)} here. Choose another directory with --out; start.from can "
                "begin from its state."
            )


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
