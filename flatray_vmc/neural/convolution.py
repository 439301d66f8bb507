"""The built-in correction of an NN-fPEPS: a residual network of convolutions.

    h = gelu(conv(one-hot states) + a bias per site)
    h = h + gelu(conv(h) + bias) / sqrt(layers)          for each further layer
    correction of site i = head[i, its local state] @ h[i] / |h[i]|

`reach` of the convolutions are 3x3, and the others 1x1. This file holds the architecture, and
`features.py` evaluates it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from flatray.backend import Table
from flatray.network.walk import Group
from flatray_vmc.physics import Square


@lru_cache(16)
def neighbours(lattice: Square) -> Table:
    """The nine sites around each site, (sites, 9); `n_sites` stands for beyond an open edge."""
    numbers = np.arange(lattice.n_sites).reshape(lattice.shape)
    for axis, wraps in enumerate(lattice.periodic):
        pad = [(int(k == axis),) * 2 for k in range(2)]
        numbers = (
            np.pad(numbers, pad, "wrap")
            if wraps
            else np.pad(numbers, pad, constant_values=lattice.n_sites)
        )
    return Table(np.lib.stride_tricks.sliding_window_view(numbers, (3, 3)).reshape(-1, 9))


@lru_cache(2**14)
def light_cone(lattice: Square, group: Group, reach: int) -> Group:
    """The sites at most `reach` rows and columns away from any of these."""
    sites = np.array(group)
    for _ in range(min(reach, max(lattice.shape))):
        sites = np.setdiff1d(neighbours(lattice).host[sites], lattice.n_sites)
    return tuple(sites.tolist())


@dataclass(frozen=True)
class ConvNet:
    """Its weights are one vector: the layers' kernels and biases, then the heads."""

    lattice: Square
    dim: int
    widths: tuple[int, ...]
    """The real numbers in each site's correction."""
    layers: int
    channels: int
    reach: int
    heads: str
    owners: tuple[int, ...]
    """For each site, the first site that has the same head."""

    @cached_property
    def sharers(self) -> tuple[Group, ...]:
        """The sites of each head."""
        owners = np.array(self.owners)
        return tuple(tuple(np.flatnonzero(owners == i).tolist()) for i in np.unique(owners))

    def is_wide(self, layer: int) -> bool:
        """The 3x3 layers are spread evenly, from the first on."""
        return layer * self.reach % self.layers < self.reach

    @cached_property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        c = self.channels
        shapes: list[tuple[int, ...]] = [(9 * self.dim, c), (len(self.widths), c)]
        for layer in range(1, self.layers):
            shapes += [(9 * c if self.is_wide(layer) else c, c), (c,)]
        return (*shapes, *((self.dim * c, self.widths[sites[0]]) for sites in self.sharers))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def head_size(self) -> int:
        return sum(map(math.prod, self.shapes[2 * self.layers :]))

    @property
    def derivatives_per_sample(self) -> int:
        """The numbers in their factors."""
        sites, c = len(self.widths) + 1, self.channels
        return sum(self.widths) + sites * (self.dim * (1 + c) + 2 * c * self.layers + c)

    @property
    def multiplications(self) -> int:
        """Of the layers, at one site."""
        return sum(map(math.prod, self.shapes[: 2 * self.layers : 2]))

    @cached_property
    def changed_share(self) -> float:
        """Of the 3x3 layers' features, by a change of one site: the mean over sites and layers."""
        shares, reaches = np.ones(self.reach), np.arange(1, self.reach + 1)[:, None]
        for length, wraps in zip(self.lattice.shape, self.lattice.periodic, strict=True):
            before = np.minimum(reaches, length if wraps else np.arange(length))
            shares *= np.minimum(2 * before.mean(axis=1) + 1, length) / length
        return float(shares.mean())

    def working_size(self, derivatives: bool) -> int:
        """The numbers that one sample needs on the way."""
        sites, c = len(self.widths), max(self.channels, self.dim)
        kept = sites * c * (5 * self.reach + 4 * derivatives * self.layers)
        return kept + 2 * sites * c * (17 + self.dim)

    def start(self, sizes: Sequence[float], seed: int) -> np.ndarray:
        """Random weights, with which the entries of each site's correction have about its size."""
        scales = [1 / 3, 0.3]
        for rows, _ in self.shapes[2 : 2 * self.layers : 2]:
            scales += [1 / math.sqrt(rows), 0]
        scales += [min(sizes[i] for i in sites) for sites in self.sharers]
        rng = np.random.default_rng(seed)
        pieces = zip(scales, self.shapes, strict=True)
        return np.concatenate([a * rng.standard_normal(math.prod(shape)) for a, shape in pieces])
