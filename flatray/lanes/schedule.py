"""From a recording to a list of steps, for any processor: what is done when, and where it lies.

Work whose result nobody reads drops out. Operations on a few numbers are gathered into runs. Each
buffer is laid out as the first product that reads it likes best, and its place is given away after
its last reader. Addresses count the numbers of one sample:

    | stray | shared buffers | the subroutines' buffers | the main list's buffers |

`stray` stays zero unless a row number is out of range.
"""

import operator
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from flatray.lanes.instructions import ELEMENTWISE
from flatray.lanes.patterns import Pattern, in_order, pattern
from flatray.lanes.traced import REAL, Buffer, Routine, Traced

FEW = 4
"""An operation with no more results joins a run."""

_RECENT = 2**12
"""A tensor is looked up anew once so many numbers have been written since it was last read."""

_FUSED = {*ELEMENTWISE, "look_up"}
_IN_PLACE = {*ELEMENTWISE, "hold", "basis"}

Place: TypeAlias = tuple[int, Pattern]
"""An address, and where an array's entries lie after it."""

Step: TypeAlias = tuple[str, list[Place], Any]
"""The operation; the places of its result and of its operands; and a detail:

    fused            the steps of the run, which act on few numbers each
    look_up          the shared table, which is no operand, and the starts of the row numbers
    gather           those starts
    linear           the shared matrix, which is no operand
    basis            whether the numbers are real (1) or pairs (2); it works in place
    load, store      the length of a sample's row, and the first column; one place only
    call             the number of the subroutine
"""

_Access: TypeAlias = tuple[Buffer, Pattern]
_Task: TypeAlias = tuple[str, list[_Access], Any]
"""A step whose buffers have no addresses yet."""


class Schedule(NamedTuple):
    main: list[Step]
    routines: list[list[Step]]
    shared: list[tuple[int, Buffer]]
    """The buffers that are the same for all samples, by address."""
    frames: range
    """The addresses that the subroutines use."""
    size: int


def _by_rows(at: Pattern, size: int) -> Pattern:
    """The layout that has the rows of a product's operand (matrices, rows, depth) in one piece."""

    def places(at: np.ndarray) -> np.ndarray:
        read, first, depth = at.ravel(), np.full(size, at.size), at.shape[2]
        first[read[::-1]] = np.arange(at.size)[::-1]
        place = first.astype(np.int32)
        if at.size != size or first.max() == size:
            place[np.argsort(first, kind="stable")] = np.arange(size)
        # Rows a power of two apart would compete for a few lines of the cache.
        return place + 2 * (place // depth) if depth % 16 == 0 else place

    return at.derive(("by rows", size), places)


def _inverse(x: Traced) -> Pattern | None:
    """For a view that shows each entry of its buffer once: where it does."""

    def find(at: np.ndarray) -> Pattern | None:
        inverse = np.full(at.size, -1, np.int32)
        inverse[at.ravel()] = np.arange(at.size)
        return pattern(inverse) if inverse.min() >= 0 else None

    return x.at.remember("inverse", find) if x.at.size == x.buffer.size else None


def _placed(at: Pattern, layout: Pattern | None) -> Pattern:
    return at if layout is None else at.derive(layout, lambda at: layout.array[at])


def split(at: Pattern) -> tuple[np.ndarray, np.ndarray] | None:
    """The places of matrices as those of their rows plus those of their columns, if they are."""

    def find(at: np.ndarray) -> Any:
        rows, columns = at.min(axis=2), at[:, 0] - at[:, :1].min(axis=2)
        return (rows, columns) if (rows[..., None] + columns[:, None] == at).all() else None

    return at.remember("split", find)


def _kind_of_product(buffer: Buffer) -> str:
    """Two are special. A shared matrix need not be repeated for each sample."""
    a, b = buffer.operands
    if buffer.size == len(a):
        return "dot"
    return "linear" if len(a) == 1 and a.buffer.is_shared != b.buffer.is_shared else "product"


class _List:
    """The steps of the main list or of a subroutine."""

    def __init__(self, buffers: Sequence[Buffer], routines: dict[Routine, "_List"]) -> None:
        self._routines, self.shared = routines, dict[Buffer, None]()
        self.layouts: dict[Buffer, Pattern | None] = {}
        self.tasks: list[_Task] = []
        self.outputs: list[_Access] = []
        self._waiting: list[_Task] = []
        self._last_run: list[_Task] = []
        # By buffer: the number of the task that completes it. Buffers of `_waiting` have none yet.
        self._done: dict[Buffer, float] = {}
        self._last_run_at = -1
        self._looked_up: dict[Buffer, tuple[Buffer, int]] = {}
        self._written = 0
        self._frames: dict[Buffer, tuple[_List, Buffer]] = {}
        self.addresses: dict[Buffer, int] = {}
        self._readers: dict[Buffer, int] = defaultdict(int)
        self._free: dict[int, list[int]] = defaultdict(list)  # Addresses, by their room
        self._free_list: dict[Buffer, list[int]] = {}
        self._lay_out(buffers)

    def _lay_out(self, buffers: Sequence[Buffer]) -> None:
        layouts = self.layouts
        for buffer in buffers:
            if buffer.operation in ("basis", "invert"):  # Their kernels know one layout only.
                at = in_order(buffer.operands[0].shape)
                layouts[buffer] = _by_rows(at, at.size) if buffer.operation == "basis" else None
            elif buffer.operation == "product" and _kind_of_product(buffer) == "product":
                for x in buffer.operands:
                    if x.buffer not in layouts and not x.buffer.is_shared:
                        layouts[x.buffer] = _by_rows(x.at, x.buffer.size)
        # An operand that is laid out like the result can be overwritten by it.
        for buffer in reversed(buffers):
            if buffer.size > FEW and buffer.operation in _IN_PLACE:
                for x in buffer.operands:
                    if x.buffer not in layouts and not x.buffer.is_shared and (to := _inverse(x)):
                        layouts[x.buffer] = _placed(to, layouts.get(buffer))

    # What is done when

    def add(self, operation: str, arrays: list[_Access], detail: Any = None) -> None:
        """The first array is written. Small tasks join the last run, or wait for the next."""
        (out, at), done, readers = arrays[0], self._done, self._readers
        ready = done.get(out, -1)
        for buffer, _ in arrays[1:]:
            readers[buffer] += 1
            if (when := done.get(buffer, -1)) > ready:
                ready = when
        if at.size <= FEW and operation in _FUSED and out not in self._frames:
            fits = ready <= self._last_run_at >= 0
            (self._last_run if fits else self._waiting).append((operation, arrays, detail))
            done[out] = self._last_run_at if fits else np.inf
            return
        if ready == np.inf:
            self.flush()
        done[out] = len(self.tasks)
        self.tasks.append((operation, arrays, detail))
        self._written += at.size

    def flush(self) -> None:
        if self._waiting:
            self._last_run, self._last_run_at, self._waiting = self._waiting, len(self.tasks), []
            self._done.update({arrays[0][0]: len(self.tasks) for _, arrays, _ in self._last_run})
            self.tasks.append(("fused", [], self._last_run))

    def _access(self, buffer: Buffer, at: Pattern) -> _Access:
        return buffer, at if (layout := self.layouts.get(buffer)) is None else _placed(at, layout)

    def _spare(self, size: int, layout: Pattern | None) -> Buffer:
        self.layouts[buffer := Buffer("spare", size, REAL, (), None)] = layout
        return buffer

    def read(self, x: Traced, in_product: bool = False) -> _Access:
        """A tensor is looked up only when it is needed, so that it is then in the cache."""
        buffer = x.buffer
        if buffer.is_shared:
            self.shared[buffer] = None
        elif buffer.operation == "look_up" and buffer.size > FEW:
            copy, when = self._looked_up.get(buffer, (None, 0))
            if copy is None or (self._written - when > _RECENT and x.at.size >= buffer.size):
                layout = _by_rows(x.at, buffer.size) if in_product else self.layouts.get(buffer)
                copy = self._spare(buffer.size, layout)
                self._look_up(buffer, self._access(copy, in_order((buffer.size,))))
            self._looked_up[buffer], buffer = (copy, self._written), copy
        return self._access(buffer, x.at)

    def _look_up(self, buffer: Buffer, out: _Access) -> None:
        table, indices = buffer.operands
        self.add("look_up", [out, self.read(indices)], (table, buffer.detail))

    def compute(self, buffer: Buffer) -> None:
        name, operands = buffer.operation, buffer.operands
        name = _kind_of_product(buffer) if name == "product" else name
        if buffer.is_shared or name == "argument" or (name == "look_up" and buffer.size > FEW):
            return
        if name in ELEMENTWISE or name in ("hold", "basis"):
            out = self._access(buffer, in_order(operands[0].at.shape))
            self.add(name if name in ELEMENTWISE else "copy", [out, *map(self.read, operands)])
            if name == "basis":
                self.add(name, [out, out], buffer.detail)
            return
        out = self._access(buffer, in_order((buffer.size,)))
        if name == "look_up":
            self._look_up(buffer, out)
        elif name == "product":
            self.add(name, [out, *map(self._factor, operands)])
        elif name == "linear":
            a, b = operands
            at = in_order((a.shape[1], b.shape[1]))
            if b.buffer.is_shared:
                a, b, at = b, a, at.derive("transposed", np.transpose)
            self.add(name, [self._access(buffer, at), self.read(b)], a)
        elif name == "concat":
            start = 0
            for x in operands:
                span = slice(start, start := start + x.at.size)
                at = out[1].derive(("part", span.start, start), operator.itemgetter(span))
                self.add("copy", [(buffer, at), self.read(x)])
        elif name == "call":
            self._call(buffer.detail, operands)
        elif name == "result":
            called = self._routines[operands[0].buffer.detail]
            found = self._in_frame(called, *called.outputs[buffer.detail])
            self.tasks.append(("copy", [out, found], None))
            self._done[buffer] = len(self.tasks) - 1
        else:
            name = "load" if name == "input" else name
            self.add(name, [out, *map(self.read, operands)], buffer.detail)

    def _factor(self, x: Traced) -> _Access:
        if split((found := self.read(x, True))[1]) is not None:
            return found
        at = in_order(x.at.shape)
        copy = self._access(self._spare(at.size, _by_rows(at, at.size)), at)
        self.add("copy", [copy, found])
        return copy

    def _in_frame(self, called: "_List", buffer: Buffer, at: Pattern) -> _Access:
        """Places in a subroutine's buffer, for its caller."""
        self._frames[stand_in := self._spare(0, None)] = called, buffer
        return stand_in, at

    def _call(self, routine: Routine, arguments: Sequence[Traced]) -> None:
        """All subroutines use one region, so arguments are put in, and results fetched at once."""
        if routine not in self._routines:
            called = self._routines[routine] = _List(routine.buffers, {})
            for buffer in routine.buffers:
                called.compute(buffer)
            for x in routine.outputs:
                called.outputs.append(found := called.read(x))
                called._readers[found[0]] += 1
        called = self._routines[routine]
        for buffer, x in zip(routine.inputs, arguments, strict=True):
            inverse = _inverse(x) if x.buffer.operation == "look_up" else None
            out = self._in_frame(called, *called._access(buffer, inverse or in_order(x.at.shape)))
            if inverse:
                self._look_up(x.buffer, out)
            else:
                self.add("copy", [out, self.read(x)])
        self.tasks.append(("call", [], list(self._routines).index(routine)))
        self._written += 2 * _RECENT

    # Where it lies

    def place(self, start: int, shared: dict[Buffer, int], given: Sequence[Buffer]) -> list[Step]:
        """`given` are the arguments. Afterwards `end` is the first address that is not used."""
        self.flush()
        self.addresses = shared | {x: y.addresses[z] for x, (y, z) in self._frames.items()}
        self._readers |= dict.fromkeys(self.addresses, -1)
        self.end = start
        for buffer in given:
            self._allocate(buffer, None, [])
        return self._steps(self.tasks)

    def _allocate(self, out: Buffer, at: Pattern | None, overwritable: list[_Access]) -> None:
        layout = self.layouts.get(out)
        size = out.size if layout is None else layout.remember("end", lambda x: int(x.max()) + 1)
        self._free_list[out] = free = self._free[size + size % 2]  # Whole lines of the cache
        for buffer, read in overwritable:
            if read is at and self._readers[buffer] == 1 and self._free_list[buffer] is free:
                self.addresses[out], self._readers[buffer] = self.addresses[buffer], -1
                return
        if free:
            self.addresses[out] = free.pop()  # What was given up last is still in the cache.
        else:
            self.addresses[out], self.end = self.end, self.end + size + size % 2

    def _steps(self, tasks: list[_Task]) -> list[Step]:
        addresses, readers, steps = self.addresses, self._readers, list[Step]()
        for name, arrays, detail in tasks:
            if not arrays:
                steps.append((name, [], self._steps(detail) if name == "fused" else detail))
                continue
            (out, at), *operands = arrays
            if out not in addresses:
                self._allocate(out, at, operands if name in ELEMENTWISE else [])
            places = [] if name in ("store", "basis") else [(addresses[out], at)]
            for buffer, at in operands:
                places.append((addresses[buffer], at))
                readers[buffer] = left = readers[buffer] - 1
                if not left:
                    self._free_list[buffer].append(addresses[buffer])
            if name != "copy" or places[0] != places[1]:
                steps.append((name, places, detail))
        return steps


def schedule(buffers: Sequence[Buffer], results: Sequence[Traced]) -> Schedule:
    """`buffers` are the ancestors of the `results`, which go side by side into a sample's row."""
    routines: dict[Routine, _List] = {}
    main, length, first = _List(buffers, routines), sum(x.at.size for x in results), 0
    columns = defaultdict(list)
    for x in results:
        columns[x.buffer].append((x, first))
        first += x.at.size

    def store(buffer: Buffer) -> None:
        for x, column in columns.pop(buffer):
            main.add("store", [main.read(x)] * 2, (length, column))

    for buffer in buffers:
        main.compute(buffer)
        if buffer.size > FEW and buffer in columns and buffer.operation != "result":
            store(buffer)
    for buffer in list(columns):
        store(buffer)

    shared, start = {}, 2
    for buffer in {x: None for part in (main, *routines.values()) for x in part.shared}:
        shared[buffer], start = start, start + buffer.size + buffer.size % 2
    called = [part.place(start, shared, routine.inputs) for routine, part in routines.items()]
    frames = range(start, max([start, *(part.end for part in routines.values())]))
    steps = main.place(frames.stop, shared, ())
    return Schedule(steps, called, [(at, x) for x, at in shared.items()], frames, main.end)
