"""Scalars as operands: one number, or a flat array of rank 0 with one number per sample."""

from typing import Any

import numpy as np

from flatray.array.execute import common_batch
from flatray.array.stored import Stored
from flatray.backend import Array, backend_of
from flatray.structure.layout import Layout

PLAIN = Layout(1, (), False, (), ())
"""The layout of one number per sample, with no symmetry."""


def is_scalar(value: Any) -> bool:
    return isinstance(value, int | float | complex) or getattr(value, "ndim", None) == 0


def check_same_backend(a: Array, b: Array) -> None:
    ours, theirs = backend_of(a), backend_of(b)
    if ours is not theirs:
        raise TypeError(
            f"Cannot combine a {ours.name} array with a {theirs.name} array. "
            "Move both to one backend first, with `.to(backend=...)`."
        )


def operand(value: Any, like: Array, own_axes: int) -> Any:
    """A scalar, ready to combine with `like`, whose last `own_axes` axes are not batch axes."""
    if isinstance(value, Stored) and not value.ndim:
        check_same_backend(like, value.matrices)
        common_batch(tuple(like.shape[: like.ndim - own_axes]), value.batch_shape)
        return backend_of(like).reshape(value.matrices, value.batch_shape + (1,) * own_axes)
    if not is_scalar(value):
        raise TypeError(
            f"Expected a scalar, not a {type(value).__name__} of shape "
            f"{getattr(value, 'shape', '?')}. For one number per sample use flatray.per_sample; "
            "to scale an axis use a Spectrum and flatray.multiply_diagonal."
        )
    if isinstance(value, np.generic | np.ndarray):
        # A Python number keeps the precision of the array, and suits every backend.
        return value.item()
    if not isinstance(value, int | float | complex):
        check_same_backend(like, value)
    return value


def largest(x: Array, own_axes: int) -> Array:
    """The largest modulus over the last `own_axes` axes, which are kept."""
    xp = backend_of(x).xp
    return xp.max(xp.abs(x), axis=tuple(range(-own_axes, 0)), keepdims=True)


def two_norm(x: Array, own_axes: int) -> Array:
    """The 2-norm over the last `own_axes` axes, which are kept. No square overflows."""
    xp = backend_of(x).xp
    scale = largest(x, own_axes)
    zero, one = scale == 0, xp.ones_like(scale)
    moduli = xp.abs(x) / xp.where(zero, one, scale)
    total = xp.sum(moduli * moduli, axis=tuple(range(-own_axes, 0)), keepdims=True)
    return scale * xp.sqrt(xp.where(zero, one, total))


def floating(x: Any) -> Array:
    """Numbers, lists or an array as a floating-point array."""
    if isinstance(x, list | tuple | int | float | complex):
        x = np.asarray(x)
    backend = backend_of(x)
    is_floating = backend.dtype_name(x).startswith(("float", "complex"))
    return x if is_floating else backend.astype(x, "float64")


def describe(x: Array) -> str:
    """The dtype and the library of an array, for a repr, which must never fail."""
    dtype = str(getattr(x, "dtype", None)).rpartition(".")[2]
    return f"{dtype} on {type(x).__module__.partition('.')[0].removesuffix('lib')}"


def spread(x: Array, places: np.ndarray, length: int, axis: int) -> Array:
    """Put the entries along an axis at `places` of a longer one, and zeros elsewhere."""
    backend = backend_of(x)
    source = np.full(length, len(places))
    source[places] = np.arange(len(places))
    zero = backend.xp.zeros_like(x[(slice(None),) * axis + (slice(0, 1), ...)])
    return backend.take(backend.xp.concat([x, zero], axis=axis), backend.like(source, x), axis)
