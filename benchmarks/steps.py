"""Whole optimisations: the time of a step, and the time to a given energy."""

import time
from typing import NamedTuple

import numpy as np
from systems import KEPT, System

import flatray_vmc as fv

CYCLE = 8
"""Jumps and the checks of chi come once in so many steps."""


class Work(NamedTuple):
    """A step of the Hubbard model, of the J1-J2 model, of a TNF or of a network."""

    kind: str
    system: System
    samples: int
    dtype: str = "float32"
    threads: int = 1

    def __str__(self):
        details = [self.dtype] * (self.dtype != "float32") + ["two threads"] * (self.threads > 1)
        return ", ".join([self.kind, str(self.system), f"{self.samples} samples", *details])


NARROW, SQUARE = System((16, 4), 4, "exact"), System((8, 8), 4, 16)
NETWORKS = {"network": {}, "16-layer network": {"layers": 16, "channels": 64}}
WORK = [
    Work("PEPS", NARROW, 1024),
    Work("PEPS", NARROW, 1024, threads=2),
    Work("PEPS", SQUARE, 256),
    Work("PEPS", SQUARE, 256, threads=2),
    Work("PEPS", SQUARE, 256, "float64"),
    Work("PEPS", SQUARE, 256, "complex64"),
    Work("PEPS", System((8, 8), 8, 32), 32),
    Work("PEPS", System((8, 8), 4, "auto"), 256),
    Work("PEPS", System((8, 8), 8, "auto"), 256),
    Work("PEPS", System((8, 8), 12, "auto"), 32),
    Work("J1-J2", System((6, 6), 4, 16), 128),
    Work("TNF", System((8, 8), 4, 4), 128),
    Work("network", NARROW, 256),
    Work("16-layer network", NARROW, 32),
]
QUICK_WORK = [Work("PEPS", System((4, 4), 4, 4), 8)]


def _spins(system):
    hamiltonian = fv.heisenberg(fv.Square(system.shape), J2=0.5)
    name = KEPT / f"spins-{system.shape[0]}x{system.shape[1]}-d{system.bond_dim}.npz"
    if not name.exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        fv.save(fv.simple_update(hamiltonian, bond_dim=system.bond_dim, starts=1), name)
    psi = fv.load(name).with_chi(system.chi)
    return hamiltonian, psi, fv.sample(psi, hamiltonian, samples=16, burn_in=4)


def prepared(work):
    """The Hamiltonian, the state and some walkers."""
    system = work.system
    if work.kind == "J1-J2":
        return _spins(system)
    psi = system.state(dtype=work.dtype)
    if work.kind == "TNF":
        psi = fv.TNF.from_peps(psi, chi=system.chi)
    if work.kind in NETWORKS:
        psi = fv.NeuralPEPS.from_peps(psi, **NETWORKS[work.kind])
    return system.hamiltonian, psi, system.configs(64)


def step_milliseconds(work):
    """Per sample, over a cycle of steps. Of short cycles the best counts, as some record more."""
    hamiltonian, psi, configs = prepared(work)
    options = {"samples": work.samples, "threads": work.threads, "burn_in": 1}
    run, cycles = fv.optimize(psi, hamiltonian, steps=1, start=configs, **options), []
    while len(cycles) < 3 and sum(cycles) < 5:
        run = fv.optimize(run, hamiltonian, steps=CYCLE)
        cycles.append(sum(x.seconds for x in run.history[-CYCLE:]))
    return 1e3 * min(cycles) / CYCLE / work.samples


class Goal(NamedTuple):
    model: str
    shape: tuple[int, int]
    bond_dim: int
    energy: float
    """Per site."""

    def __str__(self):
        return f"{self.model} {self.shape[0]}x{self.shape[1]} D={self.bond_dim}"

    @property
    def hamiltonian(self):
        lattice = fv.Square(self.shape)
        if self.model == "J1-J2":
            return fv.heisenberg(lattice, J2=0.5)
        each = lattice.n_sites // 2 if self.model == "Hubbard" else round(7 * lattice.n_sites / 16)
        return fv.hubbard(lattice, U=8.0, n_up=each, n_down=each)


GOALS = [
    Goal("Hubbard", (4, 4), 4, -0.418),
    Goal("J1-J2", (6, 6), 4, -0.475),
    Goal("doped Hubbard", (6, 6), 6, -0.625),
    Goal("doped Hubbard", (8, 8), 4, -0.635),
    Goal("doped Hubbard", (16, 4), 8, -0.660),
]
QUICK_GOALS = [Goal("Hubbard", (2, 2), 2, 0.0)]
_AVERAGED, _MOST_STEPS = 10, 400


def time_to_energy(goal, seed):
    """With default options, from the Hamiltonian to a mean of ten steps below the goal.

    Such a stop favours lucky steps, so the state is then measured, outside the clock.
    """
    hamiltonian, energies = goal.hamiltonian, []
    sites = hamiltonian.space.n_sites

    def is_there(record, _):
        energies.append(record.energy / sites)
        return len(energies) >= _AVERAGED and np.mean(energies[-_AVERAGED:]) <= goal.energy

    begun = time.perf_counter()
    psi = fv.simple_update(hamiltonian, bond_dim=goal.bond_dim, seed=seed)
    started = time.perf_counter()
    run = fv.optimize(psi, hamiltonian, steps=_MOST_STEPS, seed=seed, callback=is_there)
    seconds = time.perf_counter() - begun
    chi = min(2 * goal.bond_dim, psi.chi) if psi.chi != "exact" else 2 * goal.bond_dim
    options = {"samples": 2048, "start": run.configs, "burn_in": 4, "check_chi": False}
    found = fv.measure(run.state.with_chi(chi), hamiltonian, **options)
    return {
        "system": str(goal),
        "goal": f"{goal.energy:.3f}",
        "seed": seed,
        "seconds": seconds if len(energies) < _MOST_STEPS else None,
        "of which the start": started - begun,
        "steps": len(energies),
        "last chi": getattr(run.history[-1], "chi", psi.chi),
        "measured": f"{found.mean / sites:.4f}({1e4 * found.error / sites:.0f})",
    }
