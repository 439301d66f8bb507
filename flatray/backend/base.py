"""What we need from an array library beyond the array API standard."""

from collections.abc import Callable
from typing import Any, TypeAlias

import array_api_compat
import numpy as np

Array: TypeAlias = Any
"""An array of any backend."""


class Backend:
    """An array library. The defaults use the array API alone; subclasses mend or speed it up."""

    name: str
    xp: Any
    compiles = False
    """Whether each new shape costs a compilation, so that callers should keep shapes static."""

    def asarray(self, x: Any, dtype: str | None = None, device: Any = None) -> Array:
        """Host data, or an array of this backend, with the given dtype on the given device."""
        return self.xp.asarray(x, dtype=self.dtype(dtype) if dtype else None, device=device)

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def dtype(self, name: str) -> Any:
        return getattr(self.xp, name)

    def dtype_name(self, x: Array) -> str:
        return str(x.dtype).rpartition(".")[2]

    def astype(self, x: Array, dtype: str) -> Array:
        return self.xp.astype(x, self.dtype(dtype), copy=False)

    def device(self, x: Array) -> Any:
        return array_api_compat.device(x)

    def find_device(self, name: Any) -> Any:
        """The device that a user calls `name`; None is the library's default."""
        return name

    def like(self, host: Any, x: Array, dtype: str | None = None) -> Array:
        """Host data on the device of `x`."""
        return self.asarray(host, dtype, self.device(x))

    def constant(self, table: "Table", x: Array, dtype: str | None = None) -> Array:
        """A table on the device of `x`, copied there once."""
        key = (self.name, self.device(x), dtype)
        if key not in table.copies:
            table.copies[key] = self.like(table.host, x, dtype)
        return table.copies[key]

    def reshape(self, x: Array, shape: tuple[int, ...]) -> Array:
        return self.xp.reshape(x, shape)

    def take(self, x: Array, positions: Array, axis: int) -> Array:
        """Gather along `axis` by a vector of positions, all non-negative and in range."""
        return self.xp.take(x, positions, axis=axis)

    def swap(self, x: Array) -> Array:
        """A view with the last two axes exchanged."""
        return self.xp.matrix_transpose(x)

    def matmul(self, a: Array, b: Array) -> Array:
        return self.xp.matmul(a, b)

    def is_complex(self, x: Array) -> bool:
        return self.dtype_name(x).startswith("complex")

    def conj(self, x: Array) -> Array:
        return self.xp.conj(x) if self.is_complex(x) else x

    def largest(self, x: Array) -> Array:
        """The largest modulus along the last axis, raised to a normal number so that it divides."""
        size = self.xp.max(self.xp.abs(x), axis=-1)
        return size + float(self.xp.finfo(size.dtype).smallest_normal)

    def is_traced(self, x: Array) -> bool:
        """Whether the values of `x` are out of reach, as under `jit` or `vmap`."""
        return False

    def jit(self, function: Callable[..., Any], static: tuple[int, ...]) -> Callable[..., Any]:
        """`function`, compiled where the library is slow without; `static` lists the keys."""
        return function

    def register_container(self, cls: Any) -> None:
        """Let the library's transforms see through `cls.tree_flatten` and `tree_unflatten`."""


class Table:
    """A constant host array of a plan, with its copies on devices."""

    __slots__ = ("copies", "host")

    def __init__(self, host: np.ndarray) -> None:
        self.host = np.ascontiguousarray(host)
        self.copies: dict[Any, Array] = {}
