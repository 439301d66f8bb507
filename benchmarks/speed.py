"""The speed matrix, with quimb + symmray in the same run: one core and float32 unless stated.

    python benchmarks/speed.py [--quick] [--out DIR] [--peer-jit all] [SECTION ...]

Writes speed.json, speed.md and speed.png. Run it on an otherwise idle machine.
"""

import argparse
import json
import os
import platform
import warnings
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

PACKAGES = ("flatray", "llvmlite", "numpy", "scipy", "torch", "jax", "quimb", "symmray")

# The sections that are drawn, with the columns that are no times.
PLOTTED = ("tnf_batches", "peps_batches", "amplitude_batches", "sites")
NOT_DRAWN = ("speed-up",)


def keep_to_one_core():
    """Call before any library starts its threads. Returns a context with all cores again."""
    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", JAX_ENABLE_X64="1")
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()

    def use(some):
        if cores:
            os.sched_setaffinity(0, some)

    @contextmanager
    def all_cores():
        use(cores)
        yield
        use(sorted(cores)[-1:])

    use(sorted(cores)[-1:])
    return all_cores


def machine():
    processor, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(": ")[2] if names else processor
    from flatray import lanes

    facts = {"processor": processor, "cores": os.cpu_count(), "python": platform.python_version()}
    facts["target"] = lanes.machine("float32").target
    return facts | {name: version(name) for name in PACKAGES}


def table(rows):
    def cell(value):
        if isinstance(value, float):
            return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return "not run" if value is None else str(value)

    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(cell, row.values()) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def plot(sections, path):
    from matplotlib.figure import Figure

    drawn = [sections[name] for name in PLOTTED if name in sections]
    if not drawn:
        return
    figure = Figure(figsize=(3.6 * len(drawn), 3.3), layout="constrained")
    for axes, section in zip(figure.subplots(1, len(drawn), squeeze=False)[0], drawn, strict=True):
        x, *columns = section["rows"][0]
        for column in columns:
            if column not in NOT_DRAWN:
                points = [(row[x], row[column]) for row in section["rows"]]
                axes.loglog(*zip(*points, strict=True), "o-", label=column)
        axes.set_title(section["title"].replace(": ", ":\n"), fontsize=9)
        axes.set_xlabel(x)
        axes.legend(fontsize=8)
    figure.savefig(path, dpi=110)


def main():
    all_cores = keep_to_one_core()
    from speed_cases import SECTIONS, Matrix, System

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--quick", action="store_true", help="tiny systems: does it all run?")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"))
    parser.add_argument("--peer-jit", choices=["one", "all"], default="one", help="minutes each")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}; choose from {', '.join(SECTIONS)}")
    warnings.simplefilter("ignore")
    args.out.mkdir(parents=True, exist_ok=True)

    def plain(value):
        return str(value) if isinstance(value, System) else getattr(value, "item", lambda: value)()

    matrix, facts, sections = Matrix(args.quick, args.peer_jit, all_cores), machine(), {}
    text = ", ".join(f"{key} {value}" for key, value in facts.items()) + "\n"
    for name in args.sections or SECTIONS:
        section = getattr(matrix, name)
        rows = [{key: plain(value) for key, value in row.items()} for row in section()]
        if rows:
            sections[name] = {"title": section.__doc__, "rows": rows}
            part = f"\n## {section.__doc__}\n\n{table(rows)}\n"
            print(part, end="", flush=True)
            text += part
        # After each section, so that a run which is cut short keeps its results.
        (args.out / "speed.json").write_text(json.dumps({"machine": facts} | sections, indent=1))
        (args.out / "speed.md").write_text(text)
    plot(sections, args.out / "speed.png")


if __name__ == "__main__":
    main()
