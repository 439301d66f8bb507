"""Walks on JAX's own kernels."""

import numpy as np
import pytest

from flatray.backend import Place, get_backend
from tests.vmc.test_on_device import ANSATZES, optimised, system

pytestmark = pytest.mark.filterwarnings("ignore::flatray_vmc.SamplingWarning")


def on_jax(psi):
    return psi.with_parameters(Place("jax", psi.parameters.dtype.name).put(psi.parameters))


@pytest.mark.parametrize(
    "stacks",
    [((5, 2), (5, 2)), ((3, 5, 2), (5, 2)), ((1, 2), (3, 1)), ((5, 2), (1, 2)), ((0, 2), (1, 2))],
)
def test_compiled_products_broadcast_as_numpy_does(stacks):
    import jax

    backend, rng = get_backend("jax"), np.random.default_rng(0)
    a, b = (rng.normal(size=(*stack, 4, n)) for stack, n in zip(stacks, (3, 6), strict=True))
    found = jax.jit(lambda a, b: backend.matmul(backend.swap(a), b))(a, b)
    np.testing.assert_allclose(found, a.mT @ b, atol=1e-12, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ANSATZES)
def test_steps_equal_those_on_numpy(name):
    psi, hamiltonian = system(name, (4, 4) if name in ("peps", "tnf") else (2, 3))
    found = optimised(on_jax(psi), hamiltonian, kernels="eager")
    for a, b in zip(found, optimised(psi, hamiltonian), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-6)
