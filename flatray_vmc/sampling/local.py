"""Local values of operators, O_loc(x) = <x|O|psi> / <x|psi>."""

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from flatray.backend import Array, backend_of
from flatray.network.walk import Group, Walk
from flatray.sites import Site
from flatray_vmc.execution import Batch
from flatray_vmc.physics import Observable, Operator, SiteOperators
from flatray_vmc.physics.connections import Connections, Connector
from flatray_vmc.physics.terms import Factor, Terms, move_of
from flatray_vmc.sampling.moves import open_bonds, pairs_within_terms
from flatray_vmc.wavefunction.callbacks import in_double
from flatray_vmc.wavefunction.factored import Derivative


class Local(NamedTuple):
    values: np.ndarray
    """(B, operators)"""
    excess: np.ndarray
    """The mean of |psi(new) / psi|^2 - 1 over a slot drawn from `LocalValues.reaches`, (B,)."""
    derivatives: list[list[Derivative]]
    """In blocks of rows."""


def precision_of(walk: Walk) -> str:
    return backend_of(walk.like).dtype_name(walk.like)


def connect(walk: Walk, connector: Connector) -> Connections:
    return connector.connect(backend_of(walk.like).xp.stack(walk.states), precision_of(walk))


def _evaluated(walk: Walk, shared: tuple[Connector, bool], batched: Any) -> tuple[Any, Any]:
    """The values without the diagonal and the excess; and the derivatives."""
    connections, precision = connect(walk, shared[0]), precision_of(walk)
    ratios, slices = walk.evaluate(connections.changes(), derivatives=shared[1])
    values = connections.local_values(ratios, precision)
    return (values, connections.excess(ratios, precision)), slices


def _ratios(walk: Walk, groups: Sequence[Group], states: Sequence[Array]) -> list[Array]:
    """The batch axis comes first, in `states` (B, K, k) and in the results (B, K)."""
    xp = backend_of(walk.like).xp
    changes = [(g, xp.permute_dims(x, (1, 0, 2))) for g, x in zip(groups, states, strict=True)]
    return [xp.permute_dims(x, (1, 0)) for x in walk.evaluate(changes).ratios]


def _steps(site: Site) -> dict[Any, np.ndarray]:
    """A site's smallest changes, in one direction."""
    if names := [*site.modes.values()] or ["s-"] * site.has_spin:
        return {name: site.operators[name] for name in names}
    unit, pairs = np.eye(site.dim), itertools.combinations(range(site.dim), 2)
    return {(s, other): np.outer(unit[s], unit[other]) for s, other in pairs}


def _probes(hamiltonian: Operator) -> Operator:
    """Flips or exchanges on sites, bonds and pairs within a term, where H makes no such change.

    It may conserve more than its space does, such as a constraint that a penalty enforces. A state
    leaks a little into the other sectors, where neither the walkers nor its connections lead.
    """
    space, moved = hamiltonian.space, set(hamiltonian.connector.groups)
    o, pairs = SiteOperators(space), pairs_within_terms(hamiltonian)
    steps = list(map(_steps, space.kinds))

    def flip(site: int) -> Operator:
        down = sum(map(abs, steps[space.kind_of[site]].values()))
        return o.matrix(site, np.maximum(down, np.transpose(down)))

    def exchanges(i: int, j: int) -> Iterable[Operator]:
        ours, theirs = (steps[space.kind_of[site]] for site in (i, j))
        shared = (key for key in ours if key in theirs)
        return (o.matrix(i, ours[key].conj().T) * o.matrix(j, theirs[key]) for key in shared)

    if not space.counts:
        bonds = sorted({*pairs, *(open_bonds(space) if space.fermionic else ())})
        groups = (x for x in (*((i,) for i in range(space.n_sites)), *bonds) if x not in moved)
        return Operator.sum(space, (math.prod(map(flip, sites)) for sites in groups))
    parts = (x for bond in sorted({*open_bonds(space), *pairs} - moved) for x in exchanges(*bond))
    return (one_way := Operator.sum(space, parts)) + one_way.adjoint()


def _leaks(hamiltonian: Operator) -> Operator:
    """The smallest changes of the conserved numbers that the space leaves free.

    Many directions of a network lead into those sectors. While few samples lie there, a step takes
    those directions for free, and fits its noise with them.
    """
    space = hamiltonian.space
    if (free := getattr(hamiltonian, "free_numbers", None)) is None:
        return Operator(space, {})
    o, steps = SiteOperators(space), [[*map(abs, _steps(x).values())] for x in space.kinds]

    def leak(sites: Group, old: Any, new: Any) -> np.ndarray:
        """Whether changes of these sites' states (..., k) do so."""
        at = np.array(sites)
        stays = (space.sector_labels(at, old) == space.sector_labels(at, new)).all(axis=-1)
        return stays & free.differ((free.values[at, new] - free.values[at, old]).sum(axis=-2))

    def on_site(i: int) -> Operator:
        down, states = sum(steps[space.kind_of[i]]), np.arange(space.sites[i].dim)[:, None]
        near = np.linalg.matrix_power(down + np.transpose(down) + np.eye(len(states)), 2) != 0
        return o.matrix(i, 1.0 * (near & leak((i,), states, states[:, None])))

    def on_bond(i: int, j: int) -> Iterable[Operator]:
        ours, theirs = (steps[space.kind_of[site]] for site in (i, j))
        for a, b in itertools.product(ours, [*theirs, *(x.T for x in theirs)]):
            ends = np.array([*itertools.product(np.argwhere(a), np.argwhere(b))]).reshape(-1, 2, 2)
            if leak((i, j), ends[..., 0], ends[..., 1]).all():
                yield o.matrix(i, a) * o.matrix(j, b)

    one_way = Operator.sum(space, (x for bond in open_bonds(space) for x in on_bond(*bond)))
    return Operator.sum(space, map(on_site, range(space.n_sites))) + one_way + one_way.adjoint()


def _further_moves(hamiltonian: Operator, operators: Iterable[Operator]) -> Operator:
    """The moves that only some operators make, in both directions and wherever they can act."""
    sites, moves = hamiltonian.space.sites, {move_of(t) for x in operators for t in x.terms}
    moves -= {(), *map(move_of, hamiltonian.terms)}

    def factor(site: int, flip: int) -> Factor:
        dim = sites[site].dim
        return Factor(site, flip, tuple(int(state ^ flip < dim) for state in range(dim)))

    terms: Terms = {tuple(factor(*part) for part in move): 1 for move in sorted(moves)}
    return Operator(hamiltonian.space, terms)


class Reach(NamedTuple):
    """Some connections, and the share of blurred samples that try one of their slots."""

    connector: Connector
    share: float

    @property
    def slots(self) -> int:
        return sum(self.connector.slots_by_group)


class LocalValues:
    """Of a Hamiltonian and of further operators. A change that several make is evaluated once.

    An observable that is no `Operator` finds its own connections, on the host.
    """

    def __init__(
        self, hamiltonian: Operator, others: Sequence[Observable] = (), probing: bool = True
    ) -> None:
        """Without `probing`, the values cost less, but cannot serve blurred samples."""
        self._space = space = hamiltonian.space
        self._operators = operators = [hamiltonian, *others]
        self._own = {k: x for k, x in enumerate(operators) if isinstance(x, Operator)}
        self._others = {k: x for k, x in enumerate(operators) if k not in self._own}
        probes = _probes(hamiltonian) + _leaks(hamiltonian) if probing else Operator(space, {})
        widened = hamiltonian + probes if probes.terms else hamiltonian
        further = _further_moves(widened, self._own.values())
        self.reaches = [Reach(widened.connector, 1.0)]
        """The connections over which `Local.excess` runs."""
        if further.connector.groups:
            self.reaches = [Reach(widened.connector, 0.75), Reach(further.connector, 0.25)]
        first, last = (reach.share / max(1, reach.slots) for reach in (self.reaches * 2)[:2])
        terms = [further.terms, probes.terms, *(x.terms for x in self._own.values())]
        self._connector = Connector(space, terms, (last, first, first))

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
        pieces = batch.by_pieces(_evaluated, (self._connector, derivatives))
        values, excess = batch.joined([numbers for numbers, _ in pieces])
        if backend_of(batch.held).has_double:
            values = self._connector.diagonal(batch.held) + batch.executor.keep(values)
        else:
            values = self._connector.diagonal(batch.configs) + in_double(values)
        values = self._with_others(batch, in_double(values)[:, -len(self._own) :])
        return Local(values, in_double(excess), [slices for _, slices in pieces])

    def _in_sector(self, batch: Batch, sites: Any, states: np.ndarray, weights: Any) -> Any:
        """A network has amplitudes outside the sector too, but the state has none."""
        old, labels = batch.configs[:, list(sites)], self._space.sector_labels
        stays = (labels(list(sites), states) == labels(list(sites), old)).all(axis=-1)
        return sites, np.where(stays[..., None], states, old), weights * stays

    def _with_others(self, batch: Batch, values: np.ndarray) -> np.ndarray:
        if not self._others:
            return values
        found = dict(zip(self._own, values.T, strict=True))
        rows = {k: x.connections(batch.configs) for k, x in self._others.items()}
        rows = {k: (x, [self._in_sector(batch, *c) for c in cs]) for k, (x, cs) in rows.items()}
        listed = [c for _, connections in rows.values() for c in connections]
        groups, states = [tuple(c[0]) for c in listed], [c[1].swapaxes(0, 1) for c in listed]
        ratios = iter(batch.run(_ratios, groups, states) if listed else ())
        for k, (diagonal, connections) in rows.items():
            counted = getattr(self._others[k], "counted", np.asarray)
            parts = ((x * counted(in_double(next(ratios)).T)).sum(0) for _, _, x in connections)
            found[k] = sum(parts, diagonal)
        return np.stack([found[k] for k in sorted(found)], axis=1)
