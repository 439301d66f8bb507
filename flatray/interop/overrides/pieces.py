"""Closed pieces of a fermionic network.

A piece with no leg left is a number times its dummy modes, and those may still have to pass the
modes of other pieces. So it stays an array of rank 0 until a caller asks for the number.
"""

from collections.abc import Callable, Sequence
from typing import Any

from flatray.array.classes import FermionicArray
from flatray.interop.patching import is_fermionic, is_flat, override
from flatray.interop.products import closed, einsum_piece, tensordot_piece

_KEEP_MODES = (einsum_piece, tensordot_piece)
"""An `implementation` for cotengra."""

_DEFAULTS = (None, "auto", "autoray")

_SPARE = "__spare__"
"""A leg of size 1 that keeps a result an array."""


def _drop_leg(t: Any, name: str) -> None:
    others = [other for other in t.inds if other != name]
    t.modify(data=t.data.squeeze(t.inds.index(name)), inds=others)


def _has_modes(x: Any) -> bool:
    return isinstance(x, FermionicArray) and bool(x.modes)


def _any_has_modes(arrays: Sequence[Any]) -> bool:
    return any(map(_has_modes, arrays))


@override("cotengra.contract:Contractor.__call__", "arrays", _any_has_modes, guards_signs=True)
def contract_in_order(original: Callable[..., Any], self: Any, *arrays: Any, **options: Any) -> Any:
    if options.get("implementation", self.implementation) not in _DEFAULTS:
        return original(self, *arrays, **options)
    result = original(self, *arrays, **options | {"implementation": _KEEP_MODES})
    return tuple(map(closed, result)) if isinstance(result, tuple) else closed(result)


@override(
    "quimb.tensor.tensor_core:array_contract",
    "arrays",
    _any_has_modes,
    only_there=True,
    guards_signs=True,
)
def contract_tensors(
    original: Callable[..., Any], arrays: Any, inputs: Any, output: Any = None, **options: Any
) -> Any:
    """quimb may keep the result as a tensor. If it does not, `as_number` follows."""
    if output or options.get("implementation") not in _DEFAULTS:
        return original(arrays, inputs, output, **options)
    if len(arrays) == 1:
        # cotengra would trace a lone array without the implementation.
        letters = "".join(chr(ord("a") + inputs[0].index(name)) for name in inputs[0])
        arrays, inputs = [einsum_piece(letters + "->", *arrays)], [()]
    return original(arrays, inputs, output, **options | {"implementation": _KEEP_MODES})


@override("quimb.tensor.tensor_core:maybe_realify_scalar", "data", _has_modes)
def as_number(original: Callable[..., Any], data: Any) -> Any:
    return original(closed(data))


@override("quimb.tensor:Tensor.trace", "self", is_fermionic, guards_signs=True)
def trace(
    original: Callable[..., Any],
    t: Any,
    left_inds: Any,
    right_inds: Any,
    preserve_tensor: bool = False,
    inplace: bool = False,
) -> Any:
    if not (preserve_tensor or inplace) or not t.data.modes:
        return original(t, left_inds, right_inds, preserve_tensor, inplace)
    t = t if inplace else t.copy()
    t.new_ind(_SPARE)
    try:
        original(t, left_inds, right_inds, True, True)
    finally:
        _drop_leg(t, _SPARE)
    return t if preserve_tensor or t.inds else closed(t.data)


@override(
    "quimb.tensor:TensorNetwork.rank_simplify",
    "self",
    lambda tn: _any_has_modes(tn.arrays),
    guards_signs=True,
)
def rank_simplify(
    original: Callable[..., Any], tn: Any, output_inds: Any = None, *args: Any, **options: Any
) -> Any:
    """It multiplies closed pieces as numbers, so those with modes get a spare leg meanwhile."""
    tn = tn if options.pop("inplace", False) else tn.copy()
    kept = list(tn.outer_inds() if output_inds is None else output_inds)
    spares: list[str] = []
    for piece in tn.subgraphs(virtual=True):
        t = next((t for t in piece if _has_modes(t.data)), None)
        if t is not None and set(piece.ind_map).isdisjoint(kept):
            spares.append(f"{_SPARE}{len(spares)}")
            t.new_ind(spares[-1])
    original(tn, kept + spares, *args, inplace=True, **options)
    for name in spares:
        (tid,) = tn.ind_map[name]
        _drop_leg(tn.tensor_map[tid], name)
    return tn


@override("quimb.tensor:TensorNetwork.isfermionic", "self", is_fermionic, guards_signs=True)
@override("quimb.tensor:TensorNetwork.isblocksparse", "self", is_flat)
def whatever_comes_first(original: Callable[..., Any], tn: Any) -> bool:
    """quimb asks only the first tensor, which may be a closed piece that became a number."""
    return True
