"""NetKet's operators as ours."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy

from flatray_vmc.interop import common
from flatray_vmc.interop.lattices import lattice_of
from flatray_vmc.interop.netket_spaces import Entry, Layout
from flatray_vmc.physics import Operator, SiteOperators, Space
from flatray_vmc.physics.terms import collect


def from_netket(
    operator: Any, lattice: Any = None, *, space: Space | None = None, **numbers: Any
) -> Any:
    """A NetKet operator as a `Hamiltonian`, in the sector of its Hilbert space.

    Sites keep their numbers. `lattice` is one of ours or a NetKet graph. Without it the operator's
    own couplings are the graph. A graph becomes a `Square` if it holds one, numbered row by row.
    `numbers`, such as `parity=0`, fix what the Hilbert space leaves free; see `Space`.

    Given `space=H.space`, the result is an `Operator` on that space, such as an observable.
    """
    netket = common.require("netket")
    if not hasattr(operator, "hilbert"):
        raise TypeError(f"from_netket takes a NetKet operator, not {type(operator).__name__}.")
    layout = Layout(operator.hilbert)
    if isinstance(lattice, netket.graph.AbstractGraph):
        # The colours of its edges count the shells of neighbours.
        coloured = lattice.edges(return_color=True)
        edges = {(min(i, j), max(i, j)): 1 / (1 + abs(k)) for i, j, k in coloured if i != j}
        lattice = lattice_of(lattice.n_nodes, edges)
    found = _Reader(layout).read(operator, layout.entries)
    return common.settled(found, lattice, space, layout.fixed, numbers)


class _Reader:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._space = layout, common.bare_space(layout.sites)
        self._o = SiteOperators(self._space)

    def read(self, operator: Any, entries: Sequence[Entry]) -> Operator:
        """`entries` are those of the operator's own Hilbert space."""
        space, kinds = self._space, {cls.__name__ for cls in type(operator).__mro__}
        read = functools.partial(self.read, entries=entries)

        def local(k: int, matrix: np.ndarray) -> Operator:
            return self._local(entries, k, matrix)

        if "LocalOperatorBase" in kinds:
            pairs = zip(operator.acting_on, operator.operators, strict=True)
            parts = (self._matrix(entries, operator.hilbert.shape, *pair) for pair in pairs)
            return Operator.sum(space, parts) + complex(operator.constant)
        if "PauliStringsBase" in kinds or "IsingBase" in kinds:
            terms = _ising(operator) if "IsingBase" in kinds else _strings(operator)
            return common.sum_of_products(space, terms, lambda k, x: local(k, common.PAULI[x]))
        if "BoseHubbardBase" in kinds:
            return self._bose_hubbard(operator, [entry.site for entry in entries])
        if "FermionOperator2ndBase" in kinds:
            return self._fermions(operator, operator.operators.items(), entries)
        if any(x.startswith("ParticleNumber") and x.endswith("Fermioperator2nd") for x in kinds):
            _check_tables(operator)
            return self._fermions(operator, _tabulated(operator), entries)
        if "SumOperator" in kinds:
            weights = np.asarray(operator.coefficients).tolist()
            pairs = zip(weights, operator.operators, strict=True)
            return Operator.sum(space, (weight * read(part) for weight, part in pairs))
        if "ProductOperator" in kinds:
            start = Operator.sum(space, [complex(operator.coefficient)])
            return math.prod(map(read, operator.operators), start=start)
        if "EmbedOperator" in kinds:
            sizes = [part.size for part in operator.hilbert.subspaces][: operator.subspace + 1]
            return self.read(operator.operator, entries[sum(sizes[:-1]) : sum(sizes)])
        if "Adjoint" in kinds:
            return read(operator.parent).adjoint()
        if "Transpose" in kinds:
            return _conjugate(read(operator.parent).adjoint())
        if "Squared" in kinds:
            return (parent := read(operator.parent)).adjoint() * parent
        raise TypeError(
            f"Cannot convert NetKet's {type(operator).__name__}. Write it as a LocalOperator, "
            "PauliStrings or FermionOperator2nd, or a sum or product of those."
        )

    def _local(self, entries: Sequence[Entry], k: int, matrix: np.ndarray) -> Operator:
        """A plain matrix commutes with those on other entries, also on a fermionic mode."""
        o, (site, is_fermion, mode) = self._o, entries[k]
        if not is_fermion:
            return o.matrix(site, matrix)
        c, n = o.annihilate(site, mode), o.number(site, mode)
        odd = matrix[0, 1] * c + matrix[1, 0] * c.adjoint()
        if odd.terms:
            before = (1 - 2 * o.number(x.site, x.mode) for x in entries[:k] if x.is_fermion)
            odd = math.prod(before, start=odd)
        return matrix[0, 0] * (1 - n) + matrix[1, 1] * n + odd

    def _matrix(self, entries: Sequence[Entry], shape: Any, acting_on: Any, given: Any) -> Operator:
        matrix = scipy.sparse.csr_array(given if scipy.sparse.issparse(given) else np.array(given))
        matrix, dims = matrix.tocoo(), [int(shape[k]) for k in acting_on]
        states = np.transpose([np.unravel_index(x, dims) for x in matrix.coords]).tolist()
        pairs = zip(states, matrix.data.tolist(), strict=True)
        elements = {tuple(map(tuple, key)): value for key, value in pairs if value}
        return common.from_elements(
            self._space, dims, elements, lambda k, x: self._local(entries, acting_on[k], x)
        )

    def _fermions(self, operator: Any, terms: Any, entries: Sequence[Entry]) -> Operator:
        if not all(entry.is_fermion for entry in entries):
            raise ValueError(
                f"Cannot convert {type(operator).__name__} on {operator.hilbert}. Build it on "
                "SpinOrbitalFermions."
            )

        def ladder(k: int, creates: bool) -> Operator:
            return (self._o.create if creates else self._o.annihilate)(*entries[k][::2])

        return common.sum_of_products(self._space, terms, ladder)

    def _bose_hubbard(self, operator: Any, sites: Sequence[int]) -> Operator:
        U, V, J, mu = (complex(getattr(operator, name)) for name in ("U", "V", "J", "mu"))
        n, hop = self._o.number, self._o.hop
        parts = [U / 2 * n(i) * (n(i) - 1) - mu * n(i) for i in sites]
        for i, j in np.take(sites, np.asarray(operator.edges)).tolist():
            parts.append(V * n(i) * n(j) - J * (hop(i, j) + hop(j, i)))
        return Operator.sum(self._space, parts)


def _conjugate(operator: Operator) -> Operator:
    """Of each element. The two libraries' bases differ by signs only."""
    terms = (
        (
            tuple(f._replace(elements=tuple(np.conj(f.elements).tolist())) for f in term),
            x.conjugate(),
        )
        for term, x in operator.terms.items()
    )
    return Operator(operator.space, collect(terms))


def _strings(operator: Any) -> Iterator[tuple[Any, complex]]:
    for string, weight in zip(operator.operators, np.asarray(operator.weights), strict=True):
        yield [(k, x) for k, x in enumerate(string) if x != "I"], weight


def _ising(operator: Any) -> Iterator[tuple[Any, complex]]:
    for i, j in np.asarray(operator.edges).tolist():
        yield [(i, "Z"), (j, "Z")], complex(operator.J)
    for k in range(operator.hilbert.size) if type(operator.h).__name__ != "StaticZero" else ():
        yield [(k, "X")], -complex(operator.h)


def _nonzero(array: Any) -> Iterator[tuple[list[int], Any]]:
    """The indices and values of a dense array, or of NetKet's sparse one."""
    if hasattr(array, "coords"):
        return zip(np.asarray(array.coords).T.tolist(), np.asarray(array.data), strict=True)
    array = np.asarray(array)
    return ((index.tolist(), array[tuple(index)]) for index in np.argwhere(array))


def _tabulated(operator: Any) -> Iterator[tuple[Any, complex]]:
    """The terms of the operators that conserve particles, such as `FermiHubbardJax`.

    They keep only tables, by the number of factors and the spins. A row holds the weights of
    c+_i c+_j c_k c_l for one (i, j); or, for two unlike spins, of (c+_i c_k) (c+_j c_l).
    """
    for kind, tables in operator._operator_data.items():
        for key, (rows, columns, weights) in tables.items():
            count, spins = key if isinstance(key, tuple) else (key, [0])
            if count == 0:
                yield (), complex(np.sum(weights))
                continue
            if rows is None:
                found = [(index, index, x) for index, x in _nonzero(weights)]
            else:
                columns, weights = np.asarray(columns), np.asarray(weights)
                found = [
                    (index, columns[row, k].tolist(), x)
                    for index, row in _nonzero(rows)
                    for (k,), x in _nonzero(weights[row])
                ]
            for spin, (*orbitals, weight) in itertools.product(spins, found):
                modes = np.array(orbitals) + np.multiply(spin, operator.hilbert.n_orbitals)
                factors = np.stack([modes, np.ones_like(modes) * [[1], [0]]], axis=-1)
                factors = factors.swapaxes(0, 1) if kind.startswith("mixed") else factors
                yield [tuple(x) for x in factors.reshape(-1, 2).tolist()], weight


def _check_tables(operator: Any) -> None:
    """Those tables are private to NetKet. So what we read must act as the operator itself does."""
    layout = Layout(operator.hilbert)
    ours = _Reader(layout)._fermions(operator, _tabulated(operator), layout.entries)
    space = Space(ours.space.lattice, layout.sites, **layout.fixed)
    random = np.random.default_rng(0)
    configs = space.random(random.random((8, space.n_sites)))
    angles = random.normal(size=(space.n_sites, space.dim))

    def probe(x: np.ndarray) -> np.ndarray:
        return np.exp(1j * angles[np.arange(space.n_sites), x].sum(axis=-1))

    diagonal, connections = Operator(space, ours.terms).connections(configs)
    found = diagonal * probe(configs)
    for sites, states, weights in connections:
        new = np.repeat(configs[None], len(states), axis=0)
        new[..., list(sites)] = states
        found = found + (weights * probe(new)).sum(axis=0)
    indices = layout.theirs(configs)
    reached, elements = map(np.asarray, operator.get_conn_padded(indices.astype(np.int8)))
    new, signs = layout.ours(reached.reshape(-1, indices.shape[1]) * (elements.reshape(-1, 1) != 0))
    expected = (elements * (signs * probe(new)).reshape(elements.shape)).sum(axis=1)
    if abs(found * layout.ours(indices)[1] - expected).max() > 1e-5 * abs(elements).sum(1).max():
        raise ValueError(
            f"Cannot read the terms of {type(operator).__name__} in this version of NetKet. "
            "Write it as a FermionOperator2nd."
        )
