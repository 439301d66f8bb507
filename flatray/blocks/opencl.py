"""OpenCL, for the cards of AMD, Intel and NVIDIA, and for CPUs."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from flatray.blocks.device import Device, DeviceUnavailable, Memory
from flatray.lanes import cache


def _library() -> Any:
    try:
        import pyopencl
    except ImportError as error:
        raise DeviceUnavailable("OpenCL needs flatray's `opencl` extra; install that") from error
    return pyopencl


def devices() -> list[Any]:
    """The GPUs with memory of their own; or else any GPUs; or else any devices."""
    cl, found = _library(), []
    with contextlib.suppress(cl.Error):
        for platform in cl.get_platforms():
            with contextlib.suppress(cl.Error):
                found += platform.get_devices()
    if not found:
        raise DeviceUnavailable(
            "no OpenCL driver finds a device; install that of your card's maker, or PoCL for a CPU"
        )
    gpus = [x for x in found if x.type & cl.device_type.GPU]
    return [x for x in gpus if not x.host_unified_memory] or gpus or found


class OpenCLDevice(Device):
    kind = "opencl"

    def __init__(self, number: int) -> None:
        self._cl, self._device = cl, device = _library(), devices()[number]
        self.name, self.driver = device.name.strip(), device.driver_version.strip()
        self.memory, self.largest_buffer = device.global_mem_size, device.max_mem_alloc_size
        self.units, self.has_double = device.max_compute_units, "cl_khr_fp64" in device.extensions
        self.is_cpu = bool(device.type & cl.device_type.CPU)
        with self.on_stream(0):
            self._context = cl.Context([device])
            self._queue = cl.CommandQueue(self._context)

    @contextlib.contextmanager
    def on_stream(self, stream: int) -> Iterator[None]:
        try:
            yield
        except self._cl.MemoryError as error:
            raise MemoryError(f"{self} is out of memory. Lower `memory`.") from error
        except self._cl.Error as error:
            raise RuntimeError(f"OpenCL failed with {error}") from error

    def build(self, source: str) -> dict[str, Any]:
        """PyOpenCL or the driver keeps the machine code on disk."""
        cl, exact = self._cl, self._cl.device_fp_config.CORRECTLY_ROUNDED_DIVIDE_SQRT
        options = ["-cl-fp32-correctly-rounded-divide-sqrt"] * bool(
            self._device.single_fp_config & exact
        )
        try:
            with warnings.catch_warnings(action="ignore"):
                program = cl.Program(self._context, source)
                program.build(options, cache_dir=str(cache.folder() / "opencl"))
        except cl.Error as error:
            raise DeviceUnavailable(f"the kernel does not compile: {error!s:.1000}") from error
        return {kernel.function_name: kernel for kernel in program.all_kernels()}

    def allocate(self, size: int) -> Memory:
        if size > self.largest_buffer:
            raise MemoryError(f"{self} has no buffer of {size >> 20} MiB. Lower `memory`.")
        return self._cl.Buffer(self._context, self._cl.mem_flags.READ_WRITE, max(size, 1))

    def upload(self, array: np.ndarray) -> Memory:
        memory = self.allocate(array.nbytes)
        if array.size:
            self._cl.enqueue_copy(self._queue, memory, array)
        return memory

    def download(self, memory: Memory, into: np.ndarray) -> np.ndarray:
        if into.size:
            self._cl.enqueue_copy(self._queue, into, memory)
        return into

    def wait(self) -> None:
        self._queue.finish()

    def launch(
        self, kernel: Any, blocks: int, threads: int, buffers: list[Memory], numbers: list[int]
    ) -> None:
        kernel.set_args(*buffers, *map(np.uint32, numbers))
        self._cl.enqueue_nd_range_kernel(self._queue, kernel, (blocks * threads,), (threads,))
