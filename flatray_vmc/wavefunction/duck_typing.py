"""A `State` for any object that has its methods, and for a subclass that replaces some."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np

from flatray.backend import Array, Place, place_of
from flatray.network.walk import JacobianBlock
from flatray_vmc.wavefunction.attributes import with_parameters
from flatray_vmc.wavefunction.callbacks import CallbackWalk
from flatray_vmc.wavefunction.differentiation import amplitudes, check_derivatives
from flatray_vmc.wavefunction.recompute import FullRecomputeWalk
from flatray_vmc.wavefunction.state import State, WeightScale
from flatray_vmc.wavefunction.subclasses import Parent, check_walk, overrides

_OPTIONAL = ("best_chunk", "chi", "truncates", "chi_step", "guessed_filling")


class Adapted(State):
    def __init__(self, psi: Any, checked: bool = False) -> None:
        self.own, self.space, self.parameters = psi, psi.space, psi.parameters
        vars(self).update({name: getattr(psi, name) for name in _OPTIONAL if hasattr(psi, name)})
        self._parent, self._checked = Parent.of(psi), checked or not overrides(psi, "walk")

    @property
    def amplitude_place(self) -> Place:
        if isinstance(self.own, State):
            return self.own.amplitude_place
        # On a PEPS, its parameters may be pairs that stand for complex numbers.
        return place_of(getattr(self.own, "peps", self.own).parameters)

    def with_parameters(self, parameters: Array) -> "Adapted":
        if not hasattr(self.own, "with_parameters"):
            return Adapted(with_parameters(self.own, parameters))
        return Adapted(self.own.with_parameters(parameters), self._checked)

    def with_chi(self, chi: int | str, method: str | None = None) -> "Adapted":
        return Adapted(self.own.with_chi(chi, *[method] * (method is not None)), self._checked)

    def suited_to(self, space: Any) -> "Adapted":
        own = self.own.suited_to(space) if hasattr(self.own, "suited_to") else self.own
        return self if own is self.own else Adapted(own)

    @cached_property
    def nudged(self) -> State:
        if isinstance(self.own, State):
            return Adapted(self.own.nudged, self._checked)
        return super().nudged

    def log_amplitude(self, configs: Any) -> tuple[Array, Array]:
        return self.own.log_amplitude(configs)

    def walk(self, configs: np.ndarray) -> CallbackWalk:
        if not hasattr(self.own, "walk"):
            return super().walk(configs)
        if self._parent:
            return _OverridingWalk(self, self._parent, configs)
        if not self._checked:
            check_walk(self.own)
            self._checked = True
        return self.own.walk(configs)

    @property
    def _differentiates(self) -> bool:
        """Whether the object's own walk gives the derivatives."""
        return hasattr(self.own, "walk") and (not self._parent or self._parent.has_the_derivatives)

    def require_derivatives(self, compiled: bool = False) -> None:
        if not self._differentiates:
            check_derivatives(self)
        elif self._parent and isinstance(self.own, State):
            self.own.require_derivatives()

    @cached_property
    def has_zeros(self) -> bool:
        return getattr(self.own, "has_zeros", False)

    @cached_property
    def weight_scales(self) -> tuple[WeightScale, ...]:
        return getattr(self.own, "weight_scales", ())

    @cached_property
    def derivatives_per_sample(self) -> int:
        if self._parent and not self._differentiates:
            return self.parameters.shape[0]
        return getattr(self.own, "derivatives_per_sample", self.parameters.shape[0])

    @cached_property
    def bytes_of_tables(self) -> int:
        return getattr(self.own, "bytes_of_tables", 0)

    def bytes_per_walker(self, *, derivatives: bool) -> int:
        if not hasattr(self.own, "bytes_per_walker"):
            return super().bytes_per_walker(derivatives=derivatives)
        dense = derivatives and self._parent is not None and not self._differentiates
        return self.own.bytes_per_walker(derivatives=derivatives) + 32 * dense * len(
            self.parameters
        )

    def __repr__(self) -> str:
        return repr(self.own)


class _OverridingWalk(FullRecomputeWalk):
    """Ratios from a subclass's own amplitudes, which the walk that it inherits would not see."""

    def __init__(self, psi: Adapted, parent: Parent, configs: np.ndarray) -> None:
        super().__init__(psi.own if isinstance(psi.own, State) else psi, configs, static=False)
        self._parent, self._scales = parent, psi.weight_scales

    def _derivatives(self) -> list[JacobianBlock]:
        if self._parent.has_the_derivatives:
            return self._parent.derivatives(self.configs)
        # Weights have another unit than tensors, so they need blocks of their own.
        ((values, choice, _),) = super()._derivatives()
        ends = sorted({0, values.shape[1], *(end for x in self._scales for end in x[:2])})
        return [JacobianBlock(values[:, a:b], choice, 1) for a, b in itertools.pairwise(ends)]


def as_state(psi: Any) -> State:
    if missing := [x for x in ("log_amplitude", "parameters", "space") if not hasattr(psi, x)]:
        raise TypeError(
            f"The first argument must be a state, but a {type(psi).__name__} has no "
            f"{' and no '.join(missing)}." + " Pass its `.state`." * hasattr(psi, "state")
        )
    if getattr(type(psi), "walk", State.walk) is State.walk:
        amplitudes(psi, psi.space.example)
    # The sampler would go past these methods to the contraction, and so sample another function.
    differs = overrides(psi, "walk") or Parent.of(psi) is not None
    return psi if isinstance(psi, State) and not differs else Adapted(psi)


def as_given(psi: State) -> Any:
    """The inverse of `as_state`."""
    return psi.own if isinstance(psi, Adapted) else psi
