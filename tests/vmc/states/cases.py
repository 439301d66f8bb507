"""Small random states of every ansatz."""

import itertools

import numpy as np

import flatray as fr
from flatray.backend import Place, place_of, to_numpy
from flatray_vmc.physics import Graph, Square, heisenberg, hubbard, t_j, t_v
from flatray_vmc.start import random_peps
from flatray_vmc.start.legs import physical_leg, site_charges, site_legs
from flatray_vmc.states import MPS, TNF, GraphState, NeuralPEPS
from flatray_vmc.states.afresh import FreshWalk
from flatray_vmc.wavefunction.attributes import recast
from flatray_vmc.wavefunction.factored import expanded
from flatray_vmc.wrappers import SYMMETRIES, Jastrow, Symmetrized

LOOPS = Graph(6, [(0, 3), (1, 5), (2, 4), (0, 1), (3, 5), (2, 5), (1, 4), (0, 2)])


def peps(H, bond_dim=2, dtype="float64", **options):
    return random_peps(H.space, bond_dim=bond_dim, dtype=dtype, **options)


def graph_tensors(space, bonds, sizes, symmetry=None, dtype="float64", seed=0):
    """Tensors of random charges, which add up to the space's."""
    rng, leg = np.random.default_rng(seed), physical_leg(space, symmetry)
    charges = rng.integers(leg.order, size=space.n_sites)
    charges[0] += site_charges(space, leg.order)[0] - charges.sum()
    sizes = rng.choice(sizes, len(bonds)).tolist()
    return [
        fr.random(
            [
                *(
                    fr.Index(leg.order, size, dual=site == max(bond))
                    for bond, size in zip(bonds, sizes, strict=True)
                    if site in bond
                ),
                site_legs(space, leg.order)[site],
            ],
            charge=int(charge),
            fermionic=space.fermionic,
            label=site,
            seed=rng,
            dtype=dtype,
        )
        for site, charge in enumerate(charges)
    ]


def graph(H, sizes=(2, 4), **options):
    return GraphState(H.space, graph_tensors(H.space, H.space.lattice.bonds, sizes, **options))


def mps(H, chain=(2, 0, 1, 5, 3, 4)):
    bonds = list(itertools.pairwise(chain))
    return MPS(H.space, graph_tensors(H.space, bonds, [4]), chain)


def tnf(H, method="fit", basis="householder", bond_dim=2, chi=2, **options):
    return TNF.from_peps(peps(H, bond_dim, **options), chi=chi, method=method, basis=basis)


def neural(H, layers=3, reach=None, heads=None, **options):
    network = {"layers": layers, "channels": 3, "reach": reach, "heads": heads}
    return NeuralPEPS.from_peps(peps(H, **options), **network, strength=0.5)


def jastrow(psi):
    zeros, rng = Jastrow(psi).table, np.random.default_rng(3)
    table = 0.1 * rng.standard_normal(zeros.shape)
    return Jastrow(psi, table * (1 + 2j) if np.iscomplexobj(zeros) else table)


# From the phase, log|psi|, the first site's state and the subclass's own number.
CHANGES = {
    "factor": lambda phase, log, x, g: (phase * (1 - 2 * (x % 2)), log + g * x),
    "power": lambda phase, log, x, g: (phase, (1 + g) * log),
    "rare power": lambda phase, log, x, g: (phase, (1 + g * (x % 2)) * log),
}


def subclassed(plain, change, name="Inner", with_walk=False):
    """By a mixin, with an attribute that only its `__init__` could set."""

    class Mixin:
        strength = 0.0

        def log_amplitude(self, configs):
            phase, log_abs = super().log_amplitude(configs)
            first = place_of(log_abs).put(to_numpy(configs)[:, 0])
            return CHANGES[change](phase, log_abs, first, self.strength)

    walk = {"walk": lambda self, configs: FreshWalk(self, configs, static=False)}
    psi = recast(plain, type(name, (Mixin, type(plain)), walk if with_walk else {}))
    psi.strength = 0.4
    return psi


def balanced(shape, periodic=(False, False)):
    """With an odd number of electrons of each spin."""
    return hubbard(Square(shape, periodic), U=4, n_up=3, n_down=3)


def electrons(shape, periodic=(False, False)):
    lattice = Square(shape, periodic) if isinstance(shape, tuple) else shape
    return hubbard(lattice, U=4, n_up=lattice.n_sites // 2, n_down=lattice.n_sites // 2 - 1)


def spins(shape):
    lattice = Square(shape) if isinstance(shape, tuple) else shape
    return heisenberg(lattice, n_up=lattice.n_sites // 2 - 1)


# A TNF truncates from a width of 4 on.
CASES = {
    "peps": (electrons((2, 3)), peps),
    "peps-complex": (electrons((3, 2)), lambda H: peps(H, dtype="complex128")),
    "peps-dense": (spins((2, 3)), lambda H: peps(H, 3)),
    "peps-z3": (spins((2, 3)), lambda H: peps(H, 3, symmetry=3)),
    "tnf": (electrons((4, 4)), tnf),
    "tnf-svd": (electrons((4, 4)), lambda H: tnf(H, "svd")),
    "tnf-gram": (
        electrons((4, 6), (True, False)),
        lambda H: tnf(H, basis="gram", bond_dim=4, chi=6),
    ),
    "tnf-complex": (spins((4, 4)), lambda H: tnf(H, dtype="complex128")),
    "tnf-complex-svd": (electrons((5, 4)), lambda H: tnf(H, "svd", dtype="complex128")),
    "tnf-z3": (spins((4, 4)), lambda H: tnf(H, bond_dim=3, chi=6, symmetry=3)),
    "tnf-exact": (electrons((2, 3)), tnf),
    "nn": (electrons((2, 3)), neural),
    "nn-complex": (electrons((3, 2), (True, False)), lambda H: neural(H, 1, dtype="complex128")),
    "nn-t-j": (t_j(Square((2, 3)), J=0.5, n_up=2, n_down=2), neural),
    "nn-pair": (hubbard(Square((1, 2)), U=4, n_up=1, n_down=1), neural),
    "nn-cone": (electrons((7, 2)), lambda H: neural(H, 4, 2)),
    "nn-torus": (electrons((3, 5), (True, True)), lambda H: neural(H, 2, 1, "shared")),
    "nn-z3": (spins((4, 4)), lambda H: neural(H, 1, bond_dim=3, symmetry=3)),
    "nn-dense": (spins((2, 5)), lambda H: neural(H, 1)),
    "mps": (electrons((2, 3)), mps),
    "mps-short": (hubbard(Square((1, 3)), U=4, n_up=2, n_down=1), lambda H: mps(H, (0, 1, 2))),
    "graph": (electrons(LOOPS), graph),
    "graph-complex": (t_v(LOOPS, V=1, n=3), lambda H: graph(H, dtype="complex128", seed=1)),
    "graph-z4": (electrons(LOOPS), lambda H: graph(H, [4], symmetry=4)),
    "graph-dense": (spins(LOOPS), lambda H: graph(H, [2, 3])),
    "graph-z3": (spins(LOOPS), lambda H: graph(H, [3], symmetry=3)),
    "jastrow": (electrons((2, 3)), lambda H: jastrow(peps(H))),
    "jastrow-complex": (t_v(LOOPS, V=1, n=3), lambda H: jastrow(graph(H, dtype="complex128"))),
    "tnf-jastrow": (spins((4, 4)), lambda H: jastrow(tnf(H, dtype="complex128"))),
    "symmetrized": (balanced((3, 4)), lambda H: Symmetrized(peps(H), SYMMETRIES, [-1, 1, -1])),
    "symmetrized-nn": (
        balanced((2, 5), (False, True)),
        lambda H: Symmetrized(jastrow(neural(H, 2, 1)), ["reflect_columns", "spin_flip"], [1, -1]),
    ),
    "jastrow-symmetrized": (
        electrons((2, 3)),
        lambda H: jastrow(
            Symmetrized(jastrow(peps(H, dtype="complex128")), ["reflect_rows"], [-1])
        ),
    ),
}


def case(name, backend="numpy"):
    H, make = CASES[name]
    return moved(make(H), backend), H


def moved(psi, backend, dtype=None):
    place = Place(backend, dtype or place_of(psi.parameters).dtype)
    return psi.with_parameters(place.put(psi.parameters))


def random_configs(space, count, seed=0):
    return space.random(np.random.default_rng(seed).random((count, space.n_sites)))


def amplitudes(psi, configs):
    phase, log_abs = map(to_numpy, psi.log_amplitude(configs))
    return phase * np.exp(log_abs.astype(float))


def dense_derivatives(slices):
    """(B, parameters)."""
    return np.hstack(
        [
            (
                (choice[:, None] == np.arange(choices))[..., None] * to_numpy(values)[:, None]
            ).reshape(len(choice), -1)
            for values, choice, choices in map(expanded, slices)
        ]
    )


def assert_derivatives(psi, configs, reference=None):
    """Compare with finite differences, along random directions in each slice and in all."""
    reference = reference or moved(psi, "numpy")
    slices = psi.walk(configs).evaluate([], derivatives=True).derivatives
    found, start, rng = (
        dense_derivatives(slices),
        to_numpy(psi.parameters),
        np.random.default_rng(1),
    )
    assert found.shape == (len(configs), len(start))
    owner = np.repeat(np.arange(len(slices)), [s.choices * s.values.shape[1] for s in slices])
    for mask in (1, *(owner % 4 == k for k in range(4))):
        direction = rng.standard_normal(len(start)) * mask
        if np.iscomplexobj(start):
            direction = direction * np.exp(2j * np.pi * rng.random(len(start)))
        place = place_of(reference.parameters)
        up, down = (
            amplitudes(reference.with_parameters(place.put(start + h * direction)), configs)
            for h in (1e-7, -1e-7)
        )
        np.testing.assert_allclose(
            found @ direction, np.log(up / down) / 2e-7, rtol=1e-5, atol=1e-5
        )


def assert_ratios(psi, H):
    """Compare with fresh amplitudes, during a sweep and after it."""
    rng, last = np.random.default_rng(0), H.space.n_sites - 1
    bonds, dims = H.space.lattice.bonds, H.space.exists.sum(axis=1)
    groups = [bonds[k] for k in rng.permutation(len(bonds))[:14]] + [
        (0, last),
        tuple(sorted({0, last // 2, last})),
    ]
    walk, visited = psi.walk(random_configs(H.space, 6, seed=2)), []

    def expected(sites, states):
        new = walk.configs.copy()
        new[:, sites] = states
        new, old = np.split(amplitudes(psi, np.vstack([new, walk.configs])), 2)
        return new / old

    def meant(sites, states):
        """A walk is not projected. Outside the sector, only a change of parity must give zero."""
        space, own, old = H.space, list(sites), walk.configs[:, sites]
        stays = (space.sector_labels(own, states) == space.sector_labels(own, old)).all(axis=-1)
        return stays | ((space.parities[own, states] - space.parities[own, old]).sum(-1) % 2 == 1)

    def move(position, current, ratio):
        sites = groups[position]
        proposal = rng.permuted(current, axis=1) % dims[list(sites)]
        np.testing.assert_array_equal(current, walk.configs[:, sites])
        found = ratio(proposal) * meant(sites, proposal)
        np.testing.assert_allclose(found, abs(expected(sites, proposal)), rtol=1e-7, atol=1e-12)
        visited.append(position)
        return (rng.random(len(current)) < 0.6) & (found > 1e-9)

    start = walk.configs.copy()
    walk.sweep(groups, move)
    assert sorted(visited) == list(range(len(groups)))
    assert (walk.configs != start).any()
    changes = [(sites, states) for sites, states, _ in H.connections(walk.configs)[1]][::2]
    # Any states at all, of which many break the symmetry.
    changes += [(g, rng.integers(dims[list(g)], size=(2, 6, len(g)))) for g in groups[-3:]]
    for (sites, states), found in zip(changes, walk.evaluate(changes).ratios, strict=True):
        wanted = [expected(sites, new) for new in states]
        np.testing.assert_allclose(found * meant(sites, states), wanted, rtol=1e-7, atol=1e-12)
