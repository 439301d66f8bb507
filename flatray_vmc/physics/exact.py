"""Exact results for systems small enough to enumerate. Vectors follow `space.enumerate()`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy  # Loads its parts on first use.

from flatray_vmc.physics.operator import Hamiltonian, Observable, Operator
from flatray_vmc.physics.space import Space
from flatray_vmc.validation import whole_number

CHUNK = 2048
MAX_DENSE = 200
"""Configurations for each state that is asked for."""
_LARGEST_DENSE, _MOST_STATES = 5000, 100


class _Basis:
    """The configurations of a space, found again by a key that adds up over the sites."""

    def __init__(self, space: Space) -> None:
        self.configs = space.enumerate()
        sites, dim = space.n_sites, space.dim
        # Digits give sorted keys, which are fast to search. Where they would overflow, any
        # multipliers will do that keep the keys of this space apart.
        self.multipliers = dim ** np.arange(sites)[::-1]
        random = np.random.default_rng(0)
        while True:
            if dim**sites >= 2**63:
                self.multipliers = random.integers(2**63, size=sites)
            self.keys = self.configs @ self.multipliers
            self.order = np.argsort(self.keys, kind="stable")
            self.sorted_keys = self.keys[self.order]
            if np.diff(self.sorted_keys).all():
                break

    def rows(self, operator: Observable) -> Iterator[tuple[slice, np.ndarray, Any]]:
        """Chunks of rows, each with its diagonal and the sparse matrix of its other elements."""
        size = len(self.configs)
        for start in range(0, size, CHUNK):
            chunk = slice(start, start + CHUNK)
            configs = self.configs[chunk]
            diagonal, connections = operator.connections(configs)
            rows, keys, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
            for sites, states, weights in connections:
                slot, row = np.nonzero(weights)
                change = states[slot, row] - configs[:, sites][row]
                rows.append(row)
                keys.append(self.keys[start + row] + change @ self.multipliers[list(sites)])
                values.append(weights[slot, row])
            columns = self.order[np.searchsorted(self.sorted_keys, np.concatenate(keys))]
            where = (np.concatenate(rows).astype(np.int32), columns.astype(np.int32))
            shape = (len(configs), size)
            yield chunk, diagonal, scipy.sparse.csr_array((np.concatenate(values), where), shape)


def exact_matrix(operator: Operator) -> scipy.sparse.csr_array:
    """The sparse matrix of an operator within its space."""
    blocks = [
        rest + scipy.sparse.diags_array(diagonal, offsets=chunk.start, shape=rest.shape)
        for chunk, diagonal, rest in _Basis(operator.space).rows(operator)
    ]
    return scipy.sparse.vstack(blocks, format="csr")


def _lowest_states(hamiltonian: Operator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Ascending energies, and orthonormal states as rows."""
    if not isinstance(hamiltonian, Hamiltonian):
        hamiltonian = Hamiltonian(hamiltonian)
    hamiltonian.space.require_enumerable()
    size = hamiltonian.space.size
    if (count := whole_number("count", count, 1)) > size:
        raise ValueError(f"count={count} is more than the {size} states of {hamiltonian.space}.")
    is_dense = size <= min(MAX_DENSE * count, _LARGEST_DENSE)
    if count > _MOST_STATES and not is_dense:
        raise ValueError(f"Of {size:,} states, only the lowest {_MOST_STATES} can be asked for.")
    matrix = exact_matrix(hamiltonian)
    if is_dense:
        values, vectors = scipy.linalg.eigh(matrix.toarray(), subset_by_index=(0, count - 1))
        return values, vectors.T
    diagonal = matrix.diagonal().real
    if matrix.count_nonzero() == np.count_nonzero(diagonal):
        lowest = np.argsort(diagonal, stable=True)[:count]
        return diagonal[lowest], 1.0 * (lowest[:, None] == np.arange(size))
    # Lanczos finds only one state of a degenerate level, so each is sought apart, with those that
    # are found moved to zero. ARPACK misses an eigenvalue of zero, so the rest is moved below it.
    shift, random = 1.1 * abs(matrix).sum(axis=1).max(), np.random.default_rng(0)
    values, vectors = np.zeros(count), np.zeros((count, size), matrix.dtype)

    def times(x: np.ndarray) -> np.ndarray:
        found = vectors[: np.count_nonzero(values)]
        return matrix @ x - shift * x - (values[: len(found)] * (found @ x.conj()).conj()) @ found

    shifted = scipy.sparse.linalg.LinearOperator(matrix.shape, matvec=times, dtype=matrix.dtype)
    for k in range(count):
        first = random.normal(size=size)  # A symmetric one could miss a symmetry sector.
        value, vector = scipy.sparse.linalg.eigsh(shifted, k=1, which="SA", v0=first, tol=1e-10)
        values[k], vectors[k] = value[0], vector[:, 0]
    order = np.argsort(values)
    return values[order] + shift, vectors[order]


def exact_energies(hamiltonian: Operator, count: int = 3) -> np.ndarray:
    """The `count` lowest energies in the sector, ascending. A degenerate level is repeated."""
    return _lowest_states(hamiltonian, count)[0]


def exact_ground_state(hamiltonian: Operator) -> tuple[float, np.ndarray]:
    """The lowest energy, and a normalised state that has it."""
    energies, states = _lowest_states(hamiltonian, 1)
    return float(energies[0]), states[0]


def exact_energy(hamiltonian: Operator) -> float:
    """The ground-state energy by exact diagonalisation. Too large a system is refused at once."""
    return exact_ground_state(hamiltonian)[0]


def exact_expectation(operator: Observable, space: Space, amplitudes: Any) -> Any:
    """<psi|operator|psi> / <psi|psi>, from psi on `space.enumerate()`. Real if it can be."""
    psi = np.asarray(amplitudes)
    if psi.shape != (space.size,) or not np.isfinite(psi).all() or not psi.any():
        raise ValueError(
            f"Amplitudes of shape {psi.shape} do not make a state. Give {space.size} finite "
            "numbers, not all zero, in the order of space.enumerate()."
        )
    if getattr(operator, "space", space) != space:
        raise ValueError(f"{operator!r} does not act on {space}. Build it on that space.")
    psi = psi.astype(np.result_type(psi, float)) / abs(psi).max()
    total: Any = 0
    for chunk, diagonal, rest in _Basis(space).rows(operator):
        total += np.tensordot(abs(psi[chunk]) ** 2, diagonal, 1)
        total = total + np.vdot(psi[chunk], rest @ psi)
    return np.real_if_close(total / np.vdot(psi, psi).real, tol=1e4)[()]
