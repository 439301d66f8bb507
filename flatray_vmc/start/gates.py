"""The part of a Hamiltonian that lives on the bonds of the open lattice, as two-site matrices."""

from collections.abc import Sequence

import numpy as np
import scipy.optimize
import scipy.special

from flatray_vmc.physics import Hamiltonian, Square
from flatray_vmc.physics.terms import dense_matrix
from flatray_vmc.start.tensors import shape_of


class BondHamiltonian:
    """One matrix <s_i s_j|h|s_i' s_j'> for each bond i < j, with its share of the on-site terms.

    Terms of longer range, and those that wrap around the lattice, are left out. With `bonds`,
    those take the place of the open lattice's.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, bonds: Sequence[tuple[int, int]] | None = None
    ) -> None:
        space = self.space = hamiltonian.space
        dim = space.local.dim
        bonds = Square(shape_of(space)).bonds if bonds is None else bonds
        number = {bond: k for k, bond in enumerate(bonds)}
        self.bonds = np.array(bonds, dtype=int).reshape(-1, 2)
        self._shares = 1 / np.bincount(self.bonds.ravel())[self.bonds]
        on_sites = np.zeros((space.n_sites, dim, dim), complex)
        matrices = np.zeros((len(bonds), dim**2, dim**2), complex)
        for term, value in hamiltonian.terms.items():
            sites = tuple(factor.site for factor in term)
            if len(sites) == 1:
                on_sites[sites] += value * dense_matrix(term, space.local)
            elif sites in number:
                matrices[number[sites]] += value * dense_matrix(term, space.local)
        matrices += self._spread(on_sites)
        self.matrices = matrices.real if hamiltonian.is_real else matrices

        sizes = abs(self.matrices)
        moving = (sizes * (1 - np.eye(dim**2))).max(initial=0)
        self.scale = float(moving or sizes.max(initial=0) or 1)
        """The energy that sets the pace of an evolution, such as the hopping."""

    def _spread(self, on_sites: np.ndarray) -> np.ndarray:
        """One-site matrices (..., sites, dim, dim), shared equally among each site's bonds."""
        dim = self.space.local.dim
        ends = on_sites[..., self.bonds, :, :] * self._shares[:, :, None, None]
        both = np.einsum("...ac,bd->...abcd", ends[..., 0, :, :], np.eye(dim))
        both += np.einsum("...bd,ac->...abcd", ends[..., 1, :, :], np.eye(dim))
        return both.reshape(*both.shape[:-4], dim**2, dim**2)

    def gates(self, tau: float, fields: np.ndarray) -> np.ndarray:
        """exp(-tau h), up to a factor, with more on-site terms (starts, sites, dim, dim).

        The result is (starts, bonds, s_i, s_j, s_i', s_j').
        """
        values, vectors = np.linalg.eigh(self.matrices + self._spread(fields))
        decay = np.exp(-tau * (values - values[..., :1]))
        gates = (vectors * decay[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
        return gates.reshape(*gates.shape[:2], *[self.space.local.dim] * 4)

    def neutral_potentials(self) -> np.ndarray:
        """A first guess of the chemical potentials that keep the filling, one per fixed number.

        They give that filling to one average site, at the temperature `scale`. For the Hubbard
        model that is U / 2 at half filling, and a value in the lower band as soon as it has holes.
        """
        space, dim = self.space, self.space.local.dim
        if not space.counts:
            return np.zeros(0)
        pairs = np.einsum("kii->i", self.matrices).real.reshape(dim, dim)
        energies = (pairs.mean(axis=0) + pairs.mean(axis=1)) / (space.n_sites * self.scale)
        surplus = space.numbers - np.divide(space.counts, space.n_sites)

        def free_energy(mu: np.ndarray) -> float:
            # The penalty settles the middle of a gap, and keeps a full or empty band finite.
            return scipy.special.logsumexp(surplus @ mu - energies) + 1e-4 * sum((mu - middle) ** 2)

        middle = np.linalg.lstsq(np.column_stack([surplus, np.ones(dim)]), energies)[0][:-1]
        return self.scale * scipy.optimize.minimize(free_energy, middle).x
