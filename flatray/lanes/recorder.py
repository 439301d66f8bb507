"""The recorder as a backend, so that flat arrays and networks run on it unchanged."""

from collections.abc import Callable
from typing import Any

import numpy as np

from flatray.backend import Array, Backend, Table
from flatray.backend.registry import add_backend
from flatray.lanes import namespace, reverse
from flatray.lanes.traced import Recording, Routine, Traced, computed, constant, new
from flatray.lanes.trees import flatten, unflatten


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
        return computed("hold", x.shape, x.kind, (x.as_kind(0),))

    def is_traced(self, x: Array) -> bool:
        return True

    def subroutine(self, function: Callable[..., Any], *args: Any) -> Any:
        if Recording.inlining:
            return function(*args)
        leaves, structure = flatten(args)
        key = (function, structure, tuple((x.shape, x.kind) for x in map(constant, leaves)))
        if key not in Recording.memo:
            inputs = [new("argument", *form) for form in key[2]]
            Recording.inlining = True
            outputs, of_outputs = flatten(function(*unflatten(structure, inputs)))
            Recording.inlining = False
            Recording.memo[key] = Routine(inputs, list(map(constant, outputs))), of_outputs
        routine, of_outputs = Recording.memo[key]
        if routine.calls:  # It has closed over the result of another.
            return function(*args)
        call = computed("call", (), 0, tuple(map(constant, leaves)), routine)
        results = enumerate(routine.outputs)
        return unflatten(
            of_outputs, [computed("result", x.shape, x.kind, (call,), k) for k, x in results]
        )


add_backend(Recorder(), Traced)
