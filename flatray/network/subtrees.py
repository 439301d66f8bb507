"""Amplitudes, ratios and derivatives of a network on a graph, from cached parts of its tree.

    inside(node)     the product of the sites under a node
    outside(node)    that of all the others, built from the root down: the reverse pass

A change needs new products only up to the first node that holds all its sites.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from flatray.array.classes import FlatArray
from flatray.array.contract import contract
from flatray.array.stored import moved
from flatray.backend import Array, backend_of, compiled, to_numpy
from flatray.network.graph import Network, leg_name
from flatray.network.nodes import Node, normalised, pairing
from flatray.structure.layout import Axes

Part: TypeAlias = tuple[Node, Array]
"""A tensor, and the logarithm of a factor that was taken out of it."""


@compiled()
def _look_up(table: FlatArray, states: Array) -> FlatArray:
    backend = backend_of(states)

    def rows(x: Array) -> Array:
        taken = backend.take(x, backend.reshape(states, (-1,)), 0)
        return backend.reshape(taken, (*states.shape, *x.shape[1:]))

    total = table.total if type(table.total) is int else rows(table.total)
    return type(table)(rows(table.matrices), table.layout, total)


@compiled(2, 3)
def _scaled_product(
    a: FlatArray, b: FlatArray, axes_a: Axes, axes_b: Axes
) -> tuple[FlatArray, Array]:
    return normalised(contract(a, b, axes_a, axes_b))


@compiled()
def _log_derivative(hole: FlatArray, numbers: Array, states: Array) -> Array:
    backend, axes = backend_of(numbers), tuple(range(hole.ndim))
    # With the signs of the pairing, contracting the hole with its site is a plain dot product.
    kets = tuple(axis for axis in axes if not hole.indices[axis].dual)
    signs = (axes[::-1], kets) if hole.fermionic else (None, ())
    values = backend.take(numbers, states, 0)
    derivative = backend.reshape(moved(hole, hole.layout.stack, *signs), tuple(values.shape))
    # psi is linear in each tensor, which fixes the hole's free factor and sign.
    return derivative / backend.xp.sum(derivative * values, axis=-1, keepdims=True)


class Leaves:
    """The projections of each site, scaled down by exp(`log_scale`) in all."""

    def __init__(self, network: Network, slices: Sequence[Array]) -> None:
        self.network, self.slices, backend = network, slices, backend_of(slices[0])
        scales = [backend.largest(backend.reshape(x, (-1,))) for x in slices]
        self.log_scale = sum(backend.xp.log(scale) for scale in scales)
        tables = (network.projected(i, x / scales[i]) for i, x in enumerate(slices))
        self._tables = [type(x)(x.matrices, x.layout, x.total) for x in tables]
        self.legs = ["".join(map(leg_name, own)) for own in network.bonds_of]

    def put(self, states: np.ndarray) -> Array:
        return backend_of(self.slices[0]).like(states, self.slices[0])

    def part(self, site: int, states: np.ndarray) -> Part:
        return Node(_look_up(self._tables[site], self.put(states)), self.legs[site]), 0.0


def _product(a: Part, b: Part) -> Part:
    # The kernel sees axes and not names, so that like nodes share one compilation.
    axes_a, axes_b, legs = pairing(a[0].legs, b[0].legs)
    array, log = _scaled_product(a[0].array, b[0].array, axes_a, axes_b)
    return Node(array, legs), a[1] + b[1] + log


class Subtrees:
    """Holds `configs` (B, sites), and the parts of the contraction that are valid for them."""

    def __init__(self, leaves: Leaves, configs: np.ndarray) -> None:
        self.configs = np.array(configs, dtype=np.int64)
        self._leaves, self._tree = leaves, leaves.network.tree
        self._inside: dict[int, Part] = {}
        self._outside: dict[int, Part] = {}

    def inside(self, node: int) -> Part:
        missing, pending = [], [node]
        while pending:  # No recursion: an MPS's tree is as deep as the chain is long.
            if (next_node := pending.pop()) not in self._inside:
                missing.append(next_node)
                pending += self._tree.children.get(next_node, ())
        for k in reversed(missing):
            self._inside[k] = (
                _product(*(self._inside[child] for child in self._tree.children[k]))
                if k in self._tree.children
                else self._leaves.part(k, self.configs[:, k])
            )
        return self._inside[node]

    def outside(self, node: int) -> Part:
        """Up to a sign per sample. The root has none."""
        tree, missing, k = self._tree, [], node
        while k != tree.root and k not in self._outside:
            missing.append(k)
            k = tree.parents[k]
        for k in reversed(missing):
            sibling, parent = self.inside(tree.sibling(k)), tree.parents[k]
            self._outside[k] = (
                sibling if parent == tree.root else _product(self._outside[parent], sibling)
            )
        return self._outside[node]

    def log_amplitude(self) -> tuple[Array, Array]:
        """(phase, log|psi|)."""
        root, log = self.inside(self._tree.root)
        value = root.array.matrices[..., 0, 0, 0]
        backend = backend_of(value)
        xp, size = backend.xp, backend.xp.abs(value)
        sign = backend.like(self._tree.signs(self.configs), value, backend.dtype_name(value))
        safe = xp.where(size == 0, xp.ones_like(size), size)
        log = log + xp.log(safe) + self._leaves.log_scale
        return sign * value / safe, xp.where(size == 0, xp.full_like(size, -np.inf), log)

    def _closed(self, node: int, part: Part) -> tuple[np.ndarray, np.ndarray]:
        whole, log = (
            part if node == self._tree.root else _product((self.outside(node)[0], 0.0), part)
        )
        value = to_numpy(whole.matrices)[..., 0, 0, 0]
        return value.astype(np.result_type(value, float)), np.asarray(to_numpy(log), float)

    def ratio(self, sites: Sequence[int], states: np.ndarray, *, signed: bool) -> np.ndarray:
        """psi(new) / psi(current) for new states (..., B, k) of some sites, or its modulus."""
        tree, nodes = self._tree, self._tree.spanned(sites)
        new = {site: self._leaves.part(site, states[..., i]) for i, site in enumerate(sites)}
        for node in nodes[len(sites) :]:
            parts = (new.pop(k) if k in new else self.inside(k) for k in tree.children[node])
            new[node] = _product(*parts)
        top = nodes[-1]
        (value, log), (old, old_log) = (self._closed(top, x) for x in (new[top], self.inside(top)))
        with np.errstate(all="ignore"):  # the caller checks that its results are finite
            ratio = value / old * np.exp(np.where(value == 0, 0, log - old_log))
        if not signed or not tree.network.fermionic:
            return ratio if signed else np.abs(ratio)
        changed = np.broadcast_to(self.configs, (*ratio.shape, tree.sites)).copy()
        changed[..., list(sites)] = states
        return ratio * tree.signs(changed) * tree.signs(self.configs)

    def update(self, sites: Sequence[int], states: np.ndarray) -> None:
        """Change some sites, and forget the parts that hold them."""
        tree, nodes = self._tree, self._tree.spanned(sites)
        self.configs[:, list(sites)] = states
        above = [nodes[-1]]
        while above[-1] != tree.root:
            above.append(tree.parents[above[-1]])
        for node in nodes + above:
            self._inside.pop(node, None)
        self._outside = {node: self._outside[node] for node in above if node in self._outside}

    def log_derivative(self, site: int) -> Array:
        """d log(psi) / d(the numbers of the sampled projection), (B, n)."""
        leaves = self._leaves
        hole = self.outside(site)[0].ordered(leaves.legs[site]).array
        return _log_derivative(hole, leaves.slices[site], leaves.put(self.configs[:, site]))
