"""What every lowering writes beside its instructions: tables, and the list of shared numbers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from flatray.lanes.patterns import Pattern
from flatray.lanes.processor import aligned
from flatray.lanes.traced import Buffer, NotRecordable

Method = TypeVar("Method", bound=Callable[..., Any])

_BEYOND_THE_END = 32
"""The numbers that a kernel may read there."""


class Source(NamedTuple):
    """Shared numbers: a constant, or an argument and a start in it; which entries; and where to."""

    origin: np.ndarray | tuple[int, int]
    entries: np.ndarray
    start: int

    @classmethod
    def of(cls, buffer: Buffer, at: Pattern, start: int) -> "Source":
        entries = at.remember("entries", lambda at: at.astype(np.intp, "C").ravel())
        return cls(buffer.detail, entries, start)


def packed(sources: list[Source], arguments: list[np.ndarray], dtype: str) -> np.ndarray:
    end = sources[-1].start + len(sources[-1].entries) if sources else 0
    found = aligned(end + _BEYOND_THE_END, dtype)
    found[:] = 0
    for x, entries, start in sources:
        numbers = arguments[x[0]][x[1] :] if isinstance(x, tuple) else x
        found[start : start + len(entries)] = numbers.take(entries, mode="wrap")
    return found


def as_words(numbers: Any) -> np.ndarray:
    if (numbers := np.asarray(numbers)).max() >= 2**32:
        raise NotRecordable("An array is too large for the compiled kernels.")
    return numbers.astype(np.uint32)


def once(method: Method) -> Method:
    @functools.wraps(method)
    def remembered(self: "Tables", *args: Any) -> Any:
        if (found := self.known.get(key := (method, *args))) is None:
            found = self.known[key] = method(self, *args)
        return found

    return remembered  # type: ignore[return-value]


class Tables:
    """Each array in the `pool` starts at a multiple of `alignment`."""

    def __init__(self, alignment: int = 1) -> None:
        self.known: dict[Any, Any] = {}
        self.pool: list[Source] = []
        self._tables: list[np.ndarray] = [np.zeros(0, np.uint32)]
        self._alignment, self._length, self.pool_size = alignment, 0, 0

    def add(self, *parts: Any) -> int:
        """Returns the position of the new table."""
        self._tables.append(table := as_words(np.concatenate(list(map(np.ravel, parts)))))
        self._length += len(table)
        return self._length - len(table)

    def words(self) -> np.ndarray:
        return np.concatenate(self._tables)

    @once
    def in_pool(self, buffer: Buffer, at: Pattern) -> int:
        self.pool.append(Source.of(buffer, at, self.pool_size))
        self.pool_size += at.size + -at.size % self._alignment
        return self.pool[-1].start
