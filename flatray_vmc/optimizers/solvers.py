"""Three ways to x = argmin |O x - e|^2 + shift |x|^2. Each gives every rank the same x."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import scipy.linalg

from flatray.backend import Array, backend_of, to_numpy
from flatray_vmc.optimizers.conjugate_gradients import System, conjugate_gradients
from flatray_vmc.optimizers.jacobian import Jacobian
from flatray_vmc.parallel import Ranks
from flatray_vmc.parallel.threads import serial_blas
from flatray_vmc.sampling import NumericalFault

MAX_ITERATIONS = 2000

_RAISES = 12
_LARGEST_BLOCK = 1024

_SMALLEST_THREADED = 2048
"""For a smaller matrix, the threads of BLAS gain little, and on a busy machine lose much."""


class Solution(NamedTuple):
    x: np.ndarray
    notes: tuple[str, ...] = ()
    iterations: int = 0
    rows: Array | None = None
    """The own rows of O x, where they come for free."""


def in_parameter_space(
    jacobian: Jacobian, e: Array, shift: float, last: np.ndarray | None = None
) -> Solution:
    """SR: x = (O^H O + shift)^-1 O^H e."""
    x, notes = _solve_on_root(
        jacobian.covariance(), jacobian.adjoint_times(e), shift, jacobian.ranks, jacobian.epsilon
    )
    return Solution(to_numpy(x), notes)


def in_sample_space(
    jacobian: Jacobian, e: Array, shift: float, last: np.ndarray | None = None
) -> Solution:
    """MinSR: x = O^H (O O^H + shift)^-1 e."""
    ranks = jacobian.ranks
    b = e if ranks.size == 1 else jacobian.vector(ranks.gather(to_numpy(e)))
    y, notes = _solve_on_root(jacobian.gram(), b, shift, ranks, jacobian.epsilon)
    start = sum(jacobian.counts[: ranks.rank])
    own = y[start : start + e.shape[0]]
    rows = None if notes else e - shift * own  # A note tells of another shift.
    return Solution(to_numpy(jacobian.adjoint_times(own)), notes, rows=rows)


def by_iteration(
    jacobian: Jacobian, e: Array, shift: float, last: np.ndarray | None = None
) -> Solution:
    """Conjugate gradients on the smaller of those two systems, from products with O and O^H.

    They start from the best multiple of the `last` step's solution. In the space of samples, each
    rank preconditions with the overlaps among its own, so none waits for another's matrix.
    """
    ranks, backend = jacobian.ranks, backend_of(e)
    times, adjoint_times = jacobian.times, jacobian.adjoint_times
    start = None if last is None or not last.any() else jacobian.vector(last)
    by_samples = sum(jacobian.counts) <= jacobian.size

    def dots(*pairs: tuple[Array, Array]) -> Array:
        found = backend.xp.stack([backend.xp.sum(backend.conj(a) * b) for a, b in pairs])
        found = ranks.sum(found) if by_samples else found
        return backend.xp.real(found) if backend.is_complex(found) else found

    system = System(lambda x: adjoint_times(times(x)) + shift * x, lambda x: x, dots)
    if by_samples:
        blocks = _block_inverse(jacobian, shift)
        system = System(lambda y: times(adjoint_times(y)) + shift * y, blocks, dots)
        start = None if start is None else blocks(times(start))
    tolerance = 1e-4 if jacobian.epsilon > 1e-10 else 1e-12
    b = e if by_samples else adjoint_times(e)
    x, iterations, residual = conjugate_gradients(
        system, b, start, tolerance, MAX_ITERATIONS, ranks
    )
    note = (
        f"the iterative solver stopped after {iterations} iterations at a residual of "
        f"{residual:.1e}; a larger shift converges faster"
    )
    x = ranks.copy_from_root(to_numpy(adjoint_times(x) if by_samples else x))
    return Solution(x, (note,) * (residual > tolerance), iterations)


def _block_inverse(jacobian: Jacobian, shift: float) -> Callable[[Array], Array]:
    inverses = []
    for block in jacobian.diagonal_blocks(_LARGEST_BLOCK):
        backend, xp = backend_of(block), backend_of(block).xp
        eye = xp.eye(block.shape[0], dtype=block.dtype, device=backend.device(block))
        # Above the rounding errors, so that the block is positive definite.
        raised = block + (shift + 16 * jacobian.epsilon * xp.linalg.trace(block)) * eye
        with serial_blas():
            inverse = backend.solve_factored(backend.cholesky(raised), eye)
        inverses.append(xp.where(xp.all(xp.isfinite(inverse)), inverse, eye / shift))

    def apply(rows: Array) -> Array:
        backend, parts, done = backend_of(rows), [rows[:0]], 0
        for x in inverses:
            parts.append(backend.matmul(x, rows[done : (done := done + x.shape[0]), None])[:, 0])
        return backend.xp.concat(parts)

    return apply


SOLVERS: dict[str, Callable[..., Solution]] = {
    "parameters": in_parameter_space,
    "samples": in_sample_space,
    "iterative": by_iteration,
}


def solver_bytes(solver: str, rows: int, parameters: int, itemsize: int) -> int:
    """Memory for the matrix and the vectors, whose numbers take `itemsize` bytes."""
    edge = {"parameters": parameters, "samples": rows}.get(solver, 0)
    return itemsize * (edge**2 + 16 * (rows + parameters))


def _solve_on_root(
    matrix: Array, b: Array, shift: float, ranks: Ranks, epsilon: float = 0.0
) -> tuple[Array, tuple[str, ...]]:
    """The solution, and any notes. `epsilon` is the precision of the matrix's entries."""
    is_small, x, used = b.shape[0] < _SMALLEST_THREADED, backend_of(b).copy(b), shift
    if ranks.is_root and not isinstance(matrix, np.ndarray):
        x, used = _on_device(matrix, b, shift)
    elif ranks.is_root:
        with serial_blas() if is_small else nullcontext():
            rough = _in_single(matrix, b, shift) if is_small and epsilon > 1e-10 else None
            x, used = _shifted_solve(matrix, b, shift) if rough is None else (rough, shift)
    used = ranks.broadcast(used)
    if not np.isfinite(used):
        raise NumericalFault(
            "The SR matrix could not be factorised with any shift. The state is unchanged. "
            "Use float64, or more samples."
        )
    note = f"the SR matrix was singular, so the shift was raised {used / shift:.0e} times"
    return ranks.copy_from_root(x), (note,) * bool(used > shift)


def _on_device(matrix: Array, b: Array, shift: float) -> tuple[Array, float]:
    """As `_shifted_solve`, but not in place. A failure shows as NaN."""
    backend, xp = backend_of(b), backend_of(b).xp
    eye = xp.eye(b.shape[0], dtype=b.dtype, device=backend.device(b))
    for _ in range(_RAISES):
        x = backend.solve_factored(backend.cholesky(matrix + shift * eye), b[:, None])[:, 0]
        if to_numpy(xp.all(xp.isfinite(x))):
            return x, shift
        shift *= 10
    return b, np.nan


def _in_single(matrix: np.ndarray, b: np.ndarray, shift: float) -> np.ndarray | None:
    """Twice as fast, for entries of single precision; None unless the residual is as small."""
    single = matrix.astype(np.complex64 if np.iscomplexobj(matrix) else np.float32)
    if not np.isfinite(single.sum()):
        return None
    np.fill_diagonal(single, single.diagonal() + shift)
    factorise, solve = scipy.linalg.get_lapack_funcs(("potrf", "potrs"), (single,))
    factor, failed = factorise(single.T, lower=True, clean=False, overwrite_a=True)
    x, residual = np.zeros_like(b), b
    for _ in range(0 if failed else 2):
        x = x + solve(factor, residual.conj().astype(single.dtype), lower=True)[0].conj()
        residual = b - matrix @ x - shift * x
    return x if np.linalg.norm(residual) < 1e-6 * np.linalg.norm(b) else None


def _shifted_solve(matrix: np.ndarray, b: np.ndarray, shift: float) -> tuple[np.ndarray, float]:
    """By Cholesky, in place, with the first of shift, 10 shift, ... that works; or NaN."""
    diagonal = matrix.diagonal().real.copy()
    # A sum finds NaN, on which LAPACK may hang, without a mask as large as the matrix.
    for _ in range(_RAISES if np.isfinite(matrix.sum()) else 0):
        np.fill_diagonal(matrix, diagonal + shift)
        try:
            # The transpose has LAPACK's memory order, and is the conjugate matrix.
            factor = scipy.linalg.cho_factor(matrix.T, True, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            for i in range(len(matrix)):  # The other triangle is untouched.
                matrix[i, i + 1 :] = matrix[i + 1 :, i].conj()
            shift *= 10
        else:
            return scipy.linalg.cho_solve(factor, b.conj(), check_finite=False).conj(), shift
    return b, np.nan
