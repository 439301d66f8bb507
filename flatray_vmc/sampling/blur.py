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

from functools import partial
from typing import NamedTuple

import numpy as np

from flatray.backend import Array, Table, backend_of, compiled
from flatray.network.walk import Walk
from flatray_vmc.execution import Batch, choose_executor
from flatray_vmc.physics.connections import Connector
from flatray_vmc.physics.sums import on_backend
from flatray_vmc.sampling.local import Local, LocalValues, connect
from flatray_vmc.wavefunction.factored import Derivative, by_rows, times

_LARGEST_EXCESS = 1e24
"""Beyond it only those products matter, so their factors are scaled back into range."""


class Weighted(NamedTuple):
    values: np.ndarray
    """Local values (B, operators). The first is the energy."""
    weights: np.ndarray
    """Their expectation is 1. A sample of weight 0 has no valid derivatives."""
    derivatives: list[list[Derivative]]
    """In blocks of rows."""
    configs: Array
    """Placed like `Batch.held`."""


def _moved(walk: Walk, connector: Connector, slot: Array) -> Array:
    return backend_of(slot).xp.permute_dims(connect(walk, connector).moved(slot), (1, 0))


class Blur:
    def __init__(self, local: LocalValues, blur: float) -> None:
        self._blur, self._local = blur, local

    def __call__(self, origins: Batch, uniforms: np.ndarray, derivatives: bool = False) -> Weighted:
        """Samples near the configurations of `origins`, which stay."""
        batch, blur, reaches = origins, self._blur, [x for x in self._local.reaches if x.slots]
        if not blur or not reaches:
            values, _, blocks = self._local(batch, derivatives)
            return Weighted(values, np.ones(len(values)), blocks, batch.held)
        draws = uniforms / blur
        for reach in reaches:
            slot = np.floor(np.clip(draws / reach.share, -1, 1) * reach.slots).astype(np.int64)
            batch = batch.at(batch.run(_moved, reach.connector, slot))
            draws = draws - reach.share
        found = self._local(batch, derivatives)
        resolved = (1000 * float(np.finfo(batch.psi.working_dtype).eps)) ** -2
        if len(on_node := np.flatnonzero(~(found.excess < resolved))):
            found = Local(found.values.copy(), found.excess.copy(), [*map(list, found.derivatives)])
            for start in range(0, len(on_node), batch.size):
                self._mend(batch, found, on_node[start : start + batch.size])
        # A zero that no parameter lifts counts for nothing. Any other NaN is a fault.
        if (zero := ~np.isfinite(found.excess)).any():
            zero &= batch.log_abs() <= origins.log_abs() - 10  # A hot chain may stand on one too.
        weights = np.where(zero, 0, 1 / (1 + blur * found.excess))
        values = np.where(zero[:, None], 0, found.values)
        return Weighted(values, weights, found.derivatives, batch.held)

    def _mend(self, batch: Batch, found: Local, on_node: np.ndarray) -> None:
        """Put nudged samples in place of those with the numbers `on_node`: at most a piece."""
        executor = choose_executor(batch.psi.nudged, batch.executor.kernels)
        rows = executor.filled(on_node, min(len(batch), batch.size))
        again = self._local(Batch(executor, batch.configs[rows]), any(found.derivatives))
        scale = np.sqrt(_LARGEST_EXCESS / np.maximum(again.excess, _LARGEST_EXCESS))
        found.values[on_node] = (again.values * scale[:, None])[: len(on_node)]
        found.excess[on_node] = (again.excess * scale**2)[: len(on_node)]
        if any(found.derivatives):
            factors, (slices,) = Table(scale), again.derivatives
            slices = [times(s, on_backend(factors, s.values)) for s in slices]
            _replace_rows(found.derivatives, on_node, slices)


def _replace_rows(blocks: list[list[Derivative]], rows: np.ndarray, new: list[Derivative]) -> None:
    """The first rows of `new` take the place of `rows`, which count through all blocks."""
    lengths = [block[0].values.shape[0] for block in blocks]
    sources = np.concatenate([np.arange(length) for length in lengths])
    sources[rows] = np.repeat(lengths, lengths)[rows] + np.arange(len(rows))
    table, end = Table(sources), 0

    def patched(start: int, old: Array, new: Array) -> Array:
        new = new if backend_of(new) is backend_of(old) else backend_of(old).like(new, old)
        return _taken_from_both(old, new, on_backend(table, old), start)

    for block, length in zip(blocks, lengths, strict=True):
        start, end = end, end + length
        if (sources[start:end] >= length).any():
            block[:] = [by_rows(partial(patched, start), *x) for x in zip(block, new, strict=True)]


@compiled(3)
def _taken_from_both(old: Array, new: Array, sources: Array, start: int) -> Array:
    backend = backend_of(old)
    both = backend.xp.concat([old, backend.astype(new, backend.dtype_name(old))])
    return backend.take(both, sources[start : start + old.shape[0]], 0)
