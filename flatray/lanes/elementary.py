"""Logarithm, exponential and sine of whole vectors. The C library would take one lane at a time."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir

from flatray.lanes.ir import WORD, Value

# The first part has few bits, so that its product with an exponent is exact.
_LN2 = (0.693359375, -2.121944400546905827679e-4)


def _format(x: Value) -> tuple[np.finfo, ir.VectorType]:
    info = np.finfo(np.float32 if x.raw.type.element == ir.FloatType() else np.float64)
    return info, ir.VectorType(ir.IntType(info.bits), x.raw.type.count)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = x.like(coefficient).plus_product(total, x)
    return total


def integers(x: Value) -> Value:
    """Rounded towards zero. `x` must fit 32 bits."""
    return x.cast("fptosi", ir.VectorType(WORD, x.raw.type.count))


def floor(x: Value) -> Value:
    """Adding a large number rounds to an integer. Beyond it, all floats are integers."""
    large = 2.0 ** _format(x)[0].nmant
    shift = x.like(-large).chosen(x < 0, large)
    nearest = (x + shift - shift).chosen(abs(x) < large, x)
    return (nearest - 1).chosen(nearest > x, nearest)


def on_bits(combine: Callable[[Value, Value], Value], a: Value, b: Value) -> Value:
    """For floats that hold integers."""
    bits = _format(a)[1]
    return combine(a.cast("fptosi", bits), b.cast("fptosi", bits)).cast("sitofp", a.raw.type)


def log(x: Value) -> Value:
    """With x = 2^e m and m near 1, log m = 2 artanh((m - 1) / (m + 1))."""
    info, bits = _format(x)
    subnormal = x < float(info.smallest_normal)
    raw = (x * 2.0**64).chosen(subnormal, x).cast("bitcast", bits)
    exponent = (raw - x.like(math.sqrt(0.5)).cast("bitcast", bits)) >> info.nmant
    m = (raw - (exponent << info.nmant)).cast("bitcast", x.raw.type)
    e = exponent.cast("sitofp", x.raw.type) - x.like(64).chosen(subnormal, 0)
    s = (m - 1) / (m + 1)
    series = s * _polynomial(s * s, [2 / (2 * k + 1) for k in range(info.nmant // 5 + 1)])
    result = series.plus_product(e, x.like(_LN2[1])).plus_product(e, x.like(_LN2[0]))
    special = x.like(-math.inf).chosen(x.equals(0), x.like(math.nan).chosen(x < 0, x))
    return result.chosen((x > 0) & (x < math.inf), special)


def exp(x: Value) -> Value:
    """With x = n log 2 + r, exp x = 2^n exp r. Two factors 2^(n/2) overflow only if it does."""
    info, bits = _format(x)
    limit = float(info.maxexp)
    bounded = x.larger(-limit).smaller(limit)
    n = floor(bounded * (1 / math.log(2)) + 0.5)
    r = bounded.plus_product(n, x.like(-_LN2[0])).plus_product(n, x.like(-_LN2[1]))
    result = _polynomial(r, [1 / math.factorial(k) for k in range(info.nmant // 5 + 4)])
    whole = integers(n).cast("sext", bits)
    for part in (whole >> 1, whole - (whole >> 1)):
        result = result * ((part + (info.maxexp - 1)) << info.nmant).cast("bitcast", x.raw.type)
    return result.chosen(x.equals(x), x)


def sin(x: Value) -> Value:
    """With x = n pi + r, sin x = (-1)^n sin r. The error grows as eps |x|."""
    n = floor(x * (1 / math.pi) + 0.5)
    r = x.plus_product(n, x.like(-math.pi))
    terms = range(_format(x)[0].nmant // 5 + 3)
    series = _polynomial(r * r, [(-1) ** k / math.factorial(2 * k + 1) for k in terms])
    return r * series * ((n - floor(n * 0.5) * 2) * -2 + 1)
