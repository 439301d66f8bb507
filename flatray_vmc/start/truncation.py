"""Cutting a bond that a gate has widened back to its size.

The state is sum_n |L_n>|R_n>, where n = (a, b) joins the gate's leg a and the old bond b. A gate
changes the bond little, so one step of subspace iteration from the old bond finds the largest
singular values, at a fraction of the cost of an SVD. It needs only the overlaps <L|L> and <R|R>.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

SMALLEST_WEIGHT = 1e-6
"""Relative to a bond's largest. The squares of smaller ones drown in rounding errors."""
SPARE = 2
"""Random vectors per sector, through which new directions overtake old ones."""

Overlaps = Callable[[np.ndarray], np.ndarray]
"""Multiplies columns (..., n, k) by the matrix of overlaps."""


def adjoint(x: np.ndarray) -> np.ndarray:
    return x.conj().swapaxes(-1, -2)


def truncate(
    left: Overlaps,
    right: Overlaps,
    weights: np.ndarray,
    charges: np.ndarray,
    unit: np.ndarray,
    order: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(P, weights, Q), such that the columns of L P and R Q are the new bond's two ends.

    `weights` are the old bond's. The gate's leg has these `charges`, and leaves R as it was along
    the vector `unit`.
    """
    size = weights.shape[-1]
    guess = _guess(tuple(charges.tolist()), tuple(unit.tolist()), size, order)
    x = guess * np.tile(_inverse(np.sqrt(weights)), len(charges))[..., None]
    y = right(x).conj()
    ly = left(y)
    values, vectors = _singular(y, ly, order)
    basis = vectors * _inverse(values)[..., None, :]
    x = (ly @ basis).conj()
    values, vectors = _singular(x, right(x), order)
    kept = np.arange(values.shape[-1]).reshape(order, -1)[:, : size // order].ravel()
    values, vectors = values[..., kept], vectors[..., kept]
    weights = values / values.max(axis=-1, keepdims=True)
    roots = np.sqrt(weights)[..., None, :]
    p = y @ (basis @ (vectors.conj() * roots))
    return p, weights, x @ (vectors * roots * _inverse(values)[..., None, :])


def _inverse(values: np.ndarray) -> np.ndarray:
    return 1 / np.where(values > 0, values, np.inf)


@lru_cache(256)
def _guess(charges: tuple[int, ...], unit: tuple[float, ...], size: int, order: int) -> np.ndarray:
    """The old bond, blurred so that empty positions can fill, and the spare vectors."""
    width = size // order
    sector, offset = np.divmod(np.arange(order * (width + SPARE)), width + SPARE)
    old = (np.arange(size)[:, None] == sector * width + offset) & (offset < width)
    guess = np.kron(np.array(unit)[:, None], old)
    guess += np.random.default_rng(0).standard_normal(guess.shape) * 0.1 / np.sqrt(len(guess))
    # Short columns would push small singular values below the cut-off.
    guess /= np.linalg.norm(guess, axis=0)
    return guess * (
        np.add.outer(charges, np.arange(size) // width).reshape(-1, 1) % order == sector
    )


def _singular(x: np.ndarray, mx: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Singular values, falling in each sector, and vectors of the states with coefficients x."""
    gram = adjoint(x) @ mx
    blocks = (*gram.shape[:-2], *(order, gram.shape[-1] // order) * 2)
    squares, rotations = np.linalg.eigh(-np.einsum("...qiqj->...qij", gram.reshape(blocks)))
    vectors = np.zeros(blocks, gram.dtype)
    np.einsum("...qiqj->...qij", vectors)[...] = rotations
    squares = -squares.reshape(gram.shape[:-1])
    squares[squares < SMALLEST_WEIGHT**2 * squares.max(axis=-1, keepdims=True)] = 0
    return np.sqrt(squares), vectors.reshape(gram.shape)
