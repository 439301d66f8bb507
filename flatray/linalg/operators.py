"""Flat arrays read as square operators: the left legs go out, and the others come in."""

from collections.abc import Sequence
from typing import Generic

import numpy as np

from flatray.array.execute import static
from flatray.array.fuse import fuse, unfuse
from flatray.array.stored import Flat, arrange
from flatray.backend import Array, backend_of, to_numpy
from flatray.linalg.stacks import adjoint, cast, diagonal, epsilon, real, unit_phase
from flatray.structure.products import normal_axes


class Operator(Generic[Flat]):
    """`x` as a neutral matrix, whose block q maps the positions of charge q onto themselves."""

    def __init__(self, x: Flat, left: Sequence[int] | None, name: str) -> None:
        rows = normal_axes(tuple(range(x.ndim // 2) if left is None else left), x.ndim)
        cols = tuple(axis for axis in range(x.ndim) if axis not in rows)
        ours, theirs = ([x.indices[axis] for axis in side] for side in (rows, cols))
        if (
            not rows
            or len(rows) != len(cols)
            or not all(
                a.same_space(b) and (a.dual != b.dual or x.order == 1)
                for a, b in zip(ours, theirs, strict=True)
            )
        ):
            raise ValueError(
                f"{name} needs a square operator, but the left legs are {ours} and the others "
                f"{theirs}. Each left leg must be the `conj()` of its partner, in order."
            )
        self._name, self._is_fused, self._order = name, len(rows) > 1, rows + cols
        self.x = _neutral(arrange(fuse(x, rows, cols), (0,), (1,)), name)

    def restore(self, y: Flat, *axes: int) -> Flat:
        """Unfuse those axes of a result that are the operator's own."""
        return unfuse(y, axes) if self._is_fused else y

    @property
    def original_order(self) -> tuple[int, ...]:
        """The transpose from (left legs, others) back to the order of `x`."""
        return tuple(self._order.index(axis) for axis in range(len(self._order)))

    def twist(self) -> Array | None:
        """The signs (sectors, 1, 1) between the stored blocks and their action on a vector.

        There are none, unless the operator is fermionic and its column leg is not dual.
        """
        x, index = self.x, self.x.indices[1]
        if not x.fermionic or index.dual:
            return None
        charges = np.arange(x.order) if index.is_full else np.array([index.charge])
        signs = backend_of(x.matrices).like(1 - 2 * (charges % 2), x.matrices)
        return cast(signs, real(x.matrices))[:, None, None]

    def definite_signs(self) -> Array | None:
        """-1 (..., sectors, 1, 1) for odd blocks that are negative because of the twist."""
        twist, matrices = self.twist(), self.x.matrices
        if twist is None:
            return None
        xp = backend_of(matrices).xp
        trace = xp.sum(real(diagonal(matrices)), axis=-1)[..., None, None]
        return xp.maximum(twist, unit_phase(trace))

    def check_hermitian(self) -> None:
        a = self.x.matrices
        backend = backend_of(a)
        if backend.is_traced(a):
            return
        xp, a = backend.xp, backend.stop_gradient(a)
        size, skew = (xp.max(xp.abs(b), axis=(-3, -2, -1)) for b in (a, a - adjoint(a)))
        wrong = skew > size * epsilon(a) ** 0.25
        if not backend.is_traced(wrong) and bool(xp.any(wrong)):
            raise ValueError(
                f"{self._name} needs a Hermitian matrix, but x - x^H reaches "
                f"{float(xp.max(skew)):.3g} where x reaches {float(xp.max(size)):.3g}. "
                "Use `svd`, or take the Hermitian part first."
            )


def _neutral(x: Flat, name: str) -> Flat:
    """`x` with the static charge 0. Traced charges cannot be read, so wrong ones give NaN."""
    if static(x.total) == 0:
        return x
    backend, matrices = backend_of(x.matrices), x.matrices
    if static(x.total) is None and backend_of(x.total).is_traced(x.total):
        wrong = (x.total != 0)[..., None, None, None]
        matrices = backend.xp.where(wrong, backend.xp.full_like(matrices, float("nan")), matrices)
    elif to_numpy(x.total).any():
        raise ValueError(
            f"{name} needs an operator of charge 0, not {x.total}: a charged one moves every "
            "vector to another sector. Use `svd` or `qr`."
        )
    return type(x)(matrices, x.layout, 0, x.modes, x.label)


def check_finite(result: Array, message: str) -> None:
    """Raise if the values can be read and are not all finite."""
    backend = backend_of(result)
    if not backend.is_traced(result) and not bool(backend.xp.all(backend.xp.isfinite(result))):
        raise np.linalg.LinAlgError(message)
