"""Random programs against NumPy and against unfused ones; and integers, exact or refused."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flatray import lanes
from flatray.backend import backend_of
from flatray.lanes import program, schedule
from tests.lanes.programs import random_program

pytestmark = pytest.mark.usefixtures("target")
both_precisions = pytest.mark.parametrize("dtype", ["float32", "float64"])


def compare_with_numpy(seed, dtype):
    function, shared, batched, wanted = random_program(seed, dtype)
    found, error = lanes.call(function, shared, batched, lanes.machine(dtype)), np.finfo(dtype).eps
    for x, y in zip(found, wanted, strict=True):
        assert (x.shape, x.dtype.kind) == (y.shape, y.dtype.kind)
        if y.dtype.kind in "bi":
            np.testing.assert_array_equal(x, y)
        else:
            assert x.real.dtype == dtype
            np.testing.assert_allclose(x, y, rtol=0, atol=5000 * error)


@both_precisions
@settings(max_examples=30)
@given(st.integers(0, 2**32))
def test_a_random_program_equals_numpy(dtype, seed):
    compare_with_numpy(seed, dtype)


@pytest.mark.slow
@both_precisions
def test_many_random_programs(dtype):
    for seed in range(400):
        compare_with_numpy(seed, dtype)


@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_fusing_changes_no_bit(seed):
    function, *arguments, _ = random_program(seed, "float32")
    fused = lanes.call(function, *arguments, lanes.machine("float32"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schedule, "FEW", 0)
        patch.setattr(schedule, "_IN_PLACE", {"basis"})
        patch.setattr(schedule, "_RECENT", 0)
        unfused = lanes.call(lambda *x: function(*x), *arguments, lanes.machine("float32"))
    for x, y in zip(fused, unfused, strict=True):
        np.testing.assert_array_equal(x, y)


def last_program():
    return next(reversed(program._programs.values()))


def test_a_run_of_small_operations_is_one_instruction_and_repeats_nothing():
    def function(_, x):
        for _ in range(20):
            x = (3 * x + 1) % 7 + (3 * x + 1) % 5
        return x

    x = np.arange(21)
    np.testing.assert_array_equal(
        lanes.call(function, (), x, lanes.machine("float32")), function((), x)
    )
    assert len(last_program().lowered.code) == 5  # Call, load, the run, store and stop.
    assert len(last_program().lowered.tables) < 6 * 20 * 5 + 20


def test_each_call_is_checked_but_not_recorded_anew():
    recordings, machine = [], lanes.machine("float32")

    def function(factor, x):
        recordings.append(backend_of(x).dtype_name(x * 0.5))
        return x * factor + 1, x * 0.5

    for factor, top in [(3, 9), (4097, 9), (3, 4097), (4097, 4097), (-70001, 90001), (5, 5)]:
        x = np.array([0, 1, top])
        found = lanes.call(function, np.array([factor]), x, machine)
        assert found[0].tolist() == [1, factor + 1, top * factor + 1]
        assert found[1].dtype == np.float32
    assert recordings == ["float32", "float64"]
    with pytest.raises(lanes.NotRecordable, match=r"2\^53"):
        lanes.call(function, np.array([2**30 + 1]), np.array([2**30 + 1]), machine)


def test_a_position_beyond_the_mantissa_finds_its_own_entry():
    table, x = np.zeros(2**24 + 8, np.int8), np.arange(7)
    table[-8:] = range(8)

    def function(table, x):
        return backend_of(x).take(table, x + (2**24 + 1), 0)

    np.testing.assert_array_equal(lanes.call(function, table, x, lanes.machine("float32")), x + 1)
    assert program._programs.popitem()[1].machine.dtype == "float32"


@pytest.mark.parametrize(
    "function",
    [
        lambda i, x: backend_of(x).astype(x, "int64"),
        lambda i, x: backend_of(x).astype(i, "int8"),
        lambda i, x: backend_of(x).take(x, x, 0),
        lambda i, x: backend_of(x).xp.sqrt(x * 1j),
        lambda i, x: x % 0.1,
        lambda i, x: x // 2,
        lambda i, x: x & 1,
        lambda i, x: ~x,
        lambda i, x: i << i,
        lambda i, x: (i > 0) - (i > 1),
    ],
)
def test_what_would_differ_from_numpy_is_refused(function):
    with pytest.raises(lanes.NotRecordable):
        lanes.call(
            lambda _, x: function(*x), (), (np.arange(3), np.ones(3)), lanes.machine("float64")
        )


def test_large_floats_have_remainders():
    x = np.array([2.0**40 + 3, -(2.0**33) - 0.5, 2.0**70, -0.25])
    found = lanes.call(lambda _, x: x % 2, (), x, lanes.machine("float64"))
    np.testing.assert_array_equal(found, x % 2)


def test_a_subroutine_may_use_the_result_of_another():
    def function(_, x):
        call = backend_of(x).subroutine
        doubled = call(lambda x: 2 * x, x)
        return call(lambda y: y * doubled, x + 1)

    x = np.arange(40.0).reshape(4, 10)
    np.testing.assert_array_equal(
        lanes.call(function, (), x, lanes.machine("float32")), 2 * x * (x + 1)
    )


def test_shared_numbers_stay_bound_while_their_arrays_live(monkeypatch):
    copies, numbers = [], program.Program._numbers
    monkeypatch.setattr(program.Program, "_numbers", lambda *x: copies.append(0) or numbers(*x))
    functions, table = [lambda a, x, k=k: a * x + k for k in range(12)], np.array([2.0])
    for _ in range(3):
        for k, function in enumerate(functions):
            assert lanes.call(function, table, np.ones(1), lanes.machine("float32")) == 2 + k
    assert len(copies) == len(functions) and last_program()._bound
    del table
    assert not last_program()._bound
