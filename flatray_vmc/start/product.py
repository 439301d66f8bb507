"""A product state, and its first moments in real time.

Its new bond directions have no gradient, so the variational equation could not leave it. Gates can,
and for a short time they lose next to nothing in truncation.
"""

from typing import Any

import numpy as np

from flatray.backend import Place
from flatray.sites.site import as_array
from flatray_vmc.physics import Hamiltonian, Space
from flatray_vmc.start import graph
from flatray_vmc.start.choose import check_memory, square_topology
from flatray_vmc.start.gates import SplitHamiltonian, exponentials
from flatray_vmc.start.legs import common_leg, physical_leg
from flatray_vmc.start.tensors import checked_bond_dim, inner_legs, neutral_peps, with_noise
from flatray_vmc.start.topology import Topology
from flatray_vmc.start.update_state import SimpleUpdateState
from flatray_vmc.states import GraphState, State

_LONGEST, LARGEST_ERROR = 0.1, 0.01
"""The time of the gates in units of the Hamiltonian's scale, and the angle that others may cost."""
_ROUNDS = 4
_NOISE = 1e-5


class ProductState:
    """A local state for each site: its number, or a vector of amplitudes."""

    def __init__(self, space: Space, given: Any, bond_dim: int) -> None:
        self.space, self._leg = space, physical_leg(space, None)
        self.vectors = _vectors(space, given)
        self.bond_dim = checked_bond_dim(bond_dim, self._leg.order)
        if layout := space.lattice.layout:
            self._graph = square_topology(layout.shape)
            self._sizes = [self.bond_dim] * len(self._graph.bonds)
        else:
            self._network = graph.blank_graph(space, bond_dim=bond_dim).network
            self._graph = Topology(space.n_sites, self._network.bonds)
            self._sizes = list(self._network.sizes)
        check_memory(self._graph, self._sizes, self._leg, "bond_dim")
        with np.errstate(divide="ignore"):
            costs = np.minimum(-np.log(abs(self.vectors)), 1e6)
        self.likeliest = np.array([space.partial_sums.cheapest(costs)])
        if not self.vectors[np.arange(space.n_sites), self.likeliest[0]].all():
            raise ValueError(f"This product state has no weight in {space}. Change either.")

    def longest(self, hamiltonian: Hamiltonian) -> float:
        """The time for which `after` serves."""
        terms = SplitHamiltonian(hamiltonian, self._graph)
        return min(_LONGEST, LARGEST_ERROR / (terms.left_over or 1e-30)) / terms.scale

    def after(self, hamiltonian: Hamiltonian, time: float, place: Place) -> State:
        leg, topology, space = self._leg, self._graph, self.space
        vectors = common_leg(space).of_vectors(self.vectors)[None]
        zeros = [np.zeros((1, *[leg.order] * len(x), leg.size), complex) for x in topology.bonds_of]
        state = SimpleUpdateState.of_products(topology, leg, space.fermionic, vectors, zeros)
        state, terms = state.resized(self._sizes, [0]), SplitHamiltonian(hamiltonian, topology)
        half, colours = 0.5j * time * terms.scale / _ROUNDS, range(len(topology.colours))
        gates, clusters = exponentials(terms.on_bonds, half), terms.cluster_gates(half, leg)
        for _ in range(_ROUNDS if time else 0):
            for colour in colours:
                state.apply_to_bonds(gates, colour)
            for gate in (*clusters, *reversed(clusters)):
                state.sharing.map(lambda x: x.apply(state, np.array([0])), [gate], 0)
            for colour in reversed(colours):
                state.apply_to_bonds(gates, colour)
        rng = np.random.default_rng(0)
        arrays = [with_noise(x, _NOISE, rng, place.dtype) for x in state.arrays(0)]
        if (layout := space.lattice.layout) is None:
            return GraphState(
                space, graph.graph_tensors(space, self._network, arrays, place), topology.bonds
            )
        legs = np.where(inner_legs(layout.shape), self.bond_dim, 1)
        arrays = [x.reshape(*sizes, -1) for x, sizes in zip(arrays, legs, strict=True)]
        return neutral_peps(space, arrays, leg, place, "auto")


def _vectors(space: Space, given: Any) -> np.ndarray:
    """(sites, dim), normalised."""
    array, sites, layout = as_array(given), space.n_sites, space.lattice.layout
    is_rows = layout is not None and array.shape[:2] == layout.shape != (sites, space.dim)
    array = array.reshape(sites, *array.shape[2:]) if is_rows else array
    if array.shape == (sites,) and array.dtype.kind in "iu":
        return np.eye(space.dim, dtype=complex)[space.check(array[None])[0]]
    fits = array.shape == (sites, space.dim) and array.dtype.kind in "iufc"
    if not (fits and np.isfinite(array).all() and (array * space.exists).any(axis=1).all()):
        raise ValueError(
            f"Expected a state, or a product state: for each of the {sites} sites the number of "
            f"its local state, or its {space.dim} amplitudes. For a run, pass its `.state`."
        )
    array = array * space.exists
    if (((array != 0) & (space.parities == 0)).any(1) & (array * space.parities).any(1)).any():
        raise ValueError("A site cannot mix states of even and odd numbers of fermions.")
    return array.astype(complex) / np.linalg.norm(array, axis=1, keepdims=True)
