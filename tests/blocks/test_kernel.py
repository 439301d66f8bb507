"""The GPU's kernel under OpenCL, held to all that the CPU's kernels are held to."""

# ruff: noqa: F401
import numpy as np
import pytest

from flatray import blocks, lanes
from flatray.blocks import verification
from flatray.blocks.source import OPERATIONS
from flatray.lanes import namespace as xp
from flatray.lanes import program
from tests.lanes.test_operations import (
    normal,
    test_a_basis_holds_the_columns_and_is_orthonormal,
    test_a_product_with_a_shared_matrix,
    test_a_row_out_of_range_is_an_error,
    test_arithmetic_and_look_ups,
    test_contraction,
    test_log_and_exp_over_the_whole_range,
    test_products_of_any_size,
    test_running_backwards_equals_finite_differences,
    test_subroutines_are_recorded_once_and_do_not_disturb_each_other,
    test_tanh_and_the_complex_exponential,
)
from tests.lanes.test_programs import (
    test_a_position_beyond_the_mantissa_finds_its_own_entry,
    test_a_random_program_equals_numpy,
    test_a_subroutine_may_use_the_result_of_another,
    test_large_floats_have_remainders,
    test_many_random_programs,
)
from tests.reference.gpus import opencl

SHAPES = [(4, 64), *(pytest.param(x, marks=pytest.mark.slow) for x in [(1, 1), (1, 256), (8, 32)])]


@pytest.fixture(scope="module", params=SHAPES, ids=str, autouse=True)
def shape(request):
    """The imported tests call `lanes.call`."""

    def call(function, shared, batched, machine, kind=None):
        if kind:
            return program.call(function, shared, batched, machine, kind)
        return blocks.call(function, shared, batched, opencl(machine.dtype, request.param))

    opencl()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lanes, "call", call)
        yield request.param


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize(("m", "k", "n"), [(61, 37, 35), (130, 5, 70), (8, 300, 9), (260, 9, 8)])
def test_staged_products(shape, dtype, m, k, n):
    rng, machine = np.random.default_rng(0), opencl(np.finfo(dtype).dtype.name, shape)
    a, b = normal(rng, dtype, 5, 2, m, k), normal(rng, dtype, 5, 2, n, k)
    found = blocks.call(
        lambda _, x: xp.matmul(x[0], xp.matrix_transpose(x[1])), (), (a, b), machine
    )
    code = next(reversed(program._programs.values())).for_blocks.code
    assert OPERATIONS.index("staged_product") in code[:, 0]
    np.testing.assert_allclose(found, a @ b.mT, atol=300 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("m", [6, 40, 700])
def test_a_basis_of_columns_that_are_graded_or_dependent(shape, dtype, m):
    rng = np.random.default_rng(0)
    x = normal(rng, dtype, 6, m, 8) * 10.0 ** -np.arange(8, dtype="float32")
    x = x @ normal(rng, dtype, 6, 8, 8)
    x[1, :, 3], x[2, 2:], x[3], x[4] = x[1, :, 1], 0, 1, x[4] * 1e-25
    q = blocks.call(lambda _, x: xp.basis(x), (), x, opencl("float32", shape))
    gram = q.conj().mT @ q
    np.testing.assert_allclose(gram, np.rint(gram.real) * np.eye(8), atol=3e-6)
    sizes = abs(x).max(axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(q @ (q.conj().mT @ (x / sizes)), x / sizes, atol=2e-5)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_overlaps_within_groups(shape, dtype):
    rng = np.random.default_rng(0)
    parts = [(normal(rng, dtype, 131, n), rng.integers(0, 3, 131)) for n in (1, 16, 37)]
    expected = sum(x @ x.conj().T * (groups[:, None] == groups) for x, groups in parts)
    parts.append((x := normal(rng, dtype, 131, 9), None))
    found = opencl(np.finfo(dtype).dtype.name, shape).overlaps(parts)
    error = 200 * np.finfo(dtype).eps
    np.testing.assert_allclose(np.tril(found), np.tril(expected + x @ x.conj().T), atol=error)


def test_short_launches_and_little_memory_change_no_bit(shape, monkeypatch):
    machine, launches = opencl("float32", shape), []
    given = verification.every_instruction, *verification.arguments("float32"), machine
    whole, launch = blocks.call(*given), machine.device.launch
    lowered = next(reversed(program._programs.values())).for_blocks
    monkeypatch.setattr(machine.device, "launch", lambda *x: launches.append(x[-1]) or launch(*x))
    monkeypatch.setattr(machine, "_rate", 1e-30)
    monkeypatch.setattr(machine.device, "memory", 2 * 4 * lowered.scratch * shape[0])
    for x, y in zip(blocks.call(*given), whole, strict=True):
        np.testing.assert_array_equal(x, y)
    assert len({x[1] for x in launches}) == -(-9 // shape[0])
    assert len({x[3] for x in launches}) == len(lowered.phases)
    monkeypatch.setattr(machine.device, "memory", 2**10)
    with pytest.raises(MemoryError, match=r"too little memory.*Lower chi"):
        blocks.call(*given)
