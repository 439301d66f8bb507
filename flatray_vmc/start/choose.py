"""The start state: several simple updates, of which the lowest sampled energy wins."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from flatray import Index
from flatray.backend import Place
from flatray_vmc.memory import Budget
from flatray_vmc.parallel import available_threads, world
from flatray_vmc.physics import Hamiltonian, Square
from flatray_vmc.start.gates import SplitHamiltonian
from flatray_vmc.start.legs import physical_leg
from flatray_vmc.start.patterns import all_patterns, pinned_pattern, with_omissions
from flatray_vmc.start.selection import select_by_energy
from flatray_vmc.start.tensors import (
    checked_bond_dim,
    checked_place,
    checked_seed,
    inner_legs,
    neutral_peps,
    shape_of,
    with_noise,
)
from flatray_vmc.start.topology import Topology
from flatray_vmc.start.update import SimpleUpdate, Stage
from flatray_vmc.start.update_state import SimpleUpdateState
from flatray_vmc.start.warm import random_peps
from flatray_vmc.states.peps import PEPS
from flatray_vmc.states.protocol import State
from flatray_vmc.validation import real_number, whole_number

SEARCH_BOND_DIM = 4
SEARCH = (Stage(0.1, 8, pinned=True), Stage(0.1, 16), Stage(0.04, 6), Stage(0.015, 4))
GROWTH = (Stage(0.1, 6), Stage(0.04, 6), Stage(0.015, 4))
NOISE = 0.01
_BYTES_PER_ENTRY = 24

AnyState = TypeVar("AnyState", bound=State)


class Sizes(NamedTuple):
    """Of the bonds: while the starts are compared, while the best evolves on, and at the end."""

    ranked: Sequence[int]
    evolved: Sequence[int]
    final: Sequence[int]


def simple_update(
    hamiltonian: Hamiltonian,
    *,
    bond_dim: int,
    chi: int | str = "auto",
    seed: int = 0,
    backend: str = "numpy",
    dtype: str | None = None,
    device: Any = None,
    symmetry: int | None = None,
    pinning: Mapping[str, Any] | None = None,
    starts: int | None = None,
    noise: float = NOISE,
    cut_from: int | None = None,
    threads: int | None = None,
    callback: Callable[[], object] | None = None,
) -> PEPS:
    """A PEPS near the ground state, to start the optimisation from.

    Several patterns of charge and spin evolve in imaginary time, at a bond dimension of about 4.
    The one of lowest sampled energy then evolves on to `bond_dim`.

    Args:
        dtype: float32 unless given, or complex64 for a complex Hamiltonian.
        symmetry: the order g of the tensors' Z_g symmetry: 2 for fermions and otherwise 1 (dense),
            unless given.
        pinning: the pattern to start from, in place of the usual ones: `{"stripes": distance}`, or
            `{"mu": ..., "h": ...}` for the term -sum mu n - sum h Sz. It is released halfway.
        starts: how many to try, going round the patterns with new random numbers.
        noise: the relative size of the random entries added last, so that all have a gradient.
        cut_from: a larger bond dimension to evolve at. Each bond then keeps its largest weights.
        threads: by default, this rank's cores. The result is the same for any number of threads.
        callback: called on all ranks between pieces of work.
    """
    place = checked_place(hamiltonian, backend, dtype, device)
    space, seed = hamiltonian.space, checked_seed(seed)
    physical = physical_leg(space, symmetry)
    order = physical.order
    bond_dim = checked_bond_dim(bond_dim, order)
    evolved, threads = checked_cut(cut_from, bond_dim, order), checked_threads(threads)
    noise = real_number("noise", noise, allow_zero=True)
    random_peps(space, bond_dim=order, chi=chi, symmetry=order)  # Checks chi before the work.
    shape = shape_of(space)
    graph = square_topology(shape)
    bonds = len(graph.bonds)
    check_memory(graph, [evolved] * bonds, physical, "cut_from" if cut_from else "bond_dim")
    terms = SplitHamiltonian(hamiltonian, graph)
    if pinning is None:
        patterns = all_patterns(space, order)
    else:
        patterns = [pinned_pattern(space, pinning, terms.scale)]
    patterns = with_omissions(patterns, terms.kinds)
    count = max(2, len(patterns)) if starts is None else whole_number("starts", starts, 1, 1024)
    patterns = list(itertools.islice(itertools.cycle(patterns), count))
    search_dim = min(evolved, SEARCH_BOND_DIM + -SEARCH_BOND_DIM % order)

    def build(arrays: list[np.ndarray], where: Place, final: bool) -> PEPS:
        legs = np.where(inner_legs(shape), bond_dim if final else search_dim, 1)
        arrays = [x.reshape(*sizes, -1) for x, sizes in zip(arrays, legs, strict=True)]
        psi = neutral_peps(space, arrays, physical, where, chi if final else "auto")
        # A small chi is enough to rank the starts.
        return psi.with_chi(max(search_dim, 2 * order, 4)) if psi.is_costly and not final else psi

    callback = callback or (lambda: None)
    update = SimpleUpdate(terms, physical, patterns, seed, [search_dim] * bonds, threads)
    update.run(SEARCH, callback)
    sizes = Sizes([search_dim] * bonds, [evolved] * bonds, [bond_dim] * bonds)
    return best_start(update, sizes, build, place, seed, noise, callback)


def checked_cut(cut_from: int | None, bond_dim: int, order: int) -> int:
    """The bond dimension of the evolution."""
    if cut_from is None:
        return bond_dim
    if (cut_from := checked_bond_dim(cut_from, order, "cut_from")) < bond_dim:
        raise ValueError(
            f"cut_from={cut_from} is below bond_dim={bond_dim}, but it is the size from which the "
            "bonds are cut down. Raise it, or leave it out."
        )
    return cut_from


def checked_threads(threads: int | None) -> int:
    if threads is None:
        return available_threads(world())
    return whole_number("threads", threads, 1, 4096)


def check_memory(graph: Topology, sizes: Sequence[int], physical: Index, option: str) -> None:
    """The evolution holds its tensors by blocks, and hands them over as dense ones."""
    entries = physical.size * sum(math.prod(sizes[k] for k in own) for own in graph.bonds_of)
    needs = {f"the simple update's tensors: lower {option}": _BYTES_PER_ENTRY * entries}
    Budget(None, Place("numpy", "float64")).require(needs)


def square_topology(shape: tuple[int, int]) -> Topology:
    """The open lattice, with its bonds in an order that gives each site the legs (l, u, r, d)."""
    lattice, columns = Square(shape), shape[1]
    bonds = sorted(lattice.bonds, key=lambda b: (sum(divmod(b[0], columns)), b[1] - b[0]))
    return Topology(lattice.n_sites, bonds)


def best_start(
    update: SimpleUpdate,
    sizes: Sizes,
    build: Callable[[list[np.ndarray], Place, bool], AnyState],
    place: Place,
    seed: int,
    noise: float,
    callback: Callable[[], object],
) -> AnyState:
    """The start of lowest energy, which evolves on if its bonds are to grow.

    `build` makes a state of dense tensors, and is told whether it is the result or a candidate.
    """

    def finished(state: SimpleUpdateState, start: int, where: Place, final: bool) -> AnyState:
        arrays, rng = state.arrays(start), np.random.default_rng(seed)
        return build([with_noise(x, noise, rng, where.dtype) for x in arrays], where, final)

    hamiltonian, starts = update.terms.hamiltonian, list(range(len(update.state.weights)))
    best = 0
    if starts[1:]:
        host = checked_place(hamiltonian, "numpy", None, None)
        cut = update.state.resized(sizes.ranked, starts)
        states = [finished(cut, start, host, False) for start in starts]
        best = select_by_energy(
            states, update.probabilities(), hamiltonian, seed, cut.threads, callback
        )
    searched = update.state.sizes
    update.keep([best], update.affordable(sizes.evolved))
    if update.state.sizes != searched:
        update.run(GROWTH, callback)
    update.keep([0], sizes.final)
    return finished(update.state, 0, place, True)
