"""The members that symmray's arrays also have give symmray's signed values."""

import copy
import warnings

import numpy as np
import pytest
import symmray as sr

import flatray as fr
from tests.interop.networks import KINDS, dense, same

DUALS = [False, True, True, False]

CALLS = {
    "dagger": lambda x: x.dagger(),
    "dagger with signs": lambda x: x.dagger(phase_dual=True),
    "dagger with some signs": lambda x: x.dagger(phase_dual=(1,)),
    "conj": lambda x: x.conj(phase_dual=True),
    "plain transpose": lambda x: x.transpose((2, 0, 3, 1), phase=False),
    "two transposes": lambda x: x.T.transpose((2, 0, 3, 1), phase=False),
    "unfuse_all": lambda x: x.fuse((2, 0), (1, 3)).unfuse_all(),
    "phase_sync": lambda x: x.phase_flip(1).T.phase_sync(),
    "tensordot": lambda x: x.tensordot(x.conj(), ((0, 2), (0, 2)), mode="fused"),
}


def test_factors_restore_the_array():
    x = KINDS["odd"].array(DUALS).fuse((0, 1), (2, 3))
    u, s, vh = x.svd()
    for a, b in (x.qr(stabilized=True), x.lq(), (u.multiply_diagonal(s, 1), vh)):
        same(a @ b, x)
    w, u = x.gram().eigh()
    same(x.gram() @ u, u.multiply_diagonal(w, 1))


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("kind", ["even", "odd"])
def test_the_same_call_gives_the_same_array(kind, name):
    x = KINDS[kind].array(DUALS)
    ours, theirs = CALLS[name](x), fr.from_symmray(CALLS[name](fr.to_symmray(x, flat=False)))
    assert ours.duals == theirs.duals and ours.modes == theirs.modes
    same(ours, theirs)


def test_attributes_and_full_contractions():
    x = KINDS["odd"].array(DUALS)
    theirs = fr.to_symmray(x)
    assert x.parity == theirs.parity == 1 and x.symmetry == "Z2"
    assert x.indices[0].size_total == theirs.indices[0].size_total
    same(x.T.real, dense(x.T).real)
    same(x.T.imag, dense(x.T).imag)
    matrix = KINDS["even"].array([False, True])
    same(matrix.trace(), fr.to_symmray(matrix).trace())
    kept = fr.tensordot(x.conj(), x, [range(4)] * 2, preserve_array=True)
    assert isinstance(kept, fr.FermionicArray)
    same(kept, sr.tensordot(theirs.conj(), theirs, [range(4)] * 2))
    with pytest.raises(ValueError, match="Unknown mode"):
        fr.tensordot(x, x.conj(), 1, mode="fast")


@pytest.mark.parametrize(
    ("name", "args"),
    [
        *[(name, ()) for name in ("conj", "dagger", "transpose", "phase_sync", "unfuse_all")],
        *[("fuse", [(0, 2)]), ("reshape", [(16, 16)]), ("expand_dims", [1]), ("phase_flip", [1])],
    ],
)
def test_inplace_changes_the_array_and_not_its_copies(name, args):
    x = KINDS["odd"].array(DUALS)
    twin, before, wanted = x.copy(), dense(x).copy(), getattr(x, name)(*args)
    assert wanted is not x and getattr(x, name)(*args, inplace=True) is x
    same(x, wanted)
    same(twin, before)


def test_a_new_leg_may_carry_a_charge():
    x = KINDS["Z3"].array([False, True])
    for dual, charge in ((False, 0), (True, 2)):
        wider = x.expand_dims(1, dual, c=2)
        assert wider.charge == charge and wider.indices[1].charges.tolist() == [2]
        same(wider, dense(x)[:, None])
    with pytest.raises(ValueError, match="holds a fermion"):
        KINDS["even"].array(DUALS).expand_dims(0, c=1)


def test_positional_arguments_that_symmray_reads_otherwise_warn():
    x = KINDS["odd"].array(DUALS)
    with pytest.warns(UserWarning, match="phase_permutation"):
        same(x.conj(True), x.conj(phase_dual=True))
    with pytest.warns(UserWarning, match="the charge in symmray"):
        x.expand_dims(0, 1)


def test_copy_with_and_check():
    x = KINDS["odd"].array(DUALS).T
    doubled = x.copy_with(blocks=2 * x.blocks)
    assert doubled.modes == x.modes and doubled.label == x.label
    same(doubled, 2 * dense(x))
    with pytest.raises(ValueError, match="not finite"):
        (x * np.nan).check()
    leg = fr.Index.from_charges([0, 1, 1], 2)
    padded = fr.random([leg, leg.conj()], seed=0)
    padded.check()
    padded.apply_to_arrays(np.ones_like)
    with pytest.raises(ValueError, match="padding"):
        padded.check()
    padded.copy_with().check()


def test_a_write_to_blocks_raises(backend):
    x = fr.random([fr.Index(2, 4)] * 3, seed=0, backend=backend)
    with pytest.raises((ValueError, TypeError), match=r"read-only|immutable"):
        x.blocks[0][0, 0, 0] = 100


def test_blocks_on_torch_refuse_methods_that_write_and_can_be_trained():
    import torch

    x = fr.random([fr.Index(2, 4)] * 3, seed=0, backend="torch")
    with pytest.raises(ValueError, match="read-only"):
        x.blocks.mul_(2)
    assert type(2 * x.blocks) is type(copy.deepcopy(x.blocks)) is torch.Tensor
    assert type(torch.nn.Parameter(x.blocks)) is torch.nn.Parameter
    for blocks in (torch.nn.Parameter(x.blocks), x.blocks.requires_grad_()):
        (fr.from_blocks(blocks, x.indices).norm() ** 2).backward()
        torch.optim.SGD([blocks], lr=0.25).step()
        same(fr.from_blocks(blocks, x.indices), dense(x) / 2)


def test_rounding_max_bond_down_warns_only_if_it_matters():
    x = KINDS["Z3"].array([False, True], leg=fr.Index(3, 9))
    with pytest.warns(UserWarning, match="max_bond=7 is rounded down to 6"):
        assert x.svd(max_bond=7)[1].size == 6
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert [x.svd(max_bond=n)[1].size for n in (6, 10)] == [6, 9]
