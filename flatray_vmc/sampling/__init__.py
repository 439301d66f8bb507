"""Metropolis chains, local estimators and error bars."""

from flatray_vmc.sampling.estimators import sampled_energy
from flatray_vmc.sampling.options import Sampling
from flatray_vmc.sampling.sampler import NumericalFault, Sampler, check_space
from flatray_vmc.sampling.statistics import Estimate, SamplingWarning, Tally, estimate

__all__ = [
    "Estimate",
    "NumericalFault",
    "Sampler",
    "Sampling",
    "SamplingWarning",
    "Tally",
    "check_space",
    "estimate",
    "sampled_energy",
]
