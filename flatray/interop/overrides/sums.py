"""Sums of networks.

quimb pads each array by the other's sizes, which do not tell the charges of the new positions.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from flatray.array import wires
from flatray.array.classes import FlatArray
from flatray.interop.patching import is_flat, override


@override(
    "quimb.tensor.tensor_core:array_direct_product",
    "X",
    lambda x: isinstance(x, FlatArray),
    guards_signs=True,
)
def direct_sum(original: Callable[..., Any], X: Any, Y: Any, sum_axes: Any = ()) -> FlatArray:
    if not isinstance(Y, FlatArray) or X.ndim != Y.ndim:
        raise TypeError(f"Cannot add {Y!r} to {X!r}. Both must be flat arrays with as many legs.")
    bonds = [axis for axis in range(X.ndim) if axis not in np.ravel(sum_axes)]
    for axis in bonds:
        if X.duals[axis] != Y.duals[axis]:
            Y = wires.turned(Y, axis)
    return wires.direct_sum(X, Y, bonds)


def _on_one_scale(a: Any, b: Any, inplace: bool) -> tuple[Any, Any]:
    """quimb adds the tensors, and keeps the exponent of the first network."""
    if a.exponent != b.exponent:
        a, b, common = a if inplace else a.copy(), b.copy(), max(a.exponent, b.exponent)
        a.distribute_exponent(common)
        b.distribute_exponent(common)
    return a, b


@override("quimb.tensor:tensor_network_sum", "tnA", is_flat)
def network_sum(original: Callable[..., Any], tnA: Any, tnB: Any, inplace: bool = False) -> Any:
    return original(*_on_one_scale(tnA, tnB, inplace), inplace)


@override("quimb.tensor:tensor_network_ag_sum", "tna", is_flat)
def sum_by_sites(
    original: Callable[..., Any], tna: Any, tnb: Any, *args: Any, **options: Any
) -> Any:
    return original(*_on_one_scale(tna, tnb, options.get("inplace", False)), *args, **options)
