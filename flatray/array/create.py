"""Making flat arrays."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from flatray.array.classes import FermionicArray, FlatArray
from flatray.array.dense import blocks_of, dense_to_blocks
from flatray.array.dummy import DummyMode, Modes
from flatray.array.execute import Charge, common_batch, run_move, static
from flatray.array.numbers import floating, spread
from flatray.array.spectrum import Spectrum, multiply_diagonal
from flatray.backend import Array, Place, backend_of, to_numpy
from flatray.structure.index import Index, as_integer
from flatray.structure.layout import Layout
from flatray.structure.moves import plan_move


def stack_layout(indices: Sequence[Index], fermionic: bool, order: int | None = None) -> Layout:
    """The checked layout of a stack of blocks. `order` is needed only without legs."""
    for index in indices:
        if not isinstance(index, Index):
            raise TypeError(f"Each leg must be a flatray.Index, not {index!r}.")
    orders = {index.order for index in indices} | ({order} if order else set())
    if len(orders) != 1:
        raise ValueError(
            f"All legs of an array need one order, but found {sorted(orders)}. "
            "An array without legs takes `order=`."
        )
    (g,) = orders
    if fermionic and g % 2:
        raise ValueError(f"Z{g} charges have no parity. A fermionic array needs an even order.")
    return Layout(g, tuple(indices), bool(fermionic), tuple(range(len(indices))), None)


def _checked_charge(charge: Any, order: int, like: Array) -> Charge:
    if isinstance(charge, int | np.integer | float):
        return as_integer(charge, "charge") % order
    backend = backend_of(like)
    if isinstance(charge, list | tuple | np.ndarray):
        charge = backend.like(np.asarray(charge), like)
    if "int" not in backend.dtype_name(charge):
        raise TypeError(f"Charges must be integers, not {backend.dtype_name(charge)}.")
    return charge % order


def _own_mode(stack: Layout, charge: Charge, label: Hashable) -> Modes:
    if not stack.fermionic or static(charge % 2) == 0:
        return ()
    if label is None:
        raise ValueError(
            "A fermionic array of odd or per-sample charge needs a `label`, such as its site "
            "number: the order of the labels fixes the overall sign of a network."
        )
    return (DummyMode(label, False, charge % 2),)


def from_stack(blocks: Array, stack: Layout, charge: Any, label: Hashable) -> FlatArray:
    backend, ndim = backend_of(blocks), len(stack.indices)
    if tuple(blocks.shape[-ndim - 1 :]) != stack.shape:
        raise ValueError(
            f"The legs {stack.indices} need blocks of shape (*batch, *{stack.shape}), "
            f"not {tuple(blocks.shape)}."
        )
    charge = _checked_charge(charge, stack.order, blocks)
    if static(charge) is None:
        batch = common_batch(tuple(blocks.shape[: -ndim - 1]), tuple(charge.shape))
        blocks = backend.xp.broadcast_to(blocks, batch + stack.shape)
    layout = stack.arranged(stack.rows[: ndim // 2], stack.rows[ndim // 2 :])
    matrices = run_move(plan_move(stack, layout, static(charge)), blocks, charge, ndim + 1)
    if not stack.full(stack.axes):
        allowed = (charge - stack.fixed_charge(stack.axes)) % stack.order == 0
        allowed = backend.like(allowed, blocks, backend.dtype_name(blocks))
        matrices = matrices * allowed[..., None, None, None]
    cls = FermionicArray if stack.fermionic else FlatArray
    return cls(matrices, layout, charge, _own_mode(stack, charge, label), label)


def from_blocks(
    blocks: Array | Mapping[tuple[int, ...], Array],
    indices: Sequence[Index],
    *,
    charge: Any = 0,
    fermionic: bool = False,
    label: Hashable = None,
    order: int | None = None,
) -> FlatArray:
    """An array from its blocks: a stack as in `.blocks`, or a dict as from `.to_blocks()`.

    Blocks that a dict leaves out are zero.
    """
    stack = stack_layout(indices, fermionic, order)
    if isinstance(blocks, Mapping):
        dense = _dense_of_dict(blocks, stack, as_integer(charge, "charge"))
        return from_stack(dense_to_blocks(dense, stack, charge % stack.order), stack, charge, label)
    return _without_padding(from_stack(floating(blocks), stack, charge, label))


def _without_padding(x: FlatArray) -> FlatArray:
    """Every operation relies on zeros in the padding."""
    for axis, index in enumerate(x.indices):
        if index.stored_size != index.size:
            ones = backend_of(x.matrices).like(np.ones(index.size), x.matrices, x.dtype)
            x = multiply_diagonal(x, Spectrum.from_dense(ones, index), axis)
    return x


def copy_with(x: FlatArray, blocks: Array | None, indices: Sequence[Index] | None) -> FlatArray:
    """Other blocks or legs, with the charge, the dummy modes and the label of `x`."""
    stack = stack_layout(x.indices if indices is None else indices, x.fermionic, x.order)
    y = from_stack(blocks_of(x) if blocks is None else floating(blocks), stack, x.total, 0)
    return _without_padding(x.with_matrices(y.matrices, y.layout))


def check(x: FlatArray) -> None:
    """Raise if the stored numbers are not those of an array with these legs."""
    if tuple(x.matrices.shape[-3:]) != x.layout.shape:
        raise ValueError(f"{x!r} holds {tuple(x.matrices.shape)} numbers, not {x.layout.shape}.")
    numbers, allowed = (to_numpy(blocks_of(y)) for y in (x, copy_with(x, None, None)))
    if not np.isfinite(numbers).all():
        raise ValueError(f"{x!r} has entries that are not finite.")
    if (numbers != allowed).any():
        raise ValueError(
            f"{x!r} is not zero in the padding of its short sectors, as after `set_params` with "
            "arbitrary numbers. `x.copy_with()` clears it."
        )


def _dense_of_dict(blocks: Mapping[tuple[int, ...], Array], stack: Layout, charge: int) -> Array:
    legs = stack.indices
    dense = None
    for sector, given in blocks.items():
        if (
            len(sector) != len(legs)
            or (sum(i.sign * q for i, q in zip(legs, sector, strict=True)) - charge) % stack.order
        ):
            raise ValueError(f"The charge {charge} allows no block {sector} on the legs {legs}.")
        block = floating(given)
        masks = [i.charges == q % stack.order for i, q in zip(legs, sector, strict=True)]
        shape, start = tuple(int(mask.sum()) for mask in masks), block.ndim - len(legs)
        if tuple(block.shape[max(start, 0) :]) != shape:
            raise ValueError(f"The block {sector} needs shape {shape}, not {tuple(block.shape)}.")
        for axis, mask in enumerate(masks, start):
            block = spread(block, np.flatnonzero(mask), len(mask), axis)
        dense = block if dense is None else dense + block
    return np.zeros([index.size for index in legs]) if dense is None else dense


def from_dense(
    dense: Array,
    indices: Sequence[Index],
    *,
    charge: Any = 0,
    fermionic: bool = False,
    label: Hashable = None,
    order: int | None = None,
    project: bool = False,
) -> FlatArray:
    """An array from its dense form (*batch, *shape).

    Entries that the charge forbids are an error, unless `project` asks to drop them.
    """
    dense, stack = floating(dense), stack_layout(indices, fermionic, order)
    shape = tuple(index.size for index in indices)
    if tuple(dense.shape[max(dense.ndim - len(shape), 0) :]) != shape:
        raise ValueError(
            f"The legs have sizes {shape}, but the dense array has shape {tuple(dense.shape)}."
        )
    charge = _checked_charge(charge, stack.order, dense)
    x = from_stack(dense_to_blocks(dense, stack, charge), stack, charge, label)
    backend = backend_of(dense)
    if not project and not backend.is_traced(x.matrices):
        _check_nothing_lost(backend.to_numpy(dense), backend.to_numpy(x.to_dense()), x)
    return x


def _check_nothing_lost(given: np.ndarray, kept: np.ndarray, x: FlatArray) -> None:
    own = tuple(range(-x.ndim, 0))
    rounding = 16 * np.finfo(given.dtype).eps * np.abs(given).max(axis=own, keepdims=True)
    lost = np.abs(given - kept) > rounding
    if lost.any():
        where = tuple(np.argwhere(lost)[0].tolist())
        raise ValueError(
            f"The entry at {where} is not zero, but the charge {x.total} forbids it. Check the "
            "charge and the legs' duals, or pass project=True to drop such entries."
        )


def random(
    indices: Sequence[Index],
    *,
    charge: Any = 0,
    fermionic: bool = False,
    label: Hashable = None,
    seed: int | np.random.Generator | None = None,
    batch_shape: Sequence[int] = (),
    dtype: str = "float64",
    backend: str = "numpy",
    device: Any = None,
    order: int | None = None,
) -> FlatArray:
    """An array of standard normal entries. One seed gives the same numbers on every backend."""
    place, stack = Place(backend, dtype, device), stack_layout(indices, fermionic, order)
    rng = np.random.default_rng(seed)
    shape = (*common_batch(tuple(batch_shape), tuple(np.shape(charge))), *stack.shape)
    blocks: Array = rng.standard_normal(shape)
    if dtype.startswith("complex"):
        blocks = (blocks + 1j * rng.standard_normal(shape)) / np.sqrt(2)
    return _without_padding(from_stack(place.put(blocks), stack, charge, label))
