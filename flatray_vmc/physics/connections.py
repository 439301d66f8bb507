"""The matrix elements of a sum of terms for a batch of configurations, by table look-ups."""

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse

from flatray_vmc.physics.space import Space
from flatray_vmc.physics.terms import ROUNDING, Move, Term, Terms, is_odd, move_of, reversal_sign

MAX_TABULATED = 256
"""Moves share slots on groups of sites with at most this many states."""


class Connection(NamedTuple):
    """The configurations that an operator reaches by changing some sites, in K slots.

    An unused slot has the weight 0 and the current states.
    """

    sites: tuple[int, ...]
    states: np.ndarray
    """The new states of those sites, (K, B, len(sites))."""
    weights: np.ndarray
    """<configuration|operator|new configuration>, (K, B)."""


class _Products(NamedTuple):
    """T terms of k factors each."""

    sites: np.ndarray  # (k, T)
    offsets: np.ndarray  # (k, T, 1), of each factor's elements in `elements`
    elements: np.ndarray
    sums: scipy.sparse.csr_array  # (rows, T): the coefficient of each term in the row of its move


class _Groups(NamedTuple):
    """G groups of k changeable sites each, with K slots each."""

    names: list[tuple[int, ...]]
    sites: np.ndarray  # (G, k)
    strides: np.ndarray  # (k,), that turn the states of a group into its code
    offsets: np.ndarray  # (G, K, 1), of each slot in the two tables
    rows: np.ndarray  # the row of the move that fills a slot at a code
    flips: np.ndarray  # (len(rows), k)


class Connector:
    """Finds connections in two steps: the weight of every move, then the move of every slot.

    Row 0 of the weights is the diagonal, and row 1 stays zero for the unused slots.
    """

    def __init__(self, space: Space, terms: Terms) -> None:
        self.space = space
        self._parities = np.array(space.local.parities)
        by_move: dict[Move, Terms] = defaultdict(dict)
        for term, value in terms.items():
            by_move[move_of(term)][term] = value
        moves = sorted(by_move.keys() - {()})
        self._rows = {(): 0} | {move: row for row, move in enumerate(moves, start=2)}
        self._constant = complex(terms.get((), 0))
        self.is_real = all(
            value.imag == 0 and all(x.imag == 0 for factor in term for x in factor.elements)
            for term, value in terms.items()
        )
        by_length: dict[int, Terms] = defaultdict(dict)
        for term, value in terms.items():
            by_length[len(term)][term] = value
        self._products = [self._tabulate(part) for k, part in by_length.items() if k]
        self._groups = self._fill_slots(moves, by_move)

    def _tabulate(self, terms: Terms) -> _Products:
        # A factor is looked up by its site's state and the parity of all earlier sites, which
        # is the Jordan-Wigner string. That parity is the bra's, hence the reversal sign.
        local = self.space.local
        factors = [factor for column in zip(*terms, strict=True) for factor in column]
        elements = np.array([factor.elements for factor in factors], dtype=complex)
        signs = np.array([[-1 if is_odd(factor.flip, local) else 1] for factor in factors])
        elements = np.hstack([elements, signs * elements]).ravel()
        values = np.array([x * reversal_sign(term, local) for term, x in terms.items()], complex)
        if self.is_real:
            elements, values = elements.real.copy(), values.real.copy()
        rows = [self._rows[move_of(term)] for term in terms]
        shape = (len(self._rows) + 1, len(terms))
        return _Products(
            np.array([factor.site for factor in factors]).reshape(-1, len(terms)),
            2 * local.dim * np.arange(len(factors)).reshape(-1, len(terms), 1),
            elements,
            scipy.sparse.csr_array((values, (rows, range(len(terms)))), shape=shape),
        )

    def _fill_slots(self, moves: list[Move], by_move: dict[Move, Terms]) -> list[_Groups]:
        dim = self.space.local.dim
        by_sites: dict[tuple[int, ...], list[Move]] = defaultdict(list)
        for move in moves:
            by_sites[tuple(site for site, _ in move)].append(move)
        tables: dict[tuple[int, int], dict[tuple[int, ...], np.ndarray]] = defaultdict(dict)
        flips = {self._rows[move]: [flip for _, flip in move] for move in moves}
        for sites, group in by_sites.items():
            rows = np.array([[self._rows[move]] for move in group])
            if dim ** len(sites) <= MAX_TABULATED:
                acts = np.array([self._where_it_acts(move, by_move[move]) for move in group])
                first = np.argsort(~acts, axis=0, kind="stable")[: acts.sum(axis=0).max()]
                rows = np.take_along_axis(np.where(acts, rows, 1), first, axis=0)
            if len(rows):
                tables[len(sites), len(rows)][sites] = rows
        groups = []
        for (k, slots), members in tables.items():
            rows = np.array(list(members.values()))  # (G, K, codes)
            codes = rows.shape[2]
            groups.append(
                _Groups(
                    list(members),
                    np.array(list(members)),
                    dim ** np.arange(k)[::-1] if codes > 1 else np.zeros(k, dtype=np.int64),
                    codes * np.arange(len(members) * slots).reshape(-1, slots, 1),
                    rows.ravel(),
                    np.array([flips.get(row, [0] * k) for row in rows.ravel().tolist()]),
                )
            )
        return groups

    def _where_it_acts(self, move: Move, terms: Terms) -> np.ndarray:
        """The states of a move's sites from which it can have a weight, as a mask over codes."""
        dim = self.space.local.dim
        states = np.array(list(itertools.product(range(dim), repeat=len(move))))
        by_spectators: dict[Term, list[np.ndarray]] = defaultdict(list)
        for term, value in terms.items():
            elements = np.array([factor.elements for factor in term if factor.flip])
            weights = value * elements[np.arange(len(move)), states].prod(axis=1)
            by_spectators[tuple(factor for factor in term if not factor.flip)].append(weights)
        acts = np.zeros(len(states), dtype=bool)
        for parts in by_spectators.values():
            acts |= abs(np.sum(parts, axis=0)) > ROUNDING * np.abs(parts).sum(axis=0)
        flips = np.array([flip for _, flip in move])
        return acts & self._stays(states, states ^ (flips * acts[:, None]))

    def _stays(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Whether a change of the states (..., k) keeps the fixed numbers."""
        numbers = self.space.numbers
        return ((numbers[new] - numbers[old]).sum(axis=-2) == 0).all(axis=-1)

    def __call__(self, configs: np.ndarray) -> tuple[np.ndarray, list[Connection]]:
        states = np.ascontiguousarray(configs.T)  # (sites, B)
        codes = states
        if self.space.local.fermionic:
            parities = self._parities[states]
            codes = states + self.space.local.dim * ((parities.cumsum(axis=0) - parities) & 1)
        weights = np.zeros((len(self._rows) + 1, len(configs)), float if self.is_real else complex)
        weights[0] = self._constant.real if self.is_real else self._constant
        for part in self._products:
            values = part.elements.take(codes[part.sites[0]] + part.offsets[0])
            for sites, offsets in zip(part.sites[1:], part.offsets[1:], strict=True):
                values *= part.elements.take(codes[sites] + offsets)
            weights += part.sums @ values

        connections: list[Connection] = []
        for group in self._groups:
            old = states[group.sites]  # (G, k, B)
            entries = group.offsets + np.einsum("gkb,k->gb", old, group.strides)[:, None]
            found = weights.take(group.rows.take(entries) * len(configs) + np.arange(len(configs)))
            old = old.transpose(0, 2, 1)[:, None]  # (G, 1, B, k)
            new = group.flips.take(entries, axis=0)  # (G, K, B, k)
            new[found == 0] = 0
            new ^= old
            if not group.strides.any():  # No table has ruled out the moves that leave the sector.
                stays = self._stays(old, new)
                found, new = found * stays, np.where(stays[..., None], new, old)
            connections += map(Connection, group.names, new, found)
        return weights[0].copy(), sorted(connections, key=lambda connection: connection.sites)
