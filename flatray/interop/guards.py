"""Places where quimb or cotengra would lose a fermionic sign with no complaint.

No array can mend them, since each call that they make is valid alone. So the functions that they
call look at who is calling.
"""

import sys
import warnings
from typing import Any


def _called_from(module: str, function: str, depth: int) -> bool:
    frame: Any = sys._getframe(2)
    for _ in range(depth):
        frame = frame and frame.f_back
        if frame and frame.f_code.co_name == function:
            return frame.f_globals.get("__name__", "").endswith(module)
    return False


def contraction_goes_on() -> bool:
    """Whether cotengra asked for this product, and holds other arrays that it has yet to meet."""
    frame: Any = sys._getframe(1)
    while frame and frame.f_globals.get("__name__", "").startswith(("flatray.", "autoray")):
        frame = frame.f_back
    if not frame or frame.f_globals.get("__name__") != "cotengra.contract":
        return False
    return bool(frame.f_locals.get("temps"))


def check_conj(x: Any) -> None:
    if getattr(x, "fermionic", False) and _called_from(".l2bp", "_symmetrize_fn", 1):
        raise NotImplementedError(
            "quimb's L2BP leaves out fermionic signs, so its result would be wrong. Use D2BP, or "
            "for a boundary the mode 'mps' or 'projector'."
        )


def check_norm(x: Any) -> None:
    is_odd = getattr(x, "modes", ()) and (type(x.total) is not int or x.total % 2)
    if is_odd and _called_from(".fitting", "tensor_network_distance", 4):
        warnings.warn(
            "quimb's dense `distance` gives the overlap of odd fermionic arrays the wrong sign, "
            "so it returns |a + b|. Pass method='overlap'.",
            RuntimeWarning,
            stacklevel=2,
        )
