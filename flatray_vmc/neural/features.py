"""Evaluating the network of `convolution.py`: whole, within a light cone, and backwards.

    layer 2   . . o o o o o o . .      A move changes the sites x. Each 3x3 layer widens the
    layer 1   . . . o o o o . . .      changed features o by one site. The others are kept from
    states    . . . . x x . . . .      before the move.

Features have the shape (B, sites, channels). A convolution is one gather and one matrix product.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from flatray.backend import Array, Table, backend_of, compiled
from flatray.backend.pairs import from_pairs
from flatray.network.walk import Group, JacobianBlock, Merge, of_samples
from flatray_vmc.neural.convolution import ConvNet, light_cone, neighbours
from flatray_vmc.neural.winograd import FEWEST_CHANNELS, Tiles, best_edge, convolved, transformed
from flatray_vmc.physics import Square
from flatray_vmc.wavefunction.factored import Derivative, Factored, one_hot, spread

_SLOPE = 0.851
"""GELU in its sigmoid form, x / 2 * (1 + tanh(_SLOPE x)), takes the fewest passes."""


class _Cone(NamedTuple):
    """How a 3x3 layer goes on from new features at some sites."""

    sites: Table
    grown: Group
    around: Table
    """The other sites that it reads."""
    reads: Table
    """The patches of `grown`, among the new features followed by those `around`."""
    centres: Table
    sources: Table
    """All features, among the old ones followed by the new."""


@lru_cache(2**14)
def _cone(lattice: Square, sites: Group) -> _Cone:
    grown, count = light_cone(lattice, sites, 1), lattice.n_sites + 1
    needed = neighbours(lattice).host[list(grown)].ravel()
    around = np.setdiff1d(np.append(needed, lattice.n_sites), sites)
    places, sources = np.zeros(count, int), np.arange(count)
    places[[*sites, *around]] = np.arange(len(sites) + len(around))
    sources[list(sites)] = count + np.arange(len(sites))
    tables = Table(around), Table(places[needed]), Table(places[list(grown)]), Table(sources)
    return _Cone(Table(np.array(sites)), grown, *tables)


def _at(x: Array, sites: Table) -> Array:
    backend = backend_of(x)
    return backend.take(x, backend.constant(sites, x), 1)


def _padded(h: Array) -> Array:
    xp = backend_of(h).xp
    return xp.concat([h, xp.zeros_like(h[:, :1, :])], axis=1)


def _product(x: Array, matrix: Array) -> Array:
    """(B, sites, n), where x holds a row of numbers for each sample and site."""
    backend = backend_of(x)
    rows = backend.reshape(x, (-1, matrix.shape[0]))
    return backend.reshape(backend.matmul(rows, matrix), (x.shape[0], -1, matrix.shape[1]))


@compiled(3)
def _activated(x: Array, bias: Array, residual: Array | None, factor: float) -> tuple[Array, Array]:
    """The new features, and what GELU was applied to."""
    x = x + bias
    half = (0.5 * factor) * x
    h = half + half * backend_of(x).xp.tanh(_SLOPE * x)
    return (h if residual is None else residual + h), x


@compiled()
def _gelu_slope(x: Array) -> Array:
    t = backend_of(x).xp.tanh(_SLOPE * x)
    return 0.5 * (1 + t + _SLOPE * x * (1 - t * t))


@compiled()
def _normalised(h: Array) -> tuple[Array, Array]:
    xp = backend_of(h).xp
    factor = 1 / xp.sqrt(xp.sum(h * h, axis=-1, keepdims=True) + 1e-4)
    return h * factor, factor


class Weights(NamedTuple):
    """The arrays that the network reads."""

    net: ConvNet
    kernels: list[Array]
    biases: list[Array]
    heads: list[Array]
    """For each site, (local states * (channels + 1), n). The PEPS's tensor is the last channel."""
    is_complex: bool
    transformed: list[Array | None]
    """The kernels for which Winograd's method pays."""

    @classmethod
    def of(
        cls, net: ConvNet, weights: Array, tensors: Sequence[Array], is_complex: bool
    ) -> "Weights":
        """`tensors` are (local states, n), with complex numbers as pairs."""
        backend, ends = backend_of(weights), itertools.accumulate(map(math.prod, net.shapes))
        pieces = [
            backend.reshape(weights[end - math.prod(shape) : end], shape)
            for end, shape in zip(ends, net.shapes, strict=True)
        ]
        heads, body = list(tensors), 2 * net.layers
        for head, sites in zip(pieces[body:], net.sharers, strict=True):
            head = backend.reshape(head, (net.dim, net.channels, -1))
            for i in sites:
                # A site with fewer states than the others leaves some of its head unused.
                spare = [backend.xp.zeros_like(tensors[i][:1, :])] * (net.dim - tensors[i].shape[0])
                tensor = backend.xp.concat([tensors[i], *spare]) if spare else tensors[i]
                joined = backend.xp.concat([head, tensor[:, None, :]], axis=1)
                heads[i] = backend.reshape(joined, (-1, net.widths[i]))
        kernels, large = pieces[:body:2], backend.on_host and net.channels >= FEWEST_CHANNELS
        edge = best_edge(*net.lattice.shape) if large and net.changed_share > 0.5 else 2
        fast = [
            transformed(x, edge) if large and k and net.is_wide(k) else None
            for k, x in enumerate(kernels)
        ]
        return cls(net, kernels, pieces[1:body:2], heads, is_complex, fast)

    def function(self, states: Sequence[Array]) -> "Features":
        return Features(self, states)


_Pending: TypeAlias = tuple[Mapping[int, Array], list[tuple[_Cone, Array]]]
"""The new states of a trial, and the new inputs of each 3x3 layer."""


class Features:
    """A `TensorFunction`. It keeps the inputs of the 3x3 layers, with zeros as one more site."""

    def __init__(self, weights: Weights, states: Sequence[Array]) -> None:
        self._weights, self._net, self._states = weights, weights.net, list(states)
        self._inputs: list[Array] = []

    def reach(self, group: Group) -> Group:
        return light_cone(self._net.lattice, group, self._net.reach)

    def whole(self) -> dict[int, Array]:
        """All tensors. Trials start from these."""
        everywhere = dict(enumerate(self._states))
        h, (_, inputs) = self._forward(everywhere, None)
        self._inputs = [_padded(x) for _, x in inputs]
        return self._tensors(h, everywhere)

    def tried(
        self, states: Mapping[int, Array], samples: Array | None
    ) -> tuple[dict[int, Array], _Pending]:
        h, pending = self._forward(states, samples)
        cone = self.reach(tuple(states))
        new = {i: states[i] if i in states else of_samples(self._states[i], samples) for i in cone}
        return self._tensors(h, new), pending

    def accept(self, tried: _Pending, merge: Merge) -> None:
        for site, state in tried[0].items():
            self._states[site] = merge(state, self._states[site])
        for k, (cone, new) in enumerate(tried[1]):
            old = self._inputs[k]
            both = backend_of(old).xp.concat([old, merge(new, _at(old, cone.sites))], axis=1)
            self._inputs[k] = _at(both, cone.sources)

    def _forward(
        self,
        states: Mapping[int, Array],
        samples: Array | None,
        tape: list[tuple[Array, Array]] | None = None,
    ) -> tuple[Array, _Pending]:
        """The last features in the light cone. `tape` gets each layer's input and argument."""
        net, (_, kernels, biases, *_), sites = self._net, self._weights, tuple(states)
        xp = backend_of(kernels[0]).xp
        inputs: list[tuple[_Cone, Array]] = []
        h = one_hot(xp.stack(list(states.values()), axis=1), net.dim, kernels[0])
        for layer, (kernel, bias) in enumerate(zip(kernels, biases, strict=True)):
            given = h
            if net.is_wide(layer):
                cone = _cone(net.lattice, sites)
                if len(sites) == net.lattice.n_sites:
                    both = _padded(h)
                else:
                    old = of_samples(_at(self._inputs[len(inputs)], cone.around), samples)
                    both = xp.concat([h, old], axis=1)
                inputs.append((cone, h))
                x = self._convolved(layer, both, cone)
                h, sites = _at(both, cone.centres), cone.grown
            else:
                x = _product(h, kernel)
            if layer:
                h, x = _activated(x, bias, h, net.layers**-0.5)
            else:
                h, x = _activated(
                    x, _at(bias[None, ...], _cone(net.lattice, sites).sites), None, 1.0
                )
            if tape is not None:
                tape.append((given, x))
        return h, (states, inputs)

    def _convolved(self, layer: int, h: Array, cone: _Cone) -> Array:
        kernel = self._weights.transformed[layer]
        if kernel is None or not backend_of(h).records:
            return _product(_at(h, cone.reads), self._weights.kernels[layer])
        columns, edge = self._net.lattice.shape[1], kernel.shape[0] - 2
        tiles = Tiles.of(cone.grown, columns, cone.reads, h.shape[1] - 1, edge)
        return convolved(h, kernel, tiles)

    def _tensors(self, h: Array, states: Mapping[int, Array]) -> dict[int, Array]:
        backend, weights = backend_of(h), self._weights
        xp, (h, factor) = backend.xp, _normalised(h)
        h = xp.concat([h, xp.ones_like(factor)], axis=2)
        # Zeros for the other local states let one product serve all samples.
        h = spread(h, xp.stack(list(states.values()), axis=1), self._net.dim)
        found = {i: backend.matmul(h[:, k, :], weights.heads[i]) for k, i in enumerate(states)}
        return {i: from_pairs(x) for i, x in found.items()} if weights.is_complex else found

    def pull_back(self, by_site: Sequence[Array]) -> list[Derivative]:
        """The derivatives by the weights, from real ones (B, n) by the tensors."""
        net, weights, backend = self._net, self._weights, backend_of(by_site[0])
        tape: list[tuple[Array, Array]] = []
        xp, states, c = backend.xp, backend.xp.stack(self._states, axis=1), net.channels
        h, factor = _normalised(self._forward(dict(enumerate(self._states)), None, tape)[0])
        zero, batch = xp.zeros_like(self._states[0]), h.shape[0]

        heads: list[Derivative] = []
        for first, *others in net.sharers:
            if others:
                inputs = [spread(h[:, i, :], self._states[i], net.dim) for i in (first, *others)]
                values = xp.stack([by_site[i] for i in (first, *others)], axis=1)
                heads.append(Factored(values, zero, 1, xp.stack(inputs, axis=1)))
            else:
                values, inputs = by_site[first][:, None, :], h[:, first : first + 1, :]
                heads.append(Factored(values, self._states[first], net.dim, inputs))

        pairs = zip(by_site, weights.heads, strict=True)
        bar = xp.stack([backend.matmul(x, backend.swap(head)) for x, head in pairs], axis=1)
        bar = backend.reshape(bar, (batch, -1, net.dim, c + 1))[..., :c]
        bar = xp.sum(bar * one_hot(states, net.dim, bar)[..., None], axis=2)
        bar = (bar - h * xp.sum(h * bar, axis=2, keepdims=True)) * factor

        body: list[Derivative] = []
        for layer, (given, x) in reversed(list(enumerate(tape))):
            delta = bar * _gelu_slope(x) * (net.layers**-0.5 if layer else 1)
            bias = xp.sum(delta, axis=1) if layer else backend.reshape(delta, (batch, -1))
            kernel, reads, back = weights.kernels[layer], None, delta
            if net.is_wide(layer):
                given, reads = _padded(given), neighbours(net.lattice)
            body[:0] = [Factored(delta, zero, 1, given, reads), JacobianBlock(bias, zero, 1)]
            if layer:
                if reads is not None:  # Each site is the opposite neighbour of its neighbours.
                    back = _at(_padded(delta), _opposites(net.lattice))
                kernel = backend.swap(backend.reshape(kernel, (-1, c, c)))
                bar = bar + _product(back, backend.reshape(kernel, (-1, c)))
        return body + heads


@lru_cache(16)
def _opposites(lattice: Square) -> Table:
    return Table(neighbours(lattice).host[:, ::-1].ravel())
