"""A Hamiltonian as small matrices on the bonds and clusters of a network, and their gates."""

import math
from collections import defaultdict
from functools import lru_cache, reduce

import numpy as np

from flatray import Index
from flatray.sites import Site
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.physics.terms import Factor, Move, Term, Terms, dense_matrix, move_of
from flatray_vmc.start.clusters import ClusterGate
from flatray_vmc.start.filling import level_potentials, neutral_potentials
from flatray_vmc.start.legs import common_leg
from flatray_vmc.start.mean_field import MeanField
from flatray_vmc.start.penalties import penalty_groups, subsets
from flatray_vmc.start.topology import Topology
from flatray_vmc.start.truncation import adjoint
from flatray_vmc.states.protocol import Sites

PENALTY = 5
"""With levels this many times the scale apart, a diagonal term counts as a constraint."""
LARGEST_DECAY = 10
"""Of the logarithm of an amplitude in one gate, so that no gate can erase a state."""
LARGEST_GATE = 256
"""In states of a cluster."""
PATH_BUDGET = 8
"""The clusters' trees together may be this many times as long as the network, or as 32 bonds."""


def exponentials(matrices: np.ndarray, tau: complex) -> np.ndarray:
    """exp(-tau h) for each Hermitian h, up to a factor. An imaginary tau is a real time."""
    values, vectors = np.linalg.eigh(matrices)
    decay = tau * (values - values[..., :1])
    decay = np.where(decay.real > LARGEST_DECAY, LARGEST_DECAY, decay)
    return (vectors * np.exp(-decay)[..., None, :]) @ adjoint(vectors)


class SplitHamiltonian:
    """A matrix for each bond and for each cluster: sites with terms that lie on no single bond.

    On-site terms and a first guess of the chemical potentials are shared among those. What is left
    over is in `mean_field`. All are in units of `scale`.
    """

    def __init__(self, hamiltonian: Hamiltonian, graph: Topology) -> None:
        space, dim = hamiltonian.space, common_leg(hamiltonian.space).size
        self.hamiltonian, self.space, self.graph = hamiltonian, space, graph
        self.scale = _scale(hamiltonian.terms, graph)
        """The energy that sets the pace of an evolution, such as the hopping."""
        terms = {term: value / self.scale for term, value in hamiltonian.terms.items() if term}
        largest = int(math.log(LARGEST_GATE + 1, dim))
        penalties = penalty_groups(terms, PENALTY, largest)
        self._holders: dict[Sites, dict[Sites, float]] = defaultdict(dict)
        for group, strength in penalties.items():
            for sites in subsets(group):
                self._holders[sites][group] = strength
        parts: dict[Sites, Terms] = {bond: {} for bond in graph.bonds}
        self._share(terms, parts)

        self._trees = {}
        left_over: Terms = defaultdict(complex)
        budget = PATH_BUDGET * max(32, len(graph.bonds))
        clusters = set(parts).difference(graph.bonds)
        for sites in sorted(clusters, key=lambda x: (-max(map(abs, parts[x].values())), x)):
            if 1 < len(sites) <= largest and budget > 0:
                self._trees[sites] = graph.tree(sites)
                budget -= len(self._trees[sites])
            else:
                for term, value in parts.pop(sites).items():
                    left_over[term] += value
        self.mean_field, self.left_over = (
            MeanField(left_over, space),
            sum(map(abs, left_over.values())),
        )
        """The terms without a gate, and a bound on their norm."""

        matrices = {sites: self._matrix(sites, part) for sites, part in parts.items()}
        self.potentials = self._first_potentials(matrices)
        shifts, parts = space.numbers @ self.potentials, {}
        factors = (Factor(i, 0, tuple(shifts[i, : x.dim])) for i, x in enumerate(space.sites))
        self._share({(factor,): -1 for factor in factors}, parts)
        for sites in parts.keys() & matrices.keys():
            matrices[sites] += self._matrix(sites, parts[sites])
        for sites, matrix in matrices.items():
            # Empty positions must not be the lowest level, from which a gate counts its decay.
            own = common_leg(space).joint(sites)
            empty = np.delete(np.arange(len(matrix)), own)
            matrix[empty, empty] = matrix[own, own].real.max()
        self.on_bonds = np.reshape([matrices[bond] for bond in graph.bonds], (-1, dim**2, dim**2))
        # The strongest come last, so that a round ends with the constraints met.
        self.on_clusters = {sites: matrices[sites] for sites in reversed(self._trees)}
        self.kinds = [
            "moving" if np.count_nonzero(h - np.diag(h.diagonal())) else "diagonal"
            for h in self.on_clusters.values()
        ]

    def _first_potentials(self, matrices: dict[Sites, np.ndarray]) -> np.ndarray:
        space, leg = self.space, common_leg(self.space)
        if space.kinds[1:]:
            of_sites = np.zeros(leg.used.shape)
            for sites, matrix in matrices.items():
                energies = matrix.diagonal().real[leg.joint(sites)]
                energies = energies.reshape([space.sites[i].dim for i in sites])
                for k, i in enumerate(sites):
                    others = tuple(np.delete(range(len(sites)), k))
                    of_sites[i, leg.positions[i]] += energies.mean(axis=others)
            return level_potentials(space, of_sites)
        levels: dict[int, np.ndarray] = {1: np.zeros(leg.size)}
        for sites, matrix in matrices.items():
            n = len(sites)
            levels[n] = levels.get(n, 0) + matrix.diagonal().real * n / space.n_sites
        n = max(levels, key=lambda n: np.ptp(levels[n]))
        return neutral_potentials(space, levels[n].reshape([leg.size] * n))

    def _share(self, terms: Terms, parts: dict[Sites, Terms]) -> None:
        """Diagonal terms go to the constraints on their sites, other on-site ones to bonds."""
        for term, value in terms.items():
            sites = tuple(factor.site for factor in term)
            holders = None if move_of(term) else self._holders.get(sites)
            if not holders and len(sites) == 1:
                holders = {self.graph.bonds[k]: 1 for k in self.graph.bonds_of[sites[0]]}
            holders = holders or {sites: 1}
            for group, weight in holders.items():
                parts.setdefault(group, {})[term] = value * weight / sum(holders.values())

    def _matrix(self, sites: Sites, terms: Terms) -> np.ndarray:
        local = tuple(self.space.sites[i] for i in sites)
        matrix = np.zeros([math.prod(site.dim for site in local)] * 2, complex)
        for term, value in terms.items():
            moved = tuple(x._replace(site=sites.index(x.site)) for x in term)
            matrix += value * _on_few_sites(moved, local)
        matrix = common_leg(self.space).of_matrix(sites, matrix)
        return matrix.real if self.hamiltonian.is_real else matrix

    def cluster_gates(self, tau: complex, physical: Index) -> list[ClusterGate]:
        gates = []
        for sites, h in self.on_clusters.items():
            # The first order of a weak gate has far fewer parts: 5, not 16, for a hop with spin.
            weak = not tau.imag and tau.real * np.linalg.norm(h, 1) < 0.5
            gate = np.eye(len(h)) - tau * h if weak else exponentials(h, tau)
            gates.append(
                ClusterGate(gate, sites, self._trees[sites], physical, self.space.fermionic)
            )
        return gates


@lru_cache(64)
def _on_few_sites(term: Term, sites: tuple[Site, ...]) -> np.ndarray:
    """A lattice repeats the same few."""
    own = {factor.site: factor for factor in term}
    padded = (own.get(i, Factor(i, 0, (1,) * site.dim)) for i, site in enumerate(sites))
    return dense_matrix(tuple(padded), sites)


def _scale(terms: Terms, graph: Topology) -> float:
    """The largest matrix element that changes a configuration, or else the largest of all."""
    sums: dict[tuple[Sites, Move], np.ndarray] = {}
    for term, value in terms.items():
        if term:
            key = tuple(factor.site for factor in term), move_of(term)
            # The elements of a long term are too many to list, and the largest is 1.
            factors = [np.array(factor.elements) for factor in term if len(term) <= 4]
            shares = max(1, len(graph.bonds_of[term[0].site])) if len(term) == 1 else 1
            sums[key] = sums.get(key, 0) + reduce(
                np.multiply.outer, factors, np.array(value / shares)
            )
    sizes = [(bool(move), abs(x).max()) for (_, move), x in sums.items() if x.any()]
    return float(max(sizes, default=(False, 1))[1])
