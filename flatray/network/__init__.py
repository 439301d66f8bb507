"""Batched amplitudes of tensor networks. Internal: `flatray_vmc` is its user."""

from flatray.linalg.basis import BASES
from flatray.network.boundary import ContractionOptions
from flatray.network.costs import (
    best_chunk,
    cheaper_chis,
    choose_recipe,
    table_size,
    working_dtype,
    working_size,
)
from flatray.network.environments import Environments, GridContraction
from flatray.network.fixed import FixedContraction, FixedWalk
from flatray.network.grid import Grid
from flatray.network.rows import BoundaryEnvironment
from flatray.network.sampled import SampledSites
from flatray.network.sites import SiteTables
from flatray.network.walk import Walk

__all__ = [
    "BASES",
    "BoundaryEnvironment",
    "ContractionOptions",
    "Environments",
    "FixedContraction",
    "FixedWalk",
    "Grid",
    "GridContraction",
    "SampledSites",
    "SiteTables",
    "Walk",
    "best_chunk",
    "cheaper_chis",
    "choose_recipe",
    "table_size",
    "working_dtype",
    "working_size",
]
