"""The stack of blocks, and the dense array that it stands for."""

import math
from functools import lru_cache

import numpy as np

from flatray.array.execute import Charge, gather, look_up, permute, static
from flatray.array.numbers import spread
from flatray.array.stored import Flat, Stored, moved
from flatray.backend import Array, Table, backend_of
from flatray.structure.index import Index
from flatray.structure.layout import Layout
from flatray.structure.moves import PLANS, Permutation, plan_permutation


def _charges(layout: Layout, charge: int | None) -> range | list[int]:
    return range(layout.order) if charge is None else [charge]


@lru_cache(PLANS)
def _sector_table(stack: Layout, charge: int | None) -> Table:
    return Table(np.stack([stack.sectors(q) for q in _charges(stack, charge)]))


def blocks_of(x: Stored) -> Array:
    return moved(x, x.layout.stack)


def sectors_of(x: Stored) -> Array:
    return look_up(_sector_table(x.layout.stack, static(x.total)), x.charge, x.matrices)


def to_dict(x: Stored) -> dict[tuple[int, ...], Array]:
    """The allowed blocks by their charges, each with the positions of its legs in basis order."""
    if static(x.total) is None:
        raise ValueError(
            "The charge differs from sample to sample, so the blocks have no common charges. "
            "Use `.blocks` and `.sectors`, or `.to_dense()`."
        )
    dense, blocks = to_dense(x), {}
    backend = backend_of(dense)
    for sector in x.layout.stack.sectors(x.total).tolist():
        places = [np.flatnonzero(i.charges == q) for i, q in zip(x.indices, sector, strict=True)]
        total = sum(index.sign * q for index, q in zip(x.indices, sector, strict=True))
        if (total - x.total) % x.order == 0 and all(len(where) for where in places):
            block = dense
            for axis, where in enumerate(places, len(x.batch_shape)):
                block = backend.take(block, backend.like(where, dense), axis)
            blocks[tuple(sector)] = block
    return blocks


def _grid(stack: Layout) -> tuple[list[int], list[int]]:
    """A padded dense array as (charge, offset) per leg, and the order that puts charges first."""
    shape = [n for i in stack.indices for n in (i.stored_size // i.sector_size, i.sector_size)]
    return shape, [*range(0, len(shape), 2), *range(1, len(shape), 2)]


@lru_cache(PLANS)
def _block_places(stack: Layout, charge: int | None) -> Table:
    """For each block, its place among all combinations of charges, allowed or not."""
    full = list(stack.full(stack.axes))
    weights = stack.order ** np.arange(len(full))[::-1]
    return Table(_sector_table(stack, charge).host[:, :, full] @ weights)


@lru_cache(PLANS)
def _block_sources(stack: Layout, charge: int | None) -> Table:
    """For each combination of charges, its block; `n_blocks` stands for a zero block."""
    places = _block_places(stack, charge).host
    sources = np.full((len(places), stack.order ** len(stack.full(stack.axes))), stack.n_blocks)
    np.put_along_axis(sources, places, np.arange(stack.n_blocks), axis=1)
    return Table(sources)


def _permuted(x: Array, batch: tuple[int, ...], how: Permutation | None) -> Array:
    return x if how is None else permute(backend_of(x), x, batch, how)


def to_dense(x: Stored) -> Array:
    """The backend array (*batch, *shape), in the basis order of each leg."""
    stack, batch, backend = x.layout.stack, x.batch_shape, backend_of(x.matrices)
    blocks = backend.reshape(blocks_of(x), (*batch, stack.n_blocks, stack.size // stack.n_blocks))
    blocks = backend.xp.concat([blocks, backend.xp.zeros_like(blocks[..., :1, :])], axis=-2)
    dense = gather(blocks, look_up(_block_sources(stack, static(x.total)), x.total, blocks), 1)
    shape, order = _grid(stack)
    how = plan_permutation([shape[i] for i in order], np.argsort(order).tolist())
    stored = tuple(index.stored_size for index in x.indices)
    dense = backend.reshape(_permuted(dense, batch, how), batch + stored)
    for axis, index in enumerate(x.indices, len(batch)):
        if index.basis or index.parts:
            dense = backend.take(dense, backend.like(index.stored_positions, dense), axis)
    return dense


def _plain(index: Index) -> Index:
    if index.parts:
        return Index.fused([_plain(part) for part in index.parts])
    return Index(1, index.size, index.dual)


def without_symmetry(x: Flat) -> Flat:
    """The same entries in an array of order 1. A fermionic array needs its parities, and stays."""
    if x.order == 1 or x.fermionic:
        return x
    layout = Layout(1, tuple(map(_plain, x.indices)), False, (), tuple(range(x.ndim)))
    matrices = backend_of(x.matrices).reshape(to_dense(x), x.batch_shape + layout.shape)
    return type(x)(matrices, layout, 0, (), x.label)


def dense_to_blocks(dense: Array, stack: Layout, charge: Charge) -> Array:
    """The allowed blocks (*batch, blocks, ...) of a dense array; the others are dropped."""
    backend = backend_of(dense)
    batch = tuple(dense.shape[: dense.ndim - len(stack.indices)])
    for axis, index in enumerate(stack.indices, len(batch)):
        if index.basis or index.parts:
            dense = spread(dense, index.stored_positions, index.stored_size, axis)
    shape, order = _grid(stack)
    dense = _permuted(dense, batch, plan_permutation(shape, order))
    dense = backend.reshape(dense, (*batch, math.prod(shape[::2]), math.prod(shape[1::2])))
    blocks = gather(dense, look_up(_block_places(stack, static(charge)), charge, dense), 1)
    return backend.reshape(blocks, (*blocks.shape[:-2], *stack.shape))
