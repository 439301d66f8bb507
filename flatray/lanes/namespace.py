"""The part of the array API that recorded functions may use."""

import builtins
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from flatray.lanes.patterns import in_order, pattern
from flatray.lanes.traced import (
    BOOL,
    COMPLEX,
    INTEGER,
    REAL,
    NotRecordable,
    Shape,
    Traced,
    broadcast_shapes,
    computed,
    constant,
    elementwise,
    kind_of,
)

abs = Traced.__abs__
conj = Traced.conj
permute_dims = Traced.permuted
broadcast_to = Traced.broadcast_to
reshape = Traced.reshape
log, sqrt, tanh = (functools.partial(elementwise, name) for name in ("log", "sqrt", "tanh"))


def exp(x: Traced) -> Traced:
    if constant(x).kind != COMPLEX:
        return elementwise("exp", x)
    turn = elementwise("sin", x.pairs[..., 1:] + np.array([math.pi / 2, 0]))
    return (elementwise("exp", x.pairs[..., :1]) * turn).as_kind(COMPLEX)


def astype(x: Traced, dtype: str, copy: bool = False) -> Traced:
    kind = kind_of(dtype)
    if kind == BOOL < x.kind:
        return x != 0
    # Narrow integers would wrap around.
    if kind < x.kind or (kind == INTEGER and np.dtype(dtype) != np.int64):
        raise NotRecordable(f"A recorded {x.dtype} array cannot become {dtype}.")
    return x.pairs.as_kind(COMPLEX) if kind == COMPLEX else x.as_kind(kind)


def arange(stop: int, device: Any = None) -> Traced:
    return constant(np.arange(stop))


def full_like(x: Traced, value: float) -> Traced:
    return constant(np.asarray(value, x.dtype)).broadcast_to(x.shape)


def zeros_like(x: Traced) -> Traced:
    return full_like(x, 0)


def ones_like(x: Traced) -> Traced:
    return full_like(x, 1)


def real(x: Traced) -> Traced:
    return x.pairs[..., 0] if x.kind == COMPLEX else x


def imag(x: Traced) -> Traced:
    return x.pairs[..., 1] if x.kind == COMPLEX else zeros_like(x)


def isfinite(x: Traced) -> Traced:
    return x.as_kind(max(x.kind, REAL)) * 0.0 == 0


def where(condition: Traced, a: Any, b: Any) -> Traced:
    condition, a, b = constant(condition), constant(a), constant(b)
    if condition.kind != BOOL:
        condition = condition != 0
    if COMPLEX in (a.kind, b.kind):
        return elementwise("where", condition[..., None], a.pairs, b.pairs).as_kind(COMPLEX)
    return elementwise("where", condition, a, b)


@functools.cache
def _moved(ndim: int, source: int, destination: int) -> Shape:
    axes = list(range(ndim))
    axes.insert(destination % ndim, axes.pop(source))
    return tuple(axes)


def moveaxis(x: Traced, source: int, destination: int) -> Traced:
    return x if source == destination else x.permuted(_moved(len(x.shape), source, destination))


def matrix_transpose(x: Traced) -> Traced:
    return moveaxis(x, -1, -2)


def sum(x: Traced, axis: int, keepdims: bool = False) -> Traced:
    axis %= x.ndim
    parts = moveaxis(x.as_kind(min(x.kind, REAL)), axis, -1)
    total = parts[..., 0] if parts.shape[-1] == 1 else parts.reduced("sum")
    total = total.as_kind(max(x.kind, INTEGER))
    return total.reshape((*x.shape[:axis], 1, *x.shape[axis + 1 :])) if keepdims else total


def cumulative_sum(x: Traced, axis: int) -> Traced:
    x = moveaxis(x.as_kind(max(x.kind, INTEGER)), axis, 0)
    return stack(list(itertools.accumulate(x[k] for k in range(len(x)))), axis)


def concat(arrays: Sequence[Traced], axis: int = 0) -> Traced:
    kind = max(x.kind for x in arrays)
    if len(arrays) == 1:
        return arrays[0]
    parts = tuple(moveaxis(x, axis, 0) for x in arrays)
    shape = (builtins.sum(map(len, parts)), *parts[0].shape[1:])
    parts = tuple(x.pairs for x in parts) if kind == COMPLEX else parts
    return moveaxis(computed("concat", shape, kind, parts), 0, axis)


def stack(arrays: Sequence[Traced], axis: int = 0) -> Traced:
    return moveaxis(concat([x[None, ...] for x in arrays]), 0, axis)


def take(x: Traced, indices: Traced, axis: int) -> Traced:
    axis %= len(x.shape)
    if indices.kind > INTEGER or len(indices.shape) != 1:
        raise NotRecordable("Positions must be a vector of integers.")
    if indices.buffer.operation == "constant":
        x = _own_part(x)
        return x.view((indices.buffer, indices.at, axis), lambda at: at.take(indices.host, axis))
    x = moveaxis(x, axis, 0)
    rows, shape = x.as_kind(REAL).reshape((x.shape[0], -1)), indices.shape + x.shape[1:]
    indices, starts = _without_starts(indices, x.shape[0])
    operation = "look_up" if x.buffer.is_shared else "gather"
    return moveaxis(computed(operation, shape, x.kind, (rows, indices), starts), 0, axis)


def _own_part(x: Traced) -> Traced:
    """A stretch of a shared array as a buffer, so that like tensors of a stack share patterns."""
    if x.buffer.operation != "shared" or x.buffer.kind < REAL or x.at.size in (0, x.buffer.size):
        return x
    start, whole = int(x.at.array.flat[0]), in_order(x.at.shape)
    if not x.at.remember("is a stretch", lambda at: (at - start == whole.array).all()):
        return x
    position, first = x.buffer.detail
    return computed("shared", x.shape, x.kind, (), (position, first + start))


def _without_starts(indices: Traced, count: int) -> tuple[Traced, Any]:
    """Row numbers as a varying part and fixed starts, whose sum a float need not hold."""
    if indices.buffer.operation == "add":
        for x, fixed in itertools.permutations(indices.buffer.operands):
            if fixed.buffer.operation == "constant":
                starts = fixed.host.take(indices.at.array).astype(np.int64)
                if ((starts >= 0) & (starts < count)).all():
                    own = x.view(("entries", indices.at), lambda at: at.take(indices.at.array))
                    return own, pattern(starts)
    return indices, None


def matmul(a: Traced, b: Traced) -> Traced:
    if a.kind == b.kind == BOOL:
        return matmul(a.as_kind(INTEGER), b) != 0
    if a.shape[-2] < b.shape[-1]:  # The kernel keeps a piece of `a` in the cache, and rereads `b`.
        return matrix_transpose(matmul(matrix_transpose(b), matrix_transpose(a)))
    batch, (m, k), n = broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2:], b.shape[-1]
    if COMPLEX in (a.kind, b.kind):
        rows = a.pairs.reshape((*a.shape[:-1], 2 * k))
        product = matmul(rows, _as_real_matrix(b))
        return product.reshape((*batch, m, n, 2)).as_kind(COMPLEX)
    count = math.prod(batch)
    left = a.broadcast_to((*batch, m, k)).reshape((count, m, k))
    right = matrix_transpose(b).broadcast_to((*batch, n, k)).reshape((count, n, k))
    return computed("product", (*batch, m, n), max(a.kind, b.kind), (left, right))


def _as_real_matrix(x: Traced) -> Traced:
    """(..., k, n) as (..., 2 k, 2 n), with the block [[re, im], [-im, re]] for each entry."""
    blocks = x.pairs.view("blocks", lambda at: at[..., [[0, 1], [1, 0]]].swapaxes(-2, -3))
    blocks = blocks * np.array([[[1.0, 1.0]], [[-1.0, 1.0]]])
    return blocks.reshape((*x.shape[:-2], 2 * x.shape[-2], 2 * x.shape[-1]))


def basis(x: Traced) -> Traced:
    """Orthonormal columns whose span holds those of `x` (..., m, n)."""
    *batch, m, n = x.shape
    columns, parts = matrix_transpose(x), 1
    if x.kind == COMPLEX:
        columns, parts = _as_real_matrix(columns), 2
    shape: Shape = (math.prod(batch), parts * n, parts * m)
    found = computed("basis", shape, REAL, (columns.reshape(shape),), parts)[:, ::parts, :]
    return matrix_transpose(found.reshape((*batch, n, m, *[2] * (parts - 1))).as_kind(x.kind))
