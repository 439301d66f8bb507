"""Flat symmetric and fermionic arrays that batch, on NumPy, torch, JAX and CuPy."""

from flatray import linalg
from flatray.array import classes as _classes
from flatray.array import create as _create
from flatray.array.classes import FermionicArray, FlatArray, per_sample
from flatray.array.conjugate import conj
from flatray.array.contract import tensordot
from flatray.array.create import from_blocks, from_dense, random
from flatray.array.diagonal import diag, diagonal
from flatray.array.einsum import einsum
from flatray.array.fuse import fuse, unfuse
from flatray.array.select import take
from flatray.array.spectrum import Spectrum, multiply_diagonal
from flatray.array.stored import transpose
from flatray.array.wires import trace
from flatray.interop.builders import random_mps, random_network, random_peps
from flatray.interop.compiling import register as _register_operations
from flatray.interop.mpo import mpo_from_terms
from flatray.interop.registration import register as _register
from flatray.interop.sites import local_operator
from flatray.interop.symmray import from_symmray, to_symmray
from flatray.interop.terms import hamiltonian_terms
from flatray.sites import Site
from flatray.structure.index import Index

__version__ = "0.1.0"

__all__ = [
    "FermionicArray",
    "FlatArray",
    "Index",
    "Site",
    "Spectrum",
    "conj",
    "diag",
    "diagonal",
    "einsum",
    "from_blocks",
    "from_dense",
    "from_symmray",
    "fuse",
    "hamiltonian_terms",
    "linalg",
    "local_operator",
    "mpo_from_terms",
    "multiply_diagonal",
    "per_sample",
    "random",
    "random_mps",
    "random_network",
    "random_peps",
    "take",
    "tensordot",
    "to_symmray",
    "trace",
    "transpose",
    "unfuse",
]

_classes.BUILT_ON_TOP.update(
    check=_create.check,
    copy_with=_create.copy_with,
    multiply_diagonal=multiply_diagonal,
    qr=linalg.qr,
    lq=linalg.lq,
    svd=linalg.svd,
    eigh=linalg.eigh,
)
_register()
_register_operations()
