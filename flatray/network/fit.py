"""Absorbing a row by variational fitting: products and thin orthonormal bases only.

    +-- a --old-- A --+
    |        | u      |
  behind -l-site-r- ahead    ->    b --new-- B
    |        | d      |                 | d
    +-- b         B --+

Each new tensor is an orthonormal basis of this network's (b d) side. On the first way, from right
to left, there is no `ahead` yet, so the basis is that of the largest singular values without it.
One power iteration from a fixed random MPS finds it, so the result depends on the configuration
alone, and not on the bases that were chosen for the bonds.
"""

import math
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from flatray.array.classes import FlatArray
from flatray.backend import Array, Table, backend_of, compiled
from flatray.linalg.basis import orthonormal_basis
from flatray.linalg.split import Split
from flatray.network.boundary import (
    Boundary,
    ContractionOptions,
    Row,
    as_boundary,
    exact_product,
    truncated,
)
from flatray.network.nodes import Node, as_operand, join, only, without
from flatray.network.walk import added
from flatray.structure.moves import PLANS

_STEP_ON = str.maketrans("BrA", "bla")
_OVERLAP = str.maketrans("BK", "bk")
_TRIAL = str.maketrans("bB", "kK")
_MIRROR = str.maketrans("lraAbB", "rlAaBb")
"""Makes a pass to the left look like the diagram."""

Sizes: TypeAlias = tuple[int, ...]

_Step: TypeAlias = tuple[Node, Node, Array]
"""The new tensor, the network behind the next site, and the log scale taken out of that."""


def new_bonds(products: list[int], downs: Sizes, chi: int) -> list[int]:
    """The size of each bond: no more than `chi`, the exact product, or its neighbours can use."""
    sizes = [1, *(min(chi, product) for product in products), 1]
    for c, down in enumerate(downs):
        sizes[c + 1] = min(sizes[c + 1], sizes[c] * down)
    for c, down in reversed(list(enumerate(downs))):
        sizes[c] = min(sizes[c], sizes[c + 1] * down)
    return sizes


@lru_cache(PLANS)
def _random_isometry(*shape: int) -> Table:
    # RandomState's stream is frozen, and a saved TNF depends on these numbers.
    q, r = np.linalg.qr(np.random.RandomState(0).standard_normal(shape))
    return Table(q * np.sign(np.diagonal(r, axis1=-2, axis2=-1))[..., None, :])


@lru_cache(PLANS)
def _identity(sectors: int, size: int) -> Table:
    return Table(np.tile(np.eye(size), (sectors, 1, 1)))


def _constant(split: Split[FlatArray], table: Table) -> Array:
    return backend_of(split.matrices).constant(table, split.matrices, split.x.dtype)


@compiled()
def _apply_site(old: Node, site: Node, behind: Node | None) -> Node:
    """behind x old x site, stored as (b d; r A)."""
    if behind is not None:
        old = join(behind.renamed(_STEP_ON).arranged("bl", "a"), old)
    return join(site, old).arranged("bd", "rA")


def _split(node: Node) -> tuple[Split[FlatArray], str]:
    return Split(node.array, node.axes("bd")), only("bdB", node.legs + "B")


@compiled()
def _keep_all(node: Node) -> _Step:
    """Near an end the bond can hold all of (b d), so the tensor is an identity."""
    split, legs = _split(node)
    new = split.left(_constant(split, _identity(*node.array.layout.shape[:2])))
    side = Node(split.right(split.matrices), "B" + without(node.legs, "bd"))
    return Node(new, legs), *side.normalised()


@compiled(2)
def _update(node: Node, ahead: Node, basis: str) -> _Step:
    split, legs = _split(join(node, ahead))
    new = Node(split.left(orthonormal_basis(split.matrices, basis)), legs)
    return new, *join(new.conj(), node).normalised()


@compiled(2, 3)
def _find_range(node: Node, overlap: Node | None, size: int, basis: str) -> tuple[_Step, Node]:
    """`overlap` is that of the new tensors so far with the random MPS, whose bonds are k and K."""
    split, legs = _split(node)
    sectors, height, _ = node.array.layout.shape
    trial = Node(
        split.left(_constant(split, _random_isometry(sectors, height, size // sectors))), legs
    )
    if overlap is None:
        trial = Node(trial.array, legs.replace("B", "K"))
    else:
        trial = join(overlap.renamed(_OVERLAP), trial.renamed(_TRIAL))
    trial = trial.arranged("bd", "K")
    ahead = join(trial.conj(), node).rescaled()  # The square of a small node would underflow.
    step = _update(node, ahead.conj(), basis)
    return step, join(step[0].conj(), trial).rescaled()


@compiled()
def _centre(node: Node, ahead: Node | None) -> tuple[Node, Array]:
    """All other tensors are isometries, so this one carries the weight."""
    return (node if ahead is None else join(node, ahead)).normalised()


def absorbed(
    old: Boundary, row: Row, rights: Sizes, downs: Sizes, recipe: ContractionOptions
) -> Boundary:
    """The next boundary. `rights` and `downs` are the sizes of the row's legs r and d."""
    bonds = (node.array.indices[-1].stored_size for node in old.nodes[:-1])
    products = [bond * right for bond, right in zip(bonds, rights, strict=False)]
    if recipe.chi is None or max(products) <= recipe.chi:
        return exact_product(old, row)
    if recipe.method == "svd":
        return truncated(exact_product(old, row), recipe.chi)
    return _fitted(old, row, products, downs, recipe)


def _fitted(
    old: Boundary, row: Row, products: list[int], downs: Sizes, recipe: ContractionOptions
) -> Boundary:
    assert recipe.chi is not None
    sizes, width, nodes = new_bonds(products, downs, recipe.chi), len(downs), list(old.nodes)
    # The network to one side of each bond, and its log scale. Bond c is left of site c.
    sides: list[Any] = [None] * (width + 1)
    logs: list[Array] = [0.0] * (width + 1)

    def opened(c: int, step: int) -> Node:
        names = _MIRROR if step < 0 else {}
        top = old.nodes[c].renamed(names)
        top = Node(as_operand(top.array, top.axes("a"), top.axes("uA")), top.legs)
        site = row(c, ("ru", "ld") if step < 0 else ("lu", "rd")).renamed(names)
        return _apply_site(top, site, sides[c + (step < 0)])

    def keep(c: int, step: int, result: _Step) -> None:
        behind, ahead = (c, c + 1)[::step]
        new, sides[ahead], log = result
        nodes[c], logs[ahead] = new.renamed(_MIRROR if step < 0 else {}), added(logs[behind], log)

    last = min(c for c in range(width) if sizes[c + 1] == math.prod(downs[c + 1 :]))
    first = max(c for c in range(last + 1) if sizes[c] == math.prod(downs[:c]))
    for c in range(first):
        keep(c, 1, _keep_all(opened(c, 1)))
    for c in range(width - 1, last, -1):
        keep(c, -1, _keep_all(opened(c, -1)))
    # Each pass starts at `last`, where the old boundary has its weight, and returns there.
    end, overlap = opened(last, -1), None
    for done in range(recipe.passes):
        for c in range(last, first, -1):
            node = end if c == last else opened(c, -1)
            if done:
                result = _update(node, sides[c], recipe.basis)
            else:
                result, overlap = _find_range(node, overlap, sizes[c], recipe.basis)
            keep(c, -1, result)
        for c in range(first, last):
            keep(c, 1, _update(opened(c, 1), sides[c + 1], recipe.basis))
    centre, log = _centre(end, sides[last])
    nodes[last] = centre.renamed(_MIRROR)
    return as_boundary(nodes, added(old.log, logs[last], logs[last + 1], log))
