"""The sector that is sampled: a lattice, the states of a site, and fixed particle numbers."""

import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from flatray.backend import to_numpy
from flatray_vmc.physics.lattice import Graph, Lattice, Square, is_integer, lattice_from_dict
from flatray_vmc.physics.local import LOCAL_SPACES, LocalSpace

MAX_ENUMERATED = 3_000_000

_CHOICES: dict[str, tuple[list[tuple[str, ...]], str]] = {
    "spinful": ([("n_up", "n_down"), ("n",)], "n_up and n_down, or only their sum n"),
    "t-j": ([("n_up", "n_down"), ("n",)], "n_up and n_down, or only their sum n"),
    "spinless": ([("n",)], "n"),
    "spin": ([("n_up",), ()], "n_up, or nothing to leave the magnetisation free"),
}


@dataclass(frozen=True, init=False)
class Space:
    """All configurations of a lattice with the given particle numbers.

    | `local`    | states                        | numbers that can be fixed   |
    |------------|-------------------------------|-----------------------------|
    | "spinful"  | 0 empty, 1 up, 2 down, 3 both | `n_up` and `n_down`, or `n` |
    | "t-j"      | 0 empty, 1 up, 2 down         | `n_up` and `n_down`, or `n` |
    | "spinless" | 0 empty, 1 occupied           | `n`                         |
    | "spin"     | 0 up, 1 down                  | `n_up`, or none             |
    """

    lattice: Lattice
    local: LocalSpace
    conserved: tuple[str, ...]
    """The names of the fixed numbers."""
    counts: tuple[int, ...]
    """Their values."""

    def __init__(
        self,
        lattice: Lattice,
        local: LocalSpace | str,
        *,
        n_up: int | None = None,
        n_down: int | None = None,
        n: int | None = None,
    ) -> None:
        if not isinstance(lattice, Square | Graph):
            raise TypeError(
                f"{lattice!r} is not a lattice. Use Square((rows, columns)) or "
                "Graph(n_sites, edges)."
            )
        name = local.name if isinstance(local, LocalSpace) else local
        if name not in LOCAL_SPACES:
            raise ValueError(
                f"Unknown local space {local!r}. Choose one of {', '.join(LOCAL_SPACES)}."
            )
        given = {"n_up": n_up, "n_down": n_down, "n": n}
        fixed = {key: value for key, value in given.items() if value is not None}
        choices, advice = _CHOICES[name]
        if tuple(fixed) not in choices:
            found = " and ".join(fixed) or "no particle number"
            raise ValueError(f"Cannot fix {found} on {name} sites. Give {advice}.")
        for key, value in fixed.items():
            if not is_integer(value):
                raise ValueError(f"{key}={value!r} must be an integer: it counts particles.")
        object.__setattr__(self, "lattice", lattice)
        object.__setattr__(self, "local", LOCAL_SPACES[name])
        object.__setattr__(self, "conserved", tuple(fixed))
        object.__setattr__(self, "counts", tuple(map(int, fixed.values())))
        self._check_filling()

    def _check_filling(self) -> None:
        limits = list(zip(self.conserved, self.counts, self.numbers.max(axis=0), strict=True))
        if self.local.name == "t-j" and len(limits) == 2:
            limits.append(("n_up + n_down", sum(self.counts), 1))
        for key, count, per_site in limits:
            if not 0 <= count <= per_site * self.n_sites:
                raise ValueError(
                    f"{key}={count} is an impossible filling of {self.n_sites} {self.local.name} "
                    f"sites. Choose {key} from 0 to {per_site * self.n_sites}."
                )

    @property
    def n_sites(self) -> int:
        return self.lattice.n_sites

    @cached_property
    def numbers(self) -> np.ndarray:
        """What each local state adds to each fixed number, (dim, len(counts))."""
        local = self.local
        columns = {"n_up": local.up, "n_down": local.down, "n": local.occupations}
        table = np.array([columns[key] for key in self.conserved], dtype=np.int64)
        table = table.reshape(len(self.conserved), local.dim).T
        table.flags.writeable = False
        return table

    @cached_property
    def _compositions(self) -> dict[tuple[int, ...], int]:
        """How often each local state can occur, with the number of such configurations."""
        sites, fixed = self.n_sites, dict(zip(self.conserved, self.counts, strict=True))
        kinds = list(zip(self.local.up, self.local.down, strict=True))
        particles = sum(self.counts) if self.local.fermionic else sites
        factorials = list(itertools.accumulate(range(1, sites + 1), operator.mul, initial=1))
        found = {}
        for up in [fixed["n_up"]] if "n_up" in fixed else range(particles + 1):
            down = particles - up
            for both in range(min(up, down) + 1 if (1, 1) in kinds else 1):
                empty = sites - particles + both
                often = {(0, 0): empty, (1, 0): up - both, (0, 1): down - both, (1, 1): both}
                composition = tuple(often[kind] for kind in kinds)
                if empty >= 0 and sum(composition) == sites:
                    repeats = math.prod(factorials[m] for m in composition)
                    found[composition] = factorials[sites] // repeats
        return found

    @cached_property
    def size(self) -> int:
        """The number of configurations."""
        sites, particles = self.n_sites, sum(self.counts)
        if not self.counts:
            return self.local.dim**sites
        if self.local.name == "spinful":
            return math.prod(math.comb(2 * sites // len(self.counts), n) for n in self.counts)
        if self.local.name == "t-j":
            spins = math.comb(particles, self.counts[0]) if len(self.counts) > 1 else 2**particles
            return math.comb(sites, particles) * spins
        return math.comb(sites, particles)

    @cached_property
    def _shares(self) -> np.ndarray:
        return np.array([count / self.size for count in self._compositions.values()])

    def check(self, configs: Any) -> np.ndarray:
        """`configs` as a host array (B, sites) of valid local states, in the sector or not."""
        array = np.asarray(configs) if isinstance(configs, list | tuple) else to_numpy(configs)
        if array.ndim != 2 or array.shape[1] != self.n_sites:
            raise ValueError(
                f"Configurations have shape {array.shape}, but need (batch, {self.n_sites}): "
                "one row for each configuration, one column for each site."
            )
        if array.dtype.kind not in "iu":
            raise ValueError(f"Configurations must be integers, not {array.dtype}.")
        if array.size and (array.min() < 0 or array.max() >= self.local.dim):
            row, site = np.argwhere((array < 0) | (array >= self.local.dim))[0]
            raise ValueError(
                f"Configuration {row} has the state {array[row, site]} on site {site}, but "
                f"{self.local.name} sites have the states 0 to {self.local.dim - 1}."
            )
        return array.astype(np.int64, copy=False)

    def contains(self, configs: Any) -> np.ndarray:
        """Which configurations have the fixed particle numbers, (B,)."""
        return (self.numbers[self.check(configs)].sum(axis=1) == self.counts).all(axis=1)

    def require_enumerable(self) -> None:
        if self.size > MAX_ENUMERATED:
            size = f"{self.size:,}" if self.size < 10**15 else f"{Decimal(self.size):.2e}"
            raise ValueError(
                f"This system has {size} configurations, too many for an exact calculation "
                f"(at most {MAX_ENUMERATED:,}). Use fewer sites, or variational Monte Carlo."
            )

    def enumerate(self) -> np.ndarray:
        """All configurations in lexicographic order, (size, sites)."""
        self.require_enumerable()
        # All fixed numbers as the digits of one integer.
        digits = (4 * self.n_sites + 1) ** np.arange(len(self.counts))
        codes = self.numbers @ digits
        reachable = [np.zeros(1, dtype=np.int64)]
        for _ in range(self.n_sites - 1):
            reachable.append(np.unique(reachable[-1][:, None] + codes))
        configs = np.zeros((1, 0), dtype=np.int8)
        missing = np.array([self.counts], dtype=np.int64) @ digits
        for possible in reversed(reachable):
            rows, states = np.nonzero(np.isin(missing[:, None] - codes, possible))
            configs = np.column_stack([configs[rows], states.astype(np.int8)])
            missing = missing[rows] - codes[states]
        return configs.astype(np.int64)

    def random(self, uniforms: np.ndarray) -> np.ndarray:
        """Uniformly distributed configurations, one from each row (sites,) of numbers in [0, 1)."""
        # A row's order shuffles the sites. Its maximum, which is independent of that order,
        # decides how often each local state occurs.
        shares = np.cumsum(self._shares)
        picks = np.searchsorted(shares[:-1], uniforms.max(axis=1) ** self.n_sites, side="right")
        ends = np.cumsum(list(self._compositions), axis=1)[picks]
        return (np.argsort(uniforms, axis=1)[:, :, None] >= ends[:, None, :]).sum(axis=2)

    @property
    def example(self) -> np.ndarray:
        """One configuration, (1, sites)."""
        return self.random(np.linspace(0, 0.5, self.n_sites)[None])

    def mean_product(self, factors: Sequence[Sequence[complex]]) -> complex:
        """The mean over all configurations of f1[s1] f2[s2] ... on any different sites."""
        often = np.array(list(self._compositions), dtype=float)
        # Draw the sites' states one by one, by how often each state has been drawn so far.
        sums = {(0,) * self.local.dim: self._shares.astype(complex)}
        for position, factor in enumerate(factors):
            previous, sums = sums, defaultdict(lambda: np.zeros(len(often), complex))
            for (drawn, total), state in itertools.product(
                previous.items(), np.flatnonzero(factor)
            ):
                chance = (often[:, state] - drawn[state]) / (self.n_sites - position)
                after = (*drawn[:state], drawn[state] + 1, *drawn[state + 1 :])
                sums[after] += total * chance * factor[state]
        return complex(sum(total.sum() for total in sums.values()))

    def to_dict(self) -> dict[str, Any]:
        fixed = dict(zip(self.conserved, self.counts, strict=True))
        return {"lattice": self.lattice.to_dict(), "local": self.local.name, **fixed}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Space":
        return cls(**{**data, "lattice": lattice_from_dict(data["lattice"])})

    def __repr__(self) -> str:
        fixed = (f", {k}={n}" for k, n in zip(self.conserved, self.counts, strict=True))
        return f"Space({self.lattice}, {self.local.name!r}{''.join(fixed)})"
