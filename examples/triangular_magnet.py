# %% [markdown]
# # A triangular magnet
#
# Three spins on a triangle cannot all be opposite. On the triangular lattice they compromise, and
# point 120° apart. We find that order on a small torus, and scan a second coupling that melts it.
#
# ## The ground state
#
# Only the lattice differs from a square magnet. The PEPS still lies on a square grid, across whose
# diagonals the third bond of each triangle runs. The order repeats after three sites, so we choose
# sides that are multiples of three. Open edges would distort it on a lattice this small.

# %%
import matplotlib.pyplot as plt
import numpy as np

import flatray_vmc as fv

lattice = fv.Triangular((3, 6), periodic=(True, True))
H = fv.heisenberg(lattice)
psi = fv.optimize(fv.simple_update(H, bond_dim=4), H, steps=200).state

k = np.stack(np.meshgrid(*[np.linspace(-2 * np.pi, 2 * np.pi, 41)] * 2, indexing="ij"), axis=-1)
wanted = fv.observables.build(H.space, "spin_structure_factor", momenta=k)
result = fv.measure(psi, H, observables=wanted)
print(f"PEPS {result.mean:.4f} +/- {result.error:.4f}, exact {fv.exact_energy(H):.4f}")

# %% [markdown]
# A structure factor uses the true positions of the sites, at any wave vectors that we ask for.
# The 120° order shows as six peaks, on the corners of the hexagonal Brillouin zone.

# %%
plt.figure(figsize=(4.5, 3.5), layout="constrained")
plt.pcolormesh(k[..., 1], k[..., 0], result.observables["spin_structure_factor"].mean)
plt.gca().set(xlabel="kx", ylabel="ky", aspect=1)
plt.colorbar(label="S(k)")
plt.show()

# %% [markdown]
# ## A scan
#
# J2 couples the next-nearest neighbours, which the 120° order makes parallel. `scan` starts each
# point from the state of the one before. We follow a corner of the zone, and the middle of an edge,
# where stripes would peak.

# %%
peaks = [(0, 4 * np.pi / 3), (np.pi / np.sqrt(3), np.pi)]
found = fv.scan(
    lambda J2: fv.heisenberg(lattice, J2=J2),
    [0.0, 0.1, 0.2, 0.4, 0.6],
    state=psi,
    observables=fv.observables.build(H.space, "spin_structure_factor", momenta=peaks),
    steps=100,
)
found.plot("spin_structure_factor").set_xlabel("J2")
plt.show()

# %% [markdown]
# The peak at the corner (entry 0) gives way to that of the stripes (entry 1). These short runs warn
# that they have not converged. To locate the transition, take more steps, and scan back too with
# `back=True`. `fv.Kagome` and `fv.Honeycomb` work in the same way; see
# [lattices](../models.md#lattices).
