"""The eager executor, from which the others derive, and the batches that they run."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from flatray import blocks, lanes
from flatray.backend import Array, backend_of, to_numpy, wants_static_shapes
from flatray.network.walk import JacobianBlock, Walk, columns
from flatray_vmc.execution.chunks import Chunking, Room
from flatray_vmc.wavefunction import Contraction, State

Task: TypeAlias = Callable[[Walk, Any, Any], Any]
"""task(walk, shared, batched), a pure function of backend arrays; see `flatray.lanes.call`."""

Amplitudes: TypeAlias = tuple[Array, Array]
"""(phase, log|psi|)"""


def site_states(configs: np.ndarray, like: Array) -> list[Array]:
    """Host configurations as each site's states on a backend."""
    by_site = backend_of(like).like(np.array(configs.T, np.int64, order="C"), like)
    return [by_site[site, :] for site in range(configs.shape[1])]


def in_chunks(
    contract: Callable[[np.ndarray], Amplitudes], configs: np.ndarray, most: int
) -> Amplitudes:
    """Equal chunks, so that a compiling backend sees one shape."""
    if (count := math.ceil(len(configs) / most)) <= 1:
        return contract(configs)
    chunks = np.resize(configs, (count, math.ceil(len(configs) / count), configs.shape[1]))
    parts = zip(*map(contract, chunks), strict=True)
    phase, log_abs = (backend_of(x[0]).xp.concat(x)[: len(configs)] for x in parts)
    return phase, log_abs


def from_the_start(shared: tuple[Task, Contraction, Any], batched: Any) -> Any:
    """A task together with the start of its walk, as a recording needs it."""
    (task, contraction, own), (configs, batched) = shared, batched
    return task(contraction.walk(columns(configs)), own, batched)


def amplitudes_task(walk: Walk, shared: Any, batched: Any) -> Amplitudes:
    return walk.log_amplitude()


def derivatives_task(walk: Walk, shared: Any, batched: Any) -> list[JacobianBlock]:
    return walk.evaluate([], derivatives=True).derivatives


class Executor:
    """Eager: each operation is a call of the state's backend, and the walkers are on the host."""

    name = kernels = "eager"
    """`kernels` is the option with which to choose for a related state."""
    machine: lanes.Machine | blocks.Blocks | None = None
    """Compiled kernels for the optimiser's own work."""

    def __init__(self, psi: State, reason: str) -> None:
        self.psi, self.reason = psi, reason

    def __repr__(self) -> str:
        return f"{self.name} kernels ({self.reason})"

    @property
    def like(self) -> Array:
        """The parameters, placed as the derivatives will be."""
        return self.psi.parameters

    def require_derivatives(self) -> None:
        self.psi.require_derivatives()

    @property
    def best_chunk(self) -> int:
        return self.psi.best_chunk()

    def chunking(self, own: range, room: Room, threads: int) -> Chunking:
        """How to cut the walkers `own`."""
        best = max(1, self.best_chunk)
        # The other libraries thread their own operations. With small chunks, threads would only
        # take turns at the interpreter.
        threads = threads if backend_of(self.like).on_host else 1
        threads = max(1, min(threads, room.walkers, 4 * len(own) // best))
        # Threads share the interpreter, so each must spend longer outside it.
        largest = max(1, min(best * min(threads, 4), room.walkers // threads))
        return Chunking.evenly(own, 1, largest, threads, room, wants_static_shapes(self.like))

    def filled(self, rows: np.ndarray, size: int) -> np.ndarray:
        """Up to `size` rows. Where a new shape is dear, they are repeated to one of two lengths."""
        if not wants_static_shapes(self.like):
            return rows
        few = min(size, max(16, size // 16))
        return np.resize(rows, (few if len(rows) <= few else size, *rows.shape[1:]))

    def send(self, tree: Any) -> Any:
        """Host arrays, placed like the walkers, and in double precision if that exists there."""
        return tree

    def keep(self, result: Array) -> Array:
        """Placed like the walkers."""
        return to_numpy(result)

    def begin(self, batch: "Batch") -> Walk:
        return self.psi.begin(batch.configs)

    def run(self, batch: "Batch", task: Task, shared: Any, batched: Any) -> list[Any]:
        """The results of consecutive pieces of the batch."""
        like = batch.walk.like
        backend, (arrays, structure) = backend_of(like), lanes.flatten((shared, batched))
        dtypes = (backend.dtype_name(like) if x.dtype.kind == "f" else None for x in arrays)
        arrays = [backend.like(x, like, dtype) for x, dtype in zip(arrays, dtypes, strict=True)]
        return [task(batch.walk, *lanes.unflatten(structure, arrays))]

    def log_amplitude(self, batch: "Batch") -> Amplitudes:
        return self.amplitudes_of(batch.configs, batch.size)

    def amplitudes_of(self, configs: np.ndarray, most: int) -> Amplitudes:
        """On the state's backend, with at `most` so many configurations in flight."""
        return in_chunks(self.psi.eager_log_amplitude, configs, most)


class Batch:
    """Walkers of an executor's state, of which at most `size` are contracted at once."""

    def __init__(self, executor: Executor, configs: Array, size: int | None = None) -> None:
        self.executor, self.psi = executor, executor.psi
        self.size = size or max(1, configs.shape[0])
        self.move_to(configs)

    def __len__(self) -> int:
        return self.held.shape[0]

    def move_to(self, configs: Array) -> None:
        """Follow a walk that has swept."""
        self._on_host, self.held = None, configs
        """The configurations, where the executor keeps them."""
        if isinstance(configs, np.ndarray):
            self._on_host = np.ascontiguousarray(configs, np.int64)
            self.held = self.executor.send(self._on_host)

    def at(self, configs: Array) -> "Batch":
        """From host configurations, or from those that a task has found."""
        on_host = isinstance(configs, np.ndarray)
        return Batch(self.executor, configs if on_host else self.executor.keep(configs), self.size)

    @property
    def configs(self) -> np.ndarray:
        """On the host."""
        if self._on_host is None:
            self._on_host = to_numpy(self.held).astype(np.int64)
        return self._on_host

    @functools.cached_property
    def walk(self) -> Walk:
        """An eager walk lasts from one task to the next. A recorded one starts anew each time."""
        return self.executor.begin(self)

    def by_pieces(self, task: Task, shared: Any = (), batched: Any = ()) -> list[Any]:
        """`run`, for results that are too large to be copied."""
        return self.executor.run(self, task, shared, batched)

    def joined(self, pieces: Sequence[Any]) -> Any:
        """Nested arrays with the rows of all `pieces`."""
        if len(pieces) == 1:
            return pieces[0]
        arrays, structures = zip(*(lanes.flatten(x, type(self.held)) for x in pieces), strict=True)
        concat = backend_of(self.held).xp.concat
        return lanes.unflatten(structures[0], [concat(x) for x in zip(*arrays, strict=True)])

    def run(self, task: Task, shared: Any = (), batched: Any = ()) -> Any:
        """The arguments are host arrays. The results stay on the backend that made them."""
        return self.joined(self.by_pieces(task, shared, batched))

    def log_amplitude(self) -> Amplitudes:
        return self.executor.log_amplitude(self)

    def log_abs(self) -> np.ndarray:
        return to_numpy(self.log_amplitude()[1])

    def derivatives(self) -> list[JacobianBlock]:
        return self.run(derivatives_task)
