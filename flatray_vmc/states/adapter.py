"""A `State` for any object that has its methods."""

from typing import Any

import numpy as np

from flatray.backend import Array
from flatray_vmc.states.base import State
from flatray_vmc.states.callbacks import CallbackWalk
from flatray_vmc.states.network import NetworkState

_OPTIONAL = (
    *("bytes_per_walker", "best_chunk", "derivatives_per_sample", "bytes_of_tables"),
    *("chi", "truncates"),
)


class Adapted(State):
    def __init__(self, own: Any) -> None:
        self.own, self.space, self.parameters = own, own.space, own.parameters
        vars(self).update({name: getattr(own, name) for name in _OPTIONAL if hasattr(own, name)})
        if hasattr(own, "peps"):  # Its parameters may be pairs that stand for complex numbers.
            self.amplitude_place = own.peps.amplitude_place

    def with_parameters(self, parameters: Array) -> "Adapted":
        return Adapted(self.own.with_parameters(parameters))

    def with_chi(self, chi: int | str, method: str | None = None) -> "Adapted":
        return Adapted(self.own.with_chi(chi))

    def suited_to(self, space: Any) -> "Adapted":
        return Adapted(self.own.suited_to(space)) if hasattr(self.own, "suited_to") else self

    def log_amplitude(self, configs: Any) -> tuple[Array, Array]:
        return self.own.log_amplitude(configs)

    def walk(self, configs: np.ndarray) -> CallbackWalk:
        return self.own.walk(configs)

    def __repr__(self) -> str:
        return repr(self.own)


def as_state(psi: Any) -> State:
    if not hasattr(psi, "walk"):
        raise TypeError(f"The first argument must be a state, not a {type(psi).__name__}.")
    # The sampler would go past these methods to the contraction, and so sample another function.
    overrides = isinstance(psi, NetworkState) and any(
        getattr(type(psi), name) is not getattr(NetworkState, name)
        for name in ("walk", "log_amplitude")
    )
    return psi if isinstance(psi, State) and not overrides else Adapted(psi)


def as_given(psi: State) -> Any:
    """The inverse of `as_state`."""
    return psi.own if isinstance(psi, Adapted) else psi
