"""The neutral tensors of a batch of configurations, and derivatives by the numbers behind them."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from flatray.array.classes import FlatArray
from flatray.array.execute import gather, run_move
from flatray.array.stored import moved
from flatray.backend import Array, Table, backend_of, compiled
from flatray.network.grid import BONDS, MIRROR, Grid, SiteShape, variants
from flatray.network.nodes import Node, Sides, as_operand, join_compiled, only
from flatray.network.signs import by_state
from flatray.network.walk import Group, Merge, of_samples, take_rows, with_digit
from flatray.structure.layout import Axes, Layout
from flatray.structure.moves import PLANS, plan_move

_BESIDE = str.maketrans("lurd", "rURD")
_MOST_PAIR_ENTRIES = 2**23


class Projection:
    """A site's local state and the flows that relabel its bonds, each (..., B) or the number 0."""

    def __init__(
        self, state: Array, left: Array, up: Array | None = None, down: Array | None = None
    ) -> None:
        self.parts = state, left, up, down
        self._row: Array = None

    def of(self, samples: Array | None) -> "Projection":
        if samples is None:
            return self
        return Projection(*(of_samples(x, samples) for x in self.parts))

    def numbered(self, g: int) -> tuple[Array, int, int]:
        """The row in `variants`, and that table's `ups` and `downs`."""
        row, *flows = self.parts
        if self._row is None:
            for flow in flows if g > 1 else ():
                row = row if flow is None else with_digit(row, g, flow)
            self._row = row
        return self._row, 1 if flows[1] is None else g, 1 if flows[2] is None else g


class _Form(NamedTuple):
    legs: str
    stack: Layout  # the site's own axis order
    layout: Layout  # the same, as matrices
    shown: Layout  # axes in the order of `legs`


@lru_cache(PLANS)
def form_of(site: SiteShape, mirrored: bool, stored: Sides) -> _Form:
    own = site.legs.translate(MIRROR) if mirrored else site.legs
    legs = only(BONDS, own)
    sides = [only(side, legs) for side in stored]
    layout = site.stack.arranged(*(tuple(map(own.index, side)) for side in sides))
    rows, cols = (tuple(map(legs.index, side)) for side in sides)
    indices = tuple(layout.indices[own.index(leg)] for leg in legs)
    return _Form(legs, site.stack, layout, layout.with_indices(indices, rows, cols))


@compiled(3)
def neutral(values: Array, source: Array, signs: Array, form: _Form) -> Array:
    """Projected tensors (B, n) as the matrices of neutral ones."""
    backend, blocks = backend_of(values), form.stack.n_blocks
    values = backend.reshape(values, (values.shape[0], blocks, form.stack.size // blocks))
    values = gather(values, source, 1) * signs[..., None]
    return run_move(plan_move(form.stack, form.layout, 0), values, 0, own_axes=2)


@lru_cache(PLANS // 16)
def _entries(site: SiteShape, mirrored: bool, ups: int, downs: int, sides: Sides) -> Table:
    """Where the matrices of all variants find their entries among a site's numbers (x, -x, 0)."""
    table, size = variants(site, mirrored, ups, downs), len(site.charges) * site.stack.size
    numbers = np.arange(1, size + 1, dtype=np.int32).reshape(len(site.charges), -1)
    numbers = np.repeat(numbers, site.order * ups * downs, axis=0)
    signed = neutral(numbers, table.source.host, table.signs.host, form_of(site, mirrored, sides))
    return Table(np.where(signed == 0, 2 * size, abs(signed) - 1 + np.int32(size) * (signed < 0)))


@lru_cache(PLANS)
def _pair_variants(site: SiteShape, shape: tuple[int, ...]) -> Table:
    """A column for each position in `shape`: the flow out of the first site, then that position."""
    every = np.indices(shape).reshape(len(shape), -1)
    state, left, up, down = every[:4]
    flow = (left + up - down + np.array(site.charges)[state]) % site.order
    return Table(np.vstack([flow, every]))


@compiled()
def rescaled(values: Array) -> tuple[Array, Array]:
    """Each row over its largest entry, and the logarithm of that."""
    backend = backend_of(values)
    scale = backend.largest(values)
    return values / scale[..., None], backend.xp.log(scale)


@compiled()
def _scaled_with_signs(stack: Array) -> tuple[Array, Array]:
    """For each site of a stack: its `rescaled` numbers x as (x, -x, 0), and the logarithms."""
    backend, (scaled, logs) = backend_of(stack), rescaled(stack)
    flat = backend.reshape(scaled, (stack.shape[0], -1))
    return backend.xp.concat([flat, -flat, backend.xp.zeros_like(flat[:, :1])], axis=1), logs


@lru_cache(64)
def _of_each_shape(shapes: tuple[tuple[int, ...], ...]) -> list[list[int]]:
    return [[k for k, x in enumerate(shapes) if x == shape] for shape in dict.fromkeys(shapes)]


def stacks(slices: Sequence[Array]) -> Iterator[tuple[list[int], Array]]:
    """The sites of each shape, and their numbers as one array, which takes few calls."""
    for numbers in _of_each_shape(tuple(tuple(x.shape) for x in slices)):
        yield numbers, backend_of(slices[0]).xp.stack([slices[site] for site in numbers])


@lru_cache(64)
def _unstacking(shapes: tuple[tuple[int, int], ...]) -> tuple[dict[int, tuple[int, int]], Table]:
    """Each site's stack and place in it; and where the stacks, joined and flat, have its states.

    A site with fewer states than others repeats its last one.
    """
    places, at, start = {}, np.zeros((len(shapes), max(dim for dim, _ in shapes)), np.int64), 0
    for stack, numbers in enumerate(_of_each_shape(shapes)):
        for k, site in enumerate(numbers):
            places[site], dim = (stack, k), shapes[site][0]
            at[site] = start + np.minimum(np.arange(at.shape[1]), dim - 1)
            start += dim
    return places, Table(at)


@compiled()
def _by_entry(hole: FlatArray, target: Array, signs: Array) -> Array:
    backend, stack = backend_of(hole.matrices), hole.layout.stack
    blocks = backend.reshape(moved(hole, stack), (*hole.batch_shape, stack.n_blocks, -1))
    return backend.reshape(gather(blocks * signs[..., None], target, 1), (target.shape[0], -1))


@compiled()
def log_derivative(derivative: Array, scaled: Array, log: Array) -> Array:
    """d log(psi) / dx for x = `scaled` * exp(`log`), from d psi / dx up to a factor per sample.

    psi is linear in each tensor, which fixes that factor.
    """
    xp = backend_of(scaled).xp
    return derivative * (xp.exp(-log) / xp.sum(derivative * scaled, axis=-1))[..., None]


@lru_cache(1)
def _keep_freed_memory() -> None:
    """Stop glibc from handing each chunk's memory back to the system, only to fault it in again.

    It keeps twice the largest block that was ever freed, up to 32 MiB. On a narrow lattice the
    page faults took as long as the contraction.
    """
    np.empty(31 * 2**20, np.uint8)


def pair_entries(grid: Grid) -> int:
    """About how many numbers the tables of pairs hold; 0 if they would be too many to keep."""
    g, dim = grid.order, max(len(site.charges) for site in grid.sites)
    variants = dim**2 * (1 + 4 * g + g**2 + 2 * g**3)  # of both pairs in a row, with all flows
    entries = max(max(grid.shape) - 2, 1) * variants * grid.bond_dim**5 // g
    return entries if entries <= _MOST_PAIR_ENTRIES else 0


class Sites:
    """Where a network gets its tensors, each scaled so that its largest entry is 1."""

    grid: Grid
    logs: Array
    """The logarithms of the scales. They are real, so they also serve as a walk's `like`."""
    has_pairs = False
    per_sample = False
    """Whether the numbers have a batch axis, so that a trial may have no other."""

    def node(self, number: int, mirrored: bool, projection: Projection, sides: Sides) -> Node:
        """The neutral tensor of a site, stored with these legs as rows and columns."""
        raise NotImplementedError

    def pair(
        self, numbers: Axes, mirrored: bool, at: Sequence[Projection], sides: tuple[Axes, Axes]
    ) -> FlatArray:
        """The product of a site and its right neighbour, if `has_pairs`."""
        raise NotImplementedError

    def scaled(self, number: int, state: Array) -> Array:
        """The numbers (B, n) that the samples use at a site."""
        raise NotImplementedError

    def log_scale(self, number: int, state: Array) -> Array:
        raise NotImplementedError

    def reach(self, group: Group) -> Group:
        """The sites whose numbers may change with the states of these."""
        return group

    def tried(self, states: Mapping[int, Array], samples: Array | None) -> "Sites":
        """The tensors of the listed samples, if some sites had these states."""
        return self

    def accept(self, tried: Any, merge: Merge) -> None:
        """Go over to what was `tried`, in the samples that `merge` picks."""

    def total_log_scale(self, states: Sequence[Array]) -> Array:
        return sum(self.log_scale(number, state) for number, state in enumerate(states))

    def rows_of(self, table: Table, rows: Array, signs: bool = False) -> Array:
        backend = backend_of(self.logs)
        dtype = backend.dtype_name(self.logs) if signs else None
        return take_rows(backend.constant(table, self.logs, dtype), rows)

    def by_entry(self, number: int, mirrored: bool, at: Projection, hole: FlatArray) -> Array:
        """A derivative by a site's neutral tensor, as one by its `scaled` numbers."""
        site = self.grid.sites[number]
        rows, ups, downs = at.numbered(site.order)
        table = variants(site, mirrored, ups, downs)
        own = site.legs.translate(MIRROR) if mirrored else site.legs
        hole = Node(hole, only(BONDS, own)).ordered(own).array
        return _by_entry(
            hole, self.rows_of(table.target, rows), self.rows_of(table.signs, rows, True)
        )


class SiteTables(Sites):
    """Tensors that all samples share: each variant is built once, and a sample looks it up.

    Each local state has a scale of its own, so that a rare one cannot make a product underflow.
    """

    def __init__(self, grid: Grid, slices: Sequence[Array]) -> None:
        _keep_freed_memory()
        backend = backend_of(slices[0])
        signed, logs = zip(*(_scaled_with_signs(x) for _, x in stacks(slices)), strict=True)
        flat = backend.xp.concat([backend.reshape(x, (-1,)) for x in logs])
        by_site = backend.constant(_unstacking(grid.slice_shapes)[1], flat)
        self._hold(grid, [*signed, take_rows(flat, by_site)])

    def _hold(self, grid: Grid, arrays: Sequence[Array]) -> None:
        self.grid, self._stacks, self.logs = grid, arrays[:-1], arrays[-1]
        self._places = _unstacking(grid.slice_shapes)[0]
        self._tables: dict[Any, Array] = {}
        self._pairs: dict[Any, FlatArray] = {}
        # Pairs save calls, which cost a recording nothing.
        self.has_pairs = not backend_of(self.logs).records and pair_entries(grid) > 0

    def tree_flatten(self) -> tuple[list[Array], Grid]:
        return [*self._stacks, self.logs], self.grid

    @classmethod
    def tree_unflatten(cls, grid: Grid, arrays: Sequence[Array]) -> Self:
        sites = cls.__new__(cls)
        sites._hold(grid, arrays)
        return sites

    def _signed(self, number: int) -> Array:
        if number not in self._tables:
            stack, k = self._places[number]
            self._tables[number] = self._stacks[stack][k, :]
        return self._tables[number]

    def node(self, number: int, mirrored: bool, projection: Projection, sides: Sides) -> Node:
        site, (rows, ups, downs) = self.grid.sites[number], projection.numbered(self.grid.order)
        key = (number, mirrored, ups, downs, sides)
        if key not in self._tables:
            entries = backend_of(self.logs).constant(_entries(site, *key[1:]), self.logs)
            form = form_of(site, mirrored, sides)
            self._tables[key] = take_rows(self._signed(number), entries), form
        table, form = self._tables[key]
        return Node(FlatArray(take_rows(table, rows), form.shown), form.legs)

    def pair(
        self, numbers: Axes, mirrored: bool, at: Sequence[Projection], sides: tuple[Axes, Axes]
    ) -> FlatArray:
        # The flow into the second site follows from the rest.
        state, _, up, down = at[1].parts
        given, site = (*at[0].parts, state, up, down), self.grid.sites[numbers[0]]
        g, dim, inside = site.order, len(site.charges), site.bonds[1 if mirrored else 0] > 0
        full = (dim, g if inside else 1, g, g, len(self.grid.sites[numbers[1]].charges), g, g)
        shape = tuple(1 if x is None else n for x, n in zip(given, full, strict=True))
        key = (numbers, mirrored, shape, sides)
        if key not in self._pairs:
            rows = backend_of(self.logs).constant(_pair_variants(site, shape), self.logs)
            flow, *every = (rows[k, :] for k in range(rows.shape[0]))
            listed: Any = [None if x is None else y for x, y in zip(given, every, strict=True)]
            both = Projection(*listed[:4]), Projection(listed[4], flow, *listed[5:])
            a, b = (
                self.node(n, mirrored, x, ("lu", "rd")) for n, x in zip(numbers, both, strict=True)
            )
            self._pairs[key] = as_operand(join_compiled(a, b.renamed(_BESIDE)).array, *sides)
        rows = given[0]
        for x, n in zip(given[1:], shape[1:], strict=True):
            rows = with_digit(rows, n, x) if n > 1 else rows
        table = self._pairs[key]
        return table.with_matrices(take_rows(table.matrices, rows))

    def scaled(self, number: int, state: Array) -> Array:
        dim, n = self.grid.slice_shapes[number]
        return take_rows(
            backend_of(state).reshape(self._signed(number)[: dim * n], (dim, n)), state
        )

    def log_scale(self, number: int, state: Array) -> Array:
        return take_rows(self.logs[number, :], state)

    def total_log_scale(self, states: Sequence[Array]) -> Array:
        return backend_of(self.logs).xp.sum(by_state(self.logs, states), axis=0)
