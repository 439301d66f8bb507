"""Energy against time for each optimiser, from one simple-update start per system.

    python benchmarks/optimizers.py [--quick] [--systems ...] [--try method=sr,shift=1e-4 ...]

Writes every step to a JSON file, and the curves to a picture beside it.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from flatray_vmc.driver import measure, optimize
from flatray_vmc.physics import Square, heisenberg, hubbard, ising, t_j
from flatray_vmc.start import simple_update

SQUARE = Square((4, 4))

# The model, the bond dimension and the exact energy, where known.
SYSTEMS = {
    "hubbard": (lambda: hubbard(SQUARE, U=8, n_up=8, n_down=8), 4, -6.8084144664),
    "doped": (lambda: hubbard(SQUARE, U=8, n_up=7, n_down=7), 4, None),
    "t-j": (lambda: t_j(Square((3, 4)), J=0.3, n_up=4, n_down=4), 4, -8.9315791869),
    "heisenberg": (lambda: heisenberg(SQUARE, n_up=8), 4, -9.1892070652),
    "ising": (lambda: ising(SQUARE, h=3), 2, -50.1866238828),
    "doped-6x6": (lambda: hubbard(Square((6, 6)), U=8, n_up=16, n_down=16), 4, None),
}
TRIALS = ["method=spring", "schedule=sqrt", "method=march,momentum=0.9", "samples=2048,steps=250"]


def parse(trial):
    pairs = (item.split("=") for item in trial.split(",") if item)
    return {key: value if value.isalpha() else json.loads(value) for key, value in pairs}


def run(psi, H, options):
    wall, cpu = time.perf_counter(), time.process_time()
    result = optimize(psi, H, **options)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    samples = min(16384, options["steps"] * options["samples"])
    final = measure(
        result.state, H, samples=samples, start=result.configs, burn_in=16, check_chi=False
    )
    steps = [record.to_dict() for record in result.history]
    return {"seconds": wall, "cpu_seconds": cpu, "final": final.to_dict(), "steps": steps}


def plot(results, path):
    figure = Figure(figsize=(5 * len(results), 4), layout="constrained")
    for axes, system in zip(
        figure.subplots(1, len(results), squeeze=False)[0], results, strict=True
    ):
        late = []
        for trial, result in results[system].items():
            seconds = np.cumsum([step["seconds"] for step in result["steps"]])
            energies = [step["energy"] for step in result["steps"]]
            width = min(10, len(energies))
            smooth = np.convolve(energies, np.ones(width) / width, "valid")
            axes.plot(seconds[width - 1 :], smooth, label=trial)
            late.append(smooth[len(smooth) // 10 :].max())
        if exact := SYSTEMS[system][2]:
            axes.axhline(exact, color="black", linewidth=0.7, label="exact")
        axes.set_ylim(top=max(late))
        axes.set(title=system, xlabel="seconds", ylabel="energy, mean of 10 steps")
        axes.legend()
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS)[:4])
    parser.add_argument("--try", dest="trials", nargs="+", default=TRIALS)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--samples", type=int, default=512)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks/optimizers.json"))
    args = parser.parse_args()
    if args.quick:
        args.systems, args.steps, args.samples = ["ising"], 3, 64
        args.trials = args.trials[:3]
    warnings.simplefilter("ignore")
    common, results = {"steps": args.steps, "samples": args.samples, "seed": args.seed}, {}
    print("| System | Options | Seconds | CPU seconds | Halfway | Final energy | Above exact |")
    print("|---" * 7 + "|")
    for system in args.systems:
        build, bond_dim, exact = SYSTEMS[system]
        H = build()
        psi = simple_update(H, bond_dim=bond_dim, seed=args.seed)
        for trial in args.trials:
            result = results.setdefault(system, {})[trial] = run(psi, H, common | parse(trial))
            final, middle = result["final"], len(result["steps"]) // 2
            halfway = np.mean([s["energy"] for s in result["steps"][max(0, middle - 5) :][:10]])
            print(
                f"| {system} | {trial} | {result['seconds']:.0f} | {result['cpu_seconds']:.0f} "
                f"| {halfway:.4f} | {final['mean']:.4f} +/- {final['error']:.4f} "
                f"| {format(1 - final['mean'] / exact, '.3%') if exact else ''} |",
                flush=True,
            )
    args.out.parent.mkdir(parents=True, exist_ok=True)
    args.out.write_text(json.dumps(results))
    plot(results, args.out.with_suffix(".png"))


if __name__ == "__main__":
    main()
