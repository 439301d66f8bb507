"""Pairwise contraction."""

from collections.abc import Sequence
from typing import Any

from flatray.array import dummy
from flatray.array.dense import without_symmetry
from flatray.array.execute import (
    Charge,
    common_batch,
    gather,
    look_up,
    run_move,
    static,
    with_sign,
)
from flatray.array.stored import Flat, Stored
from flatray.backend import Array, Backend, backend_of
from flatray.structure.layout import Axes
from flatray.structure.products import Operand, plan_product

_MODES = ("auto", "fused", "blockwise", "direct", None)


def _prepare(backend: Backend, x: Stored, how: Operand, pair: Charge) -> Array:
    matrices = x.matrices
    if how.move is not None:
        matrices = run_move(how.move, matrices, x.total)
    if how.sectors is not None:
        matrices = gather(matrices, look_up(how.sectors, pair, matrices), 2)
    return backend.swap(matrices) if how.swap else matrices


def contract(a: Flat, b: Flat, axes_a: Axes, axes_b: Axes) -> Flat:
    """`tensordot` whose result is always a flat array, stored as (legs of a, legs of b)."""
    if a.layout.order != b.layout.order and 1 in (a.order, b.order):
        a, b = without_symmetry(a), without_symmetry(b)
    plan = plan_product(a.layout, b.layout, axes_a, axes_b, static(a.total), static(b.total))
    backend = backend_of(a.matrices)
    if backend_of(b.matrices) is not backend:
        raise TypeError(
            f"Cannot contract a {a.backend} array with a {b.backend} array. "
            "Move both to one backend first."
        )
    if a.matrices.shape[:-3] != b.matrices.shape[:-3] and a.matrices.ndim > 3 < b.matrices.ndim:
        common_batch(a.batch_shape, b.batch_shape)
    g = a.layout.order
    pair = a.total * g + b.total
    matrices = backend.matmul(
        _prepare(backend, a, plan.a, pair), _prepare(backend, b, plan.b, pair)
    )
    if plan.mask is not None:
        matrices = matrices * look_up(plan.mask, pair, matrices, backend.dtype_name(matrices))
    modes = a.modes
    if b.modes:
        # The modes of b first pass the axes of a, whose parity is that of its charge.
        modes, exponent = dummy.merge(a.modes, b.modes)
        matrices = with_sign(matrices, exponent + a.total * b.total)
    label = b.label if a.label is None else a.label
    return type(a)(matrices, plan.layout, (a.total + b.total) % g, modes, label)


def tensordot(
    a: Flat,
    b: Flat,
    axes: int | Sequence[Any] = 2,
    *,
    preserve_array: bool = False,
    mode: str | None = "auto",
) -> Any:
    """Contract the axes `axes[0]` of `a` with `axes[1]` of `b`, or a's last `axes` with b's first.

    Batch axes broadcast. With no axis left, an unbatched result is a scalar of the backend, and a
    batched one a flat array of rank 0, read by `.to_dense()`. With `preserve_array` it is always
    such an array, and keeps its dummy modes. `mode` picks among symmray's routes; we have one.
    """
    if mode not in _MODES:
        raise ValueError(f"Unknown mode {mode!r}. Leave it out: {_MODES} all do the same.")
    for x in (a, b):
        if not isinstance(x, Stored):
            raise TypeError(
                f"Cannot contract a {type(x).__name__}. Give it legs with flatray.from_dense; "
                "`einsum` also takes spectra and scalars."
            )
    product = contract(a, b, *paired_axes(axes, a.ndim))
    return product if preserve_array else scalar_if_plain(product)


def paired_axes(axes: int | Sequence[Any], ndim_a: int) -> tuple[Axes, Axes]:
    if isinstance(axes, int):
        return tuple(range(ndim_a - axes, ndim_a)), tuple(range(axes))
    a, b = axes
    return tuple(a) if hasattr(a, "__len__") else (a,), tuple(b) if hasattr(b, "__len__") else (b,)


def scalar_if_plain(x: Stored) -> Any:
    """An unbatched array of rank 0 as a scalar of its backend; any other as it is."""
    return x.matrices[0, 0, 0] if not x.layout.indices and x.matrices.ndim == 3 else x
