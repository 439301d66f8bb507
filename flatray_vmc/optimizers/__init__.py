"""Stochastic reconfiguration and its variants, on a Jacobian that stays spread over the ranks."""

from flatray_vmc.optimizers.jacobian import Jacobian
from flatray_vmc.optimizers.options import METHODS, Optimizer
from flatray_vmc.optimizers.solvers import SOLVERS, solver_bytes
from flatray_vmc.optimizers.update import Update, natural_update

__all__ = [
    "METHODS",
    "SOLVERS",
    "Jacobian",
    "Optimizer",
    "Update",
    "natural_update",
    "solver_bytes",
]
