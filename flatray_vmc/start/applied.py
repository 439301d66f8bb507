"""One-site operators, applied to the tensors of a network. That is exact, and keeps its bonds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from flatray.backend import Place, to_numpy
from flatray_vmc.physics import Operator, Space
from flatray_vmc.physics.terms import Factor, Term, dense_matrix
from flatray_vmc.states import PEPS, GraphState, State
from flatray_vmc.wavefunction.subclasses import overrides


def applied(operators: Operator | Sequence[Operator], psi: State) -> Any:
    """The state operator |psi>, in the sector to which the operator leads.

    An operator acts on one site, or is a single product such as `s_plus(0) * s_minus(5)`. Of a
    list, the last acts first. `psi` is a PEPS, an MPS or a graph state.
    """
    if not isinstance(psi, PEPS | GraphState) or overrides(psi, "log_amplitude"):
        raise TypeError(
            f"An operator acts on the tensors of a PEPS, an MPS or a GraphState, and not to a "
            f"{type(psi).__name__}. The state comes second. Apply it before you wrap the state."
        )
    for operator in reversed(operators) if isinstance(operators, list | tuple) else [operators]:
        if not isinstance(operator, Operator) or not psi.space.same_sites(operator.space):
            raise ValueError(f"{operator!r} is no operator on the sites of {psi.space}.")
        psi = with_matrices(psi, _matrices(operator))
    return psi


def _matrices(operator: Operator) -> dict[int, np.ndarray]:
    """By site, in ascending order."""
    space, terms = operator.space, operator.terms
    sites = sorted({factor.site for term in terms for factor in term}) or [0]
    if not terms or (len(terms) > 1 and len(sites) > 1):
        raise ValueError(
            "The operator must act on one site, or be one product of such operators, and not be "
            "zero. A sum over several sites would need larger bonds: apply its terms one by one."
        )

    def on(site: int, term: Term) -> np.ndarray:
        own = [x for x in term if x.site == site] or [Factor(site, 0, (1,) * space.sites[site].dim)]
        return dense_matrix((own[0],), space.sites)

    first = sum(value * on(sites[0], term) for term, value in terms.items())
    return {sites[0]: np.asarray(first)} | {site: on(site, next(iter(terms))) for site in sites[1:]}


def change_of(matrix: np.ndarray, values: Any, modulus: int | None, what: str) -> int:
    steps = np.subtract.outer(values, values)[: len(matrix), : len(matrix)][matrix != 0]
    if len(steps := np.unique(steps % modulus if modulus else steps)) != 1:
        raise ValueError(
            f"The operator changes {what} by different amounts, but a state lies in one sector. "
            "Apply a part that has one change, such as s_plus in place of sx."
        )
    return int(steps[0])


def with_matrices(psi: Any, matrices: dict[int, np.ndarray]) -> Any:
    """A tensor takes up the charge that its site gains. If that is odd, the signs of the earlier
    sites then give the Jordan-Wigner string."""
    space, fixed, settings = psi.space, psi.space.fixed, psi.to_record()[0]
    slices, order = list(map(to_numpy, psi.slices())), settings["order"]
    for site, matrix in matrices.items():
        for name in space.conserved:
            fixed[name] += space.units[name] * change_of(
                matrix, space.number(name)[site], None, name
            )
        if "parity" in fixed:
            fixed["parity"] ^= change_of(matrix, space.counted[site], 2, "the parity")
        gained = change_of(matrix, settings["physical_charges"][site], order, "the tensors' charge")
        settings["site_charges"][site] = (settings["site_charges"][site] + gained) % order
        slices[site] = np.real_if_close(matrix) @ slices[site]
    parameters, place = np.concatenate([x.ravel() for x in slices]), psi.amplitude_place
    dtype = np.result_type(place.dtype, 1j if np.iscomplexobj(parameters) else 1.0).name
    new = Space(space.lattice, space.local, **fixed)
    place = Place(place.backend, dtype, place.device)
    return type(psi).from_record(new, settings, {"parameters": parameters}, place)
