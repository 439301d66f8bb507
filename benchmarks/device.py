"""What a step asks of a GPU, counted without one, and the time that this projects for an A100."""

from counting import count_step
from systems import System

import flatray_vmc as fv
from flatray_vmc.start import random_peps

# The paper's 20,000 samples on 20 GPUs give each 1000, and take the iterative solver.
CASES = [
    ("PEPS", System((16, 8), 8, 32), 1000, 96),
    ("TNF", System((8, 8), 12, 12), 1000, 96),
    ("PEPS", System((8, 8), 4, 16), 4096, 0),
    ("PEPS", System((8, 8), 4, 16), 1000, 0),
]
QUICK = [("PEPS", System((4, 2), 2, "exact"), 8, 0)]


def row(ansatz, system, samples, iterations):
    hamiltonian = system.hamiltonian
    psi = random_peps(hamiltonian.space, bond_dim=system.bond_dim, chi=system.chi, dtype="float32")
    psi = fv.TNF.from_peps(psi, chi=system.chi) if ansatz == "TNF" else psi
    counts = count_step(psi, hamiltonian, samples, iterations)
    return {
        "system": f"{ansatz} {system}",
        "samples": samples,
        **{name: getattr(counts, name) for name in ("reads", "uploads", "launches", "kernels")},
        "TFLOP": counts.flops / 1e12,
        "TB": counts.bytes / 1e12,
        "seconds": counts.seconds,
        "busy": counts.busy / counts.seconds,
    }
