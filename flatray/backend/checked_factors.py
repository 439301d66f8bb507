"""SVD and eigh that are right for every matrix of a stack, or NaN.

Both iterate, and on rare matrices fail. NumPy then gives NaN, torch raises for the whole stack, and
a GPU may return finite numbers that are wrong. So the results are multiplied out again, and the
matrices that fail are factorised anew: on the host, by LAPACK's slowest and surest drivers. Under
a transform such as `jit` the host is out of reach, and the library gets a second try instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Array = Any
Backend = Any  # That class calls this file, so it cannot be imported here.
Factors = tuple[Array, ...]


class Kind(NamedTuple):
    library: Callable[[Any, Array], Any]
    """(xp, a) -> factors"""
    surely: Callable[[np.ndarray], Factors]
    """Of one matrix on the host."""
    shapes: Callable[[int, int], tuple[tuple[int, ...], ...]]
    """Of the factors of one matrix."""
    is_hermitian: bool


def _surely_svd(a: np.ndarray) -> Factors:
    from scipy.linalg import svd

    return svd(a, full_matrices=False, lapack_driver="gesvd")


def _surely_eigh(a: np.ndarray) -> Factors:
    from scipy.linalg import eigh

    return eigh(a, driver="ev")


SVD = Kind(
    lambda xp, a: xp.linalg.svd(a, full_matrices=False),
    _surely_svd,
    lambda m, n: ((m, min(m, n)), (min(m, n),), (min(m, n), n)),
    is_hermitian=False,
)
EIGH = Kind(
    lambda xp, a: xp.linalg.eigh(a), _surely_eigh, lambda m, n: ((n,), (n, n)), is_hermitian=True
)


def factorise(backend: Backend, kind: Kind, a: Array) -> Factors:
    """The library's factors of each matrix for which they are right, and better ones elsewhere."""
    if 0 in a.shape:
        return tuple(kind.library(backend.xp, a))
    first = _attempt(backend, kind, a)
    if backend.is_traced(first[0] if first else a):
        return _traced(backend, kind, a, first)
    factors = first or _nans(backend, kind, a)
    if (failed := ~backend.to_numpy(_are_right(backend, kind, a, factors))).any():
        host = mended(kind, backend.to_numpy(a), tuple(map(backend.to_numpy, factors)), failed)
        return tuple(backend.like(x, a) for x in host)
    return factors


def mended(kind: Kind, a: np.ndarray, factors: Factors, failed: np.ndarray) -> Factors:
    """On the host: the factors, with new ones for the matrices that `failed`."""
    if not failed.any():
        return factors
    factors = tuple(np.array(x) for x in factors)
    for i in map(tuple, np.argwhere(failed)):
        try:
            found = kind.surely(a[i].astype(np.result_type(a, np.float64)))
        except ValueError:  # It is not finite, or LAPACK failed here too.
            found = (np.nan,) * len(factors)
        for x, new in zip(factors, found, strict=True):
            x[i] = new
    return factors


def _attempt(backend: Backend, kind: Kind, a: Array) -> Factors | None:
    try:
        return tuple(kind.library(backend.xp, a))
    except Exception as error:
        if not type(error).__name__.endswith("LinAlgError"):
            raise
    return None


def _nans(backend: Backend, kind: Kind, a: Array) -> Factors:
    real = np.finfo(backend.dtype_name(a)).dtype.name
    return tuple(
        backend.xp.full(
            (*a.shape[:-2], *shape),
            np.nan,
            dtype=a.dtype if len(shape) == 2 else backend.dtype(real),
            device=backend.device(a),
        )
        for shape in kind.shapes(*a.shape[-2:])
    )


def _are_right(backend: Backend, kind: Kind, a: Array, factors: Factors) -> Array:
    """For each matrix: the factors give it back, are isometries, and have their values in order."""
    xp, times, limits = backend.xp, backend.matmul, np.finfo(backend.dtype_name(a))

    def adjoint(x: Array) -> Array:
        return backend.swap(backend.conj(x))

    def largest(x: Array) -> Array:
        return xp.max(xp.abs(x), axis=(-2, -1))

    if kind.is_hermitian:
        values, u = factors
        vh, in_order = adjoint(u), values == xp.sort(values, axis=-1)
    else:
        u, values, vh = factors
        in_order = -values == xp.sort(-xp.abs(values), axis=-1)
    # Far above rounding: this looks for failures, and must not mistake a large matrix for one.
    tolerance = float(max(limits.eps**0.5, 16 * max(a.shape[-2:]) * limits.eps))
    size = xp.max(xp.abs(values), axis=-1) + float(limits.smallest_normal / limits.eps)
    error = largest(times(u * values[..., None, :], vh) - a)
    good = xp.isfinite(error) & (error <= tolerance * size) & xp.all(in_order, axis=-1)
    eye = xp.eye(values.shape[-1], dtype=a.dtype, device=backend.device(a))
    for x in (u,) if kind.is_hermitian else (u, adjoint(vh)):
        good = good & (largest(times(adjoint(x), x) - eye) <= tolerance)
    return good


def _traced(backend: Backend, kind: Kind, a: Array, first: Factors | None) -> Factors:
    if first is None:
        return _second_try(backend, kind, a)
    if backend.name != "jax":  # torch cannot branch here, but it does raise.
        return first
    import jax

    good = _are_right(backend, kind, a, first)
    return jax.lax.cond(
        backend.xp.all(good),
        lambda: first,
        lambda: _where(backend, good, first, _second_try(backend, kind, a)),
    )


def _second_try(backend: Backend, kind: Kind, a: Array) -> Factors:
    """Scaled and reflected, a matrix sends the iteration along another path."""
    times, nans = backend.matmul, _nans(backend, kind, a)
    line = np.cos(np.arange(1.0, a.shape[-1] + 1))
    mirror = np.eye(len(line)) - 2 * np.outer(line, line) / (line @ line)
    mirror = backend.like(mirror, a, backend.dtype_name(a))
    size = backend.largest(backend.reshape(a, (*a.shape[:-2], -1)))[..., None]
    turned = times(a / size[..., None], mirror)
    if kind.is_hermitian:
        values, u = _attempt(backend, kind, times(mirror, turned)) or nans
        second: Factors = values * size, times(mirror, u)
    else:
        u, values, vh = _attempt(backend, kind, turned) or nans
        second = u, values * size, times(vh, mirror)
    return _where(backend, _are_right(backend, kind, a, second), second, nans)


def _where(backend: Backend, good: Array, these: Factors, others: Factors) -> Factors:
    return tuple(
        backend.xp.where(good[(..., *[None] * (x.ndim - good.ndim))], x, other)
        for x, other in zip(these, others, strict=True)
    )
