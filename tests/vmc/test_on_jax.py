"""JAX runs a walk as compiled pieces of its trace, which like sites share."""

import gc
import weakref

import numpy as np
import pytest

import flatray_vmc as fv
from flatray import replay
from flatray.backend import Place, get_backend
from flatray_vmc.sampling.local import LocalValues
from flatray_vmc.start import random_peps
from tests.vmc.local import batch
from tests.vmc.test_on_device import ANSATZES, optimised, system

pytestmark = pytest.mark.filterwarnings("ignore::flatray_vmc.SamplingWarning")


def on_jax(psi):
    return psi.with_parameters(Place("jax", psi.parameters.dtype.name).put(psi.parameters))


def test_the_pieces_of_a_function_give_its_numbers_for_other_arguments():
    import jax

    backend, product, calls = get_backend("jax"), jax.jit(lambda a, b: a @ b), []

    def function(arrays, product=product):
        (x, matrices), total = arrays, 0.5
        calls.append(x)
        for k in range(6):
            x = product(x * (k % 2 + 1.5), matrices[k]) + np.arange(3.0) * k
            product(x, x.T)
            total = total + x[1:, ::2].sum()
        return [x, total, matrices, np.float64(2), x]

    given = np.random.default_rng(0).normal(size=(2, 7, 3, 3))
    examples, others = ([x[0, :2], x[1:]] for x in map(backend.asarray, given))
    run = backend.traced(function, examples, examples[0])
    found = run(others)
    assert len(calls) == 1
    for a, b in zip(found, function(list(map(np.asarray, others)), np.matmul), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12)
    # The unused products are gone, and the steps between the others differ only in one factor.
    assert len(run._calls) == 13
    assert len({call.piece for call in run._calls}) <= 6


@pytest.mark.parametrize(
    "stacks",
    [((5, 2), (5, 2)), ((3, 5, 2), (5, 2)), ((1, 2), (3, 1)), ((5, 2), (1, 2)), ((0, 2), (1, 2))],
)
def test_compiled_products_broadcast_as_numpy_does(stacks):
    import jax

    backend, rng = get_backend("jax"), np.random.default_rng(0)
    a, b = (rng.normal(size=(*stack, 4, n)) for stack, n in zip(stacks, (3, 6), strict=True))
    found = jax.jit(lambda a, b: backend.matmul(backend.swap(a), b))(a, b)
    np.testing.assert_allclose(found, a.mT @ b, atol=1e-12, strict=True)


def test_a_trace_does_not_keep_compiled_code_alive():
    import jax

    from flatray.backend import jax_pieces

    x = jax.numpy.arange(3.0)
    run = get_backend("jax").traced(lambda given: [given[0] * 7 + 1], [x], x)
    run([x])
    (code,) = (weakref.ref(jax_pieces._compiled(piece)) for piece in run._pieces)
    jax_pieces._compiled.cache_clear()
    gc.collect()
    assert code() is None
    assert run([x])[0].tolist() == [1, 8, 15]


@pytest.mark.slow
@pytest.mark.parametrize("name", ANSATZES)
def test_steps_equal_those_on_numpy(name):
    psi, hamiltonian = system(name, (4, 4) if name in ("peps", "tnf") else (2, 3))
    replay.forget()
    found = optimised(on_jax(psi), hamiltonian, kernels="eager")
    assert len(replay._traces) >= 4
    for a, b in zip(found, optimised(psi, hamiltonian), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("chi", [2, "exact"])
def test_a_longer_lattice_needs_no_more_pieces(chi, monkeypatch):
    from flatray.backend.jax_pieces import InPieces

    def stop(run, arrays):
        raise StopIteration(len(run._calls), len({call.piece for call in run._calls}))

    def counts(length):
        hamiltonian = fv.hubbard(fv.Square((length, 4)), U=4.0, n_up=3, n_down=3)
        psi = on_jax(random_peps(hamiltonian.space, bond_dim=2, chi=chi))
        with pytest.raises(StopIteration) as stopped:
            LocalValues(hamiltonian)(batch(psi, np.repeat(psi.space.example, 2, 0)), True)
        return stopped.value.args

    monkeypatch.setattr(InPieces, "__call__", stop)
    (calls, pieces), (more_calls, more_pieces) = counts(12), counts(20)
    assert more_calls > 1.6 * calls
    assert more_pieces == pieces
