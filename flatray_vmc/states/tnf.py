"""Tensor network functions: the amplitude is one fixed, truncated contraction of a PEPS.

    top boundary       rows above `row`, absorbed downwards
    closing row
    bottom boundary    rows below it, absorbed upwards

Each configuration has one amplitude, whatever the batch, so the energy is variational at any chi.
"""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from flatray.backend import Array, Place, backend_of, place_of
from flatray.backend.pairs import as_pairs
from flatray.network import (
    BASES,
    ContractionOptions,
    FixedContraction,
    FixedWalk,
    Walk,
    best_chunk,
    choose_recipe,
    working_dtype,
    working_size,
)
from flatray.network.walk import JacobianBlock
from flatray_vmc.execution import site_states
from flatray_vmc.physics import Space
from flatray_vmc.states.network import NetworkState
from flatray_vmc.states.on_peps import OnPEPS, require_autodiff
from flatray_vmc.states.peps import PEPS
from flatray_vmc.validation import one_of, whole_number
from flatray_vmc.wavefunction.attributes import uncached

RECIPE_VERSION = 1
"""Stands for what the options leave open, such as the fit's start and the direction of its passes.
A change to these changes saved states, so it needs a new version beside the old one."""


class TNF(OnPEPS, NetworkState):
    """Make one with `from_peps`. `mirrored` takes the lattice's columns as the rows."""

    ansatz: ClassVar[str] = "tnf"

    def __init__(
        self,
        peps: PEPS,
        recipe: ContractionOptions,
        mirrored: bool,
        row: int,
        compile: bool = False,
    ) -> None:
        grid, backend = peps.grid, backend_of(peps.parameters)
        super().__init__(peps, as_pairs(peps.parameters))
        # Another chi would be another wavefunction, so this one does not count as truncated.
        self.recipe, self.chi = recipe, recipe.chi or "exact"
        self.derivatives_per_sample = peps.derivatives_per_sample * (4 if self.is_complex else 1)
        if type(mirrored) is not bool or type(compile) is not bool:
            raise ValueError(f"mirrored={mirrored!r} and compile={compile!r} must be booleans.")
        self.orientation = next(o for o in grid.orientations if o.mirrored == mirrored)
        self.row = whole_number("row", row, 0, len(self.orientation.numbers) - 1)
        if recipe.chi is not None and (
            type(recipe.chi) is not int or recipe.chi < 1 or recipe.chi % grid.order
        ):
            raise ValueError(f"chi={recipe.chi!r} must be a positive multiple of {grid.order}.")
        whole_number("passes", recipe.passes, 1, 64)
        by_gram = recipe.chi is not None and (recipe.method, recipe.basis) == ("fit", "gram")
        if by_gram and not backend.has_double:
            raise ValueError(
                "This TNF is defined with basis='gram', which needs 64-bit types. Set "
                "JAX_ENABLE_X64=1 in the environment, or use another backend."
            )
        if compile and backend.name != "torch" and not backend.compiles:
            raise ValueError(
                f"compile=True needs torch (JAX always compiles), not {backend.name!r}."
            )
        self.compile = compile and backend.name == "torch"

    @classmethod
    def from_peps(
        cls,
        psi: PEPS,
        *,
        chi: int | str = "auto",
        method: str = "fit",
        passes: int = 1,
        basis: str = "auto",
        compile: bool = False,
    ) -> Self:
        """The tensors of `psi` under a recipe, which then never changes.

        `chi` is the boundaries' bond, by default the PEPS's own bond dimension. `method` is "svd"
        (canonise, then truncate) or the faster "fit", which takes `passes` sweeps and makes
        isometries by a "householder" QR or through the "gram" matrix; "auto" picks the faster one.
        `compile` uses torch.compile.
        """
        if not isinstance(psi, PEPS):
            raise TypeError(
                f"Expected a PEPS, not a {type(psi).__name__}; try `.peps` or `.inner`."
            )
        chi = max(psi.bond_dim, psi.grid.order) if chi == "auto" else chi
        method = one_of("method", method, ("fit", "svd"))
        chosen = choose_recipe(psi.grid, chi, method, place_of(psi.parameters))
        basis = chosen.basis if one_of("basis", basis, ("auto", *BASES)) == "auto" else basis
        orientation = psi.grid.orientations[0]
        recipe = ContractionOptions(
            chosen.chi, method, whole_number("passes", passes, 1, 64), basis
        )
        return cls(psi, recipe, orientation.mirrored, len(orientation.numbers) // 2, compile)

    @property
    def unrecordable(self) -> str | None:
        return "method='svd'" if self.recipe.needs_svd else None

    def with_parameters(self, parameters: Array) -> Self:
        return self._on(self._split(parameters)[0])

    def _on(self, peps: PEPS) -> Self:
        compile = self.compile and backend_of(peps.parameters).name == "torch"
        return self._remade(peps, self, compile)

    def _remade(self, peps: PEPS, like: "TNF", compile: bool) -> Self:
        other = uncached(self)
        TNF.__init__(other, peps, like.recipe, like.orientation.mirrored, like.row, compile)
        return other

    def with_compile(self, compile: bool = True) -> Self:
        """The same function, with or without torch.compile."""
        return self._remade(self.peps, self, compile)

    def with_chi(self, chi: int | str, method: str | None = None) -> Self:
        """Another function of the same tensors."""
        old = self.recipe
        plain = TNF.from_peps(
            self.peps, chi=chi, method=method or old.method, passes=old.passes, basis=old.basis
        )
        return self._remade(self.peps, plain, self.compile)

    @cached_property
    def working_dtype(self) -> str:
        return working_dtype(self.peps.slices(), self.recipe)

    @cached_property
    def contraction(self) -> FixedContraction:
        tables, mirrored = self.peps.site_tables(self.working_dtype), self.orientation.mirrored
        return FixedContraction(tables, self.recipe, mirrored, self.row, self.compile)

    def begin(self, configs: np.ndarray) -> Walk:
        """On a CPU NumPy is faster than torch, which then only differentiates."""
        place = self.amplitude_place
        on_numpy = place.backend == "torch" and place.on_cpu and not self.compile
        own = self.on_host if on_numpy else self
        return FixedWalk(own.contraction, site_states(configs, own.parameters), self.contraction)

    def derivatives(self, configs: np.ndarray) -> list[JacobianBlock]:
        """d log(psi) / d(parameters), by the backend's automatic differentiation."""
        self.require_derivatives()
        return self.walk(configs).evaluate([], derivatives=True).derivatives

    def require_derivatives(self, compiled: bool = False) -> None:
        if not compiled:
            hint = " The compiled kernels differentiate a TNF with method='fit'."
            require_autodiff("The ansatz 'tnf'", backend_of(self.parameters).name, hint)

    def surrogate(self) -> PEPS:
        return self.peps.with_chi(self.chi)

    def bytes_per_walker(self, *, derivatives: bool) -> int:
        grid, recipe, tensors = self.peps.grid, self.recipe, self.peps.derivatives_per_sample
        bond, sites = grid.bond_dim, len(grid.sites)
        if recipe.chi is None:
            numbers = working_size(grid, recipe)
            taped = 2 * numbers
        else:
            # What absorbing one site holds at a time, and what it leaves on the tape.
            step = max(recipe.chi, bond) ** 2 * bond**2 // grid.order
            step *= 4 * bond if recipe.method == "svd" else 2 * recipe.passes
            numbers = (
                4 * self.orientation.numbers.shape[1] + 16
            ) * step + 2 * sites * recipe.chi**2 * bond
            taped = 8 * sites * step
        numbers = 3 * numbers + derivatives * (taped + 16 * tensors)
        return numbers * self._itemsize + 256 * sites

    def best_chunk(self) -> int:
        return best_chunk(self.peps.grid, self.recipe, place_of(self.peps.parameters))

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        settings, arrays = self.peps.to_record()
        recipe = {
            "version": RECIPE_VERSION,
            **dataclasses.asdict(self.recipe),
            "mirrored": self.orientation.mirrored,
            "row": self.row,
        }
        return {"peps": settings, "recipe": recipe}, arrays

    @classmethod
    def from_record(
        cls,
        space: Space,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        place: Place,
    ) -> Self:
        recipe = dict(settings["recipe"])
        if (version := recipe.pop("version")) != RECIPE_VERSION:
            raise ValueError(
                f"This TNF is defined by version {version!r} of the contraction, but this flatray "
                f"has version {RECIPE_VERSION}. Upgrade flatray."
            )
        mirrored, row = recipe.pop("mirrored"), recipe.pop("row")
        return cls(
            cls._saved_peps(space, settings, arrays, place),
            ContractionOptions(**recipe),
            mirrored,
            row,
        )

    def __repr__(self) -> str:
        return self._describe(f"chi={self.chi!r}, method={self.recipe.method!r}")
