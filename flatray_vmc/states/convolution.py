"""The built-in correction of an NN-fPEPS: a residual network of 3x3 convolutions.

    h = gelu(conv(one-hot states) + a bias per site)
    h = h + gelu(conv(h) + bias) / sqrt(layers)          for each further layer
    correction of site i = head[i, its local state] @ h[i] / |h[i]|

A convolution is one gather of the neighbours and one matrix product.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flatray.backend import Array, Table, backend_of, compiled
from flatray.backend.autodiff import vjp
from flatray.network.walk import Slice
from flatray_vmc.physics import Square


@dataclass(frozen=True)
class ConvNet:
    """The architecture. Its weights are one vector: the layers' kernels and biases, then heads."""

    lattice: Square
    dim: int
    widths: tuple[int, ...]
    """The real numbers in each site's correction."""
    layers: int
    channels: int

    @cached_property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        c = self.channels
        first = (9 * self.dim, c), (len(self.widths), c)
        heads = ((self.dim * c, n) for n in self.widths)
        return (*first, *((9 * c, c), (c,)) * (self.layers - 1), *heads)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def head_size(self) -> int:
        return self.dim * self.channels * sum(self.widths)

    @property
    def derivatives_per_sample(self) -> int:
        return self.size - self.head_size + self.head_size // self.dim

    def working_size(self, derivatives: bool) -> int:
        """The numbers that one sample needs on the way."""
        layer = len(self.widths) * (9 * max(self.channels, self.dim) + 8 * self.channels)
        return layer * (2 + derivatives * 2 * self.layers)

    @cached_property
    def neighbours(self) -> Table:
        """The nine sites around each site, flattened; `n_sites` stands for beyond an open edge."""
        numbers = np.arange(self.lattice.n_sites).reshape(self.lattice.shape)
        for axis, wraps in enumerate(self.lattice.periodic):
            pad = [(int(k == axis),) * 2 for k in range(2)]
            numbers = (
                np.pad(numbers, pad, "wrap")
                if wraps
                else np.pad(numbers, pad, constant_values=self.lattice.n_sites)
            )
        return Table(np.lib.stride_tricks.sliding_window_view(numbers, (3, 3)).flatten())

    def start(self, sizes: Sequence[float], seed: int) -> np.ndarray:
        """Random weights, with which the entries of each site's correction have about its size."""
        scales = [1 / 3, 0.3, *(1 / math.sqrt(9 * self.channels), 0) * (self.layers - 1), *sizes]
        rng = np.random.default_rng(seed)
        pieces = zip(scales, self.shapes, strict=True)
        return np.concatenate([a * rng.standard_normal(math.prod(shape)) for a, shape in pieces])

    def __call__(self, weights: Array, configs: Array) -> list[Array]:
        """Each site's correction (B, width)."""
        return _corrections(weights, configs, self)

    def pull_back(
        self, weights: Array, configs: Array, by_site: list[Array], states: np.ndarray
    ) -> list[Slice]:
        """Per-sample derivatives by the weights, from real ones (B, width) by the corrections."""
        values = _weight_derivatives(weights, configs, by_site, self)
        dense = 2 * self.layers
        return [Slice(x, np.zeros_like(states[0]), 1) for x in values[:dense]] + [
            Slice(x, state, self.dim) for x, state in zip(values[dense:], states, strict=True)
        ]


def _unpacked(weights: Array, net: ConvNet) -> list[Array]:
    backend, pieces, start = backend_of(weights), [], 0
    for shape in net.shapes:
        pieces.append(backend.reshape(weights[start : start + math.prod(shape)], shape))
        start += math.prod(shape)
    return pieces


def _gelu(x: Array) -> Array:
    """In its sigmoid form, which takes the fewest passes."""
    half = 0.5 * x
    return half + half * backend_of(x).xp.tanh(0.851 * x)


def _forward(
    pieces: list[Array], configs: Array, net: ConvNet, probes: Sequence[Array] = ()
) -> tuple[list[Array], list[Array]]:
    """The corrections and, with `probes` added to each layer's output, what each product read."""
    backend, (batch, sites) = backend_of(pieces[0]), configs.shape
    xp, neighbours = backend.xp, backend.constant(net.neighbours, pieces[0])
    local = xp.arange(net.dim, device=backend.device(pieces[0]))
    one_hot = backend.astype(configs[..., None] == local, backend.dtype_name(pieces[0]))
    h, read = one_hot, []
    for layer in range(net.layers):
        kernel, bias = pieces[2 * layer : 2 * layer + 2]
        padded = xp.concat([h, xp.zeros_like(h[:, :1, :])], axis=1)
        patches = backend.reshape(backend.take(padded, neighbours, 1), (batch * sites, -1))
        x = backend.reshape(backend.matmul(patches, kernel), (batch, sites, -1)) + bias
        if probes:
            x = x + probes[layer]
            read.append(backend.reshape(patches, (batch, sites, -1)))
        h = h + _gelu(x) * net.layers**-0.5 if layer else _gelu(x)
    h = h / xp.sqrt(xp.sum(h * h, axis=-1, keepdims=True) + 1e-4)
    # Zeros for the other local states let one product serve all samples.
    spread = backend.reshape(one_hot[..., None] * h[:, :, None, :], (batch, sites, -1))
    heads = pieces[2 * net.layers :]
    return [backend.matmul(spread[:, i, :], head) for i, head in enumerate(heads)], [*read, h]


@compiled(2)
def _corrections(weights: Array, configs: Array, net: ConvNet) -> list[Array]:
    return _forward(_unpacked(weights, net), configs, net)[0]


@compiled(3)
def _weight_derivatives(
    weights: Array, configs: Array, by_site: list[Array], net: ConvNet
) -> list[Array]:
    """A weight's derivative is its layer's input times the derivative by that layer's output."""
    backend, (batch, sites) = backend_of(weights), configs.shape
    xp, pieces = backend.xp, _unpacked(backend.stop_gradient(weights), net)
    zero = xp.zeros(
        (batch, sites, net.channels), dtype=weights.dtype, device=backend.device(weights)
    )
    read, pull_back = vjp(
        lambda probes: _forward(pieces, configs, net, probes), [zero] * net.layers
    )
    *patches, h = read
    values = []
    for layer, (inputs, delta) in enumerate(zip(patches, pull_back(by_site), strict=True)):
        values.append(backend.matmul(backend.swap(inputs), delta))
        values.append(xp.sum(delta, axis=1) if layer else delta)
    values += [h[:, i, :, None] * x[:, None, :] for i, x in enumerate(by_site)]
    return [backend.reshape(x, (batch, -1)) for x in values]
