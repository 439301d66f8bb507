"""Tasks recorded once, and interpreted by a GPU's blocks of threads."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from flatray import blocks, lanes
from flatray_vmc.execution.chunks import Chunking, Room
from flatray_vmc.execution.compiled import Compiled, refuse_or_warn
from flatray_vmc.execution.executor import Amplitudes, Batch, Task, from_the_start, in_chunks
from flatray_vmc.execution.resident import Resident
from flatray_vmc.wavefunction import State

LARGEST_CHUNK = 8192
"""Several times what fills a large GPU."""


def _described(machine: blocks.Blocks) -> tuple[str, str, str]:
    """The name, the reason, and the option for a related state, which may need double precision."""
    device = machine.device
    return device.kind, device.name, device.kind if device.has_double else "auto"


class OnBlocks(Compiled):
    """For a state that is not on that device. Each launch takes its rows from the host and back."""

    machine: blocks.Blocks  # type: ignore[assignment]
    _call = staticmethod(blocks.call)

    def __init__(self, psi: State, machine: blocks.Blocks) -> None:
        self.psi, self.machine, self._insists = psi, machine, True
        self.name, self.reason, self.kernels = _described(machine)

    def chunking(self, own: range, room: Room, threads: int) -> Chunking:
        largest = max(1, min(LARGEST_CHUNK, room.walkers))
        return Chunking.evenly(own, 1, largest, 1, room, padded=False)

    def amplitudes_of(self, configs: np.ndarray, most: int) -> Amplitudes:
        whole = super().amplitudes_of
        return in_chunks(lambda x: whole(x, most), configs, min(most, LARGEST_CHUNK))


class ResidentOnBlocks(Resident):
    """For a state on an NVIDIA GPU. The kernel works on the arrays of the state's library."""

    def __init__(self, psi: State, machine: blocks.Blocks, insists: bool) -> None:
        self.psi, self._blocks, self._insists = psi, machine, insists
        self.name, self.reason, self.kernels = _described(machine)
        self.kernels = self.kernels if insists else "auto"

    def require_derivatives(self) -> None:
        self.psi.require_derivatives(compiled=True)

    @property
    def best_chunk(self) -> int:
        return LARGEST_CHUNK

    @cached_property
    def _contraction(self) -> Any:
        """The parameters come to the host for each update anyway, so its tables are made there."""
        return lanes.Flattened(self.psi.on_host.contraction)

    def prepared(self, task: Task, shared: Any, batched: Any) -> tuple[Callable[[Any], Any], Any]:
        def run(rows: Any) -> Any:
            configs = lanes.OnDevice(rows[0], (0, self.psi.space.dim - 1))
            given = (task, self._contraction, shared), (configs, rows[1])
            try:
                return blocks.call(from_the_start, *given, self._blocks)
            except lanes.NotRecordable as error:
                refuse_or_warn(error, self._insists)
            eager, rows = Resident.prepared(self, task, shared, rows)
            return eager(rows)

        return run, batched

    def amplitudes_of(self, configs: np.ndarray, most: int) -> Amplitudes:
        return Batch(self, configs, min(most, LARGEST_CHUNK)).log_amplitude()
