"""CuPy. It works on the current device only, so choosing a device makes it current."""

from typing import Any

import array_api_compat.cupy
import cupy
import numpy as np

from flatray.backend.base import Array, Backend


class Device(cupy.cuda.Device):
    """CuPy's device, which can also be the key of a cache."""

    def __hash__(self) -> int:
        return self.id

    def __eq__(self, other: object) -> bool:
        return isinstance(other, cupy.cuda.Device) and self.id == other.id

    def __reduce__(self) -> tuple[Any, ...]:
        return Device, (self.id,)


class CuPyBackend(Backend):
    name = "cupy"
    xp = array_api_compat.cupy

    def asarray(self, x: Any, dtype: str | None = None, device: Any = None) -> Array:
        with cupy.cuda.Device(None if device is None else device.id):
            return cupy.asarray(x, dtype=dtype)

    def to_numpy(self, x: Array) -> np.ndarray:
        return cupy.asnumpy(x)

    def astype(self, x: Array, dtype: str) -> Array:
        return x.astype(dtype, copy=False)

    def device(self, x: Array) -> Any:
        return Device(x.device.id)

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
        device = Device(int(number) if number else None)
        device.use()
        return device

    def device_count(self, kind: str) -> int:
        try:
            return cupy.cuda.runtime.getDeviceCount()
        except cupy.cuda.runtime.CUDARuntimeError:
            return 0

    def device_memory(self, device: Any) -> int | None:
        return self.find_device(device).mem_info[1]

    def copy(self, x: Array) -> Array:
        return x.copy()

    def cuda_device(self, x: Array) -> int | None:
        return None if cupy.cuda.runtime.is_hip else x.device.id

    def address(self, x: Array) -> int:
        return x.data.ptr

    def stream(self, x: Array) -> int:
        return cupy.cuda.get_current_stream(x.device.id).ptr

    def lend(self, x: Array) -> Array | None:
        x = cupy.ascontiguousarray(x)
        cupy.cuda.get_current_stream().synchronize()
        return x

    def swap(self, x: Array) -> Array:
        return x.swapaxes(-1, -2)

    def cholesky(self, a: Array) -> Array:
        # A failure leaves finite garbage, which only the product reveals.
        lower = cupy.linalg.cholesky(a)
        residual = cupy.abs(cupy.matmul(lower, self.conj(self.swap(lower))) - a)
        error, size = (x.max(axis=(-2, -1), keepdims=True) for x in (residual, cupy.abs(a)))
        good = error <= size * (16 * a.shape[-1] * np.finfo(a.dtype).eps)
        return cupy.where(good, lower, cupy.full_like(lower, np.nan))

    def solve_factored(self, lower: Array, b: Array) -> Array:
        from cupyx.scipy.linalg import solve_triangular

        return solve_triangular(lower, solve_triangular(lower, b, lower=True), "C", lower=True)

    def solve(self, a: Array, b: Array) -> Array:
        # CuPy does not broadcast the stacks.
        stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        a, b = (cupy.ascontiguousarray(cupy.broadcast_to(x, stack + x.shape[-2:])) for x in (a, b))
        return cupy.linalg.solve(a, b)
