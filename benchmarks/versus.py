"""The time of a step against that of another commit, each in a fresh process on the same states.

    python benchmarks/versus.py COMMIT [NUMBER ...]

The numbers pick rows of `steps.WORK`. It is for judging a change; run nothing else beside it.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import steps

HERE = Path(__file__).resolve().parent
TIMED = "import steps; print(steps.step_milliseconds(steps.WORK[{}]))"


def milliseconds(number, packages):
    threads = str(steps.WORK[number].threads)
    variables = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), threads)
    variables["PYTHONPATH"] = os.pathsep.join(map(str, (packages, HERE)))
    command = [sys.executable, "-P", "-W", "ignore", "-c", TIMED.format(number)]
    return float(subprocess.check_output(command, env=os.environ | variables))


def main(commit, *numbers):
    command = ["git", "archive", commit, "flatray", "flatray_vmc"]
    archive = subprocess.check_output(command, cwd=HERE.parent)
    print(f"| Milliseconds per sample | {commit} | This checkout | Gain |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as other, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(other, filter="data")
        for number in map(int, numbers or range(len(steps.WORK))):
            steps.prepared(work := steps.WORK[number])
            old, new = (milliseconds(number, packages) for packages in (other, HERE.parent))
            print(f"| {work} | {old:.3g} | {new:.3g} | {old / new:.2f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
