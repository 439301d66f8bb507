"""Samples moved one step off the chains, with the weights that undo the move.

A configuration of tiny amplitude beside one of large amplitude adds as much to the variance and to
the gradient as any, but |psi|^2 hardly ever draws it. So each sample tries, with probability
`blur`, one of the M slots of the Hamiltonian's connections, and moves if the slot is in use. H is
Hermitian, so x is then drawn with probability |psi(x)|^2 / w(x), where

    1 / w(x) = 1 + blur / M * sum over connected x' of (|psi(x') / psi(x)|^2 - 1).

The local energy needs these same ratios. No weight exceeds 1 / (1 - blur), on any lattice.
Where H has no connections some are added, and observables add theirs; see `LocalValues`.

On a node of psi, w is zero and the local energy and the derivatives are infinite. What counts is
their products with sqrt(w), and those are smooth in the parameters. So such a sample is evaluated
again in a state that is nudged off the node.
"""

from typing import NamedTuple

import numpy as np

from flatray.backend import Array, backend_of, to_numpy, wants_static_shapes
from flatray.network.walk import Walk
from flatray_vmc.physics.connections import Connector
from flatray_vmc.sampling.local import Local, LocalValues, connect
from flatray_vmc.states.batch import Batch, find_machine
from flatray_vmc.states.factored import Derivative, by_rows, times

_LARGEST_EXCESS = 1e24
"""Beyond it only those products matter, so their factors are scaled back into range."""


class Weighted(NamedTuple):
    values: np.ndarray
    """Local values (B, operators). The first is the energy."""
    weights: np.ndarray
    """Their expectation is 1. A sample of weight 0 has no valid derivatives."""
    derivatives: list[Derivative]
    configs: np.ndarray


def _moved(walk: Walk, connector: Connector, slot: Array) -> Array:
    return backend_of(slot).xp.permute_dims(connect(walk, connector).moved(slot), (1, 0))


class Blur:
    def __init__(self, local: LocalValues, blur: float) -> None:
        self._blur, self._local = blur, local

    def __call__(self, origins: Batch, uniforms: np.ndarray, derivatives: bool = False) -> Weighted:
        """Samples near the configurations of `origins`, which stay."""
        batch, blur, reaches = origins, self._blur, [x for x in self._local.reaches if x.slots]
        if not blur or not reaches:
            values, _, slices = self._local(batch, derivatives)
            return Weighted(values, np.ones(len(values)), slices, batch.configs)
        draws = uniforms / blur
        for reach in reaches:
            slot = np.floor(np.clip(draws / reach.share, -1, 1) * reach.slots).astype(np.int64)
            batch = batch.at(to_numpy(batch.run(_moved, reach.connector, slot)).astype(np.int64))
            draws = draws - reach.share
        found = self._local(batch, derivatives)
        resolved = (1000 * float(np.finfo(batch.psi.working_dtype).eps)) ** -2
        if (on_node := ~(found.excess < resolved)).any():
            found = self._beside_nodes(batch, found, on_node)
        # A zero that no parameter lifts counts for nothing. Any other NaN is a fault.
        if (zero := ~np.isfinite(found.excess)).any():
            zero &= batch.log_abs() < origins.log_abs() - 10
        weights = np.where(zero, 0, 1 / (1 + blur * found.excess))
        values = np.where(zero[:, None], 0, found.values)
        return Weighted(values, weights, found.derivatives, batch.configs)

    def _beside_nodes(self, batch: Batch, found: Local, on_node: np.ndarray) -> Local:
        psi, count, (rows,) = batch.psi.nudged, len(on_node), np.nonzero(on_node)
        machine = batch.machine and find_machine(psi, "auto")
        if machine is None and wants_static_shapes(psi.parameters):  # One of two shapes.
            few = min(count, max(16, count // 16))
            rows = np.resize(rows, few if len(rows) <= few else count)
        again = self._local(Batch(psi, batch.configs[rows], machine), bool(found.derivatives))
        scale = np.sqrt(_LARGEST_EXCESS / np.maximum(again.excess, _LARGEST_EXCESS))
        source = np.where(on_node, count + np.cumsum(on_node) - 1, np.arange(count))

        def patched(old: Array, new: Array) -> Array:
            backend = backend_of(old)
            both = backend.xp.concat([old, backend.like(new, old, backend.dtype_name(old))])
            return backend.take(both, backend.like(source, old), 0)

        slices = [times(s, backend_of(s.values).like(scale, s.values)) for s in again.derivatives]
        return Local(
            patched(found.values, again.values * scale[:, None]),
            patched(found.excess, again.excess * scale**2),
            [by_rows(patched, *pair) for pair in zip(found.derivatives, slices, strict=True)],
        )
