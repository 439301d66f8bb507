"""The Hamiltonian that a run file describes."""

import warnings
from collections.abc import Mapping
from typing import Any

from flatray_vmc.physics import MODELS, Hamiltonian, Operator, Space
from flatray_vmc.physics.lattice import lattice_from_dict
from flatray_vmc.physics.models import LatticeWarning
from flatray_vmc.run.outcomes import checking
from flatray_vmc.run.reading.sites import custom_space
from flatray_vmc.run.reading.terms import build_operator
from flatray_vmc.run.reading.values import as_numbers

CUSTOM = "custom"
"""The model that has only the user's terms."""

COMPLEX = ("t", "t_prime", "delta")
"""The couplings that need not be real."""

_COUPLINGS = (*COMPLEX, "U", "V", "J", "Jz", "J2", "mu", "h", "h_z")
"""The space is the same for any value of these."""


def build_space(settings: Mapping[str, Mapping[str, Any]]) -> Space:
    """The model's space, without the cost of its terms."""
    model = {k: 0.0 if k in _COUPLINGS else x for k, x in settings["model"].items() if k != "terms"}
    return build_hamiltonian({**settings, "model": model}).space


def build_hamiltonian(settings: Mapping[str, Mapping[str, Any]]) -> Hamiltonian:
    with checking("In [lattice]: "):
        lattice = lattice_from_dict(settings["lattice"])
    options = dict(settings["model"])
    name, terms = options.pop("name"), options.pop("terms", [])
    with checking("In [model]: "):
        if name == CUSTOM:
            base = Operator.sum(custom_space(lattice, options), [])
        else:
            options |= {key: as_numbers(options[key]) for key in COMPLEX if key in options}
            # The command says it once, in its own voice.
            with warnings.catch_warnings(action="ignore", category=LatticeWarning):
                base = MODELS[name](lattice, **options)
            if not terms:
                return base
    extra = build_operator("model.terms", terms, base.space)
    with checking("In model.terms: "):
        total = base + extra
        if not total.is_hermitian:
            raise ValueError("Their sum is not Hermitian. Set add_conjugate = true where needed.")
        return Hamiltonian(total)
