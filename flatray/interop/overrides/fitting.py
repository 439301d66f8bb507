"""Fits by alternating least squares.

quimb's own take the metric without fermionic signs, and invert it though it is singular wherever a
sector of a bond exceeds its rank.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NoReturn

import numpy as np

from flatray import linalg
from flatray.array import dummy
from flatray.array.arithmetic import vdot
from flatray.array.classes import FlatArray
from flatray.array.create import from_dense
from flatray.array.spectrum import multiply_diagonal
from flatray.backend import backend_of, to_numpy
from flatray.interop.functions import fuse, unfuse
from flatray.interop.overrides.tensors import as_positive
from flatray.interop.patching import is_fermionic, is_flat, override
from flatray.linalg.stacks import epsilon


def _solved(metric: FlatArray, residual: FlatArray, floor: float) -> FlatArray:
    """The shortest solution for a positive metric. Weights below `floor` count as zeros."""
    w, u = linalg.eigh((metric + metric.H) / 2)
    xp = backend_of(w.blocks).xp
    kept = w.blocks > max(floor, epsilon(w.blocks) ** 0.75) * xp.max(w.blocks)
    inverse = w.with_blocks(xp.astype(kept, w.blocks.dtype)) / w
    return u @ multiply_diagonal(u.conj_project().T @ residual, inverse, 0)


def refit(
    ket: Any,
    bra: Any,
    surroundings: tuple[Sequence[Any], Sequence[Any]],
    outer: Collection[str],
    floor: float,
    optimize: Any = None,
) -> float:
    """Make the smallest best change to one tensor. Returns the fall of the misfit over the norm.

    `surroundings` are the tensors of <fit|fit> without `ket` and `bra`, and those of <fit|target>
    without `bra`. The `outer` legs are those that the fit shares with its target.
    """
    names = dict(zip(ket.inds, bra.inds, strict=True))
    ours, sites = ([name for name in ket.inds if (name in outer) == x] for x in (False, True))
    theirs = [names[name] for name in ours]
    metric, wanted = (
        as_positive(first.contract(*rest, optimize=optimize), [*sites, *ours])
        for first, *rest in surroundings
    )
    matrix, x, b = (
        fuse(t.transpose(*rows, *cols).data, range(len(rows)), range(len(rows), t.ndim))
        for t, rows, cols in ((metric, theirs, ours), (ket, ours, sites), (wanted, theirs, sites))
    )
    residual = b - matrix @ x
    step = _solved(matrix, residual, floor)
    fitted = unfuse(unfuse(x + step, 1, sites), 0, ours).with_label(ket.data.label)
    ket.modify(data=type(ket)(fitted, [*ours, *sites]).transpose(*ket.inds).data)
    bra.modify(data=ket.conj(output_inds=sites).data)
    return abs(to_numpy(vdot(step, residual) / vdot(x + step, b)).item())


def _relabelling(fit: Sequence[Any], target: Sequence[Any]) -> list[Any]:
    """A tensor with no legs that gives the target the dummy modes of the fit, if they differ."""
    ours, theirs = (
        dummy.sort(tuple(mode for t in tensors for mode in getattr(t.data, "modes", ())))[0]
        for tensors in (fit, target)
    )
    if ours == theirs or (len(ours) + len(theirs)) % 2:
        return []
    modes = dummy.sort((*ours, *(mode._replace(dual=not mode.dual) for mode in theirs)))[0]
    x, sign = fit[0].data, (-1.0) ** dummy.merge(modes, theirs)[1]
    factor = from_dense(np.array(sign), (), order=x.order, fermionic=True)
    factor = factor.to(x.backend, x.dtype, x.device)
    return [type(fit[0])(type(x)(factor.matrices, factor.layout, 0, modes))]


@override("quimb.tensor.fitting:_tn_fit_als_core", "tnAA", is_flat, guards_signs=True)
def sweeps(
    original: Callable[..., None],
    var_tags: Sequence[str],
    tnAA: Any,
    tnAB: Any,
    xBB: Any,
    tol: float,
    steps: int,
    enforce_pos: bool = False,
    pos_smudge: float = 1e-15,
    **idle: Any,
) -> None:
    """The `idle` options pick among quimb's solvers; we have one."""
    target = [t for t in tnAB if "__BRA__" not in t.tags]
    problems, relabelling = [], _relabelling(tnAA.select_tensors("__KET__"), target)
    for tag in var_tags:
        ket, bra = tnAA["__KET__", tag], tnAA["__BRA__", tag]
        metric, wanted = (tn.select([tag], "!all").tensors for tn in (tnAA, tnAB))
        if not metric:
            raise ValueError("A fit needs two tensors or more. For one, contract the target.")
        problems.append((ket, bra, (metric, [*wanted, *relabelling]), ket.bonds(bra)))
    for _ in range(steps):
        # `tol` bounds a change of the distance, which is the root of the misfit.
        if sum(refit(*x, pos_smudge * enforce_pos) for x in problems) < tol**2:
            break


@override("quimb.tensor.fitting:tensor_network_fit_tree", "tn", is_fermionic, guards_signs=True)
def fit_tree(*args: Any, **options: Any) -> NoReturn:
    raise NotImplementedError(
        "quimb's `fit` with method='tree' leaves out fermionic signs, so its result would be "
        "wrong. Use method='als', or `tensor_network_1d_compress` for a chain."
    )
