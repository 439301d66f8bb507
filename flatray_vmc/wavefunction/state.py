"""All that the sampler, the optimisers and the files ask of a wavefunction.

Configurations are host integer arrays of shape (B, sites). Parameters, amplitudes and derivatives
live on the state's backend.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from flatray.backend import Array, Place, backend_of, place_of, to_numpy
from flatray.network.walk import Group, Walk
from flatray_vmc.physics import Space
from flatray_vmc.wavefunction import attributes
from flatray_vmc.wavefunction.callbacks import CallbackWalk, FromCallbacks
from flatray_vmc.wavefunction.differentiation import check_derivatives
from flatray_vmc.wavefunction.recompute import FullRecomputeWalk

OWN = "own:"
"""Begins the `ansatz` of a user's class that names none."""

_DEFINED = itertools.count()


def is_ours(cls: type) -> bool:
    return cls.__module__.startswith("flatray_vmc.")


def nudge(dtype: str) -> float:
    """The relative change that lifts a node well above the rounding errors."""
    return max(1e-8, 100 * float(np.finfo(dtype).eps))


class Contraction(Protocol):
    """A state's arrays, nested as `flatray.lanes.call` takes them, and how to walk on them."""

    def walk(self, states: Sequence[Array]) -> Walk: ...


class WeightScale(NamedTuple):
    """Parameters without a unit, such as a layer's weights. They do not scale with the tensors.

    The optimiser's shift on them is `shift / scale**2`; see `optimizers/update.py`.
    """

    start: int
    stop: int
    scale: float


class State:
    """An immutable variational wavefunction.

    A subclass needs only `log_amplitude`, which may use `self.space` and `self.parameters`. It can
    then be sampled, optimised, saved and loaded. The rest has defaults.
    """

    ansatz: ClassVar[str]
    """Its name in run files and saved states."""
    _serial: ClassVar[int]
    """Counts the subclasses as they are defined. Of two with one name, a file gets the newer."""
    walks_directly: ClassVar[bool] = False
    """Set by the classes whose sampler goes past their `log_amplitude` and `walk`."""
    guessed_filling = False
    """Whether `from_quimb` guessed the particle numbers, so that a Hamiltonian's replace them."""
    space: Space
    parameters: Array
    """All variational parameters, as one vector."""

    def __init__(self, space: Space, parameters: Any) -> None:
        if not isinstance(space, Space):
            raise TypeError(f"The space comes first, such as H.space, not {space!r}.")
        self.space, self.parameters = space, attributes.as_vector(parameters)

    def __init_subclass__(cls) -> None:
        cls._serial = next(_DEFINED)
        # One that changes the amplitudes of ours must not be loaded as ours.
        is_new = any("log_amplitude" in vars(x) and not is_ours(x) for x in cls.__mro__)
        is_new |= getattr(cls, "ansatz", OWN).startswith(OWN)
        if is_new and "ansatz" not in vars(cls) and not is_ours(cls):
            cls.ansatz = OWN + cls.__name__

    def with_parameters(self, parameters: Array) -> Self:
        """The same ansatz with other parameters, which also set its backend, dtype and device."""
        return attributes.with_parameters(self, parameters)

    def log_amplitude(self, configs: Any) -> tuple[Array, Array]:
        """(phase, log|psi|), each (B,). A zero amplitude is (0, -inf)."""
        raise self._lacks("log_amplitude")

    def eager_log_amplitude(self, configs: Any) -> tuple[Array, Array]:
        """What its eager walks stand on, for configurations in its sector."""
        return self.log_amplitude(configs)

    def suited_to(self, space: Space) -> Self:
        """The state with the particle numbers of `space`, if its own were only guessed."""
        return self

    @property
    def amplitude_place(self) -> Place:
        """Complex if the amplitudes are, whatever the parameters."""
        return place_of(self.parameters)

    # Walks

    @cached_property
    def working_dtype(self) -> str:
        """That in which walks compute."""
        return self.amplitude_place.dtype

    def begin(self, configs: np.ndarray) -> Walk:
        """Its eager walk, from configurations of non-zero amplitude."""
        return FromCallbacks(self.walk(configs))

    def walk(self, configs: np.ndarray) -> CallbackWalk:
        """The same in callback form. By default each ratio takes a whole amplitude."""
        return FullRecomputeWalk(self, configs, static=False)

    @cached_property
    def contraction(self) -> Contraction:
        raise self._lacks("contraction")

    @property
    def unrecordable(self) -> str | None:
        """What keeps its walk from being a program, which depends on no number; if anything."""
        return "an ansatz of your own"

    @cached_property
    def on_host(self) -> Self:
        """The same function on NumPy."""
        is_there = backend_of(self.parameters).on_host
        return self if is_there else self.with_parameters(to_numpy(self.parameters))

    @cached_property
    def screening_state(self) -> "State | None":
        """A far cheaper state with similar ratios, for delayed acceptance.

        Only a state whose trials cost about a whole, costly amplitude has one. Its walks are not
        recorded, so that they can skip the trials that change nothing.
        """
        return None

    @cached_property
    def has_zeros(self) -> bool:
        """Whether its tensors have exact zeros, so that many amplitudes may be zero."""
        return False

    @property
    def lifts_zeros(self) -> bool:
        """Whether its walks see a tiny amplitude where `log_amplitude` has none."""
        return False

    @cached_property
    def nudged(self) -> "State":
        """In double precision, with each parameter changed a little, so that nodes are lifted."""
        place = place_of(self.parameters)
        if backend_of(self.parameters).has_double:
            place = dataclasses.replace(place, dtype=np.result_type(place.dtype, np.float64).name)
        return self._nudged_in(place)

    def _nudged_in(self, place: Place) -> "State":
        values = to_numpy(self.parameters)
        sizes = abs(values).astype(float)
        sizes = np.maximum(sizes, np.quantile(sizes[sizes > 0], 0.1) if sizes.any() else 1)
        noise = np.random.default_rng(0).standard_normal(len(values))
        return self.with_parameters(place.put(values + nudge(place.dtype) * sizes * noise))

    def _settles_as(self) -> "State | None":
        """A cheaper state whose walkers need only a few sweeps to become those of this one."""
        return None

    def surrogate(self) -> "State | None":
        """A cheaper state of nearly the same amplitudes, for most of a burn-in."""
        return None

    def require_derivatives(self, compiled: bool = False) -> None:
        """Raise a ValueError if its walks cannot give them."""
        if type(self).walk is State.walk and type(self).begin is State.begin:
            check_derivatives(self)

    @cached_property
    def weight_scales(self) -> tuple[WeightScale, ...]:
        return ()

    # Truncation

    @cached_property
    def chi(self) -> int | str | None:
        """The bond of the boundaries or "exact", if the state has boundaries."""
        return None

    @cached_property
    def truncates(self) -> bool:
        """Whether amplitudes are approximate, so that a larger `chi` gives better ones."""
        return False

    @cached_property
    def chi_step(self) -> int:
        """`chi` counts as rounded down to a multiple of this."""
        return 1

    @property
    def chi_is_auto(self) -> bool:
        """Whether `chi` was left to us, so that an optimiser may work with a smaller one."""
        return False

    @property
    def cheaper_chis(self) -> tuple[int, ...]:
        """Values for `with_chi`, ascending, that approximate this function at far lower cost."""
        return ()

    def with_chi(self, chi: int | str, method: str | None = None) -> Self:
        raise self._lacks("with_chi")

    # Sizes

    @cached_property
    def derivatives_per_sample(self) -> int:
        """The numbers that hold them."""
        return self.parameters.shape[0]

    @cached_property
    def bytes_of_tables(self) -> int:
        """The memory that all walks share."""
        return 0

    def bytes_per_walker(self, *, derivatives: bool) -> int:
        """An upper estimate of the working memory of a walk, per configuration."""
        return 4096 * self.space.n_sites + 32 * derivatives * self.derivatives_per_sample

    def bytes_for_changes(self, groups: Sequence[Group], *, derivatives: bool) -> int:
        """`bytes_per_walker`, if only these groups of sites will change."""
        return self.bytes_per_walker(derivatives=derivatives)

    def best_chunk(self) -> int:
        """The number of configurations per eager walk that runs fastest, memory permitting."""
        return 1024

    # Files

    def to_quimb(self, basis: str | Sequence[str] = "flatray") -> Any:
        raise TypeError(
            f"A {type(self).__name__} is no plain tensor network, so quimb cannot hold it. A PEPS, "
            "an MPS or a GraphState has `to_quimb`; one inside another state is its `.inner` or "
            "`.peps`, and has other amplitudes."
        )

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """JSON settings and host arrays that define the state, apart from its space."""
        return attributes.to_record(self)

    @classmethod
    def from_record(
        cls,
        space: Space,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        place: Place,
    ) -> Self:
        return attributes.from_record(cls, space, settings, arrays, place)

    @classmethod
    def _lacks(cls, name: str) -> NotImplementedError:
        return NotImplementedError(f"This needs the method `{name}`. Add it to {cls.__name__}.")
