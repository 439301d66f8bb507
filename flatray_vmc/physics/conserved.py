"""The sums of the sites' numbers that an operator conserves, and those that its space leaves free.

All follow from the *changes*: by how much each matrix element changes each number. A sum is
conserved if its coefficients are orthogonal to all changes, over the integers or modulo 2.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from flatray_vmc.physics.space import Space
from flatray_vmc.physics.terms import Factor, Move, Term, Terms, cancel, generic_weights, move_of

Change = tuple[int, ...]


class SectorWarning(UserWarning):
    """The Hamiltonian conserves a number that its space leaves free."""


def changes(space: Space, terms: Terms, numbers: np.ndarray) -> dict[Change, Term]:
    """How the matrix elements change the sums of `numbers` (sites, dim, k); each with a term.

    Terms may cancel in part, as Sx Sx and Sy Sy do, so their sums are tested as in `witness`.
    """
    weights = generic_weights(space.exists)

    @cache
    def of_factor(factor: Factor) -> dict[Change, np.ndarray]:
        found: dict[Change, np.ndarray] = defaultdict(lambda: np.zeros(weights.shape[2], complex))
        for s in np.flatnonzero(factor.elements):
            change = numbers[factor.site, s] - numbers[factor.site, s ^ factor.flip]
            found[tuple(change.tolist())] += factor.elements[s] * weights[factor.site, s]
        return found

    parts: dict[tuple[Move, Change], dict[Term, np.ndarray]] = defaultdict(dict)
    for term, value in terms.items():
        if not (move := move_of(term)):
            continue
        product = {(0,) * numbers.shape[2]: np.full(weights.shape[2], value, complex)}
        for factor in term:
            before, product = product, {}
            for a, x in before.items():
                for b, y in of_factor(factor).items():
                    change = tuple(map(operator.add, a, b))
                    product[change] = product.get(change, 0) + x * y
        for change, x in product.items():
            parts[move, change][term] = x
    return {
        change: next(iter(own))
        for (_, change), own in parts.items()
        if not cancel(np.array(list(own.values())))
    }


class FreeNumbers(NamedTuple):
    """Conserved sums that a space leaves free."""

    values: np.ndarray
    """What each state adds to each, (sites, dim, k)."""
    is_parity: np.ndarray
    """Which are conserved only modulo 2."""
    message: str
    """Names them, and the way out."""

    def differ(self, change: Any) -> np.ndarray:
        """Whether changes (..., k) of those sums lead to another sector."""
        return np.where(self.is_parity, np.mod(change, 2), change).any(axis=-1)


def free_numbers(space: Space, terms: Terms) -> FreeNumbers | None:
    # The usual names come first, and only the first name of a number is given.
    names = sorted(space.units, key=lambda x: (x == "sz", x not in ("n_up", "n_down"), x != "n"))
    is_fixed = [space.fixes(space.number(name)) for name in names]
    if all(is_fixed):
        return None
    numbers = np.stack([space.number(name) for name in names], axis=-1)
    if not (moves := list(changes(space, terms, numbers))):
        return None  # Each configuration is an eigenstate, so there is nothing to leak.
    table = np.concatenate([numbers, space.counted[..., None]], axis=-1)
    table = np.unique((table - table[:, :1])[space.exists], axis=0)
    steps, of_parity = table[:, :-1], table[:, -1]
    singles = list(np.eye(len(names), dtype=int))
    known = [steps @ x for x, fixed in zip(singles, is_fixed, strict=True) if fixed]

    def is_new(step: np.ndarray, modulus: int = 0) -> bool:
        """Whether it is no sum of the known ones. If so, it joins them."""
        if new := not any(x[-1] for x in _null_vectors(np.transpose([*known, step]), modulus)):
            known.append(step)
        return new

    def conserved(modulus: int = 0) -> Iterator[np.ndarray]:
        for x in (*singles, *_null_vectors(np.array(moves), modulus)):
            found = np.dot(moves, x)
            if not (found % modulus if modulus else found).any():
                yield x

    sums = [x for x in conserved() if is_new(steps @ x)]
    known += [steps @ x for x in conserved()]  # Modulo 2, they may be more than those.
    if space.fermionic or space.parity is not None:
        known.append(of_parity)
    odd = [x for x in conserved(2) if is_new(steps @ x, 2)]
    if not (found := sums + odd):
        return None
    message = _message(space, names, sums, odd, numbers)
    return FreeNumbers(numbers @ np.transpose(found), np.arange(len(found)) >= len(sums), message)


def _message(
    space: Space,
    names: Sequence[str],
    sums: Sequence[np.ndarray],
    odd: Sequence[np.ndarray],
    numbers: np.ndarray,
) -> str:
    def written(x: np.ndarray) -> str:
        sizes = x * [1 / space.units[name] for name in names] if x[x != 0][1:].size else abs(x)
        parts = (
            f"{'-' if n < 0 else '+'} {f'{abs(n):g} ' * int(abs(n) != 1)}{name}"
            for n, name in zip(sizes, names, strict=True)
            if n
        )
        return " ".join(parts).removeprefix("+ ")

    def is_the_parity(x: np.ndarray) -> bool:
        difference = numbers @ x - space.counted
        return space.parity is None and not ((difference - difference[:, :1]) % 2).any()

    found = [*map(written, sums), *(f"the parity of {written(x)}" for x in odd)]
    keywords = [name for name in found if name in names] + [
        "parity" for x in odd if is_the_parity(x)
    ]
    advice = [f"Fix {' and '.join(keywords)} in the Space, or in a run file's [model]."] * any(
        keywords
    )
    if any(written(x) not in names for x in sums):
        advice.append("To fix a sum, make it one of the `numbers` of a Site.")
    if not all(map(is_the_parity, odd)):
        advice.append("A Space fixes only one parity, so compare the results of several seeds.")
    return (
        f"The Hamiltonian conserves {' and '.join(found)}, which the space leaves free. A state "
        "then leaks into other sectors, which raises its energy and its noise, and it may stay in "
        f"one that is not the lowest. {' '.join(advice)}"
    )


def _null_vectors(matrix: np.ndarray, modulus: int = 0) -> list[np.ndarray]:
    """A basis of the integer vectors x with matrix x = 0, or 0 modulo 2."""
    basis = list(np.eye(matrix.shape[1], dtype=np.int64))
    for row in matrix:
        values = [int(row @ x) % modulus if modulus else int(row @ x) for x in basis]
        # Euclid's algorithm, until one vector alone has a value. That one goes.
        while len(live := sorted(np.flatnonzero(values), key=lambda k: abs(values[k]))) > 1:
            for k in live[1:]:
                factor, values[k] = divmod(values[k], values[live[0]])
                basis[k] = basis[k] - factor * basis[live[0]]
        basis = [x % modulus if modulus else x for x, v in zip(basis, values, strict=True) if not v]
    return [x * int(math.copysign(1, x[x != 0][0])) for x in basis]
