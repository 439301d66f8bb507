"""Every backend and device that this machine offers, and a stand-in for a GPU."""

import functools
import importlib.util
import shutil
import types
from typing import NamedTuple

import array_api_strict
import numpy as np
import pytest

from flatray.backend import Backend, Place, get_backend
from flatray.backend.registry import add_backend

_HOST, _DEVICE = array_api_strict.Device("CPU_DEVICE"), array_api_strict.Device("device1")


def _floating_only(product):
    @functools.wraps(product)
    def checked(a, b, /, **options):
        if "int" in str(a.dtype) or "int" in str(b.dtype):
            raise TypeError("CUDA has no integer matrix product.")
        return product(a, b, **options)

    return checked


def _nan_on_failure(name):
    """Like a GPU, raise nothing when a factorisation fails."""

    def factor(self, *stacks):
        result = getattr(get_backend("numpy"), name)(*map(self.to_numpy, stacks))
        return self.asarray(result)

    return factor


class StrictBackend(Backend):
    """array-api-strict off its default device.

    It refuses host operands, arrays made without a device, implicit copies to the host, integer
    matrix products, and everything outside the array API standard.
    """

    name = "strict"
    xp = types.SimpleNamespace(**vars(array_api_strict))
    xp.matmul, xp.tensordot = _floating_only(xp.matmul), _floating_only(xp.tensordot)
    cholesky, solve = _nan_on_failure("cholesky"), _nan_on_failure("solve")

    def asarray(self, x, dtype=None, device=None):
        if not hasattr(x, "to_device") or isinstance(x, np.ndarray | np.generic):
            x, dtype = np.asarray(x, dtype=dtype), None
        x = self.xp.asarray(x, device=device or _DEVICE)
        return self.astype(x, dtype) if dtype else x

    def to_numpy(self, x):
        return np.from_dlpack(x.to_device(_HOST))

    def find_device(self, name):
        return _DEVICE


_Array = type(array_api_strict.asarray(0.0))
_Array.__matmul__ = _floating_only(_Array.__matmul__)
add_backend(StrictBackend(), "array_api_strict")


class Where(NamedTuple):
    backend: str
    device: str | None = None

    def place(self, dtype="float64"):
        return Place(self.backend, dtype, self.device)

    @property
    def options(self):
        return {"backend": self.backend, "device": self.device}

    def __str__(self):
        return "-".join(filter(None, self))


def _gpus():
    if not shutil.which("nvidia-smi"):
        # This spares each test process the import of torch and JAX.
        return []
    installed = [name for name in ("torch", "jax", "cupy") if importlib.util.find_spec(name)]
    return [Where(name, "cuda") for name in installed if get_backend(name).device_count("cuda")]


PLACES = [Where("numpy"), Where("torch"), Where("jax", "cpu"), Where("strict"), *_gpus()]

everywhere = pytest.mark.parametrize("where", PLACES, ids=str)
"""Runs a test with the argument `where` on every place."""
