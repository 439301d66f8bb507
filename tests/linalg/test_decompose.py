"""Every decomposition and driver against the oracle."""

import numpy as np
import pytest
import scipy.linalg

import flatray as fr
from flatray import linalg
from flatray.linalg import drivers
from tests.reference import blocks as oracle
from tests.reference.cases import (
    BATCHES,
    Case,
    assert_close,
    assert_matches,
    dense_of,
    examples,
    leg_of,
    per_sample,
    samples_of,
)
from tests.reference.places import everywhere, everywhere_in_time

LOOSE = 50
"""The growth of rounding errors in results that depend on a gap or a condition number."""


def draw_split(draw):
    x = draw.array()
    left = draw.subset(x.flat.ndim)
    return x, left, [*left, *(axis for axis in range(x.flat.ndim) if axis not in left)]


def product(left, s, right):
    return fr.tensordot(left if s is None else fr.multiply_diagonal(left, s, -1), right, 1)


def assert_isometry(factor, bond):
    """Orthonormal along the bond, except for what padding and empty sectors have no room for."""
    padded = any(index.size < index.stored_size for index in factor.indices)
    for sample in samples_of(factor).flat:
        for matrix in sample.matrices((bond % factor.ndim,)).values():
            overlaps = (matrix @ matrix.conj().T).astype(factor.dtype)
            if padded:
                assert np.linalg.norm(overlaps, 2) < 1.001
            else:
                assert_close(overlaps, np.eye(len(matrix)), LOOSE)


def truncated(x, left, rank):
    """The best approximation with `rank` values per sector, in the order (left, others)."""
    y = x.transpose([*left, *(axis for axis in range(x.ndim) if axis not in left)])
    shape = y.to_dense().shape
    dense = y.to_dense().reshape(int(np.prod(shape[: len(left)])), -1)
    charges = np.zeros(1, dtype=int)
    for leg in y.legs[: len(left)]:
        charges = np.add.outer(charges, np.array(leg.charges) * (-1) ** leg.dual).ravel() % x.order
    for q in set(charges):
        u, s, vh = np.linalg.svd(dense[charges == q], full_matrices=False)
        dense[charges == q] = u[:, :rank] * s[:rank] @ vh[:rank]
    return y.with_dense(dense.reshape(shape))


@everywhere_in_time
@examples(40)
def test_qr_and_lq(where, draw):
    x, left, order = draw_split(draw)
    method, is_qr = draw.choice(["direct", "cholesky"]), draw.choice([True, False])
    a, b = (linalg.qr if is_qr else linalg.lq)(x.flat, left=left, method=method)
    assert a.dtype == b.dtype == draw.dtype
    assert_matches(product(a, None, b), lambda x: x.transpose(order), x, scale=LOOSE)
    assert_isometry(*((a, -1) if is_qr else (b, 0)))


@everywhere_in_time
@examples(60)
def test_svd(where, draw):
    x, left, _ = draw_split(draw)
    absorb, rank = draw.choice([None, "left", "right", "both"]), draw.choice([1, 2, 99])
    sides = [left, [axis for axis in range(x.flat.ndim) if axis not in left]]
    has_sectors = all(any(x.flat.indices[axis].is_full for axis in side) for side in sides)
    max_bond = (rank + 1) * draw.order - 1 if has_sectors else rank
    method = draw.choice(["direct", "eig"])
    u, s, vh = linalg.svd(x.flat, left=left, max_bond=max_bond, absorb=absorb, method=method)
    assert u.dtype == vh.dtype == draw.dtype
    assert s.index.size <= max_bond
    found = product(u, None if absorb else s, vh)
    assert_matches(found, lambda x: truncated(x, left, rank), x, scale=LOOSE)
    if absorb in (None, "right") and method == "direct":
        assert_isometry(u, -1)
    if absorb in (None, "left") and method == "direct":
        assert_isometry(vh, 0)
    for i in np.ndindex(x.samples.shape):
        known = [np.linalg.svdvals(m)[:rank] for m in x.samples[i].matrices(left).values()]
        expected = np.concatenate([np.zeros(s.index.size), *known])
        assert_close(np.sort(dense_of(s)[i]), np.sort(expected)[-s.index.size :], LOOSE)


@everywhere_in_time
@examples(6, kinds=[(2, True), (3, False)])
def test_randomised_svd_finds_a_low_rank(where, draw):
    wide, thin = (leg_of(fr.Index(draw.order, n * draw.order)) for n in (15, 2))
    a, b = draw.array([wide, thin]), draw.array([thin.conj(), wide], label="y")
    x = fr.tensordot(a.flat, b.flat, 1)
    found = product(*linalg.svd(x, max_bond=2 * draw.order, method="random"))
    assert_matches(found, lambda a, b: oracle.tensordot(a, b, ([1], [0])), a, b)


def draw_operator(draw, most=2, hermitian=False, positive=False):
    """A neutral operator (out..., in...)."""
    legs = draw.legs(1, most if draw.order < 4 else 1)
    batch, sizes = draw.choice(BATCHES), [len(leg.charges) for leg in legs]
    legs += [leg.conj() for leg in legs]
    charge = draw.choice([0, np.zeros(batch, dtype=int)]) if batch and not draw.fermionic else 0
    x = draw.array(legs, charge=0, batch=batch)
    n = int(np.prod(sizes))
    a = dense_of(x.flat).reshape(*batch, n, n) / 2
    if positive:
        a = a @ a.conj().mT + np.eye(n)
    elif hermitian:
        a = a + a.conj().mT
    return draw.array(legs, charge=charge, dense=a.reshape(*batch, *sizes, *sizes))


def compose(a, b):
    n = a.ndim // 2
    return oracle.tensordot(a, b, (range(n, 2 * n), range(n)))


def exponential(x):
    """By the action of x on every basis vector of the space of its left legs."""
    n, shape = x.ndim // 2, x.to_dense().shape
    size = int(np.prod(shape[:n]))
    unit = x.with_dense(np.eye(size).reshape(shape))
    # x acts as the matrix `action`, which differs from its entries by a sign per column.
    signs = np.diag(compose(unit, unit).to_dense().reshape(size, size))
    action = x.to_dense().reshape(size, size) * signs
    return x.with_dense((scipy.linalg.expm(action) * signs).reshape(shape))


@everywhere_in_time
@examples(30)
def test_expm(where, draw):
    x = draw_operator(draw)
    found = linalg.expm(x.flat)
    assert found.dtype == draw.dtype
    assert_matches(found, exponential, x)
    if x.flat.ndim == 4:
        turned = linalg.expm(x.flat.transpose((2, 0, 3, 1)), left=(1, 3))
        assert_matches(turned, lambda x: exponential(x).transpose((2, 0, 3, 1)), x)


@everywhere_in_time
@examples(30)
def test_eigh(where, draw):
    x = draw_operator(draw, 1, hermitian=True)
    w, u = linalg.eigh(x.flat)
    assert (np.diff(dense_of(w.blocks)) >= 0).all()
    assert_isometry(u, -1)
    assert_matches(product(u, w, u.conj().transpose()), lambda x: x, x)
    assert_close(fr.tensordot(x.flat, u, 1), fr.multiply_diagonal(u, w, 1))
    w, u = linalg.eigh(x.flat, max_bond=w.blocks.shape[-2])
    found = product(u, w, u.conj().transpose())
    assert_matches(found, lambda x: truncated(x, (0,), 1), x, scale=LOOSE)


@everywhere_in_time
@examples(15, kinds=[(2, True), (3, False)])
def test_a_gram_matrix_of_any_legs_has_a_positive_spectrum_and_a_root(where, draw):
    legs = draw.legs(1, 2)
    x = draw.array([*legs, leg_of(fr.Index(draw.order, 2 * draw.order, draw.choice([0, 1])))])
    n = len(legs)
    gram = fr.tensordot(x.flat.conj(phase_dual=True), x.flat, ((n,), (n,)))
    if draw.fermionic:
        gram = gram.phase_flip(*range(n))
    w, u = linalg.eigh(gram)
    assert u.indices[:n] == gram.indices[:n]
    assert_close(fr.tensordot(gram, u, n), fr.multiply_diagonal(u, w, n), LOOSE)
    assert_close(np.minimum(dense_of(w), 0), 0 * dense_of(w), LOOSE)
    matrix = gram.fuse(range(n), range(n, 2 * n))
    root = linalg.cholesky(matrix)
    assert_close(fr.tensordot(root, root.conj().transpose(), 1), matrix, LOOSE)
    assert_close(product(*drivers.cholesky_regularized(matrix)), matrix, LOOSE)
    assert_close(product(*drivers.eigh_truncated(matrix, positive=1)), matrix, LOOSE)


@everywhere_in_time
@examples(30, dtypes=["float64", "complex128"])
def test_solve(where, draw):
    row = draw.leg()
    index = fr.Index.from_charges(row.charges, draw.order)
    if index.is_full and index.size == index.stored_size:
        a = draw.array([row, row._replace(dual=draw.choice([True, False]))], label="a")
    else:
        a = draw.array([row, row.conj()], charge=0)
    b = draw.array([row, *draw.legs(0, 2)], label="b")
    found = fr.tensordot(a.flat, linalg.solve(a.flat, b.flat), 1)
    assert_matches(found, lambda _, b: b, a, b, scale=1e4)
    x = draw.array([a.samples.flat[0].legs[1].conj(), *draw.legs(0, 1)], label="x")
    found = linalg.solve(a.flat, fr.tensordot(a.flat, x.flat, 1))
    assert_matches(found, lambda _, x: x, a, x, scale=1e4)


@everywhere_in_time
@examples(15)
def test_norm(where, draw):
    x = draw.array()
    expected = per_sample(lambda x: x.norm(), x).astype(float)
    assert_close(linalg.norm(x.flat), expected)
    assert_close(linalg.norm(linalg.svd(x.flat, left=draw.subset(x.flat.ndim))[1]), expected)


ONE_SIDED = {None: (2,), 0: (-12, 12), -1: (-10, -11), 1: (10, 11)}


@everywhere_in_time
@examples(60)
def test_drivers_restore_their_input_in_every_form(where, draw):
    name = draw.choice(drivers.DRIVERS)
    if name.startswith(("eigh", "cholesky")):
        x = draw_operator(draw, 1, hermitian=True, positive=name.startswith("cholesky"))
    else:
        x = draw.array(draw.legs(2, 2))
    forms = [1, -1] if "qr" in name else [0] if "cholesky" in name else [0, 1, -1, None]
    absorb, driver = draw.choice(forms), drivers.DRIVERS[name]
    left, s, right = parts = driver(x.flat, absorb=absorb)
    assert (s is None) == (absorb is not None)
    assert_matches(product(*parts), lambda x: x, x, scale=LOOSE)
    if left.indices[1].is_full:
        assert not dense_of((left if absorb == -1 else right).total).any()
    for code, place in zip(ONE_SIDED[absorb], [1] if absorb is None else [0, 2], strict=True):
        alone = driver(x.flat, absorb=code)
        assert [part is not None for part in alone] == [i == place for i in range(3)]
        assert_close(alone[place], parts[place])


def test_hermitian_splits_keep_dummy_modes_only_to_restore_their_input():
    leg = fr.Index(2, 4)
    x = fr.random((leg, leg.conj()), fermionic=True, seed=0)
    x = fr.tensordot(x, x.conj().transpose(), 1)
    odd = [fr.Index(2, 1, dual, charge=1) for dual in (False, True)]
    a, b = (fr.from_dense([1.0], [i], charge=1, fermionic=True, label=i.dual) for i in odd)
    x = fr.tensordot(fr.array.contract.contract(a, b, (0,), (0,)), x, 0)
    assert len(x.modes) == 2
    for driver in (drivers.eigh_truncated, drivers.cholesky_regularized):
        y = x if dense_of(x)[0, 0] > 0 else x.with_matrices(-x.matrices)
        assert_matches(product(*driver(y)), lambda y: y, Case(y, samples_of(y)))
        assert driver(y, absorb=12)[2].modes == driver(y)[0].modes == ()


@everywhere
@pytest.mark.parametrize("dtype", [pytest.param("float64", marks=pytest.mark.slow), "complex128"])
def test_free_phases_are_the_same_everywhere(where, dtype):
    def factors(**place):
        x = fr.random((fr.Index(2, 8), fr.Index(2, 6, True)), seed=0, dtype=dtype, **place)
        square = fr.tensordot(x.conj().transpose(), x, 1)
        return [*linalg.qr(x), *linalg.lq(x), *linalg.svd(x), *linalg.eigh(square)]

    for found, expected in zip(factors(**where.options), factors(), strict=True):
        assert_close(found, expected, LOOSE)
