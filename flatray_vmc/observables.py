"""The usual observables of a lattice model, for `measure(..., observables=build(space, names))`."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from flatray_vmc.physics import Hamiltonian, Operator, SiteOperators, Space, Square

__all__ = ["available", "build", "defaults", "reference_bond", "reference_site", "v_score"]


class Diagonal(NamedTuple):
    """A function of the configurations alone."""

    space: Space
    values: Callable[[np.ndarray], np.ndarray]
    """(B, sites) -> (B, *shape)."""


class Combined(NamedTuple):
    """A linear function of the local values of several operators."""

    operators: Sequence[Operator]
    combine: Callable[[np.ndarray], np.ndarray]
    """(B, operators) -> (B, *shape)."""


Measurable: TypeAlias = Diagonal | Combined


def _charges(space: Space) -> np.ndarray:
    return np.array(space.local.occupations, dtype=float)


def _spins(space: Space) -> np.ndarray:
    return np.subtract(space.local.up, space.local.down) / 2


def _on_sites(space: Space, by_state: np.ndarray) -> Diagonal:
    return Diagonal(space, lambda configs: by_state[configs])


def _correlation(space: Space, by_state: np.ndarray) -> Diagonal:
    return Diagonal(space, lambda x: by_state[x][:, :, None] * by_state[x][:, None, :])


def _structure_factor(space: Space, by_state: np.ndarray) -> Diagonal:
    assert isinstance(space.lattice, Square)
    shape = space.lattice.shape

    def values(configs: np.ndarray) -> np.ndarray:
        return abs(np.fft.fft2(by_state[configs].reshape(-1, *shape), norm="ortho")) ** 2

    return Diagonal(space, values)


def _charge_structure_factor(space: Space) -> Diagonal:
    return _structure_factor(space, _charges(space) - sum(space.counts) / space.n_sites)


def _spin_correlation(space: Space) -> Combined:
    o = SiteOperators(space)
    i, j = np.triu_indices(space.n_sites)
    positions = np.zeros((space.n_sites, space.n_sites), dtype=int)
    positions[i, j] = positions[j, i] = np.arange(len(i))
    operators = [o.exchange(*pair) for pair in zip(i.tolist(), j.tolist(), strict=True)]
    return Combined(operators, lambda local: local.real[:, positions])


def reference_site(space: Space) -> int:
    """Where `onsite_pair_correlation` creates its pair: in the middle of a square lattice."""
    if not isinstance(space.lattice, Square):
        return 0
    rows, columns = space.lattice.shape
    return space.lattice.site((rows - 1) // 2, (columns - 1) // 2)


def reference_bond(space: Space) -> tuple[int, int]:
    """Where `pair_correlation` creates its pair: from the reference site to the next one."""
    site = reference_site(space)
    return min(space.lattice.bonds, key=lambda bond: (bond[0] != site, bond))


def _pairs(created: Operator, removed: Iterable[Operator]) -> Combined:
    # The Hermitian part, whose mean is the real part of the correlation.
    moves = (created * pair for pair in removed)
    return Combined([(move + move.adjoint()) / 2 for move in moves], np.real)


def _pair_correlation(space: Space) -> Combined:
    c = SiteOperators(space).annihilate

    def pair(i: int, j: int) -> Operator:
        if not space.local.has_spin:
            return c(i) * c(j)
        return (c(i, "up") * c(j, "down") - c(i, "down") * c(j, "up")) / np.sqrt(2)

    return _pairs(pair(*reference_bond(space)).adjoint(), (pair(*b) for b in space.lattice.bonds))


def _onsite_pair_correlation(space: Space) -> Combined:
    c = SiteOperators(space).annihilate
    pairs = [c(i, "up") * c(i, "down") for i in range(space.n_sites)]
    return _pairs(pairs[reference_site(space)].adjoint(), pairs)


_NEEDS: dict[str, Callable[[Space], bool]] = {
    "fermions": lambda space: space.local.fermionic,
    "spin": lambda space: space.local.has_spin,
    "double occupancy": lambda space: 2 in space.local.occupations,
    "a square lattice": lambda space: isinstance(space.lattice, Square),
    "bonds": lambda space: bool(space.lattice.bonds),
}

_KNOWN: dict[str, tuple[tuple[str, ...], Callable[[Space], Measurable]]] = {
    "density": (("fermions",), lambda s: _on_sites(s, _charges(s))),
    "spin_z": (("spin",), lambda s: _on_sites(s, _spins(s))),
    "double_occupancy": (("double occupancy",), lambda s: _on_sites(s, _charges(s) // 2)),
    "charge_correlation": (("fermions",), lambda s: _correlation(s, _charges(s))),
    "spin_z_correlation": (("spin",), lambda s: _correlation(s, _spins(s))),
    "spin_correlation": (("spin",), _spin_correlation),
    "charge_structure_factor": (("fermions", "a square lattice"), _charge_structure_factor),
    "spin_structure_factor": (
        ("spin", "a square lattice"),
        lambda s: _structure_factor(s, _spins(s)),
    ),
    "pair_correlation": (("fermions", "bonds"), _pair_correlation),
    "onsite_pair_correlation": (("double occupancy",), _onsite_pair_correlation),
}


def available(space: Space) -> list[str]:
    """The names of the observables that this space has."""
    return [name for name, (needs, _) in _KNOWN.items() if all(_NEEDS[n](space) for n in needs)]


def defaults(space: Space) -> list[str]:
    """Those that cost next to nothing: they need no amplitude and have one value per site."""
    return [name for name in available(space) if not name.endswith("correlation")]


def build(space: Space, names: Iterable[str] | str | None = None) -> dict[str, Measurable]:
    """The observables with the given names, or the default ones."""
    names = defaults(space) if names is None else [names] if isinstance(names, str) else list(names)
    choices = available(space)
    for name in names:
        if name not in choices:
            fault = f"Unknown observable {name!r}"
            if isinstance(name, str) and name in _KNOWN:
                fault = f"The observable {name!r} needs {' and '.join(_KNOWN[name][0])}"
            raise ValueError(f"{fault}. For this model, choose from {', '.join(choices)}.")
    return {name: _KNOWN[name][1](space) for name in names}


def v_score(hamiltonian: Hamiltonian, mean: float, variance: float) -> float:
    """N variance / (mean - E_inf)^2, from a state's total energy and its variance.

    N counts the fermions, or the spins. E_inf is the mean energy of all configurations.
    """
    space = hamiltonian.space
    size = sum(space.counts) if space.local.fermionic else space.n_sites
    gap = mean - mean_diagonal(hamiltonian)
    return size * variance / gap**2 if gap else float("nan")


def mean_diagonal(operator: Operator) -> float:
    """The real part of the trace over the space, divided by its size: infinite temperature."""
    space, by_kind = operator.space, dict[tuple[tuple[complex, ...], ...], complex]()
    for term, value in operator.terms.items():
        if not any(factor.flip for factor in term):
            # Over all configurations, every choice of sites has the same mean.
            kind = tuple(factor.elements for factor in term)
            by_kind[kind] = by_kind.get(kind, 0) + value
    return float(sum(value * space.mean_product(kind) for kind, value in by_kind.items()).real)
