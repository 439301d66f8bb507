"""What the sampler, the optimisers and the files need from a wavefunction.

Configurations are host integer arrays of shape (B, sites). Parameters, amplitudes and derivatives
live on the state's backend.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from flatray.backend import Array, Place
from flatray_vmc.physics import Space

Sites: TypeAlias = tuple[int, ...]
"""Site numbers, ascending."""

Ratio: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""Maps new local states (B, k) of some sites to |psi(new) / psi(current)|, (B,), on the host."""


class Slice(NamedTuple):
    """d log(psi) / d(parameters) for one stretch of the parameter vector.

    The stretch holds `choices * n` parameters. Sample b depends only on the n of them that start
    at `choice[b] * n`, as a PEPS site does on its sampled physical state. A dense stretch has one
    choice. Complex parameters enter psi holomorphically.
    """

    values: Array  # (B, n), on the state's backend
    choice: np.ndarray  # (B,)
    choices: int


class Evaluation(NamedTuple):
    ratios: list[np.ndarray]
    """psi(new) / psi(current) for each change: signed, (K, B), double precision, on the host."""
    derivatives: list[Slice]
    """In the order of the parameter vector; empty unless asked for."""


class Walk(Protocol):
    """A batch of configurations, with whatever the state can reuse between their amplitudes."""

    configs: np.ndarray

    def sweep(
        self, groups: Sequence[Sites], move: Callable[[int, np.ndarray, Ratio], np.ndarray]
    ) -> None:
        """Visit each group of sites once, in an order that depends on no configuration.

        `move(position in groups, current states (B, k), ratio)` calls `ratio` once, with its
        proposal, and returns the mask (B,) of the walkers that take it.
        """

    def evaluate(
        self, changes: Sequence[tuple[Sites, np.ndarray]], *, derivatives: bool = False
    ) -> Evaluation:
        """Amplitude ratios for changes, each given as sites and their new states (K, B, k)."""


class State(Protocol):
    """An immutable variational wavefunction."""

    ansatz: ClassVar[str]

    @property
    def space(self) -> Space: ...

    @property
    def parameters(self) -> Array:
        """All variational parameters, as one vector."""

    def with_parameters(self, parameters: Array) -> Self:
        """The same ansatz with other parameters, which also set its backend, dtype and device."""

    def log_amplitude(self, configs: Any) -> tuple[Array, Array]:
        """(phase, log|psi|), each (B,). A zero amplitude is (0, -inf)."""

    def walk(self, configs: np.ndarray) -> Walk:
        """Start from a copy of `configs`, all of non-zero amplitude."""

    def bytes_per_walker(self, *, derivatives: bool) -> int:
        """An upper estimate of the working memory of a walk, per configuration."""

    def best_chunk(self) -> int:
        """The number of configurations per walk that runs fastest, memory permitting."""

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """JSON settings and host arrays that define the state, apart from its space."""

    @classmethod
    def from_record(
        cls,
        space: Space,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        place: Place,
    ) -> Self: ...
