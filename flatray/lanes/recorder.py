"""The recorder as a backend, so that flat arrays and networks run on it unchanged."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from flatray.backend import Array, Backend, Table
from flatray.backend.registry import add_backend
from flatray.lanes import namespace, reverse
from flatray.lanes.traced import Buffer, Recording, Traced, constant, new
from flatray.lanes.trees import flatten, unflatten


class Routine(NamedTuple):
    """A function that is recorded once, and called from many places."""

    inputs: list[Buffer]
    outputs: list[Traced]
    structure: Hashable


class Recorder(Backend):
    name = "recorder"
    xp = namespace
    compiles = records = True
    own_basis = staticmethod(namespace.basis)
    vjp = staticmethod(reverse.vjp)

    def asarray(self, x: Any, dtype: str | None = None, device: Any = None) -> Array:
        if type(x) is Traced:
            return self.astype(x, dtype or x.dtype)
        return constant(np.asarray(x, dtype))

    def to_numpy(self, x: Array) -> np.ndarray:
        raise TypeError("A recorded array holds no numbers.")

    def dtype(self, name: str) -> Any:
        return name

    def device(self, x: Array) -> Any:
        return None

    def constant(self, table: Table, x: Array, dtype: str | None = None) -> Array:
        if (table, dtype) not in Recording.memo:
            Recording.memo[table, dtype] = self.asarray(table.host, dtype)
        return Recording.memo[table, dtype]

    def largest(self, x: Array) -> Array:
        return x.largest()

    def stop_gradient(self, x: Array) -> Array:
        return new("hold", x.shape, x.kind, (x.as_kind(0),))

    def is_traced(self, x: Array) -> bool:
        return True

    def subroutine(self, function: Callable[..., Any], *args: Any) -> Any:
        if Recording.differentiating:
            return function(*args)
        leaves, structure = flatten(args)
        key = (function, structure, tuple((x.shape, x.kind) for x in leaves))
        if key not in Recording.memo:
            inputs = [new("argument", x.shape, x.kind) for x in leaves]
            outputs = flatten(function(*unflatten(structure, inputs)))
            Recording.memo[key] = Routine([x.buffer for x in inputs], *outputs)
        routine = Recording.memo[key]
        call = new("call", (), 0, tuple(leaves), routine)
        results = [new("result", x.shape, x.kind, (call,), x) for x in routine.outputs]
        return unflatten(routine.structure, results)


add_backend(Recorder(), Traced)
