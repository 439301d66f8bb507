"""A user's script, started by the tests under mpiexec: job.py SCENARIO FOLDER."""

import itertools
import os
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import threadpoolctl

from flatray.backend import Place
from flatray_vmc.driver import Stepper, bytes_per_step, measure, optimize, sample
from flatray_vmc.driver.entanglement import renyi_entropy
from flatray_vmc.driver.evolution import evolve
from flatray_vmc.driver.projection import fixed_node
from flatray_vmc.optimizers import SOLVERS, Optimizer
from flatray_vmc.parallel import world
from flatray_vmc.physics import SiteOperators, Square, hubbard
from flatray_vmc.sampling import NumericalFault, Sampling
from flatray_vmc.wrappers import Lanczos, Symmetrized
from tests.vmc.driver.truncated import SPINS, hard_state
from tests.vmc.states.cases import jastrow, moved, neural
from tests.vmc.toy import ToyWalk, toy

H = hubbard(Square((2, 2)), U=4, n_up=2, n_down=1)
OPTIONS = Sampling(samples=10), Optimizer(method="march", shift=0.01)


def results(folder):
    """Everything that must not depend on the number of ranks."""
    world().message_limit = 640
    found = {}
    for solver in SOLVERS:
        for name, dtype, phases, sampling in [
            ("uneven", "float64", False, {"samples": 10}),
            ("idle rank", "complex128", True, {"samples": 12, "walkers": 2}),
            ("phases", "float64", True, {"samples": 50}),
        ]:
            psi = toy(H.space, n=2, phases=phases, place=Place(dtype=dtype), chunk=4)
            run = optimize(psi, H, steps=2, method="march", solver=solver, shift=10, **sampling)
            log = [(r.energy, r.error, r.acceptance, r.step_length) for r in run.history]
            found[f"{solver} {name}"] = np.hstack([run.state.parameters, *log, *run.configs])
        # Factored derivatives: of heads, of convolutions, and summed over images.
        psi = jastrow(Symmetrized(neural(H, 2), ["reflect_rows"]))
        for name, state, walkers in [("net", neural(H, 3, 2), 2), ("wrapped", psi, 10)]:
            options = {"method": "march", "solver": solver, "shift": 10, "burn_in": 2}
            run = optimize(state, H, steps=2, samples=10, walkers=walkers, **options)
            found[f"{solver} {name}"] = run.state.parameters
    o, psi = SiteOperators(H.space), toy(H.space, phases=True)
    for walkers in (2, 50):
        hops = [o.create(0, "up") * o.annihilate(i, "up") for i in range(4)]
        e = measure(psi, H, samples=200, walkers=walkers, observables={"hops": hops})
        hops = e.observables["hops"]
        found[f"measure {walkers}"] = np.hstack([e.mean, e.error, e.r_hat, hops.mean, hops.error])
        ratio = e.jackknife(lambda means: means["hops"] ** 2 / means["energy"])
        found[f"jackknife {walkers}"] = np.hstack([ratio.mean, ratio.error])
    found["sample"] = sample(psi, H, samples=101)
    found["own move"] = sample(psi, H, samples=11, moves=lambda x, rng: rng.permuted(x, axis=1))
    run = optimize(hard_state(), SPINS, steps=4, samples=48, burn_in=2, shift=10)
    chis = [x if x != "exact" else 0 for r in run.history for x in (r.chi, r.sweep_chi)]
    found["measured chi"] = np.hstack([run.state.parameters, chis, *run.configs])
    found["fixed node"] = fixed_node(psi, H, walkers=5, time=2.0, burn_in=2).energies
    found["excited"] = optimize(
        psi, H, steps=2, samples=11, shift=10, orthogonal_to=[toy(H.space, seed=1)]
    ).state.parameters
    found["entropy"] = renyi_entropy(psi, H, [0, 3], samples=96, burn_in=2).mean
    run = evolve(psi, H, [0.02], samples=25, measured_samples=25, shift=10, burn_in=2)
    found["real time"] = np.hstack([run.state.parameters, run.energy.mean, run.strayed])
    found["lanczos"] = Lanczos(psi, H, samples=7, burn_in=2).alpha
    with np.load(folder / "saved.npz") as saved:
        psi = toy(H.space).with_parameters(saved["parameters"])
        stepper = Stepper(psi, H, *OPTIONS, progress=({"step": 1}, dict(saved)))
    stepper.step()
    found["resumed"] = np.hstack([stepper.state.parameters, *stepper.configs])
    np.savez(folder / f"{world().size}-{world().rank}.npz", **found)


def save(folder):
    stepper = Stepper(toy(H.space), H, *OPTIONS)
    stepper.step()
    if world().is_root:
        np.savez(folder / "saved.npz", parameters=stepper.state.parameters, **stepper.progress()[1])


def traffic(_):
    ranks = world()
    for solver in SOLVERS:
        psi = toy(H.space, n=50, place=Place(dtype="float32"))
        stepper = Stepper(psi, H, Sampling(samples=90), Optimizer(solver=solver, shift=1))
        stepper.step()
        before = ranks.bytes_sent
        iterations = stepper.step().iterations
        counted = sum(ranks.collect(ranks.bytes_sent - before))
        sizes = {"samples": 90, "sites": 4, "parameters": 800, "columns": 200, "slices": 4}
        formula = bytes_per_step(solver, ranks=ranks.size, iterations=iterations, **sizes)
        # An iteration sums two means and three scalar products.
        scalars = 8 * ranks.size * (9 + 5 * iterations)
        assert 0 <= counted - formula <= scalars, (solver, counted, formula)


def devices(_):
    """Vectors and matrices on a device go through the host, or to MPI as they are."""
    from tests.reference.gpus import torch_as_gpu

    ranks, psi = world(), jastrow(neural(H, 2))
    ranks.message_limit, there = 640, moved(psi, "torch")
    for solver, direct, walkers in itertools.product(SOLVERS, (False, True), (1, 5)):
        options = {"steps": 1, "samples": 5, "walkers": walkers, "shift": 10, "burn_in": 1}
        ranks.takes_devices = direct
        expected = optimize(psi, H, solver=solver, **options).state.parameters
        with torch_as_gpu():
            found = optimize(there, H, solver=solver, **options).state.parameters
        np.testing.assert_allclose(found.numpy(), expected, atol=1e-9)
        assert isinstance(ranks._buffer(found), np.ndarray) != direct


def together(_):
    """Faults that start on one rank, and that all ranks must raise."""
    ranks, psi = world(), toy(H.space)
    for what, state, hamiltonian, seed in [
        ("seed", psi, H, ranks.rank),
        ("state", toy(H.space, seed=ranks.rank), H, 0),
        ("Hamiltonian", psi, hubbard(H.space.lattice, U=1 + ranks.rank, n_up=2, n_down=1), 0),
    ]:
        try:
            measure(state, hamiltonian, seed=seed)
        except ValueError as error:
            assert f"disagree on the {what}" in str(error)
        else:
            raise AssertionError(what)
    if ranks.rank == 1:
        ToyWalk.ratio = lambda walk, *_: np.full(len(walk.configs), np.nan)
    try:
        optimize(psi, H, steps=10**6, samples=32)
    except NumericalFault as fault:
        assert not fault.result.history


def threads(_):
    ranks = world()
    share = max(1, len(os.sched_getaffinity(0)) // 2)
    assert (ranks.local_rank, ranks.local_size) == (ranks.rank, 2)
    assert all(pool["num_threads"] <= share for pool in threadpoolctl.threadpool_info())
    assert int(os.environ["OMP_NUM_THREADS"]) <= share
    assert Stepper(replace(toy(H.space), chunk=1), H, *OPTIONS).plan.threads <= share


def on_rank_one(stop):
    def callback(record, _):
        if world().rank == 1 and record.step == 2:
            stop()

    return lambda _: optimize(toy(H.space), H, steps=10**9, samples=32, callback=callback)


raises, exits = on_rank_one(lambda: 1 / 0), on_rank_one(sys.exit)
dies = on_rank_one(lambda: os._exit(9))

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for scenario in sys.argv[1].split(","):
        globals()[scenario](Path(sys.argv[2]))
