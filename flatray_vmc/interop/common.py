"""What the conversions share: products of modes, matrices on several sites, and the last step."""

import functools
import importlib
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from flatray.sites import Site
from flatray_vmc.interop.lattices import couplings, lattice_of
from flatray_vmc.physics import Graph, Hamiltonian, Lattice, Operator, Space
from flatray_vmc.physics.lattice import check_lattice

PAULI = {"X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}


def require(library: str) -> Any:
    try:
        return importlib.import_module(library)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This conversion needs {library}. Install flatray with its `{library}` extra."
        ) from error


def bare_space(sites: Sequence[Site]) -> Space:
    """For building terms, before the lattice and the sector are known."""
    parity = 0 if any(site.fermionic for site in sites) else None
    return Space(Graph(len(sites), []), list(sites), parity=parity)


def sum_of_products(
    space: Space, terms: Iterable[tuple[Iterable[Hashable], Any]], factor: Callable[..., Operator]
) -> Operator:
    """Each term is a weight times `factor(*key)` for each of its keys, from left to right."""
    factor = functools.cache(factor)

    def product(keys: Any, weight: Any) -> Operator:
        try:
            weight = complex(weight)
        except TypeError:
            raise ValueError(
                f"The coefficient {weight!r} is no number. Give its symbols their values first."
            ) from None
        return math.prod((factor(*key) for key in keys), start=Operator.sum(space, [weight]))

    return Operator.sum(space, (product(*term) for term in terms))


def from_elements(
    space: Space,
    dims: Sequence[int],
    elements: Mapping[tuple[tuple[int, int], ...], complex],
    local: Callable[[int, np.ndarray], Operator],
) -> Operator:
    """A matrix on several places, from its nonzero elements by (row, column) on each place.

    `local(k, matrix)` acts on place k. Elements of the first place share a term if what remains of
    them is proportional, so a product of one-site operators does not fall apart.
    """

    def expand(k: int, elements: Mapping[Any, complex]) -> Operator:
        if k == len(dims):
            return Operator.sum(space, elements.values())
        rests: dict[tuple[int, int], dict[Any, complex]] = defaultdict(dict)
        for (first, *rest), value in sorted(elements.items(), key=lambda x: x[0]):
            rests[first][tuple(rest)] = value
        alike: dict[Hashable, tuple[np.ndarray, dict[Any, complex]]] = {}
        for first, own in rests.items():
            largest = max(map(abs, own.values()))
            scale = next(x for x in own.values() if abs(x) > 0.6 * largest)
            scaled = {key: x / scale for key, x in own.items()}
            form = tuple(scaled), *np.round(list(scaled.values()), 13).tolist()
            matrix, _ = alike.setdefault(form, (np.zeros((dims[k], dims[k]), complex), scaled))
            matrix[first] = scale
        return Operator.sum(space, (local(k, x) * expand(k + 1, y) for x, y in alike.values()))

    return expand(0, elements)


def check_sites(space: Any, sites: Sequence[Site]) -> None:
    if not isinstance(space, Space):
        raise TypeError(f"`space` must be a Space, such as `H.space`, not {space!r}.")
    if [(x.states, x.parities) for x in space.sites] != [(x.states, x.parities) for x in sites]:
        names = " and ".join(dict.fromkeys(site.name for site in sites))
        raise ValueError(
            f"{space} does not have the {len(sites)} {names} sites of the other library's space."
        )


def settled(
    operator: Operator,
    lattice: Lattice | None,
    space: Space | None,
    fixed: Mapping[str, Any],
    numbers: Mapping[str, Any],
) -> Operator:
    """Moved from a bare space onto `space`; or else a Hamiltonian in its own sector.

    `fixed` are the numbers that came with the operator, and `numbers` those that the user adds.
    """
    sites = operator.space.sites
    if space is not None:
        if lattice is not None or numbers:
            raise ValueError("`space` has its lattice and its numbers. Give either it or those.")
        check_sites(space, sites)
        return Operator(space, operator.terms)
    if lattice is None:
        lattice = lattice_of(len(sites), couplings(operator.terms))
    if check_lattice(lattice).n_sites != len(sites):
        raise ValueError(f"The operator has {len(sites)} sites, but {lattice} does not.")
    for name in fixed.keys() & numbers.keys():
        if fixed[name] != numbers[name]:
            raise ValueError(
                f"{name}={numbers[name]} contradicts the Hilbert space, which has {fixed[name]}."
            )
    space = Space(lattice, list(sites), **{**fixed, **numbers})
    return Hamiltonian(Operator(space, operator.terms))
