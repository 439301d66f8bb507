"""Whether a run file may continue a saved run, and handing a saved file to all ranks."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flatray_vmc.parallel import world
from flatray_vmc.run.outcomes import on_root
from flatray_vmc.run.settings import Settings, read_settings
from flatray_vmc.run.tables import show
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


def changes(
    saved: Settings, settings: Settings, folder: Path, free: Sequence[str] = ()
) -> list[str]:
    """The differences that affect the result. Raises ValueError for those that make another run."""
    # Reading them again fills in the keys that are newer than the saved run.
    old, new = _flat(read_settings(saved)), _flat(settings)
    # Only for a plain PEPS is the contraction a mere approximation of the state.
    free = [*free, *(_CONTRACTION if new["state.ansatz"] == "peps" else ())]
    if "start.from" in old and not Path(old["start.from"]).exists():
        old["start.from"] = new.get("start.from")  # The files have moved.
    found = []
    for key in {**new, **old}:
        if old.get(key) != new.get(key) and key not in _WITHOUT_EFFECT:
            before, after = (show(x[key]) if key in x else "not set" for x in (old, new))
            if key.startswith(_DEFINING) and key not in free:
                raise ValueError(
                    f"{folder} holds another run: {key} is {before} there and {after} here. "
                    "Choose another directory with --out; start.from can begin from its state."
                )
            found.append(f"{key} from {before} to {after}")
    return found


def _flat(settings: Settings) -> dict[str, Any]:
    return {f"{name}.{key}": x for name, table in settings.items() for key, x in table.items()}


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
