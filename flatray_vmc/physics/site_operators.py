"""The one-site operators from which users and models build all others."""

from typing import Any

import numpy as np

from flatray_vmc.physics.lattice import Square, is_integer
from flatray_vmc.physics.operator import Operator
from flatray_vmc.physics.space import Space
from flatray_vmc.physics.terms import from_matrix

Site = int | tuple[int, int]

# <s|c|s'> on spinful sites. "Both" is c+_up c+_down |0>, so removing its down costs a sign.
# The other fermionic sites keep the upper left corner.
_ANNIHILATE = {
    "up": np.array([[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]]),
    "down": np.array([[0, 0, 1, 0], [0, 0, 0, -1], [0, 0, 0, 0], [0, 0, 0, 0]]),
}


class SiteOperators:
    """The elementary operators of a space. A site is its number, or (row, column).

    `spin` is "up" or "down", and is left out for spinless fermions. Spin operators have S = 1/2.
    On t-J sites every operator is projected onto the states without double occupancy.
    """

    def __init__(self, space: Space) -> None:
        if not isinstance(space, Space):
            raise TypeError(f"SiteOperators needs a Space, such as `H.space`, not {space!r}.")
        self.space = space

    def matrix(self, site: Site, elements: Any) -> Operator:
        """The operator with `elements[s, s']` = <s|operator|s'> on one site.

        Elements that change the fermion parity anticommute with those on other sites.
        """
        elements, dim = np.asarray(elements, dtype=complex), self.space.local.dim
        if elements.shape != (dim, dim) or not np.isfinite(elements).all():
            raise ValueError(
                f"An operator on a {self.space.local.name} site needs {dim}x{dim} finite "
                f"numbers, not {elements.tolist()}."
            )
        return Operator(self.space, from_matrix(self._number_of(site), elements))

    def annihilate(self, site: Site, spin: str | None = None) -> Operator:
        return self.matrix(site, self._annihilator(spin))

    def create(self, site: Site, spin: str | None = None) -> Operator:
        return self.matrix(site, self._annihilator(spin).T)

    def number(self, site: Site, spin: str | None = None) -> Operator:
        """The number of particles with this spin, or with any."""
        local = self.space.local
        counts = local.occupations if spin is None else getattr(local, self._mode(spin))
        return self.matrix(site, np.diag(counts))

    def hop(self, to: Site, source: Site, spin: str | None = None) -> Operator:
        """c+_to c_source for this spin, or summed over the spins. It has no conjugate added."""
        spins = list(_ANNIHILATE) if spin is None and self.space.local.has_spin else [spin]
        parts = (self.create(to, s) * self.annihilate(source, s) for s in spins)
        return Operator.sum(self.space, parts)

    def s_plus(self, site: Site) -> Operator:
        return self.matrix(site, self._raising())

    def s_minus(self, site: Site) -> Operator:
        return self.matrix(site, self._raising().T)

    def sx(self, site: Site) -> Operator:
        return self.matrix(site, (self._raising() + self._raising().T) / 2)

    def sy(self, site: Site) -> Operator:
        return self.matrix(site, (self._raising() - self._raising().T) / 2j)

    def sz(self, site: Site) -> Operator:
        raising = self._raising()
        return self.matrix(site, (raising @ raising.T - raising.T @ raising) / 2)

    def exchange(self, i: Site, j: Site) -> Operator:
        """The scalar product S_i . S_j."""
        flips = self.s_plus(i) * self.s_minus(j) + self.s_minus(i) * self.s_plus(j)
        return self.sz(i) * self.sz(j) + flips / 2

    def _number_of(self, site: Any) -> int:
        lattice = self.space.lattice
        is_position = isinstance(site, tuple) and len(site) == 2 and all(map(is_integer, site))
        if is_position and isinstance(lattice, Square):
            return int(lattice.site(*site))
        if not is_integer(site) or not 0 <= site < lattice.n_sites:
            raise ValueError(f"There is no site {site!r}. Choose from 0 to {lattice.n_sites - 1}.")
        return int(site)

    def _mode(self, spin: str | None) -> str:
        if not self.space.local.has_spin:
            if spin is not None:
                raise ValueError(f"Spinless fermions have no spin {spin!r}. Leave it out.")
            return "up"
        if spin not in _ANNIHILATE:
            raise ValueError(f"spin={spin!r} must be 'up' or 'down'.")
        return spin

    def _annihilator(self, spin: str | None) -> np.ndarray:
        local = self.space.local
        if not local.fermionic:
            raise ValueError("Spin sites have no particles to move. Use s_plus and s_minus.")
        return _ANNIHILATE[self._mode(spin)][: local.dim, : local.dim]

    def _raising(self) -> np.ndarray:
        local = self.space.local
        if not local.has_spin:
            raise ValueError("Spinless fermions have no spin operators. Use a spinful Space.")
        balance = np.subtract(local.up, local.down)
        return np.outer(balance == 1, balance == -1).astype(float)
