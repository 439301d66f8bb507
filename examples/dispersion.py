# %% [markdown]
# # A dispersion on a torus
#
# A *dispersion* is the energy of an excitation against its momentum. We find that of a magnon, one
# flipped spin, in the Heisenberg antiferromagnet on a torus of 4x4 sites.
#
# ## The ground state
#
# A PEPS has open edges. But the sum of its 16 translations has the symmetry of the torus, and a far
# lower energy. We optimise the plain state first, since its steps cost less.

# %%
import matplotlib.pyplot as plt
import numpy as np

import flatray_vmc as fv

lattice = fv.Square((4, 4), periodic=(True, True))
translations = ["translate_rows", "translate_columns"]


def lowest(psi, H, momentum):
    wave = fv.Symmetrized(psi, translations, momentum=momentum)
    return fv.measure(fv.optimize(wave, H, steps=40, samples=512).state, H, samples=2048)


H = fv.heisenberg(lattice)
plain = fv.optimize(fv.simple_update(H, bond_dim=3), H, steps=100).state
ground = lowest(plain, H, (0, 0))
print(f"plain {fv.exact_expectation(plain, H):.4f}, exact {fv.exact_energy(H):.4f}")
print(f"translated {ground.mean:.4f} +/- {ground.error:.4f}")

# %% [markdown]
# ## One flipped spin
#
# Raising one spin of the ground state gives a state with Sz = 1, which has some weight at every
# momentum. We project it on each, and optimise. The momentum `(m, n)` stands for the wave vector
# 2π (m, n) / 4.

# %%
flipped = fv.applied(fv.SiteOperators(H.space).s_plus(5), plain)
H1 = fv.heisenberg(lattice, n_up=9)
path = [(0, 1), (0, 2), (1, 2), (2, 2), (1, 1)]
magnons = [lowest(flipped, H1, momentum) for momentum in path]

gaps = [x.mean - ground.mean for x in magnons]
errors = [np.hypot(x.error, ground.error) for x in magnons]
print(f"least gap {min(gaps):.4f}, exact {fv.exact_energy(H1) - fv.exact_energy(H):.4f}")

# %%
plt.figure(figsize=(6, 3.5), layout="constrained")
plt.errorbar([str(momentum) for momentum in path], gaps, errors, fmt="o-")
plt.gca().set(xlabel="momentum, in units of π/2", ylabel="energy of the magnon", ylim=(0, None))
plt.show()

# %% [markdown]
# The magnon is softest at (π, π), the wave vector of the Néel order. That gap closes as the lattice
# grows. For several states of one momentum, see [excited states](../spectra.md#excited-states).
