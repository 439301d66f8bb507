"""Samples moved one step off the chains, with the weights that undo the move.

A configuration of tiny amplitude beside one of large amplitude adds as much to the gradient as any,
but |psi|^2 hardly ever draws it. So each sample tries, with probability `blur`, one of the M slots
of the Hamiltonian's connections, and moves if the slot is in use. H is Hermitian, so x is then
drawn with probability |psi(x)|^2 / w(x), where

    1 / w(x) = 1 + blur / M * sum over connected x' of (|psi(x') / psi(x)|^2 - 1).

The local energy needs these same ratios. No weight exceeds 1 / (1 - blur), on any lattice.
"""

from typing import NamedTuple

import numpy as np

from flatray.backend import to_numpy
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.states.protocol import Slice, State, Walk


class Weighted(NamedTuple):
    energies: np.ndarray
    weights: np.ndarray
    """Their expectation is 1. A sample of weight 0 has no valid derivatives."""
    derivatives: list[Slice]


def blurred_samples(
    psi: State, walk: Walk, hamiltonian: Hamiltonian, blur: float, uniforms: np.ndarray
) -> Weighted:
    """Local energies and log-derivatives near the configurations of `walk`, which stay."""
    origins = walk.configs
    if blur:
        walk = psi.walk(_moved(origins, hamiltonian, uniforms / blur))
    energies, connections = hamiltonian.connections(walk.configs)
    ratios, derivatives = walk.evaluate([c[:2] for c in connections], derivatives=True)
    excess, slots = np.zeros(len(origins)), max(1, sum(len(c.weights) for c in connections))
    for connection, ratio in zip(connections, ratios, strict=True):
        energies = energies + (connection.weights * ratio).sum(axis=0)
        excess += ((connection.weights != 0) * (abs(ratio) ** 2 - 1)).sum(axis=0)
    # A move may land on a zero, and that sample counts for nothing. Any other NaN is a fault.
    zero = ~(excess < 1e24)
    if zero.any():
        new, old = (to_numpy(psi.log_amplitude(x)[1]) for x in (walk.configs, origins))
        zero &= new < old - 10
    weights = np.where(zero, 0, 1 / (1 + blur / slots * excess))
    return Weighted(np.where(zero, 0, energies), weights, derivatives)


def _moved(configs: np.ndarray, hamiltonian: Hamiltonian, draws: np.ndarray) -> np.ndarray:
    """A draw below 1 picks a slot."""
    connections, configs = hamiltonian.connections(configs)[1], configs.copy()
    slot = (draws * sum(len(c.weights) for c in connections)).astype(np.int64)
    for sites, states, _ in connections:
        (samples,) = np.nonzero((slot >= 0) & (slot < len(states)))
        configs[samples[:, None], list(sites)] = states[slot[samples], samples]
        slot -= len(states)
    return configs
