"""Recorded operations of flat arrays against the oracle, and plain ones against NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import flatray as fr
from flatray import lanes
from flatray.array.contract import contract
from flatray.array.stored import arrange
from flatray.backend import backend_of
from flatray.backend.autodiff import vjp
from flatray.lanes import lowering
from flatray.linalg.basis import orthonormal_basis
from tests.reference import blocks as oracle
from tests.reference.cases import DTYPES, assert_matches, examples
from tests.reference.places import Where

pytestmark = pytest.mark.usefixtures("target")
on_numpy = pytest.mark.parametrize("where", [Where("numpy")], ids=str)
every_dtype = pytest.mark.parametrize("dtype", DTYPES)
COUNTS = [1, 3, 8, 17]


def recorded(function, dtype, *batched, shared=()):
    machine = lanes.machine(np.finfo(dtype).dtype.name)
    return lanes.call(lambda s, b: function(*s, *b), shared, batched, machine)


def normal(rng, dtype, *shape):
    x = rng.normal(size=shape)
    return (x + 1j * rng.normal(size=shape) if "complex" in dtype else x).astype(dtype)


def assert_equal_to_rounding(found, wanted, dtype, factor=20):
    for x, y in zip(found, wanted, strict=True):
        assert (x.shape, x.dtype.kind) == (y.shape, y.dtype.kind)
        error = factor * np.finfo(dtype).eps
        np.testing.assert_allclose(x + 0, y + 0, rtol=error, atol=error)


@on_numpy
@examples(60)
def test_contraction(where, draw):
    batch = (draw.choice(COUNTS),)
    a = draw.array(draw.legs(), label="a", batch=batch)
    axes_a = draw.subset(a.flat.ndim)
    own = [a.samples[0].legs[axis].conj() for axis in axes_a] + draw.legs(0, 2)
    order = draw.permutation(range(len(own)))
    is_shared = draw.choice([False, True])
    b = draw.array([own[k] for k in order], label="b", batch=() if is_shared else batch)
    axes_b = tuple(order.index(k) for k in range(len(axes_a)))
    arguments = ([a.flat], [b.flat]) if is_shared else ([b.flat, a.flat], [])
    found = recorded(
        lambda b, a: contract(a, b, axes_a, axes_b), draw.dtype, *arguments[0], shared=arguments[1]
    )
    assert_matches(found, lambda a, b: oracle.tensordot(a, b, (axes_a, axes_b)), a, b)


@on_numpy
@examples(40)
def test_transpose_conj_and_layouts(where, draw):
    x = draw.array(batch=(draw.choice(COUNTS),))
    axes, stored = (draw.permutation(range(x.flat.ndim)) for _ in range(2))
    rows = draw.integer(0, x.flat.ndim)

    def function(x):
        return arrange(fr.conj(fr.transpose(x, axes)), stored[:rows], stored[rows:])

    assert_matches(recorded(function, draw.dtype, x.flat), lambda x: x.transpose(axes).conj(), x)


@every_dtype
@settings(max_examples=25)
@given(st.integers(1, 19), st.tuples(*[st.integers(1, 17)] * 3), st.integers(0, 99))
def test_products_of_any_size(dtype, count, sizes, seed):
    rng, (m, k, n) = np.random.default_rng(seed), sizes
    a, b = normal(rng, dtype, count, 2, m, k), normal(rng, dtype, count, 1, k, n)
    shuffle = rng.permutation(2 * m * k)

    def function(a, b):
        backend = backend_of(a)
        mixed = backend.take(backend.reshape(a, (len(a), -1)), backend.like(shuffle, a), 1)
        # The second use of `a` cannot be read through tables of rows and columns.
        return backend.matmul(a, b), backend.matmul(backend.reshape(mixed, a.shape), b)

    assert_equal_to_rounding(recorded(function, dtype, a, b), function(a, b), dtype, 100)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("m", "k", "n"), [(61, 37, 35), (50, 4, 18), (32, 40, 8), (21, 19, 2)])
def test_products_in_blocks(dtype, m, k, n, monkeypatch):
    monkeypatch.setattr(lowering, "_FIRST_CACHE", 2**10)
    monkeypatch.setattr(lowering, "_SECOND_CACHE", 2**10)
    rng = np.random.default_rng(0)
    a, b = (rng.integers(-9, 10, (5, 2, *shape)).astype(dtype) for shape in ((m, k), (k, n)))
    found = recorded(lambda a, b: backend_of(a).matmul(a, b), dtype, a, b)
    np.testing.assert_array_equal(found, a @ b)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("rows", [2, 4, 5, 8, 9, 16, 17, 32, 33])
def test_tables_of_any_height(dtype, rows):
    rng = np.random.default_rng(0)
    tables = [normal(rng, dtype, rows, length) for length in (1, 3, 13)]
    index = np.concatenate([np.sort(np.arange(16 * rows) % rows), rng.integers(rows, size=50)])

    def function(*arguments):
        return [backend_of(x).take(x, arguments[-1], 0) for x in arguments[:-1]]

    for x, table in zip(recorded(function, dtype, index, shared=tables), tables, strict=True):
        np.testing.assert_array_equal(x, table[index])


@every_dtype
@settings(max_examples=15)
@given(st.integers(1, 19), st.integers(1, 40), st.integers(1, 11), st.integers(0, 99))
def test_arithmetic_and_look_ups(dtype, count, rows, length, seed):
    rng = np.random.default_rng(seed)
    table, own = normal(rng, dtype, rows, length), normal(rng, dtype, count, rows)
    index = rng.integers(rows, size=count)

    def function(table, own, index):
        backend = backend_of(own)
        xp, x = backend.xp, backend.take(table, index, 0)
        samples = xp.arange(len(own)) * rows
        y = backend.take(backend.reshape(own, (-1,)), samples + index, 0)[:, None]
        size, integers = xp.abs(x), (3 - index * 2) % 5
        return (
            *(x + y, x - 1, 2 - x, x * y, x / y, 1 / x, -backend.conj(x), xp.real(x)),
            *(size, xp.sqrt(size), xp.log(size), xp.exp(-size), integers),
            xp.where((size > 0.5) | ~(index != 1)[:, None], x, xp.ones_like(y)),
            (size <= 1) & (size >= 0.2) & (x == x) & xp.isfinite(x),
            xp.concat([xp.sum(x, axis=1, keepdims=True), xp.cumulative_sum(x, axis=1)], axis=1),
            xp.stack([integers, index], axis=1),
        )

    found = recorded(function, dtype, own, index, shared=[table])
    assert_equal_to_rounding(found, function(table, own, index), dtype)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_log_and_exp_over_the_whole_range(dtype):
    info = np.finfo(dtype)
    powers = np.linspace(info.minexp - info.nmant, info.maxexp - 0.01, 4001)
    special = [0, -0.0, 1, -1, np.inf, -np.inf, np.nan, info.max, -info.max]
    x = np.concatenate([2.0**powers, powers * 0.75, np.linspace(0.5, 2, 999), special]).astype(
        dtype
    )
    found = recorded(lambda x: (backend_of(x).xp.log(x), backend_of(x).xp.exp(x)), dtype, x)
    with np.errstate(all="ignore"):
        wanted = [f(x.astype(np.longdouble)).astype(dtype) for f in (np.log, np.exp)]
    np.testing.assert_allclose(found, wanted, rtol=3 * info.eps, atol=2 * info.smallest_subnormal)


@every_dtype
def test_tanh_and_the_complex_exponential(dtype):
    x = normal(np.random.default_rng(0), dtype, 500) * np.linspace(0, 4, 500, dtype=dtype)
    found = recorded(lambda x: backend_of(x).xp.exp(x), dtype, x)
    np.testing.assert_allclose(found, np.exp(x), rtol=30 * np.finfo(dtype).eps)
    x = np.append(x.real, np.array([1e3, -1e3], x.real.dtype))
    found = recorded(lambda x: backend_of(x).xp.tanh(x), dtype, x)
    assert_equal_to_rounding([found], [np.tanh(x)], dtype, 4)


@every_dtype
@pytest.mark.parametrize(("m", "n"), [(1, 2), (1, 17), (2, 5), (3, 1), (4, 8), (7, 13), (20, 3)])
def test_a_product_with_a_shared_matrix(dtype, m, n):
    rng = np.random.default_rng(0)
    x, weights = normal(rng, dtype, 11, m, 6), normal(rng, dtype, 6, n)

    def both_ways(weights, x):
        backend = backend_of(x)
        return backend.matmul(x, weights), backend.matmul(backend.swap(weights), backend.swap(x))

    found = recorded(both_ways, dtype, x, shared=[weights])
    assert_equal_to_rounding(found, both_ways(weights, x), dtype)


@every_dtype
@pytest.mark.parametrize(("m", "n"), [(1, 1), (5, 5), (20, 6), (33, 19)])
def test_a_basis_holds_the_columns_and_is_orthonormal(dtype, m, n):
    rng, ranks = np.random.default_rng(0), np.arange(n) < n // 2
    spectra = np.array([np.ones(n), np.logspace(0, -20, n), ranks, np.zeros(n), np.full(n, 1e-25)])
    x = ((normal(rng, dtype, 5, m, n) * spectra[:, None]) @ normal(rng, dtype, 5, n, n)).astype(
        dtype
    )
    x[2, :, n // 3] = 0
    q = recorded(lambda x: orthonormal_basis(x, "gram"), dtype, x)
    adjoint, error = q.conj().swapaxes(1, 2), 40 * np.finfo(dtype).eps
    assert (abs(q @ (adjoint @ x) - x).max(axis=(1, 2)) <= error * abs(x).max(axis=(1, 2))).all()
    lengths = np.rint(np.linalg.norm(q, axis=1))
    assert abs(adjoint @ q - lengths[:, None] * np.eye(n)).max() < 5 * error
    assert lengths[[0, 4]].all() and not lengths[3].any()


@pytest.mark.parametrize("is_complex", [False, True])
def test_running_backwards_equals_finite_differences(is_complex):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(5, 2, 6, 3)), rng.normal(size=(6, 6))

    def function(x):
        backend = backend_of(x)
        xp, z = backend.xp, x[:, 0] + 1j * x[:, 1] if is_complex else x[:, 0] - x[:, 1, :1]
        q = orthonormal_basis(z, "householder")
        square = backend.matmul(q, backend.swap(backend.conj(q))) * backend.like(weights, x)
        parts = xp.concat([square[:, 0], z[:, 1] / z[:, 2]], axis=1)
        size = xp.abs(xp.sum(parts, axis=1))
        return xp.where(size > 1, xp.log(size), xp.exp(xp.sqrt(size)))

    def gradient(x):
        _, pull_back = vjp(lambda given: ([function(given[0])], []), [x])
        return pull_back([backend_of(x).xp.ones_like(x[:, 0, 0, 0])])[0]

    step = 1e-6 * rng.normal(size=x.shape)
    found = (recorded(gradient, "float64", x) * step).sum(axis=(1, 2, 3))
    np.testing.assert_allclose(found, (function(x + step) - function(x - step)) / 2, rtol=1e-6)


def test_subroutines_are_recorded_once_and_do_not_disturb_each_other():
    x, calls = np.random.default_rng(0).normal(size=(9, 4, 4)), []

    def square(x, power):
        calls.append(power)
        return {2: backend_of(x).matmul(x, x), 1: x}[power], x + 1

    def function(x):
        call = backend_of(x).subroutine
        (a, b), (c, d) = call(square, x, 2), call(square, x * 2, 1)
        return *call(square, a - d, 2), b, c

    found = recorded(function, "float64", x)
    assert calls == [2, 1]
    assert_equal_to_rounding(found, function(x), "float64", 1000)


@pytest.mark.parametrize("stray", [-1, 3, 10**12])
@pytest.mark.parametrize("length", [1, 9])
def test_a_row_out_of_range_is_an_error(stray, length):
    table, rows = np.ones((3, length)), np.array([2, stray, 1])
    with pytest.raises(lanes.NotRecordable, match="beyond the end"):
        recorded(lambda x, i: backend_of(x).take(x, i, 0), "float64", rows, shared=[table])
    with pytest.raises(lanes.NotRecordable, match="beyond the end"):
        recorded(lambda x, i: backend_of(x).take(x[0], i, 0), "float64", table[None][[0] * 3], rows)


def test_nothing_can_branch_on_a_recorded_number():
    with pytest.raises(TypeError, match="branch"):
        recorded(lambda x: x if x[0] > 0 else -x, "float64", np.ones(3))


@every_dtype
@settings(max_examples=15)
@given(st.integers(1, 130), st.integers(1, 9), st.integers(0, 99))
def test_overlaps_within_groups(dtype, count, length, seed):
    rng, machine = np.random.default_rng(seed), lanes.machine(np.finfo(dtype).dtype.name)
    parts = [
        (normal(rng, dtype, count, length + k), rng.integers(k, 4, size=count)) for k in (0, 3)
    ]
    wanted = sum((x @ x.conj().T) * (groups == groups[:, None]) for x, groups in parts)
    rows = slice(int(rng.integers(count // 2 + 1)), count - count // 4)
    found = lanes.overlaps([lanes.Grouped(*part, machine) for part in parts], rows, machine)
    lower = [np.tril(x, rows.start) for x in (found, wanted[rows, : rows.stop])]
    assert_equal_to_rounding(lower[:1], lower[1:], dtype, 100)
