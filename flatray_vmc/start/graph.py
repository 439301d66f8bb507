"""Start states on any graph, and matrix product states."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from flatray import FlatArray, Index, from_dense
from flatray.backend import Place
from flatray.network.graph import Bond, Network
from flatray_vmc.parallel import world
from flatray_vmc.physics import Graph, Hamiltonian, Space
from flatray_vmc.start.choose import (
    NOISE,
    Sizes,
    best_start,
    check_memory,
    checked_cut,
    checked_threads,
)
from flatray_vmc.start.gates import SplitHamiltonian
from flatray_vmc.start.legs import common_leg, physical_leg, site_charges, site_legs
from flatray_vmc.start.patterns import graph_patterns, with_omissions
from flatray_vmc.start.tensors import (
    checked_bond_dim,
    checked_place,
    checked_seed,
)
from flatray_vmc.start.topology import Topology
from flatray_vmc.start.update import SimpleUpdate, Stage
from flatray_vmc.states.graph import MPS, GraphState, check_width

STAGES = (Stage(0.1, 4, pinned=True), Stage(0.1, 56), Stage(0.04, 6), Stage(0.015, 4))
"""Longer than on a PEPS, because holes take long to spread along a chain."""
SEARCH_BOND_DIM = 16
"""More than a PEPS's, as a chain has fewer bonds. Clusters, which are dear, halve it."""

_MOST_WORK, _RANKING_WORK = 2**33, 2**22
"""Multiply-adds of one amplitude: of any start state, and of those that are compared."""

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
    cut_from: int | None = None,
    threads: int | None = None,
    callback: Callable[[], object] | None = None,
) -> GraphState:
    """A network with a tensor on each site, near the ground state.

    Its `bonds` are by default the lattice's, periodic ones too; more are added if they leave the
    sites in several groups. The other options are those of `simple_update`.
    """
    place = checked_place(hamiltonian, backend, dtype, device)
    space = hamiltonian.space
    pairs = _connected(space, bonds)
    return _start(
        hamiltonian,
        pairs,
        lambda tensors: GraphState(space, tensors, pairs),
        (bond_dim, symmetry, cut_from, threads, seed, callback),
        place,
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
    cut_from: int | None = None,
    threads: int | None = None,
    callback: Callable[[], object] | None = None,
) -> MPS:
    """An MPS near the ground state; see `simple_update`.

    It snakes along the short lines of a square lattice, and takes a graph's sites in their order.
    """
    place = checked_place(hamiltonian, backend, dtype, device)
    space = hamiltonian.space
    chain = _snake(space)
    return _start(
        hamiltonian,
        Graph(space.n_sites, itertools.pairwise(chain)).bonds,
        lambda tensors: MPS(space, tensors, chain),
        (bond_dim, symmetry, cut_from, threads, seed, callback),
        place,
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
    """Zeros in the shapes that `graph_start` gives, for estimates of memory."""
    network = _network(space, _connected(space, bonds), bond_dim, symmetry)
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
    blank = blank_graph(space, bond_dim=bond_dim, bonds=bonds, symmetry=symmetry, **place)
    return MPS._of(space, blank.network, blank.parameters)


def _connected(space: Space, bonds: Sequence[Sequence[int]] | None) -> tuple[Bond, ...]:
    pairs = (space.lattice if bonds is None else Graph(space.n_sites, bonds)).bonds
    graph, firsts, reached = Topology(space.n_sites, pairs), [], set()
    for first in range(space.n_sites):
        if first not in reached:
            firsts.append(first)
            reached |= {site for site, _, _ in graph.spread([first])}
    return (*pairs, *itertools.pairwise(firsts))


def _snake(space: Space) -> list[int]:
    sites: np.ndarray = np.arange(space.n_sites)
    if layout := space.lattice.layout:
        sites = sites.reshape(layout.shape)
        sites = sites.T.copy() if sites.shape[1] > sites.shape[0] else sites
        sites[1::2] = sites[1::2, ::-1]
    return sites.ravel().tolist()


def _sizes(space: Space, graph: Topology, bond_dim: int, order: int) -> list[int]:
    """No bond is larger than the product of the other legs at either of its ends."""
    sizes, before = [checked_bond_dim(bond_dim, order)] * len(graph.bonds), None
    while sizes != before:
        before = sizes.copy()
        for own, physical in zip(graph.bonds_of, site_legs(space, order), strict=True):
            stored = physical.sector_size * physical.order
            for k in own:
                sizes[k] = min(sizes[k], stored * math.prod(sizes[n] for n in own if n != k))
    return sizes


def _network(space: Space, bonds: tuple[Bond, ...], bond_dim: int, symmetry: int | None) -> Network:
    order = physical_leg(space, symmetry).order
    sizes = tuple(_sizes(space, Topology(space.n_sites, bonds), bond_dim, order))
    legs, charges = site_legs(space, order), site_charges(space, order)
    network = Network(bonds, sizes, legs, charges, space.fermionic)
    check_width(network)
    if (work := _work(network)) > _MOST_WORK:
        raise ValueError(
            f"One amplitude of this network takes {work:.0e} multiply-adds, so a step of an "
            "optimisation would take hours. Lower bond_dim, or use fewer bonds. On a square "
            "lattice, periodic too, use a PEPS: `simple_update`, or state.ansatz = 'peps'."
        )
    return network


def _work(network: Network) -> float:
    """The multiply-adds of one amplitude. Each leg of a product is on two of its three tensors."""
    sizes, products = network.tree.sizes, network.tree.children.items()
    return sum(math.sqrt(sizes[k] * sizes[a] * sizes[b] / network.order) for k, (a, b) in products)


def _ranking_sizes(network: Network, cap: int) -> list[int]:
    """Bonds of at most `cap`, and small enough to sample in seconds if they can be."""
    cap = min(cap, max(network.sizes, default=0))
    while True:
        sizes = tuple(min(size, cap) for size in network.sizes)
        work = _work(network if sizes == network.sizes else replace(network, sizes=sizes))
        if work <= _RANKING_WORK or (cap := cap - network.order) < 2:
            break
    if work > 8 * _RANKING_WORK and world().is_root:
        warnings.warn(
            f"One amplitude of this network takes at least {work:.0e} multiply-adds, so comparing "
            "the starts will take minutes or more, and so will each step. On a square lattice, a "
            "PEPS is far cheaper.",
            RuntimeWarning,
            stacklevel=4,
        )
    return list(sizes)


def graph_tensors(
    space: Space, network: Network, arrays: Sequence[np.ndarray], place: Place
) -> list[FlatArray]:
    """From dense arrays that end in the common leg, and whose bonds may have any sizes."""

    def tensor(site: int, dense: np.ndarray) -> FlatArray:
        sized = zip(network.legs(site), dense.shape, strict=False)
        legs = (*(Index(x.order, size, x.dual) for x, size in sized), network.physical[site])
        charge, fermionic = network.site_charges[site], network.fermionic
        own = place.put(common_leg(space).cut(site, dense))
        return from_dense(own, legs, charge=charge, fermionic=fermionic, label=site, project=True)

    return list(itertools.starmap(tensor, enumerate(arrays)))


def _start(
    hamiltonian: Hamiltonian,
    bonds: tuple[Bond, ...],
    build: Callable[[list[FlatArray]], AnyGraph],
    options: tuple[int, int | None, int | None, int | None, int, Callable[[], object] | None],
    place: Place,
) -> AnyGraph:
    bond_dim, symmetry, cut_from, threads, seed, callback = options
    space, seed = hamiltonian.space, checked_seed(seed)
    network, graph = _network(space, bonds, bond_dim, symmetry), Topology(space.n_sites, bonds)

    def state(arrays: list[np.ndarray], where: Place, final: bool) -> AnyGraph:
        return build(graph_tensors(space, network, arrays, where))

    leg, callback = physical_leg(space, symmetry), callback or (lambda: None)
    evolved = _sizes(space, graph, checked_cut(cut_from, bond_dim, leg.order), leg.order)
    threads = checked_threads(threads)
    check_memory(graph, evolved, leg, "cut_from" if cut_from else "bond_dim")
    terms = SplitHamiltonian(hamiltonian, graph)
    patterns = with_omissions(graph_patterns(space, graph, leg.order), terms.kinds)
    cap = SEARCH_BOND_DIM // 2 if terms.kinds else SEARCH_BOND_DIM
    cap += -cap % leg.order
    ranked = _ranking_sizes(network, cap)
    update = SimpleUpdate(terms, leg, patterns, seed, [min(size, cap) for size in evolved], threads)
    update.run(STAGES, callback)
    return best_start(
        update, Sizes(ranked, evolved, network.sizes), state, place, seed, NOISE, callback
    )
