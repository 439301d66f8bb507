"""From a schedule to the instructions of `kernel.cl`. Offsets count the numbers of one sample."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from flatray.blocks.phases import Instruction, Placed, in_phases
from flatray.blocks.source import OPERATIONS, STAGE_BYTES, WORDS, Shape
from flatray.lanes.instructions import ELEMENTWISE
from flatray.lanes.patterns import Pattern, in_order
from flatray.lanes.schedule import Place, Schedule, Step, split
from flatray.lanes.tables import Source, Tables, as_words, once
from flatray.lanes.traced import NotRecordable, Traced

LARGE = 2**14
"""From so many multiply-adds on, the product of two matrices is staged in shared memory."""

_LONG, _PARTIAL_SUMS, _SPARES = 128, 512, 4
"""Workers share a sum of so many terms; the room for their parts; and how many such rooms."""

_NUMBERS = {name: number for number, name in enumerate(OPERATIONS)}


class Lowered(NamedTuple):
    phases: np.ndarray
    code: np.ndarray
    tables: np.ndarray
    scratch: int
    pool: list[Source]
    multiply_adds: np.ndarray
    """Of each phase, for one sample."""
    global_reads: int

    @property
    def barriers(self) -> int:
        return int(self.phases[:, 2].sum())


def _cover(length: int, size: int) -> int:
    return -(-length // size)


def is_large(schedule: Schedule) -> bool:
    """Whether most multiply-adds are in products that are staged."""
    shares = [0, 0]
    for name, places, _ in itertools.chain(schedule.main, *schedule.routines):
        if name == "product":
            (count, m, depth), n = places[1][1].shape, places[2][1].shape[1]
            shares[m * n * depth >= LARGE] += count * m * n * depth
    return shares[1] > shares[0]


class _Lowering(Tables):
    def __init__(self, shape: Shape, itemsize: int, scratch: int) -> None:
        super().__init__()
        self._workers, self._stage = shape.workers, STAGE_BYTES // itemsize // shape.lanes
        self.scratch = scratch

    def listed(self, steps: list[Step]) -> list[Placed]:
        first, self.scratch = self.scratch, self.scratch + _SPARES * _PARTIAL_SUMS
        self._spares = itertools.cycle(range(first, self.scratch, _PARTIAL_SUMS))
        return [x for step in steps for x in self._step(*step)]

    def _step(self, name: str, places: list[Place], detail: Any) -> Iterator[Placed]:
        addresses, ats = zip(*places, strict=True) if places else ((), ())
        reads, writes = addresses[1:], addresses[:1]
        what: Instruction | int
        if name == "call":
            what, reads, writes = detail, (-1,), (-1,)
        elif name == "fused":
            what = self._fused(detail)
            reads = tuple(x for _, own, _ in detail for x, _ in own[1:])
            writes = tuple(own[0][0] for _, own, _ in detail)
        elif name in ELEMENTWISE:
            what = self._elementwise(name, *ats)
        elif name == "product":
            what = self._product(*ats)
        elif name in ("sum", "largest", "dot"):
            results = ats[0].size
            terms = ats[1].size // results
            parts = min(_PARTIAL_SUMS // results, 2 ** (terms.bit_length() // 2 + 1), 256)
            if terms >= _LONG and parts > 1:
                spare, at = next(self._spares), in_order((results, parts))
                first = self._reduction(name, parts, at, *ats[1:])
                yield Placed(first, (spare, *reads), reads, (spare,))
                name, ats, reads = "sum" if name == "dot" else name, (ats[0], at), (spare,)
            what, addresses = self._reduction(name, 1, *ats), writes + reads
        elif name == "gather":
            what = self._rows(name, detail, ats[0], ats[2], ats[1])
        elif name in ("look_up", "linear"):
            shared = detail if name == "linear" else detail[0]
            if name == "linear":
                what, at = self._linear(*ats), shared.at
            else:
                what = self._rows(name, detail[1], ats[0], ats[1], shared.at)
                at = shared.at.derive("sorted", _by_first_row)
            what = what._replace(sizes=(*what.sizes, self.in_pool(shared.buffer, at)))
            addresses = addresses[0], 0, addresses[1]
        elif name == "basis":
            what, reads = self._basis(ats[0], detail), writes
        elif name == "invert":
            count, n, _ = ats[1].shape
            work = count * n**3
            what = Instruction(name, self._all(ats[1]), (count, n), count * n, work // 6, work)
        else:
            size = ats[0].size
            what = Instruction(name, self._all(ats[0]), (size, *detail), size, 0, size)
            if name == "store":
                addresses, reads, writes = (0, *writes), writes, ()
        yield Placed(what, addresses, reads, writes)

    @once
    def _all(self, at: Pattern) -> int:
        return self.add(at.array)

    @once
    def _elementwise(self, name: str, *ats: Pattern) -> Instruction:
        size, arity = ats[0].size, len(ats) - 1
        return Instruction(name, self._side_by_side(*ats), (size, arity), size, 0, size * arity)

    @once
    def _side_by_side(self, *ats: Pattern) -> int:
        order = np.argsort(ats[0].array.ravel(), kind="stable")
        return self.add(*(x.array.ravel()[order] for x in ats))

    def _scalars(self, name: str, places: list[Place], detail: Any) -> Iterator[list[int]]:
        entries = [(address + at.array.ravel()).tolist() for address, at in places]
        if name != "look_up":  # The unused operands repeat the first.
            for out, *given in zip(*entries, strict=True):
                yield [_NUMBERS[name], out, *(given + given[:1] * 2)[:3], 0, 0]
            return
        table: Traced = detail[0]
        (count, length), pool = table.shape, self.in_pool(table.buffer, table.at)
        for k, out in enumerate(entries[0]):
            j, column = divmod(k, length)
            start = detail[1].array.item(j) if detail[1] else 0
            yield [_NUMBERS[name], out, entries[1][j], pool + column, start, count, length]

    def _fused(self, steps: list[Step]) -> Instruction:
        """Operations that share no number which the run writes go to different workers."""
        records = [x for step in steps for x in self._scalars(*step)]
        joined = {x[1]: x[1] for x in records}

        def root(x: int) -> int:
            while joined[x] != x:
                joined[x] = x = joined[joined[x]]
            return x

        for x in records:
            for operand in x[2 : 3 if x[0] == _NUMBERS["look_up"] else 5]:
                if operand in joined:
                    joined[root(operand)] = root(x[1])
        jobs = defaultdict(list)
        for x in records:
            jobs[root(x[1])].extend(x)
        ends = np.cumsum([len(jobs) + 1, *map(len, jobs.values())])
        table = self.add(ends, [*itertools.chain(*jobs.values())])
        return Instruction("fused", table, (len(jobs),), len(jobs), 0, 3 * len(records))

    @once
    def _reduction(self, name: str, parts: int, out: Pattern, *operands: Pattern) -> Instruction:
        rows = [x.array.reshape(out.size // parts, -1) for x in operands]
        order, size = np.argsort(rows[0], axis=1, kind="stable"), rows[0].size
        table = self.add(out.array, *(np.take_along_axis(x, order, axis=1) for x in rows))
        sizes = (*order.shape, parts)
        return Instruction(name, table, sizes, out.size, size * (name == "dot"), size * len(rows))

    @once
    def _rows(
        self, name: str, starts: Pattern | None, out: Pattern, indices: Pattern, rows: Pattern
    ) -> Instruction:
        """The columns are sorted, so that all arrangements of a tensor read the same numbers."""
        first = np.zeros(indices.size, int) if starts is None else starts.array
        places = out.array.reshape(-1, rows.shape[1])[:, np.argsort(rows.array[0], kind="stable")]
        own = [_by_first_row(rows.array)] if name == "gather" else []
        table, sizes = self.add(indices.array, first, places, *own), (indices.size, *rows.shape)
        return Instruction(name, table, sizes, out.size, 0, 2 * out.size)

    @once
    def _linear(self, out: Pattern, b: Pattern) -> Instruction:
        (m, n), depth = out.shape, b.shape[2]
        jobs, table = _cover(m, 4) * n, self.add(b.array, out.array)
        return Instruction("linear", table, (m, n, depth), jobs, m * n * depth, 5 * jobs * depth)

    @once
    def _basis(self, at: Pattern, parts: int) -> Instruction:
        count, n, m = at.shape
        stride = at.array.flat[m] if at.size > m else m
        is_staged, work = count * n * (m | 1) <= self._stage, 2 * count * m * n * n // parts
        sizes, jobs = (count, m, n, parts, stride, is_staged), count * n // parts
        reads = at.size if is_staged else 2 * work
        return Instruction("basis", 0, sizes, jobs, work, reads, 2 * n // parts - 1, is_staged)

    @once
    def _product(self, out: Pattern, a: Pattern, b: Pattern) -> Instruction:
        (rows, in_a), (columns, in_b) = (cast(Any, split(x)) for x in (a, b))
        count, m, n, depth = sizes = *rows.shape, columns.shape[1], in_a.shape[1]
        table = self.add(np.hstack([rows, columns, in_a, in_b, out.array.reshape(count, -1)]))
        work, workers = count * m * n * depth, self._workers

        def reads(height: int, width: int) -> int:
            return count * _cover(m, height) * _cover(n, width) * (height + width) * depth

        # Many workers would otherwise each take a single entry, and read two numbers per term.
        if m * n * depth * max(workers, 64) >= 64 * LARGE and min(m, n) >= 4:
            grids = (
                (min(workers >> k, _cover(m, 4)), min(1 << k, _cover(n, 4)))
                for k in range(workers.bit_length())
            )
            down, across = min(grids, key=lambda x: reads(4 * x[0], 4 * x[1]))
            height, width = 4 * down, 4 * across
            if fitting := self._stage // 2 // (height + width + 1):
                bits = min(fitting, 2 * depth - 1).bit_length() - 1
                turns = 1 + count * _cover(m, height) * _cover(n, width) * _cover(depth, 2**bits)
                given = table, (*sizes, down, across, bits), workers, work, reads(height, width)
                return Instruction("staged_product", *given, turns, True)
        side = next(x for x in (4, 2, 1) if x == 1 or count * (m // x) * (n // x) >= workers)
        jobs = count * _cover(m, side) * _cover(n, side)
        return Instruction(f"product_{side}", table, sizes, jobs, work, reads(side, side))


def _by_first_row(at: np.ndarray) -> np.ndarray:
    return at[:, np.argsort(at[0], kind="stable")]


def lowered(schedule: Schedule, shape: Shape, dtype: str) -> Lowered:
    """A subroutine's phases are listed again for each call."""
    lowering = _Lowering(shape, np.dtype(dtype).itemsize, schedule.size)
    code: list[list[int]] = []

    def written(phase: list[Placed]) -> list[tuple[int, ...]]:
        """Each instruction begins at the worker after the last of the one before."""
        own = [(x.what, x.addresses) for x in phase if isinstance(x.what, Instruction)]
        start, worker = len(code), 0
        for x, addresses in own:
            words = [_NUMBERS[x.name], x.turns, worker, x.table, *(*addresses, 0, 0, 0, 0)[:4]]
            code.append((words + [*x.sizes] + [0] * WORDS)[:WORDS])
            worker = (worker + x.jobs) % shape.workers
        totals = sum(x.multiply_adds for x, _ in own), sum(x.global_reads for x, _ in own)
        found = [(start, len(code), max(x.turns for x, _ in own), *totals)] if own else []
        return found + [y for x in phase if isinstance(x.what, int) for y in called(x.what)]

    def phases_of(steps: list[Step], frames: range) -> list[tuple[int, ...]]:
        return [x for phase in in_phases(lowering.listed(steps), frames) for x in written(phase)]

    called = functools.cache(lambda number: phases_of(schedule.routines[number], range(0)))
    spreads = []
    for address, x in schedule.shared:
        sizes = x.size, lowering.in_pool(x, in_order((x.size,)))
        spreads.append(
            Placed(Instruction("spread", 0, sizes, x.size, 0, x.size), [address], (), ())
        )
    rows = np.array(written(spreads) + phases_of(schedule.main, schedule.frames), np.int64)
    as_words(lowering.scratch * shape.lanes)
    if lowering.pool_size >= 2**31:
        raise NotRecordable("The tensors are too large for the GPU's kernel.")
    arrays = as_words(rows[:, :3]), as_words(code), lowering.words()
    return Lowered(*arrays, lowering.scratch, lowering.pool, rows[:, 3], int(rows[:, 4].sum()))
