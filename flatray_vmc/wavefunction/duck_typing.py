"""A `State` for any object that has its methods."""

from typing import Any

import numpy as np

from flatray.backend import Array, Place, place_of
from flatray.network.walk import JacobianBlock
from flatray_vmc.wavefunction.attributes import with_parameters
from flatray_vmc.wavefunction.callbacks import CallbackWalk
from flatray_vmc.wavefunction.differentiation import amplitudes, check_derivatives
from flatray_vmc.wavefunction.recompute import FullRecomputeWalk
from flatray_vmc.wavefunction.state import State

_OPTIONAL = (
    *("bytes_per_walker", "best_chunk", "derivatives_per_sample", "bytes_of_tables"),
    *("chi", "truncates"),
)


class Adapted(State):
    def __init__(self, psi: Any) -> None:
        self.own, self.space, self.parameters = psi, psi.space, psi.parameters
        vars(self).update({name: getattr(psi, name) for name in _OPTIONAL if hasattr(psi, name)})

    @property
    def amplitude_place(self) -> Place:
        # On a PEPS, its parameters may be pairs that stand for complex numbers.
        return place_of(getattr(self.own, "peps", self.own).parameters)

    def with_parameters(self, parameters: Array) -> "Adapted":
        if not hasattr(self.own, "with_parameters"):
            return Adapted(with_parameters(self.own, parameters))
        return Adapted(self.own.with_parameters(parameters))

    def with_chi(self, chi: int | str, method: str | None = None) -> "Adapted":
        return Adapted(self.own.with_chi(chi))

    def suited_to(self, space: Any) -> "Adapted":
        return Adapted(self.own.suited_to(space)) if hasattr(self.own, "suited_to") else self

    def log_amplitude(self, configs: Any) -> tuple[Array, Array]:
        return self.own.log_amplitude(configs)

    def walk(self, configs: np.ndarray) -> CallbackWalk:
        if not hasattr(self.own, "walk"):
            return super().walk(configs)
        if _overrides(self.own, "log_amplitude") and not _overrides(self.own, "walk"):
            return _OverridingWalk(self, configs)
        return self.own.walk(configs)

    def require_derivatives(self, compiled: bool = False) -> None:
        if not hasattr(self.own, "walk"):
            check_derivatives(self)

    def __repr__(self) -> str:
        return repr(self.own)


class _OverridingWalk(FullRecomputeWalk):
    """Ratios from a subclass's own amplitudes, which the walk that it inherits would not see."""

    def __init__(self, psi: Adapted, configs: np.ndarray) -> None:
        super().__init__(psi, configs, static=False)
        self._own = psi.own

    def _derivatives(self) -> list[JacobianBlock]:
        return self._own.walk(self.configs).evaluate([], derivatives=True).derivatives


def _overrides(psi: Any, name: str) -> bool:
    ours = next((cls for cls in type(psi).__mro__ if vars(cls).get("walks_directly")), None)
    return ours is not None and getattr(type(psi), name) is not getattr(ours, name)


def as_state(psi: Any) -> State:
    if missing := [x for x in ("log_amplitude", "parameters", "space") if not hasattr(psi, x)]:
        raise TypeError(
            f"The first argument must be a state, but a {type(psi).__name__} has no "
            f"{' and no '.join(missing)}." + " Pass its `.state`." * hasattr(psi, "state")
        )
    if getattr(type(psi), "walk", State.walk) is State.walk:
        amplitudes(psi, psi.space.example)
    # The sampler would go past these methods to the contraction, and so sample another function.
    overrides = _overrides(psi, "walk") or _overrides(psi, "log_amplitude")
    return psi if isinstance(psi, State) and not overrides else Adapted(psi)


def as_given(psi: State) -> Any:
    """The inverse of `as_state`."""
    return psi.own if isinstance(psi, Adapted) else psi
