"""The memory budget of one rank.

The budget never depends on what happens to be free, so a resumed run gets the same chunks and
rounds in the same way. With a GPU there are two: that of the GPU, and that of the host.
"""

import contextlib
import functools
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import psutil

from flatray.backend import Place, get_backend
from flatray.backend.gpus import card_of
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


class OnHost(int):
    """Bytes that are in the host's memory, wherever the state is."""


class OnBoth(int):
    """Bytes that pass between a GPU and the host, and need room in each."""


Needs = Mapping[str, int]
"""Bytes beside the state, unless marked. Each key says what it is, and what would shrink it."""


class _Memory:
    """`total` bytes for one rank, of which `working` are left beside Python and its libraries."""

    def __init__(self, total: int, libraries: int, name: str = "", advice: str = "") -> None:
        self.total, self._libraries, self._name, self._advice = total, libraries, name, advice
        self.working = total - min(libraries, total // 2)

    def require(self, needs: Needs) -> None:
        if (size := sum(needs.values())) > self.working:
            largest = max(needs, key=needs.__getitem__)
            raise MemoryBudgetError(
                f"This needs about {format_bytes(size + min(self._libraries, size))} per rank"
                f"{self._name}, but the budget is {format_bytes(self.total)}. The largest part, "
                f"{format_bytes(needs[largest])}, is {largest}; or {self._advice}."
            )


class Budget:
    """`memory`, `total` and `working` are of the memory that holds the state."""

    def __init__(self, memory: int | str | None, place: Place) -> None:
        ranks, backend = world(), get_backend(place.backend)
        libraries = _LIBRARIES.get(place.backend, _LARGE_LIBRARIES)
        host = own = _node_memory() // ranks.local_size * 3 // 4
        on_gpu = backend.device_memory(place.device)
        cards = ranks.collect(card_of(backend.find_device(place.device)) if on_gpu else None)
        if on_gpu:
            own = on_gpu // cards.count(cards[ranks.rank]) * 3 // 4
        own = own if memory is None else parse_bytes(memory)
        # Nodes may differ, and all ranks must make the same choices.
        own, host = map(min, zip(*ranks.collect((own, host)), strict=True))
        advice = "raise `memory` (compute.memory in a run file)"
        self._own, self._host = _Memory(own, libraries, " on the GPU" * any(cards), advice), None
        if any(cards):
            advice = "give the job more host memory, or fewer ranks per node"
            self._host = _Memory(host, libraries, " on the host", advice)
        self.total, self.working = self._own.total, self._own.working

    def _split(self, needs: Needs) -> list[tuple[_Memory, Needs]]:
        if self._host is None:
            return [(self._own, needs)]
        return [
            (self._own, {k: x for k, x in needs.items() if not isinstance(x, OnHost)}),
            (self._host, {k: x for k, x in needs.items() if isinstance(x, OnHost | OnBoth)}),
        ]

    def spare(self, needs: Needs) -> tuple[int, int]:
        """What these leave beside the state, and on the host. Without a GPU, the two are one."""
        left = [memory.working - sum(own.values()) for memory, own in self._split(needs)]
        return left[0], left[-1]

    def require(self, needs: Needs) -> None:
        """Refuse work that is too large."""
        for memory, own in self._split(needs):
            memory.require(own)


@functools.lru_cache(16)
def own_budget(memory: int | str | None, place: Place) -> int:
    """The working bytes of a call that one rank makes alone, so that it cannot ask the others."""
    if memory is None:
        memory = (get_backend(place.backend).device_memory(place.device) or _node_memory()) * 3 // 4
    return _Memory(parse_bytes(memory), _LIBRARIES.get(place.backend, _LARGE_LIBRARIES)).working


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
