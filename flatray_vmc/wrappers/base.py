"""What a wrapper passes on from the state inside it."""

import functools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from flatray.backend import Array, Place, backend_of, place_of, to_numpy
from flatray.network.walk import Group
from flatray_vmc.execution import Kernels, choose_executor
from flatray_vmc.execution.choice import zero_outside
from flatray_vmc.physics import Space
from flatray_vmc.states import ANSATZES, State
from flatray_vmc.states.on_peps import as_complex
from flatray_vmc.wavefunction import subclasses
from flatray_vmc.wavefunction.callbacks import AsCallbacks, CallbackWalk
from flatray_vmc.wavefunction.duck_typing import as_given, as_state
from flatray_vmc.wavefunction.state import OWN, WeightScale


def _descendants(cls: type[State]) -> list[type[State]]:
    return [x for child in cls.__subclasses__() for x in (child, *_descendants(child))]


def ansatz_named(name: str) -> type[State]:
    """One of ours, or else the newest such class that the program has defined. None is imported."""
    classes = sorted(_descendants(State), key=lambda cls: cls._serial)
    known = {cls.ansatz: cls for cls in classes if "ansatz" in vars(cls)} | ANSATZES
    if name in known:
        return known[name]
    if name.startswith(OWN):
        raise ValueError(
            f"It holds your own ansatz {name.removeprefix(OWN)!r}. Define or import that class "
            "first, as a file holds no code."
        )
    raise ValueError(f"The ansatz {name!r} is unknown. Upgrade flatray, or import its class.")


def recorded(psi: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The name and the settings of any state, as JSON, and its arrays."""
    if not hasattr(psi, "to_record") or not hasattr(psi, "ansatz"):
        hint = " If it is a run, pass its `.state`." * hasattr(psi, "state")
        raise TypeError(f"To be saved, {type(psi).__name__} must be a subclass of State.{hint}")
    settings, arrays = subclasses.to_record(psi)
    return {"ansatz": psi.ansatz, "settings": settings}, arrays


def restored(
    saved: Mapping[str, Any], space: Space, arrays: Mapping[str, np.ndarray], place: Place
) -> State:
    cls = ansatz_named(saved["ansatz"])
    return subclasses.from_record(cls, space, saved["settings"], arrays, place)


def unwrapped(psi: State) -> tuple[State, list["Wrapper"]]:
    """The innermost state, and its wrappers from the inside out."""
    wrappers: list[Wrapper] = []
    while isinstance(psi, Wrapper):
        wrappers.insert(0, psi)
        psi = psi._inner
    return psi, wrappers


def rewrapped(psi: State, wrappers: Sequence["Wrapper"]) -> State:
    for wrapper in wrappers:
        psi = wrapper.around(psi)
    return psi


def as_complex_state(psi: Any) -> Any:
    """The same amplitudes, with complex tensors."""
    if psi.amplitude_place.dtype.startswith("complex"):
        return psi
    return psi.with_parameters(as_complex(place_of(psi.parameters)).put(psi.parameters))


def onto(x: Array, like: Array) -> Array:
    """On the backend of `like`. A state's walk may run on another one than its derivatives."""
    backend = backend_of(like)
    return x if backend_of(x) is backend else backend.like(to_numpy(x), like)


class Wrapper(State):
    walks_directly = True
    _inner: State

    def _wrap(self, psi: Any) -> None:
        self._inner = inner = as_state(psi)
        self.space, self.parameters = inner.space, inner.parameters
        self.chi, self.truncates, self.chi_step = inner.chi, inner.truncates, inner.chi_step
        self.guessed_filling = inner.guessed_filling

    @property
    def inner(self) -> Any:
        """The state inside, as it was given."""
        return as_given(self._inner)

    def around(self, psi: State) -> Self:
        """The same wrapper around another state of this space."""
        raise NotImplementedError

    def _combined(self, configs: np.ndarray, amplitudes: Any) -> tuple[Array, Array]:
        """(phase, log|psi|), given the function that finds those of the inner state."""
        raise NotImplementedError

    def log_amplitude(
        self, configs: Any, *, kernels: Kernels = "auto", memory: int | str | None = None
    ) -> tuple[Array, Array]:
        """(phase, log|psi|) of configurations (B, sites); (0, -inf) if zero or off the sector."""
        options: dict[str, Any] = {"kernels": kernels, "memory": memory}
        if not self._inner.walks_directly:  # A user's method takes no options.
            choose_executor(self, kernels)
            options.clear()
        inner = functools.partial(self._inner.log_amplitude, **options)
        return zero_outside(self, self.space.check(configs), lambda x: self._combined(x, inner))

    def eager_log_amplitude(self, configs: Any) -> tuple[Array, Array]:
        return self._combined(self.space.check(configs), self._inner.eager_log_amplitude)

    def walk(self, configs: np.ndarray) -> CallbackWalk:
        return AsCallbacks(self.begin(self.space.check(configs)))

    def suited_to(self, space: Space) -> Self:
        inner = self._inner.suited_to(space)
        return self if inner is self._inner else self.around(inner)

    @property
    def chi_is_auto(self) -> bool:
        return self._inner.chi_is_auto

    @property
    def cheaper_chis(self) -> tuple[int, ...]:
        return self._inner.cheaper_chis

    def with_chi(self, chi: int | str, method: str | None = None) -> Self:
        return self.around(self._inner.with_chi(chi, method))

    def with_correction(self, correction: Any) -> Self:
        """For a loaded NN-fPEPS inside; see `NeuralPEPS.with_correction`."""
        return self.around(self.inner.with_correction(correction))

    def with_compile(self, compile: bool = True) -> Self:
        """For a TNF inside."""
        return self.around(self.inner.with_compile(compile))

    @property
    def unrecordable(self) -> str | None:
        return self._inner.unrecordable

    @cached_property
    def nudged(self) -> State:
        return self.around(self._inner.nudged)

    def surrogate(self) -> State | None:
        other = self._inner.surrogate()
        return other and self.around(other)

    def require_derivatives(self, compiled: bool = False) -> None:
        self._inner.require_derivatives(compiled)

    @property
    def amplitude_place(self) -> Place:
        return self._inner.amplitude_place

    @cached_property
    def screening_state(self) -> State | None:
        return self._inner.screening_state and self.around(self._inner.screening_state)

    @cached_property
    def has_zeros(self) -> bool:
        return self._inner.has_zeros

    @property
    def lifts_zeros(self) -> bool:
        return self._inner.lifts_zeros

    @cached_property
    def weight_scales(self) -> tuple[WeightScale, ...]:
        return self._inner.weight_scales

    def _bytes_around(self, inner: int, derivatives: bool) -> int:
        """Per walker, given those of the inner state."""
        raise NotImplementedError

    def bytes_per_walker(self, *, derivatives: bool) -> int:
        return self._bytes_around(
            self._inner.bytes_per_walker(derivatives=derivatives), derivatives
        )

    def bytes_for_changes(self, groups: Sequence[Group], *, derivatives: bool) -> int:
        inner = self._inner.bytes_for_changes(groups, derivatives=derivatives)
        return self._bytes_around(inner, derivatives)

    def best_chunk(self) -> int:
        return self._inner.best_chunk()

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        saved, arrays = recorded(self.inner)
        return {"inner": saved}, arrays

    @staticmethod
    def _saved_inner(
        space: Space, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray], place: Place
    ) -> State:
        return restored(settings["inner"], space, arrays, place)
