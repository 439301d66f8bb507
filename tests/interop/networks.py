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

    @property
    def dim(self):
        return self.leg.size

    def room(self, bonds):
        """A `max_bond` that holds so many bonds of `peps`, or physical legs, without loss."""
        return self.order**bonds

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
        states, charges = (
            np.random.default_rng(seed).integers(self.dim, size=n_sites),
            self.leg.charges,
        )
        missing = (self.charge(n_sites) - charges[states[:-1]].sum()) % self.order
        states[-1] = charges.tolist().index(missing)
        return states.tolist()

    def charge(self, n_sites):
        return sum(site < n_sites for site in self.charged) % self.order

    def closed(self, shape=(3, 3)):
        """The network of one amplitude."""
        psi = self.peps(shape)
        return psi.isel(dict(zip(psi.site_inds, self.configuration(psi.nsites), strict=True)))

    @property
    def wide_leg(self):
        return fr.Index(self.order, 2 * self.order)

    def array(self, duals, seed=0, leg=None, charge=None):
        leg = leg or self.wide_leg
        return fr.random(
            [leg.conj() if dual else leg for dual in duals],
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
            [False] * n_sites + [True] * n_sites, seed, leg=self.leg, charge=0
        ).with_label(None)

    def hamiltonian(self, seed=1):
        x = self.gate(seed=seed).fuse((0, 1), (2, 3))
        return (x + x.H).unfuse(1).unfuse(0)


@dataclass(frozen=True)
class Untidy(Kind):
    """Legs have unsorted and unequal sectors, bonds point either way, and there is an exponent."""

    seed: int = 0

    @classmethod
    def drawn(cls, seed, fermionic):
        rng = np.random.default_rng([seed, fermionic])
        order = 2 if fermionic else int(rng.integers(2, 4))
        charged = tuple(np.flatnonzero(rng.random(4) < 0.5).tolist())
        return cls(order, fermionic, charged, ["complex128", "float64"][seed % 3 == 2], seed=seed)

    def _leg(self, rng, spare):
        charges = [*range(self.order), *rng.integers(self.order, size=spare)]
        return fr.Index.from_charges(rng.permutation(charges), self.order)

    @property
    def leg(self):
        return self._leg(np.random.default_rng(self.seed), 3 - self.order)

    @property
    def wide_leg(self):
        return self._leg(np.random.default_rng(self.seed), 3)

    def room(self, bonds):
        return self.order * min(3**bonds, 40)

    def _scrambled(self, tn, seed):
        """Other bonds and numbers. Each `seed` has its own bonds."""
        rng, ends = np.random.default_rng([self.seed, seed]), {}
        for name in tn.inner_inds():
            leg = self._leg(rng, rng.integers(3 - self.order, 5 - self.order))
            ends[name] = [leg, leg.conj()][:: rng.choice([1, -1])]
        for t in tn:
            x = t.data
            legs = [ends[name].pop() if name in ends else self.leg for name in t.inds]
            options = {"fermionic": x.fermionic, "label": x.label, "backend": x.backend}
            t.modify(data=fr.random(legs, charge=x.charge, seed=rng, dtype=x.dtype, **options))
            t.transpose_(*map(str, rng.permutation(t.inds)))
        tn.exponent = rng.uniform(-1, 1)
        return tn

    def mps(self, seed=0, length=5):
        psi = self._scrambled(super().mps(seed, length), seed)
        return psi / np.linalg.norm(dense(psi))

    def peps(self, shape=(2, 3), seed=0):
        return self._scrambled(super().peps(shape, seed), seed)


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
