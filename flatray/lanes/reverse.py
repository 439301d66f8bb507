"""Reverse-mode derivatives: going through a recording backwards, and recording that too.

Complex numbers are already pairs of real ones here, so each instruction needs one real rule.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from flatray.lanes import namespace as xp
from flatray.lanes.patterns import in_order
from flatray.lanes.traced import (
    COMPARISONS,
    REAL,
    Buffer,
    Recording,
    Traced,
    ancestors,
    constant,
    new,
)


def _through_basis(bar: Traced, q: Traced, a: Traced) -> Traced:
    """The adjoint of `linalg.derivatives.basis_tangent`, with the columns stored as rows."""
    turn = xp.matrix_transpose
    outside = bar - xp.matmul(xp.matmul(bar, turn(q)), q)
    r = xp.matmul(q, turn(a))
    return xp.matmul(new("invert", r.shape, REAL, (r,)), outside)


_RULES: dict[str, tuple[Callable[..., Traced] | None, ...]] = {
    "copy": (lambda bar, out, a: bar,),
    "abs": (lambda bar, out, a: xp.where(a < 0, -bar, bar),),
    "sqrt": (lambda bar, out, a: bar * 0.5 / out,),
    "log": (lambda bar, out, a: bar / a,),
    "exp": (lambda bar, out, a: bar * out,),
    "tanh": (lambda bar, out, a: bar * (1 - out * out),),
    "add": (lambda bar, out, a, b: bar, lambda bar, out, a, b: bar),
    "subtract": (lambda bar, out, a, b: bar, lambda bar, out, a, b: -bar),
    "multiply": (lambda bar, out, a, b: bar * b, lambda bar, out, a, b: bar * a),
    "divide": (lambda bar, out, a, b: bar / b, lambda bar, out, a, b: -bar * out / b),
    "where": (
        None,
        lambda bar, out, c, a, b: xp.where(c, bar, 0.0),
        lambda bar, out, c, a, b: xp.where(c, 0.0, bar),
    ),
    "sum": (lambda bar, out, a: bar[:, None].broadcast_to(a.shape),),
    "product": (
        lambda bar, out, a, b: xp.matmul(bar, b),
        lambda bar, out, a, b: xp.matmul(xp.matrix_transpose(bar), a),
    ),
    "basis": (_through_basis,),
}
"""For each operand: its cotangent, from the result's, the result and the operands."""

_CONSTANT = ("hold", "largest", *COMPARISONS)
"""`largest` only finds a scale, which its users take out and put back."""


def _result_shape(buffer: Buffer) -> tuple[int, ...]:
    first = buffer.operands[0].shape
    if buffer.operation == "product":
        return *first[:2], buffer.operands[1].shape[1]
    return first[:1] if buffer.operation == "sum" else first


def _onto_buffer(bar: Traced, x: Traced) -> Traced:
    """The cotangent of a view `x` as that of its buffer: the sum over each entry's readers."""
    size = x.buffer.size

    def readers(at: np.ndarray) -> Traced:
        at = at.ravel()
        order, counts = np.argsort(at, kind="stable"), np.bincount(at, minlength=size)
        table = np.full((size, counts.max()), len(at))
        table[at[order], np.arange(len(at)) - (np.cumsum(counts) - counts)[at[order]]] = order
        return constant(table.ravel())

    table, flat = x.at.remember(("readers", size), readers), bar.reshape((-1,))
    if len(table) > len(flat):
        flat = xp.concat([flat, constant(np.zeros(1))])
    return xp.sum(xp.take(flat, table, 0).reshape((size, -1)), axis=1)


def vjp(function: Callable[..., Any], inputs: Sequence[Traced]) -> tuple[Any, Callable[..., Any]]:
    """See `flatray.backend.autodiff.vjp`."""
    leaves = [new("copy", x.shape, REAL, (x,)) for x in inputs]
    inlining, Recording.inlining = Recording.inlining, True
    outputs, others = function(leaves)
    Recording.inlining = inlining
    buffers, varying = ancestors(outputs, leaves[0].buffer.number), {x.buffer for x in leaves}
    steps = []
    for buffer in buffers:
        if buffer.operation not in _CONSTANT and any(x.buffer in varying for x in buffer.operands):
            varying.add(buffer)
            steps.append(buffer)

    def pull_back(cotangents: Sequence[Traced]) -> list[Traced]:
        bars: dict[Buffer, Traced] = {}

        def add(bar: Traced, x: Traced) -> None:
            bar = _onto_buffer(bar, x)
            bars[x.buffer] = bars[x.buffer] + bar if x.buffer in bars else bar

        for bar, x in zip(cotangents, outputs, strict=True):
            add(bar, x)
        for buffer in reversed(steps):
            if buffer in bars:
                _step(buffer, bars.pop(buffer), varying, add)
        return [bars.get(x.buffer, xp.zeros_like(x)).reshape(x.shape) for x in leaves]

    return others, pull_back


def _step(buffer: Buffer, bar: Traced, varying: set[Buffer], add: Callable[..., None]) -> None:
    if buffer.operation == "concat":
        for x in buffer.operands:
            own, bar = bar[: x.at.size], bar[x.at.size :]
            if x.buffer in varying:
                add(own, x)
        return
    if buffer.operation not in _RULES:
        raise NotImplementedError(f"A recorded {buffer.operation!r} has no derivative.")
    shape = _result_shape(buffer)
    out = Traced(buffer, in_order(shape), REAL)
    for rule, x in zip(_RULES[buffer.operation], buffer.operands, strict=True):
        if rule is not None and x.buffer in varying:
            add(rule(bar.reshape(shape), out, *buffer.operands), x)
