"""torch."""

import contextlib
from collections.abc import Iterator
from typing import Any

import array_api_compat.torch
import numpy as np
import torch

from flatray.backend.base import FIRST_ORDER_ONLY, Array, Arrays, Backend, Rule, Table
from flatray.backend.torch_read_only import ReadOnly

_functorch = torch._C._functorch
_NAN = Table(np.array([np.nan]))


class _LastDerivative(torch.autograd.Function):
    """Passes a derivative at `a` on, and refuses to be differentiated itself."""

    generate_vmap_rule = True

    @staticmethod
    def forward(derivative: Array, a: Array) -> Array:
        return derivative.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Arrays, output: Array) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *changes: Array) -> Array:
        raise NotImplementedError(FIRST_ORDER_ONLY)

    jvp = backward


class _Change(torch.autograd.Function):
    """Zero, with the first derivative of `a`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(a: Array) -> Array:
        return torch.zeros_like(a)

    @staticmethod
    def setup_context(ctx: Any, inputs: Arrays, output: Array) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, change: Array) -> Array:
        return _LastDerivative.apply(change, *ctx.saved_tensors)

    jvp = backward


def _is_recording() -> bool:
    """Whether operations go into a graph, as under torch.compile or make_fx."""
    if torch.compiler.is_compiling():
        return True
    modes = torch._C._TorchDispatchModeKey
    return bool(torch._C._len_torch_dispatch_stack()) and any(
        torch._C._get_dispatch_mode(key) is not None for key in (modes.FAKE, modes.PROXY)
    )


def _is_differentiated(x: Array) -> bool:
    if torch.compiler.is_dynamo_compiling():
        return torch.is_grad_enabled()
    while _functorch.is_functorch_wrapped_tensor(x):
        if _functorch.is_gradtrackingtensor(x):
            return True
        x = _functorch.get_unwrapped(x)
    backward = x.requires_grad and torch.is_grad_enabled()
    return backward or torch.autograd.forward_ad.unpack_dual(x).tangent is not None


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """A user or a container may have switched a GPU's products to TF32, which has three digits."""
    settings = torch.backends.cuda.matmul
    name, full = "fp32_precision", "ieee"
    if not hasattr(settings, name):  # Before torch 2.9
        name, full = "allow_tf32", False  # type: ignore[assignment]
    if (old := getattr(settings, name)) not in ("tf32", True):
        yield
        return
    setattr(settings, name, full)
    try:
        yield
    finally:
        if old == "tf32":  # It may have been inherited, and must then stay so.
            settings.fp32_precision = "none"
        if getattr(settings, name) != old:
            setattr(settings, name, old)


class TorchBackend(Backend):
    name = "torch"
    xp = array_api_compat.torch

    def asarray(self, x: Any, dtype: str | None = None, device: Any = None) -> Array:
        if not isinstance(x, torch.Tensor):
            # A copy, because torch takes neither read-only buffers nor negative strides.
            x = torch.from_numpy(np.array(x, order="C"))
        return x.to(dtype=self.dtype(dtype) if dtype else None, device=device)

    def to_numpy(self, x: Array) -> np.ndarray:
        # Inside a transform, torch would wrap even a tensor that it does not trace.
        with torch._C._DisableFuncTorch():
            return x.numpy(force=True)

    def find_device(self, name: Any) -> Any:
        try:
            return torch.empty(0, device=name).device
        except (RuntimeError, AssertionError) as error:
            raise ValueError(f"torch cannot use the device {name!r}; try 'cpu'.") from error

    def device_count(self, kind: str) -> int:
        return torch.cuda.device_count()

    def device_memory(self, device: Any) -> int | None:
        device = self.find_device(device)
        on_gpu = device.type == "cuda"
        return torch.cuda.get_device_properties(device).total_memory if on_gpu else None

    def constant(self, table: Table, x: Array, dtype: str | None = None) -> Array:
        if _is_recording():
            # A new tensor is then a stand-in, which must not be kept.
            return self.like(table.host, x, dtype)
        return super().constant(table, x, dtype)

    def _lasting(self, host: np.ndarray, x: Array, dtype: str | None) -> Array:
        # A tensor made in inference mode, or inside a transform, would break later gradients.
        with torch.inference_mode(False), torch._C._DisableFuncTorch():
            return self.like(host, x, dtype)

    def device(self, x: Array) -> Any:
        return x.device

    def copy(self, x: Array) -> Array:
        with torch.inference_mode(False):  # So that it can be written to in any mode.
            return x.detach().clone()

    def cuda_device(self, x: Array) -> int | None:
        return x.device.index if x.is_cuda and torch.version.hip is None else None

    def address(self, x: Array) -> int:
        return x.data_ptr()

    def stream(self, x: Array) -> int:
        return torch.cuda.current_stream(x.device).cuda_stream

    def lend(self, x: Array) -> Array | None:
        x = x.detach().resolve_conj().contiguous()
        if x.is_cuda:
            torch.cuda.set_device(x.device)  # torch exports only the current device's memory.
            torch.cuda.current_stream().synchronize()
        return x

    def reshape(self, x: Array, shape: tuple[int, ...]) -> Array:
        return x.reshape(shape)

    def take(self, x: Array, positions: Array, axis: int) -> Array:
        return x.index_select(axis, positions)

    def read_only(self, x: Array) -> Array:
        return x.clone() if self.is_traced(x) else x.clone().as_subclass(ReadOnly)

    def swap(self, x: Array) -> Array:
        return x.mT

    def matmul(self, a: Array, b: Array) -> Array:
        if a.is_cpu and a.dtype == b.dtype:  # The wrappers take as long as a small product.
            return a @ b
        with contextlib.nullcontext() if torch.compiler.is_compiling() else full_precision():
            return super().matmul(a, b)

    def multiply_add(self, a: Array, b: Array, c: Array) -> Array:
        return torch.addcmul(c, a, b) if isinstance(b, torch.Tensor) else torch.add(c, a, alpha=b)

    def largest(self, x: Array) -> Array:
        # The norm is one kernel in place of two, but slow on a CPU.
        x = x.detach()
        size = x.abs().amax(-1) if x.is_cpu else torch.linalg.vector_norm(x, torch.inf, -1)
        return size + torch.finfo(size.dtype).smallest_normal

    def is_complex(self, x: Array) -> bool:
        return x.is_complex()

    def conj(self, x: Array) -> Array:
        # `conj_physical` has no rule for vmap, and a lazy conjugate cannot be exported.
        return x.conj().resolve_conj()

    def cholesky(self, a: Array) -> Array:
        factor, failed = torch.linalg.cholesky_ex(a)
        nan = self.constant(_NAN, a, self.dtype_name(a))
        return torch.where(failed[..., None, None] == 0, factor, nan)

    def solve(self, a: Array, b: Array) -> Array:
        # With fewer axes than `a`, torch could read `b` as a stack of vectors.
        return torch.linalg.solve_ex(a, b[(None,) * (a.ndim - b.ndim)])[0]

    def solve_lower(self, a: Array, b: Array) -> Array:
        return torch.linalg.solve_triangular(a, b, upper=False)

    def solve_factored(self, lower: Array, b: Array) -> Array:
        return torch.cholesky_solve(b, lower)

    def expm(self, a: Array) -> Array:
        return torch.linalg.matrix_exp(a.contiguous())

    def stop_gradient(self, x: Array) -> Array:
        return x.detach()

    def apply(self, rule: Rule, a: Array, options: Any = None) -> Arrays:
        if not _is_differentiated(a):
            return rule.plain(a.detach(), options)
        # Adding the tangent of a change that is zero lets torch transpose the rule by itself.
        outputs, saved = rule.prepare(a.detach(), options)
        change = a - a.detach() if torch.compiler.is_compiling() else _Change.apply(a)
        tangents = rule.tangent(saved, change, options)
        return tuple(x + dx for x, dx in zip(outputs, tangents, strict=True))

    def is_traced(self, x: Array) -> bool:
        return _is_recording() or _functorch.is_functorch_wrapped_tensor(x)
