"""Starts that need no evolution: a random PEPS, and a given one with other bonds."""

from typing import Any

import numpy as np

from flatray.backend import Place, place_of, to_numpy
from flatray_vmc.physics import Space
from flatray_vmc.start.legs import physical_leg
from flatray_vmc.start.tensors import (
    checked_bond_dim,
    checked_seed,
    inner_legs,
    neutral_peps,
    normal,
    resize_sectors,
    shape_of,
    site_tensors,
    with_noise,
)
from flatray_vmc.states.peps import PEPS
from flatray_vmc.validation import real_number
from flatray_vmc.wavefunction.attributes import uncached


def random_peps(
    space: Space,
    *,
    bond_dim: int,
    chi: int | str = "auto",
    seed: int = 0,
    backend: str = "numpy",
    dtype: str = "float32",
    device: Any = None,
    symmetry: int | None = None,
) -> PEPS:
    """A PEPS of standard normal entries. `simple_update` is a far better start."""
    place, physical = Place(backend, dtype, device), physical_leg(space, symmetry)
    sizes = np.where(inner_legs(shape_of(space)), checked_bond_dim(bond_dim, physical.order), 1)
    rng = np.random.default_rng(checked_seed(seed))
    arrays = [normal(rng, (*bonds, physical.size), dtype) for bonds in sizes]
    return neutral_peps(space, arrays, physical, place, chi)


def grow(
    psi: PEPS, bond_dim: int, *, noise: float = 0.02, seed: int = 0, chi: int | str = "auto"
) -> PEPS:
    """Nearly the same state, with larger bonds.

    The new entries of a tensor are random, about `noise` times the size of its old ones, because
    zeros would have no gradient. `chi` is chosen anew, as the old one suits the old bonds.
    """
    if not isinstance(psi, PEPS):
        raise ValueError(f"Only a plain PEPS can grow, not a {type(psi).__name__}.")
    old, place = psi.tensors, place_of(psi.parameters)
    order = old[0].order
    bond_dim = checked_bond_dim(bond_dim, order)
    if bond_dim < psi.bond_dim:
        raise ValueError(
            f"bond_dim={bond_dim} is smaller than the state's {psi.bond_dim}, and bonds can only "
            f"grow. Use at least {psi.bond_dim}, or start afresh."
        )
    noise = real_number("noise", noise, allow_zero=True)
    rng = np.random.default_rng(checked_seed(seed))
    arrays = []
    for tensor, inner in zip(old, inner_legs(shape_of(psi.space)), strict=True):
        dense = to_numpy(tensor.to_dense())
        is_old = np.ones(dense.shape, bool)
        for leg in np.flatnonzero(inner).tolist():
            dense, is_old = (resize_sectors(x, leg, bond_dim, order) for x in (dense, is_old))
        arrays.append(np.where(is_old, dense, with_noise(dense, noise, rng, place.dtype)))
    physical, charges = [x.indices[-1] for x in old], [x.charge for x in old]
    tensors = site_tensors(psi.space, arrays, physical, charges, place)
    PEPS.__init__(grown := uncached(psi), psi.space, tensors, chi, psi.recipe.method)
    return grown
