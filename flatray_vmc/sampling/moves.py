"""Metropolis moves that keep the fixed particle numbers."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from flatray.backend import Array, backend_of, to_numpy
from flatray.network.walk import Group, Walk, take_rows
from flatray_vmc.physics import Hamiltonian, Space, Square
from flatray_vmc.states.batch import Batch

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
    log_hastings: np.ndarray  # half the log of q(back) / q(forth); -inf if there is no other state


Tables: TypeAlias = tuple[Proposals | None, ...]
"""By the number of sites in a group."""


def _sweep(
    walk: Walk, shared: tuple[Sequence[Group], Tables, int], batched: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    """The new configurations, and each walker's counts; see `MetropolisRule.sweep`."""
    (groups, tables, dim), (tickets, thresholds, power) = shared, batched
    backend = backend_of(walk.like)
    xp, hastings, ratios, taken = backend.xp, [], [], []

    def propose(item: int, current: list[Array]) -> Array:
        table, code = tables[len(current)], current[0]
        assert table is not None
        for state in current[1:]:
            code = code * dim + state
        entry = code * _TICKETS + tickets[:, item]
        hastings.append(take_rows(table.log_hastings, entry))
        return take_rows(table.states, entry)

    def decide(item: int, ratio: Array) -> Array:
        ratios.append(ratio)
        taken.append(power * xp.log(ratio) + hastings[-1] > thresholds[:, item])
        return taken[-1]

    walk.sweep(groups, propose, decide)
    offered = xp.stack(hastings) > -np.inf
    events = (offered, xp.stack(taken), offered & ~xp.isfinite(xp.stack(ratios)))
    counts = [xp.sum(backend.astype(x, backend.dtype_name(tickets)), axis=0) for x in events]
    return xp.stack(walk.states, axis=1), xp.stack(counts, axis=1)


class MetropolisRule:
    """A sweep offers each group of sites, a bond or a single site, one other state."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._space = space = hamiltonian.space
        self.groups: list[Group] = []
        if len(np.unique(space.numbers, axis=0)) < space.local.dim:
            self.groups += [(site,) for site in range(space.n_sites)]
        # Free spins flip alone, unless H flips pairs: then its states may have a fixed parity.
        if space.counts or any(len(sites) > 1 for sites in hamiltonian.connector.groups):
            self.groups += _bonds(space)

    def proposals(self, configs: np.ndarray) -> Tables:
        """Tables that favour the states that are common among `configs`.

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
        return tuple(map(tables.get, range(max(tables, default=0) + 1)))

    def sweep(
        self, batch: Batch, tables: Tables, uniforms: np.ndarray, power: float = 1.0
    ) -> np.ndarray:
        """One sweep from `uniforms` (B, groups), which samples |psi|^(2 power).

        Returns, per walker, the moves offered, the moves taken and the ratios that were not finite.
        """
        if not self.groups:
            return np.zeros((len(uniforms), 3), np.int64)
        # The leading bits of a number pick the proposal, and the rest decide on it.
        scaled = uniforms * _TICKETS
        tickets = scaled.astype(np.int64)
        with np.errstate(all="ignore"):
            logs = np.log(scaled - tickets)
            thresholds = np.maximum(logs / 2, logs - np.log(_LAZINESS))
            shared = self.groups, tables, self._space.local.dim
            found = batch.run(_sweep, shared, (tickets, thresholds, np.full(len(logs), power)))
        configs, counts = map(to_numpy, found)
        batch.configs = configs.astype(np.int64, copy=False)
        return counts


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
    log_hastings = np.log(counts[new, old] / counts[old, new]) / 2
    return Proposals(states[new], np.where(old == new, -np.inf, log_hastings))


def _bonds(space: Space) -> list[Group]:
    """Bonds that connect all sites. Those that wrap around are costly and add no states."""
    lattice = space.lattice
    bonds: list[Group] = list(
        (Square(lattice.shape) if isinstance(lattice, Square) else lattice).bonds
    )
    firsts = list(range(space.n_sites))  # Leads from each site to the first of its component.

    def first(site: int) -> int:
        while firsts[site] != site:
            site = firsts[site]
        return site

    for bond in bonds:
        low, high = sorted(map(first, bond))
        firsts[high] = low
    return bonds + list(itertools.pairwise(sorted(set(map(first, range(space.n_sites))))))
