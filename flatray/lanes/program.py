"""Calling a function through its recording."""

import gc
import itertools
import math
import operator
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from flatray.backend import Array, backend_of
from flatray.backend.pairs import from_pairs
from flatray.lanes import processor
from flatray.lanes.lowering import lowered
from flatray.lanes.processor import Machine
from flatray.lanes.ranges import Range, Ranges, range_of
from flatray.lanes.schedule import Schedule, schedule
from flatray.lanes.tables import packed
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
_SINGLE = {"float64": "float32", "complex128": "complex64"}

_programs: OrderedDict[Hashable, "Program"] = OrderedDict()
_lock = threading.RLock()


def _width(shape: Sequence[int], kind: int) -> int:
    return math.prod(shape) * (2 if kind == COMPLEX else 1)


class OnDevice:
    """A GPU's array of integers, and their range, since reading that would make the host wait."""

    dtype = np.dtype(np.int64)

    def __init__(self, array: Array, bounds: Range) -> None:
        self.array, self.shape, self.bounds = array, tuple(array.shape), bounds


class Bound(NamedTuple):
    """The shared numbers as the instructions read them, and the range of each shared array."""

    numbers: Any
    ranges: list[Range]


class Program:
    """The instructions of `function(shared, batched)`, for arguments of one structure.

    This class runs them on a CPU's lanes, and `flatray.blocks` has a subclass for GPUs.
    """

    STRAY = "A position is negative, or lies beyond the end of its array."

    def __init__(
        self, function: Callable[[Any, Any], Any], shared: Any, batched: Any, machine: Machine
    ) -> None:
        self.machine = machine
        (given, of_shared), (rows, of_batched) = flatten(shared), flatten(batched, OnDevice)
        ends = np.cumsum([0, *(_width(x.shape[1:], kind_of(x.dtype)) for x in rows)]).tolist()
        given = [new("shared", x.shape, kind_of(x.dtype), (), (k, 0)) for k, x in enumerate(given)]
        rows = [
            new("input", (1, *x.shape[1:]), kind_of(x.dtype), (), (ends[-1], first))
            for x, first in zip(rows, ends, strict=False)
        ]
        found = function(unflatten(of_shared, given), unflatten(of_batched, rows))
        results, self._structure = flatten(found)
        results = list(map(constant, results))
        if any(x.shape[:1] != (1,) for x in results):
            raise ValueError("The first axis of each result must be the batch.")
        order = sorted(range(len(results)), key=lambda k: results[k].kind)
        self._results = [(k, results[k].shape[1:], results[k].dtype) for k in order]
        """As they lie in a sample's row. Those of one type are converted together."""
        self.width = sum(_width(x.shape, x.kind) for x in results)
        buffers = ancestors(results)
        self.ranges = Ranges([*given, *rows], buffers, results)
        self._lower(schedule(buffers, [results[k] for k in order]))
        self._bound: dict[tuple[int, ...], tuple[Bound, list[Any]]] = {}

    def _lower(self, schedule: Schedule) -> None:
        self.lowered = lowered(schedule, self.machine)

    def _numbers(self, floats: list[np.ndarray]) -> Any:
        return [packed(x, floats, self.machine.dtype) for x in self.lowered[-2:]]

    def in_double(self) -> Any:
        return processor.machine("float64")

    def bind(self, given: list[np.ndarray]) -> Bound:
        """The result is kept until one of the arrays is freed, or others are bound."""
        kept, key = self._bound, tuple(map(id, given))
        if (found := kept.get(key)) is None:
            kept.clear()
            bound = Bound(self._numbers(list(map(as_floats, given))), list(map(range_of, given)))
            found = kept[key] = bound, [weakref.ref(x, lambda _: kept.clear()) for x in given]
        return found[0]

    def _inputs(self, rows: Sequence[np.ndarray]) -> np.ndarray:
        shapes = [(len(x), _width(x.shape[1:], kind_of(x.dtype))) for x in rows]
        inputs = np.empty((len(rows[0]), sum(n for _, n in shapes)), self.machine.dtype)
        return np.concatenate(list(map(np.reshape, map(as_floats, rows), shapes)), 1, inputs)

    def _outputs(self, numbers: Any, rows: Sequence[Any]) -> Array:
        (code, tables, size, *_), (repeated, pool) = self.lowered, numbers
        machine, count, inputs = self.machine, len(rows[0]), self._inputs(rows)
        outputs = np.empty((count, self.width), machine.dtype)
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
            raise NotRecordable(self.STRAY)
        return outputs

    def run(self, bound: Bound, rows: list[Any]) -> Any:
        outputs, results, end = self._outputs(bound.numbers, rows), {}, 0
        for dtype, alike in itertools.groupby(self._results, operator.itemgetter(2)):
            shapes = {k: shape for k, shape, _ in alike}
            width = sum(_width(shape, kind_of(np.dtype(dtype))) for shape in shapes.values())
            x, first = _converted(outputs[:, end : (end := end + width)], dtype), 0
            for k, shape in shapes.items():
                own = x[:, first : (first := first + math.prod(shape))]
                results[k] = own.reshape((len(x), *shape))
        return unflatten(self._structure, [results[k] for k in range(len(results))])


def _converted(x: Array, dtype: str) -> Array:
    backend = backend_of(x)
    if dtype.startswith("complex"):
        return x.copy().view(dtype) if backend.on_host else from_pairs(x)
    return backend.astype(x, "int32" if dtype == "int64" and not backend.has_double else dtype)


def remember(cache: OrderedDict[Any, Any], key: Hashable, value: Any, most: int) -> None:
    """Forgets the oldest entries beyond `most`."""
    cache[key] = value
    while len(cache) > most:
        cache.popitem(last=False)


def _record(kind: type[Program], function: Any, shared: Any, batched: Any, machine: Any) -> Program:
    collects = gc.isenabled()
    gc.disable()  # It would search the growing recording for cycles again and again.
    try:
        with Recording.of(machine.dtype):
            return kind(function, shared, batched, machine)
    finally:
        if collects:
            gc.enable()


def call(
    function: Callable[[Any, Any], Any],
    shared: Any,
    batched: Any,
    machine: Any,
    kind: type[Program] = Program,
) -> Any:
    """`function(shared, batched)`, recorded once per structure of its arguments.

    Both are NumPy arrays, nested with anything hashable. The first axis of the `batched` ones, and
    of the results, runs over samples that do not affect each other. A `shared` array must never
    change in place. All arithmetic is in the machine's precision, and integers count as int64.
    Where these could grow too large for single precision, the whole call takes double precision.
    Raises `NotRecordable` where the result could differ from NumPy's by more than rounding.
    """
    (given, of_shared), (rows, of_batched) = flatten(shared), flatten(batched, OnDevice)
    shapes = [(x.shape, x.dtype.kind) for x in given] + [(x.shape[1:], x.dtype.kind) for x in rows]
    key = (function, of_shared, of_batched, tuple(shapes), machine)
    with _lock:
        program = _programs.pop(key, None) or _record(kind, function, shared, batched, machine)
        remember(_programs, key, program, _MOST_PROGRAMS)
        bound, limit = program.bind(given), 2 ** (np.finfo(machine.dtype).nmant + 1)
        own = [x.bounds if isinstance(x, OnDevice) else range_of(x) for x in rows]
        is_exact = program.ranges.stay_below(limit, [*bound.ranges, *own])
    if is_exact:
        return program.run(bound, rows)
    if machine.dtype == "float64":
        raise NotRecordable("An integer may reach 2^53, beyond what the compiled kernels hold.")
    array_type = type(rows[0].array) if isinstance(rows[0], OnDevice) else np.ndarray
    wide = call(function, shared, batched, program.in_double(), kind)
    found, structure = flatten(wide, array_type)
    names = (backend_of(x).dtype_name(x) for x in found)
    narrow = [backend_of(x).astype(x, _SINGLE.get(n, n)) for x, n in zip(found, names, strict=True)]
    return unflatten(structure, narrow)
