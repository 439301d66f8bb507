"""Boundary MPS: absorbing a row of the lattice, and compressing the result.

    a --old-- A
         | u
    l --site-- r    ~    b --new-- B
         | d                  | d

A boundary's tensors have the legs "auA", without those beyond its ends.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from flatray.array.fuse import fuse
from flatray.array.spectrum import multiply_diagonal
from flatray.backend import Array, compiled
from flatray.linalg.basis import BASES
from flatray.linalg.decompose import qr, svd
from flatray.network.nodes import Node, join, only, without

METHODS = ("fit", "svd")

Row: TypeAlias = Callable[[int, str], Node]
"""The site in a column, with the legs "lurd" and stored with the given ones as its rows."""

AS_BOUNDARY = str.maketrans("bdB", "auA")

_fuse = compiled(1)(fuse)


@dataclass(frozen=True)
class Recipe:
    """How to contract. Together with the tensors it defines every amplitude, on every device."""

    chi: int | None = None
    """The largest bond of a boundary MPS. None keeps each boundary as one exact tensor."""
    method: str = "fit"
    """"fit" is variational; "svd" canonises the exact product and truncates it."""
    passes: int = 2
    """Sweeps of the fit."""
    basis: str = "householder"
    """How the fit makes its tensors isometric; see `flatray.linalg.basis`."""

    def __post_init__(self) -> None:
        for key, choices in (("method", METHODS), ("basis", BASES)):
            if getattr(self, key) not in choices:
                raise ValueError(
                    f"Unknown {key} {getattr(self, key)!r}. Choose one of {', '.join(choices)}."
                )
        if type(self.passes) is not int or self.passes < 1:
            raise ValueError(f"passes={self.passes!r} must be a positive integer.")


class Boundary(NamedTuple):
    """The MPS `exp(log) * nodes`."""

    nodes: list[Node]
    log: Array


def first_row(row: Row, width: int) -> Boundary:
    names = str.maketrans("ldr", "auA")
    nodes = [row(c, "l").renamed(names) for c in range(width)]
    return Boundary([node.ordered(only("auA", node.legs)) for node in nodes], 0.0)


def exact_product(old: Boundary, row: Row) -> Boundary:
    """The boundary with the row absorbed and nothing cut: its bonds are products."""
    nodes = []
    for c, top in enumerate(old.nodes):
        node = join(top, row(c, "u"))
        # Stored so that both fusions only rename.
        node = node.ordered(only("ladrA", node.legs))
        node = node.arranged(only("la", node.legs), only("drA", node.legs))
        for pair, name in (("la", "b"), ("rA", "B")):
            if pair in node.legs:
                node = Node(_fuse(node.array, node.axes(pair)), node.legs.replace(pair, name))
        nodes.append(node.renamed(AS_BOUNDARY))
    return Boundary(nodes, old.log)


@compiled(1)
def _qr(x: Array, left: tuple[int, ...]) -> tuple[Array, Array]:
    return qr(x, left=left)


@compiled(1, 2)
def _cut(x: Array, left: tuple[int, ...], chi: int) -> tuple[Array, Array]:
    u, s, vh = svd(x, left=left, max_bond=chi)
    return multiply_diagonal(u, s, -1), vh


def truncated(exact: Boundary, chi: int) -> Boundary:
    """Canonise from the left, then cut each bond by SVD from the right."""
    nodes, log = list(exact.nodes), exact.log
    for c in range(len(nodes) - 1):
        rows = without(nodes[c].legs, "A")
        q, r = _qr(nodes[c].array, nodes[c].axes(rows))
        nodes[c] = Node(q, rows + "A")
        nodes[c + 1], log = join(Node(r, "ba"), nodes[c + 1]).normalised(log)
        nodes[c + 1] = nodes[c + 1].renamed(AS_BOUNDARY)
    for c in range(len(nodes) - 1, 0, -1):
        rest, vh = _cut(nodes[c].array, nodes[c].axes("a"), chi)
        nodes[c] = Node(vh, nodes[c].legs)
        nodes[c - 1] = join(nodes[c - 1], Node(rest, "AB")).renamed(AS_BOUNDARY)
    nodes[0], log = nodes[0].normalised(log)
    return Boundary(nodes, log)
