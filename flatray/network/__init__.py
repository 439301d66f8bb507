"""Batched amplitudes of tensor networks. Internal: `flatray_vmc` is its user."""

from flatray.linalg.basis import BASES
from flatray.network.boundary import Recipe
from flatray.network.costs import best_chunk, choose_recipe, table_size, working_size
from flatray.network.environments import Environments
from flatray.network.grid import Grid
from flatray.network.sites import SampledSites, Sites, SiteTables
from flatray.network.view import View

__all__ = [
    "BASES",
    "Environments",
    "Grid",
    "Recipe",
    "SampledSites",
    "SiteTables",
    "Sites",
    "View",
    "best_chunk",
    "choose_recipe",
    "table_size",
    "working_size",
]
