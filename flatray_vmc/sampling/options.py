"""What a user can say about sampling."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from flatray_vmc.execution import KERNELS, Kernels
from flatray_vmc.memory import parse_bytes
from flatray_vmc.physics import Space
from flatray_vmc.sampling.streams import mixed
from flatray_vmc.sampling.user_moves import Proposal
from flatray_vmc.validation import one_of, whole_number


@dataclass(frozen=True, kw_only=True)
class Sampling:
    samples: int = 1024
    """Over all ranks; rounded up so that every walker gives the same number."""
    walkers: int | None = None
    """Markov chains, over all ranks. The default depends on `samples` alone."""
    sweeps: int = 1
    """Sweeps over the lattice between two samples of a chain."""
    burn_in: int | None = None
    """Sweeps before the first sample. By default, until log|psi| stops drifting."""
    moves: Proposal | Sequence[Proposal] = ()
    """Proposals of your own, each made once per sweep beside the built-in ones."""
    seed: int = 0
    memory: int | str | None = None
    """The budget of one rank, such as "4GiB". By default, 3/4 of its share of the machine."""
    threads: int | None = None
    """Chunks of walkers in flight at once, compiled or on NumPy. By default, this rank's cores."""
    kernels: Kernels = "auto"
    """"compiled" records the walks and runs them on SIMD kernels, "eager" on the state's backend.
    "auto" compiles where it can."""

    def __post_init__(self) -> None:
        limits = {
            "samples": (1, 10**10),
            "walkers": (1, 10**8),
            "sweeps": (1, 10**6),
            "burn_in": (0, 10**7),
            "seed": (0, 2**64 - 1),
            "threads": (1, 4096),
        }
        for name, (low, high) in limits.items():
            value = getattr(self, name)
            if value is not None or getattr(Sampling, name) is not None:
                object.__setattr__(self, name, whole_number(name, value, low, high))
        if self.walkers is not None and self.walkers > self.samples:
            raise ValueError(
                f"walkers={self.walkers} is more than samples={self.samples}, but each walker "
                "gives at least one sample. Lower `walkers`, or leave it out."
            )
        if self.memory is not None:
            parse_bytes(self.memory)
        one_of("kernels", self.kernels, KERNELS)
        if not all(map(callable, self.proposals)):
            raise TypeError(
                f"moves={self.moves!r} must be a function (configs, rng) -> new configs, or a "
                "list of them."
            )

    @property
    def proposals(self) -> Sequence[Any]:
        return self.moves if isinstance(self.moves, list | tuple) else [self.moves]

    def starting_at(self, space: Space, start: Any) -> "Sampling":
        return self if start is None else replace(self, seed=mixed(self.seed, space.check(start)))

    def layout(self, preferred_length: int) -> tuple[int, int]:
        """(walkers, samples per walker); by default, at least 32 chains of about that length."""
        walkers = self.walkers
        if walkers is None:
            longest = max(1, min(preferred_length, self.samples // 32))
            lengths = range(longest, longest // 2, -1)
            length = next((n for n in lengths if self.samples % n == 0), longest)
            walkers = -(-self.samples // length)
        return walkers, -(-self.samples // walkers)
