"""A Hamiltonian as small matrices on the bonds and clusters of a network, and their gates."""

import math
from collections import defaultdict
from functools import reduce

import numpy as np

from flatray import Index
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.physics.terms import Factor, Move, Term, Terms, dense_matrix, move_of
from flatray_vmc.start.clusters import ClusterGate
from flatray_vmc.start.filling import neutral_potentials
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


def exponentials(matrices: np.ndarray, tau: float) -> np.ndarray:
    """exp(-tau h) for each Hermitian h, up to a factor."""
    values, vectors = np.linalg.eigh(matrices)
    decay = np.minimum(tau * (values - values[..., :1]), LARGEST_DECAY)
    return (vectors * np.exp(-decay)[..., None, :]) @ adjoint(vectors)


class SplitHamiltonian:
    """A matrix for each bond and for each cluster: sites with terms that lie on no single bond.

    On-site terms and a first guess of the chemical potentials are shared among those. What is left
    over is in `mean_field`. All are in units of `scale`.
    """

    def __init__(self, hamiltonian: Hamiltonian, graph: Topology) -> None:
        space, dim = hamiltonian.space, hamiltonian.space.local.dim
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
        self.mean_field = MeanField(left_over, space.local)

        matrices = {sites: self._matrix(sites, part) for sites, part in parts.items()}
        levels: dict[int, np.ndarray] = {1: np.zeros(dim)}
        for sites, matrix in matrices.items():
            n = len(sites)
            levels[n] = levels.get(n, 0) + matrix.diagonal().real * n / space.n_sites
        n = max(levels, key=lambda n: np.ptp(levels[n]))
        self.potentials = neutral_potentials(space, levels[n].reshape([dim] * n))
        elements, parts = tuple(space.numbers @ self.potentials), {}
        self._share({(Factor(i, 0, elements),): -1 for i in range(space.n_sites)}, parts)
        for sites in parts.keys() & matrices.keys():
            matrices[sites] += self._matrix(sites, parts[sites])
        self.on_bonds = np.reshape([matrices[bond] for bond in graph.bonds], (-1, dim**2, dim**2))
        # The strongest come last, so that a round ends with the constraints met.
        self.on_clusters = {sites: matrices[sites] for sites in reversed(self._trees)}
        self.kinds = [
            "moving" if np.count_nonzero(h - np.diag(h.diagonal())) else "diagonal"
            for h in self.on_clusters.values()
        ]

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
        local = self.space.local
        matrix = np.zeros([local.dim ** len(sites)] * 2, complex)
        for term, value in terms.items():
            factors = {factor.site: factor for factor in term}
            padded: Term = tuple(factors.get(i, Factor(i, 0, (1,) * local.dim)) for i in sites)
            matrix += value * dense_matrix(padded, local)
        return matrix.real if self.hamiltonian.is_real else matrix

    def cluster_gates(self, tau: float, physical: Index) -> list[ClusterGate]:
        gates = []
        for sites, h in self.on_clusters.items():
            # The first order of a weak gate has far fewer parts: 5, not 16, for a hop with spin.
            weak = tau * np.linalg.norm(h, 1) < 0.5
            gate = np.eye(len(h)) - tau * h if weak else exponentials(h, tau)
            gates.append(
                ClusterGate(gate, sites, self._trees[sites], physical, self.space.local.fermionic)
            )
        return gates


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
