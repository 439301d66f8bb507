"""The oracle itself, against dense arrays and against explicit Jordan-Wigner operators."""

import ast
import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from tests.reference import blocks as oracle
from tests.reference.blocks import Blocks, Leg

KET, BRA = Leg((0, 1)), Leg((0, 1), True)


def random_blocks(rng, legs, order=2, fermionic=True, label="x", charge=None):
    shape = [len(leg.charges) for leg in legs]
    dense = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    charge = int(rng.integers(order)) if charge is None else charge
    return Blocks.from_dense(dense, legs, order, charge, fermionic, label)


def random_legs(rng, n):
    return [(KET, BRA)[i] for i in rng.integers(2, size=n)]


class Fock:
    """One fermionic mode per name. Each leg and each dummy mode creates a particle in its own."""

    def __init__(self, names):
        self.size, self.create = 2 ** len(names), {}
        for i, name in enumerate(names):
            string = sparse.diags([(-1.0) ** k.bit_count() for k in range(2**i)])
            local = sparse.kron(string, sparse.coo_array([[0.0, 0.0], [1.0, 0.0]]))
            self.create[name] = sparse.kron(local, sparse.eye(self.size >> (i + 1))).tocsr()
        self.vacuum = np.eye(1, self.size)[0]

    def apply(self, x, names, state):
        result = np.zeros(self.size, dtype=complex)
        for occupied, entry in np.ndenumerate(x.to_dense()):
            word, term = [*x.modes, *itertools.compress(names, occupied)], state
            for name in reversed(word):
                term = self.create[name] @ term
            result += entry * term
        return result

    def join(self, bra, ket, state):
        """Annihilate a pair, or find both modes empty."""
        state = state + self.create[ket].T @ (self.create[bra].T @ state)
        for name in (bra, ket):
            state = self.create[name].T @ (self.create[name] @ state)
        return state


def test_the_oracle_imports_only_numpy_and_the_standard_library():
    tree = ast.parse(Path(oracle.__file__).read_text(encoding="utf-8"))
    names = {n.module for n in ast.walk(tree) if isinstance(n, ast.ImportFrom)}
    names |= {a.name for n in ast.walk(tree) if isinstance(n, ast.Import) for a in n.names}
    assert names == {"dataclasses", "itertools", "numpy", "typing"}


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_bosons_are_dense_arrays(order):
    rng = np.random.default_rng(order)
    i, j, k = (Leg(tuple(rng.permutation(n) % order), n == 5) for n in (4, 5, 6))
    a = random_blocks(rng, [i, j, k], order, False)
    b = random_blocks(rng, [k.conj(), j, i.conj()], order, False)
    x, y = a.to_dense(), b.to_dense()
    for at in np.ndindex(x.shape):
        charge = i.charges[at[0]] - j.charges[at[1]] + k.charges[at[2]]
        assert (x[at] != 0) == (charge % order == a.charge)
    for found, expected in [
        (a.transpose((2, 0, 1)), x.transpose(2, 0, 1)),
        (a.conj(), x.conj()),
        (a.take(3, 1), x[:, 3]),
        (a.fuse((2, 0)), x.transpose(2, 0, 1).reshape(24, 5)),
        (a.multiply_diagonal(np.arange(5), 1), x * np.arange(5)[:, None]),
        (oracle.tensordot(a, b, ((0, 2), (2, 0))), np.einsum("ijk,kli->jl", x, y)),
        (oracle.tensordot(a, b, ((2,), (0,))).trace(0, 3), np.einsum("ijk,kli->jl", x, y)),
        (oracle.contract([a, b], ["ijk", "kli"], "lj"), np.einsum("ijk,kli->lj", x, y)),
    ]:
        np.testing.assert_allclose(found.to_dense(), expected, atol=1e-12)
    values = np.concatenate([np.linalg.svdvals(m) for m in a.matrices((1,)).values()])
    expected = np.linalg.svdvals(x.transpose(1, 0, 2).reshape(5, 24))
    np.testing.assert_allclose(np.sort(values)[::-1], expected)
    assert a.norm() == pytest.approx(np.linalg.norm(x))


@pytest.mark.parametrize("seed", range(24))
def test_fermionic_transposes_and_contractions_keep_the_fock_state(seed):
    rng = np.random.default_rng(seed)
    legs_a, legs_b = random_legs(rng, 3), random_legs(rng, 3)
    axes_a, axes_b = (rng.permutation(3)[: seed % 4].tolist() for _ in range(2))
    for i, j in zip(axes_a, axes_b, strict=True):
        legs_b[j] = legs_a[i].conj()
    a = random_blocks(rng, legs_a, label=2)
    # Half of the time, b carries the conjugate of a's dummy mode.
    b = random_blocks(rng, legs_b, label=1)
    if seed % 8 > 3:
        b = random_blocks(rng, [leg.conj() for leg in legs_b], label=2).conj()
    fock = Fock([*"abcxyz", *a.modes, *b.modes])
    state = fock.apply(a, "abc", fock.apply(b, "xyz", fock.vacuum))

    order = rng.permutation(3).tolist()
    turned = fock.apply(b.transpose(order), ["xyz"[i] for i in order], fock.vacuum)
    np.testing.assert_allclose(turned, fock.apply(b, "xyz", fock.vacuum), atol=1e-12)

    for i, j in zip(axes_a, axes_b, strict=True):
        pair = ("abc"[i], "xyz"[j])
        state = fock.join(*(pair if legs_a[i].dual else pair[::-1]), state)
    if a.modes and (2, True) in b.modes:
        state = fock.join((2, True), (2, False), state)
    names = [n for i, n in enumerate("abc") if i not in axes_a]
    names += [n for j, n in enumerate("xyz") if j not in axes_b]
    found = fock.apply(oracle.tensordot(a, b, (axes_a, axes_b)), names, fock.vacuum)
    np.testing.assert_allclose(found, state, atol=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_taking_an_odd_position_renames_its_mode(seed):
    rng = np.random.default_rng(seed)
    x, axis = random_blocks(rng, random_legs(rng, 3)), seed % 3
    names = list("abc")
    names[axis] = (("squeeze", "x", axis), x.legs[axis].dual)
    fock, rest = Fock([*names, *x.modes]), names[:axis] + names[axis + 1 :]
    found = sum(fock.apply(x.take(position, axis), rest, fock.vacuum) for position in (0, 1))
    np.testing.assert_allclose(found, fock.apply(x, names, fock.vacuum), atol=1e-12)


@pytest.mark.parametrize("charge", [0, 1])
def test_a_hop_between_far_sites_is_the_jordan_wigner_matrix(charge):
    psi = random_blocks(np.random.default_rng(0), [KET] * 4, charge=charge)
    hop = np.zeros((2, 2, 2, 2))
    hop[1, 0, 0, 1] = 1
    gate = Blocks.from_dense(hop, [KET, KET, BRA, BRA], 2, 0, True)
    found = oracle.contract([gate, psi], ["ADad", "abcd"], "AbcD")
    fock = Fock([*"abcd", *psi.modes])
    state = fock.apply(psi, "abcd", fock.vacuum)
    expected = fock.create["a"] @ (fock.create["d"].T @ state)
    np.testing.assert_allclose(fock.apply(found, "abcd", fock.vacuum), expected, atol=1e-12)
    overlap = oracle.contract([psi.conj(), found], ["abcd", "abcd"]).to_dense()
    assert overlap == pytest.approx(np.vdot(state, expected))


@pytest.mark.parametrize("seed", range(12))
def test_conjugates_give_norms_and_fused_legs_contract_like_their_parts(seed):
    rng = np.random.default_rng(seed)
    x = random_blocks(rng, random_legs(rng, 5)).take(1, 0)
    everything = (range(4), range(4))
    for pair in itertools.permutations([x, x.conj(phase_dual=True)]):
        assert oracle.tensordot(*pair, everything).to_dense() == pytest.approx(x.norm() ** 2)
    np.testing.assert_array_equal(x.conj().conj().to_dense(), x.to_dense())
    y = random_blocks(rng, [*(leg.conj() for leg in x.legs[1:]), KET], label="y")
    apart = oracle.tensordot(x, y, ((1, 2, 3), (0, 1, 2)))
    fused = oracle.tensordot(x.fuse((3, 1, 2)), y.fuse((2, 0, 1)), ((1,), (0,)))
    np.testing.assert_allclose(fused.to_dense(), apart.to_dense(), atol=1e-12)


@pytest.mark.parametrize("charges", [(0, 0, 0), (1, 1, 0), (1, 0, 1), (0, 1, 1)])
def test_a_ring_has_one_value_in_every_order(charges):
    rng, names = np.random.default_rng(0), ["ab", "bc", "ca"]
    ring = [random_blocks(rng, [KET, BRA], label=i, charge=q) for i, q in enumerate(charges)]
    values = [
        oracle.contract([ring[i] for i in order], [names[i] for i in order]).to_dense()
        for order in itertools.permutations(range(3))
    ]
    assert abs(values[0]) > 0.01
    np.testing.assert_allclose(values, values[0])
