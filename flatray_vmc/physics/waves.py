"""Fourier transforms over the true positions of a lattice's sites."""

from collections import defaultdict
from typing import Any

import numpy as np

from flatray.sites.site import as_array
from flatray_vmc.physics.lattice import Bond, Crystal, Lattice


class Waves:
    """Some wave vectors: those given, or else a grid after which all transforms repeat.

    For a lattice of cells that is k . vector = (2 pi m + twist) / length along each side. Its sites
    lie on a finer grid, so a fast transform serves. A graph gets 2 pi m / its extent on each axis.
    """

    def __init__(self, lattice: Lattice, momenta: Any = None, twist: Any = None) -> None:
        if (positions := lattice.positions) is None:
            raise ValueError("Wave vectors need sites with positions. Give the Graph some.")
        self.points, self._grid = positions, None
        """The positions, as `transform` takes them."""
        self.phases = np.ones(len(positions))
        """What the twist adds to each site's."""
        if momenta is not None:
            self.momenta = _checked(momenta, positions.shape[1])
        elif isinstance(lattice, Crystal):
            inverse, parts = np.linalg.inv(lattice.vectors), lattice.subdivision
            self._grid = tuple(parts * n for n in lattice.shape)
            self.points = np.rint(positions @ inverse * parts).astype(int)
            shift = np.divide((0, 0) if twist is None else twist, lattice.shape) @ inverse.T
            numbers = np.moveaxis(np.indices(self._grid), 0, -1)
            self.momenta = 2 * np.pi * numbers / lattice.shape @ inverse.T + shift
            self.phases = np.exp(1j * positions @ shift)
        else:
            axes = [_along(x, len(positions) ** (1 / positions.shape[1])) for x in positions.T]
            self.momenta = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)

    def transform(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The sums of exp(i k point) value over (B, points), without the twist."""
        if self._grid is None:
            return np.tensordot(values, np.exp(1j * self.momenta @ points.T), (1, -1))
        spread = np.zeros((len(values), *self._grid), complex)
        spread[:, *(points % self._grid).T] = values
        return np.fft.ifft2(spread, norm="forward")

    def pairs_by_step(self) -> tuple[np.ndarray, list[list[Bond]]]:
        """The differences of two `points` that the waves tell apart, and the pairs with each."""
        steps, pairs = self.points[:, None] - self.points, defaultdict(list)
        steps = steps.round(12) if self._grid is None else steps % self._grid
        for i, row in enumerate(steps.tolist()):
            for j, step in enumerate(row):
                pairs[tuple(step)].append((i, j))
        return np.array(list(pairs)), list(pairs.values())


def _along(coordinates: np.ndarray, usual: float) -> np.ndarray:
    """As for evenly spaced sites with this extent and these many different coordinates."""
    count = min(len(np.unique(coordinates.round(9))), 2 * int(np.ceil(usual)))
    return 2 * np.pi * np.arange(count) / count * (count - 1) / (np.ptp(coordinates) or 1)


def _checked(momenta: Any, dimensions: int) -> np.ndarray:
    k = as_array(momenta)
    if k.dtype.kind not in "iuf" or k.shape[-1:] != (dimensions,) or not np.isfinite(k).all():
        raise ValueError(f"momenta must be wave vectors of {dimensions} real numbers each.")
    return k
