"""Copying and saving a user's ansatz, by its attributes."""

import ast
import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from flatray.backend import Array, Place, to_numpy
from flatray_vmc.physics import Space
from flatray_vmc.wavefunction.differentiation import amplitudes, witnesses

ATTRIBUTE = "attribute-"
"""Begins the names of the saved arrays that are no parameters."""

_SETTABLE = (
    *("chi", "truncates", "chi_step", "has_zeros", "weight_scales"),
    *("bytes_of_tables", "derivatives_per_sample"),
)
"""Cached properties of `State` that a subclass may set as attributes."""


def as_vector(parameters: Any) -> Array:
    """A copy, if it is on the host: a state must not follow its caller's later changes."""
    if isinstance(parameters, list | tuple | np.ndarray):
        parameters = np.array(parameters)
        parameters = parameters if parameters.dtype.kind in "fc" else parameters.astype(float)
    if getattr(parameters, "ndim", None) != 1:
        raise ValueError(
            "The parameters must be one vector. Join yours, and cut them apart in log_amplitude."
        )
    return parameters


def _attributes(psi: Any) -> dict[str, Any]:
    def is_cached(name: str) -> bool:
        return name not in _SETTABLE and isinstance(getattr(type(psi), name, None), cached_property)

    return {name: x for name, x in vars(psi).items() if not is_cached(name)}


def recast(psi: Any, cls: type) -> Any:
    """A shallow copy in another class."""
    other: Any = object.__new__(cls)
    vars(other).update(vars(psi))
    return other


def uncached(psi: Any) -> Any:
    """A shallow copy with nothing cached, to be defined anew.

    Our states derive others from such a copy. A call of the class would lose what a subclass's
    `__init__` was given.
    """
    other = copy.copy(psi)
    for name in vars(psi):
        if isinstance(getattr(type(psi), name, None), cached_property):
            del vars(other)[name]
    return other


def with_parameters(psi: Any, parameters: Array) -> Any:
    """A shallow copy with other parameters, and nothing cached."""
    kept, old = _attributes(psi), psi.parameters
    for name, x in kept.items():
        is_view = getattr(x, "_base", None) is old or (
            isinstance(x, np.ndarray)
            and isinstance(old, np.ndarray)
            and np.may_share_memory(x, old)
        )
        if is_view and name != "parameters":
            raise ValueError(
                f"{type(psi).__name__}.{name} is a part of the parameters, and would keep their "
                "old values. Cut them apart in log_amplitude, or define `with_parameters`."
            )
    if (parameters := as_vector(parameters)).shape[0] != old.shape[0]:
        raise ValueError(f"This state has {old.shape[0]} parameters, not {parameters.shape[0]}.")
    new = copy.copy(psi)
    vars(new).clear()
    vars(new).update(kept, parameters=parameters)
    return new


def packed(psi: Any, own: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Some attributes of `psi`, as JSON settings and host arrays."""
    arrays, plain, on_backend = {}, {}, []
    for name, x in own.items():
        x = x.item() if isinstance(x, np.generic) else x
        if hasattr(x, "shape") and hasattr(x, "dtype") and to_numpy(x).dtype.kind in "biufc":
            arrays[name] = to_numpy(x)
            on_backend += [name] * (not isinstance(x, np.ndarray))
        elif _is_literal(x):
            plain[name] = repr(x)
        else:
            raise ValueError(
                f"{type(psi).__name__}.{name} is a {type(x).__name__}, and a file holds only "
                "arrays and plain values. Make it a functools.cached_property, or an attribute of "
                "the class."
            )
    return {"attributes": plain, "on_backend": on_backend}, arrays


def _is_literal(x: Any) -> bool:
    try:
        return bool(ast.literal_eval(repr(x)) == x)
    except (ValueError, SyntaxError):
        return False


def unpacked(
    settings: Mapping[str, Any], arrays: Mapping[str, Any], place: Place
) -> dict[str, Any]:
    own = dict(arrays)
    for name in settings["on_backend"]:
        own[name] = place.put(own[name], own[name].dtype.name)
    try:
        return own | {name: ast.literal_eval(x) for name, x in settings["attributes"].items()}
    except SyntaxError as error:
        raise TypeError(error) from error


def fingerprint(psi: Any, configs: np.ndarray) -> np.ndarray:
    """Finite phases and logarithms (2, B), by which a load recognises the class."""
    phase, log_abs = amplitudes(psi, configs)
    return np.nan_to_num(np.stack([phase, log_abs.clip(-1e30)]))


def alike(now: np.ndarray, saved: np.ndarray, tolerance: float) -> np.ndarray:
    return np.isclose(now, saved, rtol=tolerance / 100, atol=tolerance).all(axis=0)


def check_fingerprint(psi: Any, configs: np.ndarray, saved: np.ndarray) -> None:
    """A file holds no code, so the class may have changed since. Then it is refused."""
    name = type(psi).__name__
    advice = "Load it with the class and the backend that it was saved with."
    try:
        now = fingerprint(psi, configs)
    except (AttributeError, RuntimeError, TypeError) as error:
        raise ValueError(f"{name} fails on it ({error}). {advice}") from error
    if not alike(now, saved, 1e-2).all():
        raise ValueError(f"{name} now gives other amplitudes than the saved ones. {advice}")


def to_record(psi: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    own = {name: x for name, x in _attributes(psi).items() if name not in ("space", "parameters")}
    settings, arrays = packed(psi, own)
    arrays["-configs"] = witnesses(psi.space)
    arrays["-amplitudes"] = fingerprint(psi, arrays["-configs"])
    arrays = {ATTRIBUTE + name: x for name, x in arrays.items()}
    return settings, {"parameters": to_numpy(psi.parameters), **arrays}


def from_record(
    cls: type, space: Space, settings: Mapping[str, Any], arrays: Mapping[str, Any], place: Place
) -> Any:
    own = {k.removeprefix(ATTRIBUTE): x for k, x in arrays.items() if k.startswith(ATTRIBUTE)}
    configs, saved = space.check(own.pop("-configs")), own.pop("-amplitudes")
    psi: Any = object.__new__(cls)
    vars(psi).update(unpacked(settings, own, place), space=space)
    psi.parameters = place.put(arrays["parameters"])
    check_fingerprint(psi, configs, saved)
    return psi
