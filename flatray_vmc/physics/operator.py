"""Operators as data: sums of local terms on a space."""

from __future__ import annotations

import cmath
import warnings
from collections.abc import Iterable
from functools import cached_property
from numbers import Number
from typing import Any, Protocol

import numpy as np

from flatray_vmc.parallel import world
from flatray_vmc.physics import terms as algebra
from flatray_vmc.physics.connections import Connection, Connector
from flatray_vmc.physics.conserved import FreeNumbers, SectorWarning, changes, free_numbers
from flatray_vmc.physics.lattice import is_integer
from flatray_vmc.physics.space import Space


class Observable(Protocol):
    """Anything whose local value is `diagonal + sum(weights * psi(new) / psi(config))`."""

    def connections(self, configs: Any) -> tuple[np.ndarray, list[Connection]]: ...


class Operator:
    """An immutable sum of products of one-site operators, made from those of `SiteOperators`.

    Operators and numbers combine by `+`, `-` and `*`, which is the operator product.
    """

    __array_ufunc__ = None  # A NumPy number on the left leaves the arithmetic to us.

    def __init__(self, space: Space, terms: algebra.Terms) -> None:
        self.space = space
        self.terms = terms

    @staticmethod
    def sum(space: Space, parts: Iterable[Operator | complex]) -> Operator:
        """Like the built-in `sum`, in linear time, and an operator even without parts."""
        zero = Operator(space, {})
        pairs = (pair for part in parts for pair in zero._terms_of(part).items())
        return Operator(space, algebra.collect(pairs))

    def _terms_of(self, other: Any) -> algebra.Terms:
        if isinstance(other, Operator):
            if other.space is not self.space and other.space != self.space:
                raise ValueError(
                    f"Cannot combine operators on {self.space} and on {other.space}. "
                    "Build both on the same space."
                )
            return other.terms
        if not isinstance(other, Number):
            raise TypeError(f"An operator combines with operators and numbers, not {other!r}.")
        value = complex(other)  # type: ignore[call-overload]
        if not cmath.isfinite(value):
            raise ValueError(f"The coefficient {other} of an operator must be finite.")
        return {(): value} if value else {}

    def __add__(self, other: Operator | complex) -> Operator:
        return Operator(self.space, algebra.collect(self._terms_of(other).items(), self.terms))

    __radd__ = __add__

    def __neg__(self) -> Operator:
        return Operator(self.space, {term: -value for term, value in self.terms.items()})

    def __sub__(self, other: Operator | complex) -> Operator:
        return self + -Operator(self.space, self._terms_of(other))

    def __rsub__(self, other: complex) -> Operator:
        return -self + other

    def __mul__(self, other: Operator | complex) -> Operator:
        product = algebra.multiply(self.terms, self._terms_of(other))
        return Operator(self.space, product)

    __rmul__ = __matmul__ = __mul__  # Only numbers, which commute, come from the left.

    def __truediv__(self, number: complex) -> Operator:
        return self * (1 / number)

    def __pow__(self, exponent: int) -> Operator:
        if not is_integer(exponent) or exponent < 0:
            raise ValueError(f"The power {exponent!r} of an operator must be an integer >= 0.")
        result = Operator(self.space, {(): 1})
        for _ in range(exponent):
            result = result * self
        return result

    def adjoint(self) -> Operator:
        """The Hermitian conjugate."""
        return Operator(self.space, algebra.adjoint(self.terms))

    def _witness(self, terms: algebra.Terms) -> algebra.Term | None:
        return algebra.witness(terms, self.space.exists)

    @cached_property
    def is_hermitian(self) -> bool:
        return self._witness((self - self.adjoint()).terms) is None

    @property
    def is_real(self) -> bool:
        """Whether `connections` gives real numbers."""
        return self.connector.is_real

    @cached_property
    def connector(self) -> Connector:
        return Connector(self.space, [self.terms])

    def connections(self, configs: Any) -> tuple[np.ndarray, list[Connection]]:
        """The rows of the matrix at `configs` (B, sites): the diagonal (B,), and the rest.

        The sites and the number of slots of each connection depend on no configuration.
        Elements that change a fixed number are left out: a state has no weight there.
        """
        configs, connector = self.space.check(configs), self.connector
        connections = connector.connect(np.ascontiguousarray(configs.T), "float64").listed()
        return connector.diagonal(configs)[:, 0], connections

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self.terms)} terms on {self.space}>"


class Hamiltonian(Operator):
    """An operator that is checked to be Hermitian and to keep the fixed numbers of its space.

    Arithmetic gives a plain operator, so wrap the result: `Hamiltonian(H + extra)`.
    """

    def __init__(self, operator: Operator) -> None:
        if not isinstance(operator, Operator):
            raise TypeError(
                f"A Hamiltonian is made from an operator, not {operator!r}. "
                "Build one from SiteOperators(space)."
            )
        super().__init__(operator.space, operator.terms)
        if (term := self._witness((self - self.adjoint()).terms)) is not None:
            raise ValueError(
                f"The Hamiltonian is not Hermitian: see {_describe(term)}. "
                "Add the conjugate, as in `term + term.adjoint()`."
            )
        odd = {term: x for term, x in self.terms.items() if sum(f.odd for f in term) % 2}
        if (term := self._witness(odd)) is not None:
            raise ValueError(
                f"The Hamiltonian leaves the sampled sector: {_describe(term)} changes the "
                "parity of the number of fermions. Create and annihilate fermions in pairs."
            )
        for k, name in enumerate(self.space.conserved):
            numbers = self.space.numbers[..., k]
            term = self._witness(algebra.commutator_with_count(self.terms, numbers))
            if term is not None:
                raise ValueError(
                    f"The Hamiltonian leaves the sampled sector: {_describe(term)} changes "
                    f"{name}. Remove that term, or use a Space that does not fix {name}."
                    + " For pairing terms, fix only `sz` or `parity`."
                    * self.space.fermionic
                )
        if (space := self.space).parity is not None and not space.fermionic:
            for (change,), term in changes(space, self.terms, space.counted[..., None]).items():
                if change % 2:
                    raise ValueError(
                        f"The Hamiltonian leaves the sampled sector: {_describe(term)} changes the "
                        "parity. Remove that term, or use a Space that does not fix `parity`."
                    )

    @cached_property
    def free_numbers(self) -> FreeNumbers | None:
        """The conserved numbers that the space leaves free, if there are any."""
        return free_numbers(self.space, self.terms)

    def warn_of_free_numbers(self) -> None:
        """On behalf of the caller's caller."""
        if self.free_numbers and world().is_root:
            warnings.warn(self.free_numbers.message, SectorWarning, stacklevel=3)


def _describe(term: algebra.Term) -> str:
    sites = [str(factor.site) for factor in term]
    if not sites:
        return "the constant term"
    return f"the term on site{'s' * (len(sites) > 1)} {', '.join(sites)}"
