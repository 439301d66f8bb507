"""Ratios and derivatives from shared environments against fresh amplitudes."""

import itertools

import numpy as np
import pytest

from flatray.network import ContractionOptions, Environments, SiteTables
from flatray_vmc.wavefunction.callbacks import AsCallbacks
from tests.network.lattices import amplitudes, random_configs, random_tensors, tables

CASES = {
    "chain": ((1, 5), ContractionOptions(), {}),
    "exact, square": ((3, 3), ContractionOptions(), {"bond": [2, 4], "dtype": "complex128"}),
    "exact, tall": ((4, 3), ContractionOptions(), {}),
    "exact, wide": ((3, 4), ContractionOptions(), {"order": 4, "bond": 4, "charges": (0, 1, 3, 2)}),
    "exact, with a site between the pairs": ((5, 5), ContractionOptions(), {}),
    "fit": ((4, 5), ContractionOptions(4), {"dtype": "complex128"}),
    "svd": ((5, 4), ContractionOptions(4, "svd"), {"charges": (0, 1, 1)}),
    "z3": (
        (5, 3),
        ContractionOptions(9),
        {"order": 3, "bond": 3, "fermionic": False, "charges": (0, 1, 2)},
    ),
    "dense": ((5, 4), ContractionOptions(4), {"order": 1, "fermionic": False, "charges": (0, 0)}),
}


def setup(case):
    shape, recipe, options = CASES[case]
    tensors = random_tensors(shape, seed=3, **options)
    return tables(shape, tensors), recipe, random_configs(tensors, 6), tensors[0].shape[4]


def walk(sites, recipe, configs):
    return AsCallbacks(Environments(sites, recipe, list(configs.T)))


def derivatives_of(walk):
    return [s.values for s in walk.evaluate([], derivatives=True).derivatives]


def groups_of(n_sites, rng):
    """Every site, every pair, and some groups of three and four."""
    groups = [g for k in (1, 2) for g in itertools.combinations(range(n_sites), k)]
    picks = (rng.choice(n_sites, size=k, replace=False) for k in [3, 4] * 10)
    return groups + [tuple(sorted(pick.tolist())) for pick in picks]


def changed(configs, group, states):
    new = configs.copy()
    new[:, list(group)] = states
    return new


@pytest.mark.parametrize("case", CASES)
def test_signed_ratios_of_any_change(case):
    sites, recipe, configs, dim = setup(case)
    rng = np.random.default_rng(0)
    groups = groups_of(configs.shape[1], rng)
    changes = [(g, rng.integers(dim, size=(2, len(configs), len(g)))) for g in groups]
    ratios, _ = walk(sites, recipe, configs).evaluate(changes)
    new = np.concatenate([changed(configs, g, s) for g, states in changes for s in states])
    expected = amplitudes(sites, ContractionOptions(), new).reshape(np.shape(ratios))
    np.testing.assert_allclose(
        ratios, expected / amplitudes(sites, ContractionOptions(), configs), rtol=1e-7
    )


@pytest.mark.parametrize("case", CASES)
def test_environments_stay_right_during_sweeps(case):
    sites, recipe, configs, dim = setup(case)
    rng = np.random.default_rng(0)
    groups = groups_of(configs.shape[1], rng)
    groups = [groups[i] for i in rng.permutation(len(groups))[:60]]
    environments, current = walk(sites, recipe, configs), configs.copy()
    visited, trials = [], []

    def move(i, states, ratio):
        np.testing.assert_array_equal(states, current[:, list(groups[i])])
        proposal = rng.integers(dim, size=states.shape)
        found, new = ratio(proposal), changed(current, groups[i], proposal)
        trials.append((found, new, current.copy()))
        accepted = (found > 0) & (rng.random(len(found)) < 0.8)
        current[accepted] = new[accepted]
        visited.append(i)
        return accepted

    for _ in range(2):
        environments.sweep(groups, move)
        after = derivatives_of(environments)
        fresh = derivatives_of(walk(sites, recipe, current))
        np.testing.assert_allclose(np.hstack(after), np.hstack(fresh), atol=1e-7)
    assert sorted(visited) == sorted(2 * list(range(len(groups))))
    np.testing.assert_array_equal(environments.configs, current)
    found, new, old = map(np.concatenate, zip(*trials, strict=True))
    expected = amplitudes(sites, ContractionOptions(), new) / amplitudes(
        sites, ContractionOptions(), old
    )
    np.testing.assert_allclose(found, np.abs(expected), rtol=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_derivatives_match_finite_differences(case):
    sites, recipe, configs, _ = setup(case)
    rng = np.random.default_rng(0)
    derivatives = derivatives_of(walk(sites, recipe, configs))
    shape, _, options = CASES[case]
    slices = sites.grid.slices(random_tensors(shape, seed=3, **options))
    psi = amplitudes(sites, ContractionOptions(), configs)
    for site, derivative in enumerate(derivatives):
        # psi is linear in each tensor, so a step of any size is exact.
        step = rng.normal(size=slices[site].shape)
        moved = [x + step if i == site else x for i, x in enumerate(slices)]
        expected = (
            amplitudes(SiteTables(sites.grid, moved), ContractionOptions(), configs) / psi - 1
        )
        found = (derivative * step[configs[:, site]]).sum(axis=1)
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)
