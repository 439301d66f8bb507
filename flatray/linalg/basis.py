"""An orthonormal basis for the columns of stacked tall matrices, without the triangular factor."""

from flatray.backend import Array, backend_of
from flatray.linalg.matrices import differentiable_basis

_DOUBLE = {"float32": "float64", "complex64": "complex128"}
_SHIFT = 1e-13


def orthonormal_basis(x: Array, method: str) -> Array:
    """Q of the shape of `x` (..., m, n), with m >= n and Q Q^H x = x.

    "householder" is LAPACK's QR. "gram" is a Cholesky QR in double precision, which batches far
    better. Its shift keeps dependent columns finite: they come out shorter than 1, or zero.
    One round resolves single precision; double precision takes three.
    """
    return differentiable_basis(backend_of(x).own_basis or _FINDERS[method], x)


def _by_reflections(x: Array) -> Array:
    return backend_of(x).qr(x)[0]


def _by_gram(x: Array) -> Array:
    backend = backend_of(x)
    dtype = backend.dtype_name(x)
    x = backend.astype(x, _DOUBLE.get(dtype, dtype))
    for _ in range(1 if dtype in _DOUBLE else 3):
        x = backend.matmul(x, backend.whitener(x, _SHIFT))
    return backend.astype(x, dtype)


_FINDERS = {"householder": _by_reflections, "gram": _by_gram}
BASES = tuple(_FINDERS)
