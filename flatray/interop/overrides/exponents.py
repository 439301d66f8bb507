"""A network is its tensors times 10^exponent. These functions of quimb forget that factor."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from flatray.interop.patching import is_flat, override

_CHAIN = "quimb.tensor.tn1d.core:TensorNetwork1DFlat"
_D2BP = "quimb.tensor.belief_propagation:D2BP"


def _is_scaled(tn: Any) -> bool:
    return is_flat(tn) and bool(tn.exponent != 0)


def unscaled(tn: Any, inplace: bool = False) -> Any:
    """The same network with the exponent 0."""
    tn = tn if inplace else tn.copy()
    if hasattr(tn, "exponent") and tn.exponent != 0:
        tn.distribute_exponent()
    return tn


@override(f"{_CHAIN}.canonicalize", "self", _is_scaled)
def canonicalize(
    original: Callable[..., Any],
    chain: Any,
    where: Any,
    cur_orthog: Any = "calc",
    info: dict[str, Any] | None = None,
    *args: Any,
    **options: Any,
) -> Any:
    """Schmidt values and expectations are read from the centre alone, so it takes the factor."""
    info = {} if info is None else info
    chain = original(chain, where, cur_orthog, info, *args, **options)
    if 2 * abs(chain.exponent) < np.log10(np.finfo(chain.dtype).max):
        centre = chain[info["cur_orthog"][0]]
        centre.modify(data=centre.data * 10 ** float(chain.exponent))
        chain.exponent = 0.0
    return chain


@override(f"{_CHAIN}.left_canonicalize", "self", _is_scaled)
@override(f"{_CHAIN}.right_canonicalize", "self", _is_scaled)
def sweep(original: Callable[..., Any], *args: Any, **options: Any) -> Any:
    chain = original(*args, **options)
    if inspect.signature(original).bind(*args, **options).arguments.get("normalize"):
        chain.exponent = 0.0
    return chain


@override("quimb.tensor:TensorNetwork.fit", "self", is_flat)
def fit(original: Callable[..., Any], tn: Any, tn_target: Any, *args: Any, **options: Any) -> Any:
    given = inspect.signature(original).bind(tn, tn_target, *args, **options).arguments
    tn = unscaled(tn, given.get("inplace", False))
    return original(tn, unscaled(tn_target), *args, **options)


@override(f"{_D2BP}.contract_loop_series_expansion", "self", lambda bp: _is_scaled(bp.tn))
@override(f"{_D2BP}.partial_trace_loop_series_expansion", "self", lambda bp: _is_scaled(bp.tn))
def loop_series(original: Callable[..., Any], bp: Any, *args: Any, **options: Any) -> Any:
    """quimb counts the factor of the ket, but not that of the bra."""
    bp.exponent += bp.tn.exponent
    try:
        return original(bp, *args, **options)
    finally:
        bp.exponent -= bp.tn.exponent
