"""Metropolis chains, local estimators and error bars."""

from flatray_vmc.sampling.estimators import local_values, sampled_energy
from flatray_vmc.sampling.options import Sampling
from flatray_vmc.sampling.sampler import NumericalFault, Sampler, matched
from flatray_vmc.sampling.statistics import Estimate, SamplingWarning, Tally, estimate

__all__ = [
    "Estimate",
    "NumericalFault",
    "Sampler",
    "Sampling",
    "SamplingWarning",
    "Tally",
    "estimate",
    "local_values",
    "matched",
    "sampled_energy",
]
