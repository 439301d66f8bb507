"""Flat symmetric and fermionic arrays that batch, on NumPy, torch, JAX and CuPy."""

from flatray import linalg
from flatray.array.classes import FermionicArray, FlatArray, per_sample
from flatray.array.conjugate import conj
from flatray.array.contract import tensordot
from flatray.array.create import from_blocks, from_dense, random
from flatray.array.fuse import fuse, unfuse
from flatray.array.select import take
from flatray.array.spectrum import Spectrum, multiply_diagonal
from flatray.array.stored import transpose
from flatray.structure.index import Index

__all__ = [
    "FermionicArray",
    "FlatArray",
    "Index",
    "Spectrum",
    "conj",
    "from_blocks",
    "from_dense",
    "fuse",
    "linalg",
    "multiply_diagonal",
    "per_sample",
    "random",
    "take",
    "tensordot",
    "transpose",
    "unfuse",
]
