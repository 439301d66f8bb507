"""Running a function of a walk for a batch. Nothing above this asks which executor it has."""

from flatray_vmc.execution.choice import KERNELS, Kernels, choose_executor, log_amplitudes
from flatray_vmc.execution.executor import Batch, Executor, in_chunks, site_states

__all__ = [
    "KERNELS",
    "Batch",
    "Executor",
    "Kernels",
    "choose_executor",
    "in_chunks",
    "log_amplitudes",
    "site_states",
]
