"""Imaginary-time evolution of a batch of starts, with chemical potentials that hold the filling."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from flatray import Index
from flatray_vmc.start.evolution import Ensemble, bond_sizes
from flatray_vmc.start.gates import BondHamiltonian
from flatray_vmc.start.patterns import Pattern

SEED_NOISE = 0.3
"""Lets a product state change its particle number, so that a chemical potential can act."""


class Stage(NamedTuple):
    tau: float
    """The time step, in units of the Hamiltonian's scale."""
    rounds: int
    """Each takes two steps."""
    pinned: bool = False


class Evolution:
    """Starts that share a Hamiltonian and differ in their patterns."""

    def __init__(
        self,
        bonds: BondHamiltonian,
        physical: Index,
        patterns: Sequence[Pattern],
        generators: Sequence[np.random.Generator],
        bond_dim: int,
    ) -> None:
        space = bonds.space
        shape = (space.n_sites, *bond_sizes(space, bond_dim), space.local.dim)
        pairs = list(zip(patterns, generators, strict=True))
        vectors = np.array([pattern.product_state(space, rng) for pattern, rng in pairs])
        noise = np.array([rng.standard_normal(shape) for rng in generators])
        noise = noise.astype(bonds.matrices.dtype) * SEED_NOISE / np.sqrt(np.prod(shape[1:]))
        self.bonds = bonds
        self.ensemble = Ensemble.of_products(space, physical, vectors, noise)
        self._pins = bonds.scale * np.array([pattern.fields(space) for pattern in patterns])
        self._potentials = np.tile(bonds.neutral_potentials(), (len(patterns), 1))

    def keep(self, starts: list[int], bond_dim: int) -> None:
        """Go on with some of the starts, at another bond dimension."""
        self.ensemble = self.ensemble.resized(bond_dim, starts)
        self._pins, self._potentials = self._pins[starts], self._potentials[starts]

    def run(self, stages: Sequence[Stage], callback: Callable[[], object]) -> None:
        space = self.bonds.space
        for tau, rounds, pinned in stages:
            for _ in range(rounds):
                # A proportional-integral controller, with gains that are stable up to tau = 0.1.
                excess = self._excess_potentials()
                self._potentials -= 10 * tau * excess
                energies = (1.5 * excess - self._potentials) @ space.numbers.T
                fields = pinned * self._pins + energies[:, None, :, None] * np.eye(space.local.dim)
                gates = self.bonds.gates(tau / self.bonds.scale, fields)
                self.ensemble.apply(gates, self.bonds.bonds)
                callback()

    def _excess_potentials(self) -> np.ndarray:
        """The error in each density over its fluctuation, which is how strongly it responds."""
        space = self.bonds.space
        numbers, probabilities = space.numbers, self.ensemble.probabilities()
        densities = probabilities @ numbers
        error = densities.mean(axis=1) - np.divide(space.counts, space.n_sites)
        covariance = np.einsum("ais,sk,sl->akl", probabilities, numbers, numbers)
        covariance -= np.einsum("aik,ail->akl", densities, densities)
        response = covariance / space.n_sites + 0.02 * np.eye(len(space.counts))
        return self.bonds.scale * np.linalg.solve(response, error[..., None])[..., 0]
