"""The public array classes. Their methods only forward to the operations."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Self

from flatray.array import conjugate, dense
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


@register_container
class FermionicArray(FlatArray):
    """A flat array whose legs of odd charge anticommute."""

    __slots__ = ()

    @property
    def dummy_modes(self) -> Modes:
        return self.modes

    def phase_flip(self, *axes: int) -> Self:
        return conjugate.phase_flip(self, *axes)
