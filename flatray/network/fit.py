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
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, TypeAlias

import numpy as np

from flatray.array.classes import FlatArray
from flatray.backend import Array, backend_of, compiled
from flatray.linalg.basis import orthonormal_basis
from flatray.linalg.split import Split
from flatray.network.boundary import Boundary, Recipe, Row, as_boundary
from flatray.network.nodes import Node, as_operand, join, only, without
from flatray.structure.moves import PLANS

_STEP_ON = str.maketrans("BrA", "bla")
_MIRROR = str.maketrans("lraAbB", "rlAaBb")
"""Makes a pass to the left look like the diagram."""

_Step: TypeAlias = tuple[Node, Node, Array]
"""The new tensor, the network behind the next site, and the log scale taken out of that."""


def new_bonds(products: list[int], downs: list[int], chi: int) -> list[int]:
    """The size of each bond: no more than `chi`, the exact product, or its neighbours can use."""
    sizes = [1, *(min(chi, product) for product in products), 1]
    for c, down in enumerate(downs):
        sizes[c + 1] = min(sizes[c + 1], sizes[c] * down)
    for c, down in reversed(list(enumerate(downs))):
        sizes[c] = min(sizes[c], sizes[c + 1] * down)
    return sizes


@lru_cache(PLANS)
def _random_isometry(*shape: int) -> np.ndarray:
    # RandomState's stream is frozen, and a saved TNF depends on these numbers.
    q, r = np.linalg.qr(np.random.RandomState(0).standard_normal(shape))
    return q * np.sign(np.diagonal(r, axis1=-2, axis2=-1))[..., None, :]


@lru_cache(PLANS)
def _identity(sectors: int, size: int) -> np.ndarray:
    return np.tile(np.eye(size), (sectors, 1, 1))


def _constant(split: Split[FlatArray], host: np.ndarray) -> Array:
    return backend_of(split.matrices).like(host, split.matrices, split.x.dtype)


def _open(old: Node, site: Node, behind: Node | None) -> Node:
    """behind x old x site, stored as (b d; r A)."""
    if behind is not None:
        old = join(behind.renamed(_STEP_ON).arranged("bl", "a"), old)
    return join(site, old).arranged("bd", "rA")


def _split(node: Node) -> tuple[Split[FlatArray], str]:
    return Split(node.array, node.axes("bd")), only("bdB", node.legs + "B")


@compiled()
def _keep_all(old: Node, site: Node, behind: Node | None) -> _Step:
    """Near an end the bond can hold all of (b d), so the tensor is an identity."""
    node = _open(old, site, behind)
    split, legs = _split(node)
    new = split.left(_constant(split, _identity(*node.array.layout.shape[:2])))
    side = Node(split.right(split.matrices), "B" + without(node.legs, "bd"))
    return Node(new, legs), *side.normalised()


@compiled(3)
def _guess(old: Node, site: Node, behind: Node | None, size: int) -> _Step:
    node = _open(old, site, behind)
    split, legs = _split(node)
    sectors, height, _ = node.array.layout.shape
    new = Node(
        split.left(_constant(split, _random_isometry(sectors, height, size // sectors))), legs
    )
    return new, *join(new.conj(), node).normalised()


@compiled(4)
def _improve(old: Node, site: Node, behind: Node | None, ahead: Node, basis: str) -> _Step:
    node = _open(old, site, behind)
    split, legs = _split(join(node, ahead))
    new = Node(split.left(orthonormal_basis(split.matrices, basis)), legs)
    return new, *join(new.conj(), node).normalised()


@compiled()
def _centre(old: Node, site: Node, behind: Node | None, ahead: Node | None) -> tuple[Node, Array]:
    """All other tensors are isometries, so this one carries the weight."""
    node = _open(old, site, behind)
    return (node if ahead is None else join(node, ahead)).normalised()


def fitted(
    old: Boundary, row: Row, products: list[int], downs: list[int], recipe: Recipe
) -> Boundary:
    """`products` are the bond sizes of the exact result, and `downs` those of the legs d."""
    assert recipe.chi is not None
    sizes, width, nodes = new_bonds(products, downs, recipe.chi), len(downs), list(old.nodes)
    # The network to one side of each bond, and its log scale. Bond c is left of site c.
    sides: list[Node | None] = [None] * (width + 1)
    logs: list[Array] = [0.0] * (width + 1)

    @cache
    def inputs(c: int, step: int) -> tuple[Node, Node]:
        names = _MIRROR if step < 0 else {}
        top = old.nodes[c].renamed(names)
        top = Node(as_operand(top.array, top.axes("a"), top.axes("uA")), top.legs)
        return top, row(c, "ur" if step < 0 else "lu").renamed(names)

    def visit(c: int, step: int, update: Callable[..., _Step], *more: Any) -> None:
        behind, ahead = (c, c + 1)[::step]
        new, sides[ahead], log = update(*inputs(c, step), sides[behind], *more)
        nodes[c], logs[ahead] = new.renamed(_MIRROR if step < 0 else {}), logs[behind] + log

    last = min(c for c in range(width) if sizes[c + 1] == math.prod(downs[c + 1 :]))
    first = max(c for c in range(last + 1) if sizes[c] == math.prod(downs[:c]))
    for c in range(first):
        visit(c, 1, _keep_all)
    for c in range(width - 1, last, -1):
        visit(c, -1, _keep_all)
    for remaining in range(recipe.passes, -1, -1):
        step = -1 if remaining % 2 else 1
        for c in range(first, last) if step > 0 else range(last, first, -1):
            ahead = c + (step > 0)
            if remaining == recipe.passes:
                visit(c, step, _guess, sizes[ahead])
            else:
                visit(c, step, _improve, sides[ahead], recipe.basis)
    nodes[last], log = _centre(*inputs(last, 1), sides[last], sides[last + 1])
    return as_boundary(nodes, old.log + logs[last] + logs[last + 1] + log)
