"""Metropolis moves across the whole lattice, each decided by two whole amplitudes.

Moves on bonds cross neither a node of psi nor an ordered domain. Exchanging the states of two
distant sites carries a hole from one stripe to the next, and a mirror image or a flip of all spins
leads from one ordered pattern to its partner.
"""

import itertools

import numpy as np

from flatray_vmc.physics import Space, Square
from flatray_vmc.states.batch import Batch

_PRIOR = 16
"""Each state counts as seen this often on each site, so that no walker tunes its own jumps."""

_EXCHANGES = 3
UNIFORMS = 4 * (1 + _EXCHANGES)
"""The random numbers that one walker's jumps take."""


def frequencies(space: Space, configs: np.ndarray) -> np.ndarray:
    """About how often each local state occurs on each site, (local states, sites)."""
    return np.array([(configs == s).sum(axis=0) + _PRIOR for s in range(space.local.dim)], float)


def _drawn(weights: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column of each row by its weight, and the rows' sums."""
    ends = np.cumsum(weights, axis=1)
    chosen = (ends <= uniforms[:, None] * ends[:, -1:]).sum(axis=1)
    return np.minimum(chosen, weights.shape[1] - 1), ends[:, -1]


class Jumps:
    def __init__(self, space: Space) -> None:
        self._space, local = space, space.local
        sites = [np.arange(space.n_sites)]
        if isinstance(space.lattice, Square):
            grid = sites[0].reshape(space.lattice.shape)
            sites = [x.ravel() for x in (grid, grid[::-1], grid[:, ::-1], grid[::-1, ::-1])]
        flipped = [1, 0] if local.dim == 2 else [0, 2, 1, 3][: local.dim]
        images = {(*order, *names) for order in sites for names in (range(local.dim), flipped)}
        # Each is its own inverse. The identity sorts first.
        self._orders, self._names = np.hsplit(np.array(sorted(images)[1:]), [space.n_sites])
        self._pairs = np.array(list(itertools.combinations(range(local.dim), 2)))

    def __call__(
        self, batch: Batch, often: np.ndarray, uniforms: np.ndarray, power: float = 1.0
    ) -> Batch:
        """The walkers after an image and some exchanges, which keep |psi|^(2 power)."""
        configs, log_abs = batch.configs, batch.log_abs()
        for k, (*draws, threshold) in enumerate(uniforms.T.reshape(-1, 4, len(configs))):
            new, hastings = (
                self._exchange(configs, often, *draws) if k else self._image(configs, draws[0])
            )
            found = batch.at(new).log_abs()
            taken = np.isfinite(found) & (
                2 * power * (found - log_abs) > np.log(threshold / hastings)
            )
            configs, log_abs = (
                np.where(taken[:, None], new, configs),
                np.where(taken, found, log_abs),
            )
        return batch.at(configs)

    def _image(self, configs: np.ndarray, draw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Half stay, or a symmetric state would only ever alternate.
        k = (2 * len(self._orders) * draw).astype(int)
        stays, k = k >= len(self._orders), k % len(self._orders)
        new = self._names[k[:, None], np.take_along_axis(configs, self._orders[k], axis=1)]
        stays |= ~self._space.contains(new)
        return np.where(stays[:, None], configs, new), np.ones(len(configs))

    def _exchange(
        self, configs: np.ndarray, often: np.ndarray, *draws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Two local states a and b; a site with a where b is common, and one with b where a is.

        Returns the new configurations, and q(back) / q(forth). The choice of a and b depends only
        on how many sites have them, which the move keeps.
        """
        counts = np.stack([(configs == s).sum(axis=1) for s in range(len(often))], axis=1)
        pair, possible = _drawn(counts[:, self._pairs].prod(axis=2), draws[0])
        a, b = self._pairs[pair].T
        i, of_i = _drawn((configs == a[:, None]) * often[b], draws[1])
        j, of_j = _drawn((configs == b[:, None]) * often[a], draws[2])
        forth = often[b, i] / of_i * often[a, j] / of_j
        back = often[b, j] / (of_i - often[b, i] + often[b, j])
        back *= often[a, i] / (of_j - often[a, j] + often[a, i])
        new, (rows,) = configs.copy(), np.nonzero(possible)
        new[rows, i[rows]], new[rows, j[rows]] = b[rows], a[rows]
        return new, back / forth
