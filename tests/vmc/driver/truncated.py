"""States that can be enumerated, and whose boundaries a small chi really cuts."""

import functools

import numpy as np

import flatray_vmc as fv

SPINS = fv.heisenberg(fv.Square((4, 4)), J2=0.5, n_up=8)


@functools.cache
def easy_state():
    return fv.simple_update(SPINS, bond_dim=5, symmetry=1, starts=1, dtype="float64")


def hard_state(noise=0.3):
    """Noise of either sign gives its boundaries a flat spectrum."""
    psi = easy_state()
    change = np.random.default_rng(0).standard_normal(psi.parameters.shape)
    return psi.with_parameters(psi.parameters + noise * psi.parameters.std() * change)
