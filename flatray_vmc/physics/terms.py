"""Sums of products of one-site operators, and their algebra.

A term is a product of factors on distinct sites, written left to right in site order. A factor
connects each local state s to the single state `s ^ flip`, so a term connects a configuration to
at most one other, however long it is. An odd factor changes the fermion parity of its site.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from flatray.sites import Site

ROUNDING = 1e-13
"""What cancels to this fraction of its parts is zero."""

MAX_PRODUCT = 1_000_000


class Factor(NamedTuple):
    site: int
    flip: int
    elements: tuple[complex, ...]
    """<s|factor|s ^ flip> for each s, scaled so that the first of the largest is 1."""
    odd: bool = False


Term: TypeAlias = tuple[Factor, ...]
Terms: TypeAlias = dict[Term, complex]
Move: TypeAlias = tuple[tuple[int, int], ...]
"""The (site, flip) of the factors that change a state."""


def move_of(term: Term) -> Move:
    return tuple((factor.site, factor.flip) for factor in term if factor.flip)


def reversal_sign(term: Term) -> int:
    """The sign of writing the factors in the opposite order."""
    return (-1) ** (sum(factor.odd for factor in term) // 2)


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


def _scaled(site: int, flip: int, elements: Iterable[complex], odd: bool) -> tuple[Term, complex]:
    """One factor in its standard form, with the scale taken out; none for the identity."""
    standard, scale = _standard(tuple(elements), flip == 0)
    return (Factor(site, flip, standard, odd),) if standard else (), scale


@functools.lru_cache(maxsize=4096)
def _standard(
    elements: tuple[complex, ...], is_diagonal: bool
) -> tuple[tuple[complex, ...], complex]:
    values = [complex(x) for x in elements]
    scale = max(values, key=abs)
    if scale == 0 or (is_diagonal and len(set(values)) == 1):
        return (), scale
    return tuple(1 if x == scale else x / scale for x in values), scale


def on_sites(terms: Terms, sites: Mapping[int, int]) -> Terms:
    """The same on other sites. Those must be of the same kinds, and in the same order."""
    return {tuple(Factor(sites[f[0]], *f[1:]) for f in term): x for term, x in terms.items()}


def _across(factor: Factor, flip: int) -> list[complex]:
    """The elements at `s ^ flip` for each s; zero where that is no state."""
    dim = len(factor.elements)
    return [factor.elements[s ^ flip] if s ^ flip < dim else 0 for s in range(dim)]


def from_matrix(site: int, matrix: np.ndarray, parities: Sequence[int]) -> Terms:
    """The terms of a one-site operator."""
    parts: dict[tuple[int, bool], list[complex]] = defaultdict(lambda: [0] * len(matrix))
    for s, other in np.argwhere(matrix).tolist():
        parts[s ^ other, parities[s] != parities[other]][s] = matrix[s, other]
    return collect(_scaled(site, flip, parts[flip, odd], odd) for flip, odd in sorted(parts))


def _merged(terms: Terms) -> Terms:
    """A sum on one site with one term per flip, so that products of such sums stay short."""
    if len(terms) == 1:
        return terms
    sites = {(factor.site, len(factor.elements)) for term in terms for factor in term}
    if len(sites) != 1:
        return terms
    ((site, dim),) = sites
    sums: dict[tuple[int, bool], np.ndarray] = defaultdict(lambda: np.zeros(dim, dtype=complex))
    for term, value in terms.items():
        _, flip, elements, odd = term[0] if term else Factor(site, 0, (1,) * dim)
        sums[flip, odd] += value * np.array(elements)
    return collect(_scaled(site, flip, elements, odd) for (flip, odd), elements in sums.items())


@functools.lru_cache(maxsize=4096)
def _on_one_site(a: Factor, b: Factor) -> tuple[Term, complex]:
    elements = (x * y for x, y in zip(a.elements, _across(b, a.flip), strict=True))
    return _scaled(a.site, a.flip ^ b.flip, elements, a.odd != b.odd)


def _times(left: Term, right: Term) -> tuple[Term, complex]:
    odd_sites = [factor.site for factor in left if factor.odd]
    factors = {factor.site: factor for factor in left}
    value: complex = 1
    for factor in right:
        if factor.odd:
            value *= (-1) ** sum(site > factor.site for site in odd_sites)
        if factor.site in factors:
            product, scale = _on_one_site(factors.pop(factor.site), factor)
            factors.update((f.site, f) for f in product)
            value *= scale
        else:
            factors[factor.site] = factor
    return tuple(factors[site] for site in sorted(factors)), value


def multiply(left: Terms, right: Terms) -> Terms:
    left, right = _merged(left), _merged(right)
    if len(left) * len(right) > MAX_PRODUCT:
        raise ValueError(
            f"A product of operators with {len(left):,} and {len(right):,} terms is too large to "
            f"expand (at most {MAX_PRODUCT:,} terms). Multiply fewer sums."
        )

    def products() -> Iterator[tuple[Term, complex]]:
        for a, x in left.items():
            for b, y in right.items():
                term, value = _times(a, b)
                yield term, value * x * y

    return collect(products())


def adjoint(terms: Terms) -> Terms:
    def conjugate(term: Term, value: complex) -> tuple[Term, complex]:
        factors: Term = ()
        value = value.conjugate() * reversal_sign(term)
        for f in term:
            elements = (x.conjugate() for x in _across(f, f.flip))
            factor, scale = _scaled(f.site, f.flip, elements, f.odd)
            factors, value = factors + factor, value * scale
        return factors, value

    return collect(conjugate(term, value) for term, value in terms.items())


def commutator_with_count(terms: Terms, numbers: np.ndarray) -> Terms:
    """[N, terms], where N adds up `numbers[site, s]` over all sites."""

    def parts() -> Iterator[tuple[Term, complex]]:
        for term, value in terms.items():
            for k, f in enumerate(term):
                if f.flip:
                    own, dim = numbers[f.site], len(f.elements)
                    gains = [own[s] - own[(s ^ f.flip) % dim] for s in range(dim)]
                    factor, scale = _scaled(f.site, f.flip, np.multiply(gains, f.elements), f.odd)
                    yield term[:k] + factor + term[k + 1 :], value * scale

    return collect(parts())


def generic_weights(exists: np.ndarray) -> np.ndarray:
    """Four sets of random numbers (sites, states, 4), which add up to 1 on each site."""
    weights = np.random.default_rng(0).normal(size=(*exists.shape, 4)) * exists[..., None]
    return weights + (1 - weights.sum(axis=1, keepdims=True)) / exists.sum(axis=1)[:, None, None]


def cancel(parts: np.ndarray) -> bool:
    """Whether the rows add up to zero."""
    return not (abs(parts.sum(axis=0)) > 100 * ROUNDING * abs(parts).sum(axis=0)).any()


def witness(terms: Terms, exists: np.ndarray) -> Term | None:
    """A term that the others do not cancel, or None if the sum is the zero operator.

    One operator has many expansions in products, so the sum is tested as a polynomial: each
    site's states get generic weights that add up to 1, as the identity needs. `exists`
    (sites, states) marks the states that each site has.
    """
    weights = generic_weights(exists)
    values: dict[Move, dict[Term, np.ndarray]] = defaultdict(dict)
    for term, value in terms.items():
        probes = np.full(4, value, dtype=complex)
        for factor in term:
            probes *= np.array(factor.elements) @ weights[factor.site, : len(factor.elements)]
        values[move_of(term)][term] = probes
    for group in values.values():
        if not cancel(np.array(list(group.values()))):
            return max(group, key=lambda term: abs(terms[term]))
    return None


def dense_matrix(term: Term, sites: Sequence[Site]) -> np.ndarray:
    """The matrix of a term in a system that has only the term's sites, out of all `sites`."""
    matrix, string = np.ones((1, 1)), np.ones(1)
    for factor in term:
        states = np.arange(len(factor.elements))
        block = np.array(factor.elements)[:, None] * (states[:, None] ^ factor.flip == states)
        matrix = np.kron(matrix * string if factor.odd else matrix, block)
        string = np.kron(string, (-1) ** np.array(sites[factor.site].parities))
    return matrix
