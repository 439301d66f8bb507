"""Decompositions of flat arrays.

`left` names the axes of the left factor, in its order; a matrix needs none. The new bond is the
left factor's last axis and the right factor's first, and contracting it restores the array with
its axes in the order (left, others).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from flatray.array.spectrum import Spectrum
from flatray.array.stored import Flat
from flatray.linalg import matrices
from flatray.linalg.factor import (
    Sketch,
    Spectral,
    hermitian,
    lower_factor,
    triangular,
    without_modes,
)
from flatray.linalg.split import Split
from flatray.linalg.truncation import checked_cutoff


def _check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose one of {choices}.")


def _triangular(split: Split[Flat], lq: bool, method: str) -> tuple[Flat, Flat]:
    _check_choice("method", method, ("direct", "cholesky"))
    a, b = triangular(split.matrices, lq=lq, gram=(None, 2) if method == "cholesky" else None)
    return split.left(a), split.right(b)


def qr(
    x: Flat, *, left: Sequence[int] | None = None, method: str = "direct", stabilized: bool = True
) -> tuple[Flat, Flat]:
    """x = Q R, with an isometry Q. The blocks of R have a non-negative diagonal.

    `method="cholesky"` goes through the Gram matrix; its Q is an isometry only at full rank.
    `stabilized=False`, as in symmray, allows any phases on that diagonal, and so changes nothing.
    """
    return _triangular(Split(x, left), False, method)


def lq(
    x: Flat, *, left: Sequence[int] | None = None, method: str = "direct", stabilized: bool = True
) -> tuple[Flat, Flat]:
    """x = L Q, the mirror image of `qr`. Here the right factor takes the charge."""
    return _triangular(Split(x, left, charged_left=False), True, method)


def svd(
    x: Flat,
    *,
    left: Sequence[int] | None = None,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    cutoff_mode: str = "rel",
    absorb: str | None = None,
    method: str = "direct",
) -> tuple[Flat, Spectrum, Flat]:
    """x = U s Vh, with s descending in each sector.

    Each sector keeps its `max_bond // sectors` largest values. A positive `cutoff` then zeroes the
    small ones of each sample, and shrinks the bond if `x` is neither batched nor traced. `absorb`
    ("left", "right" or "both") multiplies s into the factors, and still returns it. `method` is
    "direct", "eig" (through the Gram matrix) or "random" (a fixed random projection).
    """
    _check_choice("absorb", absorb, (None, "left", "right", "both"))
    _check_choice("method", method, ("direct", "eig", "random"))
    split = Split(x, left)
    route = "eig" if method == "eig" else "direct"
    cut = matrices.Cut(split.rank(max_bond), absorb, route, *checked_cutoff(cutoff, cutoff_mode))
    parts = Spectral(split, cut, sketch=Sketch() if method == "random" else None)
    return parts.left(), parts.spectrum(), parts.right()


def eigh(
    x: Flat,
    *,
    left: Sequence[int] | None = None,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    cutoff_mode: str = "rel",
) -> tuple[Spectrum, Flat]:
    """(w, U) with x U = U w for a Hermitian operator; `left` defaults to the first half.

    Truncation goes by magnitude, as in `svd`. What remains ascends in each sector.
    """
    operator = hermitian(x, left, "eigh")
    split = Split(without_modes(operator.x), None)
    cut = matrices.Cut(
        split.rank(max_bond), None, "hermitian", *checked_cutoff(cutoff, cutoff_mode)
    )
    parts, twist = Spectral(split, cut), operator.twist()
    w = parts.values if twist is None else parts.values * twist[..., 0]
    w, u = matrices.sorted_by(w, w, parts.u)
    return split.spectrum(w), operator.restore(split.left(u), 0)


def cholesky(x: Flat, *, left: Sequence[int] | None = None) -> Flat:
    """L with x = L L^H, for a positive semi-definite operator; `left` is as in `eigh`.

    A singular block is first shifted by a few roundings of its trace.
    """
    operator = hermitian(x, left, "cholesky")
    lower = lower_factor(operator, None, operator.twist())
    return operator.restore(Split(without_modes(operator.x), None).left(lower), 0)
