"""Small tools for stacks of matrices (..., rows, columns) of any backend."""

from collections.abc import Callable
from typing import Any

from flatray.backend import Array, backend_of

_DOUBLE = ("float64", "complex128")


def epsilon(a: Array) -> float:
    return 2.0**-52 if backend_of(a).dtype_name(a) in _DOUBLE else 2.0**-23


def smallest(a: Array) -> float:
    """A number whose reciprocal is safely finite."""
    return 1e-305 if backend_of(a).dtype_name(a) in _DOUBLE else 1e-36


def cast(x: Array, like: Array) -> Array:
    backend = backend_of(like)
    return backend.astype(x, backend.dtype_name(like))


def real(a: Array) -> Array:
    backend = backend_of(a)
    return backend.xp.real(a) if backend.is_complex(a) else a


def adjoint(a: Array) -> Array:
    backend = backend_of(a)
    return backend.conj(backend.swap(a))


def hermitian_part(a: Array) -> Array:
    return (a + adjoint(a)) * 0.5


def diagonal(a: Array) -> Array:
    return backend_of(a).xp.linalg.diagonal(a)


def positions(n: int, like: Array) -> Array:
    """0, 1, ..., n - 1 in the dtype and on the device of `like`."""
    backend = backend_of(like)
    return cast(backend.xp.arange(n, device=backend.device(like)), like)


def identity(n: int, like: Array) -> Array:
    backend = backend_of(like)
    return backend.xp.eye(n, dtype=like.dtype, device=backend.device(like))


def nonzero(x: Array) -> Array:
    """`x` with ones for its zeros, to divide by."""
    return x + cast(x == 0, x)


def inverse(x: Array, floor: Any = 0.0) -> Array:
    """1 / x for real x, but zero where |x| <= floor."""
    xp = backend_of(x).xp
    small = xp.abs(x) <= floor + smallest(x)
    return cast(~small, x) / xp.where(small, xp.ones_like(x), x)


def unit_phase(z: Array) -> Array:
    """z / |z|, and 1 at zero."""
    backend = backend_of(z)
    if not backend.is_complex(z):
        return 1 - 2 * cast(z < 0, z)
    z = backend.xp.where(backend.xp.abs(z) <= smallest(z), backend.xp.ones_like(z), z)
    return z / backend.xp.abs(z)


def scale_of(a: Array) -> Array:
    """The largest modulus (..., 1, 1) of each matrix, or 1; a constant to derivatives."""
    backend = backend_of(a)
    largest = backend.xp.max(backend.xp.abs(backend.stop_gradient(a)), axis=(-2, -1), keepdims=True)
    return largest + cast(largest <= smallest(a), largest)


def where_finite(function: Callable[[Array], tuple[Array, ...]], a: Array) -> tuple[Array, ...]:
    """Apply a function that may hang on inf or NaN. Matrices with such entries get NaN results."""
    backend = backend_of(a)
    xp = backend.xp
    finite = xp.isfinite(a)
    if backend.on_host and finite.all():
        return function(a)
    good = xp.all(finite, axis=(-2, -1), keepdims=True)
    return tuple(
        xp.where(good if x.ndim == a.ndim else good[..., 0], x, xp.full_like(x, float("nan")))
        for x in function(xp.where(good, a, xp.zeros_like(a)))
    )
