"""The range of each integer in a recording. The kernels keep integers as floats.

A range follows from those of the operands, and in the end from the arguments of a call. So a
recording holds no assumption about its numbers, and each call is checked.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from flatray.lanes.traced import BOOL, INTEGER, Buffer, Traced

Range: TypeAlias = tuple[int, int]
"""The least and the greatest value."""


def range_of(x: np.ndarray) -> Range:
    return (int(x.min()), int(x.max())) if x.size and x.dtype.kind in "biu" else (0, 0)


def _size(*ranges: Range) -> int:
    return max(max(-low, high) for low, high in ranges)


def _hull(*ranges: Range) -> Range:
    return min(low for low, _ in ranges), max(high for _, high in ranges)


def _product(a: Range, b: Range) -> Range:
    return min(corners := [x * y for x in a for y in b]), max(corners)


def _quotient(a: Range, b: Range) -> Range:
    return _hull((0, 0), (a[0] // b[0], a[1] // b[0])) if b[0] > 0 else (-_size(a), _size(a))


def _bits(a: Range, b: Range) -> Range:
    top = 2 ** _size(a, b).bit_length()
    return -top if min(a[0], b[0]) < 0 else 0, top - 1


_RULES: dict[str, Callable[..., Range]] = {
    **dict.fromkeys(["hold", "concat", "where", "maximum", "look_up", "gather"], _hull),
    **dict.fromkeys(["bitwise_or", "bitwise_xor"], _bits),
    "bitwise_and": lambda a, b: (0, max(0, a[1])) if a[0] >= 0 else _bits(a, b),
    "abs": lambda a: (0, _size(a)),
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "subtract": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "multiply": _product,
    "floor_divide": _quotient,
    "remainder": lambda a, b: (min(0, b[0] + 1), max(0, b[1] - 1)),
    "sum": lambda a, terms: _product(a, terms),
    "product": lambda a, b, terms: _product(_product(a, b), terms),
}


class Ranges:
    """The rules that lead from the ranges of `arguments` to all others. Equal ones count once."""

    def __init__(
        self, arguments: Sequence[Traced], buffers: Sequence[Buffer], results: Sequence[Traced]
    ) -> None:
        self._arguments = {x.buffer: k for k, x in enumerate(arguments)}
        self._rules: dict[Hashable, int] = {}
        self._passed: list[Range] | None = None
        self._follow(buffers, results, dict(self._arguments))

    def _number(self, *rule: Any) -> int:
        return self._rules.setdefault(rule, len(self._arguments) + len(self._rules))

    def _follow(
        self, buffers: Sequence[Buffer], results: Sequence[Traced], known: dict[Buffer, Any]
    ) -> list[int | None]:
        """`known` holds the number of each buffer's range. Returns those of the results."""

        def of(x: Traced) -> Any:
            if (buffer := x.buffer) not in known and buffer.operation == "constant":
                known[buffer] = self._number("fixed", *range_of(buffer.detail))
            return known.get(buffer)

        for buffer in buffers:
            name, operands = buffer.operation, buffer.operands
            if name == "call":
                routine = buffer.detail
                given = self._arguments | dict(zip(routine.inputs, map(of, operands), strict=True))
                known[buffer] = self._follow(routine.buffers, routine.outputs, given)
            elif buffer.kind > INTEGER or not operands:
                continue
            elif name == "result":
                known[buffer] = known[operands[0].buffer][buffer.detail]
            elif buffer.kind == BOOL:
                known[buffer] = self._number("fixed", 0, 1)
            else:
                if name in ("where", "look_up", "gather"):
                    operands = operands[1:] if name == "where" else operands[:1]
                numbers = list(map(of, operands))
                if name in ("sum", "product"):  # Each partial sum must be exact.
                    numbers.append(self._number("fixed", 1, operands[0].shape[-1]))
                known[buffer] = self._number(name, *numbers)
        return [of(x) for x in results]

    def stay_below(self, limit: int, given: list[Range]) -> bool:
        """Whether all integers do, in size. Mostly the arguments lie within earlier ones."""
        pairs = zip(given, self._passed or given, strict=True)
        wider = [a if a == b else _hull(a, b) for a, b in pairs]
        if wider == self._passed or self._largest(wider, limit) < limit:
            self._passed = wider
            return True
        return self._largest(given, limit) < limit

    def _largest(self, given: list[Range], limit: int) -> int:
        ranges, largest = list(given), _size((0, 0), *given)
        rule: Any
        for rule in self._rules:
            name, *numbers = rule
            if name == "fixed":
                found = numbers[0], numbers[1]
            else:
                found = _RULES[name](*(operands := [ranges[k] for k in numbers]))
                if name == "remainder":  # It takes away a multiple that may lie further out.
                    largest = max(largest, sum(map(_size, operands)))
            ranges.append(found)
            if (largest := max(largest, _size(found))) >= limit:
                break
        return largest
