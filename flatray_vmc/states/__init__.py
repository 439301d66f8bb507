"""Wavefunctions. The sampler, the optimisers and the files see them only through `State`."""

from flatray_vmc.states.peps import PEPS
from flatray_vmc.states.protocol import State

ANSATZES: dict[str, type[State]] = {cls.ansatz: cls for cls in (PEPS,)}
"""Each class by the name that run files and saved states give it."""

__all__ = ["ANSATZES", "PEPS", "State"]
