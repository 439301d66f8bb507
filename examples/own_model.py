# %% [markdown]
# # A model of one's own
#
# We build a model that flatray does not have, on a kind of site that it does not have either: a
# lattice of quantum rotors. It describes an array of tiny superconducting islands. Island i has
# m_i more Cooper pairs than a neutral one, which costs a charging energy. Pairs tunnel between
# neighbours:
#
#     H = U Σ m_i² - J Σ<ij> (R_i L_j + L_i R_j)
#
# R raises m by one, and L lowers it. At small J the charges are frozen, and the array is an
# insulator. At large J they flow, and it is a superconductor.
#
# ## The site
#
# A `Site` needs its states, and the matrices of the operators that we will use. We keep m from -2
# to 2. The total of m is conserved, so we list it under `numbers`. That also makes it an operator.

# %%
import matplotlib.pyplot as plt
import numpy as np

import flatray_vmc as fv

m = [-2, -1, 0, 1, 2]
raising = np.eye(5, k=-1)  # the column is the old state, and the row the new one
rotor = fv.Site(5, {"R": raising, "L": raising.T}, numbers={"m": m}, name="rotor")

# %% [markdown]
# ## The Hamiltonian
#
# A `Space` puts the site on a lattice, and fixes the total charge. `SiteOperators` then gives the
# operators of each site, which we multiply and add as on paper.


# %%
def rotors(shape, J, U=1.0):
    space = fv.Space(fv.Square(shape), rotor, m=0)
    o = fv.SiteOperators(space)
    charging = sum(o.named(i, "m") ** 2 for i in range(space.n_sites))
    tunnelling = sum(o.named(i, "R") * o.named(j, "L") for i, j in space.lattice.bonds)
    return fv.Hamiltonian(U * charging - J * (tunnelling + tunnelling.adjoint()))


# %% [markdown]
# `Hamiltonian` checks that the sum is Hermitian and keeps the fixed numbers. This is what a
# mistake looks like:

# %%
o = fv.SiteOperators(rotors((1, 2), J=0.1).space)
try:
    fv.Hamiltonian(o.named(0, "R") + o.named(0, "L"))
except ValueError as error:
    print(error)

# %% [markdown]
# ## Check it on a small lattice
#
# First compare with something that you can work out by hand. For two islands and small J,
# second-order perturbation theory gives the energy -J² / U. Then compare the variational result
# with exact diagonalisation, while the lattice is small enough for that.

# %%
print(f"two islands: {fv.exact_energy(rotors((1, 2), J=0.01)):.7f}, expected {-(0.01**2):.7f}")


def solve(H):
    start = fv.simple_update(H, bond_dim=3)
    return fv.optimize(start, H, steps=30, samples=256, progress=False).state


H = rotors((2, 3), J=0.5)
energy = fv.measure(solve(H), H, samples=2048)
print(f"2x3: {energy.mean:.4f} +/- {energy.error:.4f}, exact {fv.exact_energy(H):.4f}")

# %% [markdown]
# ## From insulator to superconductor
#
# A lattice of 3x5 islands has over a billion configurations, too many to diagonalise. In a
# superconductor, a pair that is taken out at one place can be put back far away. So we measure
# R_i L_j along the middle row. Any list of operators is an observable.
#
# We also check the cutoff. The built-in `state_probability` says how often each state occurs, and
# the states m = ±2 should be rare.

# %%
figure, axes = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
distances = range(1, 5)
for J in (0.1, 0.5):
    H = rotors((3, 5), J)
    o = fv.SiteOperators(H.space)
    wanted = fv.observables.build(H.space, ["state_probability"])
    wanted["pairs"] = [o.named((1, 0), "R") * o.named((1, r), "L") for r in distances]
    result = fv.measure(solve(H), H, samples=4096, observables=wanted)

    pairs, states = result.observables["pairs"], result.observables["state_probability"]
    at_cutoff = states.mean[:, [0, -1]].sum(axis=1).max()
    print(f"J={J}: energy {result.mean:.4f} +/- {result.error:.4f}, at the cutoff {at_cutoff:.1%}")
    axes.errorbar(distances, pairs.mean, pairs.error, fmt="o-", capsize=3, label=f"J = {J}")

axes.set(xlabel="distance", ylabel=r"$\langle R_i L_j \rangle$", yscale="log", xticks=distances)
axes.legend()
plt.show()

# %% [markdown]
# At J = 0.1 the correlation falls exponentially, which is a straight line in this plot. At J = 0.5
# it reaches across the lattice. The warning belongs to J = 0.1: so deep in the insulator, the
# simple update is already better than 30 noisy steps, and `optimize` hands it back.
#
# ## Other models
#
# - For fermions with several orbitals or flavours, use `fv.Site.fermions(["a_up", "a_down", ...])`.
#   It takes care of all signs.
# - For sites that differ, give `Space` a list with one for each place.
# - Spins and bosons need no site of your own: use a name such as `"spin-1"` or `"boson-3"`.
