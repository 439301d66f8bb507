"""NumPy, through its methods: the hot loops cannot afford the wrappers' overhead."""

from collections.abc import Callable
from typing import Any

import array_api_compat.numpy
import numpy as np

from flatray.backend.base import TINY_GRAM, Array, Arrays, Backend, Table
from flatray.backend.checked_factors import EIGH, SVD, mended

# np.linalg computes single precision in double, and one failure spoils a whole stack. Its kernels
# do neither. They are private, so each use has a public fallback.
_KERNELS = getattr(np.linalg, "_umath_linalg", None)

_LARGE_QR = 2**14
"""From this rows * columns * rank on, a loop in single precision beats np.linalg.qr."""


def _factor(kernel: str, public: Callable[..., Any], *stacks: Array) -> Any:
    """Run a LAPACK kernel, with NaN for each matrix on which it fails."""
    with np.errstate(all="ignore"):
        return getattr(_KERNELS, kernel, public)(*stacks)


def _eliminate_across_stack(gram: Array) -> Array:
    """L^-H for many small G = L L^H: reduce [G, 1] to [L^H, L^-1] with the stack as inner axis."""
    count, n, _ = gram.shape
    work = np.zeros((n, 2 * n, count), gram.dtype)
    work[:, :n] = gram.transpose(1, 2, 0)
    work.reshape(-1, count)[n :: 2 * n + 1] = 1
    with np.errstate(all="ignore"):
        for j in range(n):
            row = work[j, j : n + j + 1]
            if j:
                row -= np.einsum("kb,kcb->cb", work[:j, j].conj(), work[:j, j : n + j + 1])
            row *= 1 / np.sqrt(row[0].real)
    return np.conjugate(work[:, n:].transpose(2, 1, 0), order="C")


class NumPyBackend(Backend):
    name = "numpy"
    xp = array_api_compat.numpy
    on_host = True

    def asarray(self, x: Any, dtype: str | None = None, device: Any = None) -> Array:
        return np.asarray(x, dtype=dtype)

    def dtype_name(self, x: Array) -> str:
        return x.dtype.type.__name__

    def astype(self, x: Array, dtype: str) -> Array:
        return x.astype(dtype, copy=False)

    def read_only(self, x: Array) -> Array:
        view = x.view()
        view.flags.writeable = False
        return view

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
        return x.take(positions, axis, mode="clip")

    def swap(self, x: Array) -> Array:
        return x.swapaxes(-1, -2)

    def matmul(self, a: Array, b: Array) -> Array:
        # OpenBLAS has no quick kernel for a transposed b with short columns.
        if b.strides[-1] > b.itemsize == a.strides[-1] and a.shape[-1] < 32 and b.size < a.size:
            b = b.copy()
        return a @ b

    def largest(self, x: Array) -> Array:
        size = np.abs(x).max(axis=-1)
        return size + np.finfo(size.dtype).smallest_normal

    def is_complex(self, x: Array) -> bool:
        return x.dtype.kind == "c"

    def qr(self, a: Array) -> Arrays:
        *batch, m, n = a.shape
        k = min(m, n)
        if a.dtype.char not in "fF" or m * n * k < _LARGE_QR:
            return tuple(np.linalg.qr(a))
        from scipy.linalg import get_lapack_funcs

        reflect, expand = get_lapack_funcs(("geqrf", "orgqr"), (a,))
        q, r = np.empty((*batch, m, k), a.dtype), np.empty((*batch, k, n), a.dtype)
        for i in np.ndindex(*batch):
            packed, scales = reflect(a[i], lwork=64 * n)[:2]
            r[i] = packed[:k]
            q[i] = expand(packed[:, :k], scales, lwork=64 * k, overwrite_a=True)[0]
        return q, np.triu(r)

    def svd(self, a: Array) -> Arrays:
        u, s, vh = _factor("svd_s", super().svd, a)
        return mended(SVD, a, (u, s, vh), np.isnan(s[..., 0]))

    def eigh(self, a: Array) -> Arrays:
        w, u = _factor("eigh_lo", super().eigh, a)
        return mended(EIGH, a, (w, u), np.isnan(w).any(axis=-1))

    def cholesky(self, a: Array) -> Array:
        return _factor("cholesky_lo", super().cholesky, a)

    def whitener(self, x: Array, shift: float) -> Array:
        # LAPACK's inverse spends most of its time on set-up at these sizes.
        n = x.shape[-1]
        # The copy steers NumPy from syrk, which has no kernel for small matrices, to gemm.
        gram = (np.conjugate(x).swapaxes(-1, -2) @ x).reshape(-1, n * n)
        gram[:, :: n + 1] = gram[:, :: n + 1] * (1 + shift) + TINY_GRAM
        gram = gram.reshape(-1, n, n)
        if len(gram) >= 16 * n:
            return _eliminate_across_stack(gram).reshape(*x.shape[:-2], n, n)
        # The Cholesky factor of [[G, 1], [1, huge]] holds L^-H below L.
        bordered = np.zeros((len(gram), 2 * n, 2 * n), gram.dtype)
        bordered[:, :n, :n] = gram
        flat = bordered.reshape(len(gram), -1)
        flat[:, 2 * n * n :: 2 * n + 1] = 1
        flat[:, 2 * n * n + n :: 2 * n + 1] = TINY_GRAM**-2
        return self.cholesky(bordered)[:, n:, :n].reshape(*x.shape[:-2], n, n)

    def solve(self, a: Array, b: Array) -> Array:
        return _factor("solve", super().solve, a, b)
