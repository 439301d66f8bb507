"""Today's code against the first release, each in a fresh process on the same states.

The release comes from this repository's history. As a script, this file times one piece of work
with whichever flatray it finds, so that part uses only what both versions have.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from systems import KEPT, System

import flatray_vmc as fv
from flatray_vmc.driver import Stepper
from flatray_vmc.optimizers import Optimizer
from flatray_vmc.sampling import Sampling

RELEASE = "31c3681"
ROOT = Path(__file__).resolve().parent.parent


class Work(NamedTuple):
    """Amplitudes, or a step of the Hubbard model, of the J1-J2 model, of a TNF or of a network."""

    kind: str
    system: System
    samples: int
    dtype: str = "float32"
    threads: int = 1

    def __str__(self):
        details = [self.dtype] * (self.dtype != "float32") + ["two threads"] * (self.threads > 1)
        return ", ".join([self.kind, str(self.system), f"{self.samples} samples", *details])


NARROW, SQUARE = System((16, 4), 4, "exact"), System((8, 8), 4, 16)
WORK = [
    Work("amplitude", NARROW, 4096),
    Work("amplitude", System((8, 8), 4, 4), 4096),
    Work("amplitude", SQUARE, 1024),
    Work("amplitude", System((8, 8), 6, 24), 128),
    Work("amplitude", System((8, 8), 8, 32), 64),
    Work("amplitude", System((8, 8), 12, 12), 128),
    Work("step", NARROW, 1024),
    Work("step", NARROW, 1024, threads=2),
    Work("step", SQUARE, 256),
    Work("step", SQUARE, 1024),
    Work("step", SQUARE, 1024, threads=2),
    Work("step", System((8, 8), 6, 24), 64),
    Work("step", System((8, 8), 8, 32), 32),
    Work("step", SQUARE, 256, "float64"),
    Work("step", SQUARE, 256, "complex64"),
    Work("J1-J2 step", System((6, 6), 4, 16), 128),
    Work("J1-J2 step", System((6, 6), 3, 9), 256),
    Work("TNF step", System((8, 8), 4, 4), 128),
]
NETWORKS = {"NN step": {}, "16-layer NN step": {"layers": 16, "channels": 64}}
"""Each version's default network, and the paper's. The release runs them on torch."""
NETWORK_WORK = [Work(kind, NARROW, 256) for kind in NETWORKS]
QUICK = [Work("step", System((4, 4), 4, 4), 8)]

DOPED = """
[lattice]
shape = [{edge}, {edge}]
[model]
name = "hubbard"
U = 8.0
n_up = {each}
n_down = {each}
[state]
bond_dim = 4
"""


@cache
def versions():
    """Where each version's packages are. A shallow clone has no release."""
    folder = KEPT.resolve().parent / RELEASE
    if not folder.exists():
        command = ["git", "archive", RELEASE, "flatray", "flatray_vmc"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
        if archive.returncode:
            return {"today": ROOT}
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return {"release": folder, "today": ROOT}


def _environment(version, threads):
    threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    return {**os.environ, **threads, "PYTHONPATH": str(versions()[version])}


def _spins(system):
    """The J1-J2 model, with a start state that both versions load."""
    hamiltonian = fv.heisenberg(fv.Square(system.shape), J2=0.5)
    name = KEPT / f"spins-{system.shape[0]}x{system.shape[1]}-d{system.bond_dim}.npz"
    if not name.exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        fv.save(fv.simple_update(hamiltonian, bond_dim=system.bond_dim, starts=1), name)
    psi = fv.load(name).with_chi(system.chi)
    return hamiltonian, psi, fv.sample(psi, hamiltonian, samples=16, burn_in=4)


def _prepare(work, differentiates_itself=True):
    system = work.system
    if work.kind == "J1-J2 step":
        hamiltonian, psi, configs = _spins(system)
        return hamiltonian, psi, configs[np.arange(work.samples) % len(configs)]
    psi = system.state(dtype=work.dtype)
    if work.kind == "TNF step":
        psi = system.state("numpy" if differentiates_itself else "torch")
        psi = fv.TNF.from_peps(psi, chi=system.chi)
    if work.kind in NETWORKS:
        psi = system.state("numpy" if differentiates_itself else "torch")
        psi = fv.NeuralPEPS.from_peps(psi, **NETWORKS[work.kind])
    return system.hamiltonian, psi, system.configs(work.samples)


def milliseconds(work, kernels):
    """Per sample: the shortest call of a few, of which the first also plans or records."""
    hamiltonian, psi, configs = _prepare(work, kernels == "compiled")
    options = {"kernels": kernels} if kernels else {}
    sampling = Sampling(samples=work.samples, walkers=work.samples, threads=work.threads, **options)

    def amplitudes():
        start = time.perf_counter()
        psi.log_amplitude(configs, **options)
        return time.perf_counter() - start

    def step(number):
        # After the first step, walkers are taken as they are, with no burn-in.
        walkers, fresh = (
            ({"step": number}, {"walkers": configs}),
            psi.with_parameters(psi.parameters),
        )
        return Stepper(fresh, hamiltonian, sampling, Optimizer(), walkers).step().seconds

    def shortest(once):
        times = [once()]
        while sum(times[1:]) < 1 and times[0] < (20 if kernels == "compiled" else 8):
            times.append(once())
        return 1e3 * min(times) / work.samples

    if work.kind == "amplitude":
        return shortest(amplitudes)
    plain = shortest(lambda: step(1))
    if not kernels:
        return plain
    from flatray_vmc.driver.weighted_samples import STEPS_PER_JUMP

    return plain + (shortest(lambda: step(STEPS_PER_JUMP)) - plain) / STEPS_PER_JUMP


def compare(work):
    _prepare(work)
    row = {"work": str(work), "release": None}
    for name, version in (("release", "release"), ("eager", "today"), ("compiled", "today")):
        if version in versions() and (name != "eager" or work.kind not in NETWORKS):
            kernels = None if name == "release" else name
            command = [sys.executable, __file__, json.dumps([work, kernels])]
            found = subprocess.check_output(command, env=_environment(version, work.threads))
            row[name] = float(found)
    return row | {"gain": row["release"] and row["release"] / row["compiled"]}


def command_seconds(version, problem, until_step=None, cache=None):
    """Of `flatray-vmc run` on two cores: the whole command, or up to the end of a step."""
    environment = _environment(version, 2) | ({"FLATRAY_CACHE": cache} if cache else {})
    with tempfile.TemporaryDirectory() as folder:
        if "\n" in problem:
            Path(folder, "run.toml").write_text(problem)
            problem = "run.toml"
        command = [sys.executable, "-m", "flatray_vmc", "run", problem, "--out", "out"]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        start, log = time.perf_counter(), Path(folder, "out", "log.jsonl")
        with subprocess.Popen(command, cwd=folder, env=environment, **quiet) as process:
            while process.poll() is None:
                if until_step and log.exists() and log.read_text().count("\n") >= until_step:
                    process.kill()
                    return time.perf_counter() - start
                time.sleep(0.05)
        if process.returncode:
            raise RuntimeError(f"{' '.join(command)} ended with status {process.returncode}.")
        return time.perf_counter() - start


def compare_commands():
    def row(title, *args):
        times = {name: command_seconds(name, *args) for name in versions()}
        release = times.get("release")
        gain = release and release / times["today"]
        return {"command": title, "release": release, "today": times["today"], "gain": gain}

    with tempfile.TemporaryDirectory() as empty:
        yield row("hubbard-4x4, first launch", "hubbard-4x4", None, empty)
        yield row("hubbard-4x4", "hubbard-4x4", None, empty)
    for edge in (6, 8):
        problem = DOPED.format(edge=edge, each=round(7 * edge**2 / 16))
        yield row(f"{edge}x{edge} doped, D=4, through the first step", problem, 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (kind, (shape, *sizes), *rest), kernels = json.loads(sys.argv[1])
    print(milliseconds(Work(kind, System(tuple(shape), *sizes), *rest), kernels))
