"""Constant matrices on one leg: identities, traces, slices and padding."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from flatray.array.arithmetic import add
from flatray.array.contract import contract, scalar_if_plain
from flatray.array.dense import dense_to_blocks
from flatray.array.execute import run_move
from flatray.array.stored import Flat, transpose
from flatray.backend import backend_of
from flatray.structure.index import Index
from flatray.structure.moves import plan_move
from flatray.structure.products import normal_axes


def ket(index: Index) -> Index:
    """The non-dual end of a bond."""
    return index.conj() if index.dual else index


def wire(matrix: np.ndarray, out: Index, into: Index, like: Flat) -> Flat:
    """A neutral matrix with the legs (ket, bra), which acts on either side with no sign."""
    return _neutral(matrix, (ket(out), ket(into).conj()), like)


def _neutral(matrix: np.ndarray, legs: tuple[Index, Index], like: Flat) -> Flat:
    layout = like.layout.with_indices(legs, (0,), (1,))
    blocks = dense_to_blocks(matrix, layout.stack, 0)
    matrices = run_move(plan_move(layout.stack, layout, 0), blocks, 0)
    return type(like)(backend_of(like.matrices).like(matrices, like.matrices, like.dtype), layout)


def move_axis(x: Flat, source: int, target: int) -> Flat:
    order = [axis for axis in range(x.ndim) if axis != source]
    order.insert(target, source)
    return transpose(x, order)


def map_leg(x: Flat, axis: int, matrix: np.ndarray, new: Index) -> Flat:
    """Apply a matrix (new positions, old positions) that keeps charges to one leg."""
    old = x.indices[axis]
    if old.dual:
        return move_axis(contract(x, wire(matrix.T, old, new, x), (axis,), (0,)), x.ndim - 1, axis)
    return move_axis(contract(wire(matrix, new, old, x), x, (1,), (axis,)), 0, axis)


def traced(x: Flat, axis1: int, axis2: int) -> Flat:
    """`trace` whose result is always a flat array."""
    axis1, axis2 = normal_axes((axis1, axis2), x.ndim)
    first, second = x.indices[axis1], x.indices[axis2]
    if not first.same_space(second) or (first.dual == second.dual and x.order > 1):
        raise ValueError(
            f"Cannot trace axis {axis1}, {first}, with axis {axis2}, {second}. "
            "They need the same positions, and one must be dual and one not."
        )
    bra_and_ket = (axis1, axis2) if first.dual else (axis2, axis1)
    identity = wire(np.eye(first.size), x.indices[bra_and_ket[0]], x.indices[bra_and_ket[1]], x)
    return contract(x, identity, bra_and_ket, (0, 1))


def trace(x: Flat, axis1: int = 0, axis2: int = 1) -> Any:
    """Contract two axes of one array with each other, with the signs of `tensordot`."""
    return scalar_if_plain(traced(x, axis1, axis2))


def sliced(x: Flat, axis: int, part: slice) -> Flat:
    """Keep a slice of the positions of one leg."""
    old = x.indices[axis]
    kept = range(old.size)[part]
    if kept == range(old.size):
        return x
    if not kept:
        raise IndexError(f"{part} keeps no position of axis {axis}, of size {old.size}.")
    new = Index.from_charges(old.charges[part], x.order)
    return map_leg(x, axis, np.eye(old.size)[part], new)


def turned(x: Flat, axis: int) -> Flat:
    """One leg pointing the other way, with opposite charges. Turn both ends to keep a bond."""
    old = x.indices[axis]
    new = Index.from_charges(-old.charges, x.order, not old.dual)
    # A fermionic bond that is turned round costs its parity, which its bra end takes.
    signs = 1 - 2 * (old.charges % 2) * (x.fermionic and old.dual)
    ends = (new, old.conj()) if not old.dual else (old.conj(), new)
    joint = _neutral(np.diag(signs * 1.0), ends, x)
    if old.dual:
        return move_axis(contract(x, joint, (axis,), (0,)), x.ndim - 1, axis)
    return move_axis(contract(joint, x, (1,), (axis,)), 0, axis)


def pad(x: Flat, axis: int, before: int, after: int) -> Flat:
    """Add positions of zeros to both ends of a leg; see `grown` for their charges."""
    if not before and not after:
        return x
    old = x.indices[axis]
    start = grown(old.charges, before, x.order)
    end = grown(np.concatenate([start, old.charges]), after, x.order)
    return embedded(x, axis, start, end)


def grown(charges: np.ndarray, count: int, order: int) -> np.ndarray:
    """The charges of at least `count` more positions: as many as make all sectors equal."""
    sizes = np.bincount(charges, minlength=order)
    sector = max(-(-(len(charges) + count) // order), sizes.max())
    return np.repeat(np.arange(order), (sector - sizes) * (count > 0))


def embedded(x: Flat, axis: int, before: np.ndarray, after: np.ndarray) -> Flat:
    """Put one leg between positions of zeros with these charges, and then sort it by charge."""
    old = x.indices[axis]
    charges = np.concatenate([before, old.charges, after])
    order = np.argsort(charges, kind="stable")
    matrix = np.eye(len(charges), old.size, -len(before))[order]
    return map_leg(x, axis, matrix, Index.from_charges(charges[order], x.order))


def direct_sum(x: Flat, y: Flat, axes: Iterable[int]) -> Flat:
    """The block-diagonal sum along some axes. In each sector the positions of `x` come first."""
    none = np.zeros(0, int)
    for axis in axes:
        ours, theirs = x.indices[axis].charges, y.indices[axis].charges
        x, y = embedded(x, axis, none, theirs), embedded(y, axis, ours, none)
    return add(x, y)
