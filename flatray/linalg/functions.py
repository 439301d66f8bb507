"""Norms, exponentials and linear systems."""

from collections.abc import Sequence
from typing import Any

from flatray.array.classes import FlatArray
from flatray.array.conjugate import conj
from flatray.array.contract import contract, scalar_if_plain
from flatray.array.execute import gather, with_sign
from flatray.array.numbers import PLAIN, two_norm
from flatray.array.spectrum import Spectrum
from flatray.array.stored import Flat, Stored, arrange, transpose
from flatray.backend import backend_of
from flatray.linalg.operators import Operator, check_finite
from flatray.linalg.padding import with_full_diagonal, without_padding
from flatray.linalg.stacks import identity, where_finite


def norm(x: Stored | Spectrum) -> Any:
    """The Frobenius norm: a backend scalar, or for a batch a flat array of rank 0."""
    numbers = x.blocks[..., None] if isinstance(x, Spectrum) else x.matrices
    return scalar_if_plain(FlatArray(two_norm(numbers, 3), PLAIN))


def expm(x: Flat, *, left: Sequence[int] | None = None) -> Flat:
    """The exponential of an operator, with the axes of `x`; `left` defaults to the first half.

    Its powers are contractions of each other leg with the left leg in the same place.
    """
    operator = Operator(x, left, "expm")
    y, twist = operator.x, operator.twist()
    if y.modes:
        raise ValueError(
            f"expm cannot take powers of an array with the dummy modes {y.modes}. "
            "Build the operator from even arrays."
        )
    backend = backend_of(y.matrices)
    a = y.matrices if twist is None else y.matrices * twist
    (a,) = where_finite(lambda finite: (backend.expm(finite),), a)
    y = y.with_matrices(without_padding(a if twist is None else a * twist, y.layout, 0))
    return transpose(operator.restore(y, 0, 1), operator.original_order)


def solve(a: Flat, b: Flat) -> Flat:
    """The x with `tensordot(a, x, 1) == b`, for a matrix `a` of any charge and any `b`."""
    if a.ndim != 2 or not b.ndim:
        raise ValueError(
            f"solve needs a matrix and an array with axes, not the shapes {a.shape} and "
            f"{b.shape}. Fuse the matrix first."
        )
    rows, cols = a.indices
    padded = rows.size < rows.stored_size or cols.size < cols.stored_size
    if (rows.is_full, rows.stored_size) != (cols.is_full, cols.stored_size) or (
        padded and not rows.same_space(cols)
    ):
        raise ValueError(
            f"solve needs square blocks, but the matrix has the legs {rows} and {cols}. "
            "Use `svd` for a least-squares solution."
        )
    backend = backend_of(a.matrices)
    a = arrange(a, (0,), (1,))
    unit = identity(rows.sector_size, a.matrices)
    # Undoing the charge and the dummy modes of `a` on both sides leaves a neutral operator.
    undo = conj(a.with_matrices(backend.xp.zeros_like(a.matrices) + unit))
    operator = Operator(contract(undo, a, (0,), (0,)), None, "solve")
    x = arrange(contract(undo, b, (0,), (0,)), (0,), tuple(range(1, b.ndim)))
    twist = operator.twist()
    blocks = operator.x.matrices if twist is None else operator.x.matrices * twist
    blocks = with_full_diagonal(blocks, operator.x.layout, unit)
    if x.layout.n_sectors < operator.x.layout.n_sectors:
        sector = x.indices[0].sign * (x.total - x.layout.fixed_charge(x.layout.axes)) % x.order
        blocks = gather(blocks, backend.like(sector, blocks)[..., None], 2)
    dtype = backend.xp.result_type(blocks, x.matrices)
    solution = backend.solve(*(backend.xp.astype(m, dtype) for m in (blocks, x.matrices)))
    check_finite(
        solution,
        "solve found no finite solution: the matrix is singular, or an entry is not finite. "
        "Use `svd` for a least-squares solution.",
    )
    # A dummy mode that x inherits from `undo` meets its partner in `a` from the other side.
    inherited = [(mode.label, mode.dual) for mode in undo.modes]
    exponent = sum(mode.parity for mode in x.modes if (mode.label, mode.dual) in inherited)
    return x.with_matrices(with_sign(solution, exponent))
