"""Metropolis moves that keep the fixed particle numbers."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flatray.backend import Array, backend_of
from flatray.network.walk import Group, Walk, take_rows, with_digit
from flatray_vmc.execution import Batch
from flatray_vmc.physics import Hamiltonian, Operator, Space
from flatray_vmc.physics.connections import Connector
from flatray_vmc.physics.terms import move_of
from flatray_vmc.sampling.delayed_acceptance import Screened, screening_walk
from flatray_vmc.sampling.jumps import frequencies
from flatray_vmc.wavefunction import State

_TICKETS = 256
"""Proposal probabilities are multiples of 1 / tickets, so that a look-up draws one exactly. There
are more tickets only where two sites have very many states."""

_LAZINESS = 0.8
"""A move of weight r is taken with probability min(1, r, _LAZINESS * sqrt(r)). That keeps detailed
balance, and without it a sweep over flat amplitudes would only permute the sites."""

_LONGEST = 8

_PRIOR = 16
"""Every state of a group counts as seen at least this often. A walker that noticeably tuned its own
proposals would break detailed balance."""


class Proposals(NamedTuple):
    """For a group of sites, by `code of its states * tickets + ticket`."""

    states: np.ndarray  # (codes * tickets, k)
    log_hastings: np.ndarray  # half the log of q(back) / q(forth); -inf if there is no other state


class Tables(NamedTuple):
    """What the walkers have tuned."""

    by_kind: tuple[Proposals, ...]
    """For each kind of site, and each pair of kinds, that some group has."""
    frequencies: np.ndarray
    """For the jumps."""


class _Rule(NamedTuple):
    groups: Sequence[Group]
    kinds: Sequence[int]
    """For each group of one or two sites, its place in `by_kind`."""
    by_kind: tuple[Proposals, ...]
    tickets: int
    flips: Sequence[np.ndarray | None]
    """For each larger group: the move of the Hamiltonian that each ticket draws, (tickets, k)."""
    connector: Connector
    screen: Walk | None


def _sweep(walk: Walk, rule: _Rule, batched: tuple[Array, ...]) -> Array:
    """Each walker's new configuration, followed by its three counts; see `MetropolisRule.sweep`."""
    (tickets, thresholds, power, *second), connector = batched, rule.connector
    backend = backend_of(walk.like)
    xp, hastings, ratios, taken = backend.xp, [], [], []

    def propose(item: int, current: list[Array]) -> Array:
        if (flips := rule.flips[item]) is not None:  # A flip is its own inverse.
            sites, old = np.array(rule.groups[item]), xp.stack(current, axis=1)
            new = connector.flipped(sites, old, take_rows(flips, tickets[:, item]))
            moves = connector.stays(sites, old, new) & (xp.sum(xp.abs(new - old), axis=1) > 0)
            hastings.append(xp.where(moves, xp.zeros_like(power), xp.full_like(power, -np.inf)))
            return xp.where(moves[:, None], new, old)
        table, code = rule.by_kind[rule.kinds[item]], current[0]
        if len(current) == 2:
            code = with_digit(code, connector.space.sites[rule.groups[item][1]].dim, current[1])
        entry = with_digit(code, rule.tickets, tickets[:, item])
        hastings.append(take_rows(table.log_hastings, entry))
        return take_rows(table.states, entry)

    def passes(item: int, ratio: Array) -> Array:
        return backend.multiply_add(power, xp.log(ratio), hastings[-1]) > thresholds[:, item]

    screened = Screened(rule.screen, rule.groups, propose, passes) if rule.screen else None

    def decide(item: int, ratio: Array) -> Array:
        ratios.append(ratio)
        if screened:
            taken.append(screened.decide(ratio, second[0][:, item] / power))
        else:
            taken.append(passes(item, ratio))
        return taken[-1]

    walk.sweep(rule.groups, screened.propose if screened else propose, decide)
    offered = xp.stack(hastings) > -np.inf
    events = (offered, xp.stack(taken), offered & ~xp.isfinite(xp.stack(ratios)))
    counts = [xp.sum(backend.astype(x, backend.dtype_name(tickets)), axis=0) for x in events]
    return xp.stack([*walk.states, *counts], axis=1)


class MetropolisRule:
    """A sweep offers each group of sites one other state.

    The groups are single sites, the lattice's bonds, and whatever else the Hamiltonian changes.
    """

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._space = space = hamiltonian.space
        self._connector = connector = hamiltonian.connector
        self.groups: list[Group] = []
        alone = [_others(space, (i,)).any() for i in np.unique(space.kind_of, return_index=True)[1]]
        self.groups += [(site,) for site, kind in enumerate(space.kind_of) if alone[kind]]
        within = pairs_within_terms(hamiltonian)
        # Free spins flip alone, unless H flips pairs: then its states may have a fixed parity.
        if space.fixed or any(len(x) > 1 for x in connector.groups) or within:
            self.groups += (bonds := open_bonds(space)) + _further_pairs(hamiltonian, bonds)
            self.groups += sorted(set(within) - set(self.groups))
        kinds = [tuple(space.kind_of[list(group)]) for group in self.groups]
        alike: dict[tuple[int, ...], list[Group]] = {kind: [] for kind in kinds}
        for kind, group in zip(kinds, self.groups, strict=True):
            alike[kind].append(group)
        self._kinds = list(map(list(alike).index, kinds))
        self._alike = [(np.array(groups), _others(space, groups[0])) for groups in alike.values()]
        most = max((int(others.sum(axis=1).max()) for _, others in self._alike), default=0)
        self._tickets = count = max(_TICKETS, 2 << most.bit_length())
        self._flips: list[np.ndarray | None] = [None] * len(self.groups)
        for sites, flips in connector.flips.items():
            for first in range(0, len(flips) if len(sites) > 2 else 0, count):
                self.groups.append(sites)
                self._flips.append(np.resize(flips[first : first + count], (count, len(sites))))

    def proposals(self, configs: np.ndarray) -> Tables:
        """Tables that favour the states that are common among `configs`.

        At large U this spends most proposals on exchanging spins, and few on double occupancies
        that would be rejected.
        """
        tables = []
        for groups, others in self._alike:
            dims = [self._space.sites[site].dim for site in groups[0]]
            codes = configs[:, groups] @ np.array([*dims[1:], 1])
            seen = np.bincount(codes.ravel(), minlength=len(others))
            shares = seen / codes.size + max(1e-3, _PRIOR / codes.size)
            tables.append(_proposals(dims, others, np.sqrt(shares), self._tickets))
        return Tables(tuple(tables), frequencies(self._space, configs))

    def draws(self, psi: State) -> int:
        """The random numbers that one walker's sweep takes."""
        return len(self.groups) * (1 + (psi.screening_state is not None))

    def sweep(
        self, batch: Batch, tables: Tables, uniforms: np.ndarray, power: float = 1.0
    ) -> Array:
        """One sweep from `uniforms` (B, draws), which samples |psi|^(2 power).

        Returns, per walker, the moves offered, the moves taken and the ratios that were not finite,
        placed like `batch.held`.
        """
        if not self.groups:
            return np.zeros((len(uniforms), 3), np.int64)
        # The leading bits of a number pick the proposal, and the rest decide on it.
        uniforms, *second = np.hsplit(uniforms, uniforms.shape[1] // len(self.groups))
        scaled = uniforms * self._tickets
        tickets = scaled.astype(np.int64)
        with np.errstate(all="ignore"):
            logs = np.log(scaled - tickets)
            thresholds = np.maximum(logs / 2, logs - np.log(_LAZINESS))
            shared = _Rule(
                self.groups,
                self._kinds,
                tables.by_kind,
                self._tickets,
                self._flips,
                self._connector,
                screening_walk(batch),
            )
            batched = (
                tickets,
                thresholds,
                np.full(len(logs), power),
                *(np.log(x) / 2 for x in second),
            )
            found = batch.executor.keep(batch.run(_sweep, shared, batched))
        batch.move_to(found[:, :-3])
        return found[:, -3:]


def _others(space: Space, group: Group) -> np.ndarray:
    """For each joint state of some sites, the other ones that keep the fixed numbers."""
    states = np.array(list(np.ndindex(*(space.sites[site].dim for site in group))))
    labels = space.sector_labels(np.array(group), states)
    return (labels[:, None] == labels).all(axis=2) & ~np.eye(len(states), dtype=bool)


def _proposals(
    dims: list[int], allowed: np.ndarray, weights: np.ndarray, tickets: int
) -> Proposals:
    states = np.indices(dims).reshape(len(dims), -1).T
    shares = np.cumsum(allowed * weights, axis=1)
    spare = tickets - allowed.sum(axis=1, keepdims=True)
    ends = np.rint(spare * shares / np.maximum(shares[:, -1:], 1e-300)).astype(int)
    counts = np.diff(ends, axis=1, prepend=0) + allowed  # Every allowed move has a ticket.
    counts += np.diag(tickets - counts.sum(axis=1))
    old, new = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(states))
    log_hastings = np.log(counts[new, old] / counts[old, new]) / 2
    return Proposals(states[new], np.where(old == new, -np.inf, log_hastings))


def _further_pairs(hamiltonian: Hamiltonian, bonds: list[Group]) -> list[Group]:
    """The other pairs that H changes, such as periodic bonds.

    They cost more than bonds, so one is left out where two bonds that are no weaker lead round it,
    through a site of the same kind.
    """
    strength: dict[Group, float] = defaultdict(float)
    for term, value in hamiltonian.terms.items():
        sites = tuple(site for site, _ in move_of(term))
        strength[sites] = max(strength[sites], abs(value))
    beside: dict[int, dict[int, float]] = defaultdict(dict)
    for i, j in bonds:
        beside[i][j] = beside[j][i] = strength[i, j]

    kind = hamiltonian.space.kind_of

    def is_needed(i: int, j: int) -> bool:
        alike = (k for k in beside[i] if kind[i] == kind[k] == kind[j])
        detours = (min(beside[i][k], beside[k].get(j, 0)) for k in alike)
        return j not in beside[i] and max(detours, default=0) < strength[i, j]

    return [x for x in hamiltonian.connector.groups if len(x) == 2 and is_needed(*x)]


def pairs_within_terms(hamiltonian: Operator) -> list[Group]:
    """Any two sites of a term on three or more, unless those are very many.

    A network cannot hold such a term's correlations exactly, so it leaks to where just a part of
    those sites has changed. Single flips lead there only through far smaller amplitudes.
    """
    supports = {tuple(factor.site for factor in term) for term in hamiltonian.terms}
    pairs = (itertools.combinations(sites, 2) for sites in supports if 2 < len(sites) <= _LONGEST)
    return sorted(set(itertools.chain(*pairs)))


def open_bonds(space: Space) -> list[Group]:
    """Bonds that connect all sites. Those that wrap around are left to the Hamiltonian.

    So are those that are no bonds of a PEPS, if the others connect their ends anyway.
    """
    lattice, layout = space.lattice, space.lattice.layout
    cheap = set((layout or lattice).inner_bonds)
    bonds: list[Group] = [bond for bond in lattice.inner_bonds if bond in cheap]
    firsts = list(range(space.n_sites))  # Leads from each site to the first of its component.

    def first(site: int) -> int:
        while firsts[site] != site:
            site = firsts[site]
        return site

    def join(some: Sequence[Group]) -> None:
        for bond in some:
            low, high = sorted(map(first, bond))
            firsts[high] = low

    join(bonds)
    bonds += [(i, j) for i, j in lattice.inner_bonds if first(i) != first(j)]
    join(bonds)
    return bonds + list(itertools.pairwise(sorted(set(map(first, range(space.n_sites))))))
