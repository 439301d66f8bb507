"""Calling a function through its recording."""

import gc
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from flatray.lanes.link import Source, link
from flatray.lanes.processor import Machine
from flatray.lanes.traced import COMPLEX, Recording, as_floats, kind_of, new
from flatray.lanes.trees import flatten, unflatten

_MOST_PROGRAMS = 32
_MOST_BOUND = 3
_CACHE_LINE = 64

_programs: OrderedDict[Hashable, "Program"] = OrderedDict()
_bound: OrderedDict["Program", tuple[list[np.ndarray], np.ndarray, np.ndarray]] = OrderedDict()
_lock = threading.RLock()


def _width(shape: Sequence[int], kind: int) -> int:
    return math.prod(shape) * (2 if kind == COMPLEX else 1)


class Program:
    """The instructions of `function(shared, batched)`, for arguments of one structure."""

    def __init__(
        self, function: Callable[[Any, Any], Any], shared: Any, batched: Any, machine: Machine
    ) -> None:
        self.machine = machine
        (given, of_shared), (rows, of_batched) = flatten(shared), flatten(batched)
        widths = [_width(x.shape[1:], kind_of(x.dtype)) for x in rows]
        self._ends = np.cumsum([0, *widths]).tolist()
        given = [new("shared", x.shape, kind_of(x.dtype), (), k) for k, x in enumerate(given)]
        rows = [
            new("input", (1, *x.shape[1:]), kind_of(x.dtype), (), (self._ends[-1], first))
            for x, first in zip(rows, self._ends, strict=False)
        ]
        found = function(unflatten(of_shared, given), unflatten(of_batched, rows))
        results, self._structure = flatten(found)
        if any(x.shape[:1] != (1,) for x in results):
            raise ValueError("The first axis of each result must be the batch.")
        self._results = [(x.shape[1:], _width(x.shape, x.kind), x.dtype) for x in results]
        self.linked = link(results, machine)

    def _numbers(self, sources: list[Source], given: list[np.ndarray]) -> np.ndarray:
        floats = [as_floats(x) for x in given]
        parts = [(floats[x] if isinstance(x, int) else x)[entries] for x, entries in sources]
        return np.concatenate([np.zeros(0), *parts], dtype=self.machine.dtype, casting="unsafe")

    def bind(self, given: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The shared numbers as the instructions read them. The last few are kept."""
        kept = _bound.pop(self, None)
        if kept is None or any(a is not b for a, b in zip(kept[0], given, strict=True)):
            del kept
            sources = self.linked.repeated, self.linked.pool
            kept = given, self._numbers(sources[0], given), self._numbers(sources[1], given)
        remember(_bound, self, kept, _MOST_BOUND)
        return kept[1:]

    def run(self, repeated: np.ndarray, pool: np.ndarray, rows: list[np.ndarray]) -> Any:
        machine, count = self.machine, len(rows[0])
        inputs = np.empty((count, self._ends[-1]), machine.dtype)
        for x, first, last in zip(rows, self._ends, self._ends[1:], strict=False):
            inputs[:, first:last] = as_floats(x).reshape(count, last - first)
        outputs = np.empty((count, sum(width for _, width, _ in self._results)), machine.dtype)
        scratch = np.empty(self.linked.scratch * machine.lanes + _CACHE_LINE, machine.dtype)
        scratch = scratch[-scratch.ctypes.data % _CACHE_LINE // scratch.itemsize :]
        scratch[: len(repeated) * machine.lanes].reshape(-1, machine.lanes)[:] = repeated[:, None]
        fixed = [x.ctypes.data for x in (self.linked.code, self.linked.tables, pool, scratch)]
        lengths = [x.shape[1] * x.itemsize for x in (inputs, outputs)]
        # Python sees a signal only between calls, so long work goes in pieces.
        piece = machine.lanes * (1 + 2**21 // (self.linked.scratch + 1))
        for start in range(0, count, piece):
            ends = (x[start:].ctypes.data for x in (inputs, outputs))
            machine.run(*fixed, *ends, min(piece, count - start), *lengths)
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
    change in place. All arithmetic is in the machine's precision.
    """
    (given, of_shared), (rows, of_batched) = flatten(shared), flatten(batched)
    shapes = [(x.shape, x.dtype.kind) for x in given] + [(x.shape[1:], x.dtype.kind) for x in rows]
    key = (function, of_shared, of_batched, tuple(shapes), machine)
    with _lock:
        program = _programs.pop(key, None) or _record(function, shared, batched, machine)
        remember(_programs, key, program, _MOST_PROGRAMS)
        repeated, pool = program.bind(given)
    return program.run(repeated, pool, rows)
