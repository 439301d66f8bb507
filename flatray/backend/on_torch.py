"""torch."""

from typing import Any

import array_api_compat.torch
import numpy as np
import torch
from torch.utils import _pytree

from flatray.backend.base import Array, Backend, Table


class TorchBackend(Backend):
    name = "torch"
    xp = array_api_compat.torch

    def asarray(self, x: Any, dtype: str | None = None, device: Any = None) -> Array:
        if not isinstance(x, torch.Tensor):
            # A copy, because torch takes neither read-only buffers nor negative strides.
            x = torch.from_numpy(np.array(x, order="C"))
        return x.to(dtype=self.dtype(dtype) if dtype else None, device=device)

    def to_numpy(self, x: Array) -> np.ndarray:
        return x.numpy(force=True)

    def find_device(self, name: Any) -> Any:
        try:
            return torch.empty(0, device=name).device
        except (RuntimeError, AssertionError) as error:
            raise ValueError(f"torch cannot use the device {name!r}; try 'cpu'.") from error

    def constant(self, table: Table, x: Array, dtype: str | None = None) -> Array:
        if torch.is_inference_mode_enabled():
            # A tensor made in this mode would break later gradients.
            with torch.inference_mode(False):
                return super().constant(table, x, dtype)
        return super().constant(table, x, dtype)

    def reshape(self, x: Array, shape: tuple[int, ...]) -> Array:
        return x.reshape(shape)

    def take(self, x: Array, positions: Array, axis: int) -> Array:
        return x.index_select(axis, positions)

    def swap(self, x: Array) -> Array:
        return x.mT

    def is_complex(self, x: Array) -> bool:
        return x.is_complex()

    def is_traced(self, x: Array) -> bool:
        return torch.compiler.is_compiling() or torch._C._functorch.is_functorch_wrapped_tensor(x)

    def register_container(self, cls: Any) -> None:
        _pytree.register_pytree_node(
            cls, cls.tree_flatten, lambda leaves, static: cls.tree_unflatten(static, leaves)
        )
