"""The rules of truncation, and input that is extreme, singular or wrong."""

import numpy as np
import pytest

import flatray as fr
from flatray import linalg
from flatray.linalg import drivers, matrices
from flatray.linalg.truncation import MODES
from tests.reference.cases import assert_close, dense_of
from tests.reference.places import Where, everywhere_in_time

LEG = fr.Index(2, 8)
VALUES = np.array([4.0, 2.0, 0.2, 0.01, 3.0, 0.1, 0.02, 0.001])


def with_spectrum(values, where=None, dtype="float64"):
    """A symmetric Z2 matrix, or a batch of them, with the given eigenvalues."""
    u = dense_of(linalg.qr(fr.random((LEG, LEG.conj()), seed=0))[0])
    dense = (u * np.asarray(values)[..., None, :]) @ u.T
    place = (where or Where("numpy")).place(dtype)
    return fr.from_dense(place.put(dense), (LEG, LEG.conj()), project=True)


def survivors(values, cutoff, mode):
    """Drop the smallest value, for as long as the rule allows."""
    kept = sorted(values)
    while len(kept) > 1:
        dropped = np.array([v for v in values if v <= kept[0]])
        weight = {
            "abs": kept[0],
            "rel": kept[0] / kept[-1],
            "sum1": dropped.sum(),
            "sum2": (dropped**2).sum(),
            "rsum1": dropped.sum() / values.sum(),
            "rsum2": (dropped**2).sum() / (values**2).sum(),
        }[mode]
        if weight > cutoff:
            break
        kept.pop(0)
    return np.where(values >= kept[0], values, 0)


@pytest.mark.parametrize("driver", ["svd_truncated", "svd_via_eig_truncated", "eigh_truncated"])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("cutoff", [1e-10, 3e-4, 0.035, 0.6, 100])
def test_a_cutoff_shrinks_one_matrix_and_zeroes_in_a_batch(driver, mode, cutoff):
    options = {"cutoff": cutoff, "cutoff_mode": MODES.index(mode) + 1}
    split, kept, info = drivers.DRIVERS[driver], survivors(VALUES, cutoff, mode), {"error": None}
    _, s, _ = split(with_spectrum(VALUES), absorb=None, info=info, **options)
    width = np.count_nonzero(kept.reshape(2, 4), axis=1).max()
    assert_close(s.blocks, kept.reshape(2, 4)[:, :width], 1e3)
    assert_close(info["error"], np.linalg.norm(VALUES - kept), 1e3)

    batch = np.stack([VALUES, 50 * VALUES])
    left, _, right = split(with_spectrum(batch), info=info, **options)
    kept = np.stack([survivors(values, cutoff, mode) for values in batch])
    assert left.shape == (8, 8)
    assert_close(fr.tensordot(left, right, 1), with_spectrum(kept), 1e3)
    assert_close(info["error"], np.linalg.norm(batch - kept, axis=1), 1e3)


@everywhere_in_time
def test_cutoff_max_bond_and_renorm_together(where):
    x, kept = with_spectrum(VALUES, where), np.array([4.0, 2.0, 0, 0, 3.0, 0, 0, 0])
    for absorb, renorm, power in [("both", 1, 1), ("left", True, 2)]:
        options = {"max_bond": 5, "cutoff": 0.01, "cutoff_mode": "rsum2", "renorm": renorm}
        left, _, right = drivers.svd_truncated(x, absorb=absorb, **options)
        factor = np.linalg.norm(VALUES, power) / np.linalg.norm(kept, power)
        assert left.shape == (8, 4)
        assert_close(fr.tensordot(left, right, 1), with_spectrum(factor * kept))


def test_an_isometry_shows_the_cut_only_when_it_is_alone():
    for absorb, diagonal in [(1, [1, 1, 1, 1]), (10, [1, 1, 1, 0])]:
        u = dense_of(drivers.svd_truncated(with_spectrum(VALUES), cutoff=0.1, absorb=absorb)[0])
        assert_close(u.T @ u, np.diag(diagonal))


def test_eigh_keeps_by_magnitude_and_positive_drops_negative_values():
    values = VALUES * [1, -1, 1, 1, -1, 1, 1, 1]
    x = with_spectrum(values)
    assert_close(drivers.eigh_truncated(x, absorb=None, max_bond=4)[1], np.array([4, -2, -3, 0.1]))
    assert_close(linalg.eigh(x, max_bond=4)[0], np.array([-2, 4, -3, 0.1]))
    left, _, right = drivers.eigh_truncated(x, positive=1)
    assert_close(fr.tensordot(left, right, 1), with_spectrum(np.maximum(values, 0)))
    shifted = drivers.eigh_truncated(with_spectrum(VALUES), absorb=2, shift=0.5)[1]
    blocks = VALUES.reshape(2, 4)
    assert_close(shifted.blocks, blocks + 0.5 * blocks.sum(axis=1, keepdims=True))


@everywhere_in_time
@pytest.mark.parametrize("name", drivers.DRIVERS)
def test_singular_samples_of_any_size_in_single_precision(where, name):
    scales = np.array([1e-25, 1.0, 1e25, 0.0])[:, None]
    x = with_spectrum(scales * [1, 0.5, 0, 0, 0, 0, 0, 0], where, "float32")
    options = {} if "qr" in name or "chol" in name else {"cutoff": 1e-10, "cutoff_mode": 4}
    left, _, right = drivers.DRIVERS[name](x, **options)
    units = np.where(scales, scales, 1).astype("float32")[..., None]
    assert_close(dense_of(fr.tensordot(left, right, 1)) / units, dense_of(x) / units)
    assert_close(dense_of(linalg.norm(x)) / units[:, 0, 0], np.sqrt([1.25, 1.25, 1.25, 0]))


@everywhere_in_time
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("bad", [np.inf, np.nan])
def test_a_non_finite_entry_spoils_its_own_sample_only(where, bad):
    x = with_spectrum([VALUES, VALUES])
    numbers = x.matrices.copy()
    numbers[1, 0, 1, 1] = bad
    y = x.with_matrices(where.place().put(numbers))
    for function in [
        lambda x: linalg.qr(x)[1],
        lambda x: linalg.qr(x, method="cholesky")[1],
        lambda x: linalg.svd(x, max_bond=2, cutoff=0.1, cutoff_mode="rsum2")[1],
        lambda x: linalg.svd(x, method="eig", absorb="right")[2],
        lambda x: linalg.eigh(x)[0],
        linalg.expm,
        linalg.norm,
    ]:
        found = dense_of(function(y))
        assert_close(found[0], dense_of(function(x))[0], 1e3)
        assert not np.isfinite(found[1]).all()
    with pytest.raises(np.linalg.LinAlgError, match="finite"):
        linalg.cholesky(y)


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("shape", [(2, 64, 24), (2, 24, 64), (64, 24)])
def test_large_single_precision_qr_equals_double(dtype, shape):
    rng = np.random.default_rng(0)
    a = rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if "c" in dtype else 0)
    for found, expected in zip(matrices.qr(a.astype(dtype)), matrices.qr(a), strict=True):
        assert found.dtype == dtype
        assert_close(found, expected)


def test_svd_survives_a_failure_to_converge(monkeypatch):
    from flatray.backend import on_numpy

    def failing(kernel, public, a):
        u, s, vh = public(a)
        u[1], s[1], vh[1] = np.nan, np.nan, np.nan
        return u, s, vh

    monkeypatch.setattr(on_numpy, "_factor", failing)
    a = np.random.default_rng(0).standard_normal((3, 4, 5))
    left, _, right = matrices.svd(a, absorb="both")
    assert_close(left @ right, a)


X = with_spectrum(VALUES)
SKEW = fr.random((LEG, LEG.conj()), seed=1)
CHARGED = fr.random((LEG, LEG.conj()), charge=1, seed=1)
WIDE = fr.random((LEG, fr.Index(2, 10, True)), seed=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: linalg.svd(X, max_bond=1), "max_bond=1 .* 2 equal sectors"),
        (lambda: drivers.svd_truncated(X, max_bond=0), "max_bond=0"),
        (lambda: linalg.svd(X, max_bond=2.5), "max_bond must be an integer, not 2.5"),
        (lambda: linalg.svd(X, cutoff=float("nan")), "cutoff must be a plain number"),
        (lambda: linalg.svd(X, cutoff_mode="relative"), "'relative'.*rsum2"),
        (lambda: linalg.svd(X, absorb="up"), "absorb 'up'"),
        (lambda: linalg.qr(X, method="gram"), "method 'gram'"),
        (lambda: drivers.qr_stabilized(X, absorb=0), "qr cannot take absorb=0"),
        (lambda: drivers.svd_truncated(X, max_bnd=2), "max_bnd"),
        (lambda: linalg.qr(fr.random([LEG] * 3)), "3 axes.*left="),
        (lambda: linalg.eigh(SKEW), "Hermitian"),
        (lambda: linalg.expm(WIDE), "size=8.*size=10"),
        (lambda: linalg.expm(fr.random((LEG, LEG))), "conj"),
        (lambda: linalg.expm(CHARGED), "charge 0, not 1"),
        (lambda: linalg.cholesky(with_spectrum(-VALUES)), "positive semi-definite"),
        (lambda: linalg.solve(WIDE, X), "size=8.*size=10"),
        (lambda: linalg.solve(with_spectrum(0 * VALUES), X), "singular"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_public_names():
    assert linalg.__all__ == ["cholesky", "eigh", "expm", "lq", "norm", "qr", "solve", "svd"]
