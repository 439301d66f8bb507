"""Fermionic operators whose upper legs are bras, as after `.H` and in a density matrix.

quimb builds the parity (-1)^N into those, so that norms and traces come out right. It must go when
the operator acts on a state, or is turned the usual way up. We keep to one rule: an operator holds
that parity if and only if an upper leg is a bra.
"""

from collections.abc import Callable
from typing import Any

from flatray.interop.patching import is_fermionic, override


def _legs(operator: Any, names: Any) -> list[tuple[Any, int]]:
    """The tensor and the axis of each of these legs that the operator has."""
    present = (name for name in names if name in operator.ind_map)
    ends = ((name, operator.tensor_map[tid]) for name in present for tid in operator.ind_map[name])
    return [(t, t.inds.index(name)) for name, t in ends]


def takes_kets_above(operator: Any) -> bool:
    upper = _legs(operator, operator.upper_inds)
    return any(t.data.order > 1 and t.data.duals[axis] for t, axis in upper)


def _is_graded_operator(tn: Any) -> bool:
    return hasattr(tn, "upper_ind_id") and is_fermionic(tn)


def toggled(tn: Any, inplace: bool = False) -> Any:
    """An operator without the parity that it holds, or with that which it should. Others stay."""
    if not (_is_graded_operator(tn) and takes_kets_above(tn)):
        return tn
    tn = tn if inplace else tn.copy()
    for t, axis in _legs(tn, (*tn.upper_inds, *tn.lower_inds)):
        if not t.data.duals[axis]:
            t.modify(data=t.data.phase_flip(axis), left_inds=t.left_inds)
    return tn


@override(
    "quimb.tensor:TensorNetworkGenOperator.partial_transpose",
    "self",
    is_fermionic,
    guards_signs=True,
)
def partial_transpose(
    original: Callable[..., Any], operator: Any, sysa: Any, inplace: bool = False
) -> Any:
    return toggled(original(toggled(operator, inplace), sysa, inplace), inplace=True)


@override("quimb.tensor:TensorNetwork.conj", "self", _is_graded_operator, guards_signs=True)
def conj(
    original: Callable[..., Any],
    operator: Any,
    mangle_inner: Any = False,
    output_inds: Any = None,
    phase_dual: bool = True,
    inplace: bool = False,
) -> Any:
    """The rule holds whatever `phase_dual` is: nothing else records whether the parity is there."""
    return original(operator, mangle_inner, output_inds, True, inplace)


@override("quimb.tensor:tensor_network_apply_op_vec", "A", is_fermionic, guards_signs=True)
def on_a_state(original: Callable[..., Any], A: Any, *args: Any, **options: Any) -> Any:
    return original(toggled(A), *args, **options)


@override("quimb.tensor:tensor_network_apply_op_op", "A", is_fermionic, guards_signs=True)
def on_an_operator(original: Callable[..., Any], A: Any, B: Any, *args: Any, **options: Any) -> Any:
    B = toggled(B, options.get("inplace", False))
    return toggled(original(toggled(A), B, *args, **options), inplace=True)


@override("quimb.tensor:expec_TN_1D", "tns", lambda tns: any(map(is_fermionic, tns)))
def between_states(original: Callable[..., Any], *tns: Any, **options: Any) -> Any:
    return original(*map(toggled, tns), **options)
