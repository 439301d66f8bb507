"""The usual observables of a lattice model, for `measure(..., observables=build(space, names))`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from flatray.sites import Site, name_of
from flatray_vmc.physics import Hamiltonian, Operator, SiteOperators, Space
from flatray_vmc.physics.lattice import Bond, Crystal, all_images
from flatray_vmc.physics.waves import Waves

__all__ = [
    "available",
    "build",
    "defaults",
    "momenta",
    "reference_bond",
    "reference_site",
    "v_score",
]


class Diagonal(NamedTuple):
    """A function of the configurations alone."""

    space: Space
    values: Callable[[np.ndarray], np.ndarray]
    """(B, sites) -> (B, *shape)."""


class Bounded:
    """A Hermitian operator, with an estimator in which no amplitude ratio counts for more than 1.

    Two configurations x and y add the same to the mean, whichever of them is sampled. So the ratio
    r = psi(y) / psi(x) may be weighted by 2 / (1 + |r|^2), since that and its counterpart at y add
    up to 2. This leaves most to the likelier of the two, where the plain r is huge at the rarer.
    Only the real part of such a local value has the right mean.
    """

    def __init__(self, operator: Operator) -> None:
        self.space, self.terms = operator.space, operator.terms
        self.connections = operator.connections

    @staticmethod
    def counted(ratios: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return 2 * ratios / (1 + abs(ratios) ** 2)


class Combined(NamedTuple):
    """A linear function of the local values of several operators."""

    operators: Sequence[Operator | Bounded]
    combine: Callable[[np.ndarray], np.ndarray]
    """(B, operators) -> (B, *shape)."""


Measurable: TypeAlias = Diagonal | Combined


_Values: TypeAlias = Callable[[np.ndarray], np.ndarray]


def _of_sites(space: Space, *names: str) -> _Values:
    """The product of some diagonal operators on each site. It is 0 where a site lacks one."""
    table = space.table(lambda site: np.prod(list(map(site.diagonal, names)), axis=0))
    return lambda configs: table[np.arange(space.n_sites), configs]


def _correlation(space: Space, name: str) -> Diagonal:
    values = _of_sites(space, name)
    return Diagonal(space, lambda x: values(x)[:, :, None] * values(x)[:, None, :])


def _structure_factor(space: Space, name: str, waves: Waves) -> Diagonal:
    of_sites = _of_sites(space, name)

    def values(configs: np.ndarray) -> np.ndarray:
        x = of_sites(configs)
        x = x - x.mean(axis=1, keepdims=True) if name == "n" else x
        return abs(waves.transform(x, waves.points)) ** 2 / space.n_sites

    return Diagonal(space, values)


def _state_probability(space: Space) -> Diagonal:
    return Diagonal(space, lambda configs: 1.0 * (configs[..., None] == np.arange(space.dim)))


def _on_all_pairs(space: Space, operator: Callable[[int, int], Operator]) -> Combined:
    """For a Hermitian operator that is symmetric in its two sites."""
    i, j = np.triu_indices(space.n_sites)
    positions = np.zeros((space.n_sites, space.n_sites), dtype=int)
    positions[i, j] = positions[j, i] = np.arange(len(i))
    operators = [operator(*pair) for pair in zip(i.tolist(), j.tolist(), strict=True)]
    return Combined(operators, lambda local: local.real[:, positions])


def _boson_correlation(space: Space) -> Combined:
    hop = SiteOperators(space).hop
    return _on_all_pairs(space, lambda i, j: (hop(i, j) + hop(j, i)) / 2)


def _in_momentum_space(
    space: Space, operator: Callable[[int, int], Operator], waves: Waves
) -> Combined:
    """The sum of exp(i k (r_i - r_j)) operator(i, j) / sites."""
    steps, pairs = waves.pairs_by_step()
    phases = waves.phases
    sums = (
        Operator.sum(space, (phases[i] / phases[j] * operator(i, j) for i, j in x)) for x in pairs
    )
    return Combined(list(sums), lambda local: waves.transform(local, steps).real / space.n_sites)


def momenta(space: Space, twist: Sequence[float] | None = None) -> np.ndarray:
    """The wave vector of each entry of a structure factor, (rows, columns, 2).

    With the `twist` of a model they are those of `momentum_distribution`.
    """
    return Waves(space.lattice, None, twist).momenta


def reference_site(space: Space) -> int:
    """Where `onsite_pair_correlation` creates its pair: in the middle of the lattice."""
    if (layout := space.lattice.layout) is None:
        return 0
    return layout.site((layout.shape[0] - 1) // 2, (layout.shape[1] - 1) // 2)


def reference_bond(space: Space) -> tuple[int, int]:
    """Where `pair_correlation` creates its pair: from the reference site to the next one."""
    site = reference_site(space)
    return min(space.lattice.bonds, key=lambda bond: (bond[0] != site, bond))


def _real_part(operator: Operator) -> Bounded:
    return Bounded((operator + operator.adjoint()) / 2)


def _pairs(created: Operator, removed: Iterable[Operator]) -> Combined:
    return Combined([_real_part(created * pair) for pair in removed], np.real)


def _bond_pairs(space: Space) -> dict[Bond, Operator]:
    """What removes a pair from each bond."""
    c = SiteOperators(space).annihilate

    def pair(i: int, j: int) -> Operator:
        if None in space.kinds[0].modes:
            return c(i) * c(j)
        return (c(i, "up") * c(j, "down") - c(i, "down") * c(j, "up")) / np.sqrt(2)

    return {bond: pair(*bond) for bond in space.lattice.bonds}


def _pair_correlation(space: Space, reference: Bond) -> Combined:
    pairs = _bond_pairs(space)
    return _pairs(pairs[reference].adjoint(), pairs.values())


def _d_wave_correlation(space: Space, reference: Bond) -> Combined:
    """Each bond counts with cos(2 x its angle to the reference bond)."""
    lattice = space.lattice
    assert isinstance(lattice, Crystal)
    pairs, images = _bond_pairs(space), all_images(lattice)
    created = {bond: pair.adjoint() for bond, pair in pairs.items()}

    def equivalent(*bonds: Bond) -> tuple[Any, ...]:
        moved = ([(min(x[i], x[j]), max(x[i], x[j])) for i, j in bonds] for x in images)
        return tuple(sorted({tuple(sorted(x)) for x in moved}))

    classes = [equivalent(reference, bond) for bond in pairs]
    distinct = {x: k for k, x in enumerate(dict.fromkeys(classes))}
    sums = (Operator.sum(space, (created[a] * pairs[b] / len(x) for a, b in x)) for x in distinct)
    signs = np.round([2 * (lattice.step(*x) @ lattice.step(*reference)) ** 2 - 1 for x in pairs], 9)
    positions = [distinct[x] for x in classes]
    return Combined(list(map(_real_part, sums)), lambda local: signs * local.real[:, positions])


def _onsite_pair_correlation(space: Space) -> Combined:
    c = SiteOperators(space).annihilate
    pairs = [c(i, "up") * c(i, "down") for i in range(space.n_sites)]
    return _pairs(pairs[reference_site(space)].adjoint(), pairs)


def _all_have(space: Space, *annihilators: str) -> bool:
    """Whether these are the modes of every site."""
    return all(set(site.modes.values()) == set(annihilators) for site in space.kinds)


def _has_double_occupancy(site: Site) -> bool:
    return set(site.modes.values()) == {"c_up", "c_down"} and 2 in site.diagonal("n")


_NEEDS: dict[str, Callable[[Space], bool]] = {
    "fermions or bosons": lambda s: any("n" in site.operators for site in s.kinds),
    "fermions of one orbital": lambda s: _all_have(s, "c") or _all_have(s, "c_up", "c_down"),
    "electrons of one orbital": lambda s: _all_have(s, "c_up", "c_down"),
    "the same particles on every site": lambda s: (
        bool(s.kinds[0].modes) and _all_have(s, *s.kinds[0].modes.values())
    ),
    "bosons": lambda s: _all_have(s, "b"),
    "spin": lambda s: any("sz" in site.operators for site in s.kinds),
    "spin on every site": lambda s: all(site.has_spin for site in s.kinds),
    "double occupancy": lambda s: all(map(_has_double_occupancy, s.kinds)),
    "a Site of your own, a larger spin or bosons": lambda s: any(
        name_of(site) not in ("spinful", "t-j", "spinless", "spin") for site in s.kinds
    ),
    "a lattice of cells": lambda s: s.lattice.layout is not None,
    "sites with positions": lambda s: s.lattice.positions is not None,
    "bonds": lambda s: bool(s.lattice.bonds),
}

_KNOWN: dict[str, tuple[tuple[str, ...], Callable[..., Measurable]]] = {
    "density": (("fermions or bosons",), lambda s: Diagonal(s, _of_sites(s, "n"))),
    "spin_z": (("spin",), lambda s: Diagonal(s, _of_sites(s, "sz"))),
    "double_occupancy": (
        ("double occupancy",),
        lambda s: Diagonal(s, _of_sites(s, "n_up", "n_down")),
    ),
    "state_probability": (("a Site of your own, a larger spin or bosons",), _state_probability),
    "charge_correlation": (("fermions or bosons",), lambda s: _correlation(s, "n")),
    "spin_z_correlation": (("spin",), lambda s: _correlation(s, "sz")),
    "spin_correlation": (
        ("spin on every site",),
        lambda s: _on_all_pairs(s, SiteOperators(s).exchange),
    ),
    "boson_correlation": (("bosons",), _boson_correlation),
    "charge_structure_factor": (
        ("fermions or bosons", "sites with positions"),
        lambda s, waves: _structure_factor(s, "n", waves),
    ),
    "spin_structure_factor": (
        ("spin", "sites with positions"),
        lambda s, waves: _structure_factor(s, "sz", waves),
    ),
    "pair_correlation": (("fermions of one orbital", "bonds"), _pair_correlation),
    "onsite_pair_correlation": (("double occupancy",), _onsite_pair_correlation),
    "full_spin_structure_factor": (
        ("spin on every site", "sites with positions"),
        lambda s, waves: _in_momentum_space(s, SiteOperators(s).exchange, waves),
    ),
    "momentum_distribution": (
        ("the same particles on every site", "sites with positions"),
        lambda s, waves: _in_momentum_space(s, SiteOperators(s).hop, waves),
    ),
    "d_wave_correlation": (
        ("electrons of one orbital", "a lattice of cells", "bonds"),
        _d_wave_correlation,
    ),
}

_ON_REQUEST = ("full_spin_structure_factor", "momentum_distribution", "d_wave_correlation")
"""Too costly to be measured unless they are named."""


def available(space: Space) -> list[str]:
    """The names of the observables that this space has."""
    return [name for name, (needs, _) in _KNOWN.items() if all(_NEEDS[n](space) for n in needs)]


def defaults(space: Space) -> list[str]:
    """Those that cost next to nothing: they need no amplitude and have a few values per site."""
    return [name for name in usual(space) if not name.endswith("correlation")]


def usual(space: Space) -> list[str]:
    """What a run file's "all" stands for."""
    return [name for name in available(space) if name not in _ON_REQUEST]


def _checked_bond(space: Space, bond: Any) -> Bond:
    ends = list(map(SiteOperators(space)._number_of, bond)) if isinstance(bond, Iterable) else []
    if len(ends) != 2 or (found := (min(ends), max(ends))) not in space.lattice.bonds:
        raise ValueError(f"bond={bond!r} must be two neighbouring sites, as in `lattice.bonds`.")
    return found


def build(
    space: Space,
    names: Iterable[str] | str | None = None,
    *,
    bond: Sequence[Any] | None = None,
    twist: Sequence[float] | None = None,
    momenta: Any = None,
) -> dict[str, Measurable]:
    """The observables with the given names, or the default ones.

    `bond` replaces the reference bond of `pair_correlation` and `d_wave_correlation`. `twist` is
    that of the model, and shifts the momenta of `momentum_distribution` to those that it allows.
    `momenta` (..., dimensions) are wave vectors in place of those of `observables.momenta`.
    """
    names = defaults(space) if names is None else [names] if isinstance(names, str) else list(names)
    choices = available(space)
    for name in names:
        if name not in choices:
            fault = f"Unknown observable {name!r}"
            if isinstance(name, str) and name in _KNOWN:
                fault = f"The observable {name!r} needs {' and '.join(_KNOWN[name][0])}"
            raise ValueError(f"{fault}. For this model, choose from {', '.join(choices)}.")
    angles = np.asarray((0, 0) if twist is None else twist)
    if angles.shape != (2,) or angles.dtype.kind not in "iuf" or not np.isfinite(angles).all():
        raise ValueError(f"twist={twist!r} must be two angles, one for each entry of the shape.")
    bond = None if bond is None else _checked_bond(space, bond)

    def made(name: str) -> Measurable:
        make = _KNOWN[name][1]
        if name in ("pair_correlation", "d_wave_correlation"):
            return make(space, bond or reference_bond(space))
        if "sites with positions" in _KNOWN[name][0]:
            own = twist if name == "momentum_distribution" else None
            return make(space, Waves(space.lattice, momenta, own))
        return make(space)

    return {name: made(name) for name in names}


def v_score(hamiltonian: Hamiltonian, mean: float, variance: float) -> float:
    """N variance / (mean - E_inf)^2, from a state's total energy and its variance.

    N counts the particles and the spins; or the sites, if the number of particles is free.
    E_inf is the mean energy of all configurations.
    """
    space = hamiltonian.space
    spins = sum("n" not in site.operators for site in space.sites)
    size = space.n_sites if space.particles is None else space.particles + spins
    gap = mean - mean_diagonal(hamiltonian)
    return size * variance / gap**2 if gap else float("nan")


def mean_diagonal(operator: Operator) -> float:
    """The real part of the trace over the space, divided by its size: infinite temperature."""
    space, sums = operator.space, defaultdict[Hashable, complex](complex)
    firsts: dict[Hashable, dict[int, Sequence[complex]]] = {}
    for term, value in operator.terms.items():
        if not any(factor.flip for factor in term):
            # Over all configurations, every choice of sites of the same kinds has the same mean.
            kind = tuple((space.kind_of[factor.site], factor.elements) for factor in term)
            firsts.setdefault(kind, {factor.site: factor.elements for factor in term})
            sums[kind] += value
    return float(sum(sums[kind] * space.mean_product(x) for kind, x in firsts.items()).real)
