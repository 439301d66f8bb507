"""What we need from an array library beyond the array API standard."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import array_api_compat
import numpy as np

from flatray.backend.checked_factors import EIGH, SVD, factorise

Array: TypeAlias = Any
"""An array of any backend."""

Arrays: TypeAlias = tuple[Array, ...]


class Rule(NamedTuple):
    """A function of one array, with its own first derivative. `options` are hashable."""

    plain: Callable[..., Arrays]
    """(a, options) -> outputs, when no derivative is wanted."""
    prepare: Callable[..., tuple[Arrays, Any]]
    """(a, options) -> outputs, and what `tangent` needs."""
    tangent: Callable[..., Arrays]
    """(saved, da, options) -> the changes of the outputs, linear in da."""


FIRST_ORDER_ONLY = (
    "flatray's QR, SVD and eigh have first derivatives only. "
    "For a second derivative, take finite differences of the gradient."
)


TINY_GRAM = 1e-150
"""Keeps the Gram matrix of a zero column definite, in double precision."""


class Backend:
    """An array library. The defaults use the array API alone; subclasses mend or speed it up."""

    name: str
    xp: Any
    compiles = False
    """Whether each new shape costs a compilation, so that callers should keep shapes static."""
    on_host = False
    """Whether values can always be read at no cost."""
    records = False
    """Whether operations are only noted, to be run later by the interpreter of `flatray.lanes`."""
    own_basis: Callable[[Array], Array] | None = None
    """A kernel for `orthonormal_basis` that serves in place of every method."""
    vjp: Callable[..., Any] | None = None
    """`autodiff.vjp`, if the backend brings it along."""

    def asarray(self, x: Any, dtype: str | None = None, device: Any = None) -> Array:
        """Host data, or an array of this backend, with the given dtype on the given device."""
        return self.xp.asarray(x, dtype=self.dtype(dtype) if dtype else None, device=device)

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def dtype(self, name: str) -> Any:
        return getattr(self.xp, name)

    @property
    def has_double(self) -> bool:
        """Whether 64-bit types exist. JAX has them switched off by default."""
        return True

    def dtype_name(self, x: Array) -> str:
        return str(x.dtype).rpartition(".")[2]

    def astype(self, x: Array, dtype: str) -> Array:
        return self.xp.astype(x, self.dtype(dtype), copy=False)

    def device(self, x: Array) -> Any:
        return array_api_compat.device(x)

    def find_device(self, name: Any) -> Any:
        """The device that a user calls `name`; None is the library's default."""
        return name

    def device_count(self, kind: str) -> int:
        """How many accelerators of a kind ("cuda" or "gpu") this process sees."""
        return 0

    def device_memory(self, device: Any) -> int | None:
        """The bytes of an accelerator; None for the CPU."""
        return None

    def like(self, host: Any, x: Array, dtype: str | None = None) -> Array:
        """Host data on the device of `x`."""
        return self.asarray(host, dtype, self.device(x))

    def constant(self, table: "Table", x: Array, dtype: str | None = None) -> Array:
        """A table on the device of `x`, copied there once."""
        key = (self.name, self.device(x), dtype)
        if key not in table.copies:
            table.copies[key] = self._lasting(table.host, x, dtype)
        return table.copies[key]

    def _lasting(self, host: np.ndarray, x: Array, dtype: str | None) -> Array:
        """`like`, for an array that outlives any transform in which it is made."""
        return self.like(host, x, dtype)

    def copy(self, x: Array) -> Array:
        return self.xp.asarray(x, copy=True)

    def updated(self, x: Array, index: tuple[slice, ...], values: Array) -> Array:
        """`x` with these `values` at `index`; in place, if the library allows it."""
        x[index] = values
        return x

    def empty(self, shape: tuple[int, ...], x: Array, dtype: str) -> Array:
        """On the device of `x`."""
        return self.xp.empty(shape, dtype=self.dtype(dtype), device=self.device(x))

    def cuda_device(self, x: Array) -> int | None:
        """The driver's number of the NVIDIA GPU that holds `x`, if one does."""
        return None

    def address(self, x: Array) -> int:
        """Of a contiguous array on such a GPU, for work on its `stream`."""
        raise NotImplementedError

    def stream(self, x: Array) -> int:
        """The driver's handle of the queue in which the library works on the GPU of `x`."""
        return 0

    def lend(self, x: Array) -> Array | None:
        """`x`, finished and contiguous, for MPI to read and write on the device; or None."""
        return None

    def reshape(self, x: Array, shape: tuple[int, ...]) -> Array:
        return self.xp.reshape(x, shape)

    def take(self, x: Array, positions: Array, axis: int) -> Array:
        """Gather along `axis` by a vector of positions, all non-negative and in range."""
        return self.xp.take(x, positions, axis=axis)

    def read_only(self, x: Array) -> Array:
        """The values of `x`, such that no write reaches it. If possible a write raises."""
        return x * 1

    def swap(self, x: Array) -> Array:
        """A view with the last two axes exchanged."""
        return self.xp.matrix_transpose(x)

    def matmul(self, a: Array, b: Array) -> Array:
        return self.xp.matmul(a, b)

    def multiply_add(self, a: Array, b: Array, c: Array) -> Array:
        """a * b + c, in one kernel where the library has it. `b` may be a plain number."""
        return a * b + c

    def is_complex(self, x: Array) -> bool:
        return self.dtype_name(x).startswith("complex")

    def conj(self, x: Array) -> Array:
        return self.xp.conj(x) if self.is_complex(x) else x

    def largest(self, x: Array) -> Array:
        """The largest modulus along the last axis, raised to a normal number so that it divides.

        It is a constant to derivatives, as its users take it out and put it back.
        """
        size = self.xp.max(self.xp.abs(self.stop_gradient(x)), axis=-1)
        return size + float(self.xp.finfo(size.dtype).smallest_normal)

    def qr(self, a: Array) -> Arrays:
        return tuple(self.xp.linalg.qr(a))

    def svd(self, a: Array) -> Arrays:
        """The thin SVD. Like `eigh` and `expm`, it may hang unless every entry is finite."""
        return factorise(self, SVD, a)

    def eigh(self, a: Array) -> Arrays:
        return factorise(self, EIGH, a)

    def cholesky(self, a: Array) -> Array:
        """The lower factor. It holds NaN for each matrix that is not positive definite."""
        return self.xp.linalg.cholesky(a)

    def whitener(self, x: Array, shift: float) -> Array:
        """L^-H, where L L^H is x^H x with its diagonal raised by the factor 1 + `shift`."""
        tables = _for_whitening(x.shape[-1], shift)
        eye, factor, floor = (self.constant(table, x, self.dtype_name(x)) for table in tables)
        gram = self.matmul(self.swap(self.conj(x)), x)
        lower = self.cholesky(self.multiply_add(gram, factor, floor))
        return self.swap(self.conj(self.solve_lower(lower, self.xp.broadcast_to(eye, lower.shape))))

    def solve(self, a: Array, b: Array) -> Array:
        """a^-1 b for stacks of matrices. It is not finite where `a` is singular."""
        return self.xp.linalg.solve(a, b)

    def solve_lower(self, a: Array, b: Array) -> Array:
        """`solve` for a lower triangular `a`, and a `b` of the same stack."""
        return self.solve(a, b)

    def solve_factored(self, lower: Array, b: Array) -> Array:
        """(L L^H)^-1 b, for one matrix L from `cholesky`."""
        flip = self.xp.flip  # Reversed along both axes, L^H is lower triangular.
        upper = flip(self.swap(self.conj(lower)), axis=(0, 1))
        return flip(self.solve_lower(upper, flip(self.solve_lower(lower, b), axis=0)), axis=0)

    def expm(self, a: Array) -> Array:
        from scipy.linalg import expm

        # Gates are small and made once, so a library without a batched form goes by the host.
        return self.like(expm(self.to_numpy(a)), a, self.dtype_name(a))

    def stop_gradient(self, x: Array) -> Array:
        return x

    def apply(self, rule: Rule, a: Array, options: Any = None) -> Arrays:
        """Evaluate a rule, so that the library's transforms use its derivative."""
        return rule.plain(a, options)

    def is_traced(self, x: Array) -> bool:
        """Whether the values of `x` are out of reach, as under `jit` or `vmap`."""
        return False

    def jit(self, function: Callable[..., Any], static: tuple[int, ...]) -> Callable[..., Any]:
        """`function`, compiled where the library is slow without; `static` lists the keys."""
        return function

    def subroutine(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(*args)`, for a long function that is often called with like arguments."""
        return function(*args)


class Table:
    """A constant host array of a plan, with its copies on devices."""

    __slots__ = ("copies", "host")

    def __init__(self, host: np.ndarray) -> None:
        self.host = np.ascontiguousarray(host)
        self.copies: dict[Any, Array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self.host,)  # The copies belong to this process's devices.


@lru_cache(256)
def _for_whitening(n: int, shift: float) -> tuple[Table, Table, Table]:
    eye = np.eye(n)
    return Table(eye), Table(1 + shift * eye), Table(TINY_GRAM * eye)
