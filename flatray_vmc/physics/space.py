"""The sector that is sampled: a lattice, the states of its sites, and fixed numbers."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from flatray.backend import to_numpy
from flatray.sites import Site, SiteLike, as_site, name_of
from flatray_vmc.physics.counting import MAX_ENUMERATED, Compositions, PartialSums
from flatray_vmc.physics.lattice import (
    Lattice,
    check_lattice,
    is_integer,
    lattice_from_dict,
    per_site,
)

MAX_STATES = 32
"""Of one site. Moves and gates are tabulated over the states of two."""

_ELECTRONS = (("n_up", "n_down"), ("n",))
_BASIC = {"spinful": _ELECTRONS, "t-j": _ELECTRONS, "spinless": (("n",),), "spin": (("n_up",), ())}


@dataclass(frozen=True, init=False)
class Space:
    """All configurations of a lattice with the given numbers.

    `local` is a `Site` or one of these names, or a list with one of those for each site.

    | `local`    | states                        | numbers that can be fixed            |
    |------------|-------------------------------|--------------------------------------|
    | "spinful"  | 0 empty, 1 up, 2 down, 3 both | `n_up` and `n_down`, `n` or `parity` |
    | "t-j"      | 0 empty, 1 up, 2 down         | `n_up` and `n_down`, `n` or `parity` |
    | "spinless" | 0 empty, 1 occupied           | `n` or `parity`                      |
    | "spin"     | 0 up, 1 down                  | `n_up`, or none                      |
    | "spin-S"   | k has Sz = S - k              | `n_up`, the sum of S + Sz, or none   |
    | "boson-N"  | 0 to N bosons                 | `n`, or none                         |

    Wherever sites have spin, `sz` fixes the total Sz, a multiple of 1/2, also where their number is
    free. A `Site`'s own numbers are keywords too. With fermions, `parity` (0 for an even number of
    them, 1 for an odd one) is needed unless the fixed numbers decide it. Without fermions, it
    may fix the parity of `n`, or else of the first number, such as `n_up`.
    """

    lattice: Lattice
    local: Site | tuple[Site, ...]
    """One for all sites, unless they differ."""
    conserved: tuple[str, ...]
    """The names of the fixed numbers."""
    counts: tuple[int, ...]
    """Their values, in the integers of `numbers`: the spins' `sz` counts halves."""
    parity: int | None
    """None if it is free, or if the numbers decide it."""

    def __init__(
        self,
        lattice: Lattice,
        local: SiteLike | Sequence[Any],
        *,
        n_up: int | None = None,
        n_down: int | None = None,
        n: int | None = None,
        sz: float | None = None,
        parity: int | None = None,
        **numbers: int | None,
    ) -> None:
        sites = tuple(map(as_site, per_site(check_lattice(lattice), "local", local)))
        vars(self).update(lattice=lattice, local=sites if len(set(sites)) > 1 else sites[0])
        for site in self.kinds:
            if site.dim > MAX_STATES:
                raise ValueError(
                    f"A {site.name} site has {site.dim} states, and a Space allows {MAX_STATES}. "
                    "Lower its cutoff, or give each orbital a site of its own."
                )
        given = {"n_up": n_up, "n_down": n_down, "n": n, "sz": sz, **numbers}
        fixed = self._checked({key: x for key, x in given.items() if x is not None})
        vars(self).update(conserved=tuple(fixed), counts=tuple(fixed.values()), parity=None)
        vars(self).update(parity=self._checked_parity(parity))
        self._check_filling()
        if parity is not None and self.total(self.counted) % 2 != parity:
            raise ValueError(f"parity={parity} contradicts the numbers of {self}. Leave it out.")

    @property
    def _description(self) -> str:
        return f"{' and '.join(site.name for site in self.kinds)} sites"

    @cached_property
    def units(self) -> dict[str, float]:
        """The numbers that could be fixed, each with the size of its steps."""
        units: dict[str, float] = {key: 1 for site in self.kinds for key in site.numbers}
        twice = np.concatenate([2 * site.diagonal("sz") for site in self.kinds])
        if "sz" not in units and twice.any() and np.allclose(twice, twice.round()):
            units["sz"] = 0.5
        return units

    def number(self, name: str) -> np.ndarray:
        """What each state adds to one of those, in its units, (sites, dim)."""
        if self.units[name] == 1:
            return self.table(lambda site: site.numbers.get(name, [0] * site.dim))
        return self.table(lambda site: np.rint(2 * site.diagonal(name)).astype(np.int64))

    def _checked(self, fixed: Mapping[str, Any]) -> dict[str, int]:
        for key, value in fixed.items():
            if key not in self.units:
                raise ValueError(
                    f"Cannot fix {key} on {self._description}. The numbers that they have are: "
                    f"{', '.join([*self.units] + ['parity'] * bool(self.counted.any())) or 'none'}."
                )
            if key == "sz":
                is_number = isinstance(value, Real) and not isinstance(value, bool)
                if not (is_number and value % self.units[key] == 0):
                    raise ValueError(f"sz={value!r} must be a multiple of {self.units[key]}.")
            elif not is_integer(value):
                raise ValueError(f"{key}={value!r} must be an integer: it counts particles.")
        return {key: int(fixed[key] // x) for key, x in self.units.items() if key in fixed}

    def _checked_parity(self, parity: Any) -> int | None:
        if parity is not None and not self.counted.any():
            raise ValueError(
                f"parity counts fermions or a number, and {self._description} have neither."
            )
        if parity is not None and not (is_integer(parity) and parity in (0, 1)):
            raise ValueError(f"parity={parity!r} must be 0 (an even number) or 1 (odd).")
        if (parity is None and not self.fermionic) or self.fixes(self.counted, 2):
            return None
        if parity is None:
            choices = [x for x in (*_ELECTRONS, ("sz",)) if set(x) <= set(self.units)]
            choices = choices if name_of(self.kinds[0]) else [(f"more of {[*self.units]}",)]
            raise ValueError(
                f"Cannot fix {' and '.join(self.conserved) or 'no particle number'} on "
                f"{self._description}: a state has either an even or an odd number of fermions. "
                f"Give {', or '.join(map(' and '.join, choices))}, or parity."
            )
        return int(parity)

    def _check_filling(self) -> None:
        lows, highs = (f(self.numbers, axis=1).sum(axis=0) for f in (np.min, np.max))
        limits = list(zip(self.conserved, self.counts, lows, highs, strict=True))
        if self.is_basic and self.kinds[0].name == "t-j" and len(limits) == 2:
            limits.append(("n_up + n_down", sum(self.counts), 0, self.n_sites))
        for key, count, low, high in limits:
            if not low <= count <= high:
                given, least, most = (self._value(key, x) for x in (count, low, high))
                raise ValueError(
                    f"{key}={given} is an impossible filling of {self.n_sites} "
                    f"{self._description}. Choose {key} from {least} to {most}."
                )
        if not self.is_basic and not self.size:
            raise ValueError(f"No configuration has the numbers of {self}. Change one of them.")

    @property
    def n_sites(self) -> int:
        return self.lattice.n_sites

    @cached_property
    def sites(self) -> tuple[Site, ...]:
        return self.local if isinstance(self.local, tuple) else (self.local,) * self.n_sites

    @cached_property
    def kinds(self) -> tuple[Site, ...]:
        """The different sites."""
        return tuple(dict.fromkeys(self.sites))

    @cached_property
    def kind_of(self) -> np.ndarray:
        """Each site's place among the `kinds`."""
        return np.array(list(map(self.kinds.index, self.sites)))

    @cached_property
    def dim(self) -> int:
        """The most states that a site has."""
        return max(site.dim for site in self.kinds)

    @cached_property
    def fermionic(self) -> bool:
        return any(site.fermionic for site in self.kinds)

    @cached_property
    def has_spin(self) -> bool:
        return any(site.has_spin for site in self.kinds)

    @cached_property
    def is_basic(self) -> bool:
        """Whether it has one kind of spin-1/2 or one-orbital site, with the usual numbers."""
        name = name_of(self.local) if isinstance(self.local, Site) else None
        return self.conserved in _BASIC.get(name or "", ()) and self.parity is None

    @property
    def fixed(self) -> dict[str, Any]:
        """The keywords that give this sector."""
        parity = {} if self.parity is None else {"parity": self.parity}
        values = map(self._value, self.conserved, self.counts)
        return dict(zip(self.conserved, values, strict=True)) | parity

    def _value(self, name: str, count: int) -> float:
        value = count * self.units.get(name, 1)
        return value if value % 1 else int(value)

    @property
    def label(self) -> list[int]:
        """The `sector_labels` of a whole configuration."""
        return [*self.counts] if self.parity is None else [*self.counts, self.parity]

    def table(self, values: Callable[[Site], Any]) -> np.ndarray:
        """A function's values (states, ...) for each site, as (sites, dim, ...).

        A site with fewer states repeats its first.
        """
        rows = [
            np.asarray(values(x))[np.arange(self.dim) * (np.arange(self.dim) < x.dim)]
            for x in self.kinds
        ]
        table = np.array(rows)[self.kind_of]
        table.flags.writeable = False
        return table

    @cached_property
    def exists(self) -> np.ndarray:
        """Which states each site has, (sites, dim)."""
        return np.arange(self.dim) < np.array([site.dim for site in self.sites])[:, None]

    @cached_property
    def numbers(self) -> np.ndarray:
        """What each state adds to each fixed number, (sites, dim, len(counts))."""
        columns = np.array(list(map(self.number, self.conserved)), np.int64)
        table = np.moveaxis(columns.reshape(-1, self.n_sites, self.dim), 0, -1).copy()
        table.flags.writeable = False
        return table

    @cached_property
    def parities(self) -> np.ndarray:
        return self.table(lambda site: site.parities)

    @cached_property
    def counted(self) -> np.ndarray:
        """What each state adds to `parity`: its fermions, or else `n`, or else the first number."""
        if self.fermionic or not self.units:
            return self.parities
        return self.number("n" if "n" in self.units else next(iter(self.units))) % 2

    def sector_labels(self, sites: Any, states: np.ndarray) -> np.ndarray:
        """What the states (..., k) of k `sites` add to `counts` and `parity`, (..., len(fixed))."""
        labels = self.numbers[sites, states].sum(axis=-2)
        if self.parity is None:
            return labels
        parity = self.counted[sites, states].sum(axis=-1, keepdims=True) % 2
        return np.concatenate([labels, parity], axis=-1)

    def fixes(self, values: np.ndarray, modulus: int | None = None) -> bool:
        """Whether the sector decides the sum of `values[site, its state]`, or its remainder."""
        columns = [self.numbers, values[..., None]]
        columns = columns if self.parity is None else [self.counted[..., None], *columns]
        table = np.concatenate(columns, axis=-1)
        steps = np.unique((table - table[:, :1])[self.exists], axis=0)
        known, wanted = steps[:, :-1], steps[:, -1]
        numbers = known[:, self.parity is not None :]
        if np.allclose(numbers @ np.linalg.lstsq(numbers, wanted)[0], wanted):
            return True
        if modulus is None:
            return False
        # Else the values may be a sum of multiples of the numbers, and of the parity if it fits.
        multiples = [range(modulus)] * len(self.counts)
        if self.parity is not None:
            multiples.insert(0, range(0, modulus, modulus if modulus % 2 else modulus // 2))
        trials = np.array(list(itertools.islice(itertools.product(*multiples), 2**14)), int)
        return bool(((trials @ known.T - wanted) % modulus == 0).all(axis=1).any())

    def total(self, values: np.ndarray) -> Any:
        """The sum of `values[site, its state]` in one configuration; see `fixes`."""
        return values[np.arange(self.n_sites), self.example[0]].sum()

    @cached_property
    def particles(self) -> int | None:
        """The sum of the densities `n`, if it is fixed."""
        densities = self.table(lambda site: site.diagonal("n"))
        return round(self.total(densities)) if self.fixes(densities) else None

    @cached_property
    def partial_sums(self) -> PartialSums:
        labels = self.sector_labels(
            np.arange(self.n_sites)[:, None, None], np.arange(self.dim)[:, None]
        )
        own = [x[: site.dim] for x, site in zip(labels, self.sites, strict=True)]
        return PartialSums(own, self.label, self.parity is not None)

    @cached_property
    def _counter(self) -> Compositions | PartialSums:
        if self.is_basic:
            return Compositions(self.kinds[0], self.n_sites, self.fixed)
        return self.partial_sums

    @property
    def size(self) -> int:
        """The number of configurations."""
        return self._counter.size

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
        if array.size and (array.min() < 0 or array.max() >= min(x.dim for x in self.kinds)):
            for row, site in np.argwhere((array < 0) | (array >= self.exists.sum(axis=1)))[:1]:
                raise ValueError(
                    f"Configuration {row} has the state {array[row, site]} on site {site}, but "
                    f"{self.sites[site].name} sites have the states 0 to "
                    f"{self.sites[site].dim - 1}."
                )
        return array.astype(np.int64, copy=False)

    def contains(self, configs: Any) -> np.ndarray:
        """Which configurations have the fixed numbers, (B,)."""
        # Every call for amplitudes comes here, and flat look-ups are ten times faster.
        entries = self.check(configs) + self.dim * np.arange(self.n_sites)

        def total(table: np.ndarray) -> np.ndarray:
            return np.einsum("bs->b", table.astype(np.int64).take(entries))

        inside = np.ones(len(entries), bool)
        for k, count in enumerate(self.counts):
            inside &= total(self.numbers[..., k]) == count
        return inside if self.parity is None else inside & (total(self.counted) % 2 == self.parity)

    def require_enumerable(self) -> None:
        if self.size > MAX_ENUMERATED:
            exact = self.size < (10**15 if self.is_basic else 10**10)
            size = f"{self.size:,}" if exact else f"{Decimal(self.size):.2e}"
            raise ValueError(
                f"This system has {size} configurations, too many for an exact calculation "
                f"(at most {MAX_ENUMERATED:,}). Use fewer sites, or variational Monte Carlo."
            )

    def enumerate(self) -> np.ndarray:
        """All configurations in lexicographic order, (size, sites)."""
        self.require_enumerable()
        return self.partial_sums.enumerate()

    def random(self, uniforms: np.ndarray) -> np.ndarray:
        """Uniformly distributed configurations, one from each row (sites,) of numbers in [0, 1)."""
        return self._counter.random(uniforms)

    @property
    def example(self) -> np.ndarray:
        """One configuration, (1, sites)."""
        return self.random(np.linspace(0, 0.5, self.n_sites)[None])

    def mean_product(self, factors: Mapping[int, Sequence[complex]]) -> complex:
        """The mean over all configurations of the product of `factors[site][its state]`."""
        return self._counter.mean_product(factors)

    def same_sites(self, other: "Space") -> bool:
        """Whether a site's number and states mean the same in both. Their bonds may differ."""
        shapes = {x.shape for space in (self, other) if (x := space.lattice.layout)}
        return len(shapes) < 2 and [x.basis for x in self.sites] == [x.basis for x in other.sites]

    def to_dict(self) -> dict[str, Any]:
        kinds = [name_of(site) or site.to_dict() for site in self.kinds]
        local = {"kinds": kinds, "kind_of": self.kind_of.tolist()} if kinds[1:] else kinds[0]
        return {"lattice": self.lattice.to_dict(), "local": local, **self.fixed}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Space":
        def site(saved: Any) -> Any:
            return Site.from_dict(saved) if isinstance(saved, Mapping) else saved

        local = data["local"]
        if isinstance(local, Mapping) and "kinds" in local:
            kinds = list(map(site, local["kinds"]))
            local = [kinds[k] for k in local["kind_of"]]
        return cls(**{**data, "lattice": lattice_from_dict(data["lattice"]), "local": site(local)})

    def __repr__(self) -> str:
        names = [repr(name_of(site) or site) for site in self.kinds]
        local = names[0]
        if names[1:]:
            shown = [names[k] for k in self.kind_of[:12]] + ["..."] * (self.n_sites > 12)
            local = f"[{', '.join(shown)}]"
        fixed = (f", {key}={n}" for key, n in self.fixed.items())
        return f"Space({self.lattice}, {local}{''.join(fixed)})"
