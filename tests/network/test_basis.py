"""The fit's orthonormal bases, on the badly conditioned input that boundaries give them."""

import numpy as np
import pytest

from flatray.backend import Place, to_numpy
from flatray.linalg.basis import BASES, orthonormal_basis


@pytest.mark.parametrize("method", BASES)
@pytest.mark.parametrize("dtype", ["float32", "complex64", "float64", "complex128"])
@pytest.mark.parametrize("count", [1, 40])  # NumPy treats long stacks in another way
def test_projector_keeps_the_columns(backend, method, dtype, count):
    rng = np.random.default_rng(0)
    spectra = np.array([[1] * 6, np.logspace(0, -20, 6), [1, 1, 1, 0, 0, 0], [0] * 6, [1e-30] * 6])

    def normal(*shape):
        x = rng.normal(size=(count, 5, *shape))
        return x + 1j * rng.normal(size=x.shape) if "complex" in dtype else x

    x = (normal(20, 6) * spectra[:, None] @ normal(6, 6)).astype(dtype)
    x[:, 2, :, 1] = 0
    q = to_numpy(orthonormal_basis(Place(backend, dtype).put(x), method))
    adjoint = q.conj().swapaxes(-1, -2)
    lost = np.abs(q @ (adjoint @ x) - x).max(axis=(-1, -2))
    tolerance = 5e-6 if np.finfo(dtype).bits == 32 else 2e-12
    assert (lost <= tolerance * np.abs(x).max(axis=(-1, -2))).all()
    assert np.abs((adjoint @ q)[:, 0] - np.eye(6)).max() < tolerance
