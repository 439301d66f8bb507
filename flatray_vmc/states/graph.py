"""Tensor networks on any graph, and matrix product states. Both are contracted exactly."""

import copy
import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from flatray import FlatArray, Index
from flatray.backend import Array, Place, place_of, to_numpy
from flatray.network.graph import Network
from flatray.network.subtrees import TreeContraction
from flatray_vmc.physics import Graph, Space
from flatray_vmc.states import convert
from flatray_vmc.states.network import (
    NetworkState,
    by_site,
    check_one_place,
    check_sites,
    joined,
    own_copy,
)

_LARGEST_PRODUCT = 2**28


class GraphState(NetworkState):
    """The contraction of one tensor per site, in the order of the sites.

    A tensor's legs are its `bonds`, in the order of that list, and then its physical leg. A bond is
    dual at its later site, and an odd fermionic tensor has its site number as its label. The bonds
    are by default the lattice's.
    """

    ansatz: ClassVar[str] = "graph"

    def __init__(
        self,
        space: Space,
        tensors: Sequence[FlatArray],
        bonds: Sequence[Sequence[int]] | None = None,
    ) -> None:
        if len(tensors) != space.n_sites:
            raise ValueError(f"{space.n_sites} sites need as many tensors, not {len(tensors)}.")
        graph = space.lattice if bonds is None else Graph(space.n_sites, bonds)
        network = Network.of(graph.bonds, tensors)
        check_one_place(tensors)
        self._define(space, network, joined(network.slices(tensors)))

    def _define(self, space: Space, network: Network, parameters: Array) -> None:
        size = sum(map(math.prod, network.slice_shapes))
        if tuple(parameters.shape) != (size,):
            raise ValueError(f"This network has {size} parameters, not {tuple(parameters.shape)}.")
        check_sites(space, network.fermionic, network.physical, network.site_charges)
        check_width(network)
        self._take(parameters)
        self.space, self.network = space, network
        self.derivatives_per_sample = sum(n for _, n in network.slice_shapes)

    def with_parameters(self, parameters: Array) -> Self:
        other = copy.copy(self)
        other._define(self.space, self.network, own_copy(parameters))
        return other

    def to_quimb(self, basis: str | Sequence[str] = "flatray") -> Any:
        """The network in quimb, with our site numbers: an MPS if it is the chain 0, 1, 2, ..."""
        return convert.to_quimb(self, basis, self.bonds)

    @property
    def bonds(self) -> tuple[tuple[int, int], ...]:
        return self.network.bonds

    @property
    def bond_dim(self) -> int:
        return max(self.network.sizes)

    def slices(self) -> list[Array]:
        """The parameters by site, (local states, n): the tensor projected on each local state."""
        return by_site(self.parameters, self.network.slice_shapes)

    @property
    def tensors(self) -> list[FlatArray]:
        return [self.network.tensor(site, values) for site, values in enumerate(self.slices())]

    @cached_property
    def contraction(self) -> TreeContraction:
        return TreeContraction.of(self.network, self.slices())

    def bytes_per_walker(self, *, derivatives: bool) -> int:
        sizes = self.network.tree.sizes
        numbers = 2 * sum(sizes) + 24 * max(sizes) + 2 * derivatives * self.derivatives_per_sample
        return numbers * self._itemsize + 256 * self.space.n_sites

    def best_chunk(self) -> int:
        place = place_of(self.parameters)
        size = max(self.network.tree.sizes) * np.dtype(place.dtype).itemsize
        return int(np.clip((2**20 if place.on_cpu else 2**28) // size, 1, 4096))

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        network = self.network
        settings = {
            "order": network.order,
            "bonds": [list(bond) for bond in network.bonds],
            "sizes": list(network.sizes),
            "physical_charges": [index.charges.tolist() for index in network.physical],
            "site_charges": list(network.site_charges),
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
        if len(settings["physical_charges"]) != space.n_sites:
            raise ValueError(f"The network does not have the {space.n_sites} sites of its space.")
        network = Network(
            Graph(space.n_sites, settings["bonds"]).bonds,
            tuple(settings["sizes"]),
            tuple(Index.from_charges(q, settings["order"]) for q in settings["physical_charges"]),
            tuple(settings["site_charges"]),
            space.fermionic,
        )
        return cls._of(space, network, own_copy(place.put(arrays["parameters"])))

    @classmethod
    def _of(cls, space: Space, network: Network, parameters: Array) -> Self:
        psi = cls.__new__(cls)
        psi._define(space, network, parameters)
        return psi

    def __repr__(self) -> str:
        place = place_of(self.parameters)
        return (
            f"{type(self).__name__}({self.space}, bond_dim={self.bond_dim}, "
            f"{self.parameters.shape[0]} parameters, {place.backend} {place.dtype})"
        )


class MPS(GraphState):
    """A network whose bonds join the sites of `chain`, by default 0, 1, 2, ..., one to the next.

    `tensors` are in the order of the sites. Each has the legs (towards the chain's start, towards
    its end, s), without the outer legs of the two ends.
    """

    ansatz: ClassVar[str] = "mps"

    def __init__(
        self, space: Space, tensors: Sequence[FlatArray], chain: Sequence[int] | None = None
    ) -> None:
        chain = range(space.n_sites) if chain is None else chain
        if sorted(chain) != list(range(space.n_sites)):
            raise ValueError(f"chain={chain!r} must list each of the {space.n_sites} sites once.")
        super().__init__(space, tensors, list(itertools.pairwise(chain)))


def check_width(network: Network) -> None:
    largest = max(network.tree.sizes)
    if largest > _LARGEST_PRODUCT:
        raise ValueError(
            f"Contracting this network exactly takes 2^{math.log2(largest):.0f} numbers "
            "per sample. Lower bond_dim, use fewer bonds, or on a square lattice use a PEPS."
        )
