"""Small systems of every kind that we accept, and how a run with default options does on one.

As a script, it prints the sweep for other seeds: python -m tests.vmc.driver.random_systems 1000
"""

import contextlib
import sys
import warnings
from typing import NamedTuple

import numpy as np

import flatray_vmc as fv
from flatray.backend import Place, to_numpy
from flatray_vmc.physics import exact_expectation
from flatray_vmc.wrappers import SYMMETRIES
from tests.vmc.states.cases import moved, subclassed

LATTICES = {
    "ring": lambda n, rng: fv.Square((1, n), (False, True)),
    "ladder": lambda n, rng: fv.Square((n // 2, 2), (bool(rng.integers(2)), False)),
    "torus": lambda n, rng: fv.Square((3, 3) if n > 8 else (2, n // 2), (True, True)),
    "graph": lambda n, rng: fv.Graph(
        n,
        {(int(rng.integers(i)), i) for i in range(1, n)}
        | {tuple(sorted(rng.choice(n, 2, replace=False).tolist())) for _ in range(3)},
    ),
}
SPACES = ["spin", "free spin", "spinless", "spinful", "t-j"]
SPACES += ["paired spinless", "paired spinful", "free t-j", "paired spin", "free spinful"]
SPACES += ["paired t-j"]
"""Pairs are created on the bonds of "paired" ones. Those, and "free" ones, fix fewer numbers."""
ANSATZES = ["peps", "mps", "graph", "tnf", "peps", "nn-peps", "graph"]


def hamiltonian(rng, lattice, local):
    n = lattice.n_sites
    numbers = {
        "spin": {"n_up": n // 2},
        "free spin": {},
        "spinless": {"n": int(rng.integers(2, n - 1))},
    }
    parity, electrons = {"parity": int(rng.integers(2))}, int(rng.integers(3, 5))
    numbers |= {
        "paired spinless": parity,
        "paired spin": parity if rng.random() < 0.5 else {},
        "paired spinful": parity if rng.random() < 0.5 else {"sz": electrons % 2 / 2},
        "paired t-j": parity if rng.random() < 0.5 else {"sz": -electrons % 2 / 2},
        "free t-j": {"n": electrons},
        "free spinful": parity if rng.random() < 0.5 else {"n": electrons},
    }
    numbers = numbers.get(local, {"n_up": 2, "n_down": electrons - 2})
    o = fv.SiteOperators(space := fv.Space(lattice, local.split()[-1], **numbers))
    level = o.number if space.local.fermionic else o.sz

    def step(i, j):
        return o.hop(i, j) if space.local.fermionic else o.s_plus(i) * o.s_minus(j)

    def pair(i, j):
        if not space.local.fermionic:
            return o.s_plus(i) * o.s_plus(j)
        if not space.has_spin:
            return o.create(i) * o.create(j)
        return o.create(i, "up") * o.create(j, "down") + o.create(j, "up") * o.create(i, "down")

    def sites(k):
        return rng.choice(n, k, replace=False).tolist()

    flux = np.exp(0.7j) if rng.random() < 0.3 else 1
    one_way = [-flux * rng.uniform(0.5, 1.5) * step(*bond) for bond in lattice.bonds]
    terms = [rng.normal() * level(i) * level(j) for i, j in lattice.bonds]
    terms += [rng.choice([0.3, 4]) * rng.normal() * level(i) for i in range(n)]
    if local.startswith("paired"):
        one_way += [rng.uniform(0.1, 0.8) * pair(*bond) for bond in lattice.bonds]
    if local.endswith("spinful"):
        terms += [6 * o.number(i, "up") * o.number(i, "down") for i in range(n)]
    if local == "free spin" and rng.random() < 0.6:
        terms += [rng.uniform(0.2, 2) * o.sx(i) for i in range(n)]
    for i, j, k in (sites(3) for _ in range(rng.integers(3))):
        one_way.append(rng.normal() * step(i, j) * level(k))
    for i, j, k, l in (sites(4) for _ in range(rng.integers(3))):
        one_way.append(rng.normal() * step(i, j) * step(k, l))
    if rng.random() < 0.35:  # A constraint, held by a penalty.
        terms += [40 * level(i) * level(j) for i, j in (sites(2) for _ in range(2))]
    moves = sum(one_way)
    observables = {"level": [level(i) for i in range(n)], "step": step(0, n - 1) + step(n - 1, 0)}
    return fv.Hamiltonian(sum(terms) + moves + moves.adjoint()), observables


def start(H, ansatz, seed):
    if ansatz == "mps":
        return fv.mps_start(H, bond_dim=4, seed=seed)
    if ansatz == "graph":
        return fv.graph_start(H, bond_dim=2, seed=seed)
    psi = fv.simple_update(H, bond_dim=2 if ansatz == "nn-peps" or seed % 2 else 4, seed=seed)
    if ansatz == "nn-peps":
        on_torch = Place("torch", psi.parameters.dtype.name).put(psi.parameters)
        return fv.NeuralPEPS.from_peps(psi.with_parameters(on_torch), channels=4)
    return fv.TNF.from_peps(psi, chi=2) if ansatz == "tnf" else psi


def altered(psi, seed):
    """Projected on a random sector of symmetries that H lacks, or as a subclass; with a label."""
    rng, names = np.random.default_rng([seed, 1]), []
    for name in rng.permutation(SYMMETRIES).tolist():
        with contextlib.suppress(ValueError):  # This space may not have it, or not move under it.
            fv.Symmetrized(psi, [name], [-1])
            names.append(name)
    if names and rng.random() < 0.8:
        sector = rng.choice([1, -1], len(names := names[:2])).tolist()
        return fv.Symmetrized(psi, names, sector), f", sector {sector} of {names}"
    return subclassed(moved(psi, "torch") if psi.ansatz == "tnf" else psi, "factor"), ", a subclass"


class Outcome(NamedTuple):
    name: str
    scores: np.ndarray
    """Deviations from the enumerated state over their error bars, the energy's first."""
    variances: tuple[float, float]
    warnings: tuple[str, ...]


def run(seed):
    """The lattice, the space and the ansatz go round at different rates."""
    rng = np.random.default_rng(seed)
    shape, local, ansatz = (x[seed % len(x)] for x in (list(LATTICES), SPACES, ANSATZES))
    ansatz = "graph" if shape == "graph" and ansatz != "mps" else ansatz
    n = int(rng.choice([6, 8] if local.endswith(("spinful", "t-j")) else [8, 10, 12]))
    H, observables = hamiltonian(rng, LATTICES[shape](n, rng), local)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fv.SamplingWarning)
        psi = start(H, ansatz, seed)
        psi, label = altered(psi, seed) if seed % 3 == 2 else (psi, "")
        # Runs that stop early leave the poorest states, whose error bars are the hardest.
        result = fv.optimize(psi, H, steps=int(rng.choice([3, 20, 60])), seed=seed)
        found = fv.measure(
            result.state, H, observables=observables, start=result.configs, seed=seed
        )
    phase, log_abs = map(to_numpy, result.state.log_amplitude(H.space.enumerate()))
    vector = phase * np.exp(log_abs.astype(float) - log_abs.max())

    def exact(operator):
        return exact_expectation(operator, H.space, vector).real

    estimates = [found, *found.observables.values()]
    wanted = np.array([exact(x) for x in (H, *observables["level"], observables["step"])])
    means, errors = (np.hstack([getattr(x, key) for x in estimates]) for key in ("mean", "error"))
    # Single precision resolves no finer, however small the statistical error.
    scores = (means - wanted) / np.hypot(errors, 2e-6 * np.maximum(abs(wanted), 1))
    said = tuple(str(x.message) for x in caught if x.category is fv.SamplingWarning)
    variances = found.variance, exact((H - wanted[0]) ** 2)
    return Outcome(
        f"{seed}: {ansatz} on a {shape} of {local} sites{label}", scores, variances, said
    )


def summary(outcomes):
    """The largest score and the spread of the runs that did not warn, and how many did."""
    scores = np.concatenate([x.scores for x in outcomes if not x.warnings])
    spread = np.sqrt(np.mean(scores**2))
    return abs(scores).max(), spread, sum(bool(x.warnings) for x in outcomes)


if __name__ == "__main__":
    first, outcomes = int(sys.argv[1]), []
    for seed in range(first, first + int(sys.argv[2]) if sys.argv[2:] else first + 60):
        outcomes.append(x := run(seed))
        worst = np.argmax(abs(x.scores))
        variances = "variance {:.2g} for {:.2g}".format(*x.variances)
        print(
            x.name,
            f"energy {x.scores[0]:+.1f}, entry {worst} {x.scores[worst]:+.1f},",
            variances,
            *x.warnings,
        )
    print("largest {:.1f}, spread {:.2f}, {} runs warn".format(*summary(outcomes)))
