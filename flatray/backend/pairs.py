"""Complex numbers as pairs of real ones."""

from flatray.backend.base import Array
from flatray.backend.registry import backend_of


def as_pairs(x: Array) -> Array:
    """Complex numbers (..., n) as real ones (..., 2 n). Real numbers stay as they are."""
    backend = backend_of(x)
    if not backend.is_complex(x):
        return x
    return interleaved(backend.xp.real(x), backend.xp.imag(x))


def interleaved(a: Array, b: Array) -> Array:
    backend = backend_of(a)
    return backend.reshape(backend.xp.stack([a, b], axis=-1), (*a.shape[:-1], 2 * a.shape[-1]))


def from_pairs(x: Array) -> Array:
    return x[..., 0::2] + 1j * x[..., 1::2]
