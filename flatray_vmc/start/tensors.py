"""The legs of a PEPS's site tensors, and PEPS made from dense host arrays (l, u, r, d, s)."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from flatray import FlatArray, Index, from_dense
from flatray.backend import Place
from flatray_vmc.parallel import local_device
from flatray_vmc.physics import Hamiltonian, Space
from flatray_vmc.physics.lattice import layout_of
from flatray_vmc.start.legs import common_leg, site_charges, site_legs
from flatray_vmc.states.peps import PEPS
from flatray_vmc.validation import whole_number

DUALS = (True, True, False, False)


def shape_of(space: Space) -> tuple[int, int]:
    return layout_of(space.lattice).shape


def inner_legs(shape: tuple[int, int]) -> np.ndarray:
    """Which of each site's legs (l, u, r, d) are bonds, (sites, 4)."""
    row, column = np.indices(shape).reshape(2, -1)
    return np.stack([column > 0, row > 0, column < shape[1] - 1, row < shape[0] - 1], axis=1)


def checked_bond_dim(bond_dim: int, order: int, name: str = "bond_dim") -> int:
    bond_dim = whole_number(name, bond_dim, 1, 4096)
    if extra := bond_dim % order:
        choices = [n for n in (bond_dim - extra, bond_dim - extra + order) if n]
        raise ValueError(
            f"{name}={bond_dim} cannot be split into the {order} equal sectors of a Z{order} "
            f"bond. Use {' or '.join(map(str, choices))}."
        )
    return bond_dim


def checked_seed(seed: int) -> int:
    return whole_number("seed", seed, 0, 2**64 - 1)


def checked_place(hamiltonian: Hamiltonian, backend: str, dtype: str | None, device: Any) -> Place:
    if not isinstance(hamiltonian, Hamiltonian):
        raise TypeError(f"Expected a Hamiltonian, not {hamiltonian!r}. Use Hamiltonian(operator).")
    device = local_device(backend, device)
    place = Place(backend, dtype or ("float32" if hamiltonian.is_real else "complex64"), device)
    if not hamiltonian.is_real and not place.dtype.startswith("complex"):
        raise ValueError(
            f"dtype={dtype!r} is real, but the Hamiltonian is complex. Use complex64 or complex128."
        )
    return place


def normal(rng: np.random.Generator, shape: tuple[int, ...], dtype: str) -> np.ndarray:
    values = rng.standard_normal(shape)
    if dtype.startswith("complex"):
        return (values + 1j * rng.standard_normal(shape)) / np.sqrt(2)
    return values


def with_noise(dense: np.ndarray, noise: float, rng: np.random.Generator, dtype: str) -> np.ndarray:
    """Add random entries whose norm is `noise` times the tensor's."""
    size = noise * np.linalg.norm(dense) / np.sqrt(dense.size)
    return dense + size * normal(rng, dense.shape, dtype)


def site_tensors(
    space: Space,
    arrays: Sequence[np.ndarray],
    physical: Sequence[Index],
    charges: Sequence[int],
    place: Place,
) -> list[FlatArray]:
    """Flat arrays from the entries of dense ones that each site's charge allows."""
    tensors = []
    for site, (dense, inner) in enumerate(zip(arrays, inner_legs(shape_of(space)), strict=True)):
        order = physical[site].order
        legs = [
            Index(order, dense.shape[k], DUALS[k], charge=None if inner[k] else 0) for k in range(4)
        ]
        tensor = from_dense(
            dense,
            (*legs, physical[site]),
            charge=int(charges[site]),
            fermionic=space.fermionic,
            label=site if space.fermionic else None,
            project=True,
        )
        tensors.append(tensor.with_matrices(place.put(tensor.matrices)))
    return tensors


def neutral_peps(
    space: Space, arrays: Sequence[np.ndarray], physical: Index, place: Place, chi: int | str
) -> PEPS:
    """From arrays that end in the common leg `physical`."""
    arrays = [common_leg(space).cut(site, x) for site, x in enumerate(arrays)]
    legs, charges = site_legs(space, physical.order), site_charges(space, physical.order)
    return PEPS(space, site_tensors(space, arrays, legs, charges, place), chi)


def resize_sectors(dense: np.ndarray, axis: int, size: int, order: int) -> np.ndarray:
    """Cut or pad with zeros the end of each sector along an axis."""
    old = dense.shape[axis]
    if size == old:
        return dense
    sector, offset = np.divmod(np.arange(size), size // order)
    source = np.where(offset < old // order, sector * (old // order) + offset, old)
    return np.pad(dense, [(0, int(k == axis)) for k in range(dense.ndim)]).take(source, axis)


def crossing_signs(
    parities: Sequence[np.ndarray], order: Sequence[int], crossed: Sequence[tuple[int, int]] = ()
) -> np.ndarray:
    """The sign of each entry of a fermionic tensor, for bringing its legs into another order.

    The pairs of legs in `crossed` cross once more.
    """
    odd = np.ix_(*(p.astype(np.int8) for p in parities))
    pairs = [*crossed, *((a, b) for a, b in itertools.combinations(order, 2) if a > b)]
    crossings = np.zeros((), np.int8)
    for a, b in sorted(pairs, key=max):  # In this order, most of the sums are small.
        crossings = crossings ^ (odd[a] & odd[b])
    return np.broadcast_to(1 - 2 * crossings, [len(p) for p in parities])
