"""Calling a function through a captured graph of its GPU kernels, so that Python is not in the way.

A graph repeats the same kernels on the same memory. So the function must have static shapes, read
nothing back and upload nothing. Its first call runs eagerly, which brings the plans' tables to the
device. Its second is captured, and checked against an eager run.

A graph of a million kernels would itself fill the GPU. A function with very many `part`s
therefore stays eager, as does one whose capture failed, and each kind of part gets a graph.

JAX captures nothing. It traces the function once, and repeats the compiled pieces of that trace.
"""

import dataclasses
import os
import threading
import warnings
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from flatray.backend import Array, Backend, backend_of
from flatray.backend.gpus import is_out_of_memory
from flatray.lanes.program import remember
from flatray.lanes.trees import flatten, unflatten

MOST_PARTS = 256
_MOST_GRAPHS = 64
_MOST_FAILURES = 4


@dataclasses.dataclass
class _Graph:
    launch: Callable[[], object]
    inputs: list[Array]
    outputs: list[Array]
    structure: Hashable
    constants: list[Array]
    """The kernels know only their addresses, so a cache must not be their last owner."""


class _Running(threading.local):
    parts: int | None = None
    """How many the outermost function has called so far; None outside of it."""
    inlined = 0
    """So many of them are not captured on their own."""


_running = _Running()
_graphs: OrderedDict[Hashable, _Graph | None] = OrderedDict()
"""None for a function that has run once."""
_traces: OrderedDict[Hashable, tuple[Callable[..., Any], list[Hashable]]] = OrderedDict()
_by_parts: set[Hashable] = set()
_failures: Counter[Backend] = Counter()


def forget() -> None:
    """Free the memory of all graphs."""
    for known in (_graphs, _traces, _by_parts, _failures):
        known.clear()


def is_running() -> bool:
    return _running.parts is not None


def call(function: Callable[..., Any], like: Array, *args: Any) -> Any:
    """`function(*args)`, for arrays on the device of `like`, nested with anything hashable."""
    if backend_of(like).compiles and not backend_of(like).is_traced(like):
        return _through_trace(function, like, args)
    if not _may_capture(like):
        return function(*args)
    key = _key(function, like, args)
    _running.parts, _running.inlined = 0, 0 if key in _by_parts else MOST_PARTS
    try:
        return function(*args) if key in _by_parts else _replayed(key, function, like, args)
    except Exception as error:
        if is_out_of_memory(error):
            _graphs.clear()  # The caller goes on with smaller batches.
        raise
    finally:
        if _running.parts > MOST_PARTS:
            _by_parts.add(key)
        _running.parts = None


def part(function: Callable[..., Any], like: Array, *args: Any) -> Any:
    """`function(*args)`, for a long function that is often called with like arguments."""
    if _running.parts is None:
        return function(*args)
    _running.parts += 1
    if _running.parts <= _running.inlined or not _may_capture(like):
        return function(*args)
    if any(getattr(x, "requires_grad", False) for x in flatten(args, type(like))[0]):
        return function(*args)
    return _replayed(_key(function, like, args), function, like, args)


def _may_capture(like: Array) -> bool:
    backend = backend_of(like)
    wanted = os.getenv("FLATRAY_CAPTURE") != "0" and _failures[backend] < _MOST_FAILURES
    return wanted and backend.captures(like)


def _key(function: Callable[..., Any], like: Array, args: Any) -> Hashable:
    (arrays, structure), backend = flatten(args, type(like)), backend_of(like)
    return function, structure, backend.device(like), tuple((x.shape, x.dtype) for x in arrays)


def _through_trace(function: Callable[..., Any], like: Array, args: Any) -> Any:
    key, (arrays, structure) = _key(function, like, args), flatten(args, type(like))
    if key not in _traces:
        structures: list[Hashable] = []

        def flat(given: list[Array]) -> list[Array]:
            found = function(*unflatten(structure, given))
            results, of_results = flatten(found, backend.xp.ndarray)
            structures.append(of_results)
            return results

        backend = backend_of(like)
        remember(_traces, key, (backend.traced(flat, arrays, like), structures), _MOST_GRAPHS)
    _traces.move_to_end(key)
    run, structures = _traces[key]
    results = run(arrays)
    return unflatten(structures[0], results)


def _replayed(key: Hashable, function: Callable[..., Any], like: Array, args: Any) -> Any:
    if key not in _graphs:
        remember(_graphs, key, None, _MOST_GRAPHS)
        return function(*args)
    _graphs.move_to_end(key)
    backend = backend_of(like)
    if (graph := _graphs[key]) is None:
        try:
            graph = _graphs[key] = _captured(function, like, args)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            found = function(*args)  # An error of the function itself comes again here.
            _by_parts.add(key)
            if not _failures[backend]:
                warnings.warn(
                    f"{backend.name} could not capture a CUDA graph ({error}). The results are the "
                    "same, but small tensors will leave the GPU waiting. FLATRAY_CAPTURE=0 in the "
                    "environment skips the attempt.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            _failures[backend] += 1
            return found
    else:
        for own, given in zip(graph.inputs, flatten(args, type(like))[0], strict=True):
            own[...] = given
        graph.launch()
    # Copies, as all graphs share their memory.
    return unflatten(graph.structure, [backend.copy(x) for x in graph.outputs])


def _captured(function: Callable[..., Any], like: Array, args: Any) -> _Graph:
    """A graph that has just been launched on `args`."""
    backend, (arrays, structure) = backend_of(like), flatten(args, type(like))
    inputs, parts = [backend.copy(x) for x in arrays], _running.parts

    def run() -> tuple[list[Array], Hashable]:
        _running.parts = parts
        return flatten(function(*unflatten(structure, inputs)), type(like))

    constants: list[Array] = []
    backend.used_constants = constants
    try:
        (expected, _), (outputs, of_outputs), launch = backend.capture(run, like)
    finally:
        backend.used_constants = None
    launch()
    if not _mostly_equal(outputs, expected):
        raise RuntimeError("its replay gave other numbers")
    return _Graph(launch, inputs, outputs, of_outputs, list({id(x): x for x in constants}.values()))


def _mostly_equal(found: Sequence[Array], expected: Sequence[Array]) -> bool:
    """Other rounding may flip a walker's decision. A kernel that the graph lacks spoils all."""
    backend = backend_of(found[0])
    xp, shares = backend.xp, []
    for a, b in zip(found, expected, strict=True):
        if 0 not in a.shape:
            close = (a == b) | ((a != a) & (b != b)) | (xp.abs(a - b) <= 1e-2 * xp.abs(b) + 1e-4)
            shares.append(xp.mean(backend.astype(close, "float32")))
    return bool(backend.to_numpy(xp.min(xp.stack(shares))) >= 0.75)
