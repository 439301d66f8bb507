"""Diagonal matrices: singular values, eigenvalues, bond weights."""

from collections.abc import Sequence
from typing import Any, Self

from flatray.array.execute import gather
from flatray.array.stored import Flat, moved
from flatray.backend import Array, backend_of, register_container
from flatray.structure.index import Index
from flatray.structure.products import normal_axes


@register_container
class Spectrum:
    """One number per position of a bond: `blocks` is (*batch, sectors, sector size).

    It scales either end of the bond, so the dual of its `index` has no meaning.
    """

    __slots__ = ("blocks", "index")
    __array_ufunc__ = None

    def __init__(self, blocks: Array, index: Index) -> None:
        self.blocks = blocks
        self.index = index.conj() if index.dual else index

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.blocks.shape[:-2])

    def to_dense(self) -> Array:
        """(*batch, size), in the basis order of the index."""
        backend = backend_of(self.blocks)
        stored = backend.reshape(self.blocks, (*self.batch_shape, self.index.stored_size))
        return backend.take(stored, backend.like(self.index.stored_positions, stored), -1)

    def tree_flatten(self) -> tuple[list[Array], Any]:
        return [self.blocks], self.index

    @classmethod
    def tree_unflatten(cls, index: Index, leaves: Sequence[Array]) -> Self:
        return cls(leaves[0], index)


def multiply_diagonal(x: Flat, s: Spectrum, axis: int) -> Flat:
    """Scale `x` along an axis, with no fermionic sign."""
    (axis,) = normal_axes((axis,), x.ndim)
    if not x.indices[axis].same_space(s.index):
        raise ValueError(f"Axis {axis} is {x.indices[axis]}, but the spectrum is on {s.index}.")
    layout = x.layout.arranged((axis,), tuple(other for other in x.layout.axes if other != axis))
    weights = s.blocks
    if layout.n_sectors == 1 and s.index.is_full:
        # The only full leg: the array's charge picks the sector.
        sector = x.indices[axis].sign * (x.total - layout.fixed_charge(layout.axes)) % x.order
        weights = gather(weights, backend_of(weights).like(sector, weights)[..., None], 1)
    return x.with_matrices(moved(x, layout) * weights[..., None], layout)
