"""The arrays within nested tuples, lists and containers, apart from all else about them."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from flatray.lanes.traced import Traced

_LEAF = object()


def flatten(tree: Any, kind: type = Traced) -> tuple[list[Any], Hashable]:
    """The arrays of NumPy and of this `kind`, and a structure for `unflatten`."""
    leaves: list[Any] = []
    return leaves, _visit(tree, kind, leaves)


def _visit(x: Any, kind: type, leaves: list[Any]) -> Any:
    if type(x) is np.ndarray or isinstance(x, kind):
        leaves.append(x)
        return _LEAF
    if hasattr(x, "tree_flatten"):
        children, rest = x.tree_flatten()
    elif isinstance(x, (tuple, list)):
        children, rest = x, None
    else:
        return None, x, ()
    return type(x), rest, tuple([_visit(child, kind, leaves) for child in children])


def unflatten(structure: Hashable, leaves: Sequence[Any]) -> Any:
    return _build(structure, iter(leaves))


def _build(structure: Any, leaves: Iterator[Any]) -> Any:
    if structure is _LEAF:
        return next(leaves)
    cls, rest, children = structure
    if cls is None:
        return rest
    children = [_build(child, leaves) for child in children]
    if hasattr(cls, "tree_unflatten"):
        return cls.tree_unflatten(rest, children)
    make: Callable[[list[Any]], Any] = getattr(cls, "_make", cls)
    return make(children)


class Flattened:
    """Stands for a large tree that never changes, so that it is walked and hashed only once."""

    def __init__(self, tree: Any) -> None:
        self._leaves, structure = flatten(tree)
        self._structure = _Hashed(structure, hash(structure))

    def tree_flatten(self) -> tuple[list[Any], Hashable]:
        return self._leaves, self._structure

    @staticmethod
    def tree_unflatten(structure: "_Hashed", leaves: list[Any]) -> Any:
        return unflatten(structure.value, leaves)


class _Hashed(NamedTuple):
    value: Hashable
    number: int

    def __hash__(self) -> int:
        return self.number
