"""Tasks recorded once, and interpreted on a CPU's SIMD lanes."""

import functools
import warnings
from typing import Any

import numpy as np

from flatray import lanes
from flatray.backend import Array
from flatray.network.walk import JacobianBlock, Walk
from flatray_vmc.execution.chunks import Chunking, Room
from flatray_vmc.execution.executor import (
    Amplitudes,
    Batch,
    Executor,
    Task,
    amplitudes_task,
    derivatives_task,
    from_the_start,
)
from flatray_vmc.parallel import world
from flatray_vmc.wavefunction import State
from flatray_vmc.wavefunction.callbacks import FromCallbacks
from flatray_vmc.wavefunction.recompute import FullRecomputeWalk

_LARGEST_CHUNK = 1024
"""A chunk needs only be large enough to hide the cost of a call."""


@functools.cache
def say_once(message: str) -> None:
    if world().is_root:
        warnings.warn(message, RuntimeWarning, stacklevel=4)


def refuse_or_warn(error: lanes.NotRecordable, insists: bool) -> None:
    if insists:
        raise error
    say_once(f"A part of the work runs eagerly, and so slowly. {error}")


class Compiled(Executor):
    """Unless it `insists`, a task that refuses to be recorded runs eagerly."""

    name = "compiled"
    machine: lanes.Machine
    _call: Any = staticmethod(lanes.call)

    def __init__(self, psi: State, machine: lanes.Machine, insists: bool) -> None:
        super().__init__(psi, f"{machine.lanes} lanes, {machine.target}")
        self.machine, self.kernels = machine, "compiled" if insists else "auto"
        self._insists = insists

    @property
    def like(self) -> Array:
        return self.psi.on_host.parameters

    def require_derivatives(self) -> None:
        self.psi.require_derivatives(compiled=True)

    def chunking(self, own: range, room: Room, threads: int) -> Chunking:
        width = self.machine.lanes
        threads = max(1, min(threads, room.walkers // width, -(-len(own) // width)))
        largest = max(1, min(_LARGEST_CHUNK, room.walkers // threads) // width)
        return Chunking.evenly(own, width, largest, threads, room, padded=False)

    @functools.cached_property
    def _flattened(self) -> lanes.Flattened | None:
        """A network's contraction has arrays for each site. Any other is small, and may change."""
        contraction = self.psi.on_host.contraction
        return lanes.Flattened(contraction) if isinstance(contraction, tuple) else None

    def recorded(self, batch: Batch, task: Task, shared: Any = (), batched: Any = ()) -> Any:
        psi = self.psi.on_host
        try:
            given = (task, self._flattened or psi.contraction, shared), (batch.held, batched)
            return self._call(from_the_start, *given, self.machine)
        except lanes.NotRecordable as error:
            refuse_or_warn(error, self._insists)
        return Batch(Executor(psi, "not recordable"), batch.configs).run(task, shared, batched)

    def begin(self, batch: Batch) -> Walk:
        return FromCallbacks(_ListingWalk(self, batch.configs))

    def run(self, batch: Batch, task: Task, shared: Any, batched: Any) -> list[Any]:
        if self.psi.screening_state is not None:
            return super().run(batch, task, shared, batched)
        return [self.recorded(batch, task, shared, batched)]

    def log_amplitude(self, batch: Batch) -> Amplitudes:
        return self.recorded(batch, amplitudes_task)

    def amplitudes_of(self, configs: np.ndarray, most: int) -> Amplitudes:
        phase, log_abs = map(np.ascontiguousarray, self.log_amplitude(Batch(self, configs)))
        place = self.psi.amplitude_place
        return place.put(phase), place.put(log_abs, np.finfo(place.dtype).dtype.name)


class _ListingWalk(FullRecomputeWalk):
    """A lane cannot skip an idle trial. Where each costs a whole amplitude, the host lists the
    configurations that are new, and only their amplitudes and the derivatives are recorded."""

    def __init__(self, executor: Compiled, configs: np.ndarray) -> None:
        super().__init__(executor.psi, configs, static=False)
        self._executor, self._batch = executor, _LARGEST_CHUNK

    def _contract(self, walkers: np.ndarray, configs: np.ndarray, reach: Any) -> Amplitudes:
        return Batch(self._executor, configs).log_amplitude()

    def _derivatives(self) -> list[JacobianBlock]:
        return self._executor.recorded(Batch(self._executor, self.configs), derivatives_task)
