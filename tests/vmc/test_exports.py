"""The public names are a promise, so each change to them is deliberate."""

import inspect
from importlib import metadata

import flatray
import flatray_vmc as fv

PUBLIC = {
    "physics": "Graph Square Space SiteOperators Operator Hamiltonian exact_energy observables",
    "sites": "Site",
    "models": "bose_hubbard heisenberg hubbard ising t_j t_v",
    "states": "State PEPS TNF NeuralPEPS MPS GraphState Jastrow Symmetrized load save",
    "starts": "simple_update grow mps_start graph_start",
    "parts": "Sampler Samples local_energies log_derivatives",
    "whole states": "exact_ground_state exact_expectation state_vector overlap sampled_overlap",
    "scans": "scan",
    "runs": "sample measure optimize world NumericalFault SamplingWarning ConvergenceWarning",
    "beyond the ansatz": "fixed_node Lanczos extrapolate",
    "other libraries": "from_netket to_netket from_openfermion to_openfermion",
    "lattices": "Triangular Honeycomb Kagome",
    "spectra and dynamics": "exact_energies applied in_sector evolve renyi_entropy race",
    "sectors": "SectorWarning",
}


def test_the_public_names():
    assert sorted(fv.__all__) == sorted(" ".join(PUBLIC.values()).split())


def test_each_exists_and_is_documented():
    assert [name for name in fv.__all__ if not getattr(fv, name).__doc__] == []


def test_the_public_names_of_observables():
    names = "available build defaults momenta reference_bond reference_site v_score"
    assert sorted(fv.observables.__all__) == names.split()


def test_both_packages_know_their_version():
    assert flatray.__version__ == fv.__version__ == metadata.version("flatray")


def test_help_shows_short_hints():
    """Without `from __future__ import annotations`, it spells out every alias and module."""
    long = {
        f"{function.__module__}.{name}": hint
        for package in (flatray, flatray.linalg, fv, fv.observables)
        for name in package.__all__
        if inspect.isfunction(function := getattr(package, name))
        for parameter in inspect.signature(function).parameters.values()
        if len(hint := inspect.formatannotation(parameter.annotation)) > 75
    }
    assert long == {}
