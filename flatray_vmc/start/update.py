"""Imaginary-time evolution of a batch of starts, with chemical potentials that hold the filling."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from flatray import Index
from flatray_vmc.parallel.threads import serial_blas
from flatray_vmc.sampling.journal import resumable
from flatray_vmc.start.clusters import ClusterGate, in_layers
from flatray_vmc.start.filling import excess_potentials
from flatray_vmc.start.gates import SplitHamiltonian, exponentials
from flatray_vmc.start.legs import common_leg
from flatray_vmc.start.patterns import Pattern
from flatray_vmc.start.update_state import SimpleUpdateState

SEED_NOISE = 0.3
"""Lets a product state change its particle number, so that a chemical potential can act."""
CLUSTER_WORK = 2e9
"""The most that one round of one start may spend on clusters, in entries times the widest leg."""


class Stage(NamedTuple):
    tau: float
    """The time step, in units of the Hamiltonian's scale."""
    rounds: int
    """Each takes two steps."""
    pinned: bool = False


class SimpleUpdate:
    """Starts that share a Hamiltonian and differ in their patterns."""

    def __init__(
        self,
        terms: SplitHamiltonian,
        physical: Index,
        patterns: Sequence[Pattern],
        seed: int,
        sizes: Sequence[int],
        threads: int = 1,
    ) -> None:
        space, graph, self.terms = terms.space, terms.graph, terms
        generators = np.random.default_rng(seed).spawn(len(patterns))
        pairs = zip(patterns, generators, strict=True)
        vectors = np.array([pattern.product_state(space, rng) for pattern, rng in pairs])
        noise = []
        self._leg = common_leg(space)
        for own, used in zip(graph.bonds_of, self._leg.used, strict=True):
            shape = (*(sizes[k] for k in own), physical.size)
            values = np.array(
                [rng.standard_normal(shape) for rng in generators], terms.on_bonds.dtype
            )
            noise.append(values * used * SEED_NOISE / math.sqrt(math.prod(shape)))
        self.state = SimpleUpdateState.of_products(
            graph, physical, space.fermionic, vectors, noise, threads
        )
        self._pins = np.array([pattern.fields(space) for pattern in patterns])
        self._omitted = np.array([pattern.omitted for pattern in patterns])
        self._potentials = np.zeros((len(patterns), len(space.counts)))

    def keep(self, starts: list[int], sizes: Sequence[int]) -> None:
        """Go on with some of the starts, with bonds of other sizes."""
        self.state = self.state.resized(sizes, starts)
        self._pins, self._potentials = self._pins[starts], self._potentials[starts]
        self._omitted = self._omitted[starts]

    def probabilities(self) -> np.ndarray:
        """Of each site's own states, (starts, sites, dim), with the weights as its environment."""
        space, common = self.terms.space, np.einsum("aiss->ais", self.state.densities()).real
        own = np.zeros((len(common), *space.exists.shape))
        for site, positions in enumerate(self._leg.positions):
            own[:, site, : len(positions)] = common[:, site, positions]
        return own

    def affordable(self, sizes: Sequence[int]) -> list[int]:
        """These sizes, capped if the clusters would take too long, but at least the present."""
        state, cap = self.state, max(sizes, default=0)
        gates = self.terms.cluster_gates(0.2, state.physical)
        while True:
            capped = [min(size, cap) for size in sizes]
            shapes = (shape for gate in gates for shape in gate.shapes(state.graph, capped))
            if capped == state.sizes or sum(math.prod(x) * max(x) for x in shapes) <= CLUSTER_WORK:
                return capped
            cap -= state.physical.order

    def run(self, stages: Sequence[Stage], callback: Callable[[], object]) -> None:
        state, terms, last = self.state, self.terms, len(self.terms.graph.colours) - 1
        for tau, rounds, pinned in stages:
            gates = exponentials(terms.on_bonds, tau)
            twice, clusters = gates @ gates, terms.cluster_gates(2 * tau, state.physical)
            users = {
                gate: starts
                for gate, kind in zip(clusters, terms.kinds, strict=True)
                if len(starts := np.flatnonzero(self._omitted != kind))
            }
            changing = [*state.stacks.values(), state.weights, self._potentials]
            for _ in resumable(range(rounds), (tau, pinned), changing):
                with serial_blas():  # Its threads could round differently.
                    densities = state.densities()
                    fields = terms.mean_field.fields(densities) + self._steering(densities, tau)
                    fields = exponentials(fields + pinned * self._pins, tau)
                    fields *= self._leg.used[..., None]  # Or rounding errors could grow there.
                    state.apply_to_sites(fields)
                    # There and back again, so that the error is of second order in tau.
                    for colour in (*range(last + 1), *reversed(range(last))):
                        state.apply_to_bonds(twice if colour == last else gates, colour)
                    state.apply_to_sites(fields)
                    self._apply_clusters(users, callback)
                state.sharing.gather()
                callback()

    def _apply_clusters(
        self, users: Mapping[ClusterGate, np.ndarray], callback: Callable[[], object]
    ) -> None:
        """Each gate to the starts that use it."""
        state = self.state
        for layer in in_layers(list(users)):
            entries = len(state.weights) * max(gate.entries(state) for gate in layer)
            state.sharing.map(lambda gate: gate.apply(state, users[gate]), layer, entries)
            callback()

    def _steering(self, densities: np.ndarray, tau: float) -> np.ndarray:
        """A proportional-integral controller's fields, with gains stable up to tau = 0.1."""
        space = self.terms.space
        excess = excess_potentials(space, np.einsum("aiss->ais", densities).real)
        self._potentials -= 10 * tau * excess
        energies = np.einsum("ak,isk->ais", 1.5 * excess - self._potentials, self._leg.numbers)
        return energies[..., None] * np.eye(self._leg.size)
