"""From a schedule to the interpreter's instructions: a kernel and a table for each step.

`kernels.py` describes the tables. Their offsets count bytes.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from flatray.lanes.instructions import (
    ELEMENTWISE,
    LINEAR,
    OPERATIONS,
    PRODUCTS,
    READ_AT_ONCE,
    TALL,
    THIN_PRODUCTS,
    WIDEST_THIN,
    WORDS,
)
from flatray.lanes.patterns import Pattern, in_order
from flatray.lanes.processor import Machine
from flatray.lanes.schedule import Place, Schedule, Step, split
from flatray.lanes.tables import Source, Tables, as_words, once
from flatray.lanes.traced import Traced

_UNUSED = (0,) * WORDS

_FIRST_CACHE, _SECOND_CACHE = 2**14, 2**18
"""The bytes that a product may count on keeping in each."""


class Lowered(NamedTuple):
    code: np.ndarray
    tables: np.ndarray
    scratch: int
    """The vectors that the buffers take."""
    repeated: list[Source]
    """What the scratch starts with, the same in each lane."""
    pool: list[Source]
    """What `look_up`, `pick` and `linear` read."""


def _cut(length: int, size: int) -> list[range]:
    return [range(length)[k : k + size] for k in range(0, length, size)]


def _tiles(span: range, widest: int, tall: int = 0) -> Iterator[tuple[slice, int]]:
    """Stretches of equal tiles, with their width. Very narrow tiles would be slow."""
    start, length = span.start, len(span)
    if tall:  # As many of these as leave whole tiles of the usual width, if any number does
        ends = range(length - length % tall, -1, -tall)
        if end := next((x for x in ends if (length - x) % widest == 0), max(0, ends[0] - tall)):
            yield slice(start, start := start + end), tall
    if count := -((start - span.stop) // widest):
        width, wider = divmod(span.stop - start, count)
        if wider:
            yield slice(start, start := start + wider * (width + 1)), width + 1
        yield slice(start, span.stop), width


def _in_tiles(rows: np.ndarray, width: int) -> np.ndarray:
    """(n, ...) as (tiles, width, ...). The last row fills the last tile."""
    listed = np.minimum(np.arange(len(rows) + -len(rows) % width), len(rows) - 1)
    return rows[listed.reshape(-1, width)]


class _Lowering(Tables):
    """The methods that write a table return its position."""

    def __init__(self, machine: Machine) -> None:
        super().__init__(machine.lanes)
        self._machine, self._itemsize = machine, np.dtype(machine.dtype).itemsize
        self._width = machine.lanes * self._itemsize
        self.code: list[tuple[int, ...]] = []
        self.routines: list[int] = []

    def emit(self, name: str, table: int = 0, *addresses: int) -> None:
        self.code.append((OPERATIONS[name], *addresses, *_UNUSED[len(addresses) + 2 :], table))

    def step(self, name: str, places: list[Place], detail: Any) -> None:
        addresses, ats = zip(*places, strict=True) if places else ((), ())
        if name == "product":
            for kernel, table in self._product(*ats):
                self.emit(kernel, table, *addresses)
        elif name == "fused":
            self.emit(name, self._fused(detail))
        elif name in ELEMENTWISE:
            self.emit(name, self._elementwise(*ats), *addresses)
        elif name in ("sum", "largest", "dot"):
            self.emit(name, self._reduction(*ats), *addresses)
        elif name == "look_up":
            name, at, table = self._look_up(ats[0], ats[1], detail[0].at, detail[1])
            self.emit(name, table, addresses[0], self.in_pool(detail[0].buffer, at), addresses[1])
        elif name == "gather":
            self.emit(name, self._gather(detail, *ats), *addresses)
        elif name == "linear":
            tile, table = self._linear(*ats)
            at = detail.at.derive(LINEAR[tile], lambda x: _in_tiles(x[0], tile[0]).swapaxes(1, 2))
            pool = self.in_pool(detail.buffer, at)
            self.emit(LINEAR[tile], table, addresses[0], pool, addresses[1])
        elif name == "basis":
            self.emit(name, self._basis(ats[0], detail), *addresses)
        elif name == "invert":
            self.emit(name, self._all(ats[1].shape[:2], ats[1]), *addresses)
        elif name == "call":
            self.emit(name, 0, self.routines[detail])
        else:
            unused = [0] * (name == "store")
            self.emit(name, self._all((ats[0].size, *detail), ats[0]), *unused, *addresses)

    def _offsets(self, places: Pattern | np.ndarray) -> np.ndarray:
        return (places.array if isinstance(places, Pattern) else places) * np.int64(self._width)

    def _fused(self, steps: list[Step]) -> int:
        words: list[int] = []
        for name, places, detail in steps:
            if name == "look_up":
                self._picks(words, places[0], places[1], *detail)
                continue
            for k in range(places[0][1].size):
                words.append(OPERATIONS[name])
                for address, at in places:
                    words.append(address + at.array.item(k))
                words += _UNUSED[len(places) + 1 :]
        return self.add([*words, OPERATIONS["stop"]])

    def _picks(
        self, words: list[int], out: Place, index: Place, table: Traced, starts: Any
    ) -> None:
        count, length = table.shape
        pool = self.in_pool(table.buffer, table.at.derive("transposed", np.transpose))
        for k in range(out[1].size):
            (j, t), place = divmod(k, length), out[0] + out[1].array.item(k)
            row, start = index[0] + index[1].array.item(j), starts.array.item(j) if starts else 0
            words += OPERATIONS["pick"], place, pool + t * count, row, start, count

    @once
    def _all(self, sizes: tuple[int, ...], at: Pattern) -> int:
        return self.add(sizes, self._offsets(at))

    @once
    def _basis(self, at: Pattern, parts: int) -> int:
        count, columns, rows = at.shape
        stride = at.array.flat[rows] if at.size > rows else rows
        return self.add((count, rows, columns, parts, stride * self._width))

    @once
    def _elementwise(self, *arrays: Pattern) -> int:
        rows = np.stack([self._offsets(x).ravel() for x in arrays], axis=1)
        return self.add((len(rows),), rows[np.argsort(rows[:, 0], kind="stable")])

    @once
    def _reduction(self, out: Pattern, *operands: Pattern) -> int:
        places = self._offsets(out).reshape(-1, 1)
        rows = np.stack([self._offsets(x).reshape(len(places), -1) for x in operands], axis=2)
        rows = np.take_along_axis(rows, np.argsort(rows[..., :1], axis=1, kind="stable"), axis=1)
        return self.add(rows.shape[:2], np.hstack([places, rows.reshape(len(places), -1)]))

    def _by_index(self, places: np.ndarray, indices: Pattern, starts: Pattern | None) -> np.ndarray:
        first = np.zeros(indices.size, int) if starts is None else starts.array
        return np.column_stack([self._offsets(indices), first, places])

    @once
    def _look_up(
        self, out: Pattern, indices: Pattern, rows: Pattern, starts: Pattern | None
    ) -> tuple[str, Pattern, int]:
        """Also the kernel, and the shared entries as it reads them.

        Their columns are sorted, so that all arrangements of a tensor read the same numbers.
        """
        (count, length), order = rows.shape, np.argsort(rows.array[0], kind="stable")
        places = self._offsets(out).reshape(-1, length)[:, order]
        piece = READ_AT_ONCE // self._itemsize
        name = "pick" if length < piece or count <= self._machine.permuted else "look_up"
        if name == "look_up":
            places = np.pad(places, ((0, 0), (0, -length % piece)), "edge")
        sizes = indices.size, count, length, places.shape[1]
        rows = rows.derive("sorted", lambda at: at[:, order])
        rows = rows.derive("transposed", np.transpose) if name == "pick" else rows
        return name, rows, self.add(sizes, self._by_index(places, indices, starts))

    @once
    def _gather(self, starts: Any, out: Pattern, source: Pattern, indices: Pattern) -> int:
        rows = self._by_index(self._offsets(out).reshape(-1, source.shape[1]), indices, starts)
        return self.add((len(rows), *source.shape), self._offsets(source), rows)

    @once
    def _linear(self, out: Pattern, b: Pattern) -> tuple[tuple[int, int], int]:
        """The tile and the table for results (rows of the shared operand, rows of b)."""
        count = b.shape[1]
        height, width = tile = min(LINEAR, key=lambda x: (count + -count % x[1]) * (4 + 1 / x[1]))
        read = _in_tiles(self._offsets(b)[0], width).swapaxes(1, 2)
        places = _in_tiles(_in_tiles(self._offsets(out), height).transpose(2, 0, 1), width)
        places = np.moveaxis(places, 1, -1)
        body = np.hstack([x.reshape(len(read), -1) for x in (read, places)])
        return tile, self.add((places.shape[1], *read.shape[:2]), body)

    @once
    def _product(self, out: Pattern, a: Pattern, b: Pattern) -> list[tuple[str, int]]:
        """A kernel and a table for each region of equal tiles.

        A tile's rows of `a` stay in the first cache while the columns of `b` pass by, a stretch of
        the depth at a time. A block of both stays in the second cache.
        """
        (rows, in_a), (columns, in_b) = (map(self._offsets, split(x) or ()) for x in (a, b))
        (count, depth), sums, regions = in_a.shape, self._machine.sums, []
        places = self._offsets(out).reshape(*rows.shape, n := columns.shape[1])
        inner = np.stack([in_a, in_b], axis=2).reshape(count, -1)
        thin = depth in WIDEST_THIN and depth * WIDEST_THIN[depth] <= sums
        widest = WIDEST_THIN[depth] if thin else min(n, 4)
        highest = 1 if thin else min(sums // widest, 4)
        stretch = _FIRST_CACHE // (8 * self._width)
        stretch = depth if depth <= 2 * stretch or n <= widest else stretch
        fitting = max(16, _SECOND_CACHE // (depth * self._width)) // 4 * 4
        blocks = [(slice(None), range(rows.shape[1]), range(n))]
        if n > fitting:
            matrices = (slice(k, k + 1) for k in range(count))
            cuts = _cut(rows.shape[1], 3 * fitting), _cut(n, fitting)
            blocks = list(itertools.product(matrices, *cuts))
        for some, down, across in blocks:
            for j, width in _tiles(across, widest):
                pays = not thin and (width < 3 or depth >= 16 < len(down))
                tall = TALL[width] if pays and TALL[width] * width <= sums else 0
                for i, height in _tiles(down, highest, tall):
                    tiles = places[some, i, j]
                    shape = len(tiles), tiles.shape[1] // height, height, -1, width
                    tiles = np.moveaxis(tiles := tiles.reshape(shape), 3, 1 if thin else 2)
                    sizes = *shape[:2], (j.stop - j.start) // width, depth, stretch
                    body = [
                        inner[some],
                        rows[some, i],
                        columns[some, j],
                        tiles.reshape(len(tiles), -1),
                    ]
                    kernel = THIN_PRODUCTS[depth, width] if thin else PRODUCTS[height, width]
                    regions.append((kernel, self.add(sizes, np.hstack(body))))
        return regions


def lowered(schedule: Schedule, machine: Machine) -> Lowered:
    """The first instruction calls the main list, which comes after its subroutines."""
    lowering = _Lowering(machine)
    lowering.emit("stop")
    for steps in (*schedule.routines, schedule.main):
        lowering.routines.append(len(lowering.code))
        for step in steps:
            lowering.step(*step)
        lowering.emit("stop" if steps is schedule.main else "return")
    lowering.code[0] = OPERATIONS["call"], lowering.routines[-1], 0, 0, 0, 0
    repeated = [Source.of(x, in_order((x.size,)), start) for start, x in schedule.shared]
    return Lowered(
        as_words(lowering.code), lowering.words(), schedule.size, repeated, lowering.pool
    )
