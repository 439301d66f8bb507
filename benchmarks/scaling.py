"""Weak scaling over MPI ranks: the time of a step with a fixed number of samples per rank.

    python benchmarks/scaling.py [--quick] [--ranks 1 2 4]

The Hubbard model on 8x8 with D=4 and chi=16, in float32, with one thread per rank.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
from pathlib import Path


def work(samples_per_rank, steps, quick):
    from flatray_vmc.driver import Stepper
    from flatray_vmc.optimizers import Optimizer
    from flatray_vmc.parallel import world
    from flatray_vmc.physics import Square, hubbard
    from flatray_vmc.sampling import Sampling
    from flatray_vmc.start import random_peps

    ranks, edge = world(), 4 if quick else 8
    H = hubbard(Square((edge, edge)), U=8, n_up=edge**2 // 2, n_down=edge**2 // 2)
    # The work does not depend on the values in the tensors.
    psi = random_peps(H.space, bond_dim=4, chi=16, dtype="float32")
    sampling = Sampling(samples=samples_per_rank * ranks.size, burn_in=1)
    stepper = Stepper(psi, H, sampling, Optimizer())
    stepper.step()
    before = ranks.bytes_sent
    seconds = statistics.median(stepper.step().seconds for _ in range(steps))
    sent = sum(ranks.collect(ranks.bytes_sent - before)) // steps
    if ranks.is_root:
        print(json.dumps({"seconds": seconds, "bytes": sent}))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--samples", type=int, default=256, help="per rank")
    parser.add_argument("--steps", type=int, default=5)
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.quick:
        args.samples, args.steps = 64, 1
    if args.worker:
        return work(args.samples, args.steps, args.quick)
    launcher = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"
    print("| Ranks | Samples | Seconds per step | Efficiency | MB sent per step |")
    print("|---" * 5 + "|")
    first = None
    for ranks in args.ranks:
        command = [launcher, "-n", str(ranks), sys.executable, __file__, *sys.argv[1:], "--worker"]
        output = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"})
        result = json.loads(output.splitlines()[-1])
        first = first or result["seconds"]
        print(
            f"| {ranks} | {ranks * args.samples} | {result['seconds']:.2f} "
            f"| {first / result['seconds']:.0%} | {result['bytes'] / 1e6:.1f} |"
        )


if __name__ == "__main__":
    main()
