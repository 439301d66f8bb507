"""The public array classes. Their methods only forward to the operations."""

import operator
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any, Self

from flatray.array import arithmetic, conjugate, dense, numbers
from flatray.array.dummy import Modes
from flatray.array.fuse import fuse, unfuse
from flatray.array.stored import Stored, transpose
from flatray.backend import Array, register_container


@register_container
class FlatArray(Stored):
    """A Z_g-symmetric array whose blocks all have one shape, with leading batch axes.

    Make one with `random`, `from_dense` or `from_blocks`. Batch axes broadcast, and `shape` and
    `ndim` do not count them.
    """

    __slots__ = ()
    __array_ufunc__ = None

    @property
    def blocks(self) -> Array:
        """(*batch, blocks, d1, ..., dk), in lexicographic order of the charges."""
        return dense.blocks_of(self)

    @property
    def sectors(self) -> Array:
        """The charges (blocks, k) of the blocks, with batch axes if the charge is per sample."""
        return dense.sectors_of(self)

    @property
    def duals(self) -> tuple[bool, ...]:
        return tuple(index.dual for index in self.indices)

    def to_dense(self) -> Array:
        """The backend array (*batch, *shape), in the basis order of each leg."""
        return dense.to_dense(self)

    def transpose(self, axes: Sequence[int] | None = None) -> Self:
        return transpose(self, axes)

    def conj(
        self,
        phase_dual: bool | Sequence[int] = False,
        inner_dummy_labels: Collection[Hashable] = (),
    ) -> Self:
        return conjugate.conj(self, phase_dual, inner_dummy_labels)

    def fuse(self, *groups: Iterable[int]) -> Self:
        return fuse(self, *groups)

    def unfuse(self, axis: int) -> Self:
        return unfuse(self, axis)

    # Reductions give a scalar of the backend, or for a batch a flat array of rank 0.

    def norm(self) -> Any:
        """The Frobenius norm of each sample."""
        return reduced(numbers.two_norm(self.matrices, 3), 3)

    def max(self) -> Any:
        return reduced(arithmetic.extreme(self, "max"), 3)

    def min(self) -> Any:
        return reduced(arithmetic.extreme(self, "min"), 3)

    def sum(self) -> Any:
        return reduced(arithmetic.total(self), 3)

    def allclose(self, other: "FlatArray", rtol: float = 1e-5, atol: float = 1e-8) -> bool:
        return arithmetic.allclose(self, other, rtol, atol)

    def __abs__(self) -> Self:
        return arithmetic.mapped(self, abs)

    def __neg__(self) -> Self:
        return self.with_matrices(-self.matrices)

    def __add__(self, other: Any) -> Self:
        return arithmetic.add(self, other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Self:
        return arithmetic.add(self, other, operator.sub)

    def __rsub__(self, other: Any) -> Self:
        return arithmetic.add(-self, other)

    def __mul__(self, other: Any) -> Self:
        return arithmetic.multiply(self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Self:
        return arithmetic.with_scalar(self, other, operator.truediv)

    def __rtruediv__(self, other: Any) -> Self:
        return arithmetic.reflected(self, other, operator.truediv)

    def __pow__(self, exponent: Any) -> Self:
        return arithmetic.power(self, exponent)

    def __rpow__(self, base: Any) -> Self:
        return arithmetic.reflected(self, base, operator.pow)


@register_container
class FermionicArray(FlatArray):
    """A flat array whose legs of odd charge anticommute."""

    __slots__ = ()

    @property
    def dummy_modes(self) -> Modes:
        return self.modes

    def phase_flip(self, *axes: int) -> Self:
        return conjugate.phase_flip(self, *axes)


def per_sample(values: Array) -> FlatArray:
    """An array with one number per sample, as a scalar that can scale flat arrays and spectra."""
    return FlatArray(values[..., None, None, None], numbers.PLAIN)


def reduced(values: Array, own_axes: int) -> Any:
    """The result of a reduction that kept its axes: a backend scalar, or one per sample."""
    values = values[(..., *(0,) * own_axes)] if values.ndim > own_axes else values[(0,) * own_axes]
    return per_sample(values) if values.ndim else values
