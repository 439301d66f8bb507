"""Hamiltonians that conserve more than their space fixes."""

import warnings

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.execution import Batch, choose_executor
from flatray_vmc.physics import exact_expectation, exact_matrix
from flatray_vmc.sampling.local import LocalValues
from flatray_vmc.start import random_peps
from tests.vmc.physics.test_conserved import (
    FLAVOURS,
    conversion,
    hopping,
    on_chain,
    singlets,
    triplets,
    xy,
)

SHORT = fv.Square((1, 3))
FREE = [
    ("spinful", singlets, {"parity": 0}),
    ("spinful", triplets, {"parity": 1}),
    ("spinful", hopping, {"sz": 0.5}),
    ("t-j", hopping, {"n": 2}),
    ("spinless", hopping, {"parity": 0}),
    ("spin-1", lambda o, i, j: xy(o, i, j, 1), {"parity": 1}),
    (FLAVOURS, conversion, {"n": 3}),
]


def energy(psi, H):
    return exact_expectation(H, H.space, fv.state_vector(psi))


@pytest.mark.parametrize(("site", "term", "numbers"), FREE)
def test_blurred_samples_reach_every_sector_with_the_right_weights(site, term, numbers):
    H = on_chain(site, term, SHORT, **numbers)
    local, configs = LocalValues(H), H.space.enumerate()
    (reach,), number = local.reaches, {tuple(x): k for k, x in enumerate(configs)}
    found = reach.connector.connect(np.ascontiguousarray(configs.T), "float64")
    moves = np.zeros((len(configs),) * 2)
    for slot in range(reach.slots):
        moved = found.moved(np.full(len(configs), slot)).T
        moves[range(len(configs)), [number[tuple(x)] for x in moved]] += 1 / reach.slots
    np.testing.assert_allclose(moves, moves.T)
    assert np.linalg.matrix_power(np.eye(len(moves)) + moves, 32).all()
    assert not np.linalg.matrix_power(np.eye(len(moves)) + abs(exact_matrix(H)), 32).all()

    psi = random_peps(H.space, bond_dim=2, dtype="float64")
    born = fv.state_vector(psi) ** 2
    excess = local(Batch(choose_executor(psi, "eager"), configs)).excess
    np.testing.assert_allclose(born * (1 + excess), moves @ born, rtol=1e-7)


def test_optimize_and_measure_name_the_number():
    H = on_chain("spinful", singlets, SHORT, parity=0)
    psi = random_peps(H.space, bond_dim=2)
    for call, options in ((fv.optimize, {"steps": 0}), (fv.measure, {"kernels": "eager"})):
        with pytest.warns(fv.SectorWarning, match="conserves sz.*Fix sz") as caught:
            call(psi, H, samples=256, **options)
        assert caught.pop(fv.SectorWarning).filename == __file__


def paired_chain(length, gap, **numbers):
    o = fv.SiteOperators(fv.Space(fv.Square((1, length)), "spinful", **numbers))
    half = sum(gap * o.annihilate(i, "down") * o.annihilate(i, "up") for i in range(length))
    half = half - sum(o.hop(*bond) for bond in o.space.lattice.bonds)
    return fv.Hamiltonian(half + half.adjoint())


@pytest.mark.slow
def test_the_steps_leak_little_into_other_spin_sectors():
    H = paired_chain(6, 0.1, parity=0)
    configs, states = H.space.enumerate(), []
    polarised = (configs == 1).sum(axis=1) != (configs == 2).sum(axis=1)
    start = fv.mps_start(H, bond_dim=8)
    with warnings.catch_warnings(action="ignore"):
        result = fv.optimize(start, H, callback=lambda _, psi: states.append(psi))
    # Samples that H's connections alone blur leave 3% there.
    assert np.mean([(fv.state_vector(x)[polarised] ** 2).sum() for x in states[-50::5]]) < 0.015
    assert energy(result.state, H) <= energy(start, H)

    H = paired_chain(6, 0.1, sz=0)
    with warnings.catch_warnings(action="ignore", category=fv.ConvergenceWarning):
        fixed = fv.optimize(fv.mps_start(H, bond_dim=8), H).state
    assert energy(fixed, H) < 0.995 * fv.exact_energy(H)


@pytest.mark.filterwarnings("ignore::flatray_vmc.SectorWarning")
def test_steps_that_only_add_noise_give_the_start_back():
    H = paired_chain(4, 0.3, parity=0)
    start, noisy = (
        fv.mps_start(H, bond_dim=4),
        {"samples": 128, "average": 0, "schedule": "constant"},
    )
    with pytest.warns(fv.ConvergenceWarning, match="did not lower the energy"):
        result = fv.optimize(start, H, steps=60, learning_rate=0.3, **noisy)
    np.testing.assert_array_equal(result.state.parameters, start.parameters)
    assert energy(fv.optimize(result, H, steps=0).state, H) > energy(start, H)
