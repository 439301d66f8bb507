"""What a wrapper passes on from the state inside it."""

import functools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from flatray.backend import Array, Place, backend_of, to_numpy
from flatray.network.walk import Group
from flatray_vmc.execution import Kernels, choose_executor
from flatray_vmc.physics import Space
from flatray_vmc.states import ANSATZES, State
from flatray_vmc.wavefunction.callbacks import AsCallbacks, CallbackWalk
from flatray_vmc.wavefunction.duck_typing import as_state
from flatray_vmc.wavefunction.state import OWN, WeightScale


def _descendants(cls: type[State]) -> list[type[State]]:
    return [x for child in cls.__subclasses__() for x in (child, *_descendants(child))]


def ansatz_named(name: str) -> type[State]:
    """One of ours, or else the newest such class that the program has defined. None is imported."""
    known = {cls.ansatz: cls for cls in _descendants(State) if "ansatz" in vars(cls)} | ANSATZES
    if name in known:
        return known[name]
    if name.startswith(OWN):
        raise ValueError(
            f"It holds your own ansatz {name.removeprefix(OWN)!r}. Define or import that class "
            "first, as a file holds no code."
        )
    raise ValueError(f"The ansatz {name!r} is unknown. Upgrade flatray, or import its class.")


def unwrapped(psi: State) -> tuple[State, list["Wrapper"]]:
    """The innermost state, and its wrappers from the inside out."""
    wrappers: list[Wrapper] = []
    while isinstance(psi, Wrapper):
        wrappers.insert(0, psi)
        psi = psi.inner
    return psi, wrappers


def rewrapped(psi: State, wrappers: Sequence["Wrapper"]) -> State:
    for wrapper in wrappers:
        psi = wrapper.around(psi)
    return psi


def onto(x: Array, like: Array) -> Array:
    """On the backend of `like`. A state's walk may run on another one than its derivatives."""
    backend = backend_of(like)
    return x if backend_of(x) is backend else backend.like(to_numpy(x), like)


class Wrapper(State):
    walks_directly = True
    inner: State

    def _wrap(self, psi: Any) -> None:
        self.inner = inner = as_state(psi)
        self.space, self.parameters = inner.space, inner.parameters
        self.chi, self.truncates, self.chi_step = inner.chi, inner.truncates, inner.chi_step

    def around(self, psi: State) -> Self:
        """The same wrapper around another state of this space."""
        raise NotImplementedError

    def _combined(self, configs: np.ndarray, amplitudes: Any) -> tuple[Array, Array]:
        """(phase, log|psi|), given the function that finds those of the inner state."""
        raise NotImplementedError

    def log_amplitude(
        self, configs: Any, *, kernels: Kernels = "auto", memory: int | str | None = None
    ) -> tuple[Array, Array]:
        """(phase, log|psi|) of configurations (B, sites). A zero amplitude is (0, -inf)."""
        options: dict[str, Any] = {"kernels": kernels, "memory": memory}
        if not self.inner.walks_directly:  # A user's method takes no options.
            choose_executor(self, kernels)
            options.clear()
        inner = functools.partial(self.inner.log_amplitude, **options)
        return self._combined(self.space.check(configs), inner)

    def eager_log_amplitude(self, configs: Any) -> tuple[Array, Array]:
        return self._combined(self.space.check(configs), self.inner.eager_log_amplitude)

    def walk(self, configs: np.ndarray) -> CallbackWalk:
        return AsCallbacks(self.begin(self.space.check(configs)))

    def suited_to(self, space: Space) -> Self:
        inner = self.inner.suited_to(space)
        return self if inner is self.inner else self.around(inner)

    def with_chi(self, chi: int | str, method: str | None = None) -> Self:
        return self.around(self.inner.with_chi(chi, method))

    def with_correction(self, correction: Any) -> Self:
        """For a loaded NN-fPEPS inside; see `NeuralPEPS.with_correction`."""
        return self.around(self.inner.with_correction(correction))  # type: ignore[attr-defined]

    def with_compile(self, compile: bool = True) -> Self:
        """For a TNF inside."""
        return self.around(self.inner.with_compile(compile))  # type: ignore[attr-defined]

    @property
    def unrecordable(self) -> str | None:
        return self.inner.unrecordable

    @cached_property
    def nudged(self) -> State:
        return self.around(self.inner.nudged)

    def surrogate(self) -> State | None:
        other = self.inner.surrogate()
        return other and self.around(other)

    def require_derivatives(self, compiled: bool = False) -> None:
        self.inner.require_derivatives(compiled)

    @property
    def amplitude_place(self) -> Place:
        return self.inner.amplitude_place

    @cached_property
    def screening_state(self) -> State | None:
        return self.inner.screening_state and self.around(self.inner.screening_state)

    @cached_property
    def has_zeros(self) -> bool:
        return self.inner.has_zeros

    @cached_property
    def weight_scales(self) -> tuple[WeightScale, ...]:
        return self.inner.weight_scales

    def _bytes_around(self, inner: int, derivatives: bool) -> int:
        """Per walker, given those of the inner state."""
        raise NotImplementedError

    def bytes_per_walker(self, *, derivatives: bool) -> int:
        return self._bytes_around(self.inner.bytes_per_walker(derivatives=derivatives), derivatives)

    def bytes_for_changes(self, groups: Sequence[Group], *, derivatives: bool) -> int:
        inner = self.inner.bytes_for_changes(groups, derivatives=derivatives)
        return self._bytes_around(inner, derivatives)

    def best_chunk(self) -> int:
        return self.inner.best_chunk()

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        settings, arrays = self.inner.to_record()
        return {"inner": {"ansatz": self.inner.ansatz, "settings": settings}}, arrays

    @staticmethod
    def _saved_inner(
        space: Space, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray], place: Place
    ) -> State:
        saved = settings["inner"]
        return ansatz_named(saved["ansatz"]).from_record(space, saved["settings"], arrays, place)
