"""Projected entangled pair states on an open square lattice: fermionic, symmetric or dense."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from flatray import FlatArray, Index
from flatray.backend import Array, Place, backend_of, place_of, to_numpy
from flatray.network import (
    ContractionOptions,
    Grid,
    GridContraction,
    SiteTables,
    best_chunk,
    cheaper_chis,
    choose_recipe,
    table_size,
    working_dtype,
    working_size,
)
from flatray.network.walk import Group
from flatray_vmc.physics import Space
from flatray_vmc.physics.lattice import layout_of
from flatray_vmc.states import convert
from flatray_vmc.states.network import (
    NetworkState,
    by_site,
    check_one_place,
    check_sites,
    joined,
    own_copy,
)


class PEPS(NetworkState):
    """The contraction of one tensor per site, in the order of the sites.

    `tensors` are flat arrays with the legs (l, u, r, d, s), of which l and u are dual. Legs that
    leave the lattice have size 1 and charge 0, and an odd fermionic tensor has its site number as
    its label. `chi` is the bond of the boundary MPS that approximates the contraction, "exact" or
    "auto", with which an optimiser measures how small a chi it can use. `method` is "fit" or "svd".
    """

    ansatz: ClassVar[str] = "peps"
    chi: int | str
    chi_is_auto: bool = False

    def __init__(
        self,
        space: Space,
        tensors: Sequence[FlatArray],
        chi: int | str = "auto",
        method: str = "fit",
    ) -> None:
        grid = Grid.of(layout_of(space.lattice).shape, tensors)
        check_one_place(tensors)
        self._define(space, grid, joined(grid.slices(tensors)), chi, method)
        self.chi_is_auto = chi == "auto"

    def _define(
        self, space: Space, grid: Grid, parameters: Array, chi: int | str, method: str
    ) -> None:
        self._take(parameters)
        check_sites(space, grid.fermionic, grid.physical, grid.site_charges)
        size = sum(math.prod(shape) for shape in grid.slice_shapes)
        if tuple(parameters.shape) != (size,):
            raise ValueError(f"This PEPS has {size} parameters, not {tuple(parameters.shape)}.")
        self.space, self.grid = space, grid
        self.recipe: ContractionOptions = choose_recipe(grid, chi, method, place_of(parameters))
        self.chi = (self.recipe.chi or "exact") if isinstance(chi, str) else int(chi)
        self.truncates, self.chi_step = self.recipe.chi is not None, grid.order
        self.derivatives_per_sample = sum(n for _, n in grid.slice_shapes)
        self._tables: dict[str, SiteTables] = {}

    @classmethod
    def from_quimb(
        cls, tn: Any, chi: int | str = "auto", method: str = "fit", **options: Any
    ) -> Self:
        """From a quimb network of flatray, symmray or dense arrays; see `convert.from_quimb`."""
        space, tensors, guessed = convert.from_quimb(tn, **options)
        psi = cls(space, tensors, chi, method)
        psi.guessed_filling = guessed
        return psi

    def to_quimb(self, basis: str | Sequence[str] = "flatray") -> Any:
        """The network as a quimb `PEPS` of flat arrays, with its scale in `exponent`."""
        return convert.to_quimb(self, basis)

    def suited_to(self, space: Space) -> Self:
        if not (self.guessed_filling and space.sites == self.space.sites):
            return self
        other = copy.copy(self)
        other.guessed_filling = False
        ours = Space(self.space.lattice, space.local, **space.fixed)
        other._define(ours, self.grid, self.parameters, self.chi, self.recipe.method)
        return other

    def with_parameters(self, parameters: Array) -> Self:
        other = copy.copy(self)
        other._define(self.space, self.grid, own_copy(parameters), self.chi, self.recipe.method)
        return other

    def with_chi(self, chi: int | str, method: str | None = None) -> Self:
        """The same tensors, contracted with another boundary bond."""
        other = copy.copy(self)
        other._define(self.space, self.grid, self.parameters, chi, method or self.recipe.method)
        other.chi_is_auto = chi == "auto"
        other._tables = self._tables  # They do not depend on the recipe.
        return other

    @property
    def bond_dim(self) -> int:
        return self.grid.bond_dim

    @property
    def unrecordable(self) -> str | None:
        return "method='svd'" if self.recipe.needs_svd else None

    def slices(self) -> list[Array]:
        """The parameters by site, (local states, n): the tensor projected on each local state."""
        return by_site(self.parameters, self.grid.slice_shapes)

    @property
    def tensors(self) -> list[FlatArray]:
        return [self.grid.tensor(site, values) for site, values in enumerate(self.slices())]

    @cached_property
    def working_dtype(self) -> str:
        backend = backend_of(self.parameters)
        on_gpu = not (self.amplitude_place.on_cpu or backend.is_traced(self.parameters))
        own = self.on_host if on_gpu and backend.has_double else self  # One copy, and no launch
        return working_dtype(own.slices(), self.recipe)

    def site_tables(self, dtype: str) -> SiteTables:
        if dtype not in self._tables:
            parameters = backend_of(self.parameters).astype(self.parameters, dtype)
            self._tables[dtype] = SiteTables(self.grid, by_site(parameters, self.grid.slice_shapes))
        return self._tables[dtype]

    @cached_property
    def bytes_of_tables(self) -> int:
        return table_size(self.grid, self.recipe) * self._itemsize

    @cached_property
    def contraction(self) -> GridContraction:
        return GridContraction(self.site_tables(self.working_dtype), self.recipe)

    @property
    def cheaper_chis(self) -> tuple[int, ...]:
        return cheaper_chis(self.grid, self.recipe, dear_fits=not self.amplitude_place.on_cpu)

    @property
    def is_costly(self) -> bool:
        """Whether a fit with a boundary bond of about D would be several times faster."""
        if self.recipe.chi is None:
            return self.bond_dim ** min(self.grid.shape) > 1024
        return self.recipe.chi >= 2 * self.bond_dim

    def surrogate(self) -> "PEPS | None":
        return self.with_chi(max(self.bond_dim, self.grid.order)) if self.is_costly else None

    def bytes_per_walker(self, *, derivatives: bool, groups: Sequence[Group] = ()) -> int:
        """The estimate is tighter if the `groups` of sites that will change are known."""
        spots = [np.divmod(sites, self.grid.shape[1]) for sites in groups]
        straight = bool(spots) and not any(np.ptp(rows) and np.ptp(cols) for rows, cols in spots)
        numbers = working_size(self.grid, self.recipe, straight)
        numbers += 2 * derivatives * self.derivatives_per_sample
        return numbers * self._itemsize + 128 * self.space.n_sites

    def bytes_for_changes(self, groups: Sequence[Group], *, derivatives: bool) -> int:
        return self.bytes_per_walker(derivatives=derivatives, groups=groups)

    def best_chunk(self) -> int:
        return best_chunk(self.grid, self.recipe, place_of(self.parameters))

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        grid = self.grid
        settings = {
            "order": grid.order,
            "bonds": [list(site.bonds) for site in grid.sites],
            "physical_charges": [index.charges.tolist() for index in grid.physical],
            "site_charges": list(grid.site_charges),
            "chi": self.chi,
            "chi_is_auto": self.chi_is_auto,
            "method": self.recipe.method,
        }
        return settings, {"parameters": to_numpy(self.parameters)}

    @classmethod
    def from_record(
        cls,
        space: Space,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        place: Place,
    ) -> Self:
        physical = [Index.from_charges(q, settings["order"]) for q in settings["physical_charges"]]
        grid = Grid.build(
            layout_of(space.lattice).shape,
            settings["bonds"],
            physical,
            settings["site_charges"],
            space.fermionic,
        )
        psi = cls.__new__(cls)
        psi._define(
            space,
            grid,
            own_copy(place.put(arrays["parameters"])),
            settings["chi"],
            settings["method"],
        )
        psi.chi_is_auto = settings.get("chi_is_auto") is True
        return psi

    def __repr__(self) -> str:
        place = place_of(self.parameters)
        return (
            f"PEPS({self.space}, bond_dim={self.bond_dim}, chi={self.chi!r}, "
            f"{self.parameters.shape[0]} parameters, {place.backend} {place.dtype})"
        )
