"""NumPy's functions on flat arrays and spectra. Libraries pass them plain scalars too."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from flatray import linalg
from flatray.array import arithmetic, numbers, wires
from flatray.array import reshape as shapes
from flatray.array.classes import FlatArray, per_sample
from flatray.array.conjugate import phase_flip
from flatray.array.contract import scalar_if_plain
from flatray.array.create import from_dense
from flatray.array.diagonal import diagonal
from flatray.array.dummy import Merged
from flatray.array.execute import with_sign
from flatray.array.indexing import labelled_take
from flatray.array.spectrum import Spectrum
from flatray.backend import Array, backend_of
from flatray.interop.builders import quimb_tensor
from flatray.interop.lazy_operators import Diagonal, scale_axis
from flatray.interop.lazy_random import LazyRandom, drawn
from flatray.structure.index import Index


def _is_ours(x: Any) -> bool:
    return isinstance(x, FlatArray | Spectrum | LazyRandom | Diagonal)


def _plain(name: str, x: Any, *args: Any) -> Array:
    # A sample that is exactly zero has the exponent -inf.
    with np.errstate(divide="ignore"):
        return getattr(backend_of(x).xp, name)(x, *args)


def entrywise(name: str, *, keeps_zero: bool) -> Callable[..., Any]:
    def function(x: Any, *args: Any) -> Any:
        if isinstance(x, Spectrum):
            return x.with_blocks(_plain(name, x.blocks, *args))
        if not isinstance(x, FlatArray):
            return _plain(name, x, *args)
        if not keeps_zero:
            arithmetic.check_rank_zero(x, name)
        return arithmetic.mapped(x, lambda matrices: _plain(name, matrices, *args))

    return function


def sqrt(x: Any) -> Any:
    return x**0.5 if _is_ours(x) else _plain("sqrt", x)


def reduction(name: str) -> Callable[..., Any]:
    def function(x: Any, axis: int | None = None) -> Any:
        if axis is None or getattr(x, "ndim", 0) == 1:
            return getattr(x, name)() if _is_ours(x) else _plain(name, x)
        index = x.indices[axis]
        if name != "sum" or index.is_full:
            raise ValueError(
                f"The {name} along {index} would mix charges. Use `.to_dense()`, or contract the "
                "leg with a vector of one charge."
            )
        single = Index(x.order, 1, charge=index.charge)
        return wires.map_leg(x, axis % x.ndim, np.ones((1, index.size)), single).squeeze(axis)

    return function


def truth(name: str) -> Callable[[Any], bool]:
    """`all` or `any`, over the allowed entries of every sample."""
    return lambda x: bool(_plain(name, x.tree_flatten()[0][0] if _is_ours(x) else x))


def where(condition: Any, yes: Any, no: Any) -> Any:
    """For scalars, each perhaps one per sample."""
    if not all(numbers.is_scalar(x) for x in (condition, yes, no)):
        raise TypeError("`where` takes only scalars from flat arrays. Use `.to_dense()` first.")
    values = [x.to_dense() if isinstance(x, FlatArray) else x for x in (condition, yes, no)]
    return per_sample(_plain("where", *values))


def conj(x: Any) -> Any:
    return x.conj() if _is_ours(x) else _plain("conj", x)


def transpose(x: Any, axes: Sequence[int] | None = None) -> Any:
    return x if isinstance(x, Spectrum) or not _is_ours(x) else x.transpose(axes)


def norm(x: Any) -> Any:
    return x.norm() if _is_ours(x) else abs(x)


def allclose(x: Any, y: Any, **tolerances: float) -> bool:
    if isinstance(y, Diagonal):
        return y.is_close(x, **tolerances)
    if isinstance(x, FlatArray) and x.ndim:
        return x.allclose(y, **tolerances)
    options: Any = tolerances
    return bool(np.allclose(to_numpy(x), to_numpy(y), **options))


def to_numpy(x: Any) -> np.ndarray:
    dense = x.to_dense() if isinstance(x, FlatArray | Spectrum) else x
    return backend_of(dense).to_numpy(dense)


def take(x: FlatArray, indices: Any, axis: int = 0) -> Any:
    taken = labelled_take(x, indices, axis)
    return taken if taken.modes else scalar_if_plain(taken)


def _check_has_legs(x: Any) -> None:
    if isinstance(x, Spectrum):
        raise TypeError(
            "A Spectrum only scales a bond, and cannot be reshaped or split. Absorb it into a "
            "neighbour first, or split with absorb='both'."
        )


def reshape(x: Any, shape: int | Sequence[int]) -> Any:
    _check_has_legs(x)
    return shapes.reshape(x, shape)


def fuse(x: Any, *groups: Iterable[int]) -> Any:
    """As for quimb's dense arrays, an empty group makes a leg of size 1."""
    _check_has_legs(x)
    listed = [tuple(group) for group in groups]
    if not any(listed):
        return x
    first = min(min(group) for group in listed if group)
    if isinstance(x, LazyRandom) and x.core is None:
        rest = [n for axis, n in enumerate(x.shape) if not any(axis in g for g in listed)]
        new = [math.prod(x.shape[axis] for axis in group) for group in listed]
        return x.resized(rest[:first] + new + rest[first:])
    x = drawn(x).fuse(*listed)
    for axis, group in enumerate(listed, first):
        if not group:
            x = x.expand_dims(axis)
    return x


def unfuse(x: Any, axis: int, axis_dims: Sequence[int]) -> Any:
    if isinstance(x, LazyRandom):
        return x.resized((*x.shape[:axis], *axis_dims, *x.shape[axis + 1 :]))
    if len(axis_dims) == 1:
        return x
    return x.unfuse(axis) if axis_dims else x.squeeze(axis)


def pad(x: Any, pad_width: Sequence[tuple[int, int]], mode: str = "constant") -> Any:
    if mode != "constant":
        raise ValueError(f"Flat arrays are padded with zeros only, not with mode={mode!r}.")
    if isinstance(x, LazyRandom):
        return x.resized([n + sum(ends) for n, ends in zip(x.shape, pad_width, strict=True)])
    for axis, (before, after) in enumerate(pad_width):
        x = wires.pad(x, axis, before, after)
    return x


def concatenate(arrays: Sequence[Any], axis: int = 0) -> FlatArray:
    """The direct sum along a leg. Of a dense block, as quimb grows bonds by, what fits is kept."""
    x, *rest = arrays
    if not isinstance(x, FlatArray) or x.ndim < 2:
        raise TypeError(f"Cannot concatenate {x!r}: its charges would lose their meaning.")
    for y in rest:
        if not isinstance(y, FlatArray):
            legs = list(x.indices)
            charges = wires.grown(legs[axis].charges, y.shape[axis], x.order)
            legs[axis] = Index.from_charges(charges, x.order, legs[axis].dual)
            y = np.take(to_numpy(y), range(len(charges)), axis, mode="wrap")
            block = backend_of(x.matrices).like(y, x.matrices, x.dtype)
            y = from_dense(
                block, legs, charge=x.total, fermionic=x.fermionic, label=0, project=True
            )
            y = x.with_matrices(y.matrices, y.layout)
        x = wires.direct_sum(x, y, [axis % x.ndim])
    return x


def multiply_diagonals(x: FlatArray, vs: Sequence[Any], axes: Sequence[int]) -> FlatArray:
    for s, axis in zip(vs, axes, strict=True):
        x = scale_axis(x, s, axis)
    return x


def diag(x: Any) -> Any:
    return Diagonal(x) if isinstance(x, Spectrum) else diagonal(x)


def zeros_like(x: FlatArray) -> FlatArray:
    return x.with_matrices(_plain("zeros_like", x.matrices))


def split_driver(driver: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(driver)
    def split(x: Any, *args: Any, **options: Any) -> Any:
        if isinstance(x, LazyRandom) and x.core is None:
            # Noise is as good a start in any gauge.
            return x, None, x.resized(x.shape[1:] * 2)
        x = drawn(x)
        # Which of several sites a factor stands for is unknown.
        return driver(x.with_label(None) if isinstance(x.label, Merged) else x, *args, **options)

    return split


def polar_left(x: FlatArray) -> tuple[FlatArray, None, FlatArray]:
    """x = P U. quimb's own version inverts an isometry by `.H`, which lacks fermionic signs."""
    u, _, p = polar_right(x.T)
    return p.T, None, u.T


def polar_right(x: FlatArray) -> tuple[FlatArray, None, FlatArray]:
    """x = U P."""
    u, s, vh = linalg.svd(x)
    # Only a vector's charge goes right, where it would meet its conjugate out of turn.
    p = vh.conj_project(0).T @ scale_axis(vh, s, 0)
    return u @ vh, None, p.with_matrices(with_sign(p.matrices, vh.total if vh.modes else 0))


def reduced_factor(
    x2: FlatArray, dl: int, dr: int, right: bool = True, method: str = "eigh", **options: Any
) -> FlatArray:
    """R of x2 = R^H R, or L of L L^H, where x2 is the square of a (dl, dr) matrix.

    quimb cuts it to the rank that the sizes allow. But all of that rank may lie in one sector, so
    here each sector has room for it.
    """
    rank = x2.order * (dl if right else dr)
    if x2.fermionic and x2.duals[1]:
        x2 = phase_flip(x2, 1)
    options = {"positive": 1} | options if method == "eigh" else options
    options |= {"max_bond": -1 if method == "cholesky" else rank, "cutoff": 0.0}
    split = quimb_tensor().decomp.array_split
    return split(x2, method, absorb=12 if right else -12, **options)[2 if right else 0]


def numpy_svd(x: FlatArray, full_matrices: bool = True, compute_uv: bool = True) -> Array:
    """The singular values of all sectors, descending: quimb asks NumPy for them directly."""
    if compute_uv:
        raise TypeError("NumPy cannot factor a flat array. Use flatray.linalg.svd.")
    values = linalg.svd(x)[1].to_dense()
    return -backend_of(values).xp.sort(-values, axis=-1)


NUMPY_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.linalg.svd: numpy_svd,
    np.shape: operator.attrgetter("shape"),
    np.ndim: operator.attrgetter("ndim"),
    np.size: operator.attrgetter("size"),
    np.iscomplexobj: lambda x: x.dtype.startswith("complex"),
}
