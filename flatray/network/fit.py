"""Absorbing a row by variational fitting: products and thin orthonormal bases only.

    +-- a --old-- A --+
    |        | u      |
  behind -l-site-r- ahead    ->    b --new-- B
    |        | d      |                 | d
    +-- b         B --+

Each pass makes every new tensor an orthonormal basis of this network's (b d) side. The first
`ahead`s come from a fixed random MPS, so the result depends on the configuration alone.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flatray.array.classes import FlatArray
from flatray.backend import Array, Table, backend_of, compiled
from flatray.linalg.basis import orthonormal_basis
from flatray.linalg.split import Split
from flatray.network.boundary import AS_BOUNDARY, Boundary, Recipe, Row
from flatray.network.nodes import Node, join, only, without
from flatray.structure.layout import Axes
from flatray.structure.moves import PLANS

_STEP_ON = str.maketrans("BrA", "bla")


class _Direction(NamedTuple):
    step: int
    names: dict[int, int]
    """Between the lattice's names and those of the diagram, which runs left to right."""
    inner: str


_RIGHTWARDS = _Direction(1, {}, "lu")
_LEFTWARDS = _Direction(-1, str.maketrans("lraAbB", "rlAaBb"), "ur")


def new_bonds(products: list[int], downs: list[int], chi: int) -> list[int]:
    """The size of each bond: no more than `chi`, the exact product, or its neighbours can use."""
    sizes = [1, *(min(chi, product) for product in products), 1]
    for c, down in enumerate(downs):
        sizes[c + 1] = min(sizes[c + 1], sizes[c] * down)
    for c, down in reversed(list(enumerate(downs))):
        sizes[c] = min(sizes[c], sizes[c + 1] * down)
    return sizes


@lru_cache(PLANS)
def _random_isometry(shape: tuple[int, ...], seed: int) -> Table:
    # RandomState's stream is frozen, and a saved TNF depends on these numbers.
    q, r = np.linalg.qr(np.random.RandomState(seed).standard_normal(shape))
    return Table(q * np.sign(np.diagonal(r, axis1=-2, axis2=-1))[..., None, :])


@lru_cache(PLANS)
def _identity(sectors: int, size: int) -> Table:
    return Table(np.broadcast_to(np.eye(size), (sectors, size, size)))


@compiled(1, 2)
def _basis(x: FlatArray, left: Axes, method: str) -> FlatArray:
    split = Split(x, left)
    return split.left(orthonormal_basis(split.matrices, method))


class _Fit:
    def __init__(self, old: Boundary, row: Row) -> None:
        self._old, self._row = old, row
        self._inputs: dict[tuple[int, int], tuple[Node, Node]] = {}
        self.nodes = list(old.nodes)
        # The network to one side of each bond, with its log scale; bond c is left of site c.
        self._sides: list[tuple[Node | None, Array]] = [(None, 0.0)] * (len(old.nodes) + 1)

    def inputs(self, c: int, way: _Direction) -> tuple[Node, Node]:
        """The old tensor and the site, named and stored for a pass in this direction."""
        if (c, way.step) not in self._inputs:
            old = self._old.nodes[c].renamed(way.names)
            old = old.as_operand(only("a", old.legs), only("uA", old.legs))
            self._inputs[c, way.step] = old, self._row(c, way.inner).renamed(way.names)
        return self._inputs[c, way.step]

    def _open(self, c: int, way: _Direction) -> tuple[Node, Array]:
        """behind x old x site, stored as (b d; r A)."""
        node, site = self.inputs(c, way)
        behind, log = self._sides[c + (way.step < 0)]
        if behind is not None:
            node = join(behind.renamed(_STEP_ON).arranged("bl", "a"), node)
        node = join(site, node)
        return node.arranged(only("bd", node.legs), only("rA", node.legs)), log

    def _advance(self, c: int, way: _Direction, new: Node, side: Node, log: Array) -> None:
        self.nodes[c] = new.renamed(way.names)
        self._sides[c + (way.step > 0)] = side.normalised(log)

    def keep_all(self, c: int, way: _Direction) -> None:
        """Near an end the bond can hold all of (b d), so the tensor is an identity."""
        node, log = self._open(c, way)
        rows = only("bd", node.legs)
        split = Split(node.array, node.axes(rows))
        new = self._constant(split, _identity(*node.array.layout.shape[:2]))
        side = Node(split.right(split.matrices), "B" + without(node.legs, rows))
        self._advance(c, way, Node(new, rows + "B"), side, log)

    def guess(self, c: int, way: _Direction, size: int) -> None:
        node, log = self._open(c, way)
        rows = only("bd", node.legs)
        sectors, height, _ = node.array.layout.shape
        table = _random_isometry((sectors, height, size // sectors), c)
        new = Node(self._constant(Split(node.array, node.axes(rows)), table), rows + "B")
        self._advance(c, way, new, join(new.conj(), node), log)

    @staticmethod
    def _constant(split: Split[FlatArray], table: Table) -> FlatArray:
        return split.left(backend_of(split.matrices).constant(table, split.matrices, split.x.dtype))

    def improve(self, c: int, way: _Direction, basis: str) -> None:
        node, log = self._open(c, way)
        target, rows = self._close(c, way, node)[0], only("bd", node.legs)
        new = Node(_basis(target.array, target.axes(rows), basis), rows + "B")
        self._advance(c, way, new, join(new.conj(), node), log)

    def _close(self, c: int, way: _Direction, node: Node) -> tuple[Node, Array]:
        ahead, log = self._sides[c + (way.step > 0)]
        return node if ahead is None else join(node, ahead), log

    def finish(self, c: int) -> Boundary:
        """All other tensors are isometries, so this one carries the weight."""
        node, log = self._open(c, _RIGHTWARDS)
        node, more = self._close(c, _RIGHTWARDS, node)
        self.nodes[c], log = node.normalised(self._old.log + log + more)
        nodes = [node.renamed(AS_BOUNDARY) for node in self.nodes]
        return Boundary([node.ordered(only("auA", node.legs)) for node in nodes], log)


def fitted(
    old: Boundary, row: Row, products: list[int], downs: list[int], recipe: Recipe
) -> Boundary:
    """`products` are the bond sizes of the exact result, and `downs` those of the legs d."""
    assert recipe.chi is not None
    sizes, width, fit = new_bonds(products, downs, recipe.chi), len(downs), _Fit(old, row)
    last = min(c for c in range(width) if sizes[c + 1] == math.prod(downs[c + 1 :]))
    first = max(c for c in range(last + 1) if sizes[c] == math.prod(downs[:c]))
    for c in range(first):
        fit.keep_all(c, _RIGHTWARDS)
    for c in range(width - 1, last, -1):
        fit.keep_all(c, _LEFTWARDS)
    for remaining in range(recipe.passes, -1, -1):
        way = _LEFTWARDS if remaining % 2 else _RIGHTWARDS
        for c in range(first, last) if way is _RIGHTWARDS else range(last, first, -1):
            if remaining == recipe.passes:
                fit.guess(c, way, sizes[c + (way.step > 0)])
            else:
                fit.improve(c, way, recipe.basis)
    return fit.finish(last)
