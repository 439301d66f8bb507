"""Decompositions of flat arrays."""

from flatray.linalg.decompose import qr, svd

__all__ = ["qr", "svd"]
