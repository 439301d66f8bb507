"""quimb's simple update of a Hubbard PEPS, on flatray's arrays and on symmray's flat ones.

Both start from the same tensors and apply the same gates, so they must end with the same bond
weights. Times are CPU seconds on one thread: the best of some rounds, taken in turn.

    python benchmarks/simple_update.py [--quick]
"""

import argparse
import time

import numpy as np
import quimb.tensor as qtn
import symmray as sr
from threadpoolctl import threadpool_limits

import flatray as fr


def evolve(psi, terms, bond_dim, sweeps):
    """(CPU seconds per sweep, the weights of each bond)."""
    # symmray's flat arrays take no cutoff.
    update = qtn.SimpleUpdateGen(
        psi,
        qtn.LocalHamGen(terms),
        D=bond_dim,
        cutoff=0.0,
        ordering="sort",
        compute_energy_final=False,
        progbar=False,
    )
    start = time.process_time()
    update.evolve(sweeps, tau=0.1)
    seconds = (time.process_time() - start) / sweeps
    return seconds, [np.sort(update.gauges[bond].to_dense()) for bond in sorted(update.gauges)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="fewer sweeps and rounds")
    parser.add_argument("--size", type=int, default=4, help="side of the lattice")
    parser.add_argument("--bond-dim", type=int, default=6)
    options = parser.parse_args()
    size, bond_dim = options.size, options.bond_dim
    sweeps, rounds = (3, 2) if options.quick else (20, 5)

    psi = sr.PEPS_fermionic_rand("Z2", size, size, bond_dim, phys_dim=4, flat=True, seed=0)
    terms = sr.ham_fermi_hubbard_from_edges("Z2", list(psi.gen_bond_coos()), mu=4.0, flat=True)
    problems = {"symmray": (psi, terms), "flatray": (fr.from_symmray(psi), fr.from_symmray(terms))}
    times, weights = {name: [] for name in problems}, {}
    with threadpool_limits(1):
        for _ in range(rounds):
            for name, problem in problems.items():
                seconds, weights[name] = evolve(*problem, bond_dim, sweeps)
                times[name].append(seconds)
    np.testing.assert_allclose(weights["flatray"], weights["symmray"], atol=1e-7)

    print(f"{size}x{size}, D={bond_dim}, {sweeps} sweeps; the bond weights agree")
    for name, seconds in times.items():
        print(
            f"{name}: {1e3 * min(seconds):6.1f} ms per sweep (first round {1e3 * seconds[0]:.1f})"
        )
    print(f"flatray is {min(times['symmray']) / min(times['flatray']):.2f} times as fast")


if __name__ == "__main__":
    main()
