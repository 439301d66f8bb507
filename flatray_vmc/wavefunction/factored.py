"""Derivatives by a matrix of weights, kept as the factors of their outer products."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from flatray.backend import Array, Table, backend_of
from flatray.network.walk import JacobianBlock


class Factored(NamedTuple):
    """A `JacobianBlock` for weights W (m, n) that enter psi as patches[t] @ W, at T places t:

        d log(psi) / dW = sum over t of outer(patches[t], values[t])

    A patch is a row of `inputs`; or, in a convolution, several rows side by side.
    """

    values: Array  # (B, T, n)
    choice: Array  # (B,)
    choices: int
    inputs: Array  # (B, rows, channels), real
    reads: Table | None = None
    """The rows of `inputs` in each patch, (T, taps)."""

    def patches(self, taps: slice = slice(None)) -> Array:
        """(B, T, m), or the part of m that belongs to some taps."""
        if self.reads is None:
            return self.inputs
        backend, (batch, places, _) = backend_of(self.inputs), self.values.shape
        rows = backend.constant(self.reads, self.inputs)[:, taps]
        rows = backend_of(rows).reshape(rows, (-1,))
        return backend.reshape(backend.take(self.inputs, rows, 1), (batch, places, -1))

    @property
    def taps(self) -> int:
        return 1 if self.reads is None else self.reads.host.shape[1]


Derivative: TypeAlias = JacobianBlock | Factored


def width(s: Derivative) -> int:
    """The parameters that one sample depends on."""
    return s.values.shape[-1] * (s.taps * s.inputs.shape[2] if isinstance(s, Factored) else 1)


def stored(s: Derivative) -> int:
    """The numbers that one sample holds."""
    return sum(
        math.prod(getattr(s, name).shape[1:]) for name in ("values", "inputs") if hasattr(s, name)
    )


def outer_sums(patches: Array, values: Array) -> Array:
    """(B, m n) from (B, T, m) and (B, T, n)."""
    backend = backend_of(values)
    patches = backend.astype(backend.swap(patches), backend.dtype_name(values))
    return backend.reshape(backend.matmul(patches, values), (values.shape[0], -1))


def expanded(s: Derivative) -> JacobianBlock:
    if isinstance(s, Factored):
        return JacobianBlock(outer_sums(s.patches(), s.values), s.choice, s.choices)
    return s


def by_rows(change: Callable[..., Array], *alike: Derivative) -> Derivative:
    """With each array that has a row per sample replaced by `change` of those of all."""
    names = (name for name in ("values", "choice", "inputs") if hasattr(alike[0], name))
    return alike[0]._replace(**{x: change(*(getattr(s, x) for s in alike)) for x in names})


def times(s: Derivative, factors: Array) -> Derivative:
    """Each sample times its factor (B,)."""
    return s._replace(values=s.values * factors[(..., *[None] * (s.values.ndim - 1))])


def one_hot(states: Array, dim: int, like: Array) -> Array:
    """(..., dim) in the real dtype of `like`, with a 1 at each state."""
    backend = backend_of(like)
    real = np.finfo(backend.dtype_name(like)).dtype.name
    local = backend.xp.arange(dim, device=backend.device(like))
    return backend.astype(states[..., None] == local, real)


def spread(x: Array, choice: Array, choices: int) -> Array:
    """(B, ..., choices * n) from (B, ..., n), with zeros for what a sample did not choose."""
    if choices == 1:
        return x
    backend, shape = backend_of(x), tuple(x.shape[:-1])
    mask = backend.astype(one_hot(choice, choices, x), backend.dtype_name(x))
    mask = backend.reshape(mask, (*choice.shape, *[1] * (len(shape) - choice.ndim), choices, 1))
    return backend.reshape(mask * x[..., None, :], (*shape, choices * x.shape[-1]))


@lru_cache(16)
def _repeated(reads: Table, count: int, rows: int) -> Table:
    return Table(np.concatenate([reads.host + k * rows for k in range(count)]))


def total(terms: Sequence[Derivative]) -> Derivative:
    """The sum of derivatives by one stretch, whose samples may have chosen differently."""
    first, xp = terms[0], backend_of(terms[0].values).xp
    zero = backend_of(first.choice).xp.zeros_like(first.choice)

    def opened(x: Array, s: Derivative) -> Array:
        return spread(x, backend_of(x).like(s.choice, x), s.choices)

    if isinstance(first, JacobianBlock):
        parts = [opened(s.values, s) for s in terms]
        return JacobianBlock(sum(parts[1:], parts[0]), zero, 1)
    inputs = xp.concat([opened(s.inputs, s) for s in terms], axis=1)  # type: ignore[union-attr]
    reads = first.reads and _repeated(first.reads, len(terms), first.inputs.shape[1])
    return Factored(xp.concat([s.values for s in terms], axis=1), zero, 1, inputs, reads)
