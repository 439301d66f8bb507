"""Walkers that stay on a device, where the state's backend runs each operation of a task."""

from collections.abc import Callable
from typing import Any

import numpy as np

from flatray import lanes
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


def uploaded(tree: Any, like: Array, precision: str) -> Any:
    """Nested host arrays on the device, in two copies, since each makes a GPU wait."""
    (arrays, structure), backend = lanes.flatten(tree), backend_of(like)
    for dtype, is_float in ((precision, True), ("int64", False)):
        own = {k: x for k, x in enumerate(arrays) if type(x) is np.ndarray}
        if own := {k: x for k, x in own.items() if (x.dtype.kind == "f") == is_float}:
            joined, end = np.concatenate([x.ravel() for x in own.values()], dtype=dtype), 0
            joined = backend.like(joined, like)
            for k, x in own.items():
                arrays[k] = backend.reshape(joined[end : (end := end + x.size)], x.shape)
    return lanes.unflatten(structure, arrays)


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
        return uploaded(tree, self.like, precision)

    def keep(self, result: Array) -> Array:
        return result

    def prepared(self, task: Task, shared: Any, batched: Any) -> tuple[Callable[[Any], Any], Any]:
        """A function of any rows of the second result."""
        precision = np.finfo(self.psi.working_dtype).dtype.name
        shared, batched = (uploaded(x, self.like, precision) for x in (shared, batched))
        return lambda rows: from_the_start((task, self.psi.contraction, shared), rows), batched

    def run(self, batch: Batch, task: Task, shared: Any, batched: Any) -> list[Any]:
        call, batched = self.prepared(task, shared, (batch.held, batched))
        count, size = len(batch), batch.size
        if count <= size:
            return [call(batched)]
        # The last piece reaches back to be as large as the others, so that JAX sees one shape.
        starts, kind = (min(x, count - size) for x in range(0, count, size)), type(batch.held)
        pieces = [call(_rows(batched, slice(start, start + size), kind)) for start in starts]
        if repeated := -count % size:
            pieces[-1] = _rows(pieces[-1], slice(repeated, size), kind)
        return pieces

    def log_amplitude(self, batch: Batch) -> Amplitudes:
        return batch.run(amplitudes_task)
