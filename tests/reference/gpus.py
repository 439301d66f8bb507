"""Stand-ins for a GPU: torch on the CPU, OpenCL on the CPU, and a fake of NVIDIA's driver."""

import contextlib
import functools
import os
from unittest import mock

import pytest

from flatray import blocks
from flatray.backend import Place, get_backend

STREAM = 0x5EED


def lacking(what):
    """Where TEST_DEVICES is set, as in CI, a missing program is a failure."""
    (pytest.fail if os.environ.get("TEST_DEVICES") else pytest.skip)(f"needs {what}")


def opencl(dtype="float64", shape=None):
    try:
        machine = blocks.machine("opencl", dtype)
    except blocks.DeviceUnavailable:
        lacking("an OpenCL driver, such as PoCL")
    return _with_shape(machine, shape) if shape else machine


@functools.cache
def _with_shape(machine, shape):
    return machine.with_shape(blocks.Shape(*shape))


@contextlib.contextmanager
def torch_as_gpu():
    """One that is not NVIDIA's."""
    with mock.patch.object(Place, "on_cpu", property(lambda place: place.backend == "numpy")):
        yield


@contextlib.contextmanager
def on_nvidia(backend="torch"):
    """The arrays of this backend count as memory of the fake driver's GPU. Yields that driver."""
    from tests.reference.cuda_driver import fake_driver

    library, address = get_backend(backend), get_backend(backend).address

    def lent(x):
        assert backend != "torch" or x.is_contiguous()
        driver.lent[found := address(x)] = x.nbytes
        return found

    with (
        fake_driver() as driver,
        torch_as_gpu(),
        mock.patch.object(library, "cuda_device", lambda x: 0),
        mock.patch.object(library, "address", lent),
        mock.patch.object(library, "stream", lambda x: STREAM),
    ):
        yield driver
