"""Tensor networks on any graph, and matrix product states. Both are contracted exactly."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from flatray import FlatArray, Index
from flatray.backend import Array, Place, backend_of, place_of, to_numpy
from flatray.network.graph import Network
from flatray.network.subtrees import Leaves, Subtrees
from flatray_vmc.physics import Graph, Space
from flatray_vmc.states.afresh import in_chunks
from flatray_vmc.states.peps import check_sites
from flatray_vmc.states.protocol import Evaluation, Ratio, Sites, Slice

_LARGEST_PRODUCT = 2**28


class GraphState:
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
        places = {place_of(x.matrices) for x in tensors}
        if len(places) > 1:
            raise ValueError(f"The tensors need one backend, dtype and device, but have {places}.")
        backend = backend_of(tensors[0].matrices)
        pieces = [backend.reshape(x, (-1,)) for x in network.slices(tensors)]
        self._define(space, network, backend.xp.concat(pieces))

    def _define(self, space: Space, network: Network, parameters: Array) -> None:
        size = sum(map(math.prod, network.slice_shapes))
        if tuple(parameters.shape) != (size,):
            raise ValueError(f"This network has {size} parameters, not {tuple(parameters.shape)}.")
        check_sites(space, network.fermionic, network.physical, network.site_charges)
        check_width(network)
        self.space, self.network, self.parameters = space, network, parameters

    def with_parameters(self, parameters: Array) -> Self:
        other = copy.copy(self)
        other.__dict__.pop("leaves", None)
        other._define(self.space, self.network, parameters)
        return other

    @property
    def bonds(self) -> tuple[tuple[int, int], ...]:
        return self.network.bonds

    @property
    def bond_dim(self) -> int:
        return max(self.network.sizes)

    def slices(self) -> list[Array]:
        """The parameters by site, (local states, n): the tensor projected on each local state."""
        backend, shapes = backend_of(self.parameters), self.network.slice_shapes
        ends = itertools.accumulate(map(math.prod, shapes))
        return [
            backend.reshape(self.parameters[end - math.prod(shape) : end], shape)
            for end, shape in zip(ends, shapes, strict=True)
        ]

    @property
    def tensors(self) -> list[FlatArray]:
        return [self.network.tensor(site, values) for site, values in enumerate(self.slices())]

    @cached_property
    def leaves(self) -> Leaves:
        return Leaves(self.network, self.slices())

    def log_amplitude(self, configs: Any) -> tuple[Array, Array]:
        """(phase, log|psi|) of configurations (B, sites). A zero amplitude is (0, -inf)."""
        return in_chunks(self, lambda chunk: Subtrees(self.leaves, chunk).log_amplitude(), configs)

    def walk(self, configs: np.ndarray) -> "GraphWalk":
        return GraphWalk(self, configs)

    @property
    def derivatives_per_sample(self) -> int:
        return sum(n for _, n in self.network.slice_shapes)

    def bytes_per_walker(self, *, derivatives: bool) -> int:
        sizes = self.network.tree.sizes
        numbers = 2 * sum(sizes) + 24 * max(sizes) + 2 * derivatives * self.derivatives_per_sample
        itemsize = np.dtype(place_of(self.parameters).dtype).itemsize
        return numbers * itemsize + 256 * self.space.n_sites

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
            space.local.fermionic,
        )
        return cls._of(space, network, place.put(arrays["parameters"]))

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


class GraphWalk:
    """Sweeps in the order of the contraction tree, so that most of its parts stay valid."""

    def __init__(self, psi: GraphState, configs: np.ndarray) -> None:
        self._parts = Subtrees(psi.leaves, psi.space.check(configs))
        self._ranks, self._choices = psi.network.tree.ranks, psi.space.local.dim
        self.configs = self._parts.configs

    def sweep(
        self, groups: Sequence[Sites], move: Callable[[int, np.ndarray, Ratio], np.ndarray]
    ) -> None:
        proposals = []

        def modulus(sites: Sites, states: np.ndarray) -> np.ndarray:
            proposals.append(states)
            return self._parts.ratio(sites, states, signed=False)

        places = [sorted(self._ranks[list(sites)], reverse=True) for sites in groups]
        for item in sorted(range(len(groups)), key=places.__getitem__):
            sites, current = groups[item], self.configs[:, list(groups[item])]
            accepted = move(item, current, partial(modulus, sites))
            self._parts.update(sites, np.where(accepted[:, None], proposals.pop(), current))

    def evaluate(
        self, changes: Sequence[tuple[Sites, np.ndarray]], *, derivatives: bool = False
    ) -> Evaluation:
        ratios = [self._parts.ratio(sites, states, signed=True) for sites, states in changes]
        states = self.configs.T.copy()
        slices = [
            Slice(self._parts.log_derivative(site), states[site], self._choices)
            for site in range(len(states) if derivatives else 0)
        ]
        return Evaluation(ratios, slices)


def check_width(network: Network) -> None:
    largest = max(network.tree.sizes)
    if largest > _LARGEST_PRODUCT:
        raise ValueError(
            f"Contracting this network exactly takes 2^{math.log2(largest):.0f} numbers "
            "per sample. Lower bond_dim, use fewer bonds, or on a square lattice use a PEPS."
        )
