"""Budgets, the choice of a GPU and running out of its memory, on stand-ins for GPUs."""

import ctypes
import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import flatray_vmc as fv
from flatray.backend import Place, get_backend, gpus
from flatray_vmc import cli, memory
from flatray_vmc.driver import Stepper, check_memory, samples, weighted_samples
from flatray_vmc.driver.chi_check import Comparison
from flatray_vmc.execution import Batch
from flatray_vmc.execution.chunks import Chunk
from flatray_vmc.memory import Budget, MemoryBudgetError, OnBoth, OnHost
from flatray_vmc.optimizers import Optimizer
from flatray_vmc.parallel import Ranks, launch
from flatray_vmc.sampling import Sampling
from flatray_vmc.start import random_peps, tensors
from tests.vmc.run.support import assert_same_run, run, write_tiny

GIB = 2**30
H = fv.heisenberg(fv.Square((4, 4)))

pytestmark = pytest.mark.filterwarnings("ignore::flatray_vmc.SamplingWarning")


def on_a_node(monkeypatch, cards, host=64 * GIB, card=80 * GIB):
    """Rank 0 of a node on which each rank sees one GPU: that of its entry in `cards`."""
    ranks = Ranks()
    ranks.local_size = len(cards)
    ranks.collect = lambda x: list(cards) if isinstance(x, str) else [x] * len(cards)
    backend = type(get_backend("numpy"))
    monkeypatch.setattr(backend, "device_memory", lambda *_: card)
    monkeypatch.setattr(backend, "device_count", lambda *_: 1)
    monkeypatch.setattr(memory, "world", lambda: ranks)
    monkeypatch.setattr(memory, "_node_memory", lambda: host)


@pytest.mark.parametrize(("cards", "budget"), [("abcd", 60), ("aabb", 30), ("aaaa", 15)])
def test_a_card_is_divided_among_just_the_ranks_that_use_it(monkeypatch, cards, budget):
    on_a_node(monkeypatch, cards)
    assert Budget(None, Place()).total == budget * GIB


def test_the_host_and_the_gpu_have_a_budget_each(monkeypatch):
    on_a_node(monkeypatch, "abcd")
    Budget(None, Place()).require({"rows": 58 * GIB, "matrix": OnHost(11 * GIB)})
    Budget("1GiB", Place()).require({"matrix": OnHost(11 * GIB)})
    with pytest.raises(MemoryBudgetError, match=r"on the GPU.*60 GiB.*is rows.*compute.memory"):
        Budget(None, Place()).require({"rows": 58 * GIB, "panel": OnBoth(3 * GIB)})
    with pytest.raises(MemoryBudgetError, match=r"on the host.*12 GiB.*is matrix.*host memory"):
        Budget(None, Place()).require({"matrix": OnHost(10 * GIB), "panel": OnBoth(3 * GIB)})


def test_the_solvers_matrix_counts_on_the_host_and_the_derivatives_on_the_gpu(monkeypatch):
    psi, options = random_peps(H.space, bond_dim=8), Sampling(samples=16384)
    on_a_node(monkeypatch, "a", host=GIB)
    assert Stepper(psi, H, options, Optimizer()).plan.solver == "iterative"
    with pytest.raises(MemoryBudgetError, match=r"on the host.*iterative"):
        check_memory(psi, H, options, Optimizer(solver="samples"))
    on_a_node(monkeypatch, "a", card=3 * GIB)
    assert Stepper(psi, H, options, Optimizer()).plan.solver == "samples"
    on_a_node(monkeypatch, "a", card=GIB)
    with pytest.raises(MemoryBudgetError, match=r"on the GPU.*derivatives"):
        check_memory(psi, H, options, Optimizer())


def test_cards_are_told_apart_by_the_driver_or_else_by_the_environment(monkeypatch):
    def driver(first):
        def get(device, number):
            device._obj.value = number
            return 0

        def uuid(buffer, device):
            buffer.raw = bytes([first + device.value]) * 16
            return 0

        return lambda name: SimpleNamespace(cuDeviceGet=get, cuDeviceGetUuid_v2=uuid)

    # As torch, CuPy and JAX number theirs.
    second = [{"index": 1}, {"id": 1}, {"local_hardware_id": 1, "id": 5}]
    monkeypatch.setattr(ctypes, "CDLL", driver(0))
    (name,) = {gpus.card_of(SimpleNamespace(**x)) for x in second}
    assert gpus.card_of(SimpleNamespace(index=0)) != name
    monkeypatch.setattr(ctypes, "CDLL", driver(1))
    assert gpus.card_of(SimpleNamespace(index=0)) == name
    monkeypatch.setattr(ctypes, "CDLL", lambda name: None)
    names = set()
    for visible, number in itertools.product("01", (0, 1, 1)):
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
        names.add(gpus.card_of(SimpleNamespace(index=number)))
    assert len(names) == 4


@pytest.mark.parametrize(
    ("backend", "count", "device"),
    [
        ("jax", 4, "gpu:2"),
        ("cupy", 4, "gpu:2"),
        ("cupy", 1, "gpu:0"),
        ("jax", 0, None),
        ("torch", 4, None),
    ],
)
def test_ranks_take_different_gpus_by_default(monkeypatch, backend, count, device):
    monkeypatch.setattr(launch, "world", lambda: SimpleNamespace(local_rank=2, local_size=4))
    seen = SimpleNamespace(device_count=lambda _: count)
    monkeypatch.setattr(launch, "get_backend", lambda _: seen)
    assert launch.local_device(backend, None) == device
    assert launch.local_device(backend, "cpu") == "cpu"
    assert tensors.checked_place(H, "numpy", None, "cuda").device == f"cuda:{2 % max(1, count)}"


def errors():
    import jax
    import torch

    return [
        torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB."),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
        jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Failed to allocate request for 2GiB"),
        ValueError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 24 bytes."),
        MemoryError("Out of memory allocating 2 bytes."),  # CuPy's class derives from it.
    ]


def test_each_librarys_error_is_recognised_and_no_other():
    import torch

    assert all(map(gpus.is_out_of_memory, errors()))
    with pytest.raises(RuntimeError) as real:
        torch.empty(2**60, dtype=torch.uint8)
    assert gpus.is_out_of_memory(real.value)
    others = RuntimeError("an illegal memory access"), ValueError("The key 'out of memory' is bad.")
    assert not any(map(gpus.is_out_of_memory, others))


def no_memory():
    raise RuntimeError("CUDA out of memory. Tried to allocate 2.00 GiB.")


def test_a_chunk_that_runs_out_of_memory_is_halved_and_counts_once(monkeypatch):
    psi = random_peps(H.space, bond_dim=2, chi=1, dtype="float64")
    options = {"samples": 140, "walkers": 35, "burn_in": 1, "threads": 1}

    def numbers():
        measured = fv.measure(psi, H, observables={"H": H}, **options)
        found = measured.mean, measured.observables["H"].error, measured.chi_check.difference
        return np.hstack([*found, fv.optimize(psi, H, steps=2, **options).state.parameters])

    expected, add, norms = numbers(), Comparison.add, weighted_samples._squared_norms
    calls = itertools.count()

    def late(self, batch, chunk, position, *rest):
        """After the sums of this sample and of two before it have changed."""
        if position == 2 and chunk.size > 10:
            no_memory()
        add(self, batch, chunk, position, *rest)

    monkeypatch.setattr(Comparison, "add", late)
    monkeypatch.setattr(
        weighted_samples,
        "_squared_norms",
        lambda *x: no_memory() if next(calls) == 2 else norms(*x),
    )
    with pytest.warns(RuntimeWarning, match="Memory ran out") as said:
        np.testing.assert_allclose(numbers(), expected, rtol=1e-9, atol=1e-12)
    sizes = [str(x.message).split("have ")[1][:2] for x in said if x.category is RuntimeWarning]
    assert sizes == ["18", "9.", "18"]


def test_a_padded_chunk_is_cut_into_parts_of_one_shape():
    parts = Chunk(range(10, 15), slice(2, 7), 6).cut(3, padded=True)
    assert parts == [Chunk(range(10, 13), slice(2, 5), 3), Chunk(range(13, 15), slice(5, 7), 3)]


@pytest.mark.parametrize(("owner", "name"), [(samples, "natural_update"), (Batch, "run")])
@pytest.mark.slow
def test_a_run_that_cannot_go_on_saves_and_says_what_to_change(tmp_path, monkeypatch, owner, name):
    tiny, step = write_tiny(tmp_path), Stepper.step
    with monkeypatch.context() as patch:

        def failing(self):
            if self.steps == 3:
                patch.setattr(owner, name, lambda *_, **__: no_memory())
            return step(self)

        patch.setattr(Stepper, "step", failing)
        said = []
        patch.setattr(cli, "_complain", said.append)
        with pytest.raises(SystemExit, match="1"):
            run(tiny, tmp_path / "cut", "compute.checkpoint_interval=1h")
    assert "Lower compute.memory" in said[0] and "2.00 GiB" in said[0]
    assert "after step 3" in run(tiny, tmp_path / "cut").out
    run(tiny, tmp_path / "whole")
    assert_same_run(tmp_path / "cut", tmp_path / "whole")
