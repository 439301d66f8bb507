"""NVIDIA's driver, and its compiler NVRTC. A buffer is anything whose `int` is its address."""

import contextlib
import hashlib
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from flatray.blocks.device import Device, DeviceUnavailable, Memory
from flatray.lanes import cache


def _libraries() -> tuple[Any, Any]:
    try:
        from cuda.bindings import driver, nvrtc
    except ImportError as error:
        raise DeviceUnavailable("CUDA needs flatray's `cuda` extra; install that") from error
    return driver, nvrtc


def _checked(returned: tuple[Any, ...]) -> Any:
    """Each call returns its status, and then any result."""
    status, *results = returned
    if status.name.endswith("OUT_OF_MEMORY"):
        raise MemoryError("The GPU is out of memory. Lower `memory`, or end its other programs.")
    if status.value:
        raise RuntimeError(f"CUDA failed with {status.name}")
    return results[0] if len(results) == 1 else results


def compiled(source: str, architecture: int) -> tuple[bytes, str]:
    """Machine code and the compiler's report. A GPU that NVRTC lacks gets PTX."""
    nvrtc = _libraries()[1]
    known = _checked(nvrtc.nvrtcGetSupportedArchs())
    nearest = max((x for x in known if x <= architecture), default=None)
    if nearest is None:
        raise DeviceUnavailable(
            f"this NVRTC no longer compiles for sm_{architecture}; install flatray's `cuda12` extra"
        )
    form, target = ("CUBIN", "sm") if nearest == architecture else ("PTX", "compute")
    options = [f"--gpu-architecture={target}_{nearest}".encode(), b"--ptxas-options=-v"]
    program = _checked(nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], []))
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = bytearray(_checked(nvrtc.nvrtcGetProgramLogSize(program)))
        _checked(nvrtc.nvrtcGetProgramLog(program, log))
        report = log.decode(errors="replace").strip("\0\n ")
        if status.value:
            raise DeviceUnavailable(f"the kernel does not compile: {report[:1000]}")
        code = bytearray(_checked(getattr(nvrtc, f"nvrtcGet{form}Size")(program)))
        _checked(getattr(nvrtc, f"nvrtcGet{form}")(program, code))
    finally:
        nvrtc.nvrtcDestroyProgram(program)
    return bytes(code), report


class _Allocation:
    def __init__(self, address: int) -> None:
        self._address = address

    def __int__(self) -> int:
        return self._address


def count() -> int:
    driver = _libraries()[0]
    try:
        (status,) = driver.cuInit(0)
    except RuntimeError as error:
        raise DeviceUnavailable("NVIDIA's driver is missing; install it") from error
    if status.value or not (found := _checked(driver.cuDeviceGetCount())):
        raise DeviceUnavailable(
            f"NVIDIA's driver finds no GPU ({status.name}); check CUDA_VISIBLE_DEVICES, and that "
            "the job has asked for one"
        )
    return found


class CudaDevice(Device):
    """In the primary context, which torch, CuPy and JAX use too."""

    kind = "cuda"

    def __init__(self, number: int) -> None:
        self._cu = cu = _libraries()[0]
        device, self._stream = _checked(cu.cuDeviceGet(number)), 0
        names = "MULTIPROCESSOR_COUNT", "COMPUTE_CAPABILITY_MAJOR", "COMPUTE_CAPABILITY_MINOR"
        keys = (getattr(cu.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{x}") for x in names)
        self.units, major, minor = (_checked(cu.cuDeviceGetAttribute(x, device)) for x in keys)
        self._architecture = 10 * major + minor
        self.name = _checked(cu.cuDeviceGetName(256, device)).partition(b"\0")[0].decode()
        self.memory = self.largest_buffer = _checked(cu.cuDeviceTotalMem(device))
        self._version = _checked(cu.cuDriverGetVersion()) // 1000
        self.driver = f"CUDA {self._version}"
        self._context = _checked(cu.cuDevicePrimaryCtxRetain(device))

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        _checked(self._cu.cuCtxPushCurrent(self._context))
        try:
            yield
        finally:
            self._cu.cuCtxPopCurrent()

    def on_stream(self, stream: int) -> contextlib.AbstractContextManager[Any]:
        self._stream = stream
        return self._current()

    def build(self, source: str) -> dict[str, Any]:
        try:
            version = _checked(_libraries()[1].nvrtcVersion())
        except RuntimeError as error:
            raise DeviceUnavailable("NVRTC is missing; install flatray's `cuda` extra") from error
        if version[0] > self._version:
            raise DeviceUnavailable(
                f"the driver is for CUDA {self._version}, but NVRTC for {version[0]}; update the "
                "driver, or install flatray's `cuda12` extra"
            )
        name = hashlib.sha256(f"{version} {source}".encode()).hexdigest()[:24]
        if (code := cache.read(file := f"sm_{self._architecture}-{name}")) is None:
            cache.write(file, code := compiled(source, self._architecture)[0])
        module = _checked(self._cu.cuModuleLoadData(code))
        find = self._cu.cuModuleGetFunction
        return {name: _checked(find(module, name.encode())) for name in ("run", "overlaps")}

    def allocate(self, size: int) -> Memory:
        found = _Allocation(int(_checked(self._cu.cuMemAlloc(max(size, 1)))))
        weakref.finalize(found, self._free, int(found)).atexit = False
        return found

    def _free(self, address: int) -> None:
        with contextlib.suppress(RuntimeError), self._current():
            self._cu.cuMemFree(address)

    def upload(self, array: np.ndarray) -> Memory:
        memory = self.allocate(array.nbytes)
        copy = self._cu.cuMemcpyHtoDAsync
        _checked(copy(int(memory), array.ctypes.data, array.nbytes, self._stream))
        self.wait()
        return memory

    def download(self, memory: Memory, into: np.ndarray) -> np.ndarray:
        copy = self._cu.cuMemcpyDtoHAsync
        _checked(copy(into.ctypes.data, int(memory), into.nbytes, self._stream))
        self.wait()
        return into

    def wait(self) -> None:
        _checked(self._cu.cuStreamSynchronize(self._stream))

    def launch(
        self, kernel: Any, blocks: int, threads: int, buffers: list[Memory], numbers: list[int]
    ) -> None:
        values = [np.array([int(x)], np.uint64) for x in buffers]
        values += [np.array([x], np.uint32) for x in numbers]
        addresses = np.array([x.ctypes.data for x in values], np.uint64)
        grid = blocks, 1, 1, threads, 1, 1
        _checked(self._cu.cuLaunchKernel(kernel, *grid, 0, self._stream, addresses.ctypes.data, 0))
