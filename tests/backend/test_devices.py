"""The stand-in for a GPU is strict, and a whole VMC step runs on it and on every real GPU."""

import numpy as np
import pytest

import flatray as fr
import flatray_vmc as fv
from flatray.backend import Place, get_backend, to_numpy
from flatray_vmc.start import random_peps
from tests.reference.cases import assert_close
from tests.reference.places import PLACES

DEVICES = [place for place in PLACES if place.backend == "strict" or place.device == "cuda"]
on_devices = pytest.mark.parametrize("where", DEVICES, ids=str)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda xp, x, n: x + np.ones(2),
        lambda xp, x, n: x + xp.ones(2),
        lambda xp, x, n: np.asarray(x),
        lambda xp, x, n: xp.take(x, np.arange(2), axis=0),
        lambda xp, x, n: xp.matmul(n, n),
        lambda xp, x, n: n @ n,
    ],
)
def test_the_stand_in_refuses_what_a_gpu_refuses(mistake):
    x, n = (Place("strict").put(np.eye(2), dtype) for dtype in ("float64", "int64"))
    with pytest.raises((TypeError, ValueError, RuntimeError)):
        mistake(get_backend("strict").xp, x, n)


@on_devices
def test_arrays_move_there_and_back(where):
    x = fr.take(fr.random([fr.Index(2, 4)] * 3, fermionic=True, label=0, seed=0), [0, 3], 0)
    there = x.to(**where.options)
    assert there.backend == where.backend
    assert_close(there.conj().to("numpy"), x.conj())


@on_devices
@pytest.mark.parametrize(
    ("chi", "method", "solver"),
    [("exact", "fit", "samples"), (2, "fit", "parameters"), (2, "svd", "iterative")],
)
def test_a_vmc_step_equals_that_on_numpy(where, chi, method, solver):
    hamiltonian = fv.hubbard(fv.Square((3, 3)), U=4.0, n_up=4, n_down=3)

    def step(**place):
        psi = random_peps(hamiltonian.space, bond_dim=2, dtype="float64", **place)
        psi = fv.PEPS(psi.space, psi.tensors, chi=chi, method=method)
        run = fv.optimize(psi, hamiltonian, steps=1, samples=8, burn_in=1, solver=solver)
        return run.history[0].energy, to_numpy(run.state.parameters)

    for found, expected in zip(step(**where.options), step(), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


@on_devices
@pytest.mark.filterwarnings("ignore::flatray_vmc.SamplingWarning")
def test_simple_update_and_measure_run_there(where):
    hamiltonian = fv.hubbard(fv.Square((1, 2)), U=4.0, n_up=1, n_down=1)
    psi = fv.simple_update(hamiltonian, bond_dim=4, **where.options)
    assert psi.tensors[0].backend == where.backend
    assert fv.measure(psi, hamiltonian, samples=64).mean == pytest.approx(2 - 8**0.5, abs=0.1)


def test_the_cpu_has_no_accelerator_memory(backend):
    assert get_backend(backend).device_memory("cpu") is None
