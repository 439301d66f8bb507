"""Square brackets: positions and slices on several axes at once."""

import sys
import traceback
import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

from flatray.array import dummy
from flatray.array.contract import scalar_if_plain
from flatray.array.select import take, take_as
from flatray.array.stored import Stored
from flatray.array.wires import sliced
from flatray.backend import backend_of

_CUT = "cut bond"


def _bond_names() -> Sequence[Hashable] | None:
    """The names of the axes, if the one who indexes is cotengra, slicing a contraction.

    It cuts both ends of each sliced bond by plain indexing. The sign of fermions depends on which
    ends belong together, and only its local variables tell.
    """
    frame = sys._getframe(3)
    if not frame.f_globals.get("__name__", "").startswith("cotengra"):
        return None
    try:
        return frame.f_locals["self"].inputs[frame.f_locals["c"]]
    except (KeyError, AttributeError):
        raise NotImplementedError(
            "This version of cotengra does not show which fermionic bonds it slices. "
            "Contract without slicing."
        ) from None


def _cut(x: Stored, position: int, axis: int, bond: Hashable) -> Stored:
    """Select one end of a bond. Its dummy mode cancels that of the other end when they meet."""
    end = take_as(x, position, axis, (_CUT, bond))
    if x.indices[axis].charges[position] % 2 == 0:
        # An empty mode, which shows that this piece is not the whole network.
        empty = backend_of(x.matrices).like(0, x.matrices)
        mode = dummy.DummyMode((_CUT, bond), x.indices[axis].dual, empty)
        end.modes = dummy.merge(end.modes, (mode,))[0]
    return end


def _is_sampling() -> bool:
    """quimb samples an MPS by selecting from products of sites, and reads only moduli."""
    frames = traceback.walk_stack(sys._getframe())
    return any(frame.f_code.co_name == "sample_configuration" for frame, _ in frames)


def labelled_take(x: Stored, positions: Any, axis: int) -> Stored:
    """`take` for a tensor of a network, where a mode with no place in the order is a wrong sign."""
    taken = take(x, positions, axis)
    if x.label is None and len(taken.modes) != len(x.modes):
        raise ValueError(
            f"Selecting an odd position of {x!r} needs its label, which orders the fermions. Sites "
            "lose it when contracted and split again. Set it again, for each site of a network: "
            "`tn[site].modify(apply=lambda x: x.with_label(site))`."
        )
    if (
        isinstance(x.label, dummy.Merged)
        and len(taken.modes) != len(x.modes)
        and not _is_sampling()
    ):
        warnings.warn(
            "This fermionic tensor is a product of several labelled ones, such as two sites, or a "
            f"site and a labelled gate. Its selected legs sort by axis at {x.label.first!r}, so "
            "amplitudes may have other signs than in site order. Select before contracting, give "
            "gates no label, or choose the place with `x.with_label(site)`.",
            RuntimeWarning,
            stacklevel=2,
        )
    return taken


def has_loose_ends(x: Stored) -> bool:
    """Whether a sliced bond leads to an array that `x` has not met yet."""
    ends = Counter(m.label for m in x.modes if isinstance(m.label, tuple) and _CUT in m.label[:1])
    return 1 in ends.values()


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
    bonds = _bond_names() if x.fermionic else None
    # From the last axis, so that each dummy mode is named after its axis in `x`.
    for axis, entry in reversed(list(enumerate(keys))):
        if isinstance(entry, slice):
            x = sliced(x, axis, entry)
        elif bonds is None:
            x = labelled_take(x, entry, axis)
        else:
            x = _cut(x, entry, axis, bonds[axis])
    return x if x.modes else scalar_if_plain(x)
