"""Calling a function through its recording, on a device."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from flatray import lanes
from flatray.backend import Array, backend_of
from flatray.blocks.device import DeviceUnavailable
from flatray.blocks.lowering import is_large, lowered
from flatray.blocks.machine import Blocks
from flatray.lanes.program import OnDevice, Program
from flatray.lanes.schedule import Schedule
from flatray.lanes.tables import packed


class BlockProgram(Program):
    """If an argument is `OnDevice`, the kernel reads and writes arrays of its library, in the order
    of that library's stream. Otherwise the rows are copied there and back."""

    machine: Blocks  # type: ignore[assignment]

    def _lower(self, schedule: Schedule) -> None:
        machine = self.machine
        self.shape = machine.shapes[is_large(schedule)]
        self.for_blocks = lowered(schedule, self.shape, machine.dtype)
        with machine.working():
            self._fixed = list(map(machine.device.upload, self.for_blocks[:3]))

    def _numbers(self, floats: list[np.ndarray]) -> Any:
        machine = self.machine
        with machine.working():
            return machine.device.upload(packed(self.for_blocks.pool, floats, machine.dtype))

    def in_double(self) -> Any:
        try:
            return self.machine.in_double()
        except DeviceUnavailable as error:
            raise lanes.NotRecordable(f"An integer may reach 2^24, and {error}.") from error

    def _outputs(self, numbers: Any, rows: Sequence[Any]) -> Array:
        machine, device, count = self.machine, self.machine.device, rows[0].shape[0]
        itemsize, width = np.dtype(machine.dtype).itemsize, self.shape.lanes
        per_block = self.for_blocks.scratch * width * itemsize
        if not (fitting := min(device.largest_buffer, device.memory // 2) // per_block):
            raise MemoryError(
                f"{device} has too little memory: {width} samples take {per_block >> 20} MiB. "
                "Lower chi or the bond dimension, or use the CPU."
            )
        fitting = min(fitting, machine.most_blocks(self.for_blocks, self.shape))
        size = min(fitting, -(-count // width)) * per_block

        def run(*buffers: Any) -> None:
            for first in range(0, count, fitting * width):
                samples = range(count)[first : first + fitting * width]
                given = [*self._fixed, numbers, *buffers]
                if not machine.run(self.for_blocks, self.shape, given, samples):
                    raise lanes.NotRecordable(self.STRAY)

        if not isinstance(rows[0], OnDevice):
            outputs = np.empty((count, self.width), machine.dtype)
            with machine.working():
                there = device.allocate(outputs.nbytes)
                run(device.upload(self._inputs(rows)), there, machine.scratch(size))
                return device.download(there, outputs)
        backend = backend_of(like := rows[0].array)
        if machine.dtype == "float64" and not backend.has_double:
            raise lanes.NotRecordable("An integer may reach 2^24, and 64-bit types are off.")
        inputs = [backend.reshape(backend.astype(like, machine.dtype), (count, -1))]
        inputs += [backend.like(self._inputs(rows[1:]), like)] if rows[1:] else []
        outputs = backend.empty((count, self.width), like, machine.dtype)
        scratch = backend.empty((size // itemsize,), like, machine.dtype)
        joined = backend.reshape(backend.xp.concat(inputs, axis=1), (-1,))  # So it lies by rows.
        addresses = list(map(backend.address, (joined, outputs, scratch)))
        with machine.working(backend.stream(like)):
            run(*addresses)
        return outputs


def call(function: Callable[[Any, Any], Any], shared: Any, batched: Any, machine: Blocks) -> Any:
    """As `flatray.lanes.call`. The first of the `batched` arrays may be `OnDevice`."""
    return lanes.call(function, shared, batched, machine, BlockProgram)
