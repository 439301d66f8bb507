"""Projected entangled pair states on an open square lattice: fermionic, symmetric or dense."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from flatray import FlatArray, Index
from flatray.backend import Array, Place, backend_of, place_of, to_numpy
from flatray.network import (
    Environments,
    Grid,
    Recipe,
    SiteTables,
    View,
    best_chunk,
    choose_recipe,
    table_size,
    working_size,
)
from flatray_vmc.physics import Space, Square
from flatray_vmc.states import convert
from flatray_vmc.states.afresh import in_chunks
from flatray_vmc.states.protocol import Evaluation, Ratio, Sites, Slice


class PEPS:
    """The contraction of one tensor per site, in the order of the sites.

    `tensors` are flat arrays with the legs (l, u, r, d, s), of which l and u are dual. Legs that
    leave the lattice have size 1 and charge 0, and an odd fermionic tensor has its site number as
    its label. `chi` is the bond of the boundary MPS that approximates the contraction, "exact" or
    "auto"; `method` is "fit" or "svd".
    """

    ansatz: ClassVar[str] = "peps"
    guessed_filling = False
    """Whether `from_quimb` guessed the particle numbers, so that a Hamiltonian's replace them."""

    def __init__(
        self,
        space: Space,
        tensors: Sequence[FlatArray],
        chi: int | str = "auto",
        method: str = "fit",
    ) -> None:
        grid = Grid.of(_shape(space), tensors)
        places = {place_of(x.matrices) for x in tensors}
        if len(places) > 1:
            raise ValueError(f"The tensors need one backend, dtype and device, but have {places}.")
        backend = backend_of(tensors[0].matrices)
        parameters = backend.xp.concat([backend.reshape(x, (-1,)) for x in grid.slices(tensors)])
        self._define(space, grid, parameters, chi, method)

    def _define(
        self, space: Space, grid: Grid, parameters: Array, chi: int | str, method: str
    ) -> None:
        check_sites(space, grid.fermionic, grid.physical, grid.site_charges)
        size = sum(math.prod(shape) for shape in grid.slice_shapes)
        if tuple(parameters.shape) != (size,):
            raise ValueError(f"This PEPS has {size} parameters, not {tuple(parameters.shape)}.")
        self.space, self.grid, self.parameters = space, grid, parameters
        self.recipe: Recipe = choose_recipe(grid, chi, method, place_of(parameters))
        self.chi: int | str = (self.recipe.chi or "exact") if isinstance(chi, str) else int(chi)
        self.__dict__.pop("site_tables", None)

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
        """The state as a quimb `PEPS` of flat arrays."""
        return convert.to_quimb(self.space, self.tensors, basis)

    def suited_to(self, space: Space) -> Self:
        """The state with the particle numbers of `space`, if its own were only guessed."""
        same_sites = space.local == self.space.local and space.n_sites == self.space.n_sites
        if not (self.guessed_filling and same_sites):
            return self
        other = copy.copy(self)
        other.guessed_filling = False
        numbers = dict(zip(space.conserved, space.counts, strict=True))
        ours = Space(self.space.lattice, space.local, **numbers)
        other._define(ours, self.grid, self.parameters, self.chi, self.recipe.method)
        return other

    def with_parameters(self, parameters: Array) -> Self:
        other = copy.copy(self)
        other._define(self.space, self.grid, parameters, self.chi, self.recipe.method)
        return other

    def with_chi(self, chi: int | str, method: str | None = None) -> Self:
        """The same tensors, contracted with another boundary bond."""
        other = copy.copy(self)
        other._define(self.space, self.grid, self.parameters, chi, method or self.recipe.method)
        if "site_tables" in vars(self):  # They do not depend on the recipe.
            other.site_tables = self.site_tables
        return other

    @property
    def bond_dim(self) -> int:
        return self.grid.bond_dim

    @property
    def truncates(self) -> bool:
        """Whether amplitudes are approximate."""
        return self.recipe.chi is not None

    def slices(self) -> list[Array]:
        """The parameters by site, (local states, n): the tensor projected on each local state."""
        backend, slices, start = backend_of(self.parameters), [], 0
        for shape in self.grid.slice_shapes:
            slices.append(backend.reshape(self.parameters[start : start + math.prod(shape)], shape))
            start += math.prod(shape)
        return slices

    @property
    def tensors(self) -> list[FlatArray]:
        return [self.grid.tensor(site, values) for site, values in enumerate(self.slices())]

    @cached_property
    def site_tables(self) -> SiteTables:
        return SiteTables(self.grid, self.slices())

    def log_amplitude(self, configs: Any) -> tuple[Array, Array]:
        """(phase, log|psi|) of configurations (B, sites). A zero amplitude is (0, -inf)."""
        sites, orientation = self.site_tables, self.grid.orientations[0]
        return in_chunks(
            self,
            lambda chunk: View(sites, orientation, self.recipe, chunk).log_amplitude(),
            configs,
        )

    def walk(self, configs: np.ndarray) -> "PEPSWalk":
        return PEPSWalk(self, configs)

    @property
    def derivatives_per_sample(self) -> int:
        return sum(n for _, n in self.grid.slice_shapes)

    def bytes_per_walker(self, *, derivatives: bool, groups: Sequence[Sites] = ()) -> int:
        """The estimate is tighter if the `groups` of sites that will change are known."""
        spots = [np.divmod(sites, self.grid.shape[1]) for sites in groups]
        straight = bool(spots) and not any(np.ptp(rows) and np.ptp(cols) for rows, cols in spots)
        numbers = working_size(self.grid, self.recipe, straight)
        numbers += 2 * derivatives * self.derivatives_per_sample
        return (
            numbers * np.dtype(place_of(self.parameters).dtype).itemsize + 128 * self.space.n_sites
        )

    @property
    def bytes_of_tables(self) -> int:
        itemsize = np.dtype(place_of(self.parameters).dtype).itemsize
        return table_size(self.grid, self.recipe) * itemsize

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
            _shape(space),
            settings["bonds"],
            physical,
            settings["site_charges"],
            space.local.fermionic,
        )
        psi = cls.__new__(cls)
        psi._define(
            space, grid, place.put(arrays["parameters"]), settings["chi"], settings["method"]
        )
        return psi

    def __repr__(self) -> str:
        place = place_of(self.parameters)
        return (
            f"PEPS({self.space}, bond_dim={self.bond_dim}, chi={self.chi!r}, "
            f"{self.parameters.shape[0]} parameters, {place.backend} {place.dtype})"
        )


class PEPSWalk:
    """Sweeps and ratios that reuse the boundaries of the rows and the two sides within a row."""

    def __init__(self, psi: PEPS, configs: np.ndarray) -> None:
        self._environments = Environments(psi.site_tables, psi.recipe, psi.space.check(configs))
        self._choices = psi.space.local.dim
        self.configs = self._environments.configs

    def sweep(
        self, groups: Sequence[Sites], move: Callable[[int, np.ndarray, Ratio], np.ndarray]
    ) -> None:
        self._environments.sweep(groups, move)

    def evaluate(
        self, changes: Sequence[tuple[Sites, np.ndarray]], *, derivatives: bool = False
    ) -> Evaluation:
        ratios, by_site = self._environments.evaluate(changes, derivatives)
        states = self.configs.T.copy()
        return Evaluation(
            ratios, [Slice(x, states[i], self._choices) for i, x in enumerate(by_site)]
        )


def _shape(space: Space) -> tuple[int, int]:
    if not isinstance(space.lattice, Square):
        raise ValueError(f"A PEPS needs a Square lattice, not {space.lattice}. Use a graph state.")
    return space.lattice.shape


def check_sites(
    space: Space, fermionic: bool, physical: Sequence[Index], site_charges: Sequence[int]
) -> None:
    """Raise unless tensors with these physical legs and charges can be a state in `space`."""
    local, order = space.local, physical[0].order
    if fermionic != local.fermionic or (fermionic and order % 2):
        raise ValueError(
            f"{local.name} sites need tensors with fermionic={local.fermionic}, but these are "
            f"Z{order} with fermionic={fermionic}."
        )
    for site, index in enumerate(physical):
        if index.size != local.dim or (
            local.fermionic and tuple(index.charges % 2) != tuple(local.parities)
        ):
            raise ValueError(
                f"The physical leg of site {site} has the charges {index.charges.tolist()}, but "
                f"{local.name} sites have {local.dim} states of parities {local.parities}. "
                "Make the leg with Index.from_charges."
            )
    # The particle numbers fix the total charge, so one configuration speaks for all.
    config = space.random(np.linspace(0, 0.5, space.n_sites)[None])[0]
    needed = sum(index.charges[state] for index, state in zip(physical, config, strict=True))
    total = sum(site_charges)
    if space.counts and (total - needed) % order:
        raise ValueError(
            f"The tensors' charges add up to {total % order} mod {order}, but the "
            f"configurations of {space} have {needed % order}, so their amplitudes "
            "are zero. Change the particle numbers, or the charge of one tensor."
        )
