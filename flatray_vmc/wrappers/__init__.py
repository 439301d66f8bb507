"""States that are made of any other state, and keep its reuse."""

from flatray_vmc.wrappers.base import Wrapper, ansatz_named, rewrapped, unwrapped
from flatray_vmc.wrappers.jastrow import Jastrow
from flatray_vmc.wrappers.lanczos import Lanczos
from flatray_vmc.wrappers.symmetries import SYMMETRIES
from flatray_vmc.wrappers.symmetrized import Symmetrized

__all__ = [
    "SYMMETRIES",
    "Jastrow",
    "Lanczos",
    "Symmetrized",
    "Wrapper",
    "ansatz_named",
    "rewrapped",
    "unwrapped",
]
