"""What every ansatz owes the sampler, the optimisers and the files."""

import json

import numpy as np
import pytest

from flatray.backend import Place, place_of, to_numpy
from flatray_vmc.driver import measure, optimize
from flatray_vmc.execution import Batch
from flatray_vmc.physics import exact_expectation
from flatray_vmc.states import ANSATZES
from flatray_vmc.wrappers import ansatz_named
from tests.vmc.states.cases import (
    CASES,
    amplitudes,
    assert_derivatives,
    assert_ratios,
    case,
    moved,
    random_configs,
)

every_case = pytest.mark.parametrize("name", CASES)


def first_backend(name):
    return "torch" if name.startswith("tnf") else "numpy"


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


def test_every_ansatz_has_a_case():
    assert {case(name)[0].ansatz for name in CASES} == {*ANSATZES, "jastrow", "symmetrized"}


@every_case
def test_derivatives_equal_finite_differences(name):
    psi, H = case(name, first_backend(name))
    assert_derivatives(psi, random_configs(H.space, 5))


@every_case
def test_ratios_equal_fresh_amplitudes_during_and_after_sweeps(name):
    assert_ratios(*case(name))


@pytest.mark.parametrize("backend", ["torch", *slow("jax")])
@pytest.mark.parametrize("name", ["nn-torus", "jastrow", "symmetrized-nn"])
def test_ratios_and_derivatives_of_networks_and_wrappers_on_other_backends(name, backend):
    psi, H = case(name, backend)
    assert_ratios(psi, H)
    assert_derivatives(psi, random_configs(H.space, 6))


@every_case
def test_a_record_gives_the_same_state_in_any_dtype(name):
    psi, H = case(name)
    configs = random_configs(H.space, 4)
    settings, arrays = psi.to_record()
    settings, wanted = json.loads(json.dumps(settings)), amplitudes(psi, configs)
    own = place_of(psi.parameters).dtype
    for place, tolerance in (
        (Place("torch", own), 1e-9),
        (Place("numpy", "complex128"), 1e-9),
        (Place("numpy", "complex64" if "complex" in own else "float32"), 1e-2),
    ):
        loaded = ansatz_named(psi.ansatz).from_record(H.space, settings, arrays, place)
        assert type(loaded) is type(psi)
        np.testing.assert_allclose(amplitudes(loaded, configs), wanted, rtol=tolerance)
    with pytest.raises(ValueError, match="parameters"):
        psi.from_record(
            H.space, settings, {k: x[:-1] for k, x in arrays.items()}, Place(dtype="complex128")
        )
    assert [x.shape for x in psi.log_amplitude(configs[:0])] == [(0,), (0,)]


def assert_same_step(name, backends):
    H, make = CASES[name]
    psi = make(H)
    expected, found = (
        optimize(moved(psi, backend), H, steps=1, samples=8, burn_in=0, method="sr")
        for backend in backends
    )
    np.testing.assert_array_equal(found.configs, expected.configs)
    change, wanted = (to_numpy(x.state.parameters) - psi.parameters for x in (found, expected))
    assert abs(wanted).max() > 1e-5
    np.testing.assert_allclose(change, wanted, atol=1e-7 * abs(wanted).max())


@pytest.mark.parametrize("name", [name for name in CASES if first_backend(name) == "numpy"])
def test_an_sr_step_is_the_same_on_numpy_and_torch(name):
    assert_same_step(name, ("numpy", "torch"))


@pytest.mark.parametrize(
    "name",
    [
        "nn-pair",
        *slow("peps", "peps-complex", "peps-dense", "peps-z3"),
        *slow("mps-short", "graph", "graph-complex"),
        *slow("tnf", "tnf-svd", "tnf-complex", "nn", "nn-complex"),
    ],
)
def test_an_sr_step_is_the_same_on_torch_and_jax(name):
    assert_same_step(name, ("torch", "jax"))


@pytest.mark.parametrize("name", ["nn", "mps", *slow("nn-complex", "graph-dense")])
def test_optimising_lowers_the_energy_that_measuring_finds(name):
    psi, H = case(name, first_backend(name))
    better = moved(optimize(psi, H, steps=12, samples=128, burn_in=4).state, "numpy")
    before, after = (
        exact_expectation(H, H.space, amplitudes(x, H.space.enumerate())) for x in (psi, better)
    )
    assert after < before - 0.5
    energy = measure(better, H, samples=2048, walkers=128, sweeps=2, burn_in=12)
    assert abs(energy.mean - after) < 4 * energy.error


def test_numpy_names_the_extra_before_any_work(monkeypatch):
    psi, H = case("tnf")
    monkeypatch.delattr(Batch, "log_abs")
    with pytest.raises(ValueError, match=r"'numpy' lacks.*flatray\[torch\]"):
        optimize(psi, H, kernels="eager")
