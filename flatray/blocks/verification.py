"""Comparing a device with the CPU before its first use, since drivers do miscompile."""

from typing import Any

import numpy as np

from flatray import lanes
from flatray.backend import backend_of
from flatray.blocks.device import DeviceUnavailable, WrongResults
from flatray.blocks.machine import Blocks
from flatray.blocks.program import call
from flatray.lanes.traced import REAL, new

_SAMPLES = 9


def _doubled(x: Any) -> Any:
    return x + x


def every_instruction(shared: Any, batched: Any) -> list[Any]:
    """All are well conditioned, and no decision hangs on a rounding."""
    (weights, table), (x, tall, z, k) = shared, batched
    backend, xp = backend_of(x), backend_of(x).xp
    basis: Any = backend.own_basis
    flat, one = backend.reshape(x, (len(x), -1)), x[:, 0, :2]
    square = xp.matmul(xp.matrix_transpose(q := basis(x[:, :, :5])), x[:, :, :5])
    found = [q, basis(tall), basis(z), new("invert", square.shape, REAL, (square,))]
    found += [xp.matmul(x[:, :m, :d], x[:, :d, :n]) for m, d, n in [(35, 35, 33), (35, 3, 35)]]
    found += [xp.matmul(x[:, :m, :3], x[:, :3, :m]) for m in (3, 17, 23)]
    found += [xp.matmul(x[:, :3, :7], weights), x[:, :7, :6] * weights, backend.largest(flat)]
    found += [xp.matmul(flat[:, None, :], flat[:, :, None]), xp.sum(x, axis=1)]
    rows = backend.reshape(k, (-1,)) % 7
    found += [backend.reshape(xp.take(y, rows, axis=0), (len(x), -1)) for y in (table, x[0])]
    found += [xp.take(table[:, :1], k[:, 0] % 5, axis=0), backend.subroutine(_doubled, x[:, 1])]
    for y, n in ((x[:, 2], k), (one, k[:, :1])):
        found += [
            xp.exp(1j * y),
            xp.tanh(y) / 3,
            xp.log(xp.sqrt(abs(y) + 1)),
            xp.where(y < 0, y, 2),
        ]
        found += [n // 7, n % -5, n & 6, n | 9, n ^ 5, n == 3, n != 4, (n <= 9) | (n > 50), n - 2]
    return found


def arguments(dtype: str, samples: int = _SAMPLES) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)

    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=shape).astype(dtype)

    z, k = normal(samples, 9, 3) + 1j * normal(samples, 9, 3), rng.integers(-99, 99, (samples, 6))
    return (normal(7, 6), normal(7, 9)), (normal(samples, 35, 35), normal(samples, 2100, 4), z, k)


def _largest_error(machine: Blocks) -> float:
    given = every_instruction, *arguments(machine.dtype)
    pairs = [
        *zip(call(*given, machine), lanes.call(*given, lanes.machine(machine.dtype)), strict=True)
    ]
    x, groups = given[2][1].reshape(-1, 40)[:70], np.arange(70) % 3
    expected = x @ x.T * (groups[:, None] == groups)
    pairs.append((np.tril(machine.overlaps([(x, groups)])), np.tril(expected)))
    return np.max([abs(1.0 * a - b).max() / (1 + abs(1.0 * b).max()) for a, b in pairs])


def verify(machine: Blocks) -> Blocks:
    """Raises `DeviceUnavailable` if the kernel does not run, and `WrongResults` if it errs."""
    for shape in machine.shapes:
        if shape not in machine.verified:
            machine.verified[shape] = _fault(machine.with_shape(shape))
        if fault := machine.verified[shape]:
            raise fault
    machine.check = verify
    return machine


def _fault(machine: Blocks) -> Exception | None:
    try:
        error = _largest_error(machine)
    except DeviceUnavailable as fault:
        return fault
    except lanes.NotRecordable:  # It has made up a row number.
        error = np.inf
    except (RuntimeError, MemoryError) as fault:
        return DeviceUnavailable(f"the kernel does not run on {machine.device}: {fault}")
    if error <= 500 * np.finfo(machine.dtype).eps:
        return None
    return WrongResults(
        f"{machine.device} gives other numbers than the CPU, by {error:.1g} in {machine.dtype}. "
        f"Its driver ({machine.device.driver}) miscompiles our kernel, so update it. Until then "
        "use kernels='eager', or the CPU. Please report this with `flatray-vmc check`."
    )
