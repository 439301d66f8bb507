"""An orthonormal basis for the columns of stacked tall matrices, without the triangular factor."""

from flatray.backend import Array, backend_of

BASES = ("householder", "gram")

_DOUBLE = {"float32": "float64", "complex64": "complex128"}
_SHIFT = 1e-13
_TINY = 1e-150


def orthonormal_basis(x: Array, method: str) -> Array:
    """Q of the shape of `x` (..., m, n), with m >= n and Q Q^H x = x.

    "householder" is LAPACK's QR. "gram" is a Cholesky QR in double precision, which batches far
    better. Its shift keeps dependent columns finite: they come out shorter than 1, or zero.
    One round resolves single precision; double precision takes two.
    """
    backend = backend_of(x)
    if method == "householder":
        return backend.xp.linalg.qr(x)[0]
    dtype = backend.dtype_name(x)
    if dtype not in _DOUBLE:
        return _cholesky_round(_cholesky_round(x))
    return backend.astype(_cholesky_round(backend.astype(x, _DOUBLE[dtype])), dtype)


def _cholesky_round(x: Array) -> Array:
    backend = backend_of(x)
    xp = backend.xp
    gram = backend.matmul(backend.swap(backend.conj(x)), x)
    eye = xp.eye(x.shape[-1], dtype=x.dtype, device=backend.device(x))
    lower = xp.linalg.cholesky(gram * (1 + _SHIFT * eye) + _TINY * eye)
    return backend.matmul(x, backend.swap(backend.conj(xp.linalg.inv(lower))))
