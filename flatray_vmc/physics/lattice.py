"""Sites and the bonds between them."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from flatray.sites.site import as_array

Bond: TypeAlias = tuple[int, int]
_HALF_ROOT_3 = 3**0.5 / 2


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _items(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, Iterable) else ()


class Motion(NamedTuple):
    """Where each site goes (-1 for nowhere), and how often it passes each periodic edge."""

    sites: np.ndarray
    windings: np.ndarray


@dataclass(frozen=True, init=False)
class Crystal:
    """`shape` (rows, columns) unit cells in the plane. `periodic[k]` wraps `shape[k]`.

    Two sites share at most one bond, so wrapping a length of 1 adds nothing.
    """

    kind: ClassVar[str]
    vectors: ClassVar[tuple[tuple[float, float], ...]]
    """From a cell to the next in its column, and in its row; as (down, right)."""
    basis: ClassVar[tuple[tuple[float, float], ...]] = ((0, 0),)
    """The sites of a cell, as they follow each other in a row of the layout."""
    subdivision: ClassVar[int] = 1
    """All sites lie on a grid that divides each vector into so many parts."""

    shape: tuple[int, int]
    periodic: tuple[bool, bool]

    def __init__(self, shape: Sequence[int], periodic: Sequence[bool] = (False, False)) -> None:
        lengths, wraps = _items(shape), _items(periodic)
        if len(lengths) != 2 or not all(is_integer(n) and n > 0 for n in lengths):
            raise ValueError(
                f"shape={shape!r} is not a lattice. Give two positive integers (rows, columns), "
                "such as (4, 4), or (1, 10) for a chain."
            )
        if len(wraps) != 2 or not all(isinstance(w, bool | np.bool_) for w in wraps):
            raise ValueError(
                f"periodic={periodic!r} must be two booleans, one for each entry of the shape, "
                "such as (False, True) for a cylinder."
            )
        object.__setattr__(self, "shape", tuple(map(int, lengths)))
        object.__setattr__(self, "periodic", tuple(map(bool, wraps)))

    @property
    def n_sites(self) -> int:
        return self.shape[0] * self.shape[1] * len(self.basis)

    @cached_property
    def layout(self) -> "Square":
        """The grid of a PEPS. Site i of the lattice is site i of its layout, row by row."""
        return Square((self.shape[0], self.shape[1] * len(self.basis)), self.periodic)

    @property
    def _wraps(self) -> np.ndarray:
        return np.logical_and(self.periodic, np.greater(self.shape, 1))

    @property
    def _shear(self) -> int:
        """Each row of the layout begins so many sites earlier in its cells than the one above."""
        return 0

    @cached_property
    def positions(self) -> np.ndarray:
        """(sites, 2), as (down, right). Nearest neighbours are 1 apart."""
        rows, columns = np.indices(self.layout.shape).reshape(2, -1)
        cells, parts = np.divmod(columns - self._shear * rows, len(self.basis))
        found = np.column_stack([rows, cells]) @ self.vectors + np.take(self.basis, parts, 0)
        found = found.astype(float)
        found.flags.writeable = False
        return found

    def _at(self, points: np.ndarray) -> Motion:
        """The sites at some points (n, 2)."""
        cells = (points[:, None] - self.basis) @ np.linalg.inv(self.vectors)
        fits = (abs(cells - np.rint(cells)) < 1e-6).all(axis=2)
        parts, (height, width) = fits.argmax(axis=1), self.layout.shape
        rows, columns = np.rint(cells[np.arange(len(points)), parts]).astype(int).T
        rows = rows - height * (down := rows // height * self._wraps[0])
        columns = columns * len(self.basis) + parts + self._shear * rows
        columns = columns - width * (right := columns // width * self._wraps[1])
        inside = fits.any(axis=1) & (rows // height == 0) & (columns // width == 0)
        return Motion(np.where(inside, rows * width + columns, -1), np.column_stack([down, right]))

    def _shell(self, number: int) -> list[tuple[Bond, bool, tuple[int, ...]]]:
        """Each pair at the first or second distance, with `crossing` from its first site."""
        near = np.array([*itertools.product(range(-2, 3), repeat=2)]) @ self.vectors
        basis, found = np.array(self.basis), []
        steps = (near[:, None, None] + basis[:, None] - basis).reshape(-1, 2)
        steps = np.array([*{tuple(x.round(6)): x for x in steps}.values()])
        lengths = np.linalg.norm(steps, axis=1).round(6)
        for step in steps[lengths == np.unique(lengths)[number]]:
            if step.round(6).tolist() > [0, 0]:
                ends, windings = self._at(self.positions + step)
                for i, (j, w) in enumerate(zip(ends.tolist(), windings.tolist(), strict=True)):
                    if j > i:
                        found.append(((i, j), True, (w[0], w[1])))
                    elif 0 <= j < i:
                        found.append(((j, i), False, (-w[0], -w[1])))
        return sorted(found, key=lambda x: (x[0], abs(x[2][0]) + abs(x[2][1])))

    @cached_property
    def _nearest(self) -> dict[Bond, tuple[bool, tuple[int, ...]]]:
        return {pair: (forward, w) for pair, forward, w in reversed(self._shell(1))}

    @cached_property
    def _second(self) -> dict[Bond, tuple[bool, tuple[int, ...]]]:
        return {pair: (forward, w) for pair, forward, w in reversed(self._shell(2))}

    @cached_property
    def bonds(self) -> tuple[Bond, ...]:
        """Nearest neighbours (i, j), i < j, ascending."""
        return tuple(sorted(self._nearest))

    @cached_property
    def diagonals(self) -> tuple[Bond, ...]:
        """Next-nearest neighbours (i, j), i < j, ascending."""
        return tuple(sorted(self._second))

    @cached_property
    def inner_bonds(self) -> tuple[Bond, ...]:
        """The bonds that cross no periodic edge."""
        return tuple(bond for bond in self.bonds if not any(self._nearest[bond][1]))

    def crossing(self, i: int, j: int, diagonal: bool = False) -> tuple[bool, np.ndarray]:
        """For the step along a bond or a diagonal (i, j).

        Whether it leads down or else to the right, and how often it winds round each side.
        """
        forward, windings = (self._second if diagonal else self._nearest)[i, j]
        return forward, np.array(windings)

    def step(self, i: int, j: int) -> np.ndarray:
        """The vector along a bond (i, j), across the edge if it leads there."""
        periods = self.crossing(i, j)[1] * self.shape @ self.vectors
        return self.positions[j] - self.positions[i] + periods

    @cached_property
    def symmetries(self) -> Mapping[str, Motion]:
        """Those that this lattice has, by name.

        A translation goes one cell down or to the right. `reflect_rows` exchanges the first row
        with the last, `invert` is half a turn, and `rotate` is the smallest turn below that.
        """
        found = {
            name: self._at(self.positions + self.vectors[axis])
            for axis, name in enumerate(["translate_rows", "translate_columns"])
            if self._wraps[axis]
        }
        turns = [(2 * np.pi / n, n) for n in (6, 4, 3)]
        maps = [
            ("reflect_rows", np.diag([-1, 1]), 2),
            ("reflect_columns", np.diag([1, -1]), 2),
            ("reflect_diagonal", np.linalg.solve(self.vectors, self.vectors[::-1]), 2),
            ("invert", -np.eye(2), 2),
            *(("rotate", [[np.cos(x), np.sin(x)], [-np.sin(x), np.cos(x)]], n) for x, n in turns),
        ]
        for name, matrix, order in maps:
            if name not in found and (motion := self._turned(np.array(matrix), order)):
                found[name] = motion
        return found

    def _turned(self, matrix: np.ndarray, order: int) -> Motion | None:
        """About the middle if that is a symmetry. A periodic lattice may have other centres."""
        points, bonds = self.positions @ matrix, np.array(self.bonds, int).reshape(-1, 2)
        periods = np.diag(np.multiply(self.shape, self._wraps)) @ self.vectors
        if self._at(self.positions[0] + periods @ matrix).sites.any():
            return None
        rows, columns = np.indices(self.layout.shape).reshape(2, -1)
        unlike = (rows * self.periodic[0] < 2) & (columns * self.periodic[1] < len(self.basis))
        others = self.positions[unlike & any(self.periodic)] - points[0]
        for shift in [self.positions.mean(axis=0) - points.mean(axis=0), *others]:
            sites = again = (motion := self._at(points + shift)).sites
            for _ in range(order - 1):
                again = sites[again]
            if sites.min() >= 0 and (again == np.arange(self.n_sites)).all():
                moved = np.sort(sites[bonds], axis=1).tolist()
                if all((i, j) in self._nearest for i, j in moved):
                    return motion
        return None

    @cached_property
    def caveat(self) -> str | None:
        """Where other codes would give this lattice other bonds."""
        is_short = (2, True) in zip(self.shape, self.periodic, strict=True)
        if not is_short or len(self._shell(1)) == len(self.bonds):
            return None
        return (
            f"{self} is periodic along a side of length 2. Its two sites share one bond, as with "
            "an open side, where some codes count two. For that convention, double the couplings "
            "of those bonds: give one value for each entry of `lattice.bonds`, or add terms."
        )

    def site(self, row: int, column: int) -> int:
        """The number of a site, from its place in the layout. Periodic directions wrap."""
        shape = self.layout.shape
        r, c = (
            x % n if w else x for x, n, w in zip((row, column), shape, self.periodic, strict=True)
        )
        if not (0 <= r < shape[0] and 0 <= c < shape[1]):
            raise ValueError(
                f"({row}, {column}) is outside the lattice of shape {shape}. "
                "Rows and columns count from 0."
            )
        return r * shape[1] + c

    def to_dict(self) -> dict[str, Any]:
        kind = {} if self.kind == Square.kind else {"kind": self.kind}
        return {**kind, "shape": list(self.shape), "periodic": list(self.periodic)}

    @property
    def description(self) -> str:
        edges = ("open", "cylinder", "torus")[sum(self.periodic)]
        kind = f" {self.kind}" * (self.kind != Square.kind)
        return "{}x{}{} ({})".format(*self.shape, kind, edges)


class Square(Crystal):
    """A square lattice of `shape` (rows, columns), whose site is `row * columns + column`.

    `periodic[k]` wraps `shape[k]`. Two sites share at most one bond, so wrapping a length of
    1 or 2 adds nothing.
    """

    kind, vectors = "square", ((1, 0), (0, 1))


class Triangular(Crystal):
    """Numbered as `Square`, with a bond from (row, column) to (row + 1, column + 1) too."""

    kind, vectors = "triangular", ((_HALF_ROOT_3, -0.5), (0, 1))


class Honeycomb(Crystal):
    """`shape` counts cells of two sites. Each row is a zigzag chain, and together they are a wall:

        0--1--2--3--4--5
           |     |     |
        6--7--8--9-10-11
        |     |     |

    If only the rows are periodic, each odd site is joined to the even one below and to its left.
    """

    kind, vectors = "honeycomb", ((1.5, _HALF_ROOT_3), (0, 2 * _HALF_ROOT_3))
    basis, subdivision = ((0, 0), (0.5, _HALF_ROOT_3)), 3

    @property
    def _shear(self) -> int:
        return int(self._wraps.tolist() != [True, False])


class Kagome(Crystal):
    r"""`shape` counts cells of three sites, each a triangle:

        1---2---4---5
         \ /     \ /
          0       3
           \     / \
            7---8---10--11
    """

    kind, vectors = "kagome", ((2 * _HALF_ROOT_3, 1), (0, 2))
    basis, subdivision = ((_HALF_ROOT_3, 0.5), (0, 0), (0, 1)), 2


CRYSTALS = {cls.kind: cls for cls in (Square, Triangular, Honeycomb, Kagome)}


@dataclass(frozen=True, init=False)
class Graph:
    """Sites 0 to `n_sites - 1`, joined by any `edges`. `bonds` keeps the order of `edges`.

    `positions` has one to three coordinates for each site, for pictures and structure factors.
    """

    n_sites: int
    bonds: tuple[Bond, ...]
    _points: tuple[tuple[float, ...], ...] | None = field(repr=False)

    layout = caveat = None
    symmetries: ClassVar[Mapping[str, Motion]] = {}

    def __init__(self, n_sites: int, edges: Iterable[Sequence[int]], positions: Any = None) -> None:
        if not is_integer(n_sites) or n_sites < 1:
            raise ValueError(f"n_sites={n_sites!r} must be a positive integer.")
        bonds: dict[Bond, None] = {}
        for edge in edges:
            ends = _items(edge)
            valid = all(is_integer(i) and 0 <= i < n_sites for i in ends)
            if len(ends) != 2 or not valid or ends[0] == ends[1]:
                raise ValueError(
                    f"The edge {edge!r} must join two different sites from 0 to {n_sites - 1}."
                )
            bond = (int(min(ends)), int(max(ends)))
            if bond in bonds:
                raise ValueError(f"The edge {edge!r} appears twice. List each edge once.")
            bonds[bond] = None
        object.__setattr__(self, "n_sites", int(n_sites))
        object.__setattr__(self, "bonds", tuple(bonds))
        points = None if positions is None else _checked_points(positions, n_sites)
        object.__setattr__(self, "_points", points)

    @property
    def positions(self) -> np.ndarray | None:
        return None if self._points is None else np.array(self._points)

    @property
    def inner_bonds(self) -> tuple[Bond, ...]:
        return self.bonds

    @property
    def description(self) -> str:
        return f"a graph of {self.n_sites} sites"

    def to_dict(self) -> dict[str, Any]:
        points = {} if self._points is None else {"positions": list(map(list, self._points))}
        return {"n_sites": self.n_sites, "edges": list(map(list, self.bonds)), **points}


def _checked_points(positions: Any, n_sites: int) -> tuple[tuple[float, ...], ...]:
    points = np.array(positions, dtype=object)
    points = points[:, None] if points.ndim == 1 else points
    is_real = all(isinstance(x, Real) and math.isfinite(x) for x in points.flat)
    if not is_real or points.shape not in [(n_sites, n) for n in (1, 2, 3)]:
        raise ValueError(
            f"positions must hold one to three finite coordinates for each of the {n_sites} sites."
        )
    return tuple(map(tuple, points.astype(float).tolist()))


Lattice: TypeAlias = Crystal | Graph


def check_lattice(lattice: Any) -> Lattice:
    if not isinstance(lattice, Crystal | Graph):
        raise TypeError(
            f"{lattice!r} is not a lattice. Use Square((rows, columns)), Triangular, Honeycomb, "
            "Kagome or Graph(n_sites, edges)."
        )
    return lattice


def lattice_from_dict(data: Mapping[str, Any]) -> Lattice:
    if "shape" not in data:
        return Graph(**data)
    return CRYSTALS[data.get("kind", Square.kind)](**{k: data[k] for k in data if k != "kind"})


def layout_of(lattice: Lattice) -> Square:
    """The grid of a PEPS."""
    if lattice.layout is None:
        raise ValueError(
            "A PEPS needs a Square lattice, or a Triangular, Honeycomb or Kagome one. On a Graph, "
            "use a graph state."
        )
    return lattice.layout


def all_images(lattice: Lattice) -> list[tuple[int, ...]]:
    """Where the sites go under each product of the lattice's symmetries."""
    found = [tuple(range(lattice.n_sites))]
    known = set(found)
    for image in found:
        new = {tuple(x.sites[list(image)].tolist()) for x in lattice.symmetries.values()} - known
        found += sorted(new)
        known |= new
    return found


def sublattices(lattice: Lattice) -> np.ndarray:
    """A number from 0 to 2 for each site that differs from those of its neighbours on a flake."""
    rows, columns = np.indices(layout_of(lattice).shape).reshape(2, -1)
    i, j = np.array(lattice.inner_bonds, int).reshape(-1, 2).T
    choices = [(rows + columns) % 2, columns % 2, columns % 3, (rows + columns) % 3]
    return next(x for x in choices if (x[i] != x[j]).all())


def checked_twist(lattice: Lattice, twist: Any) -> np.ndarray:
    """The two angles."""
    angles = as_array((0.0, 0.0) if twist is None else twist)
    if angles.shape != (2,) or angles.dtype.kind not in "iuf" or not np.isfinite(angles).all():
        raise ValueError(
            f"twist={twist!r} must be two angles in radians, one for each entry of the lattice's "
            "shape, such as (0, 0.5)."
        )
    for axis in np.flatnonzero(angles):
        if isinstance(lattice, Graph):
            raise ValueError("A twist needs a periodic lattice. On a Graph, give complex hoppings.")
        if not lattice.periodic[axis] or lattice.shape[axis] < 2 + (len(lattice.basis) == 1):
            raise ValueError(
                f"twist[{axis}]={angles[axis]} needs a side that is periodic and at least 3 sites "
                f"long, but the lattice is {lattice}. Change the lattice, or make that angle 0."
            )
    return angles


def per_site(lattice: Lattice, name: str, given: Any) -> list[Any]:
    """An option that is one value, or a list with one for each site, flat or as rows."""
    if not isinstance(given, list | tuple | np.ndarray):
        return [given] * lattice.n_sites
    values = np.array(given, dtype=object)
    shapes = [(), (lattice.n_sites,), *([lattice.layout.shape] if lattice.layout else [])]
    if values.shape not in shapes:
        raise ValueError(
            f"{name} has the shape {values.shape}. Give one for all sites, or one for each, in "
            f"the shape {' or '.join(map(str, shapes[1:]))}."
        )
    return np.broadcast_to(values.ravel(), lattice.n_sites).tolist()
