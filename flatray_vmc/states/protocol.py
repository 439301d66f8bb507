"""The names with which to write an ansatz whose walk has the callback form."""

from flatray.network.walk import Evaluation
from flatray.network.walk import Group as Sites
from flatray.network.walk import JacobianBlock as Slice
from flatray_vmc.wavefunction.callbacks import CallbackWalk as Walk
from flatray_vmc.wavefunction.callbacks import Ratio
from flatray_vmc.wavefunction.state import State

__all__ = ["Evaluation", "Ratio", "Sites", "Slice", "State", "Walk"]
