"""Sums of products of one-site operators, and their algebra.

A term is a product of factors on distinct sites, written left to right in site order. A factor
connects each local state s to the single state `s ^ flip`, so a term connects a configuration to
at most one other, however long it is. A fermionic factor is odd if it flips one mode.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from flatray_vmc.physics.local import LocalSpace

ROUNDING = 1e-13
"""What cancels to this fraction of its parts is zero."""

MAX_PRODUCT = 1_000_000


class Factor(NamedTuple):
    site: int
    flip: int
    elements: tuple[complex, ...]
    """<s|factor|s ^ flip> for each s, scaled so that the first of the largest is 1."""


Term: TypeAlias = tuple[Factor, ...]
Terms: TypeAlias = dict[Term, complex]
Move: TypeAlias = tuple[tuple[int, int], ...]
"""The (site, flip) of the factors that change a state."""


def move_of(term: Term) -> Move:
    return tuple((factor.site, factor.flip) for factor in term if factor.flip)


def is_odd(flip: int, local: LocalSpace) -> bool:
    return local.fermionic and flip.bit_count() % 2 == 1


def reversal_sign(term: Term, local: LocalSpace) -> int:
    """The sign of writing the factors in the opposite order."""
    return (-1) ** (sum(is_odd(factor.flip, local) for factor in term) // 2)


def collect(pairs: Iterable[tuple[Term, complex]], start: Terms | None = None) -> Terms:
    """Add up equal terms, and drop those that vanish."""
    terms = dict(start or {})
    for term, value in pairs:
        total = terms.get(term, 0) + value
        if abs(total) > ROUNDING * abs(value):
            terms[term] = total
        else:
            terms.pop(term, None)
    return terms


def _scaled(site: int, flip: int, elements: Iterable[complex]) -> tuple[Term, complex]:
    """One factor in its standard form, with the scale taken out; none for the identity."""
    values = [complex(x) for x in elements]
    scale = max(values, key=abs)
    if scale == 0 or (flip == 0 and len(set(values)) == 1):
        return (), scale
    return (Factor(site, flip, tuple(1 if x == scale else x / scale for x in values)),), scale


def _across(factor: Factor, flip: int) -> list[complex]:
    """The elements at `s ^ flip` for each s; zero where that is no state."""
    dim = len(factor.elements)
    return [factor.elements[s ^ flip] if s ^ flip < dim else 0 for s in range(dim)]


def from_matrix(site: int, matrix: np.ndarray) -> Terms:
    """The terms of a one-site operator."""
    dim = len(matrix)
    return collect(
        _scaled(site, flip, (matrix[s, s ^ flip] if s ^ flip < dim else 0 for s in range(dim)))
        for flip in range(1 << (dim - 1).bit_length())
    )


def _merged(terms: Terms, dim: int) -> Terms:
    """A sum on one site with one term per flip, so that products of such sums stay short."""
    sites = {factor.site for term in terms for factor in term}
    if len(sites) != 1 or len(terms) == 1:
        return terms
    (site,) = sites
    sums: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(dim, dtype=complex))
    for term, value in terms.items():
        _, flip, elements = term[0] if term else (site, 0, (1,) * dim)
        sums[flip] += value * np.array(elements)
    return collect(_scaled(site, flip, elements) for flip, elements in sums.items())


@functools.lru_cache(maxsize=4096)
def _on_one_site(a: Factor, b: Factor) -> tuple[Term, complex]:
    elements = (x * y for x, y in zip(a.elements, _across(b, a.flip), strict=True))
    return _scaled(a.site, a.flip ^ b.flip, elements)


def _times(left: Term, right: Term, local: LocalSpace) -> tuple[Term, complex]:
    odd_sites = [factor.site for factor in left if is_odd(factor.flip, local)]
    factors = {factor.site: factor for factor in left}
    value: complex = 1
    for factor in right:
        if is_odd(factor.flip, local):
            value *= (-1) ** sum(site > factor.site for site in odd_sites)
        if factor.site in factors:
            product, scale = _on_one_site(factors.pop(factor.site), factor)
            factors.update((f.site, f) for f in product)
            value *= scale
        else:
            factors[factor.site] = factor
    return tuple(factors[site] for site in sorted(factors)), value


def multiply(left: Terms, right: Terms, local: LocalSpace) -> Terms:
    left, right = _merged(left, local.dim), _merged(right, local.dim)
    if len(left) * len(right) > MAX_PRODUCT:
        raise ValueError(
            f"A product of operators with {len(left):,} and {len(right):,} terms is too large to "
            f"expand (at most {MAX_PRODUCT:,} terms). Multiply fewer sums."
        )

    def products() -> Iterator[tuple[Term, complex]]:
        for a, x in left.items():
            for b, y in right.items():
                term, value = _times(a, b, local)
                yield term, value * x * y

    return collect(products())


def adjoint(terms: Terms, local: LocalSpace) -> Terms:
    def conjugate(term: Term, value: complex) -> tuple[Term, complex]:
        factors: Term = ()
        value = value.conjugate() * reversal_sign(term, local)
        for f in term:
            factor, scale = _scaled(f.site, f.flip, (x.conjugate() for x in _across(f, f.flip)))
            factors, value = factors + factor, value * scale
        return factors, value

    return collect(conjugate(term, value) for term, value in terms.items())


def commutator_with_count(terms: Terms, numbers: np.ndarray) -> Terms:
    """[N, terms], where N adds up `numbers[s]` over all sites."""
    dim = len(numbers)

    def parts() -> Iterator[tuple[Term, complex]]:
        for term, value in terms.items():
            for k, f in enumerate(term):
                if f.flip:
                    gains = [numbers[s] - numbers[(s ^ f.flip) % dim] for s in range(dim)]
                    factor, scale = _scaled(f.site, f.flip, np.multiply(gains, f.elements))
                    yield term[:k] + factor + term[k + 1 :], value * scale

    return collect(parts())


def witness(terms: Terms, n_sites: int, dim: int) -> Term | None:
    """A term that the others do not cancel, or None if the sum is the zero operator.

    One operator has many expansions in products, so the sum is tested as a polynomial: each
    site's states get generic weights that add up to 1, as the identity needs.
    """
    weights = np.random.default_rng(0).normal(size=(n_sites, dim, 4))
    weights += (1 - weights.sum(axis=1, keepdims=True)) / dim
    values: dict[Move, dict[Term, np.ndarray]] = defaultdict(dict)
    for term, value in terms.items():
        probes = np.full(4, value, dtype=complex)
        for factor in term:
            probes *= np.array(factor.elements) @ weights[factor.site]
        values[move_of(term)][term] = probes
    for group in values.values():
        parts = np.array(list(group.values()))
        if (abs(parts.sum(axis=0)) > 100 * ROUNDING * abs(parts).sum(axis=0)).any():
            return max(group, key=lambda term: abs(terms[term]))
    return None


def dense_matrix(term: Term, local: LocalSpace) -> np.ndarray:
    """The matrix of a term in a system that has only the term's sites."""
    matrix, states = np.ones((1, 1)), np.arange(local.dim)
    string = np.ones(1)
    for factor in term:
        block = np.array(factor.elements)[:, None] * (states[:, None] ^ factor.flip == states)
        matrix = np.kron(matrix * string if is_odd(factor.flip, local) else matrix, block)
        string = np.kron(string, (-1) ** np.array(local.parities))
    return matrix
