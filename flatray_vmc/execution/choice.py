"""The one place that decides how a state's walks are run."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from flatray import blocks, lanes
from flatray.backend import backend_of
from flatray_vmc.execution.compiled import Compiled, say_once
from flatray_vmc.execution.executor import Amplitudes, Executor
from flatray_vmc.execution.on_blocks import OnBlocks, ResidentOnBlocks
from flatray_vmc.execution.resident import Resident
from flatray_vmc.memory import MemoryBudgetError, own_budget
from flatray_vmc.parallel import world
from flatray_vmc.validation import one_of
from flatray_vmc.wavefunction import State

Kernels: TypeAlias = Literal["auto", "compiled", "eager", "cuda", "opencl"]
KERNELS = get_args(Kernels)


def choose_executor(psi: State, kernels: str, fitting: int | None = None) -> Executor:
    """For the option `kernels`, if the budget holds so many walkers. Its `reason` says why."""
    on_cpu, insists = psi.amplitude_place.on_cpu, one_of("kernels", kernels, KERNELS) != "auto"
    gpu, precision = backend_of(psi.parameters).cuda_device(psi.parameters), psi.working_dtype
    precision = np.finfo(precision).dtype.name
    is_program = not psi.unrecordable and psi.screening_state is None
    if str(psi.amplitude_place.device).startswith("mps"):
        raise ValueError(
            "torch has no double precision on Apple's GPU, which the statistics need. Keep the "
            "state on the CPU, and use kernels='opencl' for that GPU."
        )
    error: type[ValueError] = ValueError
    advice = "Use kernels='auto'."
    if kernels == "eager":
        reason, insists = "as asked", False
    elif psi.unrecordable:
        reason = f"{psi.unrecordable} cannot be recorded"
    elif kernels in blocks.KINDS or (gpu is not None and is_program and not insists):
        kind, number = ("opencl", None) if kernels == "opencl" else ("cuda", gpu)
        try:
            device = blocks.verify(blocks.machine(kind, precision, number, world().local_rank))
        except blocks.DeviceUnavailable as fault:
            reason, advice = str(fault), "Or choose other kernels."
            if not insists:
                say_once(f"The GPU runs eagerly, and so slowly, as {reason}.")
        else:
            if number is not None and is_program:
                return ResidentOnBlocks(psi, device, insists)
            return OnBlocks(psi, device)
    elif not on_cpu:
        reason = "the state is not on the CPU"
    else:
        try:
            machine = lanes.machine(precision)
        except lanes.CompilerUnavailable as fault:
            reason = f"the kernels cannot be compiled here: {fault}"
            advice = "Install llvmlite, or choose kernels='eager'."
            if not insists:
                say_once(f"The work runs slowly, as {reason}. {advice}")
        else:
            if fitting is None or machine.lanes <= fitting:
                return Compiled(psi, machine, insists)
            reason, error = f"the budget does not hold {machine.lanes} walkers", MemoryBudgetError
            advice = "Use kernels='auto', or raise `memory` (compute.memory in a run file)."
    if insists:
        raise error(f"kernels={kernels!r} cannot run this state, as {reason}. {advice}")
    is_apart = backend_of(psi.parameters).compiles or not on_cpu
    return (Resident if is_apart and is_program else Executor)(psi, reason)


def log_amplitudes(psi: State, configs: Any, kernels: str, memory: int | str | None) -> Amplitudes:
    """`log_amplitude` within the budget, on the state's backend. One rank may call it alone."""
    configs, backend = psi.space.check(configs), backend_of(psi.parameters)
    if kernels == "auto" and not backend.on_host:  # So that torch and JAX can differentiate it.
        kernels = "eager"
    spare = own_budget(memory, psi.amplitude_place) - psi.bytes_of_tables
    fitting = max(1, spare // psi.bytes_for_changes([(0,)], derivatives=False))
    executor = choose_executor(psi, kernels, fitting)
    if not len(configs):
        return psi.parameters[:0], backend.xp.abs(psi.parameters[:0])
    return zero_outside(psi, configs, lambda inside: executor.amplitudes_of(inside, fitting))


def zero_outside(
    psi: State, configs: np.ndarray, amplitudes: Callable[[np.ndarray], Amplitudes]
) -> Amplitudes:
    """A state is projected on its sector, and `amplitudes` gets no configuration outside it.

    While the particle numbers are only a guess, any sector may yet become the state's.
    """
    space = psi.space
    if not space.fixed or psi.guessed_filling or (inside := space.contains(configs)).all():
        return amplitudes(configs)
    stand_in = configs[inside][:1] if inside.any() else space.example
    phase, log_abs = amplitudes(np.where(inside[:, None], configs, stand_in))
    xp, inside = backend_of(log_abs).xp, backend_of(log_abs).like(inside, log_abs)
    nothing = xp.zeros_like(phase), xp.full_like(log_abs, -np.inf)
    return xp.where(inside, phase, nothing[0]), xp.where(inside, log_abs, nothing[1])
