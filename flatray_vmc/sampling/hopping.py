"""Walkers that hop in continuous imaginary time, under the fixed-node Hamiltonian of a state.

With G(x, x') = Re[H(x, x') psi(x') / psi(x)] for x' other than x, a walker at x hops to x' at the
rate -G where G is negative. A positive G would change its sign, and goes onto the diagonal instead.
Between hops its weight changes as exp(-time * local energy). The weighted walkers then approach
psi(x) phi(x), where phi is the lowest state of that Hamiltonian (ten Haaf, van Bemmel, van Leeuwen,
van Saarloos and Ceperley, 1995). Taking the real part fixes the phases of a complex state.

Where psi is far too small, both the total rate B and -E_local are huge, and that weight has an
infinite variance. So the waiting time is drawn with the rate R = B + E_local - E instead, for an E
near the energy. The weight then changes as exp(-time * E), and by B / R in each hop. For any other
R the formulas below are exact too.
"""

from typing import NamedTuple

import numpy as np

from flatray.backend import Array, backend_of, to_numpy
from flatray.network.walk import Walk
from flatray_vmc.execution import Batch
from flatray_vmc.physics.connections import Connector
from flatray_vmc.sampling.local import connect
from flatray_vmc.sampling.sampler import MarkovChains, NumericalFault
from flatray_vmc.sampling.streams import Stream
from flatray_vmc.wavefunction import State

_SLOWEST = 0.05
"""Hops per slice. E is only an estimate, so R could else come out zero or negative."""


class Population(NamedTuple):
    """A row for each walker. Every rank holds all of them."""

    configs: np.ndarray
    targets: np.ndarray
    """Where each will hop next. When it does is drawn apart, as waiting has no memory."""
    energies: np.ndarray
    rates: np.ndarray


def _hop(walk: Walk, connector: Connector, uniforms: Array) -> tuple[Array, Array, Array]:
    """The local energy without its diagonal, the total rate, and a target drawn by the rates."""
    backend, connections = backend_of(uniforms), connect(walk, connector)
    xp, ratios = backend.xp, walk.evaluate(connections.changes()).ratios
    terms = xp.concat([x.weights * r for x, r in zip(connections.listed(), ratios, strict=True)])
    terms = xp.real(terms) if backend.is_complex(terms) else terms
    ends = xp.cumulative_sum(xp.where(terms < 0, -terms, xp.zeros_like(terms)), axis=0)
    passed = backend.astype(ends <= uniforms * ends[-1, :], backend.dtype_name(walk.states[0]))
    targets = xp.permute_dims(connections.moved(xp.sum(passed, axis=0)), (1, 0))
    return xp.sum(terms, axis=0), ends[-1, :], targets


class Hopping:
    def __init__(self, sampler: MarkovChains, psi: State) -> None:
        self._sampler, self._psi, self._connector = sampler, psi, sampler.hamiltonian.connector

    def at(self, configs: np.ndarray, uniforms: np.ndarray) -> Population:
        def work(batch: Batch, rows: np.ndarray) -> np.ndarray:
            zero, diagonal = np.zeros(len(batch)), self._connector.diagonal(batch.configs)
            found = zero, zero, batch.configs
            if self._connector.groups:
                found = batch.run(_hop, self._connector, uniforms[rows])
            energies, rates, targets = map(to_numpy, found)
            return np.column_stack([energies + diagonal[:, 0].real, rates, targets])

        found = self._sampler.for_each(self._psi, configs, work, 2 + configs.shape[1])
        energies, rates, targets = found[:, 0].copy(), found[:, 1].copy(), found[:, 2:]
        return Population(configs.copy(), np.nan_to_num(targets).astype(np.uint8), energies, rates)

    def advance(
        self, walkers: Population, time: float, energy: float, stream: Stream
    ) -> tuple[np.ndarray, int]:
        """Moves them in place. Returns the logarithms of their weights, and the number of hops."""
        count = len(walkers.rates)
        left, logs, active = np.full(count, time), np.zeros(count), np.arange(count)
        hops = refused = rounds = 0
        while len(active):
            waits, picks = stream.uniforms(rounds := rounds + 1, range(count), 2)[active].T
            rates, energies = walkers.rates[active], walkers.energies[active]
            drawn = np.maximum(rates + energies - energy, np.minimum(rates, _SLOWEST / time))
            drawn[rates == 0] = 0
            with np.errstate(divide="ignore", invalid="ignore"):
                waits = np.fmin(-np.log1p(-waits) / drawn, left[active])
            logs[active] -= waits * (rates + energies - drawn)
            left[active] -= waits
            active, picks = active[hopping := left[active] > 0], picks[hopping]
            logs[active] += np.log(rates[hopping] / drawn[hopping])
            new = self.at(walkers.targets[active], picks)
            # A ratio of rounding errors can lead onto a node. That walker stays, and draws again.
            sound = np.isfinite(new.energies + new.rates)
            walkers.targets[active] = walkers.configs[active]
            for own, found in zip(walkers, new, strict=True):
                own[active[sound]] = found[sound]
            hops, refused = hops + len(active), refused + int((~sound).sum())
            if refused > max(8, hops // 100):
                raise NumericalFault(
                    f"{refused} of {hops} hops met a local energy that is not finite, as at "
                    f"{new.configs[sound.argmin()].tolist()}. Use float64 or a larger chi."
                )
        return logs, hops
