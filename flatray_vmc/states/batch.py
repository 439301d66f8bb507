"""Running functions of a walk on a batch of configurations: through their recording, or eagerly."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from flatray import lanes
from flatray.backend import Array, backend_of, to_numpy
from flatray.lanes import replay
from flatray.network.walk import JacobianBlock, Walk, columns
from flatray_vmc.parallel import world
from flatray_vmc.states.afresh import FullRecomputeWalk
from flatray_vmc.states.base import Contraction, State
from flatray_vmc.states.callbacks import FromCallbacks
from flatray_vmc.states.uploading import Uploaded
from flatray_vmc.validation import one_of

Kernels: TypeAlias = Literal["auto", "compiled", "eager"]
KERNELS = get_args(Kernels)

Task: TypeAlias = Callable[[Walk, Any, Any], Any]
"""task(walk, shared, batched), a pure function of backend arrays; see `flatray.lanes.call`."""


_LISTED_AT_ONCE = 1024


def find_machine(psi: State, kernels: str) -> lanes.Machine | None:
    """The interpreter that runs the walks of `psi`, or None if they run eagerly."""
    if one_of("kernels", kernels, KERNELS) == "eager":
        return None
    if not psi.amplitude_place.on_cpu or psi.recordable is None:
        if kernels == "compiled":
            raise ValueError(
                "kernels='compiled' needs a built-in ansatz on the CPU, without method='svd' or a "
                f"correction of your own. Use kernels='auto' for {psi!r}."
            )
        return None
    try:
        return lanes.machine(np.finfo(psi.working_dtype).dtype.name)
    except lanes.CompilerUnavailable as error:
        advice = "Install llvmlite, or choose kernels='eager'."
        if kernels == "compiled":
            raise ValueError(f"The kernels cannot be compiled here ({error}). {advice}") from error
        _say_once(f"The kernels cannot be compiled here ({error}), so they run slowly. {advice}")
        return None


@functools.cache
def _say_once(message: str) -> None:
    if world().is_root:
        warnings.warn(message, RuntimeWarning, stacklevel=4)


def site_states(configs: np.ndarray, like: Array) -> list[Array]:
    """Host configurations as each site's states on a backend."""
    by_site = backend_of(like).like(np.array(configs.T, np.int64, order="C"), like)
    return [by_site[site, :] for site in range(configs.shape[1])]


def _from_the_start(shared: Any, batched: Any) -> Any:
    (task, contraction, shared), (configs, batched) = shared, batched
    return task(contraction.walk(columns(configs)), shared, batched)


def _on_device(task: Task, contraction: Contraction, shared: Uploaded, batched: Any) -> Any:
    return _from_the_start((task, contraction, shared.tree()), batched)


def _rows(tree: Any, rows: slice, kind: type) -> Any:
    arrays, structure = lanes.flatten(tree, kind)
    return lanes.unflatten(structure, [x[rows, ...] for x in arrays])


def _is_recorded(psi: State, machine: lanes.Machine | None) -> bool:
    if machine is not None:
        return psi.recordable is not None
    replays = backend_of(psi.parameters).compiles or not psi.amplitude_place.on_cpu
    return replays and psi.replayable is not None


def resides(psi: State, machine: lanes.Machine | None) -> bool:
    """Whether the walkers of `psi` stay on its device from one task to the next."""
    return machine is None and _is_recorded(psi, None) and psi.screen is None


def _log_amplitude(walk: Walk, shared: Any, batched: Any) -> tuple[Array, Array]:
    return walk.log_amplitude()


def _derivatives(walk: Walk, shared: Any, batched: Any) -> list[JacobianBlock]:
    return walk.evaluate([], derivatives=True).derivatives


class _SkippingWalk(FullRecomputeWalk):
    """The host lists the configurations that are new, and only their amplitudes are recorded."""

    def __init__(self, batch: "Batch") -> None:
        super().__init__(batch.psi, batch.configs, static=False)
        self._psi, self._machine, self._batch = batch.psi, batch.machine, _LISTED_AT_ONCE

    def _contract(
        self, walkers: np.ndarray, configs: np.ndarray, reach: Any
    ) -> tuple[Array, Array]:
        return Batch(self._psi, configs, self._machine).log_amplitude()

    def _derivatives(self) -> list[JacobianBlock]:
        return Batch(self._psi, self.configs, self._machine).recorded(_derivatives)[0]


class Batch:
    """An eager walk lasts from one task to the next. A recorded one starts anew from `configs`.

    Walkers that reside on a device are contracted there in pieces of `size`. All pieces share each
    copy to the device and back.
    """

    def __init__(
        self,
        psi: State,
        configs: Array,
        machine: lanes.Machine | None = None,
        size: int | None = None,
    ) -> None:
        self.psi, self.machine, self._resides = psi, machine, resides(psi, machine)
        self.size = size if size and self._resides else max(1, configs.shape[0])
        self.move_to(configs)

    def __len__(self) -> int:
        return self.held.shape[0]

    def move_to(self, configs: Array) -> None:
        """Follow a walk that has swept."""
        self._on_host = None
        if not self._resides or isinstance(configs, np.ndarray):
            configs = self._on_host = np.ascontiguousarray(to_numpy(configs), np.int64)
        self.held = self.send(configs)
        """The configurations, where the walkers reside."""

    @property
    def configs(self) -> np.ndarray:
        """On the host."""
        if self._on_host is None:
            self._on_host = to_numpy(self.held).astype(np.int64)
        return self._on_host

    def send(self, tree: Any) -> Any:
        """Host arrays, placed like `held`, and in double precision if that exists there."""
        if not self._resides:
            return tree
        like = self.psi.parameters
        return Uploaded.of(
            tree, like, "float64" if backend_of(like).has_double else "float32"
        ).tree()

    def keep(self, result: Array) -> Array:
        """Placed like `held`."""
        return result if self._resides else to_numpy(result)

    @functools.cached_property
    def _walk(self) -> Walk:
        if self.machine is None:
            return self.psi.begin(self.configs)
        return FromCallbacks(_SkippingWalk(self))

    def screen(self) -> Walk | None:
        """A new walk of the state's screen, on the same backend as its own."""
        if (psi := self.psi.screen) is None:
            return None
        if backend_of(self._walk.like).on_host and not backend_of(psi.parameters).on_host:
            psi = psi.with_parameters(to_numpy(psi.parameters))
        return psi.begin(self.configs)

    def recorded(self, task: Task, shared: Any = (), batched: Any = ()) -> list[Any]:
        """The result of each piece."""
        psi, like, batched = self.psi, self.psi.parameters, (self.held, batched)
        if self.machine is not None:
            shared = task, psi.recordable, shared
            return [lanes.call(_from_the_start, shared, batched, self.machine)]
        precision = np.finfo(psi.working_dtype).dtype.name
        shared, batched = (Uploaded.of(x, like, precision) for x in (shared, batched))
        call = functools.partial(replay.call, _on_device, like, task, psi.replayable, shared)
        batched, count, size = batched.tree(), len(self), self.size
        if count <= size:
            return [call(batched)]
        # One graph serves all pieces, since the last reaches back to be as large as the others.
        starts, kind = (min(x, count - size) for x in range(0, count, size)), type(self.held)
        pieces = [call(_rows(batched, slice(start, start + size), kind)) for start in starts]
        if repeated := -count % size:
            pieces[-1] = _rows(pieces[-1], slice(repeated, size), kind)
        return pieces

    def joined(self, pieces: Sequence[Any]) -> Any:
        """Nested arrays with the rows of all `pieces`."""
        if len(pieces) == 1:
            return pieces[0]
        arrays, structures = zip(*(lanes.flatten(x, type(self.held)) for x in pieces), strict=True)
        concat = backend_of(self.held).xp.concat
        return lanes.unflatten(structures[0], [concat(x) for x in zip(*arrays, strict=True)])

    def at(self, configs: Array) -> "Batch":
        return Batch(self.psi, configs, self.machine, self.size)

    def run(self, task: Task, shared: Any = (), batched: Any = ()) -> Any:
        """The arguments are host arrays. The results stay on the backend that made them."""
        return self.joined(self.by_pieces(task, shared, batched))

    def by_pieces(self, task: Task, shared: Any = (), batched: Any = ()) -> list[Any]:
        """`run`, for results that are too large to be copied."""
        if _is_recorded(self.psi, self.machine) and self.psi.screen is None:
            return self.recorded(task, shared, batched)
        like = self._walk.like
        backend, (arrays, structure) = backend_of(like), lanes.flatten((shared, batched))
        dtypes = (backend.dtype_name(like) if x.dtype.kind == "f" else None for x in arrays)
        arrays = [backend.like(x, like, dtype) for x, dtype in zip(arrays, dtypes, strict=True)]
        return [task(self._walk, *lanes.unflatten(structure, arrays))]

    def log_amplitude(self) -> tuple[Array, Array]:
        if _is_recorded(self.psi, self.machine):
            return self.joined(self.recorded(_log_amplitude))
        return self.psi.for_sampling.eager_log_amplitude(self.configs)

    def derivatives(self) -> list[JacobianBlock]:
        return self.run(_derivatives)

    def log_abs(self) -> np.ndarray:
        return to_numpy(self.log_amplitude()[1])
