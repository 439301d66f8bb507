"""OpenFermion's operators as ours, and back.

Its spin orbitals are in our order, site by site and up before down. A qubit's 0 is our spin up.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from typing import Any

import numpy as np

from flatray.sites import Site, as_site, name_of
from flatray_vmc.driver.overlaps import state_vector
from flatray_vmc.interop import common
from flatray_vmc.physics import Lattice, Operator, SiteOperators, Space
from flatray_vmc.physics.lattice import check_lattice
from flatray_vmc.physics.terms import Factor, collect
from flatray_vmc.states import State

_MODES = {"spin": 1, "spinless": 1, "spinful": 2, "t-j": 2}
_MOST_MODES = 26
"""Of a whole vector, which then takes up to 1 GiB."""


def from_openfermion(
    operator: Any,
    lattice: Lattice | None = None,
    *,
    spinful: bool | None = None,
    space: Space | None = None,
    **numbers: Any,
) -> Any:
    """A `FermionOperator` or `QubitOperator` as a `Hamiltonian`, with the fixed `numbers`.

    If `spinful`, the modes 2i and 2i + 1 are the up and down electrons of site i. That is the
    default if `n_up`, `n_down` or `sz` is given, or if there are more modes than `lattice` has
    sites. Else each mode is a site. `lattice` and `space` are as in `from_netket`.
    """
    library = common.require("openfermion")
    if not isinstance(operator, library.FermionOperator | library.QubitOperator):
        raise TypeError(
            f"Cannot convert {type(operator).__name__}. Give a FermionOperator or a QubitOperator; "
            "`openfermion.get_fermion_operator` makes the first of several other kinds."
        )
    lattice_given = space.lattice if isinstance(space, Space) else lattice
    n_sites = None if lattice_given is None else check_lattice(lattice_given).n_sites
    modes = 1 + max((k for term in operator.terms for k, _ in term), default=0)
    if isinstance(operator, library.QubitOperator):
        if spinful:
            raise ValueError("A QubitOperator acts on spins. Leave `spinful` out.")
        kind = "spin"
    else:
        if spinful is None and isinstance(space, Space):
            spinful = space.has_spin
        elif spinful is None:
            spinful = bool({"n_up", "n_down", "sz"} & numbers.keys()) or modes > (n_sites or modes)
        kind = "spinful" if spinful else "spinless"
    needed = math.ceil(modes / _MODES[kind])
    if needed > (n_sites or needed):
        raise ValueError(f"The operator acts on {needed} {kind} sites, but there are {n_sites}.")
    o = SiteOperators(common.bare_space([as_site(kind)] * (n_sites or needed)))

    def factor(k: int, action: Any) -> Operator:
        if kind == "spin":
            return o.matrix(int(k), common.PAULI[action])
        place = (k // 2, ["up", "down"][k % 2]) if spinful else (k, None)
        return o.create(*place) if action else o.annihilate(*place)

    found = common.sum_of_products(o.space, operator.terms.items(), factor)
    return common.settled(found, lattice, space, {}, numbers)


def to_openfermion(given: Operator | State) -> Any:
    """An operator as a `FermionOperator`, or on spins 1/2 as a `QubitOperator`.

    A state becomes its normalised vector of 2^modes amplitudes, on which the matrices of
    OpenFermion's `get_sparse_operator` act.
    """
    if not isinstance(space := getattr(given, "space", None), Space):
        raise TypeError(f"to_openfermion takes an operator or a state, not {type(given).__name__}.")
    if space.kinds[1:] or (kind := name_of(space.kinds[0])) not in _MODES:
        raise ValueError(
            f"Cannot convert {' and '.join(x.name for x in space.kinds)} sites. All must be of one "
            f"of the kinds {', '.join(_MODES)}."
        )
    if isinstance(given, Operator):
        return _operator(given, space.kinds[0], _MODES[kind])
    if (modes := _MODES[kind] * space.n_sites) > _MOST_MODES:
        raise ValueError(
            f"A vector on {modes} modes is too large (at most {_MOST_MODES}). Convert the "
            "operators with `from_openfermion`, and `measure` them here."
        )
    configs, amplitudes = space.enumerate(), state_vector(given)
    bits = configs[..., None] >> np.arange(_MODES[kind]) & 1
    vector = np.zeros(2**modes, amplitudes.dtype)
    vector[bits.reshape(-1, modes) @ 2 ** np.arange(modes)[::-1]] = amplitudes
    return vector


def _operator(operator: Operator, site: Site, per_site: int) -> Any:
    library = common.require("openfermion")
    cls = library.FermionOperator if site.fermionic else library.QubitOperator
    ordered = library.normal_ordered if site.fermionic else lambda x: x

    @functools.cache
    def element(i: int, row: int, column: int) -> dict[Any, complex]:
        """|row><column| on site i."""
        if not site.fermionic:
            paulis = {((i, name),): x[column, row] / 2 for name, x in common.PAULI.items()}
            return {(): (row == column) / 2, **paulis}
        modes = range(per_site * i, per_site * (i + 1))
        created, removed = ([k for k in modes if x >> k % per_site & 1] for x in (row, column))
        empty = [(k, action) for k in modes for action in (0, 1)]
        term = (*((k, 1) for k in created), *empty, *((k, 0) for k in reversed(removed)))
        return dict(ordered(cls(term)).terms)

    @functools.cache
    def of_factor(f: Factor) -> list[tuple[Any, complex]]:
        states = [s for s, x in enumerate(f.elements) if x]
        parts = ((f.elements[s], element(f.site, s, s ^ f.flip)) for s in states)
        return [*collect((key, x * y) for x, part in parts for key, y in part.items()).items()]

    # OpenFermion's own sums would drop coefficients below 1e-8.
    total: dict[Any, complex] = defaultdict(complex)
    for term, value in operator.terms.items():
        products = [((), value)]
        for f in term:
            products = [(a + b, x * y) for a, x in products for b, y in of_factor(f)]
        for product, x in products:
            for key, sign in ordered(cls(product)).terms.items():
                total[key] += sign * x
    result = cls()
    result.terms = {key: x if x.imag else x.real for key, x in total.items() if x}
    return result
