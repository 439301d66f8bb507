"""NumPy, through its methods: the hot loops cannot afford the wrappers' overhead."""

from typing import Any

import array_api_compat.numpy
import numpy as np

from flatray.backend.base import Array, Backend, Table


class NumPyBackend(Backend):
    name = "numpy"
    xp = array_api_compat.numpy

    def asarray(self, x: Any, dtype: str | None = None, device: Any = None) -> Array:
        return np.asarray(x, dtype=dtype)

    def dtype_name(self, x: Array) -> str:
        return x.dtype.type.__name__

    def astype(self, x: Array, dtype: str) -> Array:
        return x.astype(dtype, copy=False)

    def device(self, x: Array) -> Any:
        return "cpu"

    def find_device(self, name: Any) -> Any:
        if name not in (None, "cpu"):
            raise ValueError(
                f"NumPy has no device {name!r}. Use 'cpu', or the backend 'torch', 'jax' or 'cupy'."
            )
        return "cpu"

    def constant(self, table: Table, x: Array, dtype: str | None = None) -> Array:
        return table.host if dtype is None else super().constant(table, x, dtype)

    def reshape(self, x: Array, shape: tuple[int, ...]) -> Array:
        return x.reshape(shape)

    def take(self, x: Array, positions: Array, axis: int) -> Array:
        return x.take(positions, axis, mode="wrap")

    def swap(self, x: Array) -> Array:
        return x.swapaxes(-1, -2)

    def matmul(self, a: Array, b: Array) -> Array:
        return a @ b

    def largest(self, x: Array) -> Array:
        size = np.abs(x).max(axis=-1)
        return size + np.finfo(size.dtype).smallest_normal

    def is_complex(self, x: Array) -> bool:
        return x.dtype.kind == "c"
