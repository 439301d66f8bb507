"""Sites and the bonds between them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

Bond: TypeAlias = tuple[int, int]


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _items(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, Iterable) else ()


@dataclass(frozen=True, init=False)
class Square:
    """A square lattice of `shape` (rows, columns), whose site is `row * columns + column`.

    `periodic[k]` wraps `shape[k]`. Two sites share at most one bond, so wrapping a length of
    1 or 2 adds nothing.
    """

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
        return self.shape[0] * self.shape[1]

    @cached_property
    def bonds(self) -> tuple[Bond, ...]:
        """Nearest neighbours (i, j), i < j, ascending."""
        return self._pairs((0, 1), (1, 0))

    @cached_property
    def diagonals(self) -> tuple[Bond, ...]:
        """Next-nearest neighbours (i, j), i < j, ascending."""
        return self._pairs((1, 1), (1, -1))

    @property
    def layout(self) -> "Square":
        """The grid of a PEPS. Site i of any lattice is site i of its layout, row by row."""
        return self

    @cached_property
    def symmetries(self) -> Mapping[str, tuple[int, ...]]:
        """The symmetries that this lattice has, by name. Each takes site i to `permutation[i]`.

        A translation goes one unit cell down or to the right, `reflect_rows` exchanges the first
        row with the last, `invert` is half a turn, and `rotate` is the smallest turn below that.
        """
        sites = np.arange(self.n_sites).reshape(self.shape)
        found = {
            name: np.roll(sites, -1, axis)
            for axis, name in enumerate(["translate_rows", "translate_columns"])
            if self.periodic[axis]
        }
        found |= {"reflect_rows": sites[::-1], "reflect_columns": sites[:, ::-1]}
        found["invert"] = sites[::-1, ::-1]
        if len({*zip(self.shape, self.periodic, strict=True)}) == 1:
            found |= {"reflect_diagonal": sites.T, "rotate": np.rot90(sites, -1)}
        return {name: tuple(image.ravel().tolist()) for name, image in found.items()}

    @property
    def caveat(self) -> str | None:
        """Where other codes would give this lattice other bonds."""
        if (2, True) not in zip(self.shape, self.periodic, strict=True):
            return None
        return (
            f"{self} is periodic along a side of length 2. Its two sites share one bond, as with "
            "an open side, where some codes count two. For that convention, double the couplings "
            "of those bonds: give one value for each entry of `lattice.bonds`, or add terms."
        )

    def site(self, row: int, column: int) -> int:
        """The number of a site. Periodic directions wrap."""
        site = self._find(row, column)
        if site is None:
            raise ValueError(
                f"({row}, {column}) is outside the lattice of shape {self.shape}. "
                "Rows and columns count from 0."
            )
        return site

    def crossing(self, i: int, j: int) -> tuple[bool, np.ndarray]:
        """For the step from site i to a neighbour j, which may be a diagonal one.

        Whether it leads down or else to the right, and how often it winds round each side.
        """
        steps = np.subtract(divmod(j, self.shape[1]), divmod(i, self.shape[1]))
        windings = -np.sign(steps) * (abs(steps) > 1)
        return (steps + windings * self.shape).tolist() > [0, 0], windings

    def _find(self, *position: int) -> int | None:
        row, column = (
            x % length if wraps else x
            for x, length, wraps in zip(position, self.shape, self.periodic, strict=True)
        )
        inside = 0 <= row < self.shape[0] and 0 <= column < self.shape[1]
        return row * self.shape[1] + column if inside else None

    def _pairs(self, *steps: tuple[int, int]) -> tuple[Bond, ...]:
        pairs = set()
        for down, right in steps:
            if (down and self.shape[0] == 1) or (right and self.shape[1] == 1):
                continue
            for i, (row, column) in enumerate(np.ndindex(self.shape)):
                if (j := self._find(row + down, column + right)) is not None:
                    pairs.add((min(i, j), max(i, j)))
        return tuple(sorted(pairs))

    def to_dict(self) -> dict[str, Any]:
        return {"shape": list(self.shape), "periodic": list(self.periodic)}


@dataclass(frozen=True, init=False)
class Graph:
    """Sites 0 to `n_sites - 1`, joined by any `edges`. `bonds` keeps the order of `edges`."""

    n_sites: int
    bonds: tuple[Bond, ...]

    def __init__(self, n_sites: int, edges: Iterable[Sequence[int]]) -> None:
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

    @property
    def layout(self) -> None:
        """A graph lies on no grid."""

    @property
    def symmetries(self) -> Mapping[str, tuple[int, ...]]:
        return {}

    def to_dict(self) -> dict[str, Any]:
        return {"n_sites": self.n_sites, "edges": [list(bond) for bond in self.bonds]}


Lattice: TypeAlias = Square | Graph


def check_lattice(lattice: Any) -> Lattice:
    if not isinstance(lattice, Square | Graph):
        raise TypeError(
            f"{lattice!r} is not a lattice. Use Square((rows, columns)) or Graph(n_sites, edges)."
        )
    return lattice


def lattice_from_dict(data: Mapping[str, Any]) -> Lattice:
    return Square(**data) if "shape" in data else Graph(**data)


def per_site(lattice: Lattice, name: str, given: Any) -> list[Any]:
    """An option that is one value, or a list with one for each site, flat or as rows."""
    if not isinstance(given, list | tuple | np.ndarray):
        return [given] * lattice.n_sites
    values = np.array(given, dtype=object)
    shapes = [(), (lattice.n_sites,), *([lattice.shape] if isinstance(lattice, Square) else [])]
    if values.shape not in shapes:
        raise ValueError(
            f"{name} has the shape {values.shape}. Give one for all sites, or one for each, in "
            f"the shape {' or '.join(map(str, shapes[1:]))}."
        )
    return np.broadcast_to(values.ravel(), lattice.n_sites).tolist()
