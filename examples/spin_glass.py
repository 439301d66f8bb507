# %% [markdown]
# # A batch of spin glasses
#
# This page uses `flatray` alone to find the partition functions of many samples of the
# Edwards-Anderson model, all in one pass:
#
#     Z = sum over spins of exp(beta sum_<ij> J_ij s_i s_j)
#
# ## A symmetric network
#
# Write each bond's weight as `cosh(beta J) + sinh(beta J) s_i s_j`, and give the bond the charge 0
# or 1 for the term that it takes. Summing a spin leaves 2 if an even number of its bonds have
# charge 1, and 0 otherwise. That is a Z2 symmetry, so a flat array stores only half of the entries.
#
# ```
#         u
#         |
#    l -- 2 --w-- r       the site is 2 on every allowed entry;
#         |               w = (cosh(beta J), sinh(beta J)) scales the bonds to the right and below
#         w
#         |
#         d
# ```
#
# The weights differ from sample to sample, so they carry the batch axis. Legs that leave the
# lattice have size 1.

# %%
import numpy as np

import flatray as fr

bond = fr.Index(order=2, size=2)
edge = fr.Index(order=2, size=1, charge=0)


def site(couplings, beta, row, column):
    """The tensor (l, u, r, d). couplings[:, row, column] holds J to the right and below."""
    _, rows, columns, _ = couplings.shape
    inside = (column > 0, row > 0, column < columns - 1, row < rows - 1)
    l, u, r, d = (bond if is_bond else edge for is_bond in inside)
    legs = (l.conj(), u.conj(), r, d)
    x = fr.from_dense(np.full([leg.size for leg in legs], 2.0), legs, project=True)
    for axis in (2, 3):
        if inside[axis]:
            k = beta * couplings[:, row, column, axis - 2]
            weights = np.stack([np.cosh(k), np.sinh(k)], axis=-1)
            x = fr.multiply_diagonal(x, fr.Spectrum.from_dense(weights, bond), axis)
    return x


# %% [markdown]
# ## A boundary MPS
#
# Absorb one row at a time into an MPS, and compress it to the bond `chi`. Norms are per sample, so
# each sample keeps its own logarithm and nothing overflows.


# %%
def compress(mps, chi):
    """Tensors (left, down, right): QR from the left, then truncate from the right."""
    for i in range(len(mps) - 1):
        mps[i], r = fr.linalg.qr(mps[i], left=(0, 1))
        mps[i + 1] = r @ mps[i + 1]
    for i in range(len(mps) - 1, 0, -1):
        us, _, mps[i] = fr.linalg.svd(mps[i], left=(0,), max_bond=chi, absorb="left")
        mps[i - 1] = mps[i - 1] @ us


def log_partition(couplings, beta, chi):
    _, rows, columns, _ = couplings.shape
    mps = [fr.from_dense(np.ones((1, 1, 1)), (edge.conj(), edge, edge))] * columns
    log_z = 0.0
    for row in range(rows):
        for i in range(columns):
            x = fr.einsum("LuR,lurd->LldRr", mps[i], site(couplings, beta, row, i))
            mps[i] = fr.fuse(x, (0, 1), (2,), (3, 4))
        compress(mps, chi)
        norm = mps[0].norm()
        mps[0] = mps[0] / norm
        log_z = log_z + np.log(norm.to_dense())
    # After the last row no leg is open, so Z is the product of the norms.
    return log_z


# %% [markdown]
# ## A check by enumeration
#
# A 4x4 lattice has 65,536 states, and `chi=4` is exact for it.

# %%
rng = np.random.default_rng(0)
couplings, beta = rng.normal(size=(8, 4, 4, 2)), 1.0

spins = 1 - 2 * (np.arange(2**16)[:, None] >> np.arange(16) & 1).reshape(-1, 4, 4)
across, down = spins[:, :, :-1] * spins[:, :, 1:], spins[:, :-1] * spins[:, 1:]
energies = -np.einsum("bij,sij->bs", couplings[:, :, :-1, 0], across)
energies -= np.einsum("bij,sij->bs", couplings[:, :-1, :, 1], down)
exact = np.log(np.exp(-beta * energies).sum(axis=1))

assert np.allclose(log_partition(couplings, beta, chi=4), exact, rtol=1e-10)

# %% [markdown]
# ## Larger lattices
#
# Raise `chi` until the result stops moving. Low temperatures need more, and float64: the weights
# have both signs, and cancel.

# %%
couplings = rng.choice([-1.0, 1.0], size=(32, 10, 10, 2))
coarse, fine = (log_partition(couplings, beta, chi) for chi in (8, 16))
assert np.allclose(coarse, fine, rtol=1e-3)

free_energy = -fine / (beta * 100)
print(f"{free_energy.mean():.4f} +- {free_energy.std(ddof=1) / np.sqrt(32):.4f} per spin")

# %% [markdown]
# To run on another backend, move each tensor with `x.to("torch", device="cuda")`; see
# [Backends](../backends.md).
