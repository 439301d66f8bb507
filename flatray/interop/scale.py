"""Bringing the tensors of a quimb state to a norm near 1, so that contracting it stays in range."""

import warnings
from collections import defaultdict
from typing import Any

import numpy as np

from flatray.array.numbers import two_norm
from flatray.backend import backend_of, to_numpy


def _limits(dtype: str) -> tuple[float, float]:
    """The powers of ten allowed for a squared norm, and for the tensors' own part in it.

    The second leaves room for the steps of a contraction, and for the error of `_loss`.
    """
    decades = float(np.log10(np.finfo(dtype).max))
    return 0.9 * decades, 0.6 * decades


def _loss(tn: Any, units: list[np.ndarray]) -> float:
    """About -log10 of the squared norm of the network of unit tensors.

    Each bond counts with the overlap of the density matrices that its two tensors have on it.
    """
    ends = defaultdict(list)
    for t, x in zip(tn, units, strict=True):
        for axis, name in enumerate(t.inds):
            rows = np.moveaxis(x, axis, 0).reshape(x.shape[axis], -1)
            ends[name].append(rows @ rows.conj().T)
    overlaps = [abs(np.sum(pair[0] * pair[1])) for pair in ends.values() if len(pair) == 2]
    return -float(sum(np.log10(x) for x in overlaps if x > 0))


def with_unit_tensors(tn: Any) -> Any:
    """The same state, with its scale in `exponent`. It is changed in place.

    The tensors get the norm 1, or as little more as keeps a large network in range. Single
    precision becomes double if the squared norm needs that range.
    """
    arrays = [to_numpy(x.to_dense()).astype(np.result_type(x.dtype, float)) for x in tn.arrays]
    norms = [float(two_norm(x.ravel(), 1)[0]) or 1.0 for x in arrays]
    loss = _loss(tn, [x / norm for x, norm in zip(arrays, norms, strict=True)])
    exponent, dtype = float(tn.exponent + np.log10(norms).sum()), tn.dtype
    whole, own = _limits(dtype)
    if (2 * abs(exponent) > whole or loss > own) and backend_of(tn.arrays[0].matrices).has_double:
        dtype = arrays[0].dtype.name
        whole, own = _limits(dtype)
    fits = abs(2 * exponent - loss) < whole
    lift = max(loss - own, (2 * exponent - whole) * fits, 0.0) / 2
    for t, norm in zip(tn, norms, strict=True):
        t.modify(data=t.data.astype(dtype) / (norm / 10 ** (lift / tn.num_tensors)))
    tn.exponent = exponent - lift if fits else 0.0
    if not fits:
        warnings.warn(
            f"The squared norm of this state is beyond the range of {dtype}, so quimb gets it with "
            f"another scale. For the state's own, set `tn.exponent = {exponent - lift!r}` and "
            "contract with `strip_exponent=True`.",
            stacklevel=4,
        )
    return tn
