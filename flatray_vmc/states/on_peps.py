"""What the states that are built on a PEPS have in common.

Neither a truncation nor a network's activation is holomorphic, so these states have real
parameters: a complex tensor entry counts as two, its real and its imaginary part.
"""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from flatray.backend import Array, Place, backend_of, place_of, to_numpy
from flatray.backend.autodiff import DIFFERENTIATING
from flatray.backend.pairs import from_pairs
from flatray_vmc.physics import Space
from flatray_vmc.states.network import read_only
from flatray_vmc.states.peps import PEPS
from flatray_vmc.wavefunction.state import State
from flatray_vmc.wavefunction.subclasses import overrides


def require_autodiff(what: str, backend: str, hint: str = "") -> None:
    if backend not in DIFFERENTIATING:
        raise ValueError(
            f"{what} is optimised by automatic differentiation, which the backend "
            f"{backend!r} lacks. Install the extra 'torch' or 'jax' (pip install 'flatray[torch]') "
            f"and choose that backend. Sampling and measuring work on every backend.{hint}"
        )


def as_complex(place: Place) -> Place:
    return dataclasses.replace(place, dtype=np.result_type(place.dtype, np.complex64).name)


class OnPEPS(State):
    chi: int | str

    def __init__(self, peps: PEPS, parameters: Array) -> None:
        if overrides(peps, "log_amplitude"):
            raise TypeError(
                f"{type(peps).__name__} has its own log_amplitude, but a {type(self).__name__} "
                "takes only the tensors. Give it PEPS(psi.space, psi.tensors), and to keep your "
                f"change, subclass {type(self).__name__} in the same way."
            )
        self.peps, self.guessed_filling = peps, peps.guessed_filling
        """The tensors underneath, as a plain PEPS."""
        self.space, self.parameters = peps.space, read_only(parameters)

    @property
    def amplitude_place(self) -> Place:
        return self.peps.amplitude_place

    @cached_property
    def bytes_of_tables(self) -> int:
        return self.peps.bytes_of_tables

    @cached_property
    def has_zeros(self) -> bool:
        return self.peps.has_zeros

    @property
    def bond_dim(self) -> int:
        return self.peps.bond_dim

    @property
    def is_complex(self) -> bool:
        return backend_of(self.peps.parameters).is_complex(self.peps.parameters)

    def _on(self, peps: PEPS) -> Self:
        """The same ansatz on a PEPS of the same shapes and place."""
        raise NotImplementedError

    def suited_to(self, space: Space) -> Self:
        peps = self.peps.suited_to(space)
        return self if peps is self.peps else self._on(peps)

    def surrogate(self) -> State:
        return self.peps.with_chi(self.chi)

    def _split(self, parameters: Array) -> tuple[PEPS, Array]:
        """The PEPS in a vector, and what follows it. A complex dtype makes the PEPS complex."""
        if tuple(parameters.shape) != tuple(self.parameters.shape):
            raise ValueError(
                f"This state has {self.parameters.shape[0]} parameters, not "
                f"{tuple(parameters.shape)}."
            )
        backend, dtype = backend_of(parameters), place_of(parameters).dtype
        if backend.is_complex(parameters):
            if to_numpy(parameters).imag.any():
                raise ValueError(
                    f"The parameters of the ansatz {self.ansatz!r} are real; a complex tensor "
                    "entry is a pair of them. Start from a complex PEPS to get such pairs."
                )
            parameters = backend.xp.real(parameters)
        size = self.peps.parameters.shape[0] * (1 + self.is_complex)
        own = parameters[:size]
        own = from_pairs(own) if self.is_complex else backend.astype(own, dtype)
        return self.peps.with_parameters(own), parameters[size:]

    @staticmethod
    def _saved_peps(
        space: Space, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray], place: Place
    ) -> PEPS:
        """A complex state stays complex, in the precision of `place`."""
        place = as_complex(place) if np.iscomplexobj(arrays["parameters"]) else place
        return PEPS.from_record(space, settings["peps"], arrays, place)

    def _describe(self, details: str) -> str:
        place = place_of(self.peps.parameters)
        return (
            f"{type(self).__name__}({self.space}, bond_dim={self.bond_dim}, {details}, "
            f"{self.parameters.shape[0]} parameters, {place.backend} {place.dtype})"
        )
