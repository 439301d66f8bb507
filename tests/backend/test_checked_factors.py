"""An SVD or eigh that fails, aloud or silently, is mended matrix by matrix."""

import numpy as np
import pytest

from flatray.backend import checked_factors, get_backend, on_numpy, to_numpy
from tests.reference.places import PLACES, Where, slow_on_jax

kinds = pytest.mark.parametrize("name", ["svd", "eigh"])
off_numpy = pytest.mark.parametrize(
    "where", [pytest.param(x, marks=slow_on_jax(x)) for x in PLACES[1:]], ids=str
)
MARK = 7.0
"""The library fails on the matrices whose first entry this is."""


def stack(name, dtype):
    real, imaginary = np.random.default_rng(0).standard_normal((2, 2, 2, 5, 5))
    a = real + 1j * imaginary if "complex" in dtype else real
    a = a + a.conj().swapaxes(-1, -2) if name == "eigh" else a[..., :3]
    a[1, 0, 0, 0] = MARK
    return a.astype(dtype)


def assert_factors(name, a, factors):
    factors, atol = list(map(to_numpy, factors)), 200 * np.finfo(a.dtype).eps
    if name == "svd":
        (u, values, vh), expected = factors, np.linalg.svd(a)[1]
    else:
        (values, u), expected = factors, np.linalg.eigvalsh(a)
        vh = u.conj().swapaxes(-1, -2)
    assert (u.dtype, values.dtype) == (a.dtype, expected.dtype)
    np.testing.assert_allclose(values, expected, atol=atol)
    np.testing.assert_allclose(u * values[..., None, :] @ vh, a, atol=atol)


def break_library(monkeypatch, where, name, spoil, always=False):
    xp = get_backend(where.backend).xp
    sound = getattr(xp.linalg, name)

    def broken(a, **options):
        hit = (a[..., 0, 0] == MARK) | always
        factors = list(sound(a, **options))
        for k, new in enumerate(spoil(xp, hit, factors)):
            axes = (..., *[None] * (new.ndim - hit.ndim))
            factors[k] = xp.where(hit[axes], new, factors[k])
        return factors

    monkeypatch.setattr(xp.linalg, name, broken)


def raising(xp, hit, factors):
    import torch

    if xp.any(hit):
        raise torch.linalg.LinAlgError("The algorithm failed to converge.")
    return factors


SPOILERS = {
    "raises": raising,
    "NaN": lambda xp, hit, factors: [x * np.nan for x in factors],
    "wrong values": lambda xp, hit, factors: [x * (1.01 if x.ndim == 3 else 1) for x in factors],
    # The product of these factors is right.
    "no isometry": lambda xp, hit, factors: [x * (0.25 if x.ndim == 3 else 2) for x in factors],
    "out of order": lambda xp, hit, factors: [
        xp.flip(x, axis=-2 if k == 2 else -1) for k, x in enumerate(factors)
    ],
}


@off_numpy
@kinds
@pytest.mark.parametrize("spoiler", SPOILERS)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_a_failure_is_mended(monkeypatch, where, name, spoiler, dtype):
    a, factorise = stack(name, dtype), getattr(get_backend(where.backend), name)
    sound = factorise(where.place(dtype).put(a))
    break_library(monkeypatch, where, name, SPOILERS[spoiler])
    found = factorise(where.place(dtype).put(a))
    assert_factors(name, a, found)
    for x, old in zip(found, sound, strict=True) if spoiler != "raises" else ():
        np.testing.assert_array_equal(to_numpy(x)[0], to_numpy(old)[0])


@kinds
def test_numpy_mends_what_lapack_reports(monkeypatch, name):
    factor = on_numpy._factor

    def failing(*arguments):
        factors = factor(*arguments)
        for x in factors:
            x[1, 0] = np.nan
        return factors

    monkeypatch.setattr(on_numpy, "_factor", failing)
    a = stack(name, "complex64")
    assert_factors(name, a, getattr(get_backend("numpy"), name)(a))


@off_numpy
@kinds
@pytest.mark.parametrize("shape", [(1, 1), (2, 40, 40), (0, 3, 3)])
def test_sound_factors_stay_on_the_device(monkeypatch, where, name, shape):
    monkeypatch.setattr(checked_factors, "mended", None)
    a = np.random.default_rng(0).standard_normal(shape)
    for x in (a, a * 0, a * 1e-30, a * 1e30, a * 0 + 1):
        x = where.place("float32").put(x + x.swapaxes(-1, -2))
        getattr(get_backend(where.backend), name)(x)


@kinds
def test_jax_tries_again_under_jit_and_never_returns_wrong_factors(monkeypatch, name):
    import jax

    where, a = Where("jax", "cpu"), stack(name, "complex128")
    factorise = getattr(get_backend("jax"), name)
    break_library(monkeypatch, where, name, SPOILERS["wrong values"])
    assert_factors(name, a, jax.jit(lambda x: factorise(x))(a))
    break_library(monkeypatch, where, name, SPOILERS["wrong values"], always=True)
    assert all(np.isnan(x).all() for x in jax.jit(lambda x: factorise(x))(a))


@kinds
def test_torch_tries_again_under_vmap(monkeypatch, name):
    import torch

    backend, a, calls = get_backend("torch"), stack(name, "float64"), []
    sound = getattr(backend.xp.linalg, name)

    def fails_once(x, **options):
        calls.append(x)
        if len(calls) == 1:
            raise torch.linalg.LinAlgError("The algorithm failed to converge.")
        return sound(x, **options)

    monkeypatch.setattr(backend.xp.linalg, name, fails_once)
    assert_factors(name, a, torch.vmap(getattr(backend, name))(torch.tensor(a)))
