"""The sign between a fermionic amplitude and a product of its projected sites in another order.

For the parities p of the projected sites it is (-1)^(p U p + c). U counts the pairs of sites that
cross, and on its diagonal how often a physical leg passes the dummy modes of later odd tensors.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from flatray.backend import Array, Table, backend_of
from flatray.network.walk import added, take_rows


def padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    """Vectors over each site's states as one table (sites, most states), filled up with zeros."""
    dim = max(map(len, rows))
    return np.stack([np.pad(x, (0, dim - len(x))) for x in rows])


@lru_cache(64)
def _starts(sites: int, dim: int) -> Table:
    return Table(dim * np.arange(sites)[:, None])


def by_state(table: Array, states: Sequence[Array]) -> Array:
    """table[site, state of the site] for all sites and samples, (sites, B)."""
    backend, (sites, dim) = backend_of(states[0]), table.shape
    starts = backend.constant(_starts(sites, dim), states[0])
    flat = backend_of(table).reshape(table, (sites * dim,))
    return take_rows(flat, backend.xp.stack(list(states)) + starts)


def power_of_minus_one(exponent: Array, like: Array) -> Array:
    backend = backend_of(like)
    return backend.astype(1 - 2 * (exponent % 2), backend.dtype_name(like))


class OrderSign:
    """Its methods compute in the real dtype of `like`, because products of floats are fast."""

    def __init__(self, crossing: np.ndarray, charges: np.ndarray, site_charges: np.ndarray) -> None:
        """`crossing[i, j]` counts for i < j. `charges` (sites, dim) are the projections'."""
        later = (site_charges.sum() - np.cumsum(site_charges)) % 2
        form = np.triu(crossing, 1) + np.diag(later)
        self._form, self._symmetric = Table(form), Table((form + form.T) % 2)
        self._diagonal = Table(later[:, None])
        self._parities, self._constant = Table(charges % 2), int(later @ site_charges)

    def _times_parities(
        self, matrix: Table, states: Sequence[Array], like: Array
    ) -> tuple[Array, Array]:
        backend = backend_of(like)
        dtype = backend.dtype_name(like)
        parities = by_state(backend.constant(self._parities, like, dtype), states)
        return backend.matmul(backend.constant(matrix, like, dtype), parities), parities

    def of(self, states: Sequence[Array], like: Array) -> Array:
        crossed, parities = self._times_parities(self._form, states, like)
        exponent = backend_of(like).xp.sum(crossed % 2 * parities, axis=0)
        return power_of_minus_one(exponent + self._constant, like)

    def fields(self, states: Sequence[Array], like: Array) -> Array:
        """What flipping one parity adds to p U p, modulo 2, (sites, B)."""
        backend = backend_of(like)
        diagonal = backend.constant(self._diagonal, like, backend.dtype_name(like))
        return self._times_parities(self._symmetric, states, like)[0] + diagonal

    def change(self, flips: Mapping[int, tuple[Array, Array]], like: Array) -> Array:
        """The new sign over the old, from the charge that each site gains, and its field."""
        backend, form = backend_of(like), self._form.host
        exponent: Array = None
        earlier: dict[int, Array] = {}
        for site, (gained, field) in sorted(flips.items()):
            field = added(field, *(x for other, x in earlier.items() if form[other, site]))
            earlier[site] = flip = backend.astype(gained, backend.dtype_name(like))
            is_first = exponent is None
            exponent = flip * field if is_first else backend.multiply_add(flip, field, exponent)
        return power_of_minus_one(exponent, like)
