"""Replacing a function of quimb or cotengra, for flat arrays only.

Some of their functions hold knowledge that no array gets to see, such as which two legs form a
bond, or never ask the array at all. Each is wrapped once its library is imported, and other data
goes to the original untouched. A name that is gone is reported, so no guard can lapse in silence.
"""

import functools
import inspect
import pkgutil
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from flatray.array.classes import FermionicArray, FlatArray

Function = TypeVar("Function", bound=Callable[..., Any])


class Override(NamedTuple):
    path: str
    """Such as "quimb.tensor:Tensor.isel"."""
    replacement: Callable[..., Any]
    """Takes the original, and then its arguments."""
    argument: str
    applies: Callable[[Any], bool]
    """Decides from that argument alone."""
    only_there: bool
    """Whether other modules that have imported the function by its name keep the original."""
    guards_signs: bool


TESTED_QUIMB = "1.16"

OVERRIDES: list[Override] = []
_missing: list[str] = []


def override(
    path: str,
    argument: str,
    applies: Callable[[Any], bool],
    *,
    only_there: bool = False,
    guards_signs: bool = False,
) -> Callable[[Function], Function]:
    """List a function as the replacement of the one at `path`; see `Override`."""

    def listed(replacement: Function) -> Function:
        OVERRIDES.append(Override(path, replacement, argument, applies, only_there, guards_signs))
        return replacement

    return listed


def _wrapper(entry: Override, original: Any) -> Callable[..., Any]:
    parameters = inspect.signature(original).parameters
    position: Any = list(parameters).index(entry.argument)
    if parameters[entry.argument].kind is inspect.Parameter.VAR_POSITIONAL:
        place: Any = slice(position, None)
    else:
        place = position

    @functools.wraps(original)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        value = args[place] if position < len(args) else kwargs.get(entry.argument)
        if value is not None and entry.applies(value):
            return entry.replacement(original, *args, **kwargs)
        return original(*args, **kwargs)

    return wrapper


def _replace(entry: Override) -> None:
    module, _, dotted = entry.path.partition(":")
    cls, _, name = dotted.rpartition(".")
    owner = pkgutil.resolve_name(f"{module}:{cls}")
    original = getattr(owner, name)
    wrapper, owners = _wrapper(entry, original), [owner]
    # quimb's in-place twins, such as `isel_`, hold the original too.
    for twin, method in list(vars(owner).items()):
        if isinstance(method, functools.partialmethod) and method.func is original:
            setattr(owner, twin, functools.partialmethod(wrapper, **method.keywords))
    # A function is pickled by its name, which must lead to that very function.
    if cls or entry.only_there:
        wrapper.__module__, wrapper.__qualname__ = module, dotted
    else:
        loaded = [x for x in list(sys.modules.values()) if type(x) is type(sys)]
        owners += [x for x in loaded if vars(x).get(name) is original]
    for holder in owners:
        setattr(holder, name, wrapper)
    if pkgutil.resolve_name(f"{original.__module__}:{original.__qualname__}") is wrapper:
        original.__qualname__ += ".__wrapped__"


def apply(entry: Override) -> None:
    try:
        _replace(entry)
    except (ImportError, AttributeError, ValueError):
        if entry.guards_signs:
            _missing.append(entry.path)
        warnings.warn(_complaint(entry.path), RuntimeWarning, stacklevel=2)


def _complaint(path: str) -> str:
    return (
        f"flatray adapts {path} to flat arrays, but this version of the library has renamed it or "
        f"its arguments. Upgrade flatray, or install quimb {TESTED_QUIMB} and cotengra 0.8."
    )


def check_version() -> None:
    """A function may change its meaning and keep its name, which `apply` cannot notice."""
    found = str(getattr(sys.modules["quimb"], "__version__", "of an unknown version"))
    if found.split(".")[:2] != TESTED_QUIMB.split("."):
        warnings.warn(
            f"flatray was tested with quimb {TESTED_QUIMB}, not with quimb {found}. Results on "
            f"flat arrays may be wrong. Upgrade flatray, or install quimb {TESTED_QUIMB}.",
            RuntimeWarning,
            stacklevel=2,
        )


def require_overrides() -> None:
    """Refuse to go on if a fermionic sign could be lost."""
    if _missing:
        raise RuntimeError("Fermionic signs could come out wrong. " + _complaint(_missing[0]))


def _array(x: Any) -> FlatArray | None:
    """The first flat array in a quimb tensor or network. Numbers and spectra may come before it."""
    for t in x.tensor_map.values() if hasattr(x, "tensor_map") else (x,):
        # A parametrised tensor computes its data when asked, and is never flat.
        data = None if hasattr(t, "fn") else getattr(t, "data", None)
        if isinstance(data, FlatArray):
            return data
        if data is None or (t.ndim and not type(data).__module__.startswith("flatray.")):
            break
    return None


def is_flat(x: Any) -> bool:
    """Whether a quimb tensor or network holds flat arrays."""
    return _array(x) is not None


def is_fermionic(x: Any) -> bool:
    return isinstance(_array(x), FermionicArray)
