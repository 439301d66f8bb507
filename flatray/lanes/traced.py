"""The array of the recorder. It holds addresses instead of numbers, and notes each operation.

A function is recorded with a batch of one sample. Integers and booleans are kept as floats, and
`ranges.py` makes sure that these hold them exactly. A complex array is a real one with a hidden
last axis of length 2.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from flatray.lanes.patterns import Pattern, forget_patterns, in_order

Shape: TypeAlias = tuple[int, ...]

BOOL, INTEGER, REAL, COMPLEX = range(4)
_KINDS = {"b": BOOL, "i": INTEGER, "u": INTEGER, "f": REAL, "c": COMPLEX}
COMPARISONS = ("equal", "not_equal", "less", "less_equal")
_KIND_OF_RESULT = {
    **dict.fromkeys(COMPARISONS, BOOL),
    **dict.fromkeys(["divide", "sqrt", "log", "exp", "tanh", "sin"], REAL),
}
_POWERS = 2 ** np.arange(53)
_numbers = itertools.count()


class NotRecordable(ValueError):
    """The kernels could not compute this exactly as the eager code does."""


class Recording:
    """What lasts for one recording. There is only one at a time."""

    dtype = "float64"
    memo: dict[Hashable, Any] = {}  # noqa: RUF012
    inlining = False
    """Within a subroutine, or a function to be differentiated, subroutines are plain functions."""

    @classmethod
    @contextmanager
    def of(cls, dtype: str) -> Iterator[None]:
        cls.dtype = dtype
        try:
            yield
        finally:
            cls.memo.clear()
            cls.inlining = False
            forget_patterns()


class Buffer:
    """The result of an operation; or an "input", a "shared" array or a "constant"."""

    __slots__ = ("detail", "is_shared", "kind", "number", "operands", "operation", "size")

    def __init__(
        self, operation: str, size: int, kind: int, operands: tuple["Traced", ...], detail: Any
    ) -> None:
        self.operation, self.size, self.kind = operation, size, kind
        self.operands, self.detail, self.number = operands, detail, next(_numbers)
        self.is_shared = operation in ("shared", "constant")


def ancestors(results: Sequence["Traced"], since: int = 0) -> list[Buffer]:
    """The buffers that results depend on, in the order in which they were made."""
    found, pending = set(), list(results)
    while pending:
        if (buffer := pending.pop().buffer) not in found and buffer.number >= since:
            found.add(buffer)
            pending += buffer.operands
    return sorted(found, key=operator.attrgetter("number"))


class Routine:
    """A function that is recorded once, and called from many places."""

    def __init__(self, inputs: list["Traced"], outputs: list["Traced"]) -> None:
        self.inputs, self.outputs = [x.buffer for x in inputs], outputs
        self.buffers = ancestors(outputs)
        self.calls = any(x.operation == "call" for x in self.buffers)


def kind_of(dtype: Any) -> int:
    return _KINDS[np.dtype(dtype).kind]


def new(
    operation: str, shape: Shape, kind: int, operands: tuple["Traced", ...] = (), detail: Any = None
) -> "Traced":
    at = in_order((*shape, 2) if kind == COMPLEX else shape)
    return Traced(Buffer(operation, at.size, kind, operands, detail), at, kind)


def computed(
    operation: str, shape: Shape, kind: int, operands: tuple["Traced", ...], detail: Any = None
) -> "Traced":
    """`new`, unless the same has been computed before."""
    key = (operation, shape, kind, detail, *[(x.buffer, x.at) for x in operands])
    if (found := Recording.memo.get(key)) is None:
        found = Recording.memo[key] = new(operation, shape, kind, operands, detail)
    return found


def as_floats(x: np.ndarray) -> np.ndarray:
    """The numbers of a host array in the order of its buffer."""
    x = x.ravel()
    return x.view(x.real.dtype) if x.dtype.kind == "c" else x


def constant(x: Any) -> "Traced":
    if type(x) is Traced:
        return x
    key: Any = (type(x), x or repr(x)) if np.isscalar(x) else (x.shape, x.dtype, x.tobytes())
    if (found := Recording.memo.get(key)) is None:
        x = np.asarray(x)
        found = Recording.memo[key] = new("constant", x.shape, kind_of(x.dtype), (), as_floats(x))
    return found


@functools.cache
def broadcast_shapes(*shapes: Shape) -> Shape:
    return np.broadcast_shapes(*shapes)


def elementwise(name: str, *given: Any) -> "Traced":
    """One instruction on real arrays, unless all are constants."""
    operands = [x if type(x) is Traced else constant(x) for x in given]
    shape, kind, varies = operands[0].shape, BOOL, False
    for x in operands:
        if x.shape != shape:
            shape = broadcast_shapes(shape, x.shape)
        if x.kind > kind:
            kind = x.kind
        varies |= x.buffer.operation != "constant"
    if kind == COMPLEX:
        raise NotRecordable(f"The kernels have no {name} of complex numbers.")
    if not varies:
        with np.errstate(all="ignore"):
            return constant(np.asarray(getattr(np, name)(*(x.host for x in operands))))
    operands = [x if x.shape == shape else x.broadcast_to(shape) for x in operands]
    return computed(name, shape, _KIND_OF_RESULT.get(name, kind), tuple(operands))


def _is_complex(x: Any) -> bool:
    return x.kind == COMPLEX if type(x) is Traced else np.iscomplexobj(x)


def _on_integers(name: str, on_booleans: str = "") -> Callable[[Any, Any], "Traced"]:
    def method(self: "Traced", other: Any) -> "Traced":
        kind = max(self.kind, constant(other).kind)
        if kind > INTEGER:
            raise NotRecordable(f"The kernels have {name} for integers only.")
        if kind == BOOL and on_booleans:
            return elementwise(on_booleans, self, other)
        return elementwise(name, self.as_kind(INTEGER), other)

    return method


def _power_of_two(shift: Any) -> "Traced":
    shift = constant(shift)
    if shift.buffer.operation != "constant" or not np.isin(shift.host, range(53)).all():
        raise NotRecordable("The kernels shift only by a fixed number of bits, from 0 to 52.")
    return constant(2 ** shift.host.astype(np.int64))


def _reflected(method: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda self, other: method(constant(other), self)


class Traced:
    """Element i is entry `at[i]` of `buffer`."""

    __slots__ = ("at", "buffer", "kind", "shape")
    __array_ufunc__ = None  # A host array on the left leaves the arithmetic to us.
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, buffer: Buffer, at: Pattern, kind: int) -> None:
        self.buffer, self.at, self.kind = buffer, at, kind
        self.shape: Shape = at.shape[:-1] if kind == COMPLEX else at.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> str:
        wide = "complex64" if Recording.dtype == "float32" else "complex128"
        return ("bool", "int64", Recording.dtype, wide)[self.kind]

    @property
    def host(self) -> np.ndarray:
        """The numbers of a real constant."""
        return self.buffer.detail[self.at.array].astype((bool, np.int64, float)[self.kind])

    def __bool__(self) -> bool:
        raise TypeError("A recorded array holds no numbers, so nothing can branch on it.")

    def __len__(self) -> int:
        return self.shape[0]

    # Views

    def view(self, key: Hashable, change: Callable[[np.ndarray], Any]) -> "Traced":
        """`change` rearranges the addresses, hidden axis included."""
        key = key, self.kind == COMPLEX
        at = self.at.derived.get(key) or self.at.derive(key, change)
        return Traced(self.buffer, at, self.kind)

    @property
    def _hidden(self) -> Shape:
        return (2,) if self.kind == COMPLEX else ()

    def reshape(self, shape: Shape) -> "Traced":
        if shape == self.shape:
            return self
        return self.view(("reshape", shape), lambda at: at.reshape(shape + self._hidden))

    def broadcast_to(self, shape: Shape) -> "Traced":
        if shape == self.shape:
            return self
        return self.view(("spread", shape), lambda at: np.broadcast_to(at, shape + self._hidden))

    def permuted(self, axes: Shape) -> "Traced":
        return self.view(
            ("permute", axes), lambda at: at.transpose(axes + (-1,) * len(self._hidden))
        )

    def __getitem__(self, key: Any) -> "Traced":
        key = key if type(key) is tuple else (key,)
        name = tuple([(k.start, k.stop, k.step) if type(k) is slice else k for k in key])
        return self.view(("index", name), lambda at: at[(*key, *[slice(None)] * len(self._hidden))])

    def as_kind(self, kind: int) -> "Traced":
        """The same addresses, read as another kind. REAL shows a complex array's hidden axis."""
        return self if kind == self.kind else Traced(self.buffer, self.at, kind)

    @property
    def pairs(self) -> "Traced":
        """Real and imaginary parts (..., 2)."""
        if self.kind == COMPLEX:
            return self.as_kind(REAL)
        return elementwise("where", np.array([True, False]), self[..., None], 0.0)

    # Arithmetic

    def _linear(self, name: str, other: Any) -> "Traced":
        if type(other) in (int, float) and other == 0 and self.kind >= constant(other).kind:
            return self
        if self.kind == COMPLEX or _is_complex(other):
            return elementwise(name, self.pairs, constant(other).pairs).as_kind(COMPLEX)
        if self.kind == BOOL == constant(other).kind:
            if name == "subtract":
                raise NotRecordable("Booleans have no difference.")
            return self | other
        return elementwise(name, self, other)

    def __add__(self, other: Any) -> "Traced":
        return self._linear("add", other)

    def __sub__(self, other: Any) -> "Traced":
        return self._linear("subtract", other)

    def __neg__(self) -> "Traced":
        return self * -1

    def __mul__(self, other: Any) -> "Traced":
        if type(other) is int and other == 1:
            return self.as_kind(max(self.kind, INTEGER))
        a, b = self, constant(other)
        if a.kind < b.kind:
            a, b = b, a
        if a.kind != COMPLEX:
            return elementwise("multiply", a, b)
        if b.kind != COMPLEX:
            return (a.pairs * b[..., None]).as_kind(COMPLEX)
        turned = b.pairs[..., 1:] * np.array([-1.0, 1.0])
        return (a.pairs * b.pairs[..., :1] + a.pairs[..., ::-1] * turned).as_kind(COMPLEX)

    def __truediv__(self, other: Any) -> "Traced":
        other = constant(other)
        if other.kind == COMPLEX:
            size = abs(other)
            return self * (other.conj() / size) / size
        if self.kind == COMPLEX:
            return (self.pairs / other[..., None]).as_kind(COMPLEX)
        return elementwise("divide", self, other)

    def __mod__(self, other: Any) -> "Traced":
        other = constant(other)
        if max(self.kind, other.kind) > INTEGER and not (
            other.buffer.operation == "constant" and np.isin(other.host, _POWERS).all()
        ):
            raise NotRecordable("The kernels reduce floats only modulo a fixed power of two.")
        return elementwise("remainder", self.as_kind(max(self.kind, INTEGER)), other)

    def __lshift__(self, other: Any) -> "Traced":
        return (self | 0) * _power_of_two(other)

    def __rshift__(self, other: Any) -> "Traced":
        return self // _power_of_two(other)

    def __abs__(self) -> "Traced":
        if self.kind != COMPLEX:
            return elementwise("abs", self)
        scale = self.pairs.largest()  # The squares alone could overflow or vanish.
        scaled = self.pairs / scale[..., None]
        return scale * elementwise("sqrt", (scaled * scaled).reduced("sum"))

    def conj(self) -> "Traced":
        if self.kind != COMPLEX:
            return self
        return (self.pairs * np.array([1.0, -1.0])).as_kind(COMPLEX)

    def reduced(self, name: str) -> "Traced":
        """Along the last axis of a real array."""
        rows = self.reshape((math.prod(self.shape[:-1]), self.shape[-1]))
        return computed(name, self.shape[:-1], max(self.kind, INTEGER), (rows,))

    def largest(self) -> "Traced":
        """Of real and imaginary parts along the last axis, raised so that it divides."""
        parts = self.as_kind(REAL).reshape((*self.shape[:-1], -1))
        return parts.reduced("largest") + float(np.finfo(Recording.dtype).smallest_normal)

    __and__ = __rand__ = _on_integers("bitwise_and", "multiply")
    __or__ = __ror__ = _on_integers("bitwise_or", "maximum")
    __xor__ = __rxor__ = _on_integers("bitwise_xor", "not_equal")
    __floordiv__ = _on_integers("floor_divide")
    __radd__, __rmul__ = __add__, __mul__
    __rsub__, __rtruediv__ = _reflected(__sub__), _reflected(__truediv__)
    __rmod__, __rfloordiv__ = _reflected(__mod__), _reflected(__floordiv__)

    def __invert__(self) -> "Traced":
        return self ^ (-1 if self.kind else True)

    def __eq__(self, other: Any) -> "Traced":  # type: ignore[override]
        if self.kind == COMPLEX or _is_complex(other):
            same = self.pairs == constant(other).pairs
            return same[..., 0] & same[..., 1]
        return elementwise("equal", self, other)

    def __ne__(self, other: Any) -> "Traced":  # type: ignore[override]
        if self.kind == COMPLEX or _is_complex(other):
            return ~(self == other)
        return elementwise("not_equal", self, other)

    def __lt__(self, other: Any) -> "Traced":
        return elementwise("less", self, other)

    def __le__(self, other: Any) -> "Traced":
        return elementwise("less_equal", self, other)

    __gt__, __ge__ = _reflected(__lt__), _reflected(__le__)
