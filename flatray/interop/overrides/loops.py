"""Marginals and loop corrections of belief propagation. quimb reads messages as dense arrays."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from flatray.array import wires
from flatray.array.contract import contract, tensordot
from flatray.array.diagonal import diagonal
from flatray.interop.builders import quimb_tensor
from flatray.interop.patching import is_flat, override

_D2BP = "quimb.tensor.belief_propagation:D2BP"


def _on_flat_arrays(bp: Any) -> bool:
    return is_flat(bp.tn)


def _flipped(x: Any, axis: int) -> Any:
    return x.phase_flip(axis) if x.fermionic else x


@override(f"{_D2BP}.normalize_message_pairs", "self", _on_flat_arrays)
def normalize_pairs(original: Callable[..., None], bp: Any) -> None:
    """The two messages of each bond get one norm, and the product 1."""
    messages = bp.messages
    for name, tids in bp.tn.ind_map.items():
        if len(tids) == 2:
            left, right = keys = [(name, tid) for tid in tids]
            a, b = (messages[key] / messages[key].norm() for key in keys)
            root = abs(tensordot(_flipped(a, 0), b, ((0, 1), (0, 1)))) ** 0.5
            messages[left], messages[right] = a / root, b / root
    bp.messages = messages  # Setting them clears what quimb has cached.


@override(f"{_D2BP}.compute_marginal", "self", _on_flat_arrays, guards_signs=True)
def marginal(original: Callable[..., Any], bp: Any, ind: str) -> Any:
    """The probabilities of the positions of one open leg, as an array of the backend."""
    (tid,) = bp.tn.ind_map[ind]
    other = quimb_tensor().rand_uuid()
    rho = bp.get_cluster_norm([tid], {ind: other}).contract(all, output_inds=(ind, other))
    chances = abs(diagonal(rho.data))
    return (chances / chances.sum()).to_dense()


@override("quimb.tensor.belief_propagation:sample_d2bp", "tn", is_flat)
def sample(original: Callable[..., Any], tn: Any, *args: Any, **options: Any) -> Any:
    """After each draw quimb starts all messages afresh, but would converge only the nearest."""
    if any(tn.ind_size(name) != 2 for name in options.get("output_inds") or tn.outer_inds()):
        raise ValueError(
            "quimb's `sample_d2bp` takes only sites of two states. Use `mps.sample`, or "
            "`flatray_vmc.sample` for a PEPS."
        )
    return original(tn, *args, **options | {"local_convergence": False})


def _excitation(left: Any, right: Any) -> Any:
    """The identity on a bond, less the product of its two messages. Legs: (bra, ket) of each."""

    def identity(axis: int) -> Any:
        leg = left.indices[axis]
        x = wires.wire(np.eye(leg.size), leg, leg, left)
        return x.T if leg.dual else x

    both = contract(_flipped(identity(0), 0), identity(1), (), ())
    return both.transpose((0, 2, 1, 3)) - contract(left, right, (), ())


@override(f"{_D2BP}.get_cluster_excited", "self", _on_flat_arrays, guards_signs=True)
def excited_cluster(
    original: Callable[..., Any],
    bp: Any,
    tids: Any = None,
    partial_trace_map: Mapping[str, str] | tuple[()] = (),
    exclude: Collection[str] = (),
) -> Any:
    """Each bra has the parity of all its dual legs, as messages need. A whole bond undoes it."""
    qtn, excited = quimb_tensor(), getattr(tids, "inds", None)
    kets = bp.tn._select_tids(getattr(tids, "tids", tids), virtual=False)
    bras = {tid: t.conj(output_inds=t.inds) for tid, t in kets.tensor_map.items()}
    joints = []
    for name, ends in [(name, list(ends)) for name, ends in kets.ind_map.items()]:
        if name in bp.output_inds:
            bras[ends[0]].reindex_(dict(partial_trace_map))
        elif name in exclude:
            t, new = bras[ends[0]], qtn.rand_uuid()
            t.modify(data=_flipped(t.data, t.inds.index(name)))
            for tid in ends:
                bras[tid].reindex_({name: new})
        else:
            names = [(qtn.rand_uuid(), qtn.rand_uuid()) for _ in ends]
            for tid, (bra, ket) in zip(ends, names, strict=True):
                bras[tid].reindex_({name: bra})
                kets.tensor_map[tid].reindex_({name: ket})
            messages = [bp.messages[name, tid] for tid in ends]
            if len(ends) == 2 and (excited is None or name in excited):
                joints.append(qtn.Tensor(_excitation(*messages), names[0] + names[1]))
            else:
                joints += map(qtn.Tensor, messages, names)
    return qtn.TensorNetwork([*kets.tensors, *bras.values(), *joints])
