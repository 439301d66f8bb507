"""Metropolis moves that keep the fixed particle numbers."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from flatray_vmc.physics import Hamiltonian, Space, Square
from flatray_vmc.states.protocol import Ratio, Sites, Walk

_TICKETS = 256
"""Proposal probabilities are multiples of 1 / _TICKETS, so that a look-up draws one exactly."""

_LAZINESS = 0.8
"""A move of weight r is taken with probability min(1, r, _LAZINESS * sqrt(r)). That keeps detailed
balance, and without it a sweep over flat amplitudes would only permute the sites."""

_PRIOR = 16
"""Every state of a group counts as seen at least this often. A walker that noticeably tuned its own
proposals would break detailed balance."""


class Proposals(NamedTuple):
    """For a group of sites, by `code of its states * _TICKETS + ticket`."""

    states: np.ndarray  # (codes * tickets, k)
    gain: np.ndarray  # q(back) / q(forth); 0 where there is no other state to go to


class Moves:
    """A sweep offers each group of sites, a bond or a single site, one other state."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._space = space = hamiltonian.space
        self.groups: list[Sites] = []
        if len(np.unique(space.numbers, axis=0)) < space.local.dim:
            self.groups += [(site,) for site in range(space.n_sites)]
        # Free spins flip alone, unless H flips pairs: then its states may have a fixed parity.
        connections = hamiltonian.connections(np.zeros((1, space.n_sites), int))[1]
        if space.counts or any(len(connection.sites) > 1 for connection in connections):
            self.groups += _bonds(space)

    def proposals(self, configs: np.ndarray) -> dict[int, Proposals]:
        """Tables by group size, which favour the states that are common among `configs`.

        At large U this spends most proposals on exchanging spins, and few on double occupancies
        that would be rejected.
        """
        tables, dim = {}, self._space.local.dim
        for size in {len(group) for group in self.groups}:
            sites = np.array([group for group in self.groups if len(group) == size])
            codes = configs[:, sites] @ dim ** np.arange(size)[::-1]
            seen = np.bincount(codes.ravel(), minlength=dim**size)
            shares = seen / codes.size + max(1e-3, _PRIOR / codes.size)
            tables[size] = _proposals(self._space, size, np.sqrt(shares))
        return tables

    def sweep(
        self, walk: Walk, tables: dict[int, Proposals], uniforms: np.ndarray, power: float = 1.0
    ) -> np.ndarray:
        """One sweep from `uniforms` (B, groups), which samples |psi|^(2 power).

        Returns, per walker, the moves offered, the moves taken and the ratios that were not finite.
        """
        # The leading bits of a number pick the proposal, and the rest decide on it.
        fractions, whole = np.modf(np.ascontiguousarray(uniforms.T) * _TICKETS)
        tickets = whole.astype(np.intp)
        thresholds = np.sqrt(np.maximum(fractions, (fractions / _LAZINESS) ** 2))
        ratios, gains = np.zeros((2, *tickets.shape))
        dim = self._space.local.dim

        def move(position: int, current: np.ndarray, ratio: Ratio) -> np.ndarray:
            table = tables[current.shape[1]]
            code = current[:, 0].astype(np.intp, copy=False)
            if current.shape[1] == 2:
                code = code * dim + current[:, 1]
            entry = code * _TICKETS + tickets[position]
            gains[position] = np.sqrt(table.gain.take(entry))
            ratios[position] = ratio(table.states.take(entry, axis=0)) ** power
            return ratios[position] * gains[position] > thresholds[position]

        if self.groups:
            walk.sweep(self.groups, move)
        offered = gains > 0
        return np.stack([offered, ratios * gains > thresholds, offered & ~np.isfinite(ratios)]).sum(
            1
        )


def _proposals(space: Space, size: int, weights: np.ndarray) -> Proposals:
    states = np.array(list(itertools.product(range(space.local.dim), repeat=size)))
    numbers = space.numbers[states].sum(axis=1)
    allowed = (numbers[:, None] == numbers).all(axis=2) & ~np.eye(len(states), dtype=bool)
    shares = np.cumsum(allowed * weights, axis=1)
    spare = _TICKETS - allowed.sum(axis=1, keepdims=True)
    ends = np.rint(spare * shares / np.maximum(shares[:, -1:], 1e-300)).astype(int)
    counts = np.diff(ends, axis=1, prepend=0) + allowed  # Every allowed move has a ticket.
    counts += np.diag(_TICKETS - counts.sum(axis=1))
    old, new = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(states))
    return Proposals(states[new], (old != new) * counts[new, old] / counts[old, new])


def _bonds(space: Space) -> list[Sites]:
    """Bonds that connect all sites. Those that wrap around are costly and add no states."""
    lattice = space.lattice
    bonds: list[Sites] = list(
        (Square(lattice.shape) if isinstance(lattice, Square) else lattice).bonds
    )
    ends = tuple(np.array(bonds, np.int32).reshape(-1, 2).T)
    graph = coo_array((np.ones(len(bonds)), ends), shape=(space.n_sites, space.n_sites))
    firsts = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
    return bonds + list(itertools.pairwise(sorted(firsts.tolist())))
