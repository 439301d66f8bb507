"""Arrays of addresses. Reshaping, permuting and slicing a recorded array change only these."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np


class Pattern:
    """Positions within a buffer. Patterns that were derived alike are one object, so each
    derivation is worked out once, and instructions that read alike share their tables."""

    __slots__ = ("array", "derived", "shape", "size")

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.shape, self.size = array, array.shape, array.size
        self.derived: dict[Hashable, Any] = {}

    def remember(self, key: Hashable, make: Callable[[np.ndarray], Any]) -> Any:
        try:
            return self.derived[key]
        except KeyError:
            return self.derived.setdefault(key, make(self.array))

    def derive(self, key: Hashable, change: Callable[[np.ndarray], Any]) -> "Pattern":
        if (found := self.derived.get(key)) is None:
            found = self.derived[key] = pattern(np.asarray(change(self.array)))
        return found


_known: dict[tuple[tuple[int, ...], int], list[Pattern]] = {}
_in_order: dict[tuple[int, ...], Pattern] = {}


def pattern(array: np.ndarray) -> Pattern:
    sample = array if array.size < 512 else array.flat[:: array.size // 256 | 1]
    alike = _known.setdefault((array.shape, hash(sample.tobytes())), [])
    for known in alike:
        if (known.array == array).all():
            return known
    alike.append(Pattern(array))
    return alike[-1]


def in_order(shape: tuple[int, ...]) -> Pattern:
    """A whole buffer, row by row."""
    if shape not in _in_order:
        _in_order[shape] = pattern(np.arange(math.prod(shape), dtype=np.int32).reshape(shape))
    return _in_order[shape]


def forget_patterns() -> None:
    for alike in _known.values():
        for known in alike:
            known.derived.clear()  # They refer to each other.
    _known.clear()
    _in_order.clear()
