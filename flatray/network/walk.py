"""A batch of configurations that moves by trials, and the arithmetic that all such walks share.

A walk holds backend arrays only, and what it does depends on no number. So it runs eagerly on any
backend, and can be recorded.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from flatray.backend import Array, Table, backend_of, compiled

Group: TypeAlias = tuple[int, ...]
"""Site numbers, ascending."""

Change: TypeAlias = tuple[Group, Array]
"""Some sites, and K alternatives for their states, (K, B, sites)."""

Merge: TypeAlias = Callable[[Array, Array], Array]
"""From what a trial found and what all samples had, (B, ...), to what they have after it."""

_ZERO = Table(np.zeros(1))

_WORTH_SKIPPING = 0.1
"""The share of idle samples from which it pays to copy the environments of the others."""


class JacobianBlock(NamedTuple):
    """d log(psi) / d(parameters) for one stretch of the parameter vector.

    The stretch holds `choices * n` parameters. Sample b depends only on the n of them that start
    at `choice[b] * n`, as a PEPS site does on its sampled physical state. A dense stretch has one
    choice. Complex parameters enter psi holomorphically.
    """

    values: Array  # (B, n), on the state's backend
    choice: Array  # (B,)
    choices: int


class Evaluation(NamedTuple):
    ratios: list[Array]
    """psi(new) / psi(current) for each change: signed, (K, B)."""
    derivatives: list[Any]
    """Plain or `Factored` blocks, in the order of the parameter vector; empty unless asked for."""


class Walk:
    """Configurations of non-zero amplitude, with whatever their amplitudes can reuse."""

    states: list[Array]
    """Each site's local state, (B,)."""
    like: Array
    """A real array with the backend, device and precision of the ratios."""

    def order(self, groups: Sequence[Group], *, sweeping: bool) -> Sequence[int]:
        """The order of trials that reuses most."""
        return range(len(groups))

    def trial(self, sites: Group, states: Array, *, signed: bool = True) -> Array:
        """psi(new) / psi(current) for new states (B, k) or (K, B, k) of some sites.

        Unless `signed`, only its modulus is right.
        """
        raise NotImplementedError

    def accept(self, accepted: Array) -> None:
        """Move the samples of a mask (B,) to the states (B, k) of the last trial."""
        raise NotImplementedError

    def derivative(self, site: int) -> JacobianBlock:
        raise NotImplementedError

    def log_amplitude(self) -> tuple[Array, Array]:
        """(phase, log|psi|), each (B,). Here alone an amplitude may be zero: (0, -inf)."""
        raise NotImplementedError

    def sweep(
        self,
        groups: Sequence[Group],
        propose: Callable[[int, list[Array]], Array],
        decide: Callable[[int, Array], Array],
    ) -> None:
        """Offer each group the states `propose(its position, its current states)`.

        `decide(position, |ratio|)` returns the mask of the samples that move.
        """
        xp = backend_of(self.like).xp
        for item in self.order(groups, sweeping=True):
            states = propose(item, [self.states[site] for site in groups[item]])
            self.accept(decide(item, xp.abs(self.trial(groups[item], states, signed=False))))

    def evaluate(self, changes: Sequence[Change], *, derivatives: bool = False) -> Evaluation:
        groups, count = [sites for sites, _ in changes], len(changes)
        groups += [(site,) for site in range(len(self.states) if derivatives else 0)]
        found: list[Array] = [None] * len(groups)
        for item in self.order(groups, sweeping=False):
            found[item] = (
                self.trial(*changes[item]) if item < count else self.derivative(item - count)
            )
        return Evaluation(found[:count], found[count:])


def take_rows(x: Array, rows: Array) -> Array:
    """x[rows], for row numbers of any shape. `x` may be a table on the host."""
    return _take_rows(rows if type(x) is np.ndarray else x, x, rows)


@compiled()
def _take_rows(like: Array, x: Array, rows: Array) -> Array:
    backend = backend_of(like)
    if rows.ndim == 1:
        return backend.take(x, rows, 0)
    taken = backend.take(x, backend.reshape(rows, (math.prod(rows.shape),)), 0)
    return backend.reshape(taken, (*rows.shape, *x.shape[1:]))


def columns(x: Array) -> list[Array]:
    return [x[..., k] for k in range(x.shape[-1])]


def added(*terms: Array) -> Array:
    """Their sum. Plain zeros are left out, since each would cost a GPU a kernel."""
    counted = [x for x in terms if hasattr(x, "shape") or x]
    return functools.reduce(operator.add, counted or terms[:1])


def zero_where(mask: Array, x: Array) -> Array:
    backend = backend_of(x)
    return backend.xp.where(mask, backend.constant(_ZERO, x, backend.dtype_name(x)), x)


def with_digit(number: Array, base: int, digit: Array) -> Array:
    """number * base + digit, where the digit may be a plain number."""
    if not hasattr(digit, "shape"):
        return added(number * base, digit)
    return backend_of(number).multiply_add(number, base, digit)


def of_samples(x: Array, samples: Array | None) -> Array:
    """For the listed samples, or for all. A plain number, or None, is the same for each."""
    return x if samples is None or not getattr(x, "ndim", 0) else take_rows(x, samples)


class Scaled(NamedTuple):
    """The number `value * exp(log)`, per sample."""

    value: Array
    log: Array


@compiled()
def polar(value: Array, log: Array) -> tuple[Array, Array]:
    """(phase, log|x|) of a `Scaled`."""
    xp = backend_of(value).xp
    size = xp.abs(value)
    safe = xp.where(size == 0, xp.ones_like(size), size)
    return value / safe, xp.where(size == 0, xp.full_like(size, -np.inf), log + xp.log(safe))


@compiled()
def quotient(new: Array, old: Array, log: Array) -> Array:
    """new / old * exp(log), and zero wherever `new` is."""
    xp = backend_of(new).xp
    with np.errstate(all="ignore"):  # The caller checks that its results are finite.
        return new / old * xp.exp(zero_where(new == 0, log))


class Busy:
    """The `states` of a trial that change something, and the `samples` that they belong to.

    Skipping the others is a hint: where shapes are `static`, or few are idle, all stay. With
    `flat`, states (K, B) become (K B,) even then.
    """

    def __init__(
        self, old: Sequence[Array], new: Sequence[Array], static: bool, flat: bool = False
    ) -> None:
        self.states, self.samples, self._places, self._shape = new, None, None, new[0].shape
        self._backend = backend = backend_of(new[0])
        rows, size = None, math.prod(self._shape)
        if not static:
            self._differs = functools.reduce(operator.or_, map(operator.ne, old, new))
            differs = backend.reshape(self._differs, (-1,))
            (busy,) = backend.xp.nonzero(differs)
            if 0 < busy.shape[0] <= (1 - _WORTH_SKIPPING) * size:
                rows, ones = busy, backend.astype(differs, backend.dtype_name(busy))
                self._places = (backend.xp.cumulative_sum(ones) - 1) * ones
        if rows is None and flat and new[0].ndim > 1:
            rows = backend.xp.arange(size, device=backend.device(new[0]))
        if rows is not None:
            self.states = [backend.take(backend.reshape(x, (-1,)), rows, 0) for x in new]
            self.samples = rows if new[0].ndim == 1 else rows % old[0].shape[0]

    def spread(self, values: Array) -> Array:
        """Ratios, back in the shape of the trial, with 1 for what was skipped."""
        backend = self._backend
        if self._places is None:
            return values if self.samples is None else backend.reshape(values, self._shape)
        values = backend.reshape(backend.take(values, self._places, 0), self._shape)
        return backend.xp.where(self._differs, values, backend.xp.ones_like(values))

    def merge(self, accepted: Array) -> Merge:
        moves = accepted if self._places is None else accepted & self._differs

        def merged(new: Array, old: Array) -> Array:
            mask = moves[(..., *[None] * (old.ndim - 1))]
            return self._backend.xp.where(mask, of_samples(new, self._places), old)

        return merged
