"""Walkers that stay on a device, where tasks run as a GPU's graph or as JAX's trace."""

import functools
from typing import Any

import numpy as np

from flatray import lanes, replay
from flatray.backend import Array, backend_of
from flatray_vmc.execution.chunks import Chunking, Room
from flatray_vmc.execution.executor import (
    Amplitudes,
    Batch,
    Executor,
    Task,
    amplitudes_task,
    from_the_start,
)
from flatray_vmc.execution.uploading import Uploaded
from flatray_vmc.wavefunction import Contraction


def _on_device(task: Task, contraction: Contraction, shared: Uploaded, batched: Any) -> Any:
    return from_the_start((task, contraction, shared.tree()), batched)


def _rows(tree: Any, rows: slice, kind: type) -> Any:
    arrays, structure = lanes.flatten(tree, kind)
    return lanes.unflatten(structure, [x[rows, ...] for x in arrays])


class Resident(Executor):
    """A batch may hold many chunks, which then share each copy to the device and back."""

    def chunking(self, own: range, room: Room, threads: int) -> Chunking:
        # Up to a quarter of the room is for those that wait their turn.
        waiting = min(room.spare - room.per_walker, room.on_host) // (4 * room.beside)
        waiting = min(waiting, room.most)
        room = room._replace(spare=room.spare - waiting * room.beside)
        chunking = super().chunking(own, room, threads)
        chunking.together += waiting // max(1, chunking.size)
        return chunking

    def send(self, tree: Any) -> Any:
        precision = "float64" if backend_of(self.like).has_double else "float32"
        return Uploaded.of(tree, self.like, precision).tree()

    def keep(self, result: Array) -> Array:
        return result

    def run(self, batch: Batch, task: Task, shared: Any, batched: Any) -> list[Any]:
        like, precision = self.like, np.finfo(self.psi.working_dtype).dtype.name
        shared, rows = (Uploaded.of(x, like, precision) for x in (shared, (batch.held, batched)))
        call = functools.partial(replay.call, _on_device, like, task, self.psi.contraction, shared)
        batched, count, size = rows.tree(), len(batch), batch.size
        if count <= size:
            return [call(batched)]
        # One graph serves all pieces, since the last reaches back to be as large as the others.
        starts, kind = (min(x, count - size) for x in range(0, count, size)), type(batch.held)
        pieces = [call(_rows(batched, slice(start, start + size), kind)) for start in starts]
        if repeated := -count % size:
            pieces[-1] = _rows(pieces[-1], slice(repeated, size), kind)
        return pieces

    def log_amplitude(self, batch: Batch) -> Amplitudes:
        return batch.run(amplitudes_task)
