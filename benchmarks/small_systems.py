"""Tori, frustrated lattices, momenta, excited states and real time, against exact results.

python benchmarks/small_systems.py [CASE ...]

The exact results come from the sparse matrices of `Bits`, which take only bonds from flatray.
"""

import itertools
import sys
import time

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, expm_multiply

import flatray_vmc as fv

BOTH, TRANSLATIONS = (True, True), ["translate_rows", "translate_columns"]


class Bits:
    """Operators on bit strings, with `counts[k]` of the modes `flavours * site + k` set."""

    def __init__(self, lattice, counts, fermions):
        self.lattice, self.flavours, self.fermions = lattice, len(counts), fermions
        states, sites = np.zeros(1, int), range(lattice.n_sites)
        for k, count in enumerate(counts):
            sizes = range(len(sites) + 1) if count is None else [count]
            sets = (x for n in sizes for x in itertools.combinations(sites, n))
            own = [sum(1 << self.flavours * i + k for i in x) for x in sets]
            states = np.add.outer(states, own).ravel()
        self.states = np.sort(states)

    def matrix(self, new, values):
        columns = np.flatnonzero(values)
        rows = np.searchsorted(self.states, new[columns])
        return sp.csr_array((values[columns], (rows, columns)), shape=(len(new), len(new)))

    def n(self, mode):
        return self.states >> mode & 1

    def hop(self, a, b):
        """Both ways."""
        between = np.bitwise_count(self.states & (1 << max(a, b)) - (2 << min(a, b))).astype(int)
        signs = (-1.0) ** (between * self.fermions)
        return self.matrix(self.states ^ (1 << a | 1 << b), signs * (self.n(a) ^ self.n(b)))

    def hopping(self):
        size = self.flavours
        modes = ((size * i + k, size * j + k) for i, j in self.lattice.bonds for k in range(size))
        return -sum(itertools.starmap(self.hop, modes))

    def doubles(self):
        return np.array([self.n(2 * i) * self.n(2 * i + 1) for i in range(self.lattice.n_sites)])

    def hubbard(self, U):
        return self.hopping() + sp.diags_array(U * self.doubles().sum(axis=0), dtype=float)

    def exchange(self, pairs):
        zz = sum((self.n(i) - 0.5) * (self.n(j) - 0.5) for i, j in pairs)
        return sum(itertools.starmap(self.hop, pairs)) / 2 + sp.diags_array(zz)

    def ising(self, h):
        zz = sum((2.0 * self.n(i) - 1) * (2 * self.n(j) - 1) for i, j in self.lattice.bonds)
        ones, sites = np.ones(len(zz)), range(self.lattice.n_sites)
        return -sp.diags_array(zz) - h * sum(self.matrix(self.states ^ 1 << i, ones) for i in sites)

    def translation(self, axis):
        sites = np.arange(self.lattice.n_sites).reshape(self.lattice.shape)
        to = self.flavours * np.roll(sites, -1, axis).ravel()[:, None] + np.arange(self.flavours)
        pairs = itertools.combinations(range(len(to := to.ravel())), 2)
        swaps = sum(self.n(a) * self.n(b) for a, b in pairs if to[a] > to[b])
        new = sum(self.n(a) << b for a, b in enumerate(to))
        return self.matrix(new, (-1.0) ** (swaps * self.fermions))


def lowest(matrix, count=1):
    start = np.random.default_rng(0).normal(size=matrix.shape[0])
    return np.sort(eigsh(matrix, count + 2, which="SA", v0=start)[0])[:count]


def above(energy, exact):
    return f"{energy:.6f}, {100 * (1 - energy / exact):.4f}% above exact"


def ground(H, bond_dim, steps=100, **options):
    return fv.optimize(fv.simple_update(H, bond_dim=bond_dim), H, steps=steps, **options).state


def spins(lattice, J2=0.0):
    bits = Bits(lattice, [lattice.n_sites // 2], False)
    return bits.exchange(lattice.bonds) + J2 * bits.exchange(lattice.diagonals)


def torus():
    for J2 in (0, 0.5):
        H = fv.heisenberg(lattice := fv.Square((4, 4), BOTH), J2=J2)
        psi, exact = ground(H, 4), lowest(spins(lattice, J2))[0]
        yield f"J2={J2}, plain: {above(fv.exact_expectation(psi, H), exact)}"
        psi = fv.optimize(fv.Symmetrized(psi, TRANSLATIONS), H, steps=50).state
        yield f"J2={J2}, translated: {above(fv.exact_expectation(psi, H), exact)}"


def large_torus():
    """The exact energy is from Schulz, Ziman and Poilblanc, J. Phys. I 6, 675 (1996)."""
    H = fv.heisenberg(fv.Square((6, 6), BOTH))
    plain = ground(H, 4, 300)
    moved = fv.optimize(fv.Symmetrized(plain, TRANSLATIONS), H, steps=100, samples=512).state
    for name, psi in (("plain", plain), ("translated", moved)):
        options = {"samples": 2048, "walkers": 256, "burn_in": 8, "check_chi": False}
        found = fv.measure(psi.with_chi(12), H, **options)
        yield f"{name}: {above(found.mean / 36, -0.678872)}; error {found.error / 36:.6f}"


def frustrated():
    for lattice in (fv.Triangular((4, 4)), fv.Kagome((2, 2))):
        energy = fv.exact_expectation(ground(H := fv.heisenberg(lattice), 6), H)
        yield f"{lattice.description}: {above(energy, lowest(spins(lattice))[0])}"
    H = fv.hubbard(lattice := fv.Honeycomb((2, 3)), U=4, n_up=6, n_down=6)
    found, exact = (
        fv.measure(ground(H, 6), H, samples=16384),
        Bits(lattice, [6, 6], True).hubbard(4),
    )
    yield f"{lattice.description}: {above(found.mean, lowest(exact)[0])}; error {found.error:.4f}"


def momenta():
    ring, sheet = fv.Square((1, 8), (False, True)), fv.Square((4, 3), BOTH)
    electrons, spinless = Bits(ring, [4, 3], True), Bits(sheet, [5], True)
    repulsion = sp.diags_array(sum(spinless.n(i) * spinless.n(j) for i, j in sheet.bonds) * 1.0)
    for H, bits, matrix, names, bond_dim in [
        (
            fv.hubbard(ring, U=4, n_up=4, n_down=3),
            electrons,
            electrons.hubbard(4),
            TRANSLATIONS[1:],
            8,
        ),
        (fv.t_v(sheet, V=1, n=5), spinless, spinless.hopping() + repulsion, TRANSLATIONS, 4),
    ]:
        psi, shape = fv.simple_update(H, bond_dim=bond_dim), bits.lattice.shape
        for m in itertools.product(*(range(n // 2 + 1) for n in shape)):
            lifted = matrix
            for axis in np.flatnonzero(bits.lattice.periodic):
                step = np.exp(2j * np.pi * m[axis] / shape[axis]) * bits.translation(axis)
                lifted = lifted + 50 * (2 * sp.eye_array(len(bits.states)) - step - step.conj().T)
            wave = fv.Symmetrized(psi, names, momentum=m)
            energy = fv.exact_expectation(fv.optimize(wave, H, steps=200, samples=512).state, H)
            yield f"{bits.lattice.description}, {m}: {above(energy, lowest(lifted)[0])}"


def excited():
    H, states = fv.heisenberg(lattice := fv.Square((3, 4))), []
    exact = lowest(spins(lattice), 3)
    for _ in exact:
        states.append(ground(H, 4, 200, orthogonal_to=states))
    energies = np.array([fv.exact_expectation(x, H) for x in states])
    yield f"gaps {energies[1:] - energies[0]}, exact {exact[1:] - exact[0]}"


def quench(psi, H, name, matrix, vector, diagonal):
    times = np.linspace(0, 1, 5)
    found = fv.evolve(psi, H, times, observables=fv.observables.build(H.space, name))
    exact = abs(expm_multiply(-1j * matrix, vector + 0j, 0, 1, len(times))) ** 2 @ diagonal.T
    width = -lowest(-matrix)[0] - lowest(matrix)[0]
    drift = abs(found.energy.mean - found.energy.mean[0]).max() / width
    return f"{missed(found, name, exact)}; energy kept to {100 * drift:.2f}% of the width"


def missed(found, name, exact):
    return (
        f"{name} changes by {abs(exact - exact[0]).max():.3f} and is off by at most "
        f"{abs(found.observables[name].mean.reshape(exact.shape) - exact).max():.3f}; "
        f"{found.steps} steps, strayed {found.strayed[-1]:.2f}"
    )


def ising_quench():
    bits = Bits(lattice := fv.Square((3, 4)), [None], False)
    psi, H = ground(fv.ising(lattice, h=5), 4), fv.ising(lattice, h=3)
    z = np.array([0.5 - bits.n(i) for i in range(12)])
    vector = eigsh(bits.ising(5), 1, which="SA")[1][:, 0]
    pairs = (z[:, None] * z).reshape(144, -1)
    yield "h from 5 to 3: " + quench(psi, H, "spin_z_correlation", bits.ising(3), vector, pairs)


def hubbard_quench():
    bits = Bits(lattice := fv.Square((2, 3)), [3, 3], True)
    before, H = (fv.hubbard(lattice, U=U, n_up=3, n_down=3) for U in (0.5, 4))
    exact = bits.hubbard(4), eigsh(bits.hubbard(0.5), 1, which="SA")[1][:, 0], bits.doubles()
    yield "U from 0.5 to 4: " + quench(ground(before, 6), H, "double_occupancy", *exact)


def free_fermions():
    """A staggered potential is halved. The orbitals of a Slater determinant move one by one."""
    lattice, times = fv.Square((6, 6)), np.linspace(0, 1, 5)
    mu, hopping = 2.0 * (-1) ** np.indices((6, 6)).sum(axis=0).ravel(), np.zeros((36, 36))
    hopping[tuple(np.transpose(lattice.bonds))] = -1
    before, after = (hopping + hopping.T - np.diag(x) for x in (mu, mu / 2))
    orbitals = np.linalg.eigh(before)[1][:, :18]
    exact = [(abs(scipy.linalg.expm(-1j * t * after) @ orbitals) ** 2).sum(axis=1) for t in times]
    start, H = (fv.t_v(lattice, V=0, n=18, mu=x) for x in (mu, mu / 2))
    density = fv.observables.build(H.space, "density")
    found = fv.evolve(ground(start, 4).with_chi(8), H, times, observables=density)
    yield missed(found, "density", np.array(exact))


CASES = [torus, frustrated, momenta, excited, ising_quench, hubbard_quench, free_fermions]

if __name__ == "__main__":
    named = {case.__name__: case for case in [*CASES, large_torus]}
    for case in map(named.__getitem__, sys.argv[1:]) if sys.argv[1:] else CASES:
        start = time.perf_counter()
        for line in case():
            print(f"{case.__name__}, {time.perf_counter() - start:.0f} s: {line}", flush=True)
