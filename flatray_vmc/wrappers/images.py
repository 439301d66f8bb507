"""One symmetry, as it acts on configurations.

It moves the creation operators c†(site, spin) to other sites or spins. Putting them back in order
gives a sign: one for each pair of odd sites that has crossed, and under the spin flip one for each
doubly occupied orbital. A particle that passes a twisted edge gains a phase.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from flatray.backend import Array, backend_of
from flatray.network.signs import OrderSign
from flatray.network.walk import Change, Group, columns
from flatray_vmc.physics import Space
from flatray_vmc.physics.sums import StateTable


def flip_table(space: Space, part: int) -> np.ndarray:
    """What the spin flip makes of each state of each site (0), or its sign (1)."""
    return space.table(lambda site: (site.spin_flip or ())[part])


def plain(phases: Any) -> Any:
    """Numbers of modulus 1, as integers if all are real."""
    return np.rint(np.real(phases)).astype(int) if abs(np.imag(phases)).max() < 1e-9 else phases


@dataclass(frozen=True)
class Image:
    """P c†_j / P = exp(i angles[j]) c†_sites[j], so that <x|P|psi> = sign(x) psi(image of x)."""

    space: Space
    sites: tuple[int, ...]
    angles: tuple[float, ...]
    flips: bool = False

    @classmethod
    def identity(cls, space: Space) -> "Image":
        return cls(space, tuple(range(space.n_sites)), (0.0,) * space.n_sites)

    def after(self, first: "Image") -> "Image":
        sites = np.take(self.sites, first.sites)
        angles = first.angles + np.take(self.angles, first.sites)
        flips = self.flips != first.flips
        return Image(self.space, tuple(sites.tolist()), tuple(angles.tolist()), flips)

    @cached_property
    def _origins(self) -> list[int]:
        return np.argsort(self.sites).tolist()

    @cached_property
    def _states(self) -> StateTable:
        return StateTable(flip_table(self.space, 0))

    @cached_property
    def _parities(self) -> StateTable:
        return StateTable(self.space.parities)

    @cached_property
    def _phases(self) -> np.ndarray:
        """Of each state of each site of x."""
        numbers = self.space.table(lambda site: site.diagonal("n"))
        phases = plain(np.exp(1j * np.take(self.angles, self._origins)[:, None] * numbers))
        return phases * flip_table(self.space, 1) if self.flips else phases

    @cached_property
    def _phase_table(self) -> StateTable:
        return StateTable(self._phases)

    @cached_property
    def _with_phases(self) -> set[int]:
        return set(np.flatnonzero((self._phases != 1).any(axis=1)).tolist())

    @property
    def is_real(self) -> bool:
        return np.isrealobj(self._phases)

    @cached_property
    def order_sign(self) -> OrderSign | None:
        origins = np.array(self._origins)
        crossing = np.triu(origins[:, None] > origins)
        if not (self.space.fermionic and crossing.any()):
            return None
        return OrderSign(crossing, self.space.parities, 0 * origins)

    @property
    def has_signs(self) -> bool:
        return self.order_sign is not None or bool(self._with_phases)

    def _renamed(self, sites: Any, states: Array) -> Array:
        return self._states(np.asarray(sites), states) if self.flips else states

    def of_configs(self, configs: np.ndarray) -> np.ndarray:
        return self._renamed(self.sites, configs[:, self.sites])

    def of_states(self, states: Sequence[Array]) -> list[Array]:
        return [self._renamed([site], states[site]) for site in self.sites]

    def of_change(self, sites: Group, states: Array) -> Change:
        moved = sorted((self._origins[site], k) for k, site in enumerate(sites))
        states = backend_of(states).xp.stack([states[..., k] for _, k in moved], axis=-1)
        sites = tuple(site for site, _ in moved)
        return sites, self._renamed(sites, states)

    def _local_sign(self, sites: Iterable[int], states: Sequence[Array], like: Array) -> Array:
        pairs = [(i, x) for i, x in zip(sites, states, strict=True) if i in self._with_phases]
        if not pairs:
            return 1
        backend, sign = (
            backend_of(like),
            math.prod(self._phase_table(np.array([i]), x) for i, x in pairs),
        )
        dtype = backend.dtype_name(like)
        return backend.astype(sign, dtype if self.is_real else np.result_type(dtype, 1j).name)

    def sign(self, states: Sequence[Array], like: Array) -> Array:
        """(B,) in the precision of `like`, or the number 1."""
        crossed = self.order_sign.of(states, like) if self.order_sign else 1
        return crossed * self._local_sign(range(len(states)), states, like)

    def sign_change(
        self, states: Sequence[Array], fields: Array, change: Change, like: Array
    ) -> Array:
        """The new sign over the old. `fields` are those of `order_sign` for `states`."""
        (sites, new), old = (change[0], columns(change[1])), [states[i] for i in change[0]]
        sign, before = (self._local_sign(sites, x, like) for x in (new, old))
        if hasattr(before, "shape"):
            sign = sign * backend_of(like).conj(before)
        if self.order_sign is None:
            return sign
        flips = {
            i: (self._parities(np.array([i]), a) - self._parities(np.array([i]), b), fields[i, :])
            for i, a, b in zip(sites, new, old, strict=True)
        }
        return sign * self.order_sign.change(flips, like)
