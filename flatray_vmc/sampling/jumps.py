"""Metropolis moves across the whole lattice, each decided by two whole amplitudes.

Moves on bonds cross neither a node of psi nor an ordered domain. Exchanging the states of two
distant sites carries a hole from one stripe to the next, and a mirror image or a flip of all spins
leads from one ordered pattern to its partner.

Changes of two sites need not connect a sector whose sites differ, or have numbers of their own:
with the numbers 0, 1 and 3, none leads from (1, 1, 1) to (0, 0, 3). There a few sites are also
drawn anew together.
"""

import itertools
from typing import Any

import numpy as np

from flatray.backend import Array, Table, backend_of, to_numpy
from flatray.network.walk import take_rows
from flatray.sites import Site, name_of
from flatray_vmc.execution import Batch
from flatray_vmc.physics import Space
from flatray_vmc.physics.sums import KeepsNumbers, on_backend, rows_of

_PRIOR = 16
"""Each state counts as seen this often on each site, so that no walker tunes its own jumps."""

_EXCHANGES = 3
UNIFORMS = 4 * (1 + _EXCHANGES)
"""The random numbers that one walker's jumps take."""

_BELOW_1 = np.nextafter(1.0, 0.0)

_MOST_REDRAWN, _MOST_STATES = 6, 4096
"""The sites that are drawn anew together, and their joint states. There are at least three."""


def _first_labels(space: Space) -> np.ndarray:
    """Labels number the states of all kinds of site, kind after kind."""
    return np.cumsum([0, *(site.dim for site in space.kinds)])


def frequencies(space: Space, configs: np.ndarray) -> np.ndarray:
    """About how often each label occurs on each site, (labels, sites)."""
    firsts = _first_labels(space)
    labels = configs + firsts[space.kind_of]
    return np.array([(labels == s).sum(axis=0) + _PRIOR for s in range(firsts[-1])], float)


def _flipped(site: Site) -> np.ndarray:
    """A renaming of the states that is its own inverse, and may be a symmetry."""
    if site.has_spin and site.spin_flip:
        return site.spin_flip[0]
    return np.arange(site.dim)[::-1]


def _drawn(weights: Array, uniforms: Array) -> tuple[Array, Array]:
    """A column of each row by its weight, and the rows' sums."""
    xp = backend_of(weights).xp
    ends = xp.cumulative_sum(weights, axis=1)
    return xp.count_nonzero(ends[:, :-1] <= uniforms[:, None] * ends[:, -1:], axis=1), ends[:, -1]


def _as(x: Array, like: Array) -> Array:
    return backend_of(x).astype(x, backend_of(like).dtype_name(like))


def _entries(matrix: Array, rows: Array, columns: Array) -> Array:
    return take_rows(backend_of(matrix).reshape(matrix, (-1,)), rows * matrix.shape[1] + columns)


def _numbers(count: int, like: Array) -> Array:
    backend = backend_of(like)
    return backend.xp.arange(count, device=backend.device(like))


class Jumps:
    def __init__(self, space: Space) -> None:
        self._space, kinds, firsts = space, space.kind_of, _first_labels(space)
        mirrors = map(space.lattice.symmetries.get, ["reflect_rows", "reflect_columns", "invert"])
        sites = [np.arange(space.n_sites), *(x.sites for x in mirrors if x)]
        self._offsets = Table(firsts[kinds])
        flipped = np.concatenate(list(map(_flipped, space.kinds)))
        kept = np.concatenate([np.arange(site.dim) for site in space.kinds])
        orders = (order for order in sites if (kinds[order] == kinds).all())
        images = sorted({(*order, *names) for order in orders for names in (kept, flipped)})
        # Each is its own inverse. The identity sorts first.
        orders_and_names = np.hsplit(np.array(images[1:] or images), [space.n_sites])
        self._orders, self._names = map(Table, orders_and_names)
        self._stays = KeepsNumbers(space, space.n_sites)
        labels = itertools.starmap(range, itertools.pairwise(firsts))
        pairs = np.array([x for own in labels for x in itertools.combinations(own, 2)])
        self._pairs = [Table(x) for x in pairs.T]
        self._sectors: dict[tuple[int, ...], tuple[Any, ...]] = {}
        self._moves = [self._image, *[self._exchange] * _EXCHANGES]
        if space.counts and (space.kinds[1:] or not name_of(space.kinds[0])):
            self._moves[-1] = self._redraw

    def __call__(
        self, batch: Batch, often: np.ndarray, uniforms: np.ndarray, power: float = 1.0
    ) -> Batch:
        """The walkers after an image and some exchanges, which keep |psi|^(2 power)."""
        configs, executor = batch.held, batch.executor
        xp, log_abs = backend_of(configs).xp, executor.keep(batch.log_amplitude()[1])
        often, numbers = executor.send((often, uniforms.T))
        for k, move in enumerate(self._moves):
            *draws, threshold = (numbers[4 * k + i, :] for i in range(4))
            new, hastings = move(configs, often, *draws)
            found = executor.keep(batch.at(new).log_amplitude()[1])
            taken = xp.isfinite(found) & (
                2 * power * (found - log_abs) > xp.log(threshold / hastings)
            )
            configs = xp.where(taken[:, None], new, configs)
            log_abs = xp.where(taken, found, log_abs)
        return batch.at(configs)

    def _image(self, configs: Array, often: Array, *draws: Array) -> tuple[Array, Array]:
        xp, count = backend_of(configs).xp, len(self._orders.host)
        offsets, names = on_backend(self._offsets, configs), on_backend(self._names, configs)
        # Half stay, or a symmetric state would only ever alternate.
        k = _as(2 * count * draws[0], configs)
        moves, k = k < count, k % count
        order = take_rows(on_backend(self._orders, configs), k)
        moved = _entries(configs, _numbers(configs.shape[0], configs)[:, None], order)
        new = _entries(names, k[:, None], moved + offsets)
        moves = moves & self._stays(np.arange(self._space.n_sites), configs, new)
        return xp.where(moves[:, None], new, configs), 1

    def _exchange(self, configs: Array, often: Array, *draws: Array) -> tuple[Array, Array]:
        """Two labels a and b; a site with a where b is common, and one with b where a is.

        Returns the new configurations, and q(back) / q(forth). The choice of a and b depends only
        on how many sites have them, which the move keeps.
        """
        xp, labels = backend_of(configs).xp, configs + on_backend(self._offsets, configs)
        counts = xp.stack([xp.sum(_as(labels == s, often), axis=1) for s in range(often.shape[0])])
        ways = rows_of(counts, self._pairs[0]) * rows_of(counts, self._pairs[1])
        pair, _ = _drawn(xp.permute_dims(ways, (1, 0)), draws[0])
        a, b = (take_rows(on_backend(x, configs), pair) for x in self._pairs)
        i, of_i = _drawn(_as(labels == a[:, None], often) * take_rows(often, b), draws[1])
        j, of_j = _drawn(_as(labels == b[:, None], often) * take_rows(often, a), draws[2])
        a_i, a_j, b_i, b_j = (_entries(often, *x) for x in itertools.product((a, b), (i, j)))
        forth = b_i / of_i * a_j / of_j
        back = b_j / (of_i - b_i + b_j) * (a_i / (of_j - a_j + a_i))
        # There may be no such sites, and in single precision a draw may round up to 1.
        rows, sites = (_numbers(count, configs) for count in configs.shape)
        exist = (_entries(labels, rows, i) == a) & (_entries(labels, rows, j) == b)
        signs = _as(sites == i[:, None], configs) - _as(sites == j[:, None], configs)
        return configs + signs * (_as(exist, configs) * (b - a))[:, None], back / forth

    def _redraw(self, configs: Array, often: Array, *draws: Array) -> tuple[Array, Array]:
        """On the host, which lists the joint states of the kinds of site that turn up."""
        new = self._redrawn(to_numpy(configs), [np.minimum(to_numpy(x), _BELOW_1) for x in draws])
        return backend_of(configs).like(new, configs), 1

    def _redrawn(self, configs: np.ndarray, draws: list[np.ndarray]) -> np.ndarray:
        """Some random sites take any of their joint states with the same numbers, all alike."""
        space, rows = self._space, np.arange(len(configs))[:, None]
        fitting = int(np.log(_MOST_STATES + 1) / np.log(space.dim))
        count = min(space.n_sites, np.clip(fitting, 3, _MOST_REDRAWN))
        sites, rests = np.zeros((len(configs), 0), np.int64), list(draws[:2])
        for k in range(count):
            pick, rests[k % 2] = np.divmod(rests[k % 2] * (space.n_sites - k), 1)
            for taken in np.sort(sites, axis=1).T:
                pick += pick >= taken
            sites = np.column_stack([sites, pick.astype(np.int64)])
        # By kinds, so that walkers share the list of joint states.
        sites = np.take_along_axis(sites, np.argsort(space.kind_of[sites], axis=1), axis=1)
        _, firsts, alike = np.unique(
            space.kind_of[sites], axis=0, return_index=True, return_inverse=True
        )
        new = configs.copy()
        for k, first in enumerate(firsts):
            own, key = rows[alike.ravel() == k], tuple(space.kind_of[sites[first]])
            if key not in self._sectors:
                self._sectors[key] = _by_sector(space, sites[first])
            dims, states, starts, sizes = self._sectors[key]
            where = own, sites[own[:, 0]]
            code = np.ravel_multi_index(tuple(configs[where].T), dims)
            new[where] = states[starts[code] + (draws[2][own[:, 0]] * sizes[code]).astype(int)]
        return new


def _by_sector(space: Space, sites: np.ndarray) -> tuple[Any, ...]:
    """The sites' sizes, their joint states sorted by sector, and the range of each one's sector."""
    dims = [space.sites[site].dim for site in sites]
    states = np.indices(dims).reshape(len(dims), -1).T
    labels = space.sector_labels(sites, states)
    _, sector, sizes = np.unique(labels, axis=0, return_inverse=True, return_counts=True)
    sector, starts = sector.ravel(), np.cumsum(sizes) - sizes
    return dims, states[np.argsort(sector, stable=True)], starts[sector], sizes[sector]
