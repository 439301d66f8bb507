"""`flatray-vmc check --speed`: samples per second of one rank, by the size of the batch."""

import platform
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from flatray import __version__
from flatray.backend import Place
from flatray.backend.gpus import is_out_of_memory
from flatray_vmc.execution import Batch
from flatray_vmc.execution.chunks import Chunk, Chunking
from flatray_vmc.memory import MemoryBudgetError
from flatray_vmc.parallel import world
from flatray_vmc.physics import Hamiltonian, Square, hubbard
from flatray_vmc.sampling import MarkovChains, Sampling
from flatray_vmc.sampling.streams import Purpose, Stream
from flatray_vmc.start import random_peps
from flatray_vmc.states import State

_EDGE, _BOND_DIM, _CHI = 8, 4, 16
_BATCHES = (16, 64, 256, 1024, 4096, 16384)
_LONGEST_SECONDS = 3.0
"""No larger batch follows one that takes longer, unless it was far better than the last."""


def table(places: Sequence[Place]) -> Iterator[str]:
    """Lines of Markdown. Under MPI all ranks work at once, and the slowest counts."""
    hamiltonian = doped((_EDGE, _EDGE))
    yield ""
    yield (
        f"flatray {__version__}, {platform.system()} {platform.machine()}, "
        f"{world().size} rank{'s' * (world().size > 1)} at once. {_EDGE}x{_EDGE} Hubbard model, "
        f"random PEPS, D={_BOND_DIM}, chi={_CHI}, float32. A sample is a sweep, a local energy and "
        "its derivatives, on one thread or one GPU."
    )
    yield ""
    yield "| Backend | Device | Kernels | Samples/s per rank | Best batch | Samples/s by batch |"
    yield "|---|---|---|---|---|---|"
    for place in places:
        where = {"backend": place.backend, "dtype": place.dtype, "device": place.device}
        psi = random_peps(hamiltonian.space, bond_dim=_BOND_DIM, chi=_CHI, **where)
        rates, kernels = _rates(psi, hamiltonian)
        best = max(rates, key=rates.__getitem__, default=None)
        found = "out of memory | " if best is None else f"{rates[best]:.4g} | {best}"
        every = ", ".join(f"{size}: {rate:.4g}" for size, rate in rates.items())
        yield f"| {place.backend} | {place.device or 'cpu'} | {kernels} | {found} | {every} |"


def doped(shape: tuple[int, int]) -> Hamiltonian:
    each = shape[0] * shape[1] * 7 // 16
    return hubbard(Square(shape), U=8.0, n_up=each, n_down=each)


def rate_of(
    psi: State, hamiltonian: Hamiltonian, size: int, kernels: Any = "auto", repeats: int = 3
) -> tuple[float, str] | None:
    """Samples per second in a batch of this size, and the kernels; or None if it does not fit."""
    options = Sampling(samples=size * world().size, threads=1, kernels=kernels)
    sampler = MarkovChains(psi, hamiltonian, options, 1)
    per_walker = sampler.bytes_of(psi, derivatives=True)
    try:
        sampler.fit(per_walker, {"the batch": size * per_walker}, psi)
        sampler.chunking = Chunking((Chunk(sampler.own, slice(0, size), size),), 1, False, size)
        # The first call records or compiles.
        seconds = min(_seconds(sampler, psi) for _ in range(repeats))
    except Exception as error:
        if isinstance(error, MemoryBudgetError) or (world().size == 1 and is_out_of_memory(error)):
            return None
        raise
    if world().any(sampler.chunking.size < size):  # Memory ran out, and the batch was cut.
        return None
    return size / seconds, sampler.executor(psi).name


def _rates(psi: State, hamiltonian: Hamiltonian) -> tuple[dict[int, float], str]:
    rates: dict[int, float] = {}
    kernels, last = "", 0.0
    for size in _BATCHES:
        if (found := rate_of(psi, hamiltonian, size)) is None:
            break
        rates[size], kernels = found
        if size / rates[size] > _LONGEST_SECONDS and rates[size] < 1.5 * last:
            break
        last = rates[size]
    return rates, kernels


def _seconds(sampler: MarkovChains, psi: State) -> float:
    def visit(batch: Batch, chunk: Chunk, position: int) -> np.ndarray:
        return np.isfinite(sampler.local_energies(batch, True).values[:, 0])

    configs, begun = sampler.start(psi, None, 0), time.perf_counter()
    sampler.advance(psi, configs, Stream(0, Purpose.OPTIMIZE), range(1), visit, jumps=False)
    return max(world().collect(time.perf_counter() - begun))
