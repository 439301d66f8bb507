"""Choosing how to contract a grid, and how many samples at a time."""

import math
import os
from collections.abc import Sequence

import numpy as np

from flatray.backend import Array, Place, backend_of, get_backend
from flatray.linalg.basis import BASES
from flatray.network.boundary import ContractionOptions
from flatray.network.grid import Grid
from flatray.network.sites import pair_entries, stacks

_LARGEST_EXACT = 2**13
"""Up to this many entries, an exact boundary is faster than a boundary MPS with chi = 4 D."""

_RUNGS = (0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8)
"""The values of chi / D that an optimiser may work with. Each costs about twice the last."""

_DEAR_FITS = 8

_WORTH_SAVING = 10**6
"""Multiply-adds per sample. Fewer are lost in the rest of a step."""

_CHUNK_BYTES = {"cpu": 2**21, "accelerator": 2**28}
"""The best size of a chunk's largest intermediate."""


def choose_recipe(grid: Grid, chi: int | str, method: str, place: Place) -> ContractionOptions:
    """The recipe for a user's `chi`: an integer, "exact" or "auto".

    An integer is rounded down to equal sectors. One that cuts nothing gives the exact boundary.
    """
    width, bond, g = min(grid.shape), grid.bond_dim, grid.order
    if chi == "auto":
        chi = "exact" if bond**width <= _LARGEST_EXACT else 4 * bond
    if chi == "exact":
        return ContractionOptions(None, method)
    if isinstance(chi, bool) or not isinstance(chi, int | np.integer) or chi < g:
        raise ValueError(f'chi={chi!r} must be "auto", "exact" or an integer of at least {g}.')
    if chi >= bond ** (width // 2):
        return ContractionOptions(None, method)
    return ContractionOptions(int(chi - chi % g), method, basis=_fastest_basis(place))


def multiply_adds(grid: Grid, chi: int | None) -> float:
    """About those of one local energy with its derivatives. The factors are fitted to counts."""
    bond, (rows, columns) = grid.bond_dim, grid.shape
    inner = max(0, rows - 2) * max(0, columns - 2)
    sites = (inner + (rows * columns - inner) / bond) / grid.order**2
    if chi is None:
        return 16 * sites * float(bond) ** min(min(grid.shape) + 3, 100)
    return 8.6 * sites * (chi**2 * bond**4 + 2 * chi**3 * bond**2)


def cheaper_chis(grid: Grid, recipe: ContractionOptions, dear_fits: bool) -> tuple[int, ...]:
    """Values of chi that cost at most 0.6 times as much as the recipe, in ascending order.

    Fits are dear beside an exact chain where their many small calls count, as on a GPU, or where
    each trial must fit whole rows.
    """
    if recipe.method == "svd" and recipe.chi is None:  # No SVD is compiled.
        return ()
    g, full = grid.order, multiply_adds(grid, recipe.chi)
    # With one value in each sector, a boundary is hardly more than a product state.
    chis = sorted({g * max(2, int(factor * grid.bond_dim / g)) for factor in _RUNGS})
    most = min(0.6 * full, full - _WORTH_SAVING)
    most /= _DEAR_FITS if dear_fits and recipe.chi is None else 1
    uncut = grid.bond_dim ** (min(grid.shape) // 2)
    return tuple(chi for chi in chis if 2 * chi < uncut and multiply_adds(grid, chi) <= most)


def working_dtype(slices: Sequence[Array], recipe: ContractionOptions) -> str:
    """That of the tensors, but in double precision for the fit of tensors with many zeros.

    Such tensors have a symmetry or a padding that their legs do not declare. The fit then meets
    directions whose weight is 1e-10 of the largest in one step and decisive in the next.
    """
    backend = backend_of(slices[0])
    dtype, xp = backend.dtype_name(slices[0]), backend.xp
    double = np.result_type(dtype, np.float64).name
    fitted = recipe.chi is not None and recipe.method == "fit"
    if dtype == double or not fitted or not backend.has_double or backend.is_traced(slices[0]):
        return dtype
    small = (xp.abs(x) < 1e-6 * backend.largest(x)[..., None] for _, x in stacks(slices))
    zeros = sum(map(xp.count_nonzero, small))
    return double if 4 * zeros > sum(math.prod(x.shape) for x in slices) else dtype


def _fastest_basis(place: Place) -> str:
    if not get_backend(place.backend).has_double:
        return "householder"
    # "gram" works in double precision, which is slow on all but the GPUs of data centres.
    if chosen := os.getenv("FLATRAY_BASIS"):
        if chosen not in BASES:
            raise ValueError(f"FLATRAY_BASIS={chosen!r} must be one of {', '.join(BASES)}.")
        return chosen
    single = place.dtype in ("float32", "complex64")
    return "gram" if single or not place.on_cpu else "householder"


def _largest_intermediate(grid: Grid, recipe: ContractionOptions) -> int:
    bond = grid.bond_dim
    if recipe.chi is None:
        return max(bond ** (min(grid.shape) + 1) // grid.order, 1)
    return max(recipe.chi, bond) ** 2 * bond**2 // grid.order


def working_size(grid: Grid, recipe: ContractionOptions, straight: bool = False) -> int:
    """An upper estimate of the numbers that `Environments` holds per sample.

    It is lower if all changes are `straight`: each within one row or one column.
    """
    sites, bond, largest = len(grid.sites), grid.bond_dim, _largest_intermediate(grid, recipe)
    tensors = sum(n for _, n in grid.slice_shapes)
    if recipe.chi is None:
        # Two chains can be alive, each with its partial results from both ends.
        return (4 * sites + 16) * largest + 3 * tensors
    length = max(grid.shape)
    boundaries = 4 * sites * largest // bond
    # A strip of two rows has larger partial results than a strip of one, and so has the SVD route.
    largest *= 1 if straight and recipe.method == "fit" else bond
    return boundaries + (10 * length + 8) * largest + tensors


def table_size(grid: Grid, recipe: ContractionOptions) -> int:
    """About how many numbers `SiteTables` comes to hold, whatever the batch."""
    forms = 2 * grid.order if recipe.chi is None else 8
    singles = forms * grid.order * sum(dim * n for dim, n in grid.slice_shapes)
    return singles + (pair_entries(grid) if recipe.chi is None else 0)


def best_chunk(grid: Grid, recipe: ContractionOptions, place: Place) -> int:
    """Enough samples to hide the cost of a call, and on a CPU few enough to stay in its cache."""
    size = _largest_intermediate(grid, recipe) * np.dtype(place.dtype).itemsize
    target = _CHUNK_BYTES["cpu" if place.on_cpu else "accelerator"]
    return int(np.clip(target // size, 4, 4096))
