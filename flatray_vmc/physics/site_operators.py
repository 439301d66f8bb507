"""The one-site operators from which users and models build all others."""

from typing import Any

import numpy as np

from flatray.sites import Site
from flatray_vmc.physics.lattice import Crystal, is_integer
from flatray_vmc.physics.operator import Operator
from flatray_vmc.physics.space import Space
from flatray_vmc.physics.terms import from_matrix

Position = int | tuple[int, int]


class SiteOperators:
    """The elementary operators of a space. A site is its number, or (row, column).

    `spin` names one of a site's modes: "up" or "down" for electrons. It is left out for spinless
    fermions and for bosons. On t-J sites, and on others with a cutoff, every operator is projected
    onto the states that the site has.
    """

    def __init__(self, space: Space) -> None:
        if not isinstance(space, Space):
            raise TypeError(f"SiteOperators needs a Space, such as `H.space`, not {space!r}.")
        self.space = space

    def matrix(self, site: Position, elements: Any) -> Operator:
        """The operator with `elements[s, s']` = <s|operator|s'> on one site.

        Elements that change the fermion parity anticommute with those on other sites.
        """
        elements, local = np.asarray(elements, dtype=complex), self._local(site)
        if elements.shape != (local.dim, local.dim) or not np.isfinite(elements).all():
            raise ValueError(
                f"An operator on a {local.name} site needs {local.dim}x{local.dim} finite "
                f"numbers, not {elements.tolist()}."
            )
        return Operator(self.space, from_matrix(self._number_of(site), elements, local.parities))

    def named(self, site: Position, name: str) -> Operator:
        """The operator that the site's `Site` has under this name."""
        return self.matrix(site, self._local(site).operator(name))

    def annihilate(self, site: Position, spin: str | None = None) -> Operator:
        return self.matrix(site, self._annihilator(site, spin))

    def create(self, site: Position, spin: str | None = None) -> Operator:
        return self.matrix(site, self._annihilator(site, spin).conj().T)

    def number(self, site: Position, spin: str | None = None) -> Operator:
        """The number of particles with this spin, or with any."""
        local, name = self._local(site), "n" if spin is None else f"n_{spin}"
        if name not in local.operators and spin is None:
            parts = [f"n_{mode}" for mode in local.modes or ["up", "down"] * local.has_spin]
            if parts and set(parts) <= set(local.operators):
                return self.matrix(site, sum(map(local.operator, parts)))
        if name not in local.operators and local.modes:
            self._annihilator(site, spin)  # Says which modes there are.
        return self.named(site, name)

    def hop(self, to: Position, source: Position, spin: str | None = None) -> Operator:
        """c+_to c_source for this spin, or summed over the spins. It has no conjugate added."""
        shared = [mode for mode in self._local(to).modes if mode in self._local(source).modes]
        spins = shared if spin is None and shared else [spin]
        parts = (self.create(to, s) * self.annihilate(source, s) for s in spins)
        return Operator.sum(self.space, parts)

    def s_plus(self, site: Position) -> Operator:
        return self._spin(site, "s+")

    def s_minus(self, site: Position) -> Operator:
        return self._spin(site, "s-")

    def sx(self, site: Position) -> Operator:
        return self._spin(site, "sx")

    def sy(self, site: Position) -> Operator:
        return self._spin(site, "sy")

    def sz(self, site: Position) -> Operator:
        return self._spin(site, "sz")

    def exchange(self, i: Position, j: Position) -> Operator:
        """The scalar product S_i . S_j."""
        flips = self.s_plus(i) * self.s_minus(j) + self.s_minus(i) * self.s_plus(j)
        return self.sz(i) * self.sz(j) + flips / 2

    def _number_of(self, site: Any) -> int:
        lattice = self.space.lattice
        is_position = isinstance(site, tuple) and len(site) == 2 and all(map(is_integer, site))
        if is_position and isinstance(lattice, Crystal):
            return int(lattice.site(*site))
        if not is_integer(site) or not 0 <= site < lattice.n_sites:
            raise ValueError(f"There is no site {site!r}. Choose from 0 to {lattice.n_sites - 1}.")
        return int(site)

    def _local(self, site: Position) -> Site:
        return self.space.sites[self._number_of(site)]

    def _annihilator(self, site: Position, spin: str | None) -> np.ndarray:
        local = self._local(site)
        if spin in local.modes:
            return local.operators[local.modes[spin]]
        which = f"Site {site} is a {local.name} site"
        if not local.modes:
            others = "s_plus and s_minus" if local.has_spin else "its own operators"
            raise ValueError(f"{which}, which has no particles to move. Use {others}.")
        if list(local.modes) == [None]:
            raise ValueError(f"{which}, whose particles have no spin {spin!r}. Leave it out.")
        raise ValueError(
            f"{which}, so spin={spin!r} must be {' or '.join(map(repr, local.modes))}."
        )

    def _spin(self, site: Position, name: str) -> Operator:
        local = self._local(site)
        if name not in local.operators:
            raise ValueError(
                f"Site {site} is a {local.name} site, which has no spin operator {name}. Use "
                "sites with spin, or give your own Site the operator s+."
            )
        return self.named(site, name)
