"""Reflections and the spin flip, as they act on configurations.

Each moves the creation operators c†(site, spin) to other sites or spins, and is its own inverse.
Putting them back in order gives a sign: one for each pair of odd sites that has crossed, and under
the spin flip one for each doubly occupied orbital.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from flatray.backend import Array, backend_of
from flatray.network.signs import OrderSign
from flatray.network.walk import Change, Group, columns
from flatray_vmc.physics import Space, Square
from flatray_vmc.physics.sums import StateTable

SYMMETRIES = ("spin_flip", "reflect_rows", "reflect_columns")


def product_name(factors: Collection[str]) -> str:
    return "*".join(name for name in SYMMETRIES if name in factors)


def characters(sector: Mapping[str, int]) -> dict[str, int]:
    """The eigenvalue of each product of some symmetries, with the identity "" first."""
    found = {"": 1}
    for name, sign in sector.items():
        factors = set(name.split("*"))
        found |= {product_name(set(x.split("*")) ^ factors): s * sign for x, s in found.items()}
    return found


def check_symmetries(space: Space, given: Sequence[str]) -> tuple[str, ...]:
    given = [given] if isinstance(given, str) else list(given or ())
    products = [[x.strip() for x in str(name).split("*")] for name in given]
    if not given or any(len(set(x) & set(SYMMETRIES)) < len(x) for x in products):
        raise ValueError(
            f"The symmetries {given} must be some of {', '.join(SYMMETRIES)}, or products such as "
            "spin_flip*reflect_rows."
        )
    symmetries, names = tuple(map(product_name, products)), set().union(*products)
    if len(characters(dict.fromkeys(symmetries, 1))) < 2 ** len(given):
        raise ValueError(
            f"Of the symmetries {given}, one follows from the others. Name each once, and no "
            "product of the others."
        )
    if names - {"spin_flip"} and not isinstance(space.lattice, Square):
        raise ValueError("Only a Square lattice can be reflected. On a graph, use spin_flip alone.")
    for name in symmetries:
        if (space.kind_of[Image(space, name).sites] != space.kind_of).any():
            raise ValueError(
                f"{name} would put sites in the places of other kinds of site in {space}. "
                "Leave it out."
            )
    if "spin_flip" in names:
        _check_spin_flip(space)
    return symmetries


@lru_cache(64)
def _check_spin_flip(space: Space) -> None:
    if not space.has_spin:
        name = space.kinds[0].name
        raise ValueError(f"{name} sites have no spin to flip. Leave spin_flip out.")
    for site in space.kinds:
        if site.spin_flip is None:
            raise ValueError(
                f"A spin flip does not take each state of a {site.name} site to a single other "
                "one. Leave spin_flip out, or choose other states."
            )
    flipped = Image(space, "spin_flip").states
    labels = space.sector_labels(np.arange(space.n_sites)[:, None, None], flipped[..., None])
    for k, count in enumerate(space.label):
        after, modulus = labels[..., k], None if k < len(space.counts) else 2
        change = space.total(after) - count
        if not space.fixes(after, modulus) or (change % modulus if modulus else change):
            raise ValueError(
                f"A spin flip leaves {space}. It needs as many up as down spins; otherwise leave "
                "spin_flip out."
            )


@lru_cache(256)
def shared_image(space: Space, name: str) -> "Image":
    """So that its tables go to a device once."""
    return Image(space, name)


@dataclass(frozen=True)
class Image:
    """The product P of some symmetries: <x|P|psi> = sign(x) psi(image of x)."""

    space: Space
    name: str

    @cached_property
    def sites(self) -> list[int]:
        """Where each site goes."""
        sites = np.arange(self.space.n_sites).reshape(getattr(self.space.lattice, "shape", (1, -1)))
        axes = [axis for axis, name in enumerate(SYMMETRIES[1:]) if name in self.name]
        return np.flip(sites, tuple(axes)).ravel().tolist()

    @cached_property
    def states(self) -> np.ndarray:
        """What each state of each site becomes."""
        return self._by_flip(0)

    def _by_flip(self, part: int) -> np.ndarray:
        return self.space.table(lambda site: (site.spin_flip or ())[part])

    @cached_property
    def _states(self) -> StateTable:
        return StateTable(self.states)

    @property
    def _flips(self) -> bool:
        return "spin_flip" in self.name

    @cached_property
    def _parities(self) -> StateTable:
        return StateTable(self.space.parities)

    @cached_property
    def _local_signs(self) -> StateTable | None:
        return StateTable(signs) if self._flips and (signs := self._by_flip(1)).min() < 0 else None

    @cached_property
    def order_sign(self) -> OrderSign | None:
        sites = np.array(self.sites)
        crossing = np.triu(sites[:, None] > sites)
        if not (self.space.fermionic and crossing.any()):
            return None
        return OrderSign(crossing, self.space.parities, 0 * sites)

    @property
    def has_signs(self) -> bool:
        return self.order_sign is not None or self._local_signs is not None

    def _renamed(self, sites: Any, states: Array) -> Array:
        return self._states(np.asarray(sites), states) if self._flips else states

    def of_configs(self, configs: np.ndarray) -> np.ndarray:
        return self._renamed(self.sites, configs[:, self.sites])

    def of_states(self, states: Sequence[Array]) -> list[Array]:
        return [self._renamed([site], states[site]) for site in self.sites]

    def of_change(self, sites: Group, states: Array) -> Change:
        moved = sorted((self.sites[site], k) for k, site in enumerate(sites))
        states = backend_of(states).xp.stack([states[..., k] for _, k in moved], axis=-1)
        sites = tuple(site for site, _ in moved)
        return sites, self._renamed(sites, states)

    def _local_sign(self, sites: Iterable[int], states: Sequence[Array], like: Array) -> Array:
        if (table := self._local_signs) is None:
            return 1
        signs = (table(np.array([i]), x) for i, x in zip(sites, states, strict=True))
        backend, sign = backend_of(like), math.prod(signs)
        return backend.astype(sign, backend.dtype_name(like))

    def sign(self, states: Sequence[Array], like: Array) -> Array:
        """(B,) in the real dtype of `like`, or the number 1."""
        crossed = self.order_sign.of(states, like) if self.order_sign else 1
        return crossed * self._local_sign(range(len(states)), states, like)

    def sign_change(
        self, states: Sequence[Array], fields: Array, change: Change, like: Array
    ) -> Array:
        """The new sign over the old. `fields` are those of `order_sign` for `states`."""
        (sites, new), old = (change[0], columns(change[1])), [states[i] for i in change[0]]
        sign = self._local_sign([*sites, *sites], [*new, *old], like)
        if self.order_sign is None:
            return sign
        flips = {
            i: (self._parities(np.array([i]), a) - self._parities(np.array([i]), b), fields[i, :])
            for i, a, b in zip(sites, new, old, strict=True)
        }
        return sign * self.order_sign.change(flips, like)
