"""Sums of products of one-site factors for a batch of configurations, on any backend."""

import functools
import operator
from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from flatray.backend import Array, Table, backend_of
from flatray.network.walk import take_rows
from flatray_vmc.physics.space import Space
from flatray_vmc.physics.terms import Factor, Term, Terms, reversal_sign

_LARGEST_CODE = 2**22
"""The compiled kernels keep integers as floats, which hold them exactly up to 2^24."""


def on_backend(table: Table, like: Array, dtype: str | None = None) -> Array:
    return backend_of(like).constant(table, like, dtype)


def rows_of(x: Array, table: Table) -> Array:
    return take_rows(x, on_backend(table, x))


class StateTable:
    """An integer for each state of each site. Sites of one kind share a row."""

    def __init__(self, values: np.ndarray) -> None:
        """`values` is (sites, entries)."""
        rows, self._row_of = np.unique(values, axis=0, return_inverse=True)
        self._values, self._width, self._is_uniform = (
            Table(rows.ravel()),
            rows.shape[1],
            len(rows) == 1,
        )
        self._starts: dict[Hashable, Table] = {}

    def __call__(self, sites: np.ndarray, entries: Array) -> Array:
        """The host array `sites` broadcasts against `entries`."""
        if not self._is_uniform:
            if (key := (sites.shape, sites.tobytes())) not in self._starts:
                self._starts[key] = Table(self._row_of.ravel()[sites] * self._width)
            entries = entries + on_backend(self._starts[key], entries)
        return take_rows(on_backend(self._values, entries), entries)


class KeepsNumbers:
    """Tests changes of at most `longest` sites. The fixed numbers are digits of a few integers."""

    def __init__(self, space: Space, longest: int) -> None:
        codes, unit = [np.zeros(space.exists.shape, np.int64)], 1
        for numbers in np.moveaxis(space.numbers, -1, 0):
            base = 2 * longest * int(np.ptp(numbers)) + 1
            if unit * base > _LARGEST_CODE:
                codes, unit = [*codes, 0 * codes[0]], 1
            codes[-1] += unit * (numbers - numbers.min())
            unit *= base
        parity = [] if space.parity is None else [(StateTable(space.counted), 2)]
        self._codes_and_moduli = [(StateTable(x), 0) for x in codes] + parity

    def __call__(self, sites: np.ndarray, old: Array, new: Array) -> Array:
        """Whether a change of the states (..., k) of `sites` keeps the fixed numbers."""
        xp, tests = backend_of(old).xp, []
        for codes, modulus in self._codes_and_moduli:
            change = xp.sum(codes(sites, new) - codes(sites, old), axis=-1)
            tests.append((change % modulus if modulus else change) == 0)
        return functools.reduce(operator.and_, tests)


class Sums:
    """Row i of the result is the sum of the rows `members[i]` of some arrays, joined."""

    def __init__(self, members: Sequence[Sequence[int]]) -> None:
        by_length = defaultdict(list)
        for i, rows in enumerate(members):
            by_length[len(rows)].append(i)
        self._empty = by_length.pop(0, [])
        self._tables = [Table(np.array([members[i] for i in own])) for own in by_length.values()]
        order = np.zeros(len(members), np.int64)
        filled = [i for own in by_length.values() for i in own]
        order[filled], order[self._empty] = range(len(filled)), len(filled)
        self._order = Table(order)

    def __call__(self, parts: Sequence[Array], zero: Array) -> Array:
        """`zero` is a row (1, ...) of zeros."""
        xp = backend_of(zero).xp
        joined = xp.concat(list(parts)) if len(parts) > 1 else parts[0] if parts else None
        sums = [xp.sum(rows_of(joined, table), axis=1) for table in self._tables]
        sums += [zero] * bool(self._empty)
        return rows_of(xp.concat(sums) if len(sums) > 1 else sums[0], self._order)


class Weights:
    """The value of each of some sums of terms. Their `couplings` are data, and the rest is not."""

    def __init__(self, space: Space, sums: Sequence[Terms], is_real: bool) -> None:
        self._dim, by_length = space.dim, defaultdict(list)
        identity = (Factor(0, 0, (1,) * space.dim),)
        for row, terms in enumerate(sums):
            for term, value in terms.items():
                by_length[len(term) or 1].append((row, term or identity, value))
        members: list[list[int]] = [[] for _ in sums]
        listed = [x for alike in by_length.values() for x in alike]
        # The Jordan-Wigner strings count the bra's parities, hence the reversal sign.
        couplings = np.array([value * reversal_sign(term) for _, term, value in listed], complex)
        self.couplings = couplings.real.copy() if is_real else couplings
        for position, (row, _, _) in enumerate(listed):
            members[row].append(position)
        self._sums = Sums(members)
        self._products = [_tabulated(space.dim, alike, is_real) for alike in by_length.values()]
        odd = (f.odd for terms in sums for term in terms for f in term)
        self._parities = StateTable(space.parities) if any(odd) else None

    def __call__(self, states: Array, couplings: Array) -> Array:
        """(sums, B), for states (sites, B), in the dtype of `couplings`."""
        backend, codes, end = backend_of(states), states, 0
        dtype = backend.dtype_name(couplings)
        if self._parities is not None:
            parities = self._parities(np.arange(states.shape[0])[:, None], states)
            codes = (
                states + (backend.xp.cumulative_sum(parities, axis=0) - parities) % 2 * self._dim
            )
        parts = []
        for factors in self._products:
            product = couplings[end : (end := end + len(factors[0][0].host)), None]
            for sites, starts, elements in factors:
                entries = rows_of(codes, sites) + on_backend(starts, states)
                product = product * take_rows(on_backend(elements, states, dtype), entries)
            parts.append(product)
        return self._sums(parts, backend.astype(backend.xp.zeros_like(states[:1, :]), dtype))


def _tabulated(
    dim: int, terms: list[tuple[int, Term, complex]], is_real: bool
) -> list[tuple[Table, Table, Table]]:
    """For each factor of terms of one length: its sites, where its elements start, and those.

    An element is looked up by its site's state and the parity of all earlier sites, which is the
    Jordan-Wigner string.
    """
    tables = []
    for factors in zip(*(term for _, term, _ in terms), strict=True):
        rows = [x.elements + (0,) * (dim - len(x.elements)) for x in factors]
        elements = np.array(rows, complex)
        signs = np.array([[-1 if x.odd else 1] for x in factors])
        elements = np.hstack([elements, signs * elements]).ravel()
        sites, starts = np.array([x.site for x in factors]), 2 * dim * np.arange(len(factors))
        tables.append(
            (Table(sites), Table(starts[:, None]), Table(elements.real if is_real else elements))
        )
    return tables
