"""The names under which a user's ansatz subclasses the walk of whole amplitudes."""

from flatray_vmc.wavefunction.recompute import FullRecomputeWalk
from flatray_vmc.wavefunction.recompute import FullRecomputeWalk as FreshWalk

__all__ = ["FreshWalk", "FullRecomputeWalk"]
