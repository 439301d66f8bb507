"""The group that some named symmetries generate, and the eigenvalues that they can have."""

import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from numbers import Complex
from typing import Any, NamedTuple

import numpy as np

from flatray_vmc.physics import Space
from flatray_vmc.physics.lattice import checked_twist, is_integer
from flatray_vmc.wrappers.images import Image, flip_table, plain

SYMMETRIES = ("spin_flip", "reflect_rows", "reflect_columns")
"""On a square lattice these commute, and each is its own inverse."""
TRANSLATIONS = ("translate_rows", "translate_columns")
NAMES = (*SYMMETRIES, "reflect_diagonal", "invert", "rotate", *TRANSLATIONS)
_MOST_IMAGES = 4096


def factors_of(name: str) -> list[str]:
    """Of a product such as "spin_flip*translate_rows^2". The last acts first."""
    parts = [re.fullmatch(r"\s*(\w+)\s*(?:\^\s*([1-9]\d{0,2})\s*)?", x) for x in name.split("*")]
    factors = [part[1] for part in parts if part for _ in range(int(part[2] or 1))]
    repeats = any(factors.count(x) > 1 for x in SYMMETRIES)
    if not all(parts) or repeats or set(factors) - set(NAMES):
        raise ValueError(
            f"The symmetries must be some of {', '.join(NAMES)}, or products such as "
            f"spin_flip*reflect_rows and translate_rows^2, not {name!r}."
        )
    return sorted(factors, key=NAMES.index) if set(factors) <= set(SYMMETRIES) else factors


def product_name(factors: Sequence[str]) -> str:
    powers = ((name, len([*run])) for name, run in itertools.groupby(factors))
    return "*".join(name + f"^{n}" * (n > 1) for name, n in powers)


class Sector(NamedTuple):
    """A symmetry's eigenvalue is its sign, times exp(-i K) for each step of a translation in it."""

    signs: tuple[complex, ...]
    momentum: tuple[int, int] | None
    """K = (2 pi m + particles x twist) / length."""


class SymmetryGroup:
    """Its `images` begin with the identity. Each is some product of the named symmetries."""

    def __init__(self, space: Space, names: tuple[str, ...], twist: tuple[float, ...]) -> None:
        self._space, self.names, self.twist = space, names, np.array(twist)
        products = list(map(factors_of, names))
        self._steps = np.array([[x.count(name) for name in TRANSLATIONS] for x in products])
        self._moves = [any(name in x for x in products) for name in TRANSLATIONS]
        self.is_translation = [set(x) <= set(TRANSLATIONS) for x in products]
        self._particles = _particles(space, twist)
        self._relations: list[tuple[np.ndarray, float]] = []
        self._close([self._generator(x) for x in products])

    def _generator(self, factors: list[str]) -> tuple[Image, frozenset[str]]:
        """With the factors that move no site, as on a chain. Their terms count twice."""
        space, one = self._space, Image.identity(self._space)
        images = {"spin_flip": Image(space, one.sites, one.angles, True)}
        for name in set(factors) - set(images):
            if (motion := space.lattice.symmetries.get(name)) is None:
                has = ", ".join([*space.lattice.symmetries, *["spin_flip"] * space.has_spin])
                why = " A translation needs a periodic side." * (name in TRANSLATIONS)
                raise ValueError(
                    f"The lattice, {space.lattice.description}, has no symmetry {name}.{why} "
                    + (f"Choose from {has}." if has else "Leave the symmetries out.")
                )
            angles = -motion.windings @ self.twist
            images[name] = Image(space, tuple(motion.sites.tolist()), tuple(angles.tolist()))
        image = functools.reduce(Image.after, map(images.__getitem__, factors))
        if (space.kind_of[list(image.sites)] != space.kind_of).any():
            raise ValueError(
                f"{product_name(factors)} would put sites in the places of other kinds of site in "
                f"{space}. Leave it out."
            )
        if "spin_flip" in factors:
            _check_spin_flip(space)
        return image, frozenset(x for x in factors if images[x] == one)

    def _close(self, generators: list[tuple[Image, frozenset[str]]]) -> None:
        """Where two products move the sites alike, the eigenvalues must obey a relation."""
        one, units = Image.identity(self._space), np.eye(len(generators), dtype=int)
        found = [(one, frozenset[str](), 0 * units[0])]
        known = {(one.sites, False, found[0][1]): found[0]}
        for last in range(len(generators)):
            size = len(found)
            for image, idle, word in found:
                for (generator, own), unit in zip(generators[: last + 1], units, strict=False):
                    new = generator.after(image), idle ^ own, word + unit
                    old = known.setdefault((new[0].sites, new[0].flips, new[1]), new)
                    if old is new:
                        found.append(new)
                    else:
                        self._relations.append((new[2] - old[2], self._angle(new[0], old[0])))
                if len(found) > _MOST_IMAGES:
                    raise ValueError(
                        f"The symmetries {list(self.names)} give over {_MOST_IMAGES} images, and "
                        "each costs a contraction. Name fewer, or a subgroup: translate_rows^2."
                    )
            if len(found) == size:
                raise ValueError(
                    f"Of the symmetries {list(self.names)}, one follows from the others. Name each "
                    "once, and no product of the others."
                )
        self.images, self._words = [x[0] for x in found], np.array([x[2] for x in found])

    def _angle(self, new: Image, old: Image) -> float:
        """The phase by which the two differ on every state."""
        angles = np.subtract(new.angles, old.angles)
        if not np.allclose(np.exp(1j * angles), np.exp(1j * angles[0])):
            raise ValueError(
                f"The twist {self.twist.tolist()} breaks one of {list(self.names)}. Leave out the "
                "reflections and rotations."
            )
        return float(angles[0] * self._particles)

    def _eigenvalues(self, sector: Sector) -> np.ndarray:
        angles = 2 * np.pi * np.array(sector.momentum or (0, 0)) + self._particles * self.twist
        return sector.signs * np.exp(-1j * self._steps @ (angles / self._lengths))

    @property
    def _lengths(self) -> tuple[int, ...]:
        return getattr(self._space.lattice, "shape", (1, 1))

    def allows(self, sector: Sector) -> bool:
        words, angles = map(np.array, zip(*self._relations, strict=True))
        return np.allclose((self._eigenvalues(sector) ** words).prod(axis=1), np.exp(1j * angles))

    def factors(self, sector: Sector) -> list[Any]:
        """Those of the images in the projector: the conjugates of their eigenvalues."""
        found = (self._eigenvalues(sector) ** self._words).prod(axis=1).conj()
        return [plain(x).item() for x in found]

    def sectors(self, signs: Sequence[Any], momentum: Sequence[Any]) -> Iterator[Sector]:
        """All that states can have, of those that differ only where the arguments have a None."""
        choices = [
            (1,) if is_pure else (1, -1) if x is None else (x,)
            for x, is_pure in zip(signs, self.is_translation, strict=True)
        ]
        numbers = [
            range(length if used else 1) if m is None else (m,)
            for m, length, used in zip(momentum, self._lengths, self._moves, strict=True)
        ]
        for m, own in itertools.product(itertools.product(*numbers), itertools.product(*choices)):
            if self.allows(sector := Sector(own, (m[0], m[1]) if any(self._moves) else None)):
                yield sector

    def checked_signs(self, sector: Any) -> list[Any]:
        """A translation's entry is 1, and may be left out. None stands for any."""
        pure = self.is_translation
        if sector is None:
            return [None] * len(pure)
        signs = np.array(sector, object).ravel().tolist()
        if len(signs) == pure.count(False):
            rest = iter(signs)
            signs = [1 if x else next(rest) for x in pure]
        is_phase = (
            isinstance(x, Complex) and x is not True and np.isclose(abs(complex(x)), 1)
            for x in signs
        )
        if len(signs) != len(pure) or not all(is_phase):
            raise ValueError(f"sector={sector!r} needs 1 or -1 for each of {list(self.names)}.")
        if any(x != 1 for x in itertools.compress(signs, pure)):
            raise ValueError(f"In sector={sector!r} a translation is not 1. Give it a `momentum`.")
        return [plain(np.complex128(x)).item() for x in signs]

    def checked_momentum(self, momentum: Any) -> list[Any]:
        if momentum is None:
            return [None, None]
        numbers = np.array(momentum, object).ravel().tolist()
        if len(numbers) != 2 or not all(map(is_integer, numbers)):
            raise ValueError(
                f"momentum={momentum!r} must be two integers m, one for each entry of the "
                "lattice's shape. The wave number is 2 pi m / length."
            )
        for m, name, used in zip(numbers, TRANSLATIONS, self._moves, strict=True):
            if m and not used:
                raise ValueError(f"momentum={momentum!r} needs {name} among the symmetries.")
        return [int(m % n) for m, n in zip(numbers, self._lengths, strict=True)]


@lru_cache(64)
def _group(space: Space, names: tuple[str, ...], twist: tuple[float, ...]) -> SymmetryGroup:
    """So that its tables go to a device once, and its walks are recorded once."""
    return SymmetryGroup(space, names, twist)


def group_of(space: Space, symmetries: Any, twist: Any = None) -> SymmetryGroup:
    given = [symmetries] if isinstance(symmetries, str) else list(symmetries or ())
    names = tuple(product_name(factors_of(str(name))) for name in given or [""])
    return _group(space, names, tuple(checked_twist(space.lattice, twist).tolist()))


def _particles(space: Space, twist: Sequence[float]) -> int:
    """Their number, as far as the twist can tell."""
    if not any(twist):
        return 0
    numbers = space.table(lambda site: site.diagonal("n")).astype(int)
    if space.particles is not None:
        return space.particles
    if not (np.allclose(np.sin(twist), 0) and space.fixes(numbers, 2)):
        raise ValueError(
            f"With the twist {list(twist)}, a momentum needs a fixed number of particles, which "
            f"{space} lacks. Fix it, or leave the translations out."
        )
    return int(space.total(numbers)) % 2


@lru_cache(64)
def _check_spin_flip(space: Space) -> None:
    if not space.has_spin:
        name = space.kinds[0].name
        raise ValueError(f"{name} sites have no spin to flip. Leave spin_flip out.")
    for site in space.kinds:
        if site.spin_flip is None:
            raise ValueError(
                f"A spin flip does not take each state of a {site.name} site to a single other "
                "one. Leave spin_flip out, or choose other states."
            )
    flipped = flip_table(space, 0)
    labels = space.sector_labels(np.arange(space.n_sites)[:, None, None], flipped[..., None])
    for k, count in enumerate(space.label):
        after, modulus = labels[..., k], None if k < len(space.counts) else 2
        change = space.total(after) - count
        if not space.fixes(after, modulus) or (change % modulus if modulus else change):
            raise ValueError(
                f"A spin flip leaves {space}. It needs as many up as down spins; otherwise leave "
                "spin_flip out."
            )
