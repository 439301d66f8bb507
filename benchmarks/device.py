"""What a step asks of a GPU, counted without one."""

from counting import count_step
from systems import System

import flatray_vmc as fv
from flatray_vmc.start import random_peps

# The paper's 20,000 samples on 20 GPUs give each 1000.
CASES = [
    ("PEPS", System((8, 8), 4, 16), 1000),
    ("PEPS", System((8, 8), 8, 32), 1000),
    ("PEPS", System((16, 8), 8, 32), 1000),
    ("TNF", System((8, 8), 12, 12), 1000),
]
QUICK = [("PEPS", System((4, 2), 2, "exact"), 8)]


def row(ansatz, system, samples):
    hamiltonian = system.hamiltonian
    psi = random_peps(hamiltonian.space, bond_dim=system.bond_dim, chi=system.chi, dtype="float32")
    psi = fv.TNF.from_peps(psi, chi=system.chi) if ansatz == "TNF" else psi
    counts = count_step(psi, hamiltonian, samples)
    work = sum(x.multiply_adds.sum() * count for x, count in counts.programs)
    return {
        "system": f"{ansatz} {system}",
        "launches of ours": len(counts.programs),
        "with torch's": counts.launches,
        "barriers in a sweep": counts.programs[0][0].barriers,
        "million multiply-adds per sample": work / samples / 1e6,
        "per number read": work / sum(x.global_reads * count for x, count in counts.programs),
    }
