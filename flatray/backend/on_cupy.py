"""CuPy. It works on the current device only, so choosing a device makes it current."""

from typing import Any

import array_api_compat.cupy
import cupy
import numpy as np

from flatray.backend.base import Array, Backend


class CuPyBackend(Backend):
    name = "cupy"
    xp = array_api_compat.cupy

    def asarray(self, x: Any, dtype: str | None = None, device: Any = None) -> Array:
        with cupy.cuda.Device() if device is None else device:
            return cupy.asarray(x, dtype=dtype)

    def to_numpy(self, x: Array) -> np.ndarray:
        return cupy.asnumpy(x)

    def astype(self, x: Array, dtype: str) -> Array:
        return x.astype(dtype, copy=False)

    def device(self, x: Array) -> Any:
        return x.device

    def find_device(self, name: Any) -> Any:
        if isinstance(name, cupy.cuda.Device):
            name = f"cuda:{name.id}"
        kind, _, number = str(name or "cuda").partition(":")
        count = self.device_count(kind)
        if kind not in ("cuda", "gpu") or number not in ("", *map(str, range(count))) or not count:
            raise ValueError(
                f"CuPy has no device {name or 'cuda'!r}; it sees {count} GPUs. "
                "Use 'cuda' or 'cuda:N' for one of them, or the backend 'numpy'."
            )
        device = cupy.cuda.Device(int(number) if number else None)
        device.use()
        return device

    def device_count(self, kind: str) -> int:
        try:
            return cupy.cuda.runtime.getDeviceCount()
        except cupy.cuda.runtime.CUDARuntimeError:
            return 0

    def device_memory(self, device: Any) -> int | None:
        return self.find_device(device).mem_info[1]

    def swap(self, x: Array) -> Array:
        return x.swapaxes(-1, -2)
