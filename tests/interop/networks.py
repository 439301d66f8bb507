"""Small quimb networks of each kind, and signed comparisons of their exact contractions."""

import itertools
from dataclasses import dataclass

import numpy as np
import quimb.tensor as qtn

import flatray as fr
from flatray.backend import to_numpy


@dataclass(frozen=True)
class Kind:
    order: int
    fermionic: bool
    charged: tuple[int, ...]
    """The numbers of the sites that have charge 1."""
    dtype: str = "float64"
    backend: str = "numpy"

    @property
    def leg(self):
        return fr.Index(self.order, self.order)

    def _options(self, number, seed, **more):
        return {
            "site": self.leg,
            "order": self.order,
            "fermionic": self.fermionic,
            "charge": lambda site: int(number(site) in self.charged),
            "dtype": self.dtype,
            "backend": self.backend,
            "seed": seed,
        } | more

    def mps(self, seed=0, length=5):
        psi = fr.random_mps(length, 2 * self.order, **self._options(int, seed))
        return psi / abs(psi.norm())

    def peps(self, shape=(2, 3), seed=0):
        options = self._options(lambda site: site[0] * shape[1] + site[1], seed)
        return fr.random_peps(shape, self.order, **options)

    def configuration(self, n_sites, seed=0):
        """One that the total charge allows."""
        states = np.random.default_rng(seed).integers(self.order, size=n_sites)
        states[-1] = (len(self.charged) - states[:-1].sum()) % self.order
        return states.tolist()

    def closed(self, shape=(3, 3)):
        """The network of one amplitude."""
        psi = self.peps(shape)
        return psi.isel(dict(zip(psi.site_inds, self.configuration(psi.nsites), strict=True)))

    def array(self, duals, seed=0, sectors=2, charge=None):
        return fr.random(
            [fr.Index(self.order, sectors * self.order, dual) for dual in duals],
            charge=len(self.charged) if charge is None else charge,
            fermionic=self.fermionic,
            label="x",
            seed=seed,
            dtype=self.dtype,
            backend=self.backend,
        )

    def tensor(self, seed=0):
        return qtn.Tensor(self.array([False, True, True, False], seed), inds="abcd")

    def gate(self, n_sites=2, seed=1):
        return self.array(
            [False] * n_sites + [True] * n_sites, seed, sectors=1, charge=0
        ).with_label(None)

    def hamiltonian(self, seed=1):
        x = self.gate(seed=seed).fuse((0, 1), (2, 3))
        return (x + x.H).unfuse(1).unfuse(0)


KINDS = {
    "even": Kind(2, True, ()),
    "odd": Kind(2, True, (0, 1, 3), "complex128"),
    "Z3": Kind(3, False, (1,)),
}


def dense(x, inds=None):
    """The exact contraction of a network, a tensor, an array or a number, on the host."""
    if isinstance(x, qtn.TensorNetwork):
        x = x.contract(all, output_inds=inds or sorted(x.outer_inds()), optimize="greedy")
    if isinstance(x, qtn.Tensor):
        x = x.transpose(*(inds or sorted(x.inds))).data
    return to_numpy(x.to_dense() if hasattr(x, "to_dense") else x)


def same(x, y, tolerance=1e-8):
    x, y = dense(x), dense(y)
    assert x.shape == y.shape
    assert np.abs(y).max() > 0
    np.testing.assert_allclose(x, y, rtol=0, atol=tolerance * np.abs(y).max())


def gated(psi, gate, where):
    """The dense state after a gate, by one graded contraction of the whole state."""
    inds = [psi.site_ind(site) for site in where]
    whole = psi.contract(all).reindex({ind: ind + "'" for ind in inds})
    return dense(qtn.Tensor(gate, inds + [ind + "'" for ind in inds]) @ whole)


def expectation(psi, terms):
    """From dense vectors, so with no conjugation of a flat array."""
    vector = dense(psi)
    total = sum(np.vdot(vector, gated(psi, term, where)) for where, term in terms.items())
    return total / np.vdot(vector, vector)


def chain(psi):
    return list(itertools.pairwise(range(psi.L)))
