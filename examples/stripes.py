# %% [markdown]
# # Stripes in the doped Hubbard model
#
# With one electron per site and a strong repulsion U, the Hubbard model is an antiferromagnet.
# Take some electrons away, and the holes gather in lines, called *stripes*. The antiferromagnetic
# order changes its sign across each one. We find such a stripe on 8x4 sites, in about a minute.
#
# ## The model
#
# 28 electrons on 32 sites leave four holes, which is a doping of 1/8. Energies are in units of the
# hopping t.

# %%
import matplotlib.pyplot as plt
import numpy as np

import flatray_vmc as fv

lattice = fv.Square((4, 8))
H = fv.hubbard(lattice, U=8.0, n_up=14, n_down=14)
print(f"{H.space.size:.1e} configurations")

# %% [markdown]
# ## A start state
#
# That is far too many to diagonalise, so we describe the state by a PEPS, with the bond dimension
# D = 4. `simple_update` makes a rough one without sampling. On its own it tries several patterns.
# Here we ask for stripes 8 sites apart. This *pinning* shapes only the start, and is not a part of
# the Hamiltonian.

# %%
start = fv.simple_update(H, bond_dim=4, pinning={"stripes": 8})
before = fv.measure(start, H, samples=2048)
print(f"{len(start.parameters)} parameters")
print(f"energy per site {before.mean / 32:.4f} +/- {before.error / 32:.4f}")

# %% [markdown]
# A rough state is often hard to sample, and `measure` warns if that makes its error bar doubtful.
#
# ## Optimising
#
# Each step draws 512 configurations, and changes all tensors at once to lower the energy.

# %%
run = fv.optimize(start, H, steps=150, samples=512)

plt.figure(figsize=(6, 3), layout="constrained")
plt.plot([record.energy / 32 for record in run.history])
plt.xlabel("step")
plt.ylabel("energy per site")
plt.show()

# %% [markdown]
# The curve is noisy, because each point comes from few samples. It also still falls. For a paper,
# go on with `fv.optimize(run, H, steps=1000)`.
#
# ## Measuring
#
# Never quote the lowest point of that curve, which is low by luck. Measure the final state anew.
# The same samples give the density and the spin on each site.

# %%
wanted = fv.observables.build(H.space, ["density", "spin_z"])
result = fv.measure(run.state, H, samples=8192, observables=wanted, start=run.configs)
print(f"energy per site {result.mean / 32:.4f} +/- {result.error / 32:.4f}")
print("warnings:", result.warnings)

# %% [markdown]
# ## The stripe
#
# The density of holes is 1 - n. In an antiferromagnet the spin alternates from site to site, so we
# multiply it by a checkerboard of signs. This *staggered* spin is constant within one domain.

# %%
holes = 1 - result.observables["density"].mean.reshape(4, 8)
checkerboard = (-1) ** np.indices((4, 8)).sum(axis=0)
staggered = checkerboard * result.observables["spin_z"].mean.reshape(4, 8)
print("holes by column:", holes.mean(axis=0).round(2))

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 2.2), layout="constrained")
figure.colorbar(left.imshow(holes, cmap="Greens", vmin=0), shrink=0.8)
figure.colorbar(right.imshow(staggered, cmap="RdBu", vmin=-0.4, vmax=0.4), shrink=0.8)
left.set(title="holes", xlabel="column", ylabel="row")
right.set(title="staggered spin", xlabel="column")
plt.show()

# %% [markdown]
# The holes gather in the middle columns, and the staggered spin changes its sign there. The exact
# ground state of a finite lattice has no such spin pattern, as it holds this one and its flipped
# twin in equal parts. A PEPS picks one of the two.
#
# ## Going further
#
# Each of these lowers the energy, and is then optimised in the same way:
#
# - `fv.grow(run.state, 6)` raises D;
# - `fv.NeuralPEPS.from_peps(run.state)` lets a neural network correct the tensors;
# - `fv.Jastrow(run.state)` adds a weight for each pair of sites.
#
# A [run file](../run-file.md#stages) does all that from the command line, and can be stopped and
# resumed. Doped systems have several orders of nearly equal energy, so compare other
# [starts](../start.md) before you believe in one.
