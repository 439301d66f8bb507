"""Arithmetic on arrays and spectra, against their dense forms in the oracle."""

import numpy as np
import pytest

import flatray as fr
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


def entrywise(function):
    return lambda x, *rest: x.with_dense(
        function(x.to_dense(), *(y.to_dense() if hasattr(y, "legs") else y for y in rest))
    )


@everywhere
@examples(40)
def test_two_arrays(where, draw):
    legs = draw.legs(1)
    per_sample_charge = draw.rng.integers(draw.order, size=3)
    charge, batch = draw.choice(
        [(draw.integer(0, draw.order - 1), None), (per_sample_charge, (3,))]
    )
    x, y = (draw.array(legs, charge=charge, batch=batch) for _ in range(2))
    for function in (lambda x, y: x + y, lambda x, y: 2 * x - y / 4, lambda x, y: x * y):
        assert_matches(function(x.flat, y.flat), entrywise(function), x, y)
    assert x.flat.allclose(draw.stored_anyhow(x.flat))
    assert x.flat.allclose(y.flat) == np.allclose(dense_of(x.flat), dense_of(y.flat))


@everywhere
@examples(30)
def test_one_array(where, draw):
    x = draw.array()
    for function in (abs, lambda x: -x * np.float64(3), lambda x: abs(x) ** 0.5, lambda x: 0 + x):
        found = function(x.flat)
        assert_matches(found, entrywise(function), x)
        assert found.dtype in (draw.dtype, dense_of(x.flat).real.dtype.name)
    factors = draw.numbers(draw.choice(BATCHES))
    scalar = fr.per_sample(where.place(draw.dtype).put(factors))
    assert_matches(scalar * x.flat, entrywise(np.multiply), x, factors)
    assert_matches(x.flat / scalar, entrywise(np.divide), x, factors)


@everywhere
@examples(30, dtypes=["float64", "float32"])
def test_reductions(where, draw):
    x = draw.array()
    for name, function in {"max": np.max, "min": np.min, "sum": np.sum, "norm": _norm}.items():
        expected = per_sample(lambda x, f=function: f(x.to_dense()), x).astype(float)
        found = getattr(x.flat, name)()
        assert isinstance(found, fr.FlatArray) == bool(x.flat.batch_shape)
        assert_close(found, expected, 10)


def _norm(dense):
    return np.linalg.norm(dense.ravel())


@everywhere
@examples(30, dtypes=["float64", "float32"])
def test_spectra(where, draw):
    index = index_of(draw.leg(), draw.order)
    a, b = (np.abs(draw.numbers((*draw.choice(BATCHES), index.size))) + 0.1 for _ in range(2))
    s, t = (fr.Spectrum.from_dense(where.place(draw.dtype).put(v), index) for v in (a, b))

    def formula(s, t):
        return (1 - s) * t / 2 + 3 / (s + 1) - abs(-t) ** 0.5 + s / t + s**-2

    assert_close(formula(s, t), formula(a, b))
    # Padding must stay out of reductions, though arithmetic fills it.
    assert_close((s + 1).norm(), np.linalg.norm(a + 1, axis=-1))
    assert_close((s + 1).sum(), (a + 1).sum(axis=-1))
    assert_close((-s).max(), -a.min(axis=-1))
    assert_close(s / s.min(), a / a.min(axis=-1, keepdims=True))


@pytest.mark.filterwarnings("error")
def test_division_is_a_pseudo_inverse_for_each_sample():
    values = np.array([[2, 0, 1e-9, 0.5], [2e-20, 0, 1e-29, 5e-21], [0, 0, 0, 0]], "float32")
    s = fr.Spectrum.from_dense(values, fr.Index(2, 4))
    expected = [[0.5, 0, 0, 2], [0.5e20, 0, 0, 2e20], [0, 0, 0, 0]]
    np.testing.assert_allclose((1 / s).to_dense(), expected, rtol=1e-6)
    np.testing.assert_array_equal((s / s).to_dense(), values != 0)


@pytest.mark.filterwarnings("error")
def test_norms_neither_overflow_nor_mix_samples():
    scales = np.array([1e30, 1e-30, 0.0], "float32")
    x = fr.random([fr.Index(2, 4)] * 3, dtype="float32", seed=0)
    batch = x * fr.per_sample(scales)
    np.testing.assert_allclose(batch.norm().to_dense(), x.norm() * scales, rtol=1e-6)
    np.testing.assert_allclose((batch / batch.norm()).norm().to_dense(), [1, 1, 0], rtol=1e-6)


def test_traced_charges_that_differ_give_nan():
    import torch

    x = fr.random([fr.Index(2, 2)] * 3, backend="torch", seed=0)
    total = torch.vmap(lambda i: (fr.take(x, i) + fr.take(x, 0)).to_dense())(torch.arange(2))
    assert_close(total[0], 2 * dense_of(x)[0])
    assert total[1].isnan().any()
