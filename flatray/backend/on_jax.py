"""JAX."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from flatray.backend.base import FIRST_ORDER_ONLY, Array, Arrays, Backend, Rule, Table

_MOST_COPIES = 4
"""Of a factor that is broadcast to the other's stack."""


@jax.custom_jvp
def _last_derivative(a: Array) -> Array:
    return a


@_last_derivative.defjvp
def _refuse(primals: Arrays, tangents: Arrays) -> Arrays:
    raise NotImplementedError(FIRST_ORDER_ONLY)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _apply(rule: Rule, options: Any, a: Array) -> Arrays:
    return rule.plain(a, options)


@_apply.defjvp
def _apply_forward(rule: Rule, options: Any, primals: Arrays, tangents: Arrays) -> Arrays:
    outputs, saved = rule.prepare(_last_derivative(primals[0]), options)
    return outputs, rule.tangent(saved, tangents[0], options)


class JaxBackend(Backend):
    name = "jax"
    xp = jnp
    compiles = True

    @property
    def has_double(self) -> bool:
        return bool(jax.config.jax_enable_x64)

    def dtype(self, name: str) -> Any:
        if name in ("float64", "complex128") and not self.has_double:
            raise ValueError(
                f"JAX has 64-bit types switched off, so it cannot hold {name}. "
                "Set JAX_ENABLE_X64=1 in the environment, or use single precision."
            )
        return super().dtype(name)

    def device(self, x: Array) -> Any:
        return None if self.is_traced(x) else x.device

    def find_device(self, name: Any) -> Any:
        if not isinstance(name, str):
            return name
        platform, _, number = name.partition(":")
        try:
            return jax.devices(platform)[int(number or 0)]
        except (RuntimeError, IndexError, ValueError) as error:
            raise ValueError(f"JAX has no device {name!r}; it sees {jax.devices()}.") from error

    def device_count(self, kind: str) -> int:
        try:
            return jax.local_device_count(kind)
        except RuntimeError:
            return 0

    def device_memory(self, device: Any) -> int | None:
        device = self.find_device(device) or jax.devices()[0]
        return (device.memory_stats() or {}).get("bytes_limit")

    def like(self, host: Any, x: Array, dtype: str | None = None) -> Array:
        if isinstance(host, np.ndarray) and not self.is_traced(x):
            # Several times cheaper than asarray, which matters for each site's table look-up.
            return jax.device_put(np.array(host, dtype and self.dtype(dtype)), x.device)
        return super().like(host, x, dtype)

    def constant(self, table: Table, x: Array, dtype: str | None = None) -> Array:
        if self.is_traced(x):  # An array made now must not be cached.
            return jnp.asarray(table.host, dtype)
        return super().constant(table, x, dtype)

    def _lasting(self, host: np.ndarray, x: Array, dtype: str | None) -> Array:
        with jax.ensure_compile_time_eval():
            return self.like(host, x, dtype)

    def updated(self, x: Array, index: tuple[slice, ...], values: Array) -> Array:
        return x.at[index].set(values)

    def empty(self, shape: tuple[int, ...], x: Array, dtype: str) -> Array:
        with jax.default_device(x.device):  # Or it is made on the first GPU, and copied.
            return jnp.empty(shape, self.dtype(dtype))

    def cuda_device(self, x: Array) -> int | None:
        device = self.device(x)
        is_nvidia = device is not None and "cuda" in device.client.platform_version.lower()
        return device.local_hardware_id if is_nvidia else None

    def address(self, x: Array) -> int:
        """JAX lends no stream, so the host waits for it."""
        return x.block_until_ready().unsafe_buffer_pointer()

    def take(self, x: Array, positions: Array, axis: int) -> Array:
        return jnp.take(x, positions, axis=axis, mode="clip")

    def matmul(self, a: Array, b: Array) -> Array:
        if self.is_traced(a) and min(a.ndim, b.ndim) > 3 and jax.default_backend() == "cpu":
            stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
            count = math.prod(stack)
            # With several batch axes, XLA takes up to 8 times as long if `a` is transposed.
            # An optimization_barrier would help too, but can make its compiler abort.
            if all(count <= _MOST_COPIES * math.prod(x.shape[:-2]) for x in (a, b)):
                whole = (jnp.broadcast_to(x, stack + x.shape[-2:]) for x in (a, b))
                product = self.matmul(*(x.reshape(count, *x.shape[-2:]) for x in whole))
                return product.reshape(stack + product.shape[1:])
        # The default on recent GPUs is TF32, which keeps three digits.
        return jnp.matmul(a, b, precision="highest")

    def solve_lower(self, a: Array, b: Array) -> Array:
        return jax.lax.linalg.triangular_solve(a, b, left_side=True, lower=True)

    def expm(self, a: Array) -> Array:
        return jax.scipy.linalg.expm(a, max_squarings=32)

    def stop_gradient(self, x: Array) -> Array:
        return jax.lax.stop_gradient(x)

    def apply(self, rule: Rule, a: Array, options: Any = None) -> Arrays:
        return _apply(rule, options, a)

    def is_traced(self, x: Array) -> bool:
        return isinstance(x, jax.core.Tracer)

    def jit(self, function: Callable[..., Any], static: tuple[int, ...]) -> Callable[..., Any]:
        return jax.jit(function, static_argnums=static)
