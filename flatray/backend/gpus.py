"""What the libraries' GPUs have in common: which card a device is, and running out of memory."""

import ctypes
import os
import re
import socket
import sys
from typing import Any

_NO_MEMORY = re.compile(
    r"out of memory|RESOURCE_EXHAUSTED|_ALLOC_FAILED|can't allocate memory", re.IGNORECASE
)
_VISIBLE = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")


def is_out_of_memory(error: BaseException) -> bool:
    """torch and JAX have no one class for it, and neither have the CUDA libraries under them."""
    is_theirs = isinstance(error, RuntimeError) or str(error).startswith("RESOURCE_EXHAUSTED")
    return isinstance(error, MemoryError) or (is_theirs and bool(_NO_MEMORY.search(str(error))))


def jax_holds_gpus() -> bool:
    """Whether JAX has opened a GPU, and so read its settings. Its public calls would open one."""
    started = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", ())
    return bool({"cuda", "rocm", "gpu"} & set(started))


def card_of(device: Any) -> str:
    """A name that two processes have in common just if their devices share their memory.

    The device's number will not do: a scheduler may show each process its own GPU as number 0.
    """
    numbers = (getattr(device, name, None) for name in ("local_hardware_id", "index", "id"))
    number = next((x for x in numbers if isinstance(x, int)), 0)
    # Without NVIDIA's driver, this may take different cards for one, which is the safe mistake.
    return _uuid(number) or repr((socket.gethostname(), number, *map(os.environ.get, _VISIBLE)))


def _uuid(number: int) -> str | None:
    """From the driver. The array library has started it, and numbers the devices as it does."""
    device, uuid = ctypes.c_int(), ctypes.create_string_buffer(16)
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        failed = driver.cuDeviceGet(ctypes.byref(device), number)
        # This version tells the parts of a partitioned card apart.
        failed = failed or driver.cuDeviceGetUuid_v2(uuid, device)
    except (OSError, AttributeError):
        return None
    return None if failed else uuid.raw.hex()
