"""Decompositions, norms, exponentials and linear systems of flat arrays."""

from flatray.linalg.decompose import cholesky, eigh, lq, qr, svd
from flatray.linalg.functions import expm, norm, solve

__all__ = ["cholesky", "eigh", "expm", "lq", "norm", "qr", "solve", "svd"]
