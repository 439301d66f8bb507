"""The energies in docs/accuracy.md: measure the kept states again, or repeat their runs.

    python benchmarks/records.py measure [NAME ...]
    python benchmarks/records.py repeat [NAME ...]
    python benchmarks/records.py keep NAME ...

`measure` starts from random walkers with a new seed. It exits with status 1 if an energy is over
four error bars from the kept one, or comes with a warning. `repeat` runs on one core into
build/records, and `keep` replaces a record by the finished run there.
"""

import argparse
import json
import math
import secrets
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from flatray_vmc.storage import Archive

RECORDS = Path(__file__).parent / "records"
BUILD = Path("build/records")
NAMES = sorted(folder.name for folder in RECORDS.iterdir() if (folder / "run.toml").exists())


def command(*arguments):
    subprocess.run([sys.executable, "-m", "flatray_vmc", *map(str, arguments)], check=True)


def read(file):
    return json.loads(file.read_text())


def energies(result):
    """Per site, each with its error."""
    found = {"variational": (result["energy"], result["error"])}
    if projected := result.get("fixed_node"):
        found["fixed node"] = projected["mean"], projected["error"]
    return {kind: [x / result["sites"] for x in pair] for kind, pair in found.items()}


def is_sound(result):
    return not (result["warnings"] or result.get("fixed_node", {}).get("warnings"))


def agrees(name, result):
    kept, worst = energies(read(RECORDS / name / "result.json")), 0
    for kind, new in energies(result).items():
        bars = (new[0] - kept[kind][0]) / math.hypot(new[1], kept[kind][1])
        now, then = ("{:.5f} +/- {:.5f}".format(*x) for x in (new, kept[kind]))
        print(f"{name}, {kind}: {now}, {bars:+.1f} error bars from the kept {then}\n", flush=True)
        worst = max(worst, abs(bars))
    return worst <= 4


def measured(folder, name):
    out, archive = BUILD / f"{name}.measured", Archive.read(folder / "state.npz")
    out.mkdir(parents=True, exist_ok=True)
    del archive.arrays["progress/walkers"]
    archive.write(out / "state.npz")
    seed = 1 + secrets.randbelow(10**6)
    command("measure", out, "--seed", seed, "--out", out, "--set", "compute.threads=auto")
    return read(out / "observables.json")


def measure(name):
    result = measured(RECORDS / name, name)
    return agrees(name, result) and is_sound(result)


def repeat(name):
    command("run", RECORDS / name / "run.toml", "--out", BUILD / name, "--set", "compute.threads=1")
    if (RECORDS / name / "result.json").exists():
        # Rounding differs between processors, so a repeat may end in another state.
        agrees(name, read(BUILD / name / "result.json"))
    return True


def keep(name):
    run, record = BUILD / name, RECORDS / name
    result = measured(run, name)
    del result["observables"]
    result.get("fixed_node", {}).pop("observables", None)
    log = (run / "log.jsonl").read_text().splitlines()
    result["optimisation_seconds"] = round(sum(json.loads(line)["seconds"] for line in log))
    if stages := read(run / "result.json").get("stages"):
        result["stages"] = stages
    (record / "result.json").write_text(json.dumps(result, indent=2) + "\n")
    archive = Archive.read(run / "state.npz")
    # A run stores the absolute path of its start, which means nothing on another machine.
    archive.header["run"]["start"] |= tomllib.loads((record / "run.toml").read_text()).get(
        "start", {}
    )
    archive.write(record / "state.npz")
    for picture in ("energy.png", "pattern.png"):
        shutil.copy(run / picture, record)
    return is_sound(result)


def main():
    actions = {action.__name__: action for action in (measure, repeat, keep)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=actions)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default all")
    args = parser.parse_args()
    if unknown := set(args.names) - set(NAMES):
        parser.error(f"unknown records {sorted(unknown)}; choose from {', '.join(NAMES)}")
    if args.action == "keep" and not args.names:
        parser.error("name the records to replace")
    passed = [actions[args.action](name) for name in args.names or NAMES]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
