"""Arrays of addresses. Reshaping, permuting and slicing a recorded array change only these."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np


class Pattern:
    """Positions within a buffer. Patterns that were derived alike are one object, so each
    derivation is worked out once, and instructions that read alike share their tables."""

    __slots__ = ("_derived", "array", "shape")

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.shape = array, array.shape
        self._derived: dict[Hashable, Any] = {}

    def remember(self, key: Hashable, make: Callable[[np.ndarray], Any]) -> Any:
        try:
            return self._derived[key]
        except KeyError:
            return self._derived.setdefault(key, make(self.array))

    def derive(self, key: Hashable, change: Callable[[np.ndarray], Any]) -> "Pattern":
        return self.remember(key, lambda array: _interned(np.asarray(change(array))))


_known: dict[tuple[tuple[int, ...], int], list[Pattern]] = {}
_in_order: dict[tuple[int, ...], Pattern] = {}


def _interned(array: np.ndarray) -> Pattern:
    alike = _known.setdefault((array.shape, hash(array.tobytes())), [])
    for pattern in alike:
        if np.array_equal(pattern.array, array):
            return pattern
    alike.append(Pattern(array))
    return alike[-1]


def in_order(shape: tuple[int, ...]) -> Pattern:
    """A whole buffer, row by row."""
    if shape not in _in_order:
        _in_order[shape] = _interned(np.arange(math.prod(shape), dtype=np.int32).reshape(shape))
    return _in_order[shape]


def forget_patterns() -> None:
    for alike in _known.values():
        for pattern in alike:
            pattern._derived.clear()  # They refer to each other.
    _known.clear()
    _in_order.clear()
