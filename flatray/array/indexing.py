"""Square brackets: positions and slices on several axes at once."""

from typing import Any

from flatray.array.contract import scalar_if_plain
from flatray.array.select import take_cut
from flatray.array.stored import Stored
from flatray.array.wires import sliced


def select(x: Stored, key: Any) -> Any:
    """`x[key]`. Each entry is a slice, or positions as in `take`; one `...` stands for the rest."""
    keys = list(key) if isinstance(key, tuple) else [key]
    gaps = [i for i, entry in enumerate(keys) if entry is Ellipsis]
    if len(gaps) > 1 or len(keys) - len(gaps) > x.ndim or any(entry is None for entry in keys):
        raise IndexError(
            f"Cannot index an array of shape {x.shape} with {key!r}. Give at most one slice or "
            "position for each axis; batch axes take none, and `expand_dims` adds an axis."
        )
    if gaps:
        keys[gaps[0] : gaps[0] + 1] = [slice(None)] * (x.ndim + 1 - len(keys))
    # From the last axis, so that each dummy mode is named after its axis in `x`.
    for axis, entry in reversed(list(enumerate(keys))):
        x = sliced(x, axis, entry) if isinstance(entry, slice) else take_cut(x, entry, axis)
    return x if x.modes else scalar_if_plain(x)
