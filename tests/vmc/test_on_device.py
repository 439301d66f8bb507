"""A step stays on the device, and gives NumPy's numbers."""

import itertools

import numpy as np
import pytest

import flatray_vmc as fv
from flatray.backend import Place, get_backend, to_numpy
from flatray_vmc.driver.plan import plan_steps
from flatray_vmc.execution import resident
from flatray_vmc.optimizers import Optimizer
from flatray_vmc.sampling import MarkovChains, Sampling
from flatray_vmc.start import random_peps
from tests.reference.gpus import on_nvidia, opencl, torch_as_gpu
from tests.vmc import local
from tests.vmc.states.cases import graph_tensors

pytestmark = [
    pytest.mark.filterwarnings("ignore::flatray_vmc.SamplingWarning"),
]


def _mps(psi):
    bonds = list(itertools.pairwise(range(psi.space.n_sites)))
    tensors = graph_tensors(psi.space, bonds, [2], dtype=psi.parameters.dtype.name)
    return fv.MPS(psi.space, tensors)


ANSATZES = {
    "exact": lambda psi: psi.with_chi("exact"),
    "peps": lambda psi: psi,
    "tnf": lambda psi: fv.TNF.from_peps(psi, basis="gram"),
    "nn-peps": lambda psi: fv.NeuralPEPS.from_peps(psi, channels=2, strength=0.3),
    "jastrow": fv.Jastrow,
    "symmetrized": lambda psi: fv.Symmetrized.unchecked(psi, ["spin_flip", "reflect_rows"]),
    "mps": _mps,
}


def slow_unless(*fast):
    return [pytest.param(x, marks=[pytest.mark.slow] * (x not in fast)) for x in ANSATZES]


def system(name, shape, dtype="float64"):
    hamiltonian = fv.hubbard(fv.Square(shape), U=4.0, n_up=3, n_down=3)
    psi = random_peps(hamiltonian.space, bond_dim=2, chi=2, dtype=dtype)
    return ANSATZES[name](psi), hamiltonian


def on_torch(psi):
    return psi.with_parameters(Place("torch", psi.parameters.dtype.name).put(psi.parameters))


@pytest.fixture
def gpu():
    with torch_as_gpu():
        yield


@pytest.mark.parametrize("name", slow_unless("peps"))
def test_reads_and_uploads_do_not_grow_with_the_lattice(name):
    from benchmarks.counting import count_step

    small, large = (
        count_step(*system(name, shape, "float32"), samples=16, jumps=True)
        for shape in [(4, 4), (4, 6)]
    )
    assert (small.reads, small.uploads) == (large.reads, large.uploads)
    assert large.reads <= 50
    assert len(small.programs) == len(large.programs)


@pytest.mark.parametrize("iterations", [0, pytest.param(8, marks=pytest.mark.slow)])
def test_nor_with_the_number_of_chunks(iterations):
    """Larger lattices have smaller chunks."""
    from benchmarks.counting import count_step

    case = system("exact", (2, 3), "float32")
    one, many = (count_step(*case, 32, iterations, True, size, "eager") for size in (32, 5))
    assert (one.reads, one.uploads) == (many.reads, many.uploads)
    assert many.launches > 3 * one.launches


def test_sweeps_and_jumps_read_nothing():
    from benchmarks.counting import counting, on_meta
    from flatray_vmc.sampling.streams import Purpose, Stream

    psi, hamiltonian = system("exact", (2, 3), "float32")
    configs, stream, reads = np.repeat(psi.space.example, 16, 0), Stream(0, Purpose.MEASURE), []
    with counting() as counter:
        sampler = MarkovChains(
            psi := on_meta(psi), hamiltonian, Sampling(samples=16, kernels="eager"), 1
        )
        sampler.fit(sampler.bytes_of(psi), {}, psi)
        for sweeps in (2, 1, 5):
            counter.restart()
            sampler.advance(psi, configs, stream, range(1), sweeps=sweeps)
            reads.append(counter.counts.reads)
    assert reads[1:] == [2, 2]  # The walkers, and their counts.


@pytest.mark.slow
@pytest.mark.parametrize("name", ANSATZES)
def test_nor_do_those_of_a_measurement(name):
    from benchmarks.counting import counting, on_meta
    from flatray_vmc.sampling.blur import Blur
    from flatray_vmc.sampling.streams import Purpose, Stream

    def count(psi, hamiltonian):
        def visit(batch, chunk, position):
            return np.isfinite(Blur(sampler.local_energies, 0.5)(batch, np.zeros(16)).weights)

        with counting() as counter:
            sampler = MarkovChains(psi := on_meta(psi), hamiltonian, Sampling(samples=16), 1)
            sampler.fit(sampler.bytes_of(psi), {}, psi)
            for _ in range(3):
                counter.restart()
                configs = np.repeat(psi.space.example, 16, 0)
                sampler.advance(psi, configs, Stream(0, Purpose.MEASURE), range(1), visit)
            return counter.counts.reads, counter.counts.uploads

    small, large = (count(*system(name, shape, "float32")) for shape in [(4, 4), (4, 6)])
    assert small == large
    assert large[0] <= 50


def test_the_iterative_solver_reads_rarely_and_uploads_nothing_more():
    from benchmarks.counting import count_step

    short, long = (count_step(*system("peps", (2, 3)), 16, iterations=n) for n in (8, 24))
    assert (long.reads - short.reads, long.uploads - short.uploads) == (2, 0)


def test_the_longest_solve_stays_below_50_reads():
    from benchmarks.counting import counting
    from flatray_vmc.optimizers.conjugate_gradients import System, conjugate_gradients
    from flatray_vmc.optimizers.solvers import MAX_ITERATIONS
    from flatray_vmc.parallel import Ranks

    with counting() as counter:
        b = Place("torch", "float64", "meta").put(np.ones(2))
        counter.restart()
        never_done = System(lambda x: x, lambda x: x, lambda *pairs: b)
        _, done, _ = conjugate_gradients(never_done, b, None, 1e-6, MAX_ITERATIONS, Ranks())
    assert done == MAX_ITERATIONS
    assert counter.counts.reads <= 32


def optimised(psi, hamiltonian, **options):
    run = fv.optimize(psi, hamiltonian, steps=3, samples=8, burn_in=1, shift=0.1, **options)
    return [x.energy for x in run.history], to_numpy(run.state.parameters)


def assert_as_on_numpy(psi, hamiltonian, **options):
    found = optimised(on_torch(psi), hamiltonian, **options)
    for a, b in zip(found, optimised(psi, hamiltonian, **options), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", slow_unless("exact"))
def test_eager_steps_equal_those_on_numpy(name, gpu):
    assert_as_on_numpy(*system(name, (4, 4) if name in ("peps", "tnf") else (2, 3)))


@pytest.mark.parametrize("dtype", ["float64", pytest.param("complex128", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", [*ANSATZES, "deep"])
def test_steps_on_the_gpu_s_kernel_equal_those_on_the_cpu(name, dtype, monkeypatch):
    machine = opencl()
    psi, H = system(
        "nn-peps" if name == "deep" else name, (4, 4) if name in ("peps", "tnf") else (2, 3), dtype
    )
    if name == "deep":
        psi = fv.NeuralPEPS.from_peps(psi.peps, layers=3, channels=64)
        assert psi.screening_state
    launches, launch = [], machine.device.launch
    monkeypatch.setattr(machine.device, "launch", lambda *x: launches.append(0) or launch(*x))
    for a, b in zip(optimised(psi, H, kernels="opencl"), optimised(psi, H), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-6)
    assert launches


@pytest.mark.slow
@pytest.mark.parametrize("name", ANSATZES)
def test_and_so_do_those_that_stay_on_it(name):
    with on_nvidia() as driver:
        assert_as_on_numpy(*system(name, (4, 4) if name in ("peps", "tnf") else (2, 3)))
    assert driver.launches


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["samples", "parameters", "iterative"])
@pytest.mark.parametrize("name", ["nn-peps", "jastrow"])
def test_stacked_slices_of_a_complex_state(name, solver, gpu):
    assert_as_on_numpy(*system(name, (2, 3), "complex128"), solver=solver, method="march")


def test_a_measurement_equals_that_on_numpy(gpu):
    psi, hamiltonian = system("exact", (2, 3))
    options = {"samples": 16, "walkers": 8, "burn_in": 1}
    found, expected = (fv.measure(x, hamiltonian, **options).mean for x in (on_torch(psi), psi))
    assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("name", slow_unless("exact"))
def test_walkers_in_pieces_give_the_steps_of_numpy(name, gpu):
    """Eight walkers in pieces of three, of which the last two overlap."""
    from benchmarks.counting import chunks_of

    psi, hamiltonian = system(name, (2, 3))
    with chunks_of(psi, 3):
        assert_as_on_numpy(psi, hamiltonian, sweeps=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Memory ran out")
@pytest.mark.parametrize("trouble", [None, "few fit", "memory runs out", "also between pieces"])
def test_and_its_measurement(trouble, gpu, monkeypatch):
    import torch

    from benchmarks.counting import chunks_of
    from flatray_vmc.execution.chunks import Chunking
    from flatray_vmc.physics.connections import Connector

    psi, hamiltonian = system("peps", (4, 4))
    o, joined, call = fv.SiteOperators(psi.space), Chunking._joined, resident.from_the_start
    options = {"samples": 28, "walkers": 14, "burn_in": 1}
    options["observables"] = {**fv.observables.build(psi.space, "density"), "hop": o.hop(0, 9)}

    def numbers(psi):
        found = fv.measure(psi, hamiltonian, **options)
        means = (x.mean for x in found.observables.values())
        return np.hstack([found.mean, found.chi_check.difference, *map(np.ravel, means)])

    def few_fit(self):
        self.together = 3
        return joined(self)

    def memory_runs_out(shared, rows):
        if shared[0].__name__ == "_evaluated" and len(rows[0]) > 2:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return call(shared, rows)

    def short_diagonal(self, configs, diagonal=Connector.diagonal):
        if len(configs) > 2:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return diagonal(self, configs)

    expected = numbers(psi)
    if trouble == "few fit":
        monkeypatch.setattr(Chunking, "_joined", few_fit)
    elif trouble == "memory runs out":
        monkeypatch.setattr(resident, "from_the_start", memory_runs_out)
    elif trouble:
        monkeypatch.setattr(Connector, "diagonal", short_diagonal)
    with chunks_of(psi, 4):
        np.testing.assert_allclose(numbers(on_torch(psi)), expected, rtol=1e-6, atol=1e-6)


def test_parameters_that_torch_differentiates_come_in_pieces_too(gpu, monkeypatch):
    import torch

    psi = system("exact", (2, 3))[0]
    own = psi.with_parameters(torch.nn.Parameter(torch.tensor(psi.parameters)))
    batch = local.batch(own, configs := psi.space.enumerate()[:8], size=3)
    pieces = batch.by_pieces(lambda walk, *_: walk.log_amplitude())
    assert [len(phase) for phase, _ in pieces] == [3, 3, 2]
    for found, expected in zip(batch.joined(pieces), psi.log_amplitude(configs), strict=True):
        np.testing.assert_allclose(to_numpy(found), expected)


def test_an_exchange_keeps_the_numbers_if_its_draws_round_up_to_one():
    from flatray_vmc.sampling.jumps import Jumps, frequencies

    space = system("exact", (2, 3))[0].space
    configs = space.enumerate()
    for draws in itertools.product([0.5, 1.0], repeat=3):
        draws = [np.full(len(configs), x) for x in draws]
        with np.errstate(all="ignore"):
            new, _ = Jumps(space)._exchange(configs, frequencies(space, configs), *draws)
        assert space.contains(new).all()


def test_a_measurement_on_a_gpu_has_more_and_shorter_chains(gpu):
    psi, hamiltonian = system("exact", (2, 3))
    samplers = (
        MarkovChains(x, hamiltonian, Sampling(samples=4096), 32) for x in (psi, on_torch(psi))
    )
    assert [x.walkers for x in samplers] == [128, 512]


@pytest.mark.parametrize(
    ("ranks", "solver"), [(1, "samples"), (20, "iterative"), (800, "iterative")]
)
def test_many_ranks_do_not_wait_for_one_matrix(ranks, solver, monkeypatch):
    hamiltonian = fv.hubbard(fv.Square((4, 4)), U=8.0, n_up=7, n_down=7)
    psi = random_peps(hamiltonian.space, bond_dim=8, dtype="float32")
    sampler = MarkovChains(psi, hamiltonian, Sampling(samples=20_000, memory="100GiB"), 1)
    monkeypatch.setattr(sampler.ranks, "size", ranks)
    assert plan_steps(psi, sampler, Optimizer()).solver == solver


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "memory"), [({}, "30GiB"), ({"layers": 16, "channels": 64}, "60GiB")]
)
def test_large_networks_leave_room_for_large_chunks(network, memory):
    """The budgets of cards with 40 and 80 GiB."""
    from benchmarks.counting import counting, on_meta

    hamiltonian = fv.hubbard(fv.Square((16, 8)), U=8.0, n_up=56, n_down=56)
    peps = random_peps(hamiltonian.space, bond_dim=8, chi=32, dtype="float32")
    psi = fv.NeuralPEPS.from_peps(peps, **network)
    with counting():
        psi = on_meta(psi)
        sampler = MarkovChains(psi, hamiltonian, Sampling(samples=2048, memory=memory), 1)
        assert plan_steps(psi, sampler, Optimizer()).chunk >= 128


@pytest.mark.parametrize(
    ("on_nodes", "piece", "again"), [(3, 40, [16]), (20, 40, [40]), (20, 18, [18, 16])]
)
def test_samples_on_nodes_are_those_of_numpy(on_nodes, piece, again, gpu, monkeypatch):
    """A few are evaluated again in a small batch, and many in whole pieces."""
    from flatray_vmc.sampling.blur import Blur
    from flatray_vmc.sampling.local import LocalValues

    psi, hamiltonian = system("exact", (2, 3))
    parameters = psi.parameters.copy()
    parameters[: psi.grid.slice_shapes[0][1]] = 0  # The first site is never empty.
    psi, every = psi.with_parameters(parameters), hamiltonian.space.enumerate()
    empty = every[:, 0] == 0
    configs = np.concatenate([every[~empty][: 40 - on_nodes], every[empty][:on_nodes]])[::-1]
    blur, sizes = Blur(LocalValues(hamiltonian), 0.5), []
    evaluate = LocalValues.__call__
    monkeypatch.setattr(
        LocalValues, "__call__", lambda *x: sizes.append(len(x[1].configs)) or evaluate(*x)
    )
    with np.errstate(all="ignore"):
        batches = local.batch(on_torch(psi), configs, size=piece), local.batch(psi, configs)
        found, expected = (blur(batch, np.ones(40), True) for batch in batches)
    assert sizes == [40, *again, 40, on_nodes]
    np.testing.assert_allclose(found.weights, expected.weights, rtol=1e-6)
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-6)
    for *blocks, whole in zip(*found.derivatives, *expected.derivatives, strict=True):
        values = np.concatenate([to_numpy(x.values) for x in blocks])
        np.testing.assert_allclose(values, whole.values, rtol=1e-6, atol=1e-6)


def test_the_fit_can_avoid_double_precision(monkeypatch):
    monkeypatch.setenv("FLATRAY_BASIS", "householder")
    assert system("peps", (4, 4), "float32")[0].recipe.basis == "householder"
    monkeypatch.setenv("FLATRAY_BASIS", "qr")
    with pytest.raises(ValueError, match="FLATRAY_BASIS='qr' must be one of"):
        system("peps", (4, 4))


@pytest.mark.slow
def test_the_check_of_a_gpu(gpu):
    from flatray_vmc.check import check_place

    assert check_place("torch") == []


def test_products_on_a_gpu_compile_into_one_graph():
    import torch

    x = torch.ones(2, 2, device="meta")
    assert torch.compile(get_backend("torch").matmul, fullgraph=True, backend="eager")(x, x).is_meta


def test_products_on_a_gpu_keep_all_their_digits():
    import torch

    from benchmarks.counting import Counter

    class Watching(Counter):
        def __torch_dispatch__(self, func, *rest):
            seen.append(settings.fp32_precision)
            return super().__torch_dispatch__(func, *rest)

    settings, seen, x = torch.backends.cuda.matmul, [], torch.ones(2, 2, device="meta")
    before, settings.fp32_precision = settings.fp32_precision, "tf32"
    try:
        with Watching():
            get_backend("torch").matmul(x, x)
        assert (seen, settings.fp32_precision) == (["ieee"], "tf32")
    finally:
        settings.fp32_precision = before
