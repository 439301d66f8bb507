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
from tests.reference.cupy_calls import check_call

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


def _also_in_cupy(name, function):
    @functools.wraps(function)
    def checked(*args, **keywords):
        check_call(name, len(args), tuple(keywords))
        return function(*args, **keywords)

    return checked


def _namespace(module, prefix):
    """The module's names. Where CuPy is installed, each call must suit it as well."""
    names = {name: x for name, x in vars(module).items() if not name.startswith("_")}
    if importlib.util.find_spec("cupy"):
        functions = {name: x for name, x in names.items() if isinstance(x, types.FunctionType)}
        names |= {name: _also_in_cupy(prefix + name, x) for name, x in functions.items()}
    return types.SimpleNamespace(**names)


class StrictBackend(Backend):
    """array-api-strict off its default device.

    It refuses host operands, arrays made without a device, implicit copies to the host, integer
    matrix products, and everything outside the array API standard.
    """

    name = "strict"
    xp = _namespace(array_api_strict, "")
    xp.linalg = _namespace(array_api_strict.linalg, "linalg.")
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


def slow_on_jax(place):
    return [pytest.mark.slow] * (place.backend == "jax")


everywhere_in_time = pytest.mark.parametrize(
    "where", [pytest.param(place, marks=slow_on_jax(place)) for place in PLACES], ids=str
)
"""The same, with JAX left to the slow tests, since it compiles every operation."""
