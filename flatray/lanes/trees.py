"""The arrays within nested tuples, lists and containers, apart from all else about them."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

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
