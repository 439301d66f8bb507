"""A closed network contracted one tensor after another, with its partial results cached.

    [ before(k) ]--tensor k--[ after(k) ]

Changing the tensors i to j then costs j - i + 1 products. A boundary-MPS strip is such a chain,
and so is a whole narrow lattice. The compiled steps know axes and not names, so a lattice needs
only one for each kind of site.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from flatray.array.classes import FlatArray
from flatray.array.contract import contract
from flatray.array.stored import arrange, transpose
from flatray.backend import Array, Table, backend_of, compiled
from flatray.network.nodes import as_operand, axes_of, normalised, only, pairing, without
from flatray.network.walk import Scaled, added, of_samples, take_rows
from flatray.structure.layout import Axes
from flatray.structure.moves import PLANS

_RESCALE_EVERY = 4
"""With entries of at most 1, single precision has the range for this many sites in a row."""

_ONE = Table(np.ones((1, 1, 1)))

_Partial: TypeAlias = tuple[FlatArray, Array]
"""A flat array, and the logarithm of the factor that was taken out of it."""


class _Product(NamedTuple):
    """A partial result times a tensor, and the rows and columns in which to store that."""

    partial_first: bool
    axes: tuple[Axes, Axes]
    sides: tuple[Axes, Axes]


class _Link(NamedTuple):
    sides: tuple[Axes, Axes]
    """The tensor's axes towards `before` and towards `after`."""
    forward: _Product
    backward: _Product
    close: tuple[Axes, Axes]
    """How before(k) x tensor k meets after(k)."""
    hole: tuple[Axes, Axes, Axes]
    """How after(k) meets before(k), and the order that gives the tensor's axes."""


@lru_cache(PLANS)
def _plan(tensors: tuple[str, ...]) -> tuple[_Link, ...]:
    """Partial results are stored as (near, rest), where `near` are the legs of the next tensor.

    The last stored leg stays last for as long as it is open, so that gathers move long runs: when
    its turn comes, the form is (rest, near). Going backwards retraces the same forms, so that the
    two directions meet in a plain dot product.
    """
    steps, stored = [], ""
    closed_by = {leg: k for k, legs in enumerate(tensors) for leg in legs}
    for legs in tensors:
        inner, rest = only(legs, stored), without(stored, legs)
        new = "".join(sorted(without(legs, stored), key=closed_by.__getitem__))
        rest_first = bool(stored) and stored[-1] in inner
        if rest_first:
            inner = without(inner, stored[-1]) + stored[-1]
        way = -1 if rest_first else 1
        steps.append((rest_first, (inner, new), (inner, rest)[::way], (new, rest)[::way]))
        stored = "".join(steps[-1][3])

    def product(k: int, partial: str, sides: tuple[str, ...]) -> tuple[_Product, str]:
        first = steps[k][0]
        a, b, legs = pairing(partial, tensors[k]) if first else pairing(tensors[k], partial)
        return _Product(first, (a, b), (axes_of(legs, sides[0]), axes_of(legs, sides[1]))), legs

    last, before, after = len(tensors) - 1, [""], [""]
    forwards: list[_Product] = []
    backwards: list[_Product] = []
    for k in range(last + 1):
        how, legs = product(k, before[-1], steps[k + 1][2] if k < last else ("", ""))
        forwards.append(how)
        before.append(legs)
        how, legs = product(last - k, after[0], steps[last - k - 1][3] if k < last else ("", ""))
        backwards.insert(0, how)
        after.insert(0, legs)
    links = []
    for k, legs in enumerate(tensors):
        behind, ahead = (axes_of(legs, names) for names in steps[k][1])
        a, b, hole = pairing(after[k + 1], before[k])
        close = pairing(before[k + 1], after[k + 1])[:2]
        links.append(
            _Link((behind, ahead), forwards[k], backwards[k], close, (a, b, axes_of(hole, legs)))
        )
    return tuple(links)


def stored_sides(legs: tuple[str, ...]) -> list[tuple[Axes, Axes]]:
    """The rows and columns in which a chain takes each tensor as it is."""
    return [link.sides for link in _plan(legs)]


def _multiply(partial: FlatArray, tensor: FlatArray, how: _Product) -> FlatArray:
    if how.partial_first:
        return contract(partial, tensor, *how.axes)
    return contract(tensor, partial, *how.axes)


@compiled(2, 3)
def _absorb(partial: FlatArray, tensor: FlatArray, how: _Product, rescale: bool) -> _Partial:
    result = arrange(_multiply(partial, tensor, how), *how.sides)
    return normalised(result) if rescale else (result, None)


def _extend(partial: _Partial, tensor: FlatArray, how: _Product, rescale: bool) -> _Partial:
    result, log = _absorb(partial[0], tensor, how, rescale)
    return result, partial[1] if log is None else added(partial[1], log)


@compiled(3, 4)
def _close(
    before: FlatArray, tensor: FlatArray, after: FlatArray, how: _Product, axes: tuple[Axes, Axes]
) -> Array:
    return contract(_multiply(before, tensor, how), after, *axes).matrices[..., 0, 0, 0]


@compiled(2)
def _hole(after: FlatArray, before: FlatArray, axes: tuple[Axes, Axes, Axes]) -> FlatArray:
    return transpose(contract(after, before, axes[0], axes[1]), axes[2])


def some(x: FlatArray, samples: Array | None) -> FlatArray:
    """For the listed samples, or for all. Tensors that all samples share have no batch axis."""
    if samples is None or x.matrices.ndim == 3:
        return x
    return x.with_matrices(take_rows(x.matrices, samples))


def _some_of_partial(partial: _Partial, samples: Array | None) -> _Partial:
    return some(partial[0], samples), of_samples(partial[1], samples)


class LeftRightEnvironments:
    """`legs` names the axes of each tensor. Tensors have one batch axis, or none.

    Together they are products of so many `factors`, each with entries of at most 1.
    """

    def __init__(self, legs: tuple[str, ...], tensors: Sequence[FlatArray], factors: int) -> None:
        self._links, self._every = _plan(legs), _RESCALE_EVERY * len(legs) // factors
        self._tensors = [as_operand(x, *k.sides) for x, k in zip(tensors, self._links, strict=True)]
        x = tensors[0].matrices
        one = backend_of(x).constant(_ONE, x, tensors[0].dtype)
        end = (FlatArray(one, tensors[0].layout.with_indices((), (), ())), 0.0)
        self._before: list[_Partial] = [end]
        self._after: list[_Partial] = [end]  # from the last tensor backwards
        self._last_hole: dict[int, FlatArray] = {}

    def before(self, k: int) -> _Partial:
        for i in range(len(self._before) - 1, k):
            how, rescale = self._links[i].forward, (i + 1) % self._every == 0
            self._before.append(_extend(self._before[i], self._tensors[i], how, rescale))
        return self._before[k]

    def after(self, k: int) -> _Partial:
        last = len(self._tensors) - 1
        for i in range(last + 1 - len(self._after), k, -1):
            how, rescale = self._links[i].backward, i % self._every == 0
            self._after.append(_extend(self._after[-1], self._tensors[i], how, rescale))
        return self._after[last - k]

    def value(self, changed: Mapping[int, FlatArray], samples: Array | None = None) -> Scaled:
        """The contraction with some tensors changed, for the listed samples or for all."""
        first, last = min(changed), max(changed)
        partial = _some_of_partial(self.before(first), samples)
        for k in range(first, last + 1):
            link = self._links[k]
            if k in changed:
                tensor = as_operand(changed[k], *link.sides)
            else:
                tensor = some(self._tensors[k], samples)
            if k < last:
                rescale = (k + 1 - first) % self._every == 0 and k + 1 < last
                partial = _extend(partial, tensor, link.forward, rescale)
        after, log = _some_of_partial(self.after(last), samples)
        value = _close(partial[0], tensor, after, link.forward, link.close)
        return Scaled(value, added(partial[1], log))

    def value_at(self, k: int) -> Scaled:
        """The contraction, from the partial results on both sides of tensor k."""
        return self.value({k: self._tensors[k]})

    def value_once(self) -> Scaled:
        """The contraction, keeping no partial results."""
        return self.value({0: self._tensors[0], len(self._tensors) - 1: self._tensors[-1]})

    def hole(self, k: int) -> FlatArray:
        """The derivative of the contraction by tensor k, up to a factor per sample."""
        if k not in self._last_hole:
            self._last_hole = {k: _hole(self.after(k)[0], self.before(k)[0], self._links[k].hole)}
        return self._last_hole[k]

    def replace(self, changed: Mapping[int, FlatArray]) -> None:
        for k, tensor in changed.items():
            self._tensors[k] = as_operand(tensor, *self._links[k].sides)
        self._last_hole = {}
        del self._before[min(changed) + 1 :]
        del self._after[len(self._tensors) - max(changed) :]
