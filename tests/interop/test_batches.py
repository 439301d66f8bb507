"""A batch of configurations through quimb, with no vmap."""

import dataclasses

import numpy as np
import pytest

import flatray as fr
from tests.interop.networks import KINDS, dense

METHODS = {
    "contract": lambda tn, **options: tn.contract(optimize="greedy", **options),
    "boundary": lambda tn, **options: tn.contract_boundary(max_bond=16, **options),
    "hotrg": lambda tn, **options: tn.contract_hotrg(max_bond=16, **options),
}


def configurations(kind, n_sites):
    """Five that the charge allows, and one that it forbids."""
    rows = np.array([kind.configuration(n_sites, seed) for seed in range(6)])
    rows[-1, 0] = (rows[-1, 0] + 1) % kind.order
    return rows


def problem(kind, shape):
    """A state, a batch of its amplitudes' networks, and their values from the dense state."""
    psi = kind.peps(shape)
    configs = configurations(kind, psi.nsites)
    double = dataclasses.replace(
        kind, backend="numpy", dtype=np.result_type(kind.dtype, float).name
    )
    exact = dense(double.peps(shape))[tuple(configs.T)]
    return psi.isel(dict(zip(psi.site_inds, configs.T, strict=True))), exact


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS)
def test_signed_amplitudes(kind, method):
    tn, exact = problem(KINDS[kind], (3, 4) if kind != "Z3" else (3, 3))
    np.testing.assert_allclose(dense(METHODS[method](tn)), exact, rtol=1e-7)


@pytest.mark.parametrize(
    "mode",
    [
        "direct",
        "dm",
        "zipup",
        "fit",
        "fit-zipup",
        "src",
        "srcmps",
        "sdc",
        "projector2d",
        "projector",
    ],
)
def test_boundary_modes(mode):
    tn, exact = problem(KINDS["odd"], (4, 3))
    found = tn.contract_boundary(max_bond=8, method=mode, sequence=["xmin"])
    np.testing.assert_allclose(dense(found), exact, rtol=1e-6)


def test_truncated_samples_do_not_influence_each_other():
    kind = KINDS["odd"]
    psi = kind.peps((4, 4))
    configs = configurations(kind, 16)[:3]

    def amplitude(states):
        tn = psi.isel(dict(zip(psi.site_inds, states, strict=True)))
        return dense(tn.contract_boundary(max_bond=2))

    np.testing.assert_allclose(amplitude(configs.T), [amplitude(c) for c in configs], rtol=1e-8)


@pytest.mark.parametrize(
    ("backend", "method"),
    [
        pytest.param(b, m, marks=[pytest.mark.slow] * (b == "jax" and m != "contract"))
        for b in ("numpy", "torch", "jax")
        for m in METHODS
    ],
)
def test_samples_far_apart_in_single_precision(backend, method):
    kind = dataclasses.replace(KINDS["odd"], dtype="float32", backend=backend)
    tn, exact = problem(kind, (3, 3))
    # Each tensor is scaled, so the amplitudes leave the range of float32 on both sides.
    powers = np.array([-5, 5, 0, 1, -2, 3])
    scales = fr.per_sample(10.0**powers).to(backend, "float32")
    for t in tn:
        t.modify(data=t.data * scales)
    mantissa, exponent = METHODS[method](tn, strip_exponent=True)
    assert mantissa.dtype == "float32" and mantissa.batch_shape == (6,)
    found = dense(mantissa) * 10.0 ** (dense(exponent).astype(float) - 9 * powers)
    np.testing.assert_allclose(found, exact, rtol=2e-3)
