"""On a GPU: finding the best shape of the kernel's blocks, and timing it beside the eager way."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flatray import __version__, blocks
from flatray.backend import Place
from flatray_vmc.check.speed import doped, rate_of
from flatray_vmc.execution import Batch
from flatray_vmc.execution.on_blocks import OnBlocks
from flatray_vmc.parallel import world
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.start import random_peps
from flatray_vmc.states import TNF, State

_LAST_START = 200.0
"""Seconds. No further timing begins after them."""


class System(NamedTuple):
    ansatz: str
    shape: tuple[int, int]
    bond_dim: int
    chi: int
    samples: int

    def on(self, place: Place) -> tuple[State, Hamiltonian]:
        hamiltonian = doped(self.shape)
        psi = random_peps(hamiltonian.space, bond_dim=self.bond_dim, chi=self.chi, **vars(place))
        return TNF.from_peps(psi, chi=self.chi) if self.ansatz == "TNF" else psi, hamiltonian

    def __str__(self) -> str:
        return "{}, {}x{}, D={}, chi={}".format(self.ansatz, *self.shape, self.bond_dim, self.chi)


SYSTEMS = [
    System("PEPS", (8, 8), 4, 16, 1024),
    System("PEPS", (16, 8), 8, 32, 512),
    System("TNF", (8, 8), 12, 12, 256),
]
"""The last two are the paper's. The first two stand for small and for large tensors."""


def _tuned(machine: blocks.Blocks, system: System) -> dict[blocks.Shape, float]:
    """Amplitudes per second, with each shape that runs. One that errs raises."""
    psi, rates = system.on(Place(dtype="float32"))[0], {}
    configs = psi.space.random(np.random.default_rng(0).random((system.samples, psi.space.n_sites)))
    for shape in blocks.SHAPES:
        try:
            batch = Batch(OnBlocks(psi, blocks.verify(machine.with_shape(shape))), configs)
            for _ in range(2):  # The first call records.
                begun = time.perf_counter()
                batch.log_amplitude()
        except (blocks.DeviceUnavailable, MemoryError):
            continue
        rates[shape] = len(configs) / (time.perf_counter() - begun)
    return rates


def _cell(system: System, place: Place | None, kernels: str, begun: float) -> str:
    if place is None:
        return "needs torch"
    if world().any(time.monotonic() - begun > _LAST_START):
        return "no time left"
    found = rate_of(*system.on(place), system.samples, kernels, repeats=2)
    return "out of memory" if found is None else f"{found[0]:.4g}"


def report(machine: blocks.Blocks, torch: Place | None, begun: float) -> Iterator[str]:
    """Lines of Markdown. The best shapes are kept for this device."""
    device, shapes = machine.device, []
    yield ""
    yield f"flatray {__version__} on {device} ({device.kind}, {device.driver}), in float32."
    yield ""
    yield (
        "| Amplitudes/s, by samples x workers of a block | "
        + " | ".join(map(str, blocks.SHAPES))
        + " |"
    )
    yield "|---" * (1 + len(blocks.SHAPES)) + "|"
    for system, usual in zip(SYSTEMS, machine.shapes, strict=False):
        rates = _tuned(machine, system)
        shapes.append(max(rates, key=rates.__getitem__, default=usual))
        cells = (f"{rates[x]:.4g}" if x in rates else "does not run" for x in blocks.SHAPES)
        yield f"| {system} | {' | '.join(cells)} |"
    machine.keep_shapes(shapes)
    yield ""
    yield f"Kept: {shapes[0]} for small tensors, and {shapes[1]} for large ones."
    yield ""
    yield "| Samples/s: sweep, local energy, derivatives | Batch | Our kernel | Eager torch |"
    yield "|---|---|---|---|"
    place = (device.kind == "cuda" and torch) or Place(dtype="float32")
    own = [_cell(system, place, device.kind, begun) for system in SYSTEMS]
    for system, cell in zip(SYSTEMS, own, strict=True):
        yield f"| {system} | {system.samples} | {cell} | {_cell(system, torch, 'eager', begun)} |"
