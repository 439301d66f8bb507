"""Gates on sites that no single bond joins, applied along a tree of the network's bonds.

The gate is written as one small tensor for each site of the tree. Those widen the tree's bonds,
which are then cut back from the root outwards, each with the rest of the tree as its environment.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from flatray import Index
from flatray_vmc.start.tensors import crossing_signs
from flatray_vmc.start.topology import Branch, Topology
from flatray_vmc.start.truncation import truncate
from flatray_vmc.start.update_state import SimpleUpdateState

LARGEST_RANK = 16
"""Of a gate across a bond. Only gates on four or more sites have more; their smallest parts go."""


class ClusterGate:
    """A matrix on the states of `sites`, which ascend, along a tree whose root is the first."""

    def __init__(
        self,
        matrix: np.ndarray,
        sites: Sequence[int],
        tree: Sequence[Branch],
        physical: Index,
        fermionic: bool,
    ) -> None:
        self._root, self._tree, self._fermionic = sites[0], tree, fermionic
        self.sites = [sites[0], *(site for site, _, _ in tree)]
        self.bonds = [bond for _, _, bond in tree]
        self._charges: dict[int, np.ndarray] = {}
        """Of the gate's leg on each bond, which like the bond is a ket at its earlier site."""
        self._factors: dict[int, tuple[list[int], np.ndarray]] = {}
        """For each site, its bonds in the tree and a tensor (their legs, s', s)."""
        self._signs: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        n, dim, order = len(sites), physical.size, physical.order
        steps = np.subtract.outer(physical.charges, physical.charges).ravel()

        # As a product of one-site operators: each has to pass the states of the earlier sites.
        pairs = np.arange(2 * n).reshape(2, n).T.ravel()
        rest = matrix.reshape([dim] * 2 * n).transpose(pairs).reshape([dim**2] * n)
        changes = np.ix_(*[self._odd(steps)] * n)
        states = np.ix_(*[self._odd(np.tile(physical.charges, dim))] * n)
        rest = rest * (-1) ** sum(changes[k] * sum(states[:k]) for k in range(n))
        legs = [(site, -1, steps) for site in sites]  # Its site, its bond if any, its charges.
        for site, parent, bond in (*reversed(tree), (self._root, -1, -1)):
            own = sorted((k for k, x in enumerate(legs) if x[0] == site), key=lambda k: -legs[k][1])
            others = [k for k in range(len(legs)) if k not in own]
            rest = rest * crossing_signs([self._odd(x[2]) for x in legs], others + own)
            factor = rest = rest.transpose(others + own)
            bonds, idle = [legs[k][1] for k in own if legs[k][1] >= 0], site not in sites
            if others:
                columns = sum(np.ix_(*(legs[k][2] for k in own))) % order
                rows = -sum(np.ix_(*(legs[k][2] for k in others))) % order
                rest, factor, charges = _split(rest, np.asarray(rows), np.asarray(columns))
                legs, bonds = [*(legs[k] for k in others), (parent, bond, charges)], [bond, *bonds]
                # The split leaves the ket at the child. Turning it round costs a sign.
                self._charges[bond] = (charges if site > parent else -charges) % order
                rest = rest * (1 - 2 * self._odd(charges) * (site > parent))
            factor = np.multiply.outer(factor, np.eye(dim)) if idle else factor
            self._factors[site] = bonds, factor.reshape(*factor.shape[: len(bonds)], dim, dim)

    def _odd(self, charges: np.ndarray) -> np.ndarray:
        return charges % 2 * self._fermionic

    def shapes(self, graph: Topology, sizes: Sequence[int]) -> Iterator[list[int]]:
        """Those of the widened tensors, on a network with bonds of these sizes."""
        for site, (bonds, factor) in self._factors.items():
            ranks = dict(zip(bonds, factor.shape, strict=False))
            yield [*(sizes[k] * ranks.get(k, 1) for k in graph.bonds_of[site]), factor.shape[-1]]

    def entries(self, state: SimpleUpdateState) -> int:
        """Of the largest widened tensor."""
        return max(map(math.prod, self.shapes(state.graph, state.sizes)))

    def apply(self, state: SimpleUpdateState, starts: np.ndarray) -> None:
        """Apply the gate to some of the starts, a few at a time if their tensors grow large."""
        count = max(1, 2**21 // self.entries(state))
        for first in range(0, len(starts), count):
            self._apply(state, starts[first : first + count])

    def _apply(self, state: SimpleUpdateState, starts: np.ndarray) -> None:
        tensors, outside = {}, {}
        for site, (bonds, _) in self._factors.items():
            tensors[site] = self._widened(state, site, starts)
            others = [k for k in state.graph.bonds_of[site] if k not in bonds]
            sizes = [state.sizes[k] for k in others]
            weights = state.environment(np.array([others], int), sizes)[starts, 0]
            outside[site] = np.tile(weights, state.physical.size)
        inward: dict[int, np.ndarray] = {}

        def overlaps(site: int, bond: int) -> np.ndarray:
            """Of the states that end at this site's leg of the bond."""
            x, bonds = tensors[site], self._factors[site][0]
            ket = x * np.expand_dims(outside[site], tuple(range(1, x.ndim - 1)))
            for axis, k in enumerate(bonds, 1):
                if k != bond and k in inward:
                    ket = _on_leg(inward[k], ket, axis)
                elif k != bond:
                    weights = state.weights_of(k)[starts]
                    ket = _on_leg(weights[:, None] * np.eye(weights.shape[1]), ket, axis)
            axis = 1 + bonds.index(bond)
            gram = _rows(x, axis).conj() @ _rows(ket, axis).swapaxes(1, 2)
            return gram / abs(gram).max(axis=(1, 2), keepdims=True)

        for site, _, bond in reversed(self._tree):
            inward[bond] = overlaps(site, bond)
        for site, parent, bond in self._tree:
            charges, weights = self._charges[bond], state.weights_of(bond)
            p, weights[starts], q = truncate(
                partial(np.matmul, overlaps(parent, bond)),
                partial(np.matmul, inward.pop(bond)),
                weights[starts],
                charges,
                np.eye(len(charges))[0],
                state.physical.order,
            )
            for end, matrix in ((parent, p), (site, q)):
                axis = 1 + self._factors[end][0].index(bond)
                tensors[end] = _on_leg(matrix.swapaxes(1, 2), tensors[end], axis)
        for site, x in tensors.items():
            places, signs = state.layouts[site].reordered(self._order(state.graph, site))
            x = x.reshape(len(x), -1).take(places, axis=1)
            state.tensors[site][starts] = x * signs / abs(x).max(axis=(1, 2), keepdims=True)

    def _order(self, graph: Topology, site: int) -> tuple[int, ...]:
        """Of a site's legs: its bonds in the tree, s, and the others."""
        own, first = graph.bonds_of[site], self._factors[site][0]
        return *map(own.index, first), len(own), *(n for n, k in enumerate(own) if k not in first)

    def _widened(self, state: SimpleUpdateState, site: int, starts: np.ndarray) -> np.ndarray:
        """A site's tensor times its factor: (starts, each leg joined to its bond, s and rest)."""
        bonds, factor = self._factors[site]
        layout, legs, n = state.layouts[site], self._order(state.graph, site), len(bonds)
        if site not in self._signs:
            *inner, s = (layout.parities[leg] for leg in legs[: n + 1])
            # The factor acts from the left, so s passes the bonds first.
            passing = crossing_signs([*inner, s], [n, *range(n)])
            # The two legs on a bond cross between its ends, which the earlier site pays for.
            crossed = [(k, n + 1 + k) for k in range(n) if state.graph.bonds[bonds[k]][0] == site]
            parities = [*(self._odd(self._charges[k]) for k in bonds), s, *inner]
            order = [leg for k in range(n) for leg in (k, n + 1 + k)] + [n]
            self._signs[site] = passing, crossing_signs(parities, order, crossed).transpose(order)
        passing, joining = self._signs[site]
        places, signs = layout.reordered(legs)
        x = np.zeros((len(starts), math.prod(layout.shape)), state.tensors[site].dtype)
        x[:, places] = state.tensors[site][starts] * signs
        x = x.reshape(len(starts), *passing.shape, -1) * passing[..., None]
        x = np.tensordot(factor, x, (-1, n + 1))  # the gate's legs, s, starts, bonds, rest
        x = x.transpose(n + 1, *(leg for k in range(n) for leg in (k, n + 2 + k)), n, -1)
        x = np.multiply(x, joining[..., None], order="C")
        return x.reshape(len(x), *np.reshape(x.shape[1:-2], (n, 2)).prod(axis=1), -1)


def in_layers(gates: Sequence[ClusterGate]) -> list[list[ClusterGate]]:
    """Groups of gates that share no site. Those that do share one keep their order."""
    layers: dict[int, list[ClusterGate]] = defaultdict(list)
    depths: dict[int, int] = defaultdict(int)
    for gate in gates:
        depth = max(depths[site] for site in gate.sites)
        layers[depth].append(gate)
        depths.update(dict.fromkeys(gate.sites, depth + 1))
    return list(layers.values())


def _split(x: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """(U s, Vh, the charges between them) for rows and columns of these charges; largest first."""
    matrix, parts = x.reshape(rows.size, columns.size), []
    for charge in np.intersect1d(rows, columns):
        i, j = rows.ravel() == charge, columns.ravel() == charge
        u, values, vh = np.linalg.svd(matrix * np.outer(i, j), full_matrices=False)
        parts += [(s, a * i * s, b * j, charge) for s, a, b in zip(values, u.T, vh, strict=True)]
    parts.sort(key=lambda part: -part[0])
    _, us, vh, charges = map(
        np.array, zip(*(p for p in parts[:LARGEST_RANK] if p[0] > 1e-10 * parts[0][0]), strict=True)
    )
    return us.T.reshape(*rows.shape, -1), vh.reshape(-1, *columns.shape), charges


def _rows(x: np.ndarray, axis: int) -> np.ndarray:
    """As matrices (starts, this leg, the others)."""
    return x.swapaxes(1, axis).reshape(len(x), x.shape[axis], -1)


def _on_leg(matrix: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
    others = x.swapaxes(1, axis).shape[2:]
    return (matrix @ _rows(x, axis)).reshape(len(x), -1, *others).swapaxes(1, axis)
