"""The memory budget of one rank.

The budget never depends on what happens to be free, so a resumed run gets the same chunks and
rounds in the same way.
"""

import contextlib
import math
import os
import re
from pathlib import Path
from typing import Any

import psutil

from flatray.backend import Place, get_backend
from flatray_vmc.parallel import world

_LIBRARIES = {"numpy": 200 * 2**20}
_LARGE_LIBRARIES = 700 * 2**20


class MemoryBudgetError(ValueError):
    """The work does not fit the memory budget, even in the smallest chunks."""


def parse_bytes(size: Any) -> int:
    """A number of bytes, from a number or from text such as "4GiB", "500 MB" or "8G" (8 GiB)."""
    match = re.fullmatch(
        r"(\d+\.?\d*(?:e\+?\d{1,2})?|\.\d+)\s*(?:([kmgt])(ib|b|i)?|b)?", str(size).strip().lower()
    )
    if match:
        number, prefix, suffix = match.groups()
        unit = (1000 if suffix == "b" else 1024) ** (" kmgt".index(prefix or " "))
        if 2**10 <= float(number) * unit < math.inf:
            return int(float(number) * unit)
    raise ValueError(f'memory must be a size with a unit, like "4GiB" or "500MB", not {size!r}.')


def format_bytes(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} TiB"


class Budget:
    """`total` bytes for one rank, of which `working` are left beside Python and its libraries."""

    def __init__(self, memory: int | str | None, place: Place) -> None:
        ranks = world()
        own = _default(place) if memory is None else parse_bytes(memory)
        # Nodes may differ, and all ranks must make the same choices.
        self.total = min(ranks.collect(own))
        self._libraries = _LIBRARIES.get(place.backend, _LARGE_LIBRARIES)
        self.working = self.total - min(self._libraries, self.total // 2)

    def _total_for(self, working: int) -> int:
        """The budget that leaves `working` bytes."""
        return working + min(self._libraries, working)

    def require(self, needs: dict[str, int]) -> None:
        """Refuse work that is too large. Each key says what it is, and what would shrink it."""
        if sum(needs.values()) > self.working:
            largest = max(needs, key=needs.__getitem__)
            raise MemoryBudgetError(
                f"This needs about {format_bytes(self._total_for(sum(needs.values())))} per rank, "
                f"but the budget is {format_bytes(self.total)}. The largest part, "
                f"{format_bytes(needs[largest])}, is {largest}; or raise `memory` "
                "(compute.memory in a run file)."
            )


def _default(place: Place) -> int:
    """Three quarters of this rank's share of the node, or of its accelerator if that is less."""
    backend, ranks = get_backend(place.backend), world()
    share = _node_memory() // ranks.local_size
    if on_device := backend.device_memory(place.device):
        sharing = math.ceil(ranks.local_size / max(1, backend.device_count("gpu")))
        share = min(share, on_device // sharing)
    return share * 3 // 4


def _node_memory() -> int:
    """The machine's memory, or what the container or the scheduler allows of it."""
    limits = [psutil.virtual_memory().total]
    files = [Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"), Path("/sys/fs/cgroup/memory.max")]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            for folder in (group, *group.parents):
                files += [file.parent / folder / file.name for file in files[:2]]
    for file in files:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    slurm = {name: int(v) for name, v in os.environ.items() if name[:6] == "SLURM_" and v.isdigit()}
    limits.append(2**20 * slurm.get("SLURM_MEM_PER_NODE", 0))
    limits.append(2**20 * slurm.get("SLURM_MEM_PER_CPU", 0) * slurm.get("SLURM_CPUS_ON_NODE", 0))
    return min(limit for limit in limits if limit > 0)
