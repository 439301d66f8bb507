"""Finding out how this process was started, and which cores and device are its own."""

import contextlib
import functools
import math
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from flatray.backend import get_backend
from flatray.backend.gpus import jax_holds_gpus
from flatray_vmc.parallel.ranks import Ranks, own_cores

# In order of trust: an mpiexec inside a Slurm job inherits the size of Slurm's own step.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID")
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "PJRT_NPROC")
_ON_GPU_BY_DEFAULT = ("jax", "cupy")
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_WAY_OUT = "For a separate run per process, set FLATRAY_MPI=0."


class LaunchError(RuntimeError):
    """Several processes were started that cannot reach each other."""


_alone: list[Ranks] = []


def world() -> Ranks:
    """The ranks of this job. The first call starts MPI, if a launcher started this process."""
    return _alone[-1] if _alone else launched_ranks()


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """In this block each rank is a job of its own, with its share of the node."""
    ranks, own = world(), Ranks()
    for name in ("local_rank", "local_size", "sharing_cores", "allows_threads"):
        setattr(own, name, getattr(ranks, name))
    _alone.append(own)
    try:
        yield
    finally:
        _alone.pop()


@functools.cache
def launched_ranks() -> Ranks:
    if os.environ.get("FLATRAY_MPI") == "0":
        return Ranks()
    sizes, ranks = _numbers(_SIZES), _numbers(_RANKS)
    launched, evidence = 1, ""
    if sizes:
        launched, evidence = sizes[0][1], "{}={}".format(*sizes[0])
    elif ranks:
        launched, evidence = ranks[0][1] + 1, "{}={}".format(*ranks[0])
    if launched == 1 and (sizes or not ranks) and "mpi4py.MPI" not in sys.modules:
        return Ranks()
    try:
        from flatray_vmc.parallel.mpi import MPIRanks
    except (ImportError, RuntimeError) as error:
        if launched == 1:
            return Ranks()
        raise LaunchError(
            f"A launcher started several processes ({evidence}), but mpi4py does not load "
            f"({str(error).splitlines()[0]}). Install flatray's `mpi` extra and an MPI library. "
            + _WAY_OUT
        ) from error
    job = MPIRanks()
    if job.size == 1:
        if launched == 1:
            return Ranks()
        raise LaunchError(
            f"A launcher started several processes ({evidence}), but MPI sees only one, so the "
            "launcher belongs to another MPI library than mpi4py's. Use the mpiexec that comes "
            "with that library, or the matching `srun --mpi=...`. " + _WAY_OUT
        )
    job.guard()
    _cap_threads(available_threads(job))
    if job.is_root and not job.allows_threads:
        warnings.warn(
            "MPI was started without support for threads, so each rank computes on one core. "
            "Launch one rank per core.",
            stacklevel=2,
        )
    # Or JAX takes three quarters of each GPU, which leaves nothing for the next rank.
    if _PREALLOCATE not in os.environ and job.local_size > 1 and jax_holds_gpus():
        warnings.warn(
            "JAX started before flatray, so each rank reserves most of the memory of the GPUs "
            f"that it uses. Set {_PREALLOCATE}=false, or call fv.world() before any use of JAX.",
            stacklevel=2,
        )
    os.environ.setdefault(_PREALLOCATE, "false")
    return job


def _numbers(names: tuple[str, ...]) -> list[tuple[str, int]]:
    return [(name, int(os.environ[name])) for name in names if os.environ.get(name, "").isdigit()]


def available_threads(ranks: Ranks) -> int:
    """This rank's share of the node's cores, and at most OMP_NUM_THREADS."""
    node = (ranks.allows_threads and os.cpu_count()) or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        node = min(node, math.ceil(int(quota) / int(period)))
    limits = [len(own_cores()) // ranks.sharing_cores, node // ranks.local_size]
    return max(1, min(limits + [n for _, n in _numbers(_THREADS[:1]) if n]))


def _cap_threads(threads: int) -> None:
    """Cap the libraries that are loaded, and through the environment those that will be."""
    chosen = dict(_numbers(_THREADS))
    for name in _THREADS:
        os.environ[name] = str(min(chosen.get(name) or threads, threads))
    for library in ThreadpoolController().lib_controllers:
        library.set_num_threads(min(library.num_threads or threads, threads))


def local_device(backend: str, device: Any) -> Any:
    """The device for this rank: "cuda" and "gpu" get a number, by the rank within the node.

    So does None, on the backends whose default device is the first GPU.
    """
    ranks = world()
    if device is None and ranks.local_size > 1 and backend in _ON_GPU_BY_DEFAULT:
        device = "gpu" if get_backend(backend).device_count("gpu") else None
    if device not in ("cuda", "gpu") or ranks.local_size == 1:
        return device
    return f"{device}:{ranks.local_rank % max(1, get_backend(backend).device_count(device))}"
