"""Where the terms of a symmetrised state add up to zero.

If an element P of the group leaves a configuration x as it is, but its term has a factor other than
1, then psi(x) is exactly zero. Terms from separate walks miss that zero by their rounding and
truncation errors, and a walker would step on it. So it is found from the configurations alone.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flatray.backend import Array, backend_of
from flatray.network.walk import Change, added, columns

_ROUNDING = 32
"""A sum below so many rounding errors of its terms counts as zero too."""


class Mirror(NamedTuple):
    """Configurations x, compared with their images under one element."""

    distance: Array
    """The sum over the sites of |x - image of x|."""
    factor: Array
    """That of the image's term. A plain number, if it is the same for all configurations."""

    @classmethod
    def of(cls, states: Sequence[Array], images: Sequence[Array], factor: Array) -> "Mirror":
        return cls(added(*(abs(a - b) for a, b in zip(states, images, strict=True))), factor)

    def after(
        self, old: Sequence[Sequence[Array]], changes: Sequence[Change], sign: Array
    ) -> "Mirror":
        """`old` are the states of x and of its image, `changes` those of both."""
        ours, theirs = (dict(zip(sites, columns(new), strict=True)) for sites, new in changes)
        distance = self.distance
        for site in sorted({*ours, *theirs}):
            a, b = (states[site] for states in old)
            distance = distance - abs(a - b) + abs(ours.get(site, a) - theirs.get(site, b))
        return Mirror(distance, self.factor * sign)

    def where(self, mask: Array, other: "Mirror") -> "Mirror":
        where = backend_of(mask).xp.where
        pairs = zip(self, other, strict=True)
        return Mirror(*(where(mask, a, b) if hasattr(a, "shape") else a for a, b in pairs))

    def cancels(self) -> Array:
        fixed = self.distance == 0
        return fixed & (abs(self.factor - 1) > 1e-3) if hasattr(self.factor, "shape") else fixed


def summed(terms: Sequence[Array], mirrors: Sequence[Mirror], lift: float) -> Array:
    """Where the terms cancel, their sum is `lift` times the first: by default exactly zero."""
    backend, total = backend_of(terms[0]), added(*terms)
    rounding = _ROUNDING * float(np.finfo(backend.dtype_name(total)).eps)
    zeros = [abs(total) <= rounding * added(*map(abs, terms)), *(x.cancels() for x in mirrors)]
    return backend.xp.where(functools.reduce(operator.or_, zeros), lift * terms[0], total)
