"""Start states on any graph: a simple update, one bond at a time."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, shortest_path

from flatray import FlatArray, Index, Spectrum, from_dense, linalg, multiply_diagonal, tensordot
from flatray.backend import Place
from flatray.network.graph import Bond, Network
from flatray_vmc.parallel import world
from flatray_vmc.physics import Graph, Hamiltonian, Space, Square
from flatray_vmc.start.evolution import SMALLEST_WEIGHT
from flatray_vmc.start.gates import BondHamiltonian
from flatray_vmc.start.patterns import Pattern
from flatray_vmc.start.selection import select_by_energy
from flatray_vmc.start.tensors import checked_bond_dim, checked_seed, physical_leg, with_noise
from flatray_vmc.states.graph import MPS, GraphState, check_width

STAGES = ((0.2, 16), (0.1, 8), (0.03, 4))
"""Time steps, in units of the Hamiltonian's scale, and the sweeps to take with each."""

_FIRST_NOISE, _LAST_NOISE = 0.1, 0.01

AnyGraph = TypeVar("AnyGraph", bound=GraphState)


def graph_start(
    hamiltonian: Hamiltonian,
    *,
    bond_dim: int,
    bonds: Sequence[Sequence[int]] | None = None,
    seed: int = 0,
    backend: str = "numpy",
    dtype: str | None = None,
    device: Any = None,
    symmetry: int | None = None,
    callback: Callable[[], object] | None = None,
) -> GraphState:
    """A network with a tensor on each site, near the ground state.

    Its `bonds` are by default the lattice's, periodic ones too; more are added if they leave the
    sites in several groups. The other options are those of `simple_update`.
    """
    space = _checked(hamiltonian).space
    pairs = _connected(space, bonds)
    return _start(
        hamiltonian,
        pairs,
        lambda tensors: GraphState(space, tensors, pairs),
        (bond_dim, symmetry, seed, callback),
        _place(hamiltonian, backend, dtype, device),
    )


def mps_start(
    hamiltonian: Hamiltonian,
    *,
    bond_dim: int,
    seed: int = 0,
    backend: str = "numpy",
    dtype: str | None = None,
    device: Any = None,
    symmetry: int | None = None,
    callback: Callable[[], object] | None = None,
) -> MPS:
    """An MPS that has evolved under the terms between its neighbours; see `simple_update`.

    It snakes along the short lines of a square lattice, and takes a graph's sites in their order.
    """
    space = _checked(hamiltonian).space
    chain = _snake(space)
    return _start(
        hamiltonian,
        Graph(space.n_sites, itertools.pairwise(chain)).bonds,
        lambda tensors: MPS(space, tensors, chain),
        (bond_dim, symmetry, seed, callback),
        _place(hamiltonian, backend, dtype, device),
    )


def blank_graph(
    space: Space,
    *,
    bond_dim: int,
    bonds: Sequence[Sequence[int]] | None = None,
    backend: str = "numpy",
    dtype: str = "float32",
    device: Any = None,
    symmetry: int | None = None,
) -> GraphState:
    """Zeros in the shapes that `graph_start` gives, or smaller ones, for estimates of memory."""
    leg, pairs = physical_leg(space, symmetry), _connected(space, bonds)
    config = space.random(np.linspace(0, 0.5, space.n_sites)[None])
    charges = (int(leg.charges[config].sum()) % leg.order, *[0] * (space.n_sites - 1))
    sizes = [checked_bond_dim(bond_dim, leg.order)] * len(pairs)
    network = Network(pairs, tuple(sizes), (leg,) * space.n_sites, charges, space.local.fermionic)
    # The evolution cuts a bond down to the product of the other legs at either of its ends.
    before = None
    while sizes != before:
        before = sizes.copy()
        for own in network.bonds_of:
            for k in own:
                usable = leg.size * math.prod(sizes[other] for other in own if other != k)
                sizes[k] = min(sizes[k], max(leg.order, usable - usable % leg.order))
    network = dataclasses.replace(network, sizes=tuple(sizes))
    check_width(network)
    zeros = np.zeros(sum(map(math.prod, network.slice_shapes)), dtype)
    return GraphState._of(space, network, Place(backend, dtype, device).put(zeros))


def blank_mps(
    space: Space,
    *,
    bond_dim: int,
    backend: str = "numpy",
    dtype: str = "float32",
    device: Any = None,
    symmetry: int | None = None,
) -> GraphState:
    """The same for `mps_start`."""
    bonds = list(itertools.pairwise(_snake(space)))
    place = {"backend": backend, "dtype": dtype, "device": device}
    return blank_graph(space, bond_dim=bond_dim, bonds=bonds, symmetry=symmetry, **place)


def _connected(space: Space, bonds: Sequence[Sequence[int]] | None) -> tuple[Bond, ...]:
    pairs = (space.lattice if bonds is None else Graph(space.n_sites, bonds)).bonds
    groups: np.ndarray = connected_components(_adjacency(pairs, space.n_sites))[1]
    firsts = sorted(np.unique(groups, return_index=True)[1].tolist())
    return (*pairs, *itertools.pairwise(firsts))


def _snake(space: Space) -> list[int]:
    sites: np.ndarray = np.arange(space.n_sites)
    if isinstance(space.lattice, Square):
        sites = sites.reshape(space.lattice.shape)
        sites = sites.T.copy() if sites.shape[1] > sites.shape[0] else sites
        sites[1::2] = sites[1::2, ::-1]
    return sites.ravel().tolist()


def _checked(hamiltonian: Hamiltonian) -> Hamiltonian:
    if not isinstance(hamiltonian, Hamiltonian):
        raise TypeError(f"Expected a Hamiltonian, not {hamiltonian!r}. Use Hamiltonian(operator).")
    return hamiltonian


def _place(hamiltonian: Hamiltonian, backend: str, dtype: str | None, device: Any) -> Place:
    place = Place(backend, dtype or ("float32" if hamiltonian.is_real else "complex64"), device)
    if not hamiltonian.is_real and not place.dtype.startswith("complex"):
        raise ValueError(
            f"dtype={dtype!r} is real, but the Hamiltonian is complex. Use complex64 or complex128."
        )
    return place


def _adjacency(bonds: Sequence[Bond], sites: int) -> Any:
    ends = tuple(np.array(bonds, np.int32).reshape(-1, 2).T)  # SciPy 1.14 takes no wider ones.
    one_way = coo_array((np.ones(len(bonds)), ends), shape=(sites, sites))
    return (one_way + one_way.T).tocsr()


def _start(
    hamiltonian: Hamiltonian,
    bonds: tuple[Bond, ...],
    build: Callable[[list[FlatArray]], AnyGraph],
    options: tuple[int, int | None, int, Callable[[], object] | None],
    place: Place,
) -> AnyGraph:
    """Evolve from a few orders, and keep the lowest energy."""
    bond_dim, symmetry, seed, callback = options
    space, sites, seed = hamiltonian.space, hamiltonian.space.n_sites, checked_seed(seed)
    leg, fermionic = physical_leg(space, symmetry), space.local.fermionic
    sizes = (checked_bond_dim(bond_dim, leg.order),) * len(bonds)
    network = Network(bonds, sizes, (leg,) * sites, (0,) * sites, fermionic)
    check_width(network)
    callback = callback or (lambda: None)
    terms, rng = BondHamiltonian(hamiltonian, bonds), np.random.default_rng(seed)
    host = Place("numpy", "float64" if hamiltonian.is_real else "complex128")
    candidates = []
    for pattern in _patterns(space, network):
        evolution = _Evolution(network, terms, pattern.product_state(space, rng), rng, host.dtype)
        for tau, sweeps in STAGES:
            for _ in range(sweeps):
                evolution.sweep(tau / terms.scale)
                callback()
        # Processors may round differently, and the evolution magnifies that.
        tensors = world().broadcast([(x.to_dense(), x.charge) for x in evolution.tensors])
        candidates.append([(x / abs(x).max(), charge) for x, charge in tensors])

    def finished(tensors: list[tuple[np.ndarray, int]], where: Place) -> AnyGraph:
        rng = np.random.default_rng(seed)
        noisy = [(with_noise(x, _LAST_NOISE, rng, where.dtype), charge) for x, charge in tensors]
        return build([_tensor(network, i, where.put(x), q) for i, (x, q) in enumerate(noisy)])

    best = select_by_energy([finished(x, host) for x in candidates], hamiltonian, seed, callback)
    return finished(candidates[best], place)


def _patterns(space: Space, network: Network) -> list[Pattern]:
    none = np.zeros(space.n_sites)
    signs = (-1) ** shortest_path(_adjacency(network.bonds, space.n_sites), indices=0)
    patterns = [Pattern("alternating", none, signs)]
    if not space.local.has_spin:
        return [*patterns, Pattern("crystal", signs, none)]
    if not network.fermionic:
        patterns.append(Pattern("uniform", none, none + 1))
    # With small bonds, order along z stays close to one configuration, which samples badly.
    if space.counts and (network.fermionic or network.order == 1):
        patterns.append(Pattern("in plane", none, signs, in_plane=True))
    return patterns


def _tensor(network: Network, site: int, dense: Any, charge: int) -> FlatArray:
    # Near the ends of a tree, the evolution leaves a bond no larger than it can use.
    sized = zip(network.legs(site), dense.shape, strict=False)
    legs = (*(Index(leg.order, size, leg.dual) for leg, size in sized), network.physical[site])
    return from_dense(
        dense, legs, charge=charge, fermionic=network.fermionic, label=site, project=True
    )


class _Evolution:
    """Tensors that hold the square roots of their bonds' weights, at the space's filling."""

    def __init__(
        self,
        network: Network,
        terms: BondHamiltonian,
        vectors: np.ndarray,
        rng: np.random.Generator,
        dtype: str,
    ) -> None:
        self._network, self._terms = network, terms
        self._roots = [np.ones(size) for size in network.sizes]
        self._potentials = terms.neutral_potentials()
        self.tensors = []
        for site, vector in enumerate(vectors):
            dense = np.zeros([*(leg.size for leg in network.legs(site)), len(vector)])
            dense[(0,) * (dense.ndim - 1)] = vector
            charge = int(network.physical[site].charges[vector.argmax()])
            x = _tensor(network, site, with_noise(dense, _FIRST_NOISE, rng, dtype), charge)
            # Dummy modes only fix the sign of the whole state, so the factors need not carry them.
            self.tensors.append(type(x)(x.matrices, x.layout, x.total))

    def sweep(self, tau: float) -> None:
        terms, space, s = self._terms, self._terms.space, self._network.physical[0]
        field = -np.diag(space.numbers @ self._potentials)
        gates = terms.gates(tau, np.broadcast_to(field, (1, space.n_sites, *field.shape)))[0]
        # The bra of two fermionic sites has them in the opposite order.
        legs: list[Index] = [s, s, s.conj(), s.conj()]
        flat = [
            from_dense(x.swapaxes(-1, -2), legs, fermionic=self._network.fermionic, project=True)
            for x in gates
        ]
        for bond in (*range(len(flat)), *reversed(range(len(flat)))):
            self._update(bond, flat[bond])
        if space.counts:
            missing = np.array(space.counts) - self._probabilities().sum(axis=0) @ space.numbers
            self._potentials = self._potentials + 2 * terms.scale * missing / space.n_sites

    def _weighted(self, site: int, x: FlatArray, power: int, skipped: int = -1) -> FlatArray:
        for axis, bond in enumerate(self._network.bonds_of[site]):
            if bond != skipped:
                roots = Spectrum.from_dense(self._roots[bond], x.indices[axis])
                x = multiply_diagonal(x, roots**power, axis)
        return x

    def _probabilities(self) -> np.ndarray:
        """Of each local state, (sites, s), with the weights as the environment."""
        dense = (self._weighted(i, x, 1).to_dense() for i, x in enumerate(self.tensors))
        squares = np.array([(abs(x) ** 2).reshape(-1, x.shape[-1]).sum(axis=0) for x in dense])
        return squares / squares.sum(axis=1, keepdims=True)

    def _update(self, bond: int, gate: FlatArray) -> None:
        network, sides = self._network, []
        for site in network.bonds[bond]:
            axis = network.bonds_of[site].index(bond)
            x = self._weighted(site, self.tensors[site], 1, bond)
            rest = [k for k in range(x.ndim - 1) if k != axis]
            sides.append((site, axis, rest, *linalg.qr(x, left=rest)))
        pair = tensordot(sides[0][-1], sides[1][-1], (1, 1))  # x si y sj
        pair = tensordot(gate, pair, ((2, 3), (3, 1)))  # si sj x y
        u, weights, vh = linalg.svd(pair, left=(0, 2), max_bond=network.sizes[bond])
        values = weights.blocks / weights.blocks.max()
        roots = weights.with_blocks(np.sqrt(values * (values > SMALLEST_WEIGHT)))
        factors = (
            multiply_diagonal(u, roots, 2).transpose((1, 2, 0)),  # x bond si
            multiply_diagonal(vh, roots, 0).transpose((2, 0, 1)),  # y bond sj
        )
        for (site, axis, rest, q, _), factor in zip(sides, factors, strict=True):
            x = tensordot(q, factor, 1).transpose(np.argsort([*rest, axis, len(rest) + 1]).tolist())
            self.tensors[site] = self._weighted(site, x, -1, bond)
        self._roots[bond] = roots.to_dense()
