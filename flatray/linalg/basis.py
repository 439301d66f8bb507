"""An orthonormal basis for the columns of stacked tall matrices, without the triangular factor."""

from flatray.backend import Array, backend_of
from flatray.linalg.matrices import differentiable_basis

_DOUBLE = {"float32": "float64", "complex64": "complex128"}
_SHIFT = 1e-13


def orthonormal_basis(x: Array, method: str) -> Array:
    """Q of the shape of `x` (..., m, n), with m >= n and Q Q^H x = x.

    "householder" is LAPACK's QR. "gram" is a Cholesky QR in double precision, which batches far
    better. Its shift keeps dependent columns finite: they come out shorter than 1, or zero, and
    further rounds restore their length. Single precision takes two rounds, and double three.
    """
    return differentiable_basis(backend_of(x).own_basis or _FINDERS[method], x)


def _by_reflections(x: Array) -> Array:
    return backend_of(x).qr(x)[0]


def _by_gram(x: Array) -> Array:
    backend = backend_of(x)
    dtype = backend.dtype_name(x)

    def whitened(x: Array) -> Array:
        return backend.matmul(x, backend.whitener(x, _SHIFT))

    x = whitened(backend.astype(x, _DOUBLE.get(dtype, dtype)))
    if dtype not in _DOUBLE:
        x = whitened(whitened(x))
    elif not backend.on_host:
        x = whitened(x)
    else:  # Here it costs nothing to ask which matrices need it.
        entries = backend.reshape(x, (*x.shape[:-2], -1))
        short = backend.xp.vecdot(entries, entries).real < x.shape[-1] - 1e-3
        if short.any():
            x[short] = whitened(x[short])
    return backend.astype(x, dtype)


_FINDERS = {"householder": _by_reflections, "gram": _by_gram}
BASES = tuple(_FINDERS)
