"""The matrix elements of some operators for a batch of configurations, by table look-ups.

A move flips some sites in a fixed way. The moves of one group of sites share a few slots, and each
slot costs one amplitude ratio, however many operators use it.
"""

import copy
import itertools
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from flatray.backend import Array, Table, backend_of
from flatray.network.walk import Change, Group, take_rows
from flatray_vmc.physics.space import Space
from flatray_vmc.physics.sums import KeepsNumbers, StateTable, Sums, Weights, on_backend, rows_of
from flatray_vmc.physics.terms import ROUNDING, Move, Term, Terms, move_of, on_sites

MAX_TABULATED = 256
"""Moves share slots on pairs of sites, and on larger groups with at most this many states."""


class Connection(NamedTuple):
    """The configurations that an operator reaches by changing some sites, in K slots.

    An unused slot has the weight 0 and the current states.
    """

    sites: Group
    states: np.ndarray
    """The new states of those sites, (K, B, len(sites))."""
    weights: np.ndarray
    """<configuration|operator|new configuration>, (K, B)."""


class _Alike(NamedTuple):
    """G groups of k sites with K slots each, and their P uses by an operator.

    The tables `flips` and `rows` have an entry for each slot and each code of the group's states.
    """

    positions: list[int]
    """Of the groups, among all."""
    sites: Table  # (G, k)
    strides: Table | None  # (k, 1), from states to code; None if there are too many codes
    flip_starts: Table  # (G, K, 1)
    flips: Table  # (entries, k)
    used: Table  # (P,), the group of each use
    shares: Table  # (P, 1, 1), that of its operator
    row_starts: Table  # (P, K, 1)
    rows: Table  # (entries,), among the weights of all moves
    uses: Sums  # from uses to groups
    slots: Table  # (G, K, 1), numbered through all groups


class _Slots(NamedTuple):
    old: Array  # (G, 1, B, k)
    new: Array  # (G, K, B, k)
    weights: Array  # (P, K, B)


class Connector:
    """Finds connections in two steps: the weight of every move, then the move of every slot.

    To a recording the couplings are shared arrays, so operators that differ only in those are
    equal, and share their programs.
    """

    def __init__(
        self, space: Space, operators: Sequence[Terms], shares: Sequence[float] = (1,)
    ) -> None:
        """`shares` weigh each operator's slots in `Connections.excess`; missing ones are 0."""
        self._shares = np.pad(np.array(shares, float), (0, len(operators) - len(shares)))
        self.space, self.count = space, len(operators)
        self.is_real = all(
            value.imag == 0 and all(x.imag == 0 for factor in term for x in factor.elements)
            for terms in operators
            for term, value in terms.items()
        )
        by_move: dict[Move, dict[int, Terms]] = defaultdict(lambda: defaultdict(dict))
        for number, terms in enumerate(operators):
            for term, value in terms.items():
                by_move[move_of(term)][number][term] = value
        diagonal = by_move.pop((), {})
        self._diagonal = Weights(
            space, [diagonal.get(k, {}) for k in range(self.count)], self.is_real
        )
        # Row 0 stays zero, for the unused slots.
        rows = [(move, number) for move in sorted(by_move) for number in by_move[move]]
        self._weights = Weights(space, [{}, *(by_move[move][k] for move, k in rows)], self.is_real)
        choices = self._fill_slots(by_move, {key: row for row, key in enumerate(rows, start=1)})
        self._of_diagonal, couplings = Table(self._diagonal.couplings), self._weights.couplings
        self._couplings = [couplings] if self.is_real else [couplings.real, couplings.imag]
        structure = tuple((k, *by_move[move][k]) for move, k in rows)
        self._key = space, self._shares.tobytes(), self.is_real, structure, choices
        self._hash = hash(self._key)

    def tree_flatten(self) -> tuple[list[Array], "Connector"]:
        return self._couplings, self

    @classmethod
    def tree_unflatten(cls, alike: "Connector", couplings: list[Array]) -> "Connector":
        other = copy.copy(alike)
        other._couplings = couplings
        del other._of_diagonal  # It may be that of another operator.
        return other

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Connector) and self._key == other._key

    def _fill_slots(
        self, by_move: dict[Move, dict[int, Terms]], rows: dict[tuple[Move, int], int]
    ) -> tuple[bytes, ...]:
        """Returns which move each slot makes. That depends on which couplings cancel."""
        dim = self.space.dim
        moves: dict[Group, list[Move]] = defaultdict(list)
        for move in sorted(by_move):
            moves[tuple(site for site, _ in move)].append(move)
        # For each slot and code: one of the group's moves, or -1.
        known: dict[Hashable, np.ndarray] = {}
        choices = {
            sites: self._choices(own, by_move, known) for sites, own in sorted(moves.items())
        }
        self.groups = [sites for sites, choice in choices.items() if len(choice)]
        self.flips = {x: [[flip for _, flip in move] for move in moves[x]] for x in self.groups}
        """How each move of a group changes its sites."""
        self.slots_by_group = [len(choices[sites]) for sites in self.groups]
        starts = np.cumsum([0, *self.slots_by_group])
        by_shape = defaultdict(list)
        for position, sites in enumerate(self.groups):
            by_shape[len(sites), *choices[sites].shape].append(position)

        self._alike: list[_Alike] = []
        of_operator: list[list[int]] = [[] for _ in range(self.count)]
        of_site: list[list[int]] = [[] for _ in range(self.space.n_sites)]
        all_uses, all_sites = itertools.count(), itertools.count()
        for (k, slots, codes), positions in by_shape.items():
            groups = [self.groups[position] for position in positions]
            flips, used, users, found = [], [], [], []
            for index, sites in enumerate(groups):
                own, choice = moves[sites], choices[sites]
                flips.append(np.array([*([x for _, x in move] for move in own), [0] * k])[choice])
                for number in sorted({number for move in own for number in by_move[move]}):
                    found.append(np.array([*(rows.get((x, number), 0) for x in own), 0])[choice])
                    used.append(index)
                    users.append(number)
                    of_operator[number].append(next(all_uses))
                for site in sites:
                    of_site[site].append(next(all_sites))
            uses = np.split(np.arange(len(used)), np.cumsum(np.bincount(used))[:-1])
            self._alike.append(
                _Alike(
                    positions,
                    Table(np.array(groups)),
                    Table(dim ** np.arange(k)[::-1, None]) if codes > 1 else None,
                    Table(codes * np.arange(len(groups) * slots).reshape(-1, slots, 1)),
                    Table(np.reshape(flips, (-1, k))),
                    Table(np.array(used)),
                    Table(self._shares[users, None, None]),
                    Table(codes * np.arange(len(used) * slots).reshape(-1, slots, 1)),
                    Table(np.ravel(found)),
                    Sums([x.tolist() for x in uses]),
                    Table(starts[positions, None, None] + np.arange(slots)[:, None]),
                )
            )
        self._of_operator, self._of_site = Sums(of_operator), Sums(of_site)
        flip, old = np.indices((1 << (dim - 1).bit_length(), dim))
        dims = self.space.exists.sum(axis=1)[:, None]
        self._flipped = StateTable(np.where((new := (old ^ flip).ravel()) < dims, new, old.ravel()))
        self.stays = KeepsNumbers(self.space, max(map(len, self.groups), default=1))
        return tuple(choice.tobytes() for choice in choices.values())

    def _choices(
        self,
        moves: list[Move],
        by_move: dict[Move, dict[int, Terms]],
        known: dict[Hashable, np.ndarray],
    ) -> np.ndarray:
        if len(moves[0]) > 2 and self.space.dim ** len(moves[0]) > MAX_TABULATED:
            return np.arange(len(moves))[:, None]
        # Most groups repeat another one on other sites.
        sites = [site for site, _ in moves[0]]
        parts = [terms for x in moves for terms in by_move[x].values()]
        places = {f.site: 0 for terms in parts for term in terms for f in term}
        places = {site: k for k, site in enumerate(places)}
        shapes = (tuple(on_sites(terms, places).items()) for terms in parts)
        key = self.space.kind_of[sites].tobytes(), *(len(by_move[x]) for x in moves), *shapes
        if key not in known:
            acts = np.array(
                [np.any([self._acts(x, terms) for terms in by_move[x].values()], 0) for x in moves]
            )
            first = np.argsort(~acts, axis=0, kind="stable")[: acts.sum(axis=0).max()]
            known[key] = np.where(np.take_along_axis(acts, first, axis=0), first, -1)
        return known[key]

    def _acts(self, move: Move, terms: Terms) -> np.ndarray:
        """The states of a move's sites from which it can have a weight, as a mask over codes."""
        dim, (sites, flips) = self.space.dim, np.transpose(move)
        states = np.indices([dim] * len(move)).reshape(len(move), -1).T
        by_spectators: dict[Term, list[np.ndarray]] = defaultdict(list)
        for term, value in terms.items():
            rows = (factor.elements for factor in term if factor.flip)
            elements = np.array([x + (0,) * (dim - len(x)) for x in rows])
            weights = value * elements[np.arange(len(move)), states].prod(axis=1)
            by_spectators[tuple(factor for factor in term if not factor.flip)].append(weights)
        acts = np.zeros(len(states), dtype=bool)
        for parts in by_spectators.values():
            acts |= abs(np.sum(parts, axis=0)) > ROUNDING * np.abs(parts).sum(axis=0)
        labels = self.space.sector_labels
        return acts & (labels(sites, states ^ flips * acts[:, None]) == labels(sites, states)).all(
            1
        )

    def flipped(self, sites: np.ndarray, states: Array, flips: Array) -> Array:
        """states ^ flips, but unchanged where that would be no state of those `sites`."""
        return self._flipped(sites, flips * self.space.dim + states)

    def diagonal(self, configs: Array) -> Array:
        """(B, operators), always in double precision: large constants may cancel here."""
        swap, dtype = backend_of(configs).swap, "float64" if self.is_real else "complex128"
        return swap(self._diagonal(swap(configs), on_backend(self._of_diagonal, configs, dtype)))

    def connect(self, states: Array, precision: str) -> "Connections":
        """For states (sites, B) on any backend."""
        dtype = precision if self.is_real else np.result_type(precision, np.complex64).name
        real, *imaginary = (backend_of(states).like(x, states, dtype) for x in self._couplings)
        weights = self._weights(states, real + 1j * imaginary[0] if imaginary else real)
        return Connections(self, states, [self._slots(x, states, weights) for x in self._alike])

    def _slots(self, alike: _Alike, states: Array, weights: Array) -> _Slots:
        backend, batch = backend_of(states), states.shape[1]
        xp, old = backend.xp, rows_of(states, alike.sites)
        code = xp.zeros_like(old[:, :1, :])
        if alike.strides is not None:
            code = xp.sum(old * on_backend(alike.strides, states), axis=1, keepdims=True)
        entries = rows_of(code, alike.used) + on_backend(alike.row_starts, states)
        rows = take_rows(on_backend(alike.rows, states), entries)
        samples = xp.arange(batch, device=backend.device(states))
        found = take_rows(backend.reshape(weights, (-1,)), rows * batch + samples)
        entries = code + on_backend(alike.flip_starts, states)
        old = xp.permute_dims(old, (0, 2, 1))[:, None, ...]
        flips = take_rows(on_backend(alike.flips, states), entries)
        sites = alike.sites.host[:, None, None, :]
        new = self.flipped(sites, old, flips)
        if alike.strides is None:  # No table has ruled out the moves that leave the sector.
            stays = rows_of(self.stays(sites, old, new), alike.used)
            found = xp.where(stays, found, xp.zeros_like(found))
        sizes = xp.abs(found)
        filled = alike.uses([sizes], sizes) != 0
        return _Slots(old, xp.where(filled[..., None], new, old), found)


class Connections:
    """What a `Connector` found for a batch. `ratios` are a walk's for the `changes`."""

    def __init__(self, connector: Connector, states: Array, slots: list[_Slots]) -> None:
        self._connector, self._states = connector, states
        self._parts = list(zip(connector._alike, slots, strict=True))
        self._xp = backend_of(states).xp

    def _by_group(self, field: str) -> list[Array]:
        found = {
            position: getattr(slots, field)[index, ...]
            for alike, slots in self._parts
            for index, position in enumerate(alike.positions)
        }
        return [found[position] for position in sorted(found)]

    def changes(self) -> list[Change]:
        return list(zip(self._connector.groups, self._by_group("new"), strict=True))

    def listed(self) -> list[Connection]:
        """For a single operator."""
        pairs = zip(self.changes(), self._by_group("weights"), strict=True)
        return [Connection(*change, weights) for change, weights in pairs]

    def _stacked(self, alike: _Alike, ratios: Sequence[Array]) -> Array:
        return self._xp.stack([ratios[position] for position in alike.positions])

    def _zero(self, dtype: str) -> Array:
        return backend_of(self._states).astype(self._xp.zeros_like(self._states[:1, :]), dtype)

    def local_values(self, ratios: Sequence[Array], precision: str) -> Array:
        """The sums of weight times ratio, (B, operators), without the diagonal."""
        parts = [
            self._xp.sum(slots.weights * rows_of(self._stacked(alike, ratios), alike.used), axis=1)
            for alike, slots in self._parts
        ]
        zero = self._xp.zeros_like(parts[0][:1, :]) if parts else self._zero(precision)
        return self._xp.permute_dims(self._connector._of_operator(parts, zero), (1, 0))

    def excess(self, ratios: Sequence[Array], precision: str) -> Array:
        """The sum of |ratio|^2 - 1 over the slots in use, times their shares, (B,)."""
        xp, total = self._xp, self._zero(precision)[0, :]
        for alike, slots in self._parts:
            sizes = rows_of(xp.abs(self._stacked(alike, ratios)), alike.used)
            shares = on_backend(alike.shares, sizes, precision)
            counts = (slots.weights != 0) & (shares > 0)
            terms = xp.where(counts, shares * (sizes * sizes - 1), xp.zeros_like(sizes))
            total = total + xp.sum(xp.sum(terms, axis=1), axis=0)
        return total

    def moved(self, slot: Array) -> Array:
        """The states (sites, B) after each sample has taken the slot of this number, if any."""
        xp, steps = self._xp, []
        for alike, (old, new, _) in self._parts:
            chosen = (on_backend(alike.slots, slot) == slot)[..., None]
            step = xp.sum(xp.where(chosen, new - old, xp.zeros_like(new)), axis=1)
            steps.append(
                backend_of(slot).reshape(xp.permute_dims(step, (0, 2, 1)), (-1, *slot.shape))
            )
        return self._states + self._connector._of_site(steps, xp.zeros_like(self._states[:1, :]))
