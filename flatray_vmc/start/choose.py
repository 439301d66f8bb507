"""The start state: several simple updates, of which the lowest sampled energy wins."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from flatray.backend import Place
from flatray_vmc.parallel import world
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.start.gates import BondHamiltonian
from flatray_vmc.start.patterns import all_patterns, pinned_pattern
from flatray_vmc.start.selection import select_by_energy
from flatray_vmc.start.tensors import (
    checked_bond_dim,
    checked_seed,
    neutral_peps,
    physical_leg,
    with_noise,
)
from flatray_vmc.start.update import Evolution, Stage
from flatray_vmc.start.warm import random_peps
from flatray_vmc.states.peps import PEPS
from flatray_vmc.validation import real_number, whole_number

SEARCH_BOND_DIM = 4
SEARCH = (Stage(0.1, 8, pinned=True), Stage(0.1, 16), Stage(0.04, 6), Stage(0.015, 4))
GROWTH = (Stage(0.1, 6), Stage(0.04, 6), Stage(0.015, 4))


def simple_update(
    hamiltonian: Hamiltonian,
    *,
    bond_dim: int,
    chi: int | str = "auto",
    seed: int = 0,
    backend: str = "numpy",
    dtype: str | None = None,
    device: Any = None,
    symmetry: int | None = None,
    pinning: Mapping[str, Any] | None = None,
    starts: int | None = None,
    noise: float = 0.01,
    callback: Callable[[], object] | None = None,
) -> PEPS:
    """A PEPS near the ground state, to start the optimisation from.

    Several patterns of charge and spin evolve in imaginary time under the nearest-neighbour terms,
    at a bond dimension of about 4. The one of lowest sampled energy then evolves on to `bond_dim`.

    Args:
        dtype: float32 unless given, or complex64 for a complex Hamiltonian.
        symmetry: the order g of the tensors' Z_g symmetry: 2 for fermions and 1 (dense) for spins
            unless given.
        pinning: the pattern to start from, in place of the usual ones: `{"stripes": distance}`, or
            `{"mu": ..., "h": ...}` for the term -sum mu n - sum h Sz. It is released halfway.
        starts: how many to try, going round the patterns with new random numbers.
        noise: the relative size of the random entries added last, so that all have a gradient.
        callback: called on all ranks between pieces of work.
    """
    if not isinstance(hamiltonian, Hamiltonian):
        raise TypeError(f"Expected a Hamiltonian, not {hamiltonian!r}. Use Hamiltonian(operator).")
    space, seed = hamiltonian.space, checked_seed(seed)
    place = Place(backend, dtype or ("float32" if hamiltonian.is_real else "complex64"), device)
    if not hamiltonian.is_real and not place.dtype.startswith("complex"):
        raise ValueError(
            f"dtype={dtype!r} is real, but the Hamiltonian is complex. Use complex64 or complex128."
        )
    physical = physical_leg(space, symmetry)
    order = physical.order
    bond_dim = checked_bond_dim(bond_dim, order)
    noise = real_number("noise", noise, allow_zero=True)
    random_peps(space, bond_dim=order, chi=chi, symmetry=order)  # Checks chi before the work.
    bonds = BondHamiltonian(hamiltonian)
    if pinning is None:
        patterns = all_patterns(space, order)
    else:
        patterns = [pinned_pattern(space, pinning, bonds.scale)]
    count = max(2, len(patterns)) if starts is None else whole_number("starts", starts, 1, 1024)
    patterns = list(itertools.islice(itertools.cycle(patterns), count))
    callback = callback or (lambda: None)

    def finished(start: int, where: Place, chi: int | str) -> PEPS:
        # Processors may round differently, and the evolution magnifies that.
        arrays = world().broadcast(evolution.ensemble.arrays(start))
        rng = np.random.default_rng(seed)
        arrays = [with_noise(x, noise, rng, where.dtype) for x in arrays]
        return neutral_peps(space, arrays, physical, where, chi)

    search_dim = min(bond_dim, SEARCH_BOND_DIM + -SEARCH_BOND_DIM % order)
    generators = np.random.default_rng(seed).spawn(count)
    evolution = Evolution(bonds, physical, patterns, generators, search_dim)
    evolution.run(SEARCH, callback)
    host = Place("numpy", "float64" if hamiltonian.is_real else "complex128")
    candidates = [finished(start, host, "auto") for start in range(count)]
    # Half the usual chi is enough to rank them.
    candidates = [x.with_chi(2 * search_dim) if x.truncates else x for x in candidates]
    evolution.keep([select_by_energy(candidates, hamiltonian, seed, callback)], bond_dim)
    if bond_dim > search_dim:
        evolution.run(GROWTH, callback)
    return finished(0, place, chi)
