"""What every executor owes its callers, held to whole amplitudes and dense matrices."""

import contextlib
import tracemalloc

import numpy as np
import pytest

import flatray_vmc as fv
from flatray import lanes
from flatray.backend import to_numpy
from flatray.lanes import program
from flatray_vmc.execution import Batch, Executor, choose_executor
from flatray_vmc.execution.compiled import Compiled, say_once
from flatray_vmc.execution.on_blocks import OnBlocks, ResidentOnBlocks
from flatray_vmc.execution.resident import Resident
from flatray_vmc.memory import MemoryBudgetError
from flatray_vmc.sampling.local import LocalValues
from flatray_vmc.sampling.moves import MetropolisRule
from flatray_vmc.start import random_peps
from tests.reference.gpus import on_nvidia, opencl, torch_as_gpu
from tests.vmc.states.cases import amplitudes, case, dense_derivatives, moved, random_configs

KINDS = {
    "numpy": ("numpy", "eager", Executor),
    "torch": ("torch", "eager", Executor),
    "lanes": ("numpy", "compiled", Compiled),
    "lanes for torch": ("torch", "auto", Compiled),
    "another gpu": ("torch", "auto", Resident),
    "jax": ("jax", "eager", Resident),
    "opencl": ("numpy", "opencl", OnBlocks),
    "opencl for torch": ("torch", "opencl", OnBlocks),
    "cuda": ("torch", "auto", ResidentOnBlocks),
    "cuda for jax": ("jax", "cuda", ResidentOnBlocks),
}


def hubbard(t=1.0, U=4.0):
    return fv.hubbard(fv.Square((2, 3)), t=t, U=U, n_up=2, n_down=1)


def state():
    return random_peps(hubbard().space, bond_dim=2, dtype="float64")


@pytest.fixture(params=[pytest.param(x, marks=[pytest.mark.slow] * ("jax" in x)) for x in KINDS])
def batch_of(request):
    backend, kernels, kind = KINDS[request.param]

    def make(psi, configs):
        executor = choose_executor(moved(psi, backend), kernels)
        assert type(executor) is kind
        return Batch(executor, configs, size=4)

    with contextlib.ExitStack() as stack:
        if kind is OnBlocks:
            opencl()
        elif kind is ResidentOnBlocks or "gpu" in request.param:
            stack.enter_context(torch_as_gpu() if kind is Resident else on_nvidia(backend))
        yield make


def test_signed_amplitudes_and_derivatives(batch_of):
    psi = state()
    batch = batch_of(psi, configs := random_configs(psi.space, 7))
    phase, log_abs = map(to_numpy, batch.log_amplitude())
    np.testing.assert_allclose(phase * np.exp(log_abs), amplitudes(psi, configs), rtol=1e-9)
    step = 1e-6 * np.random.default_rng(0).normal(size=psi.parameters.shape)
    ends = [amplitudes(psi.with_parameters(psi.parameters + x), configs) for x in (step, -step)]
    slices = [s._replace(choice=to_numpy(s.choice)) for s in batch.derivatives()]
    slopes = (ends[0] - ends[1]) / 2 / amplitudes(psi, configs)
    np.testing.assert_allclose(dense_derivatives(slices) @ step, slopes, rtol=1e-5)


def test_local_energies_follow_the_couplings(batch_of):
    psi = state()
    every = psi.space.enumerate()
    vector, rows = amplitudes(psi, every), np.arange(0, len(every), 13)
    for H in (hubbard(), hubbard(0.3, 7.0), hubbard(-2.0, 1.0)):
        diagonal, connections = H.connections(every[rows])
        wanted = diagonal * vector[rows]
        for sites, slots, weights in connections:
            for states, weight in zip(slots, weights, strict=True):
                new = every[rows]
                new[:, list(sites)] = states
                wanted = wanted + weight * amplitudes(psi, new)
        found = LocalValues(H)(batch_of(psi, every[rows])).values[:, 0]
        np.testing.assert_allclose(found, wanted / vector[rows], rtol=1e-8)


def test_the_same_chains(batch_of):
    psi, rule = state(), MetropolisRule(hubbard())
    configs, rng = random_configs(psi.space, 7), np.random.default_rng(0)
    ours, plain = batch_of(psi, configs), Batch(Executor(psi, ""), configs)
    for uniforms in rng.random((3, len(configs), len(rule.groups))):
        counts = [to_numpy(rule.sweep(x, rule.proposals(configs), uniforms)) for x in (ours, plain)]
        np.testing.assert_array_equal(*counts)
    np.testing.assert_array_equal(ours.configs, plain.configs)
    assert (ours.configs != configs).any()


@pytest.mark.filterwarnings("ignore::flatray_vmc.SamplingWarning")
def test_a_scan_records_once():
    psi, options = state(), {"steps": 1, "samples": 16, "burn_in": 1}
    fv.optimize(psi, hubbard(), **options)
    recorded = set(program._programs)
    energy = fv.optimize(psi, H := hubbard(0.7, 5.0), **options).history[0].energy
    assert set(program._programs) == recorded
    assert energy == pytest.approx(
        fv.optimize(psi, H, kernels="eager", **options).history[0].energy
    )


def test_the_choice_says_why():
    psi = state()
    assert "as asked" in repr(choose_executor(psi, "eager"))
    assert "budget" in choose_executor(psi, "auto", fitting=1).reason
    assert "svd" in choose_executor(case("tnf-svd")[0], "auto").reason
    with pytest.raises(MemoryBudgetError, match="raise `memory`"):
        choose_executor(psi, "compiled", fitting=1)


def test_a_task_that_refuses_the_recorder_runs_eagerly_unless_compiled_is_asked_for():
    def task(walk, shared, batched):
        if not isinstance(walk.like, np.ndarray):
            raise lanes.NotRecordable("Too large.")
        return walk.log_amplitude()[1]

    psi = state()
    configs = random_configs(psi.space, 3)
    say_once.cache_clear()
    with pytest.warns(RuntimeWarning, match="runs eagerly.*Too large"):
        found = Batch(choose_executor(psi, "auto"), configs).run(task)
    np.testing.assert_allclose(found, psi.log_amplitude(configs)[1])
    with pytest.raises(ValueError, match="Too large"):
        Batch(choose_executor(psi, "compiled"), configs).run(task)


@pytest.mark.parametrize("wrap", [lambda x: x, fv.Jastrow])
def test_amplitudes_keep_to_the_budget(wrap):
    space = fv.heisenberg(fv.Square((4, 4))).space
    psi, configs = wrap(random_peps(space, bond_dim=6, symmetry=1)), random_configs(space, 32)
    wanted, peaks = psi.log_amplitude(configs, kernels="eager"), []
    few = 2 * (psi.bytes_of_tables + 2 * psi.bytes_per_walker(derivatives=False))
    psi.log_amplitude(configs[:1], memory=few)  # Loads the interpreter, which is not counted.
    for memory in (None, few):
        tracemalloc.start()
        found = psi.log_amplitude(configs, kernels="auto" if memory else "eager", memory=memory)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        np.testing.assert_allclose(found, wanted, rtol=1e-3)
    assert peaks[1] < min(few, peaks[0] / 4)
    with pytest.raises(MemoryBudgetError):
        psi.log_amplitude(configs, kernels="compiled", memory=few)
