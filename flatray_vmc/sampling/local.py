"""Local values of operators, O_loc(x) = <x|O|psi> / <x|psi>."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from flatray.backend import Array, backend_of
from flatray.network.walk import Group, Slice, Walk
from flatray_vmc.physics import Observable, Operator, Space
from flatray_vmc.physics.connections import Connections, Connector
from flatray_vmc.states.batch import Batch
from flatray_vmc.states.callbacks import in_double


class Local(NamedTuple):
    values: np.ndarray
    """(B, operators)"""
    excess: np.ndarray
    """The sum of |psi(new) / psi|^2 - 1 over the connections of the first `Operator`, (B,)."""
    derivatives: list[Slice]


def precision_of(walk: Walk) -> str:
    return backend_of(walk.like).dtype_name(walk.like)


def connect(walk: Walk, connector: Connector) -> Connections:
    return connector.connect(backend_of(walk.like).xp.stack(walk.states), precision_of(walk))


def _evaluated(walk: Walk, shared: tuple[Connector, bool], batched: Any) -> Local:
    """Without the diagonal."""
    connections, precision = connect(walk, shared[0]), precision_of(walk)
    ratios, slices = walk.evaluate(connections.changes(), derivatives=shared[1])
    values = connections.local_values(ratios, precision)
    return Local(values, connections.excess(ratios, precision), slices)


def _ratios(walk: Walk, groups: Sequence[Group], states: Sequence[Array]) -> list[Array]:
    """The batch axis comes first, in `states` (B, K, k) and in the results (B, K)."""
    xp = backend_of(walk.like).xp
    changes = [(g, xp.permute_dims(x, (1, 0, 2))) for g, x in zip(groups, states, strict=True)]
    return [xp.permute_dims(x, (1, 0)) for x in walk.evaluate(changes).ratios]


class LocalValues:
    """Of some operators, of which at least one is an `Operator`.

    A change that several of them make is evaluated once. An observable of another
    class finds its own connections, on the host.
    """

    def __init__(self, space: Space, operators: Sequence[Observable]) -> None:
        self._space, self._operators = space, operators
        self._own = [k for k, x in enumerate(operators) if isinstance(x, Operator)]
        self._others = {k: x for k, x in enumerate(operators) if not isinstance(x, Operator)}
        own: Any = [operators[k] for k in self._own]
        # A single operator has its connector already.
        alone = len(own) == 1 and own[0].space.conserved == space.conserved
        self._connector = own[0].connector if alone else Connector(space, [x.terms for x in own])

    @cached_property
    def slots(self) -> dict[Group, int]:
        """How many ratios each group of sites needs."""
        slots = dict(zip(self._connector.groups, self._connector.slots_by_group, strict=True))
        for observable in self._others.values():
            for sites, states, _ in observable.connections(self._space.example)[1]:
                slots[sites] = slots.get(sites, 0) + len(states)
        return slots

    @property
    def bytes_per_sample(self) -> int:
        """The memory of one configuration's connections and their ratios."""
        of_slots = sum(count * (32 * len(sites) + 64) for sites, count in self.slots.items())
        return of_slots + 32 * sum(len(getattr(x, "terms", ())) + 2 for x in self._operators)

    def __call__(self, batch: Batch, derivatives: bool = False) -> Local:
        """The values are in double precision, on the host."""
        values, excess, slices = batch.run(_evaluated, (self._connector, derivatives))
        values = self._connector.diagonal(batch.configs) + in_double(values)
        return Local(self._with_others(batch, values), in_double(excess), slices)

    def _with_others(self, batch: Batch, values: np.ndarray) -> np.ndarray:
        if not self._others:
            return values
        found = dict(zip(self._own, values.T, strict=True))
        rows = {k: x.connections(batch.configs) for k, x in self._others.items()}
        listed = [c for _, connections in rows.values() for c in connections]
        groups, states = [tuple(c[0]) for c in listed], [c[1].swapaxes(0, 1) for c in listed]
        ratios = iter(batch.run(_ratios, groups, states) if listed else ())
        for k, (diagonal, connections) in rows.items():
            parts = ((weights * in_double(next(ratios)).T).sum(0) for _, _, weights in connections)
            found[k] = sum(parts, diagonal)
        return np.stack([found[k] for k in sorted(found)], axis=1)
