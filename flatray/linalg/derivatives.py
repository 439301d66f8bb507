"""First derivatives of QR and of the truncated SVD, as maps that are linear in the change `da`.

The textbook rules divide by gaps between singular values, and by the values themselves. Most of
these terms only turn the new bond's basis, which a contraction cannot see, so we leave them out
and divide only across the cut. Backends transpose these maps for their gradients.
"""

from typing import NamedTuple

from flatray.backend import Array, backend_of
from flatray.linalg.stacks import (
    adjoint,
    cast,
    diagonal,
    epsilon,
    hermitian_part,
    inverse,
    nonzero,
    positions,
    real,
    where_finite,
)


def noise_level(s: Array) -> Array:
    """Up to this size (..., 1), descending singular values count as zeros."""
    return s[..., :1] * epsilon(s) ** 0.75


def pseudo_inverse(r: Array) -> tuple[Array, Array]:
    """R^+, and 1 (..., 1, 1) where the square R is well conditioned, else 0."""
    backend = backend_of(r)
    u, s, vh = where_finite(backend.svd, r)
    regular = cast(s[..., -1:] > s[..., :1] * epsilon(s) ** (1 / 3), s)
    weights = inverse(s, noise_level(s))[..., None, :]
    return backend.matmul(adjoint(vh) * weights, adjoint(u)), regular[..., None]


def _outside(basis: Array, x: Array) -> Array:
    """The part of x that the orthonormal columns of `basis` do not span."""
    times = backend_of(x).matmul
    return x - times(basis, times(adjoint(basis), x))


def basis_tangent(q: Array, r_inverse: Array, da: Array) -> Array:
    """The change of an orthonormal basis of A = Q R that does not turn within its span."""
    return backend_of(q).matmul(_outside(q, da), r_inverse)


def qr_tangent(saved: tuple[Array, ...], da: Array) -> tuple[Array, Array]:
    """dQ = (1 - Q Q^H) dA R^+ + Q W and dR = Q^H dA - W R.

    The rotation W keeps R triangular. It is left out where the leading square of R is badly
    conditioned, and cancels in Q R anyway.
    """
    q, r, r_inverse, regular = saved
    backend, k = backend_of(q), q.shape[-1]
    times = backend.matmul
    inside = times(adjoint(q), da)
    line = positions(k, regular)
    triangle = (backend.xp.sign(line[:, None] - line) + 1) * 0.5
    lower = times(inside[..., :k], r_inverse) * (triangle * regular)
    turn = lower - adjoint(lower)
    dq = times(q, turn)
    if q.shape[-2] > k:
        dq = dq + basis_tangent(q, r_inverse, da)
    return dq, inside - times(turn, r)


class Triplets(NamedTuple):
    """A thin SVD, with 1 in `kept` for the values that survive and 0 for the rest."""

    u: Array
    s: Array
    vh: Array
    kept: Array


def spread(s: Array, kept: Array, rank: int) -> Array:
    """Move the kept values just apart from each other and from zero.

    With equal values, no change of U, of V and of a diagonal s adds up to every change of the
    matrix. So bare factors are differentiated at a neighbouring matrix. Values that are already
    apart stay as they are.
    """
    xp, eps = backend_of(s).xp, epsilon(s)
    line = positions(s.shape[-1], s)
    top = s[..., :1] + eps * cast(s[..., :1] == 0, s)
    lifted = xp.maximum(s, top * (eps / rank) * (rank - line)) * kept
    steps = line - line[:, None]
    growth = cast(steps >= 0, s) * (1 + steps * (eps**0.5 / 4))
    return xp.max(lifted[..., None, :] * growth, axis=-1) + s * (1 - kept)


def svd_tangent(f: Triplets, da: Array, rank: int, absorb: str | None) -> tuple[Array, ...]:
    """The changes of the left factor, of all the values, and of the right factor.

    With P = U^H dA V split into Hermitian and anti-Hermitian parts H and K,

        dU = U (H / (s_j - s_i) + K / (s_j + s_i)) + (1 - U U^H) dA V / s,

    and dV likewise with -K. Once s is absorbed, pairs of kept values need no division by a gap.
    """
    if absorb == "left":
        mirrored = Triplets(adjoint(f.vh), f.s, adjoint(f.u), f.kept)
        right, ds, left = svd_tangent(mirrored, adjoint(da), rank, "right")
        return adjoint(left), ds, adjoint(right)
    backend = backend_of(da)
    xp, times = backend.xp, backend.matmul
    u, v, kept, noise = f.u, adjoint(f.vh), f.kept, noise_level(f.s)
    significant = cast(f.s > noise, f.s)
    s = f.s * (significant if absorb else xp.maximum(significant, kept))
    rows = times(adjoint(u), da)
    p = times(rows, v)
    h = hermitian_part(p)[..., :rank]

    s_i, s_j = s[..., :, None], s[..., None, :rank]
    kept_i, kept_j = kept[..., :, None], kept[..., None, :rank]
    across, either = xp.abs(kept_i - kept_j), xp.maximum(kept_i, kept_j)
    floor = noise[..., None] if absorb else (s_i + s_j) * epsilon(s) ** 0.75
    by_gap = h * (inverse(s_j - s_i, floor) * (across if absorb else either))
    by_sum = (p[..., :rank] - h) * (inverse(s_j + s_i) * (across if absorb == "right" else either))

    du, reciprocal = times(u, by_gap + by_sum), inverse(s_j) * kept_j
    if u.shape[-2] > u.shape[-1]:
        du = du + _outside(u, times(da, v[..., :rank])) * reciprocal
    ds = real(diagonal(p))
    if absorb == "right":
        dr = rows[..., :rank, :] + times(adjoint((by_gap + by_sum) * s_i), f.vh)
        return du, ds, dr * kept[..., :rank, None]
    dv = times(v, by_gap - by_sum)
    if v.shape[-2] > v.shape[-1]:
        dv = dv + _outside(v, adjoint(rows[..., :rank, :])) * reciprocal
    if absorb == "both":
        root_i, root_j = xp.sqrt(s_i), xp.sqrt(s_j)
        # H goes into both square roots in equal shares.
        share = h * (kept_i * cast(root_i + root_j != 0, s) / nonzero(root_i + root_j))
        du, dv = ((d * root_j + times(w, share)) * kept_j for d, w in ((du, u), (dv, v)))
    return du, ds, adjoint(dv)
