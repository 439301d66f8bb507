"""Boundary MPS: absorbing a row of the lattice, and compressing the result.

    a --old-- A
         | u
    l --site-- r    ~    b --new-- B
         | d                  | d

A boundary's tensors have the legs "auA", without those beyond its ends.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from flatray.array.fuse import fuse
from flatray.backend import Array, compiled
from flatray.linalg.basis import BASES
from flatray.linalg.decompose import qr, svd
from flatray.network.nodes import Node, Sides, join

METHODS = ("fit", "svd")

Row: TypeAlias = Callable[[int, Sides], Node]
"""The site in a column, with the legs "lurd" and stored as asked."""

AS_BOUNDARY = str.maketrans("bdB", "auA")
_BACKWARDS = str.maketrans("aA", "Aa")
_ROW_AS_BOUNDARY = str.maketrans("lr", "bB")


@dataclass(frozen=True)
class ContractionOptions:
    """How to contract. Together with the tensors it defines every amplitude, on every device."""

    chi: int | None = None
    """The largest bond of a boundary MPS. None keeps each boundary as one exact tensor."""
    method: str = "fit"
    """"fit" is variational; "svd" canonises the exact product and truncates it."""
    passes: int = 1
    """Sweeps of the fit, each there and back."""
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

    @property
    def needs_svd(self) -> bool:
        return self.chi is not None and self.method == "svd"


class Boundary(NamedTuple):
    """The MPS `exp(log) * nodes`."""

    nodes: list[Node]
    log: Array


def as_boundary(nodes: Iterable[Node], log: Array) -> Boundary:
    return Boundary([node.renamed(AS_BOUNDARY).ordered("auA") for node in nodes], log)


def first_row(row: Row, width: int) -> Boundary:
    return as_boundary((row(c, ("l", "dr")).renamed(_ROW_AS_BOUNDARY) for c in range(width)), 0.0)


def turned(boundary: Boundary) -> Boundary:
    """In the lattice turned by half a circle, so that one compiled fit serves from both ends."""
    return Boundary([node.turned(_BACKWARDS, "auA") for node in boundary.nodes[::-1]], boundary.log)


@compiled()
def _product(old: Node, site: Node) -> Node:
    # Stored so that both fusions only rename.
    node = join(old, site).ordered("ladrA").arranged("la", "drA")
    for pair, name in (("la", "b"), ("rA", "B")):
        if pair in node.legs:
            node = Node(fuse(node.array, node.axes(pair)), node.legs.replace(pair, name))
    return node


def exact_product(old: Boundary, row: Row) -> Boundary:
    """The boundary with the row absorbed and nothing cut: its bonds are products."""
    nodes = (_product(top, row(c, ("u", "ldr"))) for c, top in enumerate(old.nodes))
    return as_boundary(nodes, old.log)


@compiled()
def _shift_right(node: Node, following: Node) -> tuple[Node, Node, Array]:
    q, r = qr(node.array, left=node.axes("au"))
    following, log = join(Node(r, "ba"), following).normalised()
    return Node(q, node.legs), following.renamed(AS_BOUNDARY), log


@compiled(2)
def _cut_left(node: Node, previous: Node, chi: int) -> tuple[Node, Node]:
    weights, _, vh = svd(node.array, left=(0,), max_bond=chi, absorb="left")
    return Node(vh, node.legs), join(previous, Node(weights, "AB")).renamed(AS_BOUNDARY)


def truncated(exact: Boundary, chi: int) -> Boundary:
    """Canonise from the left, then cut each bond by SVD from the right."""
    nodes, log = list(exact.nodes), exact.log
    for c in range(len(nodes) - 1):
        nodes[c], nodes[c + 1], more = _shift_right(nodes[c], nodes[c + 1])
        log = log + more
    for c in range(len(nodes) - 1, 0, -1):
        nodes[c], nodes[c - 1] = _cut_left(nodes[c], nodes[c - 1], chi)
    return Boundary(nodes, log)
