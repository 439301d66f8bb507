"""Contractions and changes of legs, against the oracle."""

from dataclasses import replace

import numpy as np
import pytest

import flatray as fr
from flatray.array import wires
from tests.reference import blocks as oracle
from tests.reference.blocks import Leg
from tests.reference.cases import (
    BATCHES,
    assert_close,
    assert_matches,
    dense_of,
    examples,
    index_of,
    per_sample,
)
from tests.reference.places import everywhere


def spectrum(draw, leg, values):
    return fr.Spectrum.from_dense(
        draw.where.place(draw.dtype).put(values), index_of(leg, draw.order)
    )


@everywhere
@examples(40)
def test_trace(where, draw):
    bond = draw.leg()
    legs = [bond, bond.conj(), *draw.legs(0, 2)]
    order = draw.permutation(range(len(legs)))
    x, axes = draw.array([legs[i] for i in order]), (order.index(0), order.index(1))
    assert_matches(fr.trace(x.flat, *axes), lambda x: x.trace(*axes), x)


@everywhere
@examples(50)
def test_einsum_of_a_network(where, draw):
    """Bonds may join any two of up to three arrays, or one to itself, and spectra scale them."""
    n = draw.integer(1, 3)
    names, legs, output = [[] for _ in range(n)], [[] for _ in range(n)], []
    for label in "abcd"[: draw.integer(1, 4 if draw.order < 4 else 3)]:
        leg = draw.leg()
        ends = [leg, leg.conj()][: draw.choice([2, 1])]
        output += [label] * (len(ends) == 1)
        for end in ends:
            i = draw.choice([i for i in range(n) if len(names[i]) < 4] or [0]) if names[0] else 0
            names[i].append(label)
            legs[i].append(end)
    if max(map(len, legs)) > (6 if draw.order < 4 else 4):
        return
    cases = [draw.array(own, label=i) for i, own in enumerate(legs)]
    output, weights = draw.permutation(output), draw.numbers(len(legs[0][0].charges))
    equation = ",".join(map("".join, names)) + f",{names[0][0]}->" + "".join(output)
    found = fr.einsum(equation, *(x.flat for x in cases), spectrum(draw, legs[0][0], weights))

    def expected(first, *rest):
        return oracle.contract([first.multiply_diagonal(weights, 0), *rest], names, output)

    assert_matches(found, expected, *cases, scale=10)


@everywhere
@examples(20)
def test_einsum_diagonal_adds_up_to_the_contraction(where, draw):
    legs = draw.legs(1, 2)
    x, y = draw.array(legs), draw.array([leg.conj() for leg in legs], label="y")
    labels = "ab"[: len(legs)]
    if where.backend == "strict" and draw.order == 1:
        return  # the array API has no einsum
    diagonal = fr.einsum(f"{labels},{labels}->a", x.flat, y.flat)
    assert diagonal.shape == x.flat.shape[:1]
    assert_close(diagonal.sum(), fr.einsum(f"{labels},{labels}", x.flat, y.flat), 10)


def test_einsum_without_symmetry_takes_any_equation():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(5, 2, 3)), rng.normal(size=(3, 4))
    x = fr.from_dense(a, [fr.Index(1, 2), fr.Index(1, 3)])
    y = fr.from_dense(b, [fr.Index(1, 3), fr.Index(1, 4)])
    assert_close(fr.einsum("ij,jk,jk->ji", x, y, y), np.einsum("bij,jk,jk->bji", a, b, b))


@everywhere
@examples(30)
def test_diag_and_diagonal(where, draw):
    x = draw.array(draw.legs(1, 3))
    leg = x.samples.flat[0].legs[0]
    values = draw.numbers((*draw.choice(BATCHES), len(leg.charges)))
    s = spectrum(draw, leg, values)
    matrix = fr.diag(s, fermionic=draw.fermionic)
    assert_close(matrix, values[..., None] * np.eye(len(leg.charges)))
    assert_close(fr.diagonal(matrix), values)
    rest = "bc"[: x.flat.ndim - 1]
    product = fr.einsum(f"{'az' if leg.dual else 'za'},a{rest}->z{rest}", matrix, x.flat)
    assert_close(product, fr.multiply_diagonal(x.flat, s, 0))


@everywhere
@examples(40)
def test_reshape_fuses_and_unfuses(where, draw):
    legs = [leg for leg in draw.legs(2, 4) if len(leg.charges) > 1]
    if len(legs) < 2:
        return
    x, cut = draw.array(legs), draw.integer(1, len(legs) - 1)
    rows = int(np.prod(x.flat.shape[:cut]))
    matrix = x.flat.reshape((rows, -1))
    groups = range(cut), range(cut, len(legs))
    assert_close(matrix, _dense(per_sample(lambda x: x.fuse(*groups), x)))
    assert_close(matrix.reshape(x.flat.shape), x.flat)
    assert_close(x.flat.reshape(-1).reshape(x.flat.shape), x.flat)
    shape = list(x.flat.shape)
    shape.insert(draw.integer(0, len(shape)), 1)
    wider = matrix.reshape(shape)
    assert_close(wider, dense_of(x.flat).reshape(*x.flat.batch_shape, *shape))
    assert_close(wider.reshape(matrix.shape), matrix)


def _dense(samples):
    dense = np.array([x.to_dense() for x in samples.flat])
    return dense.reshape(samples.shape + dense.shape[1:])


@everywhere
@examples(20)
def test_expand_dims_and_squeeze(where, draw):
    x = draw.array()
    axis = draw.integer(0, x.flat.ndim)
    wider = x.flat.expand_dims(axis, dual=draw.choice([False, True]))
    assert_close(wider, np.expand_dims(dense_of(x.flat), len(x.flat.batch_shape) + axis))
    assert_matches(wider.squeeze(axis), lambda x: x, x)


@everywhere
@examples(50)
def test_indexing(where, draw):
    x = draw.array(draw.legs(1, 4))
    key = []
    for size in x.flat.shape[: draw.integer(1, x.flat.ndim)]:
        start = draw.integer(0, size - 1)
        part = slice(start, None, draw.choice([1, 2, -1]))
        key.append(draw.choice([start - size, part, draw.rng.integers(size, size=3), slice(None)]))

    def expected(x, *positions):
        for axis, entry in reversed(list(enumerate(key))):
            if isinstance(entry, slice):
                dense = x.to_dense()[(slice(None),) * axis + (entry,)]
                legs = list(x.legs)
                legs[axis] = Leg(legs[axis].charges[entry], legs[axis].dual)
                x = replace(x, legs=tuple(legs)).with_dense(dense)
            else:
                x = x.take(int(positions[axis]), axis)
        return x

    positions = [np.asarray(0 if isinstance(entry, slice) else entry) for entry in key]
    assert_matches(x.flat[(*key, ...)], expected, x, *positions)


@everywhere
@examples(20)
def test_padding_keeps_a_bond(where, draw):
    bond = draw.leg()
    x, y = draw.array([draw.leg(), bond]), draw.array([bond.conj(), draw.leg()], label="y")
    ends = draw.integer(0, 3), draw.integer(0, 3)
    found = wires.pad(x.flat, 1, *ends) @ wires.pad(y.flat, 0, *ends)
    assert_matches(found, lambda x, y: oracle.tensordot(x, y, ([1], [0])), x, y)


@everywhere
@examples(30)
def test_gram_and_adjoint(where, draw):
    x = draw.array(draw.legs(1, 3))
    axis = draw.integer(0, x.flat.ndim - 1)
    rest = [i for i in range(x.flat.ndim) if i != axis]

    def gram(x):
        return oracle.tensordot(x.conj(phase_dual=True), x, (rest, rest)).phase_flip(0)

    assert_matches(x.flat.gram(axis), gram, x, scale=10)
    assert_matches(x.flat.H, lambda x: x.conj().transpose(), x)
    values = dense_of(fr.linalg.eigh(x.flat.gram(axis))[0])
    assert values.real.min() > -1e-4 * max(np.abs(values).max(), 1)


@everywhere
@examples(40)
def test_conj_project_gives_a_projector(where, draw):
    x = draw.array(draw.legs(2, 3)).flat
    x = x.conj() if draw.choice([False, True]) else x
    n = x.ndim - 1
    q = fr.linalg.qr(x, left=range(n))[0]
    inner = fr.tensordot(q.conj_project(n), x, (range(n), range(n)))
    assert_close(fr.tensordot(q, inner, 1), x, 10)


I2, I3 = fr.Index(2, 4), fr.Index(3, 6)
X = fr.random([I2, I2.conj()], seed=0)
ODD = fr.random([I2, I2], charge=1, fermionic=True, label="a")


@pytest.mark.parametrize(
    ("misuse", "error", "shown"),
    [
        (lambda: X @ fr.random([I3, I3]), ValueError, "Z2.*Z3"),
        (lambda: X + fr.random([I3, I3.conj()]), ValueError, "Z2.*Z3"),
        (lambda: X @ X.T, ValueError, "dual=True.*dual=True"),
        (lambda: X + X.T, ValueError, "dual=False.*dual=True.*the other.*dual=True.*dual=False"),
        (lambda: X @ ODD, ValueError, "fermionic=False.*fermionic=True"),
        (lambda: X + fr.random(X.indices, charge=1), ValueError, "charges 0 and 1"),
        (lambda: X + fr.random(X.indices, charge=[0, 1]), ValueError, r"0 and \[0 1\]"),
        (
            lambda: ODD + fr.random([I2, I2], charge=1, fermionic=True, label="b"),
            ValueError,
            "'a'.*'b'",
        ),
        (lambda: _batched(2) @ _batched(3), ValueError, r"\(2,\) and \(3,\)"),
        (lambda: _batched(2) + _batched(3), ValueError, r"\(2,\) and \(3,\)"),
        (lambda: _batched(2) / _batched(3).norm(), ValueError, r"\(2,\) and \(3,\)"),
        (lambda: fr.take(_batched(2), [0, 1, 2]), ValueError, r"\(2,\) and \(3,\)"),
        (lambda: fr.linalg.svd(fr.random([I3, I3]), max_bond=2), ValueError, "max_bond=2.*3"),
        (lambda: X @ X.to("torch"), TypeError, "numpy.*torch"),
        (lambda: X - X.to("torch"), TypeError, "numpy.*torch"),
        (lambda: X @ np.eye(4), TypeError, "ndarray.*from_dense"),
        (lambda: X * np.ones(4), TypeError, "per_sample"),
        (lambda: X + 1, TypeError, "symmetry forbids"),
        (lambda: 1 / X, TypeError, "symmetry forbids"),
        (lambda: X**-1, ValueError, "symmetry forbids"),
        (lambda: np.asarray(X), TypeError, "to_dense"),
        (lambda: np.sum(X), TypeError, "no implementation"),
        (lambda: list(X), TypeError, "not iterable"),
        (lambda: bool(_batched(2).norm() > 0), TypeError, r"batch shape \(2,\)"),
        (lambda: X.reshape((2, 8)), ValueError, r"\(4, 4\) to \(2, 8\)"),
        (lambda: X.reshape((3, 5)), ValueError, r"16 to \(3, 5\)"),
        (lambda: X[0, 0, 0], IndexError, r"\(4, 4\)"),
        (lambda: X[2:2], IndexError, "keeps no position"),
        (lambda: ODD[2:3].squeeze(), ValueError, "holds a fermion"),
        (lambda: fr.trace(ODD), ValueError, "dual=False.*dual=False"),
        (lambda: fr.einsum("ab->a", X), ValueError, "'b'.*breaks the symmetry"),
        (lambda: fr.einsum("ab,bc->abc", X, X), ValueError, "'b'.*breaks the symmetry"),
        (lambda: fr.einsum("abc", X), ValueError, r"\[2\] axes"),
        (lambda: fr.multiply_diagonal(X, _ones(I3), 0), ValueError, "order=2.*order=3"),
        (lambda: _ones(I2) + _ones(I3), ValueError, "order=2.*order=3"),
        (lambda: _ones(I2)[:2], TypeError, "within each sector"),
        (lambda: (1j * X).astype("float64"), ValueError, "imaginary"),
        (lambda: fr.from_blocks({(0, 1): np.eye(2)}, X.indices), ValueError, r"block \(0, 1\)"),
        (lambda: fr.from_blocks({(0, 0): np.eye(3)}, X.indices), ValueError, r"\(2, 2\).*\(3, 3\)"),
        (lambda: X.copy().set_params({"numbers": np.eye(2)}), ValueError, r"\(2, 2, 2\).*\(2, 2\)"),
    ],
)
def test_misuse_shows_both_sides(misuse, error, shown):
    with pytest.raises(error, match=shown):
        misuse()


def _batched(n):
    return fr.random(X.indices, batch_shape=(n,))


def _ones(index):
    return fr.Spectrum.from_dense(np.ones(index.size), index)
