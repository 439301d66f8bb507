"""A user's own correction of an NN-fPEPS."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flatray.backend import Array, backend_of
from flatray.backend.autodiff import gradient_per_sample
from flatray.network.walk import Slice
from flatray_vmc.states.derived import as_pairs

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

    @property
    def derivatives_per_sample(self) -> int:
        return self.size

    def working_size(self, derivatives: bool) -> int:
        """A guess, as the function is opaque."""
        return 4 * sum(self.widths) + (1 + derivatives) * self.size

    def _joined(self, weights: Array, configs: Array) -> Array:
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

    def __call__(self, weights: Array, configs: Array) -> list[Array]:
        values = self._joined(weights, configs)
        ends = itertools.pairwise([0, *itertools.accumulate(self.widths)])
        return [values[:, start:stop] for start, stop in ends]

    def pull_back(
        self, weights: Array, configs: Array, by_site: list[Array], states: np.ndarray
    ) -> list[Slice]:
        xp = backend_of(weights).xp

        def change(weights: Array, config: Array, factors: Array) -> Array:
            return xp.sum(self._joined(weights, config[None, :])[0] * factors)

        values = gradient_per_sample(change, weights, configs, xp.concat(by_site, axis=1))
        return [Slice(values, np.zeros_like(states[0]), 1)]
