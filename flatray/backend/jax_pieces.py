"""Running a long function on JAX as a row of short compiled pieces, most of which repeat.

Compiling a whole sweep would take many minutes, and calling each operation from Python is slow.
So the function is traced once, and cut around each compiled call that holds a matrix product.
Tables and the starts of slices become arguments of the pieces, so like sites share their code.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from flatray.backend.base import Array

_MOST_PIECES = 1536
"""Only so many stay compiled. On a CPU each holds 10 to 25 memory maps, and XLA crashes once a
process has the 65,530 that Linux allows."""


@dataclass(frozen=True)
class _Fixed:
    """A value that is part of a piece's code, and is compared by its key."""

    key: Hashable
    value: Any = field(compare=False)


class _Operation(NamedTuple):
    primitive: Any
    options: _Fixed
    operands: tuple[int | _Fixed, ...]
    """Positions among the piece's arguments, which are followed by all results so far."""


class _Piece(NamedTuple):
    operations: tuple[_Operation, ...]
    results: tuple[int, ...]


class _Call(NamedTuple):
    piece: int
    arguments: list[Hashable]
    results: list[Hashable]
    last_used: list[Hashable]


class _Start:
    """Names where one slice begins, along one axis."""

    def __init__(self, position: int) -> None:
        self.position = position


class _Step(NamedTuple):
    primitive: Any
    options: dict[str, Any]
    operands: list[Any]
    results: list[Any]


def _literal(value: Any) -> _Fixed:
    return _Fixed((jax.typeof(value), np.asarray(value).tobytes()), value)


def _step(equation: Any) -> _Step:
    operands = [_literal(x.val) if isinstance(x, Literal) else x for x in equation.invars]
    options = equation.params
    if equation.primitive is not jax.lax.slice_p or set(options["strides"] or [1]) != {1}:
        return _Step(equation.primitive, options, operands, equation.outvars)
    sizes, shape = equation.outvars[0].aval.shape, equation.invars[0].aval.shape
    for start, size, length in zip(options["start_indices"], sizes, shape, strict=True):
        operands.append(_Start(start) if size < length else _literal(np.int32(0)))
    return _Step(jax.lax.dynamic_slice_p, {"slice_sizes": sizes}, operands, equation.outvars)


def _needed(equations: Sequence[Any], results: Sequence[Any]) -> list[_Step]:
    wanted, steps = set(results), []
    for equation in reversed(equations):
        if not wanted.isdisjoint(equation.outvars):
            steps.append(_step(equation))
            wanted.update(steps[-1].operands)
    return steps[::-1]


def _calls_a_product(options: dict[str, Any]) -> bool:
    return any(_multiplies(x) for x in options.values() if hasattr(x, "eqns"))


@lru_cache(_MOST_PIECES)
def _multiplies(inner: Any) -> bool:
    product = jax.lax.dot_general_p
    return any(x.primitive is product or _calls_a_product(x.params) for x in inner.eqns)


def _cut(steps: list[_Step]) -> Iterator[list[_Step]]:
    small: list[_Step] = []
    for step in steps:
        if _calls_a_product(step.options):
            yield from filter(None, (small, [step]))
            small = []
        else:
            small.append(step)
    yield from filter(None, [small])


def _evaluate(piece: _Piece, *given: Array) -> Any:
    values = list(given)
    for primitive, options, operands in piece.operations:
        arrays = [values[x] if isinstance(x, int) else x.value for x in operands]
        found = primitive.get_bind_params(options.value)
        # Older versions of JAX give inner functions apart from the options.
        functions, keywords = found if isinstance(found, tuple) else ((), found)
        found = primitive.bind(*functions, *arrays, **keywords)
        values += found if primitive.multiple_results else [found]
    return [values[k] for k in piece.results]


@lru_cache(_MOST_PIECES)
def _compiled(piece: _Piece) -> Any:
    return jax.jit(partial(_evaluate, piece))


def _options(options: dict[str, Any]) -> _Fixed:
    def key(value: Any) -> Hashable:
        if isinstance(value, list | tuple):  # Older versions of JAX have lists among the options.
            return tuple(map(key, value))
        return value if isinstance(value, Hashable) else id(value)

    return _Fixed(tuple((name, key(x)) for name, x in options.items()), options)


def _call(steps: list[_Step], used_later: set[Hashable], pieces: dict[_Piece, int]) -> _Call:
    """Adds its arguments to `used_later`, and its piece to the numbered `pieces`."""
    made = dict.fromkeys(x for step in steps for x in step.results)
    read = dict.fromkeys(x for step in steps for x in step.operands)
    arguments = [x for x in read if x not in made and not isinstance(x, _Fixed)]
    order = [*arguments, *(x for step in steps for x in step.results)]
    places, results = {x: k for k, x in enumerate(order)}, [x for x in made if x in used_later]
    operations = tuple(
        _Operation(x.primitive, _options(x.options), tuple(places.get(y, y) for y in x.operands))
        for x in steps
    )
    last_used = [x for x in arguments if x not in used_later]
    used_later.update(arguments)
    piece = _Piece(operations, tuple(places[x] for x in results))
    return _Call(pieces.setdefault(piece, len(pieces)), arguments, results, last_used)


class InPieces:
    """`function(arrays) -> arrays`, for arguments like the `examples`."""

    def __init__(
        self, function: Callable[[list[Array]], list[Array]], examples: list[Array], device: Any
    ) -> None:
        traced = jax.make_jaxpr(function)(examples)
        self._given = traced.jaxpr.invars
        self._results = [
            _literal(x.val) if isinstance(x, Literal) else x for x in traced.jaxpr.outvars
        ]
        used: set[Any] = set(self._results)
        parts = list(_cut(_needed(traced.jaxpr.eqns, self._results)))
        self._pieces: dict[_Piece, int] = {}
        self._calls = [_call(steps, used, self._pieces) for steps in reversed(parts)][::-1]

        put = partial(jax.device_put, device=device)
        start = lru_cache(None)(lambda position: put(np.int32(position)))
        tables = zip(traced.jaxpr.constvars, traced.consts, strict=True)
        self._constants = {x: put(table) for x, table in tables if x in used}
        self._constants |= {x: start(x.position) for x in used if isinstance(x, _Start)}
        self._constants |= {x: put(x.value) for x in self._results if isinstance(x, _Fixed)}

    def __call__(self, arrays: Sequence[Array]) -> list[Array]:
        values = self._constants | dict(zip(self._given, arrays, strict=True))
        compiled = list(map(_compiled, self._pieces))
        for piece, arguments, results, last_used in self._calls:
            found = compiled[piece](*[values[x] for x in arguments])
            values.update(zip(results, found, strict=True))
            for x in last_used:
                del values[x]
        return [values[x] for x in self._results]
