"""Walkers that start at random reach |psi|^2, also where single moves would keep them trapped."""

from dataclasses import replace

import numpy as np
import pytest

from flatray_vmc.driver import optimize, sample
from flatray_vmc.physics import Square, heisenberg, t_v
from flatray_vmc.sampling import MarkovChains, Sampling
from flatray_vmc.sampling.burn_in import annealed, warm_up
from flatray_vmc.sampling.jumps import Jumps
from flatray_vmc.states.neural import NeuralPEPS
from tests.vmc.states.cases import electrons, peps
from tests.vmc.toy import toy

H = heisenberg(Square((1, 10)))
CONFIGS = H.space.enumerate()


def moment(configs):
    """Of the down spins on the left half: 0 to 5. A move changes it by at most one."""
    return configs[:, :5].sum(axis=1)


def with_wells(log_abs_by_moment):
    flat = toy(H.space, spread=0)
    table = np.exp(np.array(log_abs_by_moment, float))[moment(CONFIGS)]
    return replace(flat, table=table, parameters=0 * flat.parameters)


# Most random walkers start at the moments 2 and 3, behind a wall that they cannot climb.
TRAP = [0, 0, 0, 0, -12, 9]


@pytest.mark.filterwarnings("ignore:The walkers are nearly frozen")
@pytest.mark.parametrize("burn_in", [None, 40])
def test_a_measurement_leaves_a_trap(burn_in):
    configs = sample(with_wells(TRAP), H, samples=2048, burn_in=burn_in)
    assert (moment(configs) == 5).all()


def test_an_optimisation_leaves_a_trap():
    run = optimize(with_wells(TRAP), H, steps=1, samples=2048, learning_rate=1e-9)
    assert (moment(run.configs) == 5).all()


@pytest.mark.parametrize(("strength", "sweeps"), [(0.01, 2), (3.0, 8)])
def test_only_a_weak_network_burns_in_on_its_peps(strength, sweeps, monkeypatch):
    H = electrons((2, 2))
    psi, counted = NeuralPEPS.from_peps(peps(H, backend="torch"), strength=strength), []
    advance = MarkovChains.advance

    def counting(self, state, configs, stream, positions, **options):
        counted.extend(positions if state is psi else ())
        return advance(self, state, configs, stream, positions, **options)

    monkeypatch.setattr(MarkovChains, "advance", counting)
    sampler = MarkovChains(psi, H, Sampling(samples=64, burn_in=8, threads=1), 1)
    sampler.fit(psi.bytes_per_walker(derivatives=False), {}, psi)
    assert H.space.contains(warm_up(sampler, psi, None)).all()
    assert len(counted) == sweeps


def test_annealing_weighs_separate_wells_rightly():
    psi = with_wells([-12, 1, -12, -12, 0.5, -12])
    weights = np.bincount(moment(CONFIGS), psi.vector() ** 2)
    configs = annealed(psi, H, Sampling(samples=16384, walkers=16384))
    # Without the copying, the two wells would get equal shares.
    assert (moment(configs) == 1).mean() == pytest.approx(weights[1] / weights.sum(), abs=0.03)


def test_walkers_trapped_at_a_high_energy_are_found_out(monkeypatch):
    """A node cuts off sites whose amplitudes are hardly smaller, and whose energy is far higher."""
    monkeypatch.setattr(Jumps, "__call__", lambda self, batch, *rest: batch)
    H = t_v(Square((1, 12)), V=0, n=1, mu=[0] * 9 + [-20] * 3)
    places = H.space.enumerate().argmax(axis=1)
    psi = toy(H.space, table=np.where(places < 8, 1, 0.5 * (places > 8)), spread=0)
    found = sample(psi, H, samples=128, start=H.space.enumerate()[places == 0])
    assert not (found.argmax(axis=1) > 8).any()


@pytest.mark.parametrize("is_trapped", [False, True])
def test_only_a_slow_state_gets_the_long_burn_in_of_a_long_chain(is_trapped, monkeypatch):
    """The trap is a node, which cuts off sites of a tiny amplitude."""
    monkeypatch.setattr(Jumps, "__call__", lambda self, batch, *rest: batch)
    H, advance, counted = t_v(Square((1, 20)), V=0, n=1), MarkovChains.advance, []
    places = H.space.enumerate().argmax(axis=1)
    table = np.where((places < 9) | (not is_trapped), 1, 1e-3 * (places > 9))

    def counting(self, state, configs, stream, positions, *more, **options):
        counted.append(positions.stop)
        return advance(self, state, configs, stream, positions, *more, **options)

    monkeypatch.setattr(MarkovChains, "advance", counting)
    found = sample(toy(H.space, table=table, spread=0), H, samples=64).argmax(axis=1)
    assert max(counted) >= 400 if is_trapped else max(counted) == 64
    assert (found < 9).all() == is_trapped
