"""The neutral tensors of a batch of configurations, and derivatives by the numbers behind them."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from flatray.array.classes import FlatArray
from flatray.array.execute import gather, run_move
from flatray.array.stored import moved
from flatray.backend import Array, backend_of, compiled
from flatray.network.chain import take_rows
from flatray.network.grid import BONDS, MIRROR, Grid, Site, Variants, variants
from flatray.network.nodes import Node, only, without
from flatray.structure.layout import Layout
from flatray.structure.moves import PLANS, plan_move


class Projection(NamedTuple):
    """A site's local state and the flows that relabel its bonds, as host arrays over the batch."""

    state: np.ndarray
    left: np.ndarray
    up: np.ndarray | None = None
    down: np.ndarray | None = None

    def numbered(self, g: int) -> tuple[np.ndarray, int, int]:
        """The row in `variants`, and that table's `ups` and `downs`."""
        row = self.state * g + self.left
        if self.up is not None:
            row = row * g + self.up
        if self.down is not None:
            row = row * g + self.down
        return row, 1 if self.up is None else g, 1 if self.down is None else g


class _Form(NamedTuple):
    legs: str
    stack: Layout  # the site's own axis order
    layout: Layout  # the same, as matrices
    shown: Layout  # axes in the order of `legs`


@lru_cache(PLANS)
def _form(site: Site, mirrored: bool, inner: str) -> _Form:
    own = site.legs.translate(MIRROR) if mirrored else site.legs
    legs = only(BONDS, own)
    sides = only(inner, legs), without(legs, inner)
    layout = site.stack.arranged(*(tuple(map(own.index, side)) for side in sides))
    rows, cols = (tuple(map(legs.index, side)) for side in sides)
    indices = tuple(layout.indices[own.index(leg)] for leg in legs)
    return _Form(legs, site.stack, layout, layout.with_indices(indices, rows, cols))


@compiled(3)
def _neutral(values: Array, source: Array, signs: Array, form: _Form) -> Array:
    """Projected tensors (B, n) as the matrices of neutral ones."""
    backend, blocks = backend_of(values), form.stack.n_blocks
    values = backend.reshape(values, (values.shape[0], blocks, form.stack.size // blocks))
    values = gather(values, source, 1) * signs[..., None]
    return run_move(plan_move(form.stack, form.layout, 0), values, 0, own_axes=2)


@compiled()
def _rescaled(values: Array) -> tuple[Array, Array]:
    backend = backend_of(values)
    scale = backend.largest(values)
    return values / scale[..., None], backend.xp.log(scale)


@compiled()
def _log_derivative(hole: FlatArray, target: Array, signs: Array, values: Array) -> Array:
    backend, stack = backend_of(values), hole.layout.stack
    blocks = moved(hole, stack)
    blocks = backend.reshape(blocks, (*hole.batch_shape, stack.n_blocks, -1)) * signs[..., None]
    derivative = backend.reshape(gather(blocks, target, 1), tuple(values.shape))
    # psi is linear in each tensor, which fixes the hole's free factor.
    return derivative / backend.xp.sum(derivative * values, axis=-1, keepdims=True)


@lru_cache(1)
def _keep_freed_memory() -> None:
    """Stop glibc from handing each chunk's memory back to the system, only to fault it in again.

    It keeps twice the largest block that was ever freed, up to 32 MiB. On a narrow lattice the
    page faults took as long as the contraction.
    """
    np.empty(31 * 2**20, np.uint8)


class Sites:
    """Where a network gets its tensors. They are scaled down by exp(`log_scale`) in all."""

    grid: Grid
    log_scale: Array
    like: Array
    """Any of the numbers, for their backend and device."""

    def node(self, number: int, mirrored: bool, projection: Projection, inner: str) -> Node:
        """The neutral tensor of a site, stored with the legs `inner` as its rows."""
        raise NotImplementedError

    def sampled(self, number: int, state: np.ndarray) -> Array:
        """The numbers (B, n) that the samples use at a site, unscaled."""
        raise NotImplementedError

    def _put(self, table: Variants, rows: Any) -> tuple[Array, Array]:
        backend = backend_of(self.like)
        signs = backend.like(table.signs[rows], self.like, backend.dtype_name(self.like))
        return backend.like(table.source[rows], self.like), signs

    def log_derivative(self, number: int, mirrored: bool, at: Projection, hole: FlatArray) -> Array:
        """d log(psi) / d(sampled numbers), (B, n), from the network around the site."""
        site = self.grid.sites[number]
        rows, ups, downs = at.numbered(site.order)
        table = variants(site, mirrored, ups, downs)
        inverse = table._replace(source=np.argsort(table.source, axis=1))
        own = site.legs.translate(MIRROR) if mirrored else site.legs
        hole = Node(hole, only(BONDS, own)).ordered(own).array
        values = self.sampled(number, at.state)
        return _log_derivative(hole, *self._put(inverse, rows), values)


class SiteTables(Sites):
    """Tensors that all samples share: each variant is built once, and a sample looks it up."""

    def __init__(self, grid: Grid, slices: Sequence[Array]) -> None:
        _keep_freed_memory()
        self.grid, self.like, self._slices = grid, slices[0], slices
        backend = backend_of(self.like)
        scaled = [_rescaled(backend.reshape(x, (math.prod(x.shape),))) for x in slices]
        self._scaled = [values for values, _ in scaled]
        self.log_scale = sum(log for _, log in scaled)
        self._tables: dict[Any, tuple[Array, _Form]] = {}

    def _table(
        self, number: int, mirrored: bool, ups: int, downs: int, inner: str
    ) -> tuple[Array, _Form]:
        site, backend = self.grid.sites[number], backend_of(self.like)
        table, form = variants(site, mirrored, ups, downs), _form(site, mirrored, inner)
        states = np.repeat(np.arange(len(site.charges)), site.order * ups * downs)
        scaled = backend.reshape(self._scaled[number], self.grid.slice_shapes[number])
        values = take_rows(scaled, backend.like(states, self.like))
        return _neutral(values, *self._put(table, ...), form), form

    def node(self, number: int, mirrored: bool, projection: Projection, inner: str) -> Node:
        rows, ups, downs = projection.numbered(self.grid.order)
        key = (number, mirrored, ups, downs, inner)
        if key not in self._tables:
            self._tables[key] = self._table(*key)
        table, form = self._tables[key]
        matrices = take_rows(table, backend_of(table).like(rows, table))
        return Node(FlatArray(matrices, form.shown), form.legs)

    def sampled(self, number: int, state: np.ndarray) -> Array:
        return take_rows(self._slices[number], backend_of(self.like).like(state, self.like))


class SampledSites(Sites):
    """Tensors that differ per sample: `values` holds the projected ones, (B, n) per site."""

    def __init__(self, grid: Grid, values: Sequence[Array]) -> None:
        self.grid, self.like, self._values = grid, values[0], values
        scaled = [_rescaled(x) for x in values]
        self._scaled = [x for x, _ in scaled]
        self.log_scale = sum(log for _, log in scaled)

    def node(self, number: int, mirrored: bool, projection: Projection, inner: str) -> Node:
        site = self.grid.sites[number]
        rows, ups, downs = projection.numbered(site.order)
        source, signs = self._put(variants(site, mirrored, ups, downs), rows)
        form = _form(site, mirrored, inner)
        matrices = _neutral(self._scaled[number], source, signs, form)
        return Node(FlatArray(matrices, form.shown), form.legs)

    def sampled(self, number: int, state: np.ndarray) -> Array:
        return self._values[number]
