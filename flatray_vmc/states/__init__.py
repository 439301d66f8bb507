"""Wavefunctions. The sampler, the optimisers and the files see them only through `State`."""

from flatray_vmc.states.graph import MPS, GraphState
from flatray_vmc.states.neural import NeuralPEPS
from flatray_vmc.states.peps import PEPS
from flatray_vmc.states.tnf import TNF
from flatray_vmc.wavefunction.state import State

ANSATZES: dict[str, type[State]] = {
    cls.ansatz: cls for cls in (PEPS, TNF, NeuralPEPS, MPS, GraphState)
}
"""Each class by the name that run files and saved states give it."""

__all__ = [
    "ANSATZES",
    "MPS",
    "PEPS",
    "TNF",
    "GraphState",
    "NeuralPEPS",
    "State",
]
