"""A state of one sector as the start for another, such as that with one more particle.

Ladder operators on a few sites lead there. If the tensors' charges allow it, the same tensors may
also just be read in the new sector, which suits a state with broken symmetry. The lowest wins.
"""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from flatray.backend import place_of, to_numpy
from flatray_vmc.physics import Hamiltonian, Space
from flatray_vmc.start.applied import change_of, with_matrices
from flatray_vmc.start.choose import NOISE, checked_threads
from flatray_vmc.start.selection import select_by_energy
from flatray_vmc.start.tensors import checked_seed, with_noise
from flatray_vmc.states import PEPS, GraphState, State
from flatray_vmc.states.on_peps import OnPEPS
from flatray_vmc.wavefunction.subclasses import overrides
from flatray_vmc.wrappers import Jastrow, rewrapped, unwrapped

_TRIES = 8


def in_sector(
    psi: State, hamiltonian: Hamiltonian, *, seed: int = 0, threads: int | None = None
) -> Any:
    """A start for `hamiltonian`, from a state that has other values of the fixed numbers.

    The result has the tensors and the Jastrow factor of `psi`, without its neural network or its
    symmetries. It is no eigenstate there, so optimise it.
    """
    if not isinstance(hamiltonian, Hamiltonian) or not isinstance(psi, State):
        raise TypeError("in_sector takes a state, and then a Hamiltonian.")
    space, old, seed = hamiltonian.space, psi.space, checked_seed(seed)
    if not is_movable(old, space):
        raise ValueError(
            f"The state is on {old}, and cannot move to {space}. Give both the same lattice and "
            "sites, and fix the same kinds of numbers."
        )
    inner, wrappers = unwrapped(psi)
    network = inner.peps if isinstance(inner, OnPEPS) else inner
    if not isinstance(network, PEPS | GraphState) or overrides(network, "log_amplitude"):
        raise TypeError(
            f"Only a tensor network moves to another sector, and not a {type(inner).__name__}."
        )
    factors = [x for x in wrappers if isinstance(x, Jastrow)]
    if space == old:
        return rewrapped(network, factors)
    rng = np.random.default_rng(seed)
    states = [_led_to(space, network, rng) for _ in range(_TRIES)]
    settings, arrays = network.to_record()
    charges = [sum(x.to_record()[0]["site_charges"]) for x in (network, states[0])]
    if (charges[0] - charges[1]) % settings["order"] == 0:
        states.append(type(network).from_record(space, settings, arrays, network.amplitude_place))
    states = [rewrapped(x, factors) for x in states]
    even = np.ones((len(states), space.n_sites, space.dim))
    threads = checked_threads(threads)
    return states[select_by_energy(states, even, hamiltonian, seed, threads, lambda: None)]


def is_movable(old: Space, new: Space) -> bool:
    """Whether the two differ at most in the values of their fixed numbers."""
    return old.lattice == new.lattice and old.same_sites(new) and [*old.fixed] == [*new.fixed]


def _led_to(space: Space, psi: Any, rng: np.random.Generator) -> Any:
    """By operators on sites in a random order, each of which brings the numbers closer."""
    while psi.space != space:
        before = psi
        for site in rng.permutation(space.n_sites).tolist():
            if (matrix := _best_operator(psi.space, space, site)) is not None:
                psi = with_matrices(psi, {site: matrix})
        if psi is before:
            raise ValueError(
                f"No operator of the sites leads from {psi.space} towards {space}. Give the site a "
                "ladder operator, or make a new start."
            )
    # The operators leave some local states without an amplitude.
    place, slices = place_of(psi.parameters), map(to_numpy, psi.slices())
    noisy = [with_noise(x, NOISE, rng, place.dtype).ravel() for x in slices]
    return psi.with_parameters(place.put(np.concatenate(noisy)))


def _best_operator(old: Space, new: Space, site: int) -> np.ndarray | None:
    missing = np.subtract(new.label, old.label)
    best, least = None, abs(missing).sum()
    for given in old.sites[site].operators.values():
        for matrix in (np.asarray(given), np.conj(given).T):
            with contextlib.suppress(ValueError):  # It has no one change of the numbers.
                steps = [change_of(matrix, x, None, "") for x in old.numbers[site].T]
                left = np.abs(missing[: len(steps)] - steps).sum()
                if old.parity is not None:
                    left += (missing[-1] + change_of(matrix, old.counted[site], 2, "")) % 2
                if left < least:
                    best, least = matrix, left
    return best
