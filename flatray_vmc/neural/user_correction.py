"""A user's own correction of an NN-fPEPS."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flatray.backend import Array, backend_of, to_numpy
from flatray.backend.autodiff import gradient_per_sample
from flatray.backend.pairs import as_pairs, from_pairs
from flatray.network.walk import Group, JacobianBlock, Merge, of_samples, take_rows
from flatray_vmc.neural.convolution import light_cone
from flatray_vmc.physics import Space, Square

_COMPLEX = {"float32": "complex64", "float64": "complex128"}


@dataclass(frozen=True)
class Custom:
    """`function(weights, configs)` gives the corrections of all sites side by side, (B, entries).

    A saved state holds no code, so after a load there is no function until the user gives it again.
    """

    function: Callable[[Array, Array], Array] | None
    widths: tuple[int, ...]
    """The real numbers in each site's correction."""
    is_complex: bool
    size: int
    lattice: Square
    reach: int | None = None
    """How many rows and columns away a site can change a correction, if the user has said so."""

    @property
    def derivatives_per_sample(self) -> int:
        return self.size

    def working_size(self, derivatives: bool) -> int:
        """A guess, as the function is opaque."""
        return 4 * sum(self.widths) + (1 + derivatives) * self.size

    def joined(self, weights: Array, configs: Array) -> Array:
        if self.function is None:
            raise ValueError(
                "This NN-fPEPS was saved with a correction of its user's own, and files hold no "
                "code. Give it again: psi = psi.with_correction(function or module)."
            )
        values, backend = self.function(weights, configs), backend_of(weights)
        shape = (configs.shape[0], sum(self.widths) // (1 + self.is_complex))
        if tuple(getattr(values, "shape", ())) != shape or backend_of(values) is not backend:
            raise ValueError(
                f"The correction must return a {backend.name} array of shape {shape}, that is "
                f"(samples, derivatives_per_sample of the PEPS), but gave a "
                f"{type(values).__name__} of shape {getattr(values, 'shape', None)}."
            )
        if backend.is_complex(values) and not self.is_complex:
            raise ValueError("The correction is complex, but the PEPS is real. Use a complex PEPS.")
        dtype = backend.dtype_name(weights)
        return as_pairs(backend.astype(values, _COMPLEX[dtype] if self.is_complex else dtype))

    def corrections(self, weights: Array, configs: Array) -> list[Array]:
        """(B, width) for each site."""
        values = self.joined(weights, configs)
        ends = itertools.pairwise([0, *itertools.accumulate(self.widths)])
        return [values[:, start:stop] for start, stop in ends]

    def check_reach(self, weights: Array, space: Space) -> None:
        """Raise if a few tried changes get beyond the light cone. Ratios would miss that."""
        if self.reach is None:
            return
        rng, backend, sites = np.random.default_rng(0), backend_of(weights), space.n_sites
        # Zeros among the weights, as at the start, would hide what will happen later.
        noise = backend.like(rng.normal(0, 0.1, self.size), weights, backend.dtype_name(weights))
        old = space.random(rng.random((sites, sites)))
        new = (old + np.eye(sites, dtype=int)) % space.exists.sum(axis=1)
        both = [self.corrections(weights + noise, backend.like(x, weights)) for x in (old, new)]
        for site, (a, b) in enumerate(zip(*both, strict=True)):
            changes, size = abs(to_numpy(a - b)).max(axis=1), abs(to_numpy(a)).max()
            changes[list(light_cone(self.lattice, (site,), self.reach))] = 0
            if changes.max() > 100 * np.finfo(changes.dtype).eps * size:
                raise ValueError(
                    f"The correction of site {site} depends on site {changes.argmax()}, which is "
                    f"further away than reach={self.reach}. Raise `reach`, or leave it out."
                )


class OwnWeights(NamedTuple):
    custom: Custom
    weights: Array
    tensors: list[Array]
    """The PEPS's, (local states, n)."""

    @property
    def is_complex(self) -> bool:
        return self.custom.is_complex

    def function(self, states: Sequence[Array]) -> "OwnTensors":
        return OwnTensors(self, states)


class OwnTensors:
    """A `TensorFunction`. A trial calls the whole function, but keeps only the light cone."""

    def __init__(self, given: OwnWeights, states: Sequence[Array]) -> None:
        (self._custom, self._weights, self._base), self._states = given, list(states)
        self._backend = backend_of(self._weights)

    def reach(self, group: Group) -> Group:
        lattice, reach = self._custom.lattice, self._custom.reach
        return light_cone(lattice, group, lattice.n_sites if reach is None else reach)

    def whole(self) -> dict[int, Array]:
        return self.tried(dict(enumerate(self._states)), None)[0]

    def tried(
        self, states: Mapping[int, Array], samples: Array | None
    ) -> tuple[dict[int, Array], Mapping[int, Array]]:
        new = [
            states[i] if i in states else of_samples(x, samples) for i, x in enumerate(self._states)
        ]
        changes = self._custom.corrections(self._weights, self._backend.xp.stack(new, axis=1))
        found = {}
        for i in self.reach(tuple(states)):
            change = from_pairs(changes[i]) if self._custom.is_complex else changes[i]
            found[i] = take_rows(self._base[i], new[i]) + change
        return found, states

    def accept(self, tried: Mapping[int, Array], merge: Merge) -> None:
        for site, state in tried.items():
            self._states[site] = merge(state, self._states[site])

    def pull_back(self, by_site: Sequence[Array]) -> list[JacobianBlock]:
        """The derivatives by the weights, from real ones (B, n) by the tensors."""
        xp, dtype = self._backend.xp, self._backend.dtype_name(self._weights)

        def change(weights: Array, config: Array, factors: Array) -> Array:
            return xp.sum(self._custom.joined(weights, config[None, :])[0] * factors)

        factors = self._backend.astype(xp.concat(list(by_site), axis=1), dtype)
        values = gradient_per_sample(change, self._weights, xp.stack(self._states, axis=1), factors)
        return [JacobianBlock(values, xp.zeros_like(self._states[0]), 1)]
