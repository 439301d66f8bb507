"""The functions of quimb and cotengra that flat arrays replace. See `flatray.interop.patching`."""

import functools

from flatray.backend.imports import when_imported
from flatray.interop.overrides import (
    cuts,
    dmrg,
    errors,
    exponents,
    fitting,
    full_update,
    loops,
    measure,
    operators,
    pieces,
    sums,
    tensors,
    trotter,
)
from flatray.interop.patching import OVERRIDES, apply, check_version

__all__ = [
    "cuts",
    "dmrg",
    "errors",
    "exponents",
    "fitting",
    "full_update",
    "install",
    "loops",
    "measure",
    "operators",
    "pieces",
    "sums",
    "tensors",
    "trotter",
]


def install() -> None:
    when_imported("quimb.tensor", check_version)
    for entry in OVERRIDES:
        library = "cotengra" if entry.path.startswith("cotengra") else "quimb.tensor"
        when_imported(library, functools.partial(apply, entry))
