"""Batched tensor-network variational Monte Carlo. The names below are public; the rest is not."""

from flatray import Site
from flatray import __version__ as __version__
from flatray_vmc import observables
from flatray_vmc.driver import measure, optimize, sample
from flatray_vmc.driver.entanglement import renyi_entropy
from flatray_vmc.driver.evolution import evolve
from flatray_vmc.driver.extrapolation import extrapolate
from flatray_vmc.driver.overlaps import exact_expectation, overlap, sampled_overlap, state_vector
from flatray_vmc.driver.own_loop import Sampler, local_energies, log_derivatives
from flatray_vmc.driver.projection import fixed_node
from flatray_vmc.driver.racing import race
from flatray_vmc.driver.samples import Samples
from flatray_vmc.driver.scans import scan
from flatray_vmc.driver.trend import ConvergenceWarning
from flatray_vmc.interop import from_netket, from_openfermion, to_netket, to_openfermion
from flatray_vmc.parallel import world
from flatray_vmc.physics import (
    Graph,
    Hamiltonian,
    Honeycomb,
    Kagome,
    Operator,
    SectorWarning,
    SiteOperators,
    Space,
    Square,
    Triangular,
    bose_hubbard,
    exact_energies,
    exact_energy,
    exact_ground_state,
    heisenberg,
    hubbard,
    ising,
    t_j,
    t_v,
)
from flatray_vmc.sampling import NumericalFault, SamplingWarning
from flatray_vmc.start import grow, simple_update
from flatray_vmc.start.applied import applied
from flatray_vmc.start.graph import graph_start, mps_start
from flatray_vmc.start.sector import in_sector
from flatray_vmc.states import MPS, PEPS, TNF, GraphState, NeuralPEPS, State
from flatray_vmc.storage import load, save
from flatray_vmc.wrappers import Jastrow, Lanczos, Symmetrized

__all__ = [
    "MPS",
    "PEPS",
    "TNF",
    "ConvergenceWarning",
    "Graph",
    "GraphState",
    "Hamiltonian",
    "Honeycomb",
    "Jastrow",
    "Kagome",
    "Lanczos",
    "NeuralPEPS",
    "NumericalFault",
    "Operator",
    "Sampler",
    "Samples",
    "SamplingWarning",
    "SectorWarning",
    "Site",
    "SiteOperators",
    "Space",
    "Square",
    "State",
    "Symmetrized",
    "Triangular",
    "applied",
    "bose_hubbard",
    "evolve",
    "exact_energies",
    "exact_energy",
    "exact_expectation",
    "exact_ground_state",
    "extrapolate",
    "fixed_node",
    "from_netket",
    "from_openfermion",
    "graph_start",
    "grow",
    "heisenberg",
    "hubbard",
    "in_sector",
    "ising",
    "load",
    "local_energies",
    "log_derivatives",
    "measure",
    "mps_start",
    "observables",
    "optimize",
    "overlap",
    "race",
    "renyi_entropy",
    "sample",
    "sampled_overlap",
    "save",
    "scan",
    "simple_update",
    "state_vector",
    "t_j",
    "t_v",
    "to_netket",
    "to_openfermion",
    "world",
]
