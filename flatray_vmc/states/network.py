"""What the states that are one tensor network have in common."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from flatray import FlatArray, Index
from flatray.backend import Array, backend_of, place_of, to_numpy
from flatray.network.walk import Walk
from flatray_vmc.execution import Kernels, in_chunks, log_amplitudes, site_states
from flatray_vmc.physics import Space
from flatray_vmc.wavefunction.callbacks import AsCallbacks, CallbackWalk
from flatray_vmc.wavefunction.state import State
from flatray_vmc.wavefunction.subclasses import built_in


class NetworkState(State):
    """Its amplitudes, ratios and derivatives all come from the walk of its `contraction`."""

    walks_directly = True

    @property
    def unrecordable(self) -> str | None:
        return None

    @property
    def _itemsize(self) -> int:
        return np.dtype(self.working_dtype).itemsize

    def rebuilt(self) -> State:
        """In our own class, without anything that a subclass has added."""
        return built_in(type(self)).from_record(self.space, *self.to_record(), self.amplitude_place)

    def _take(self, parameters: Array) -> None:
        """Hold these, and drop all that a copy has cached of its original."""
        self.parameters = read_only(parameters)
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(self)[name]

    @cached_property
    def has_zeros(self) -> bool:
        return not to_numpy(self.parameters).all()

    def begin(self, configs: np.ndarray) -> Walk:
        return self.contraction.walk(site_states(configs, self.parameters))

    def walk(self, configs: np.ndarray) -> CallbackWalk:
        return AsCallbacks(self.begin(self.space.check(configs)))

    def log_amplitude(
        self, configs: Any, *, kernels: Kernels = "auto", memory: int | str | None = None
    ) -> tuple[Array, Array]:
        """(phase, log|psi|) of configurations (B, sites). A zero amplitude is (0, -inf).

        So is any outside the sector. On torch and JAX "auto" is eager, so that these libraries can
        differentiate the result. `memory` is the budget, as in `measure`.
        """
        return log_amplitudes(self, configs, kernels, memory)

    def eager_log_amplitude(self, configs: Any) -> tuple[Array, Array]:
        def contract(chunk: np.ndarray) -> tuple[Array, Array]:
            return self.contraction.walk(site_states(chunk, self.parameters)).log_amplitude()

        phase, log_abs = in_chunks(contract, configs, self.best_chunk())
        if self.working_dtype == (place := self.amplitude_place).dtype:
            return phase, log_abs
        return place.put(phase), place.put(log_abs, np.finfo(place.dtype).dtype.name)


def own_copy(parameters: Array) -> Array:
    """A state caches what it derives from its parameters, so the caller must not change them.

    A tensor that torch differentiates stays itself, to receive its gradient.
    """
    return parameters if getattr(parameters, "requires_grad", False) else parameters * 1


def read_only(parameters: Array) -> Array:
    if isinstance(parameters, np.ndarray):
        parameters.flags.writeable = False
    return parameters


def joined(slices: Sequence[Array]) -> Array:
    """The inverse of `by_site`."""
    backend = backend_of(slices[0])
    return backend.xp.concat([backend.reshape(x, (-1,)) for x in slices])


def check_one_place(tensors: Sequence[FlatArray]) -> None:
    places = {place_of(x.matrices) for x in tensors}
    if len(places) > 1:
        raise ValueError(f"The tensors need one backend, dtype and device, but have {places}.")


def by_site(parameters: Array, shapes: Sequence[tuple[int, int]]) -> list[Array]:
    backend, ends = backend_of(parameters), itertools.accumulate(map(math.prod, shapes))
    return [
        backend.reshape(parameters[end - math.prod(shape) : end], shape)
        for end, shape in zip(ends, shapes, strict=True)
    ]


@lru_cache(64)
def check_sites(
    space: Space, fermionic: bool, physical: tuple[Index, ...], site_charges: tuple[int, ...]
) -> None:
    """Raise unless tensors with these physical legs and charges can be a state in `space`."""
    order, charges = physical[0].order, np.zeros(space.exists.shape, int)
    if fermionic != space.fermionic or (fermionic and order % 2):
        raise ValueError(
            f"{space.kinds[0].name} sites need tensors with fermionic={space.fermionic}, but "
            f"these are Z{order} with fermionic={fermionic}."
        )
    for site, (index, local) in enumerate(zip(physical, space.sites, strict=True)):
        if index.size != local.dim or (fermionic and tuple(index.charges % 2) != local.parities):
            raise ValueError(
                f"The physical leg of site {site} has the charges {index.charges.tolist()}, but "
                f"{local.name} sites have {local.dim} states of parities {local.parities}. "
                "Make the leg with Index.from_charges."
            )
        charges[site, : local.dim] = index.charges
    # Where the space fixes the total charge, or its parity, one configuration speaks for all.
    modulus = order if space.fixes(charges, order) else 1 + fermionic
    needed, total = space.total(charges) % modulus, sum(site_charges) % modulus
    if total != needed:
        raise ValueError(
            f"The tensors' charges add up to {total} mod {modulus}, but the configurations of "
            f"{space} have {needed}, so their amplitudes are zero. Change the particle numbers, "
            "or the charge of one tensor."
        )
