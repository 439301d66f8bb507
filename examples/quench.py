# %% [markdown]
# # A quench
#
# We put electrons with alternating spins on a ladder, one on each site, and let them go. They hop,
# the pattern melts, and some sites become doubly occupied. Cold atoms are studied in this way.
#
# ## The evolution
#
# The start is a product state: a list of local states, with 1 for up and 2 for down. It has no
# entanglement yet, and `bond_dim` says how much it may gain.

# %%
import matplotlib.pyplot as plt
import numpy as np

import flatray_vmc as fv

H = fv.hubbard(fv.Square((2, 3)), U=4.0, n_up=3, n_down=3)
neel = [1, 2, 1, 2, 1, 2]

o = fv.SiteOperators(H.space)
wanted = {
    "staggered magnetisation": sum((-1) ** i * o.sz(i) for i in range(6)) / 6,
    "double occupancy": sum(o.number(i, "up") * o.number(i, "down") for i in range(6)) / 6,
}
run = fv.evolve(neel, H, np.linspace(0, 1, 11), observables=wanted, bond_dim=6)
print(run)

# %% [markdown]
# ## Can we trust it?
#
# The error bars count only the noise of each measurement. The ansatz also falls behind the true
# state, and `strayed` is a generous estimate of the angle between them. The energy must stay
# constant, which is a second check. The third is to run again with another bond dimension.

# %%
smaller = fv.evolve(neel, H, run.times, observables=wanted, bond_dim=4)
for found in (run, smaller):
    print(f"strayed {found.strayed[-1]:.2f}, energy off by {abs(found.energy.mean).max():.2f}")

_, axes = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
for name, ax in zip(wanted, axes, strict=True):
    run.plot(name, ax=ax)
    ax.plot(run.times, smaller.observables[name].mean, "k:", label="D=4")
axes[0].legend()
plt.show()

# %% [markdown]
# The run with D=4 warns that the entanglement outgrows its bonds. These two observables still
# agree, since a local quantity suffers less than the whole state. To start from a ground state,
# or to change H along the way, see [real time](../spectra.md#real-time).
