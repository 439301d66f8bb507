"""Running functions of a walk on a batch of configurations: through their recording, or eagerly."""

import functools
import warnings
from collections.abc import Callable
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


def _on_device(task: Task, contraction: Contraction, given: Uploaded) -> Any:
    shared, batched = given.tree()
    return _from_the_start((task, contraction, shared), batched)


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
        return Batch(self._psi, self.configs, self._machine).recorded(_derivatives)


class Batch:
    """An eager walk lasts from one task to the next. A recorded one starts anew from `configs`."""

    def __init__(
        self, psi: State, configs: np.ndarray, machine: lanes.Machine | None = None
    ) -> None:
        self.psi, self.configs, self.machine = psi, configs, machine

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

    def recorded(self, task: Task, shared: Any = (), batched: Any = ()) -> Any:
        psi, batched = self.psi, (self.configs, batched)
        if self.machine is not None:
            shared = task, psi.recordable, shared
            return lanes.call(_from_the_start, shared, batched, self.machine)
        precision = np.finfo(psi.working_dtype).dtype.name
        given = Uploaded.of((shared, batched), psi.parameters, precision)
        return replay.call(_on_device, psi.parameters, task, psi.replayable, given)

    @property
    def _is_recorded(self) -> bool:
        if self.machine is not None:
            return self.psi.recordable is not None
        replays = backend_of(self.psi.parameters).compiles or not self.psi.amplitude_place.on_cpu
        return replays and self.psi.replayable is not None

    def at(self, configs: np.ndarray) -> "Batch":
        return Batch(self.psi, configs, self.machine)

    def run(self, task: Task, shared: Any = (), batched: Any = ()) -> Any:
        """The arguments are host arrays. The results stay on the backend that made them."""
        if self._is_recorded and self.psi.screen is None:
            return self.recorded(task, shared, batched)
        like = self._walk.like
        backend, (arrays, structure) = backend_of(like), lanes.flatten((shared, batched))
        dtypes = (backend.dtype_name(like) if x.dtype.kind == "f" else None for x in arrays)
        arrays = [backend.like(x, like, dtype) for x, dtype in zip(arrays, dtypes, strict=True)]
        return task(self._walk, *lanes.unflatten(structure, arrays))

    def log_amplitude(self) -> tuple[Array, Array]:
        if self._is_recorded:
            return self.recorded(_log_amplitude)
        return self.psi.for_sampling.eager_log_amplitude(self.configs)

    def derivatives(self) -> list[JacobianBlock]:
        return self.run(_derivatives)

    def log_abs(self) -> np.ndarray:
        return to_numpy(self.log_amplitude()[1])
