"""Samples moved one step off the chains, with the weights that undo the move.

A configuration of tiny amplitude beside one of large amplitude adds as much to the gradient as any,
but |psi|^2 hardly ever draws it. So each sample tries, with probability `blur`, one of the M slots
of the Hamiltonian's connections, and moves if the slot is in use. H is Hermitian, so x is then
drawn with probability |psi(x)|^2 / w(x), where

    1 / w(x) = 1 + blur / M * sum over connected x' of (|psi(x') / psi(x)|^2 - 1).

The local energy needs these same ratios. No weight exceeds 1 / (1 - blur), on any lattice.
"""

from typing import Any, NamedTuple

import numpy as np

from flatray.backend import Array, backend_of, to_numpy
from flatray.network.walk import Slice, Walk
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.physics.connections import Connector
from flatray_vmc.sampling.local import connect, precision_of
from flatray_vmc.states.batch import Batch
from flatray_vmc.states.callbacks import in_double


class Weighted(NamedTuple):
    energies: np.ndarray
    weights: np.ndarray
    """Their expectation is 1. A sample of weight 0 has no valid derivatives."""
    derivatives: list[Slice]


def _moved(walk: Walk, connector: Connector, slot: Array) -> Array:
    return backend_of(slot).xp.permute_dims(connect(walk, connector).moved(slot), (1, 0))


def _evaluated(walk: Walk, connector: Connector, batched: Any) -> tuple[Array, Array, list[Slice]]:
    connections, precision = connect(walk, connector), precision_of(walk)
    ratios, slices = walk.evaluate(connections.changes(), derivatives=True)
    return (
        connections.local_values(ratios, precision),
        connections.excess(ratios, precision),
        slices,
    )


def blurred_samples(
    origins: Batch, hamiltonian: Hamiltonian, blur: float, uniforms: np.ndarray
) -> Weighted:
    """Local energies and log-derivatives near the configurations of `origins`, which stay."""
    batch, connector = origins, hamiltonian.connector
    slots = sum(connector.slots_by_group)
    if blur:
        slot = np.minimum(uniforms / blur * slots, slots).astype(np.int64)
        batch = origins.at(to_numpy(origins.run(_moved, connector, slot)).astype(np.int64))
    energies, excess, derivatives = batch.run(_evaluated, connector)
    energies = (connector.diagonal(batch.configs) + in_double(energies))[:, 0]
    # A move may land on a zero, and that sample counts for nothing. Any other NaN is a fault.
    zero = ~((excess := in_double(excess)) < 1e24)
    if zero.any():
        zero &= batch.log_abs() < origins.log_abs() - 10
    weights = np.where(zero, 0, 1 / (1 + blur / max(1, slots) * excess))
    return Weighted(np.where(zero, 0, energies), weights, derivatives)
