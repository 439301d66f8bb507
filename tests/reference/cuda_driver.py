"""A fake libcuda, under NVIDIA's real Python bindings and compiler.

Its memory is the host's. It holds each launch to the signature of the compiled kernel, and then
runs the same source under OpenCL. A few lines of C lead the bindings to these methods.
"""

import contextlib
import ctypes
import functools
import importlib
import re
import shutil
import subprocess
import tempfile
import traceback
from ctypes import c_char_p, c_int, c_size_t, c_uint, c_void_p
from pathlib import Path
from unittest import mock

import numpy as np

from flatray.blocks import cuda
from tests.reference.gpus import STREAM, lacking, opencl

machines = importlib.import_module("flatray.blocks.machine")

SHIM = """
void *(*find)(const char *);
int cuGetProcAddress_v2(const char *name, void **to, int version, unsigned long long how, int *s) {
    *to = find(name);
    if (s) *s = !*to;
    return 0;
}
"""
OUT_OF_MEMORY, NO_DEVICE, UNKNOWN = 2, 100, 999
CONTEXT, P = 0xC0, c_void_p

# As in cuda.h.
SIGNATURES = {
    "cuInit": [c_uint],
    "cuDriverGetVersion": [P],
    "cuDeviceGetCount": [P],
    "cuDeviceGet": [P, c_int],
    "cuDeviceGetName": [P, c_int, c_int],
    "cuDeviceTotalMem": [P, c_int],
    "cuDeviceGetAttribute": [P, c_int, c_int],
    "cuDevicePrimaryCtxRetain": [P, c_int],
    "cuCtxPushCurrent": [P],
    "cuCtxPopCurrent": [P],
    "cuModuleLoadData": [P, P],
    "cuModuleGetFunction": [P, P, c_char_p],
    "cuMemAlloc": [P, c_size_t],
    "cuMemFree": [P],
    "cuMemcpyHtoDAsync": [P, P, c_size_t, P],
    "cuMemcpyDtoHAsync": [P, P, c_size_t, P],
    "cuStreamSynchronize": [P],
    "cuLaunchKernel": [P, *[c_uint] * 7, P, P, P],
}


def _put(pointer, value, kind=c_int):
    kind.from_address(pointer).value = value


def _view(address, size):
    return np.ctypeslib.as_array((ctypes.c_uint8 * size).from_address(address))


@functools.cache
def _entries(source):
    """By kernel: the bits of each parameter, and the most threads."""
    text = cuda.compiled(source, 9999)[0].decode()
    found = re.findall(r"\.entry (\w+)\((.*?)\)\s*\.maxntid (\d+)", text, re.DOTALL)
    return {k: (list(map(int, re.findall(r"\.param \.u(\d+)", x))), int(n)) for k, x, n in found}


class Driver:
    def __init__(self):
        self.allocations, self.functions, self.depth = {}, [], 0
        self.reset()

    def reset(self):
        self.count, self.memory, self.version = 2, 2**32, 13050
        self.lent, self.errors, self.opened, self.launches = {}, [], [], []
        self.unfinished, self.copied_back, self.is_reading = set(), 0, False

    def cuInit(self, flags):
        assert flags == 0
        return 0 if self.count else NO_DEVICE

    def cuDriverGetVersion(self, to):
        _put(to, self.version)

    def cuDeviceGetCount(self, to):
        _put(to, self.count)

    def cuDeviceGet(self, to, number):
        assert number < self.count
        _put(to, number)

    def cuDeviceGetName(self, to, length, device):
        ctypes.memmove(to, b"Fake GPU\0", 9)

    def cuDeviceTotalMem(self, to, device):
        _put(to, self.memory, c_size_t)

    def cuDeviceGetAttribute(self, to, attribute, device):
        _put(to, {16: 132, 75: 9, 76: 0}[attribute])

    def cuDevicePrimaryCtxRetain(self, to, device):
        self.opened.append(device)
        _put(to, CONTEXT, P)

    def cuCtxPushCurrent(self, context):
        assert context == CONTEXT
        self.depth += 1

    def cuCtxPopCurrent(self, to):
        self.depth -= 1

    def cuModuleLoadData(self, to, image):
        assert self.depth and ctypes.string_at(image, 4) == b"\x7fELF"
        _put(to, 1, P)

    def cuModuleGetFunction(self, to, module, name):
        self.functions.append((self.source, name.decode()))
        _put(to, len(self.functions), P)

    def cuMemAlloc(self, to, size):
        assert self.depth and size
        if size + sum(map(len, self.allocations.values())) > self.memory:
            return OUT_OF_MEMORY
        memory = np.full(size, 255, np.uint8)
        self.allocations[memory.ctypes.data] = memory
        _put(to, memory.ctypes.data, P)

    def cuMemFree(self, address):
        assert self.depth
        del self.allocations[address]

    def _on(self, stream):
        """Work on two streams has no order."""
        assert self.depth and stream in (None, STREAM) and self.unfinished <= {stream}
        assert not self.is_reading
        self.unfinished.add(stream)

    def cuMemcpyHtoDAsync(self, to, source, size, stream):
        self._on(stream)
        self.allocations[to][:size] = _view(source, size)
        self.is_reading = True  # A real driver may do that until the host waits.

    def cuMemcpyDtoHAsync(self, to, source, size, stream):
        self._on(stream)
        self.copied_back += size
        _view(to, size)[:] = self.allocations[source][:size]

    def cuStreamSynchronize(self, stream):
        self.unfinished.discard(stream)
        self.is_reading = False

    def cuLaunchKernel(self, function, *rest):
        import pyopencl as cl

        blocks, *flat, threads = rest[:4]
        *more, shared, stream, parameters, extra = rest[4:]
        source, name = self.functions[function - 1]
        bits, most = _entries(source)[name]
        assert (flat + more, shared, extra, threads) == ([1] * 4, 0, None, most)
        assert bits == self.given
        self._on(stream)
        self.launches.append((name, stream))
        pointers = _view(parameters, 8 * len(bits)).view(np.uint64).tolist()
        values = [
            _view(x, n // 8).view(f"u{n // 8}")[0] for x, n in zip(pointers, bits, strict=True)
        ]
        addresses = [int(x) for x in values if x.itemsize == 8]
        assert stream == STREAM or set(addresses) <= set(self.allocations)
        memory = {
            x: self.allocations[x] if x in self.allocations else _view(x, self.lent[x])
            for x in addresses
        }
        device = opencl().device
        buffers = {x: device.upload(array) for x, array in memory.items()}
        kernel = _built(device, source)[name]
        given = [buffers[x] for x in addresses], values[len(addresses) :]
        assert kernel.get_info(cl.kernel_info.NUM_ARGS) == len(bits)
        device.launch(kernel, blocks, threads, *given)
        for x, array in memory.items():
            device.download(buffers[x], array)


@functools.cache
def _built(device, source):
    return device.build(source)


@functools.cache
def _loaded():
    driver, callbacks = Driver(), {}

    def guarded(name, *arguments):
        try:
            return getattr(driver, name)(*arguments) or 0
        except Exception:
            driver.errors.append(traceback.format_exc())
            return UNKNOWN

    for name, types in SIGNATURES.items():
        callbacks[name.encode()] = ctypes.CFUNCTYPE(c_int, *types)(functools.partial(guarded, name))
    find = ctypes.CFUNCTYPE(P, c_char_p)(lambda x: ctypes.cast(callbacks.get(x), P).value)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "libcuda.so.1"
        command = ["cc", "-shared", "-fPIC", f"-Wl,-soname,{file.name}", "-o", file, "-xc", "-"]
        subprocess.run(command, input=SHIM, text=True, check=True)
        P.in_dll(ctypes.CDLL(str(file)), "find").value = ctypes.cast(find, P).value
    driver.keeps = find, callbacks
    return driver


def forget_devices():
    for cached in (machines._count, machines._device):
        cached.cache_clear()


@contextlib.contextmanager
def fake_driver():
    opencl()
    if not (importlib.util.find_spec("cuda") and shutil.which("cc")) or shutil.which("nvidia-smi"):
        lacking("cuda-bindings and a C compiler, on a machine without NVIDIA's driver")
    driver, build, launch = _loaded(), cuda.CudaDevice.build, cuda.CudaDevice.launch

    def building(device, source):
        driver.source = source
        return build(device, source)

    def launching(device, kernel, blocks, threads, buffers, numbers):
        driver.given = [64] * len(buffers) + [32] * len(numbers)  # C cannot count them.
        launch(device, kernel, blocks, threads, buffers, numbers)

    driver.reset()
    try:
        with mock.patch.multiple(cuda.CudaDevice, build=building, launch=launching):
            yield driver
    finally:
        driver.count = 0
        machines._count.cache_clear()
        assert driver.errors == [], driver.errors[0]
        assert driver.depth == 0
