"""Telling autoray, and so quimb and cotengra, what each name means for our arrays."""

import operator
from collections.abc import Callable
from typing import Any

import autoray
import numpy as np

from flatray import linalg
from flatray.array import classes, conjugate, reshape, wires
from flatray.interop import functions, lazy_operators, lazy_random, overrides, products
from flatray.interop.lazy_operators import scale_axis
from flatray.linalg.drivers import DRIVERS

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "tensordot": products.tensordot,
    "einsum": products.einsum,
    "matmul": operator.matmul,
    "trace": wires.trace,
    "gram": conjugate.gram,
    # Legs
    "transpose": functions.transpose,
    "conj": functions.conj,
    "fuse": functions.fuse,
    "unfuse": functions.unfuse,
    "reshape": functions.reshape,
    "expand_dims": reshape.expand_dims,
    "squeeze": reshape.squeeze,
    "take": functions.take,
    "pad": functions.pad,
    "concatenate": functions.concatenate,
    "align_axes": lambda x, y, axes: x.align_axes(y, axes),
    # Spectra
    "multiply_diagonal": scale_axis,
    "multiply_diagonals": functions.multiply_diagonals,
    "ldmul": lambda s, x: scale_axis(x, s, 0),
    "rdmul": lambda x, s: scale_axis(x, s, -1),
    "lddiv": lambda s, x: scale_axis(x, 1 / s, 0),
    "rddiv": lambda x, s: scale_axis(x, 1 / s, -1),
    "diag": functions.diag,
    "kron": lazy_operators.kron,
    # Entries
    **{name: functions.entrywise(name, keeps_zero=True) for name in ("abs", "real", "imag")},
    **{
        name: functions.entrywise(name, keeps_zero=False)
        for name in ("log", "log2", "log10", "exp", "clip")
    },
    "isfinite": functions.entrywise("isfinite", keeps_zero=True),
    "sqrt": functions.sqrt,
    **{name: functions.reduction(name) for name in ("max", "min", "sum")},
    **{name: functions.truth(name) for name in ("all", "any")},
    "where": functions.where,
    "allclose": functions.allclose,
    "finfo": np.finfo,
    "astype": lambda x, dtype: x.astype(np.dtype(dtype).name),
    "to_numpy": functions.to_numpy,
    "to_device": lambda x, device: x.to(device=device),
    # Creation, which gets no legs
    "zeros_like": functions.zeros_like,
    "ones": lazy_operators.ones,
    "eye": lazy_operators.eye,
    "array": lazy_operators.Matrix,
    "random.array": lazy_random.noise,
    "random.default_rng": np.random.default_rng,
    # Linear algebra
    "norm_fro": functions.norm,
    "linalg.norm": functions.norm,
    "squared_op_to_reduced_factor": functions.reduced_factor,
    "polar_left": functions.polar_left,
    "polar_right": functions.polar_right,
    "scipy.linalg.expm": linalg.expm,
    **{name: functions.split_driver(driver) for name, driver in DRIVERS.items()},
}


def register() -> None:
    """The rest of `linalg.*` needs no entry: autoray finds it by its path."""
    for name, function in FUNCTIONS.items():
        autoray.register_function("flatray", name, function)
    classes.NUMPY_FUNCTIONS.update(functions.NUMPY_FUNCTIONS)
    overrides.install()
