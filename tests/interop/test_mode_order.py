"""The order of dummy modes is kept, or its loss is reported."""

import itertools

import numpy as np
import pytest

import flatray as fr

qtn = pytest.importorskip("quimb.tensor")


def two_pairs(labels, batch_shape=()):
    leg = fr.Index(2, 4)
    ends = zip(labels, (leg, leg.conj()) * 2, "aabb", strict=True)
    tensors = []
    for seed, (label, index, bond) in enumerate(ends):
        x = fr.random((index,), charge=1, fermionic=True, label=label, seed=seed)
        tensors.append(qtn.Tensor(x * fr.per_sample(np.ones(batch_shape)), (bond,)))
    return qtn.TensorNetwork(tensors)


@pytest.mark.parametrize("labels", list(itertools.permutations(range(4)))[:6])
def test_a_disconnected_network_keeps_its_sign(labels):
    tn = two_pairs(labels)
    exact = fr.einsum("a,a,b,b->", *tn.arrays)
    assert np.allclose(two_pairs(labels, (1,)).contract(all).to_dense(), exact)
    for path in ([(0, 1), (0, 1), (0, 1)], [(0, 2), (0, 1), (0, 1)], "auto"):
        value = tn.contract(all, optimize=path)
        assert not isinstance(value, fr.FlatArray)
        assert np.isclose(value, exact)
        mantissa, exponent = tn.contract(all, optimize=path, strip_exponent=True)
        assert np.isclose(mantissa * 10**exponent, exact)


def test_selecting_after_a_labelled_gate_warns():
    psi = fr.random_mps(4, 2, site="spinless", seed=0)
    gate = fr.local_operator("spinless", [(1.0, ("n", 0))]).with_label("gate")
    gated = psi.gate(gate, 1, contract=True)
    with pytest.warns(RuntimeWarning, match="labelled gate"):
        gated.amplitude([0, 1, 1, 0])
    gated[1].modify(apply=lambda x: x.with_label(1))
    assert np.isclose(gated.amplitude([0, 1, 1, 0]), psi.amplitude([0, 1, 1, 0]))
