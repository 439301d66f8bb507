"""Calling a function through its recording."""

import gc
import math
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from flatray.lanes import processor
from flatray.lanes.lowering import Source, lowered
from flatray.lanes.processor import Machine
from flatray.lanes.ranges import Range, Ranges, range_of
from flatray.lanes.schedule import schedule
from flatray.lanes.traced import (
    COMPLEX,
    NotRecordable,
    Recording,
    ancestors,
    as_floats,
    constant,
    kind_of,
    new,
)
from flatray.lanes.trees import flatten, unflatten

_MOST_PROGRAMS = 32
_SINGLE = {"f": "float32", "c": "complex64"}

_programs: OrderedDict[Hashable, "Program"] = OrderedDict()
_lock = threading.RLock()


def _width(shape: Sequence[int], kind: int) -> int:
    return math.prod(shape) * (2 if kind == COMPLEX else 1)


class Bound(NamedTuple):
    """The shared numbers as the instructions read them, and the range of each shared array."""

    repeated: np.ndarray
    pool: np.ndarray
    ranges: list[Range]


class Program:
    """The instructions of `function(shared, batched)`, for arguments of one structure."""

    def __init__(
        self, function: Callable[[Any, Any], Any], shared: Any, batched: Any, machine: Machine
    ) -> None:
        self.machine = machine
        (given, of_shared), (rows, of_batched) = flatten(shared), flatten(batched)
        widths = [_width(x.shape[1:], kind_of(x.dtype)) for x in rows]
        self._ends = np.cumsum([0, *widths]).tolist()
        given = [new("shared", x.shape, kind_of(x.dtype), (), (k, 0)) for k, x in enumerate(given)]
        rows = [
            new("input", (1, *x.shape[1:]), kind_of(x.dtype), (), (self._ends[-1], first))
            for x, first in zip(rows, self._ends, strict=False)
        ]
        found = function(unflatten(of_shared, given), unflatten(of_batched, rows))
        results, self._structure = flatten(found)
        results = list(map(constant, results))
        if any(x.shape[:1] != (1,) for x in results):
            raise ValueError("The first axis of each result must be the batch.")
        self._results = [(x.shape[1:], _width(x.shape, x.kind), x.dtype) for x in results]
        buffers = ancestors(results)
        self.ranges = Ranges([*given, *rows], buffers, results)
        self.lowered = lowered(schedule(buffers, results), machine)
        self._bound: dict[tuple[int, ...], tuple[Bound, list[Any]]] = {}

    def _numbers(self, sources: list[Source], floats: list[np.ndarray]) -> np.ndarray:
        """With room for kernels that read beyond the end."""
        end = sources[-1].start + len(sources[-1].entries) if sources else 0
        found = processor.aligned(end + 2 * self.machine.lanes, self.machine.dtype)
        found[:] = 0
        for x, entries, start in sources:
            numbers = floats[x[0]][x[1] :] if isinstance(x, tuple) else x
            found[start : start + len(entries)] = numbers.take(entries, mode="wrap")
        return found

    def bind(self, given: list[np.ndarray]) -> Bound:
        """The result is kept until one of the arrays is freed, or others are bound."""
        kept, key = self._bound, tuple(map(id, given))
        if (found := kept.get(key)) is None:
            kept.clear()
            floats, sources = list(map(as_floats, given)), self.lowered[-2:]
            repeated, pool = (self._numbers(x, floats) for x in sources)
            bound = Bound(repeated, pool, list(map(range_of, given)))
            found = kept[key] = bound, [weakref.ref(x, lambda _: kept.clear()) for x in given]
        return found[0]

    def run(self, bound: Bound, rows: list[np.ndarray]) -> Any:
        (code, tables, size, *_), (repeated, pool, _) = self.lowered, bound
        machine, count = self.machine, len(rows[0])
        inputs = np.empty((count, self._ends[-1]), machine.dtype)
        for x, first, last in zip(rows, self._ends, self._ends[1:], strict=False):
            inputs[:, first:last] = as_floats(x).reshape(count, last - first)
        outputs = np.empty((count, sum(width for _, width, _ in self._results)), machine.dtype)
        scratch = processor.aligned(max(size, len(repeated)) * machine.lanes, machine.dtype)
        scratch[: len(repeated) * machine.lanes].reshape(-1, machine.lanes)[:] = repeated[:, None]
        fixed = [x.ctypes.data for x in (code, tables, pool, scratch)]
        lengths = [x.shape[1] * x.itemsize for x in (inputs, outputs)]
        # Python sees a signal only between calls, so long work goes in pieces.
        piece = machine.lanes * (1 + 2**21 // (size + 1))
        for start in range(0, count, piece):
            ends = (x[start:].ctypes.data for x in (inputs, outputs))
            machine.run(*fixed, *ends, min(piece, count - start), *lengths)
        if scratch[0]:
            raise NotRecordable("A position is negative, or lies beyond the end of its array.")
        results, first = [], 0
        for shape, width, dtype in self._results:
            x, first = outputs[:, first : first + width], first + width
            x = x.copy().view(dtype) if dtype.startswith("complex") else x.astype(dtype, copy=False)
            results.append(x.reshape(count, *shape))
        return unflatten(self._structure, results)


def remember(cache: OrderedDict[Any, Any], key: Hashable, value: Any, most: int) -> None:
    """Forgets the oldest entries beyond `most`."""
    cache[key] = value
    while len(cache) > most:
        cache.popitem(last=False)


def _record(function: Callable[..., Any], shared: Any, batched: Any, machine: Machine) -> Program:
    collects = gc.isenabled()
    gc.disable()  # It would search the growing recording for cycles again and again.
    try:
        with Recording.of(machine.dtype):
            return Program(function, shared, batched, machine)
    finally:
        if collects:
            gc.enable()


def call(function: Callable[[Any, Any], Any], shared: Any, batched: Any, machine: Machine) -> Any:
    """`function(shared, batched)`, recorded once per structure of its arguments.

    Both are NumPy arrays, nested with anything hashable. The first axis of the `batched` ones, and
    of the results, runs over samples that do not affect each other. A `shared` array must never
    change in place. All arithmetic is in the machine's precision, and integers count as int64.
    Where these could grow too large for single precision, the whole call takes double precision.
    Raises `NotRecordable` where the result could differ from NumPy's by more than rounding.
    """
    (given, of_shared), (rows, of_batched) = flatten(shared), flatten(batched)
    shapes = [(x.shape, x.dtype.kind) for x in given] + [(x.shape[1:], x.dtype.kind) for x in rows]
    key = (function, of_shared, of_batched, tuple(shapes), machine)
    with _lock:
        program = _programs.pop(key, None) or _record(function, shared, batched, machine)
        remember(_programs, key, program, _MOST_PROGRAMS)
        bound, limit = program.bind(given), 2 ** (np.finfo(machine.dtype).nmant + 1)
        is_exact = program.ranges.stay_below(limit, [*bound.ranges, *map(range_of, rows)])
    if is_exact:
        return program.run(bound, rows)
    if machine.dtype == "float64":
        raise NotRecordable("An integer may reach 2^53, beyond what the compiled kernels hold.")
    found, structure = flatten(call(function, shared, batched, processor.machine("float64")))
    return unflatten(structure, [x.astype(_SINGLE.get(x.dtype.kind, x.dtype)) for x in found])
