"""quimb's functions that would put dense numbers into a tensor, or lose a fermionic sign."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from flatray import linalg
from flatray.array import wires
from flatray.array.classes import FlatArray
from flatray.array.diagonal import diagonal
from flatray.array.spectrum import Spectrum
from flatray.backend import Place
from flatray.interop.patching import is_fermionic, is_flat, override


def weights(t: Any, name: str) -> Spectrum:
    """The sum of a tensor's squared moduli at each position of one leg."""
    return abs(diagonal(t.data.gram(t.inds.index(name))))


def as_positive(t: Any, settled: Collection[str]) -> Any:
    """A network with the bra of one site left out, signed so that plain sums give overlaps.

    Contracting a conjugate gives the parity of each dual leg. The bra has that of `settled` ones.
    """
    x = t.data
    if not x.fermionic:
        return t
    flips = (axis for axis, name in enumerate(t.inds) if x.duals[axis] and name not in settled)
    return type(t)(x.phase_flip(*flips), t.inds)


@override("quimb.tensor:Tensor.randomize", "self", is_flat)
def randomize(
    original: Callable[..., Any], t: Any, dtype: Any = None, inplace: bool = False, **options: Any
) -> Any:
    """quimb draws the numbers for our blocks, so that its seed and distributions hold."""
    x: FlatArray = t.data
    shape = x.batch_shape + x.layout.stack.shape
    blank = type(t)(np.empty(shape), map(str, range(len(shape))))
    numbers = original(blank, dtype or x.dtype, **options).data
    blocks = Place(x.backend, numbers.dtype.name, x.device).put(numbers)
    t = t if inplace else t.copy()
    t.modify(data=x.copy_with(blocks=blocks))
    return t


@override("quimb.tensor:Tensor.overlap", "self", is_fermionic)
def overlap(original: Callable[..., Any], t: Any, other: Any, **options: Any) -> Any:
    if hasattr(other, "tensor_map"):
        return original(t, other, **options)
    if "output_inds" not in options:
        return other.conj(output_inds=other.inds) @ t
    # So calls quimb's dense `distance`, after putting in signs that suit even arrays only.
    if type(t.data.total) is not int or t.data.total % 2:
        raise NotImplementedError(
            "quimb gives this overlap of odd fermionic tensors the wrong sign. Leave out "
            "`output_inds`, or give `tensor_network_distance` method='overlap'."
        )
    return original(t, other, **options)


@override("quimb.tensor.fitting:tensor_network_distance", "tnA", is_fermionic)
def distance(
    original: Callable[..., Any],
    tnA: Any,
    tnB: Any,
    xAA: Any = None,
    xAB: Any = None,
    xBB: Any = None,
    method: str = "auto",
    normalized: Any = False,
    output_inds: Any = None,
    **options: Any,
) -> Any:
    """Both routes end in overlaps, and only those of networks have the right signs."""
    a, b = tnA.as_network(), tnB.as_network()
    legs = a.outer_inds() if output_inds is None else output_inds
    if method == "dense" or (method == "auto" and a.inds_size(legs) <= 2**16):
        a, b = (tn.contract(all, output_inds=legs, preserve_tensor=True) for tn in (a, b))
    method = "overlap" if method in ("auto", "dense") else method
    return original(a, b, xAA, xAB, xBB, method, normalized, output_inds, **options)


@override("quimb.tensor.tensor_core:tensor_balance_bond", "t1", is_flat)
def balance_bond(original: Callable[..., Any], t1: Any, t2: Any, smudge: float = 1e-6) -> None:
    (bond,) = t1.bonds(t2)
    ours, theirs = ((weights(t, bond) + smudge) ** 0.25 for t in (t1, t2))
    t1.multiply_index_diagonal_(bond, theirs / ours)
    t2.multiply_index_diagonal_(bond, ours / theirs)


@override("quimb.tensor:Tensor.compute_reduced_factor", "self", is_fermionic, guards_signs=True)
def reduced_factor(
    original: Callable[..., Any], t: Any, side: str, *args: Any, **options: Any
) -> FlatArray:
    """quimb inverts products of these by `.H`, which has the right sign only without dummy modes.

    They stay on the factor if the isometry has no leg of several charges, so it is given one.
    """
    x = original(t, side, *args, **options)
    if not x.modes and x.label is None:
        return x
    if side == "right":
        return linalg.qr(wires.pad(x, 0, 0, 1))[1]
    return linalg.lq(wires.pad(x, 1, 0, 1))[0]
