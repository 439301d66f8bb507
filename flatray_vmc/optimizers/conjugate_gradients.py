"""Preconditioned conjugate gradients, on vectors that may be on GPUs and spread over ranks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flatray.backend import Array, backend_of, to_numpy
from flatray_vmc.parallel import Ranks

_BETWEEN_READS = 8
"""On a GPU, a look at the residual makes the host wait. Long solves look more rarely still."""


class System(NamedTuple):
    times: Callable[[Array], Array]
    """A positive definite matrix."""
    precondition: Callable[[Array], Array]
    dots: Callable[..., Array]
    """The real parts of the scalar products of some pairs of vectors."""


def conjugate_gradients(
    system: System, b: Array, start: Array | None, tolerance: float, most: int, ranks: Ranks
) -> tuple[Array, int, float]:
    """The solution, the number of products with the matrix, and the relative residual."""
    xp, (times, precondition, dots) = backend_of(b).xp, system
    initial = dots((b, b))[0]

    def ratio(a: Array, b: Array, wanted: Array) -> Array:
        """Or zero, so that iterations after the last one that counts change nothing."""
        wanted = wanted & (b != 0)
        return xp.where(wanted, a / xp.where(wanted, b, xp.ones_like(b)), xp.zeros_like(a))

    x, residual, done = xp.zeros_like(b), b, 0
    if start is not None:
        image = times(start)
        found = dots((start, b), (start, image))
        length = ratio(found[0], found[1], initial > 0)
        x, residual, done = length * start, b - length * image, 1
    direction = precondition(residual)
    norms = dots((residual, direction), (residual, residual))
    look = _BETWEEN_READS - 1
    while True:
        if done >= min(most, look) or isinstance(b, np.ndarray):
            look = done + max(_BETWEEN_READS, done // 6)
            now, then = map(float, to_numpy(xp.stack([norms[1], initial])))
            # Rank 0 decides, because another processor may round the norm differently.
            left = ranks.broadcast((now / then) ** 0.5 if then else 0.0)
            if done >= most or not left > tolerance:
                return x, done, left
        image, unfinished = times(direction), ~(norms[1] <= tolerance**2 * initial)
        length = ratio(norms[0], dots((direction, image))[0], unfinished)
        x, residual, done = x + length * direction, residual - length * image, done + 1
        better = precondition(residual)
        norms, before = dots((residual, better), (residual, residual)), norms
        direction = better + ratio(norms[0], before[0], unfinished) * direction
