"""Lattices, spaces, operators, models and exact diagonalisation, all in NumPy on the host."""

from flatray_vmc.physics.connections import Connection
from flatray_vmc.physics.conserved import SectorWarning
from flatray_vmc.physics.exact import (
    exact_energies,
    exact_energy,
    exact_expectation,
    exact_ground_state,
    exact_matrix,
)
from flatray_vmc.physics.lattice import Graph, Honeycomb, Kagome, Lattice, Square, Triangular
from flatray_vmc.physics.models import MODELS, bose_hubbard, heisenberg, hubbard, ising, t_j, t_v
from flatray_vmc.physics.operator import Hamiltonian, Observable, Operator
from flatray_vmc.physics.site_operators import SiteOperators
from flatray_vmc.physics.space import Space

__all__ = [
    "MODELS",
    "Connection",
    "Graph",
    "Hamiltonian",
    "Honeycomb",
    "Kagome",
    "Lattice",
    "Observable",
    "Operator",
    "SectorWarning",
    "SiteOperators",
    "Space",
    "Square",
    "Triangular",
    "bose_hubbard",
    "exact_energies",
    "exact_energy",
    "exact_expectation",
    "exact_ground_state",
    "exact_matrix",
    "heisenberg",
    "hubbard",
    "ising",
    "t_j",
    "t_v",
]
