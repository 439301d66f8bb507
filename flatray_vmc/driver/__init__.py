"""Sampling, measuring and optimising. Under MPI every rank makes the call and gets the result."""

from flatray_vmc.driver.measurement import (
    ChiCheck,
    Measurement,
    check_measurement,
    measure,
    sample,
    take_measurement,
)
from flatray_vmc.driver.optimization import Optimization, optimize
from flatray_vmc.driver.plan import Plan, bytes_per_step, check_memory
from flatray_vmc.driver.stepper import Stepper, StepRecord

__all__ = [
    "ChiCheck",
    "Measurement",
    "Optimization",
    "Plan",
    "StepRecord",
    "Stepper",
    "bytes_per_step",
    "check_measurement",
    "check_memory",
    "measure",
    "optimize",
    "sample",
    "take_measurement",
]
