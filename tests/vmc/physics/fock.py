"""Jordan-Wigner matrices, sharing no code with the operator algebra."""

import functools

import numpy as np
import scipy.sparse as sp


@functools.cache
def lowering(modes, mode, string):
    """|0><1| on one mode, after diag(1, string) on each earlier one."""
    parts = [np.diag([1, string])] * mode + [[[0, 1], [0, 0]]] + [np.eye(2)] * (modes - mode - 1)
    return functools.reduce(lambda a, b: sp.kron(a, b, "csr"), map(sp.csr_matrix, parts))


class Fock:
    """The operators of `SiteOperators`, on all modes in the order site by site, up before down."""

    def __init__(self, space):
        self.space = space
        self.kind = space.local.name
        self.per_site = 2 if self.kind in ("spinful", "t-j") else 1
        self.modes = self.per_site * space.n_sites
        self.one = sp.identity(2**self.modes, format="csr")

    def _bare(self, site, spin):
        return lowering(self.modes, self.per_site * site + (spin == "down"), -1)

    def annihilate(self, site, spin=None):
        c = self._bare(site, spin)
        if self.kind == "t-j":
            other = self._bare(site, "up" if spin == "down" else "down")
            c = c @ other @ other.T
        return c

    def create(self, site, spin=None):
        return self.annihilate(site, spin).T

    def hop(self, i, j, spin=None):
        spins = ["up", "down"] if spin is None and self.per_site == 2 else [spin]
        return sum(self.create(i, s) @ self.annihilate(j, s) for s in spins)

    def number(self, site, spin=None):
        return self.hop(site, site, spin)

    def s_plus(self, site):
        if self.kind == "spin":
            return lowering(self.modes, site, 1)
        return self.create(site, "up") @ self.annihilate(site, "down")

    def s_minus(self, site):
        return self.s_plus(site).T

    def sx(self, site):
        return (self.s_plus(site) + self.s_minus(site)) / 2

    def sy(self, site):
        return (self.s_plus(site) - self.s_minus(site)) / 2j

    def sz(self, site):
        return (self.sx(site) @ self.sy(site) - self.sy(site) @ self.sx(site)) / 1j

    def exchange(self, i, j):
        return sum(s(i) @ s(j) for s in (self.sx, self.sy, self.sz))

    def in_sector(self, matrix):
        configs = self.space.enumerate()
        if self.per_site == 2:
            configs = np.stack([configs & 1, configs >> 1], axis=2).reshape(len(configs), -1)
        rows = configs @ 2 ** np.arange(self.modes)[::-1]
        return sp.csr_matrix(matrix)[rows][:, rows].toarray()


def matrix_by_rows(operator):
    """The matrix that `connections` describes, checking the form of each connection."""
    configs = operator.space.enumerate()
    index = {tuple(config): k for k, config in enumerate(configs)}
    diagonal, connections = operator.connections(configs)
    matrix = np.diag(diagonal).astype(complex)
    assert len({c.sites for c in connections}) == len(connections)
    for sites, states, weights in connections:
        assert list(sites) == sorted(set(sites))
        for new_states, slot in zip(states, weights, strict=True):
            assert ((new_states == configs[:, sites]).all(axis=1) == (slot == 0)).all()
            new = configs.copy()
            new[:, sites] = new_states
            matrix[range(len(configs)), [index[tuple(config)] for config in new]] += slot
    return matrix
