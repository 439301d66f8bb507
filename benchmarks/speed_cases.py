"""The measurements of `speed.py`. Each section yields the rows of one table."""

import functools
import itertools
import os
import time
from contextlib import contextmanager, nullcontext
from unittest import mock

import numpy as np
import peer
import steps
from systems import System

import flatray_vmc as fv
from flatray.backend import get_backend, to_numpy
from flatray_vmc.driver import Stepper
from flatray_vmc.optimizers import Optimizer
from flatray_vmc.sampling import Sampling

# Each system with our batch, and one that hides the peer's Python overhead.
AMPLITUDES = {
    System((16, 4), 4, "exact"): (4096, 512),
    System((8, 8), 4, 4): (4096, 512),
    System((8, 8), 4, 16): (1024, 512),
    System((8, 8), 12, 12): (128, 16),
    System((8, 8), 8, 32): (64, 16),
}
LARGEST = {System((8, 8), 16, 32): (64, None)}
STEPS = {
    System((16, 4), 4, "exact"): 1024,
    System((8, 8), 4, 16): 256,
    System((8, 8), 6, 24): 64,
    System((8, 8), 8, 32): 32,
}
TNF_SYSTEM = System((8, 8), 12, 12)
COMPILED = System((8, 8), 4, 4)
TINY = System((4, 4), 4, 4)

CPU = {"numpy": ("numpy", None), "torch": ("torch", None), "jax": ("jax", None)}
GPU = {"cupy": ("cupy", None), "torch cuda": ("torch", "cuda"), "jax gpu": ("jax", "gpu")}


def seconds(function, repeats=1):
    """The shortest of some calls: other load on a machine only ever adds time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def has_device(backend):
    try:
        return get_backend(backend).device_count("gpu") > 0
    except ImportError:
        return False


def log_abs(psi, kernels="auto"):
    return lambda configs: to_numpy(psi.log_amplitude(configs, kernels=kernels)[1])


def per_amplitude(psi, configs, kernels="auto", repeats=3):
    """Milliseconds, after a first call that plans and compiles."""
    evaluate = functools.partial(log_abs(psi, kernels), configs)
    evaluate()
    return 1e3 * seconds(evaluate, repeats) / len(configs)


def compilation(name, system, function, batch):
    evaluate = functools.partial(function, system.configs(batch))
    first, later = seconds(evaluate), seconds(evaluate, 2)
    return {"system": system, "how": name, "compile": first - later, "run": 1e3 * later / batch}


def per_sample(system, psi, samples, kernels="auto"):
    """Milliseconds of a whole step: sweep, local energy, derivatives and the SR solve."""

    def stepper(count):
        sampling = Sampling(samples=count, walkers=count, threads=1, kernels=kernels)
        # After the first step, walkers are taken as they are, with no burn-in.
        walkers = {"step": 1}, {"walkers": system.configs(count)}
        return Stepper(psi, system.hamiltonian, sampling, Optimizer(), walkers)

    stepper(2 if kernels == "auto" else samples).step()  # Records, or compiles each shape.
    times = [stepper(samples).step().seconds]
    if times[0] < 20:
        times.append(stepper(samples).step().seconds)
    return 1e3 * min(times) / samples


@contextmanager
def counted_products():
    """Collects the floating-point operations of NumPy's matrix products."""
    backend, counts = get_backend("numpy"), []
    plain = backend.matmul

    def matmul(a, b):
        product = plain(a, b)
        counts.append(2 * product.size * a.shape[-1])
        return product

    with mock.patch.object(backend, "matmul", matmul):
        yield counts


class Matrix:
    def __init__(self, quick, peer_jit, all_cores):
        self.quick, self.peer_jit, self.all_cores = quick, peer_jit, all_cores
        self.systems = {TINY: (8, 2)} if quick else AMPLITUDES
        self.cpu = {"numpy": CPU["numpy"]} if quick else CPU

    @functools.cache  # noqa: B019
    def peer_vmap(self, system):
        function, configs = peer.under_torch_vmap(system.state()), self._peer_configs(system)
        self._check(system, function, configs[:2])
        return 1e3 * seconds(lambda: function(configs), 2) / len(configs)

    @functools.cache  # noqa: B019
    def peer_sequential(self, system, packed=False):
        function, configs = peer.sequential(system.state(), packed), system.configs(4)
        self._check(system, function, configs[:1])
        return 1e3 * seconds(lambda: function(configs), 2) / len(configs)

    def _peer_configs(self, system):
        return system.configs(self.systems[system][1])

    @staticmethod
    def _check(system, function, configs):
        """Both sides must be computing the same numbers, up to their truncation errors."""
        theirs, ours = np.log(np.abs(function(configs))), system.state().log_amplitude(configs)[1]
        if not np.median(np.abs(theirs - ours)) < 0.2:
            raise RuntimeError(f"{system}: log|psi| is {ours} here and {theirs} from the peer.")

    def energies(self):
        """Seconds to an energy per site, with default options on two cores"""
        goals, seeds = (steps.QUICK_GOALS, [0]) if self.quick else (steps.GOALS, [0])
        with self.all_cores(), mock.patch.dict(os.environ, OMP_NUM_THREADS="2"):
            yield from itertools.starmap(steps.time_to_energy, itertools.product(goals, seeds))

    def steps(self):
        """Milliseconds per sample of a step"""
        for work in steps.QUICK_WORK if self.quick else steps.WORK:
            with self.all_cores() if work.threads > 1 else nullcontext():
                row = {"work": str(work), "compiled": steps.step_milliseconds(work)}
            yield row

    def amplitudes(self):
        """Milliseconds per amplitude"""
        for system, (batch, _) in self.systems.items():
            configs, row = system.configs(batch), {"system": system}
            row["peer, sequential"] = self.peer_sequential(system)
            row["peer, packed"] = self.peer_sequential(system, packed=True)
            row["peer, torch.vmap"] = self.peer_vmap(system)
            row["compiled"] = per_amplitude(system.state(), configs)
            for name, (backend, device) in (self.cpu | GPU).items():
                runs = name in self.cpu or has_device(backend)
                psi = system.state(backend, device=device) if runs else None
                row[name] = per_amplitude(psi, configs, "eager") if runs else None
            row["compiled float64"] = per_amplitude(system.state(dtype="float64"), configs)
            row["speed-up"] = self.peer_vmap(system) / row["compiled"]
            yield row

    def errors(self):
        """Error of log|psi| in float32, against float64 at a larger chi"""
        # Simple update leaves sparse tensors that compress well. Noise makes the cut a real one.
        for system, noise in itertools.product(self.systems, (0.0, 0.05)):
            if system.chi == "exact":
                continue
            configs, psi = system.configs(64), system.state()
            if system.bond_dim == 4 and not self.quick:
                # Rare configurations dominate the mean, and at this D many are cheap.
                options = {"samples": 512, "walkers": 64, "burn_in": 0, "start": configs}
                configs = fv.sample(psi, system.hamiltonian, **options)
            change = np.random.default_rng(0).normal(size=psi.parameters.shape)
            change *= noise * (4 / system.bond_dim) ** 2
            psi = psi.with_parameters(psi.parameters + change.astype("float32"))
            larger = psi.with_parameters(psi.parameters.astype(float)).with_chi(system.chi + 24)
            exact, row = larger.log_amplitude(configs)[1], {"system": system, "noise": noise}
            for method in ("fit", "svd"):
                error = np.abs(psi.with_chi(system.chi, method).log_amplitude(configs)[1] - exact)
                row |= {f"{method}, median": np.median(error), f"{method}, mean": error.mean()}
            yield row

    def gemm(self):
        """GFLOP/s of the amplitudes' matrix products, over their whole time"""
        square = np.ones((256 if self.quick else 2048,) * 2, np.float32)
        other = square.copy()
        peak = 2e-9 * len(square) ** 3 / seconds(lambda: square @ other, 3)
        for system, (batch, _) in (self.systems if self.quick else self.systems | LARGEST).items():
            psi, configs = system.state(), system.configs(batch // 2)
            psi.log_amplitude(configs[:1], kernels="eager")  # Builds the tables.
            with counted_products() as counts:
                psi.log_amplitude(configs[:1], kernels="eager")
            rate = 1e-6 * sum(counts) / per_amplitude(psi, configs)
            yield {"system": system, "ours": rate, "dense GEMM": peak, "share": rate / peak}

    def sites(self):
        """Step time against the number of sites: D=4, 128 samples"""
        for edge in (4,) if self.quick else (4, 6, 8, 12, 16):
            row = {"sites": edge**2}
            for chi in (16, "auto"):
                work = steps.Work("PEPS", System((edge, edge), 4, chi), 8 if self.quick else 128)
                row[f"ms per sample and site, chi={chi}"] = steps.step_milliseconds(work) / edge**2
            yield row

    def _baseline(self, system):
        """Milliseconds per sample, at one full contraction per proposal and connection."""
        hamiltonian, configs = system.hamiltonian, system.configs(64)
        i, j = np.transpose(hamiltonian.space.lattice.bonds)
        proposals = (configs[:, i] != configs[:, j]).sum()
        connected = sum(np.count_nonzero(c.weights) for c in hamiltonian.connections(configs)[1])
        return self.peer_sequential(system) * (proposals + connected) / len(configs)

    def tnf_batches(self):
        """TNF, 8x8 D=12 chi=12: milliseconds per sample of a step"""
        system = TINY if self.quick else TNF_SYSTEM
        psi = fv.TNF.from_peps(system.state(), chi=system.chi)
        for batch in (2,) if self.quick else (2, 8, 16):
            time, baseline = per_sample(system, psi, batch), self._baseline(system)
            yield {"batch": batch, "ours": time, "baseline": baseline, "speed-up": baseline / time}

    def peps_batches(self):
        """fPEPS with reuse, 16x8 D=8 chi=32: milliseconds per sample of a step"""
        system = TINY if self.quick else System((16, 8), 8, 32)
        for batch in (2,) if self.quick else (2, 8, 16):
            yield {"batch": batch, "ours": per_sample(system, system.state(), batch)}

    def amplitude_batches(self):
        """16x4 D=4 exact: milliseconds per amplitude"""
        system = next(iter(self.systems))
        for batch in (1, 4) if self.quick else (1, 16, 256, 4096):
            states = {name: system.state(name) for name in self.cpu}
            configs = system.configs(batch)
            row = {"batch": batch, "compiled": per_amplitude(system.state(), configs)}
            yield row | {k: per_amplitude(psi, configs, "eager") for k, psi in states.items()}

    def device(self):
        """What a step asks of one GPU, counted without one"""
        import device

        return itertools.starmap(device.row, device.QUICK if self.quick else device.CASES)

    def jax_jit(self):
        """JAX: seconds to compile an amplitude, and milliseconds per amplitude afterwards"""
        if self.quick:
            return
        import jax

        for system in (COMPILED, COMPILED._replace(shape=(16, 16))):
            jax.clear_caches()
            yield compilation("ours", system, log_abs(system.state("jax")), 512)
        for system in AMPLITUDES if self.peer_jit == "all" else [COMPILED]:
            function = peer.under_jax_jit(system.state())
            yield compilation("peer", system, function, AMPLITUDES[system][1])

    def torch_compile(self):
        """torch.compile of a TNF: seconds to compile, and milliseconds per amplitude afterwards"""
        for compiles in () if self.quick else (False, True):
            psi = fv.TNF.from_peps(COMPILED.state("torch"), compile=compiles)
            yield compilation("compiled" if compiles else "eager", COMPILED, log_abs(psi), 512)


SECTIONS = (
    "energies",
    "steps",
    "amplitudes",
    "errors",
    "gemm",
    "sites",
    "tnf_batches",
    "peps_batches",
    "amplitude_batches",
    "device",
    "jax_jit",
    "torch_compile",
)
