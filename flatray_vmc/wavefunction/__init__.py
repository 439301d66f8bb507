"""What every wavefunction offers: the base class `State`, and its defaults for a user's ansatz."""

from flatray_vmc.wavefunction.state import Contraction, State, WeightScale

__all__ = ["Contraction", "State", "WeightScale"]
