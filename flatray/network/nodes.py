"""Flat arrays with named legs, one character per axis as in einsum."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from flatray.array.classes import FlatArray
from flatray.array.conjugate import conj
from flatray.array.contract import contract
from flatray.array.stored import arrange, transpose
from flatray.backend import Array, backend_of, compiled, register_container
from flatray.structure.layout import Axes
from flatray.structure.moves import PLANS

Sides: TypeAlias = tuple[str, str]
"""The legs that are stored as rows, and as columns."""

_arrange = compiled(1, 2)(arrange)
_contract = compiled(2, 3)(contract)


@lru_cache(PLANS)
def only(legs: str, names: str) -> str:
    return "".join(leg for leg in legs if leg in names)


@lru_cache(PLANS)
def without(legs: str, names: str) -> str:
    return "".join(leg for leg in legs if leg not in names)


@lru_cache(PLANS)
def axes_of(legs: str, names: str) -> Axes:
    """The axes of those `names` that are among the legs."""
    return tuple(legs.index(name) for name in names if name in legs)


@lru_cache(PLANS)
def pairing(a: str, b: str) -> tuple[Axes, Axes, str]:
    """The axes on which two sets of legs meet, and the legs of their product."""
    shared = only(a, b)
    return axes_of(a, shared), axes_of(b, shared), without(a + b, shared)


def _over_largest(x: FlatArray) -> tuple[FlatArray, Array]:
    matrices, backend = x.matrices, backend_of(x.matrices)
    scale = backend.largest(backend.reshape(matrices, (*matrices.shape[:-3], x.layout.size)))
    spread = scale[..., None, None, None]
    # A processor multiplies faster than it divides; a GPU would need one more kernel.
    by_processor = backend.on_host or backend.records
    return x.with_matrices(matrices * (1 / spread) if by_processor else matrices / spread), scale


def normalised(x: FlatArray) -> tuple[FlatArray, Array]:
    """Each sample over its largest entry, and the logarithm of that entry."""
    x, scale = _over_largest(x)
    return x, backend_of(scale).xp.log(scale)


def as_operand(x: FlatArray, one: Axes, other: Axes) -> FlatArray:
    """`x` stored with these two groups of axes on either side, which is all a product needs."""
    sides = x.layout.rows, x.layout.cols
    return x if sides in ((one, other), (other, one)) else _arrange(x, one, other)


@register_container
class Node(NamedTuple):
    """Methods skip the names that a node lacks, so one diagram serves the edges as well."""

    array: FlatArray
    legs: str

    @property
    def matrices(self) -> Array:
        return self.array.matrices

    def axes(self, names: str) -> Axes:
        return axes_of(self.legs, names)

    def renamed(self, table: dict[int, int]) -> "Node":
        """With other names, from `str.maketrans`."""
        return Node(self.array, self.legs.translate(table))

    def arranged(self, rows: str, cols: str) -> "Node":
        """Stored with these legs as rows and columns."""
        x, legs = self
        return Node(arrange(x, axes_of(legs, rows), axes_of(legs, cols)), legs)

    def ordered(self, names: str) -> "Node":
        """With its axes in this order; no number moves."""
        return Node(transpose(self.array, self.axes(names)), only(names, self.legs))

    def turned(self, table: dict[int, int], order: str) -> "Node":
        """Renamed, ordered, and with every arrow reversed, which a neutral boson allows."""
        x, legs = self.renamed(table).ordered(order)
        return Node(x.with_matrices(x.matrices, x.layout.conjugate), legs)

    def conj(self) -> "Node":
        return Node(conj(self.array), self.legs)

    def normalised(self) -> tuple["Node", Array]:
        array, log = normalised(self.array)
        return Node(array, self.legs), log

    def rescaled(self) -> "Node":
        """`normalised`, where the scale does not matter."""
        return Node(_over_largest(self.array)[0], self.legs)

    def tree_flatten(self) -> tuple[list[FlatArray], str]:
        return [self.array], self.legs

    @classmethod
    def tree_unflatten(cls, legs: str, leaves: Sequence[FlatArray]) -> "Node":
        return cls(leaves[0], legs)


def join(a: Node, b: Node) -> Node:
    """Contract the legs that two nodes share. The result is stored as (legs of a, legs of b)."""
    axes_a, axes_b, legs = pairing(a.legs, b.legs)
    return Node(contract(a.array, b.array, axes_a, axes_b), legs)


def join_compiled(a: Node, b: Node) -> Node:
    """`join` as a compiled step of its own, which knows axes and not names."""
    axes_a, axes_b, legs = pairing(a.legs, b.legs)
    return Node(_contract(a.array, b.array, axes_a, axes_b), legs)
