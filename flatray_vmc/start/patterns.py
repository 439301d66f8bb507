"""The orders from which a simple update starts: a product state, and fields that pin it."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from flatray.sites import Site
from flatray_vmc.physics import Space
from flatray_vmc.physics.lattice import sublattices
from flatray_vmc.physics.models import site_values
from flatray_vmc.start.legs import common_leg
from flatray_vmc.start.tensors import shape_of
from flatray_vmc.start.topology import Topology
from flatray_vmc.validation import real_number

_TURN = 2.0
"""The imaginary time for which a field in the plane acts on a product state along z."""

_PLASTIC = 1.324717957244746
"""x^3 = x + 1: in two dimensions, it spreads points as the golden ratio does in one."""

_LARGEST_TURNED = 16
"""Sites of a lightly doped lattice. Spins in the plane start lower by a fixed energy, but then gain
less per site, which no choice among start states can foresee."""


class Pattern(NamedTuple):
    """The term -sum mu n - sum h S, on each site, in units of the Hamiltonian's scale."""

    name: str
    mu: np.ndarray
    h: np.ndarray
    in_plane: bool = False
    """Whether S is Sx rather than Sz. Fixing n_up then restores part of the spin symmetry.
    For bosons it is (b + b+) / 2, which makes a condensate."""
    omitted: str | None = None
    """The kind of cluster, "moving" or "diagonal", that this start evolves without."""

    def fields(self, space: Space) -> np.ndarray:
        """The term's matrices on the common leg, (sites, size, size)."""
        operators = [(_density(x), _spin(x, self.in_plane)) for x in space.kinds]
        own = (
            -self.mu[i] * operators[k][0] - self.h[i] * operators[k][1]
            for i, k in enumerate(space.kind_of)
        )
        return np.array([common_leg(space).of_matrix((i,), x) for i, x in enumerate(own)])

    def product_state(self, space: Space, rng: np.random.Generator) -> np.ndarray:
        """Local vectors (sites, size) that follow the fields, with the charge of the space."""
        if space.is_basic:
            return self._by_rank(space, rng)
        # An even filling comes first, as particles move only slowly. Chance settles the rest.
        density = space.table(lambda site: _density(site).diagonal())
        spin = space.table(lambda site: _spin(site, self.in_plane).diagonal())
        costs = space.table(lambda site: site.diagonal("n") ** 2) * (space.particles is not None)
        costs = costs - 0.4 * self.mu[:, None] * density - 0.4 * self.h[:, None] * spin
        config = space.partial_sums.cheapest(costs + 0.1 * rng.random(costs.shape))
        vectors = np.eye(space.dim)[config]
        for i, site in enumerate(space.sites if self.in_plane else ()):
            values, basis = np.linalg.eigh(np.sign(self.h[i]) * _spin(site, True))
            turned = basis * np.exp(_TURN * (values - values[-1])) @ basis[config[i]]
            vectors[i, : site.dim] = turned / np.linalg.norm(turned)
        return common_leg(space).of_vectors(vectors)

    def _by_rank(self, space: Space, rng: np.random.Generator) -> np.ndarray:
        """Particles go to the sites of largest mu, and up spins to those of largest h."""
        (local,), sites, fixed = space.kinds, space.n_sites, space.fixed
        particles = sum(space.counts) if local.fermionic else sites
        ups = local.diagonal("n_up" if local.has_spin else "n")
        downs = local.diagonal("n_down")

        def rank(values: np.ndarray, ties: np.ndarray) -> np.ndarray:
            return np.argsort(np.lexsort((ties, -values.round(9))))

        places = rank(self.mu, _dither(space, rng))
        occupations = (places < particles).astype(int) + (places < particles - sites)
        up = occupations.clip(max=1)
        single = occupations == 1
        if "n_up" in fixed and not self.in_plane:
            places = rank(self.h[single], rng.random(single.sum()))
            up[single] = places < fixed["n_up"] - (occupations == 2).sum()
        elif local.has_spin:
            up[single] = self.h[single] >= 0
        vectors = (up[:, None] == ups) & (occupations[:, None] == ups + downs)
        if not self.in_plane:
            return vectors.astype(float)
        balance = ups - downs
        turned = np.where(up[:, None], abs(balance), balance) / np.sqrt(2)
        return np.where(single[:, None], turned, vectors)


def _density(site: Site) -> np.ndarray:
    """What mu multiplies. A site with neither particles nor spin has only its states' numbers."""
    if "n" in site.operators or site.has_spin:
        return np.diag(site.diagonal("n"))
    return np.diag(np.linspace(0, 1, site.dim))


def _spin(site: Site, in_plane: bool) -> np.ndarray:
    """What h multiplies."""
    if not in_plane:
        return np.diag(site.diagonal("sz"))
    names = ["s-"] if site.has_spin else [x for x in site.modes.values() if x.startswith("b")]
    lowering = sum((site.operators[x].real for x in names), np.zeros((site.dim, site.dim)))
    return (lowering + lowering.T) / 2


def _can_turn(space: Space, order: int) -> bool:
    """Whether Z_order tensors can hold a pattern in the plane, and some site has one."""
    changes = [
        np.subtract.outer(*[site.charges(space.fermionic)] * 2)[_spin(site, True) != 0]
        for site in space.kinds
    ]
    return any(map(len, changes)) and not (np.concatenate(changes) % order).any()


def _dither(space: Space, rng: np.random.Generator) -> np.ndarray:
    """Numbers in [0, 1) whose largest lie evenly over the lattice, as holes move only slowly."""
    if space.lattice.layout is None:
        return rng.random(space.n_sites)
    row, column = np.indices(shape_of(space)).reshape(2, -1)
    steps = rng.permutation([1 / _PLASTIC, 1 / _PLASTIC**2])
    return (rng.random() + steps[0] * row + steps[1] * column) % 1


def _checkerboard(space: Space) -> np.ndarray:
    """Opposite on neighbours. On a lattice of triangles, each has one site of 1 and two of -1/2."""
    colours = sublattices(space.lattice)
    return np.cos(2 * np.pi * colours / max(2, colours.max() + 1))


def _holes(space: Space) -> int:
    """Relative to one particle per site; negative for extra electrons."""
    return space.n_sites - sum(space.counts) if space.fermionic and space.is_basic else 0


def is_lightly_doped(space: Space) -> bool:
    return 0 < abs(_holes(space)) <= space.n_sites / 3


def stripes(space: Space, count: int, on_sites: bool = False) -> Pattern:
    """Lines of holes across the longer side, at each of which the Neel order changes sign.

    Evenly spaced lines may fall between two rows of sites, and chance then deals out the holes.
    With `on_sites`, each moves to the nearest row.
    """
    shape = shape_of(space)
    axis = int(shape[1] >= shape[0])
    length, places = shape[axis], np.indices(shape)[axis].ravel() + 0.5
    if on_sites:
        lines = (np.arange(count) + 0.5) * length / count
        places = np.interp(places, [0, *(np.ceil(lines) - 0.5), length], [0, *lines, length])
    wave = np.cos(np.pi * count * places / length)
    mu = np.copysign(1, _holes(space)) * (wave**2 - 0.5)
    return Pattern(f"{count} stripes" + " on sites" * on_sites, mu, wave * _checkerboard(space))


def default_patterns(space: Space) -> list[Pattern]:
    """The usual orders of a lattice model, with the spins along z."""
    none, checkerboard = np.zeros(space.n_sites), _checkerboard(space)
    if not space.has_spin:
        # Only bosons feel h, once it is turned into the plane.
        h = none + (not space.fermionic)
        return [
            Pattern("uniform", none, h),
            Pattern("checkerboard", checkerboard, h * checkerboard),
        ]
    patterns = [Pattern("Neel", none, checkerboard)]
    if not space.fermionic:
        patterns.append(Pattern("ferromagnet", none, none + 1))
    width, length = sorted(shape_of(space))
    if is_lightly_doped(space):
        # Known stripes hold from one half to one hole per site of their length.
        counts = {round(abs(_holes(space)) / (width * filling)) for filling in (1, 0.7, 0.5)}
        fitting = [n for n in sorted(counts) if 0 < n <= length / 2]
        patterns += [stripes(space, n) for n in fitting]
        if space.n_sites > _LARGEST_TURNED:  # Smaller lattices try many starts as it is.
            patterns += [stripes(space, n, on_sites=True) for n in fitting[:1]]
    return patterns


def all_patterns(space: Space, order: int) -> list[Pattern]:
    """The default patterns, and the same turned into the plane where Z_order tensors allow it."""
    patterns = default_patterns(space)
    if is_lightly_doped(space) and space.n_sites > _LARGEST_TURNED:
        return patterns
    if _can_turn(space, order):
        turned = [pattern._replace(in_plane=True) for pattern in patterns]
        # In-plane Neel order wins most often, and with holes it depends on where they start.
        patterns = turned[:1] + patterns + (turned if _holes(space) else turned[1:])
    return patterns


def graph_patterns(space: Space, graph: Topology, order: int) -> list[Pattern]:
    """The orders that need no coordinates."""
    none, signs = np.zeros(space.n_sites), np.ones(space.n_sites)
    for site, parent, _ in graph.spread([0]):
        signs[site] = -signs[parent]
    patterns = [Pattern("alternating", none, signs)]
    if not space.has_spin:
        condensate = [Pattern("condensate", none, none + 1, in_plane=True)] * _can_turn(
            space, order
        )
        return [Pattern("uniform", none, none), Pattern("crystal", signs, none), *condensate]
    if not space.fermionic:
        patterns.append(Pattern("uniform", none, none + 1))
    # With small bonds, order along z stays close to one configuration, which samples badly.
    if space.counts and _can_turn(space, order):
        # Fermions try it twice, as the outcome depends on the random numbers.
        patterns += [Pattern("in plane", none, signs, in_plane=True)] * (1 + space.fermionic)
    return patterns


def with_omissions(patterns: list[Pattern], kinds: Collection[str]) -> list[Pattern]:
    """The patterns, and a few that leave out one of these kinds of cluster.

    A simple update is blind to loops, so a gate along a path can cost more in truncation than it
    gains. It even spends bonds on a diagonal constraint that the other terms keep anyway.
    """
    if "moving" not in kinds:
        return patterns
    along_z = [x for x in patterns if not x.in_plane and "diagonal" in kinds]
    omissions = [x._replace(omitted="diagonal") for x in along_z[:2]]
    return [*patterns, patterns[0]._replace(omitted="moving"), *omissions]


def pinned_pattern(space: Space, pinning: Mapping[str, Any] | Pattern, scale: float) -> Pattern:
    """The pattern that a user asks for, or one of ours."""
    if isinstance(pinning, Pattern):
        return pinning
    keys = set(pinning) if isinstance(pinning, Mapping) else set()
    if not keys or not (keys == {"stripes"} or keys <= {"mu", "h"}):
        raise ValueError(
            f"pinning={pinning!r} must have the key stripes (their distance in sites), or the "
            "keys mu and h (either or both, one number for each site)."
        )
    if keys - {"mu"} and not space.has_spin:
        raise ValueError(f"pinning={pinning!r} needs sites with spin. Pin with mu alone.")
    if "mu" in keys and not any(_density(site).any() for site in space.kinds):
        raise ValueError("pinning has the key mu, but spin sites have no charge. Pin with h alone.")
    if "stripes" in keys:
        length = max(shape_of(space))
        distance = real_number("pinning.stripes", pinning["stripes"])
        if not 2 <= distance <= length:
            raise ValueError(
                f"pinning.stripes={pinning['stripes']!r} is the distance between stripes along "
                f"the longer side. Choose it from 2 to {length}."
            )
        return stripes(space, round(length / distance))
    mu, h = (site_values(space.lattice, f"pinning.{k}", pinning.get(k, 0)) for k in ("mu", "h"))
    return Pattern("pinned", mu / scale, h / scale)
