"""The splits of a flat array that `flatray.linalg` and the quimb drivers share."""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple

import numpy as np

from flatray.array.spectrum import Spectrum
from flatray.array.stored import Flat
from flatray.backend import Array, backend_of
from flatray.linalg import matrices
from flatray.linalg.operators import Operator, check_finite
from flatray.linalg.padding import with_full_diagonal
from flatray.linalg.split import Split
from flatray.linalg.stacks import adjoint, cast, identity, scale_of
from flatray.linalg.truncation import discarded_norm, renormalisation


class Sketch(NamedTuple):
    """The random projection of a randomised SVD. It is the same for every sample."""

    oversample: int = 10
    iterations: int = 2
    seed: Any = 0


class Spectral(Generic[Flat]):
    """A truncated SVD of a `Split`, whose parts are wrapped only on request."""

    def __init__(
        self,
        split: Split[Flat],
        cut: matrices.Cut,
        renorm: float = 0,
        sketch: Sketch | None = None,
        signs: Array | None = None,
    ) -> None:
        """`signs` (..., sectors, 1, 1) are taken out first, and put back on s or the right."""
        a, k = split.matrices if signs is None else split.matrices * signs, cut.rank
        basis = None if sketch is None else _sketched_range(a, k, sketch)
        backend = backend_of(a)
        if basis is not None:
            a = backend.matmul(adjoint(basis), a)
        left, self._all, right, self._kept = matrices.truncated(a, cut)
        if basis is not None:
            left = backend.matmul(basis, left)
        if cut.cutoff and a.ndim == 3 and not backend.is_traced(self._kept):
            k = 1 + int(np.nonzero(backend.to_numpy(self._kept))[-1].max(initial=0))
            left, right = left[..., :k], right[..., :k, :]
        values = (self._all * self._kept)[..., :k]
        if renorm:
            factor = renormalisation(self._all, self._kept, renorm)
            values = values * factor
            factor = factor[..., None] ** (0.5 if cut.absorb == "both" else 1)
            left = left * factor if cut.absorb in ("left", "both") else left
            right = right * factor if cut.absorb in ("right", "both") else right
        if signs is not None:
            right = right * signs
        if cut.absorb is None and cut.method in ("hermitian", "positive"):
            values, right = values * matrices.eigenvalue_signs(left, right), adjoint(left)
        self.split, self.u, self.values, self.vh = split, left, values, right

    def left(self, *, zero_cut: bool = False) -> Flat:
        kept = self._kept[..., None, : self.u.shape[-1]]
        return self.split.left(self.u * kept if zero_cut else self.u)

    def right(self, *, zero_cut: bool = False) -> Flat:
        kept = self._kept[..., : self.u.shape[-1], None]
        return self.split.right(self.vh * kept if zero_cut else self.vh)

    def spectrum(self) -> Spectrum:
        return self.split.spectrum(self.values)

    def error(self) -> Array:
        """The 2-norm (*batch,) of what was dropped."""
        return discarded_norm(self._all, self._kept)


def _sketched_range(a: Array, rank: int, sketch: Sketch) -> Array | None:
    """An orthonormal basis near the leading left singular vectors; None if it saves nothing."""
    backend, width = backend_of(a), rank + sketch.oversample
    if width >= min(a.shape[-2:]):
        return None
    noise = np.random.default_rng(sketch.seed).standard_normal((a.shape[-1], width))
    basis = matrices.qr(backend.matmul(a, backend.like(noise, a, backend.dtype_name(a))))[0]
    for _ in range(sketch.iterations):
        basis = matrices.qr(backend.matmul(adjoint(a), basis))[0]
        basis = matrices.qr(backend.matmul(a, basis))[0]
    return basis


def triangular(
    a: Array, *, lq: bool = False, gram: tuple[float | None, int] | None = None
) -> tuple[Array, Array]:
    """(Q, R) or (L, Q). `gram` is the shift and the number of passes of the Cholesky route."""
    if lq:
        q, r = triangular(adjoint(a), gram=gram)
        return adjoint(r), adjoint(q)
    return matrices.qr(a) if gram is None else matrices.cholesky_qr(a, *gram)


def hermitian(x: Flat, left: Sequence[int] | None, name: str) -> Operator[Flat]:
    operator = Operator(x, left, name)
    operator.check_hermitian()
    return operator


def without_modes(x: Flat) -> Flat:
    """An eigenvector or a square root stands for both halves of `x`, so it owns no dummy mode."""
    return type(x)(x.matrices, x.layout, x.total, (), x.label) if x.modes else x


def lower_factor(operator: Operator[Flat], shift: float | None, signs: Array | None) -> Array:
    """The Cholesky factors of the operator's blocks times `signs`."""
    x = operator.x
    a = x.matrices if signs is None else x.matrices * signs
    a = with_full_diagonal(a, x.layout, identity(a.shape[-1], a) * cast(scale_of(a), a))
    lower = matrices.cholesky(a, shift)
    check_finite(
        lower,
        "cholesky needs a finite, positive semi-definite matrix, and this one is not. "
        "Use `eigh`, or a larger `shift`.",
    )
    return lower
