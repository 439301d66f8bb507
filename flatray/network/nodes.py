"""Flat arrays with named legs, one character per axis as in einsum.

Each operation here is a compiled kernel on the backends that need it. Kernels know only shapes,
not names, so a whole lattice shares the few that its kinds of site need.
"""

from functools import lru_cache
from typing import NamedTuple

from flatray.array.classes import FlatArray
from flatray.array.conjugate import conj
from flatray.array.contract import contract
from flatray.array.stored import arrange, transpose
from flatray.backend import Array, backend_of, compiled
from flatray.structure.layout import Axes
from flatray.structure.moves import PLANS

_arrange = compiled(1, 2)(arrange)
_contract = compiled(2, 3)(contract)
_conj = compiled()(conj)


@lru_cache(PLANS)
def _axes(legs: str, names: str) -> Axes:
    return tuple(legs.index(name) for name in names)


@lru_cache(PLANS)
def _pairing(a: str, b: str) -> tuple[Axes, Axes, str]:
    shared = only(a, b)
    return _axes(a, shared), _axes(b, shared), without(a + b, shared)


def only(legs: str, names: str) -> str:
    return "".join(leg for leg in legs if leg in names)


def without(legs: str, names: str) -> str:
    return "".join(leg for leg in legs if leg not in names)


@compiled()
def _normalise(x: FlatArray, log: Array) -> tuple[FlatArray, Array]:
    backend = backend_of(x.matrices)
    scale = backend.largest(backend.reshape(x.matrices, (*x.batch_shape, x.layout.size)))
    matrices = x.matrices * (1 / scale)[..., None, None, None]
    return x.with_matrices(matrices), log + backend.xp.log(scale)


class Node(NamedTuple):
    array: FlatArray
    legs: str

    def renamed(self, table: dict[int, int]) -> "Node":
        """With other names, from `str.maketrans`."""
        return Node(self.array, self.legs.translate(table))

    def axes(self, names: str) -> Axes:
        return _axes(self.legs, names)

    def arranged(self, rows: str, cols: str) -> "Node":
        """Stored with these legs as rows and columns."""
        layout, axes = self.array.layout, (_axes(self.legs, rows), _axes(self.legs, cols))
        if axes == (layout.rows, layout.cols):
            return self
        return Node(_arrange(self.array, *axes), self.legs)

    def as_operand(self, one: str, other: str) -> "Node":
        """Stored with these two groups on either side, which is all that a product needs."""
        layout = self.array.layout
        if (_axes(self.legs, other), _axes(self.legs, one)) == (layout.rows, layout.cols):
            return self
        return self.arranged(one, other)

    def ordered(self, legs: str) -> "Node":
        """With its axes in this order; no number moves."""
        return Node(transpose(self.array, _axes(self.legs, legs)), legs)

    def conj(self) -> "Node":
        return Node(_conj(self.array), self.legs)

    def normalised(self, log: Array = 0.0) -> tuple["Node", Array]:
        """Each sample over its largest entry, and `log` plus the logarithm of that entry."""
        array, log = _normalise(self.array, log)
        return Node(array, self.legs), log


def join(a: Node, b: Node) -> Node:
    """Contract the legs that two nodes share. The result is stored as (legs of a, legs of b)."""
    axes_a, axes_b, legs = _pairing(a.legs, b.legs)
    return Node(_contract(a.array, b.array, axes_a, axes_b), legs)
