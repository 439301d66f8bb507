"""A Hamiltonian as small matrices on the sites and bonds of a network, and their exponentials."""

import numpy as np

from flatray_vmc.physics import Hamiltonian
from flatray_vmc.physics.terms import dense_matrix
from flatray_vmc.start.filling import neutral_potentials
from flatray_vmc.start.topology import Topology
from flatray_vmc.start.truncation import adjoint


def exponentials(matrices: np.ndarray, tau: float) -> np.ndarray:
    """exp(-tau h) for each Hermitian h, up to a factor."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.exp(-tau * (values - values[..., :1]))[..., None, :]) @ adjoint(vectors)


class SplitHamiltonian:
    """One matrix <s_i s_j|h|s_i' s_j'> for each bond, with its share of the on-site terms.

    The matrices are in units of `scale`, and include a first guess of the chemical potentials.
    """

    def __init__(self, hamiltonian: Hamiltonian, graph: Topology) -> None:
        space, dim = hamiltonian.space, hamiltonian.space.local.dim
        self.hamiltonian, self.space, self.graph = hamiltonian, space, graph
        number = {bond: k for k, bond in enumerate(graph.bonds)}
        on_sites = np.zeros((space.n_sites, dim, dim), complex)
        matrices = np.zeros((len(number), dim**2, dim**2), complex)
        for term, value in hamiltonian.terms.items():
            sites = tuple(factor.site for factor in term)
            if len(sites) == 1:
                on_sites[sites] += value * dense_matrix(term, space.local)
            elif sites in number:
                matrices[number[sites]] += value * dense_matrix(term, space.local)
        matrices += self._spread(on_sites)
        sizes = abs(matrices)
        moving = (sizes * (1 - np.eye(dim**2))).max(initial=0)
        self.scale = float(moving or sizes.max(initial=0) or 1)
        """The energy that sets the pace of an evolution, such as the hopping."""
        matrices /= self.scale
        pairs = np.einsum("kii->i", matrices).real.reshape(dim, dim)
        levels = (pairs.mean(axis=0) + pairs.mean(axis=1)) / space.n_sites
        self.potentials = neutral_potentials(space, levels)
        on_sites[:] = np.diag(space.numbers @ self.potentials)
        matrices -= self._spread(on_sites)
        self.on_bonds = matrices.real if hamiltonian.is_real else matrices

    def _spread(self, on_sites: np.ndarray) -> np.ndarray:
        """One-site matrices (sites, dim, dim), shared equally among each site's bonds."""
        dim, bonds = self.space.local.dim, np.array(self.graph.bonds, int).reshape(-1, 2)
        ends = on_sites[bonds] / np.bincount(bonds.ravel())[bonds][..., None, None]
        both = np.einsum("kac,bd->kabcd", ends[:, 0], np.eye(dim))
        both += np.einsum("kbd,ac->kabcd", ends[:, 1], np.eye(dim))
        return both.reshape(-1, dim**2, dim**2)
