"""The states that the speed benchmarks evaluate: Hubbard model, U=8, 1/8 doping, simple update."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import flatray_vmc as fv
from flatray.backend import Place

KEPT = Path("build/benchmarks/states")
"""Preparing a state takes longer than timing it, so it is kept here."""


class System(NamedTuple):
    shape: tuple[int, int]
    bond_dim: int
    chi: int | str

    def __str__(self):
        chi = self.chi if self.chi == "exact" else f"chi={self.chi}"
        return f"{self.shape[0]}x{self.shape[1]} D={self.bond_dim} {chi}"

    @property
    def hamiltonian(self):
        each = 7 * self.shape[0] * self.shape[1] // 16
        return fv.hubbard(fv.Square(self.shape), U=8.0, n_up=each, n_down=each)

    def state(self, backend="numpy", dtype="float32", device=None):
        psi = _prepared(self._replace(chi="auto"))[0].with_chi(self.chi)
        return psi.with_parameters(Place(backend, dtype, device).put(psi.parameters))

    def configs(self, count):
        """Sampled configurations; beyond the first 64 they repeat."""
        configs = _prepared(self._replace(chi="auto"))[1]
        return configs[np.arange(count) % len(configs)]


@cache
def _prepared(system):
    (rows, columns), bond_dim, hamiltonian = system.shape, system.bond_dim, system.hamiltonian
    name = KEPT / f"{rows}x{columns}-d{bond_dim}"
    if not name.with_suffix(".npy").exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        psi = fv.simple_update(hamiltonian, bond_dim=bond_dim, chi=8, starts=1, dtype="float32")
        start = None if bond_dim <= 4 else system._replace(bond_dim=4).configs(64)
        burn_in = 8 if start is None else 2
        configs = fv.sample(psi, hamiltonian, samples=64, walkers=64, burn_in=burn_in, start=start)
        fv.save(psi, name.with_suffix(".npz"))
        np.save(name.with_suffix(".npy"), configs)
    return fv.load(name.with_suffix(".npz")), np.load(name.with_suffix(".npy"))
