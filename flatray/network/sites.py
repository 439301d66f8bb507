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
from flatray.network.nodes import Node, Sides, as_operand, join_compiled, only
from flatray.structure.layout import Axes, Layout
from flatray.structure.moves import PLANS, plan_move

_BESIDE = str.maketrans("lurd", "rURD")
_MOST_PAIR_ENTRIES = 2**23


class Projection(NamedTuple):
    """A site's local state and the flows that relabel its bonds, as host arrays over the batch."""

    state: np.ndarray
    left: np.ndarray
    up: np.ndarray | None = None
    down: np.ndarray | None = None

    def of(self, samples: np.ndarray | None) -> "Projection":
        """For the listed samples, or for all."""
        if samples is None:
            return self
        return Projection._make(x if x is None else x[samples] for x in self)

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
def _form(site: Site, mirrored: bool, stored: Sides) -> _Form:
    own = site.legs.translate(MIRROR) if mirrored else site.legs
    legs = only(BONDS, own)
    sides = [only(side, legs) for side in stored]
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


def pair_entries(grid: Grid) -> int:
    """About how many numbers the tables of pairs hold; 0 if they would be too many to keep."""
    g, dim = grid.order, len(grid.sites[0].charges)
    variants = dim**2 * (1 + 4 * g + g**2 + 2 * g**3)  # of both pairs in a row, with all flows
    entries = max(max(grid.shape) - 2, 1) * variants * grid.bond_dim**5 // g
    return entries if entries <= _MOST_PAIR_ENTRIES else 0


class Sites:
    """Where a network gets its tensors. They are scaled down by exp(`log_scale`) in all."""

    grid: Grid
    log_scale: Array
    like: Array
    """Any of the numbers, for their backend and device."""
    has_pairs = False

    def node(self, number: int, mirrored: bool, projection: Projection, sides: Sides) -> Node:
        """The neutral tensor of a site, stored with these legs as rows and columns."""
        raise NotImplementedError

    def pair(
        self, numbers: Axes, mirrored: bool, at: Sequence[Projection], sides: tuple[Axes, Axes]
    ) -> FlatArray:
        """The product of a site and its right neighbour, if `has_pairs`."""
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
        self._pairs: dict[Any, FlatArray] = {}
        self.has_pairs = pair_entries(grid) > 0

    def _on_device(self, rows: np.ndarray) -> Array:
        return backend_of(self.like).like(rows, self.like)

    def _table(
        self, number: int, mirrored: bool, ups: int, downs: int, sides: Sides
    ) -> tuple[Array, _Form]:
        site, backend = self.grid.sites[number], backend_of(self.like)
        table, form = variants(site, mirrored, ups, downs), _form(site, mirrored, sides)
        states = np.repeat(np.arange(len(site.charges)), site.order * ups * downs)
        scaled = backend.reshape(self._scaled[number], self.grid.slice_shapes[number])
        values = take_rows(scaled, self._on_device(states))
        return _neutral(values, *self._put(table, ...), form), form

    def node(self, number: int, mirrored: bool, projection: Projection, sides: Sides) -> Node:
        rows, ups, downs = projection.numbered(self.grid.order)
        key = (number, mirrored, ups, downs, sides)
        if key not in self._tables:
            self._tables[key] = self._table(*key)
        table, form = self._tables[key]
        matrices = take_rows(table, self._on_device(rows))
        return Node(FlatArray(matrices, form.shown), form.legs)

    def pair(
        self, numbers: Axes, mirrored: bool, at: Sequence[Projection], sides: tuple[Axes, Axes]
    ) -> FlatArray:
        # The flow into the second site follows from the rest.
        given, site = (*at[0], at[1].state, at[1].up, at[1].down), self.grid.sites[numbers[0]]
        g, dim, inside = site.order, len(site.charges), site.bonds[1 if mirrored else 0] > 0
        full = (dim, g if inside else 1, g, g, dim, g, g)
        shape = tuple(1 if x is None else n for x, n in zip(given, full, strict=True))
        key = (numbers, mirrored, shape, sides)
        if key not in self._pairs:
            every = np.indices(shape).reshape(len(shape), -1)
            state, left, up, down = every[:4]
            flow = (left + up - down + np.array(site.charges)[state]) % g
            listed: Any = [None if x is None else y for x, y in zip(given, every, strict=True)]
            both = Projection(*listed[:4]), Projection(listed[4], flow, *listed[5:])
            a, b = (
                self.node(n, mirrored, x, ("lu", "rd")) for n, x in zip(numbers, both, strict=True)
            )
            self._pairs[key] = as_operand(join_compiled(a, b.renamed(_BESIDE)).array, *sides)
        rows: Any = 0
        for x, n in zip(given, shape, strict=True):
            rows = rows * n + x if n > 1 else rows
        table = self._pairs[key]
        return table.with_matrices(take_rows(table.matrices, self._on_device(rows)))

    def sampled(self, number: int, state: np.ndarray) -> Array:
        return take_rows(self._slices[number], self._on_device(state))


class SampledSites(Sites):
    """Tensors that differ per sample: `values` holds the projected ones, (B, n) per site."""

    def __init__(self, grid: Grid, values: Sequence[Array]) -> None:
        self.grid, self.like, self._values = grid, values[0], values
        scaled = [_rescaled(x) for x in values]
        self._scaled = [x for x, _ in scaled]
        self.log_scale = sum(log for _, log in scaled)

    def node(self, number: int, mirrored: bool, projection: Projection, sides: Sides) -> Node:
        site = self.grid.sites[number]
        rows, ups, downs = projection.numbered(site.order)
        source, signs = self._put(variants(site, mirrored, ups, downs), rows)
        form = _form(site, mirrored, sides)
        matrices = _neutral(self._scaled[number], source, signs, form)
        return Node(FlatArray(matrices, form.shown), form.legs)

    def sampled(self, number: int, state: np.ndarray) -> Array:
        return self._values[number]
