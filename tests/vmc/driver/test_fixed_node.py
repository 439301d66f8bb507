"""Fixed node and the Lanczos step, against dense matrices."""

import json

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.driver.projection import _History
from flatray_vmc.physics.exact import exact_matrix
from flatray_vmc.sampling import Sampling
from flatray_vmc.sampling.blur import Blur
from flatray_vmc.sampling.journal import journaled
from flatray_vmc.start import random_peps
from flatray_vmc.wrappers.lanczos import _applied, _moments, cautious_alpha
from tests.vmc.run.support import cli, run, write_tiny
from tests.vmc.states.cases import amplitudes, moved

QUICK = {"walkers": 256, "burn_in": 4}


def dense(H):
    """From the connections, which other tests hold to a Fock space."""
    configs = H.space.enumerate()
    place = {x.tobytes(): k for k, x in enumerate(configs)}
    diagonal, connections = H.connections(configs)
    matrix = np.diag(diagonal).astype(complex)
    for sites, slots, weights in connections:
        for states, weight in zip(slots, weights, strict=True):
            new = configs.copy()
            new[:, list(sites)] = states
            np.add.at(matrix, (range(len(new)), [place[x.tobytes()] for x in new]), weight)
    return matrix


def lowest_with_fixed_nodes(psi, H):
    """The energy, and the probabilities of the configurations."""
    vector, matrix = fv.state_vector(psi), dense(H)
    turned = (vector.conj()[:, None] * matrix * vector).real
    wrong = (turned > 0) & ~np.eye(len(vector), dtype=bool)
    kept = np.where(wrong, 0, turned) + np.diag((turned * wrong).sum(axis=1))
    energies, vectors = np.linalg.eigh(kept / np.outer(abs(vector), abs(vector)))
    return energies[0], vectors[:, 0] ** 2


def rough(H, noise=0.15, dtype="float64"):
    psi = fv.simple_update(H, bond_dim=2, starts=1, dtype=dtype)
    change = random_peps(H.space, bond_dim=2, dtype=dtype).parameters
    return psi.with_parameters(psi.parameters + noise * psi.parameters.std() * change)


def hubbard(t=1.0):
    return fv.hubbard(fv.Square((2, 2)), t=t, U=4.0, n_up=2, n_down=1)


def with_flux():
    o = fv.SiteOperators((H := hubbard()).space)
    hop = 0.5j * o.create(0, "up") * o.annihilate(1, "up")
    return fv.Hamiltonian(H + hop + hop.adjoint())


SYSTEMS = {
    "hubbard": lambda: (rough(H := hubbard(), 0.3), H),
    "j1-j2": lambda: (rough(H := fv.heisenberg(fv.Square((2, 3)), J2=0.6), 0.3), H),
    "complex": lambda: (rough(H := with_flux(), 0.3, "complex128"), H),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_energy_is_the_lowest_of_the_fixed_node_matrix(name):
    psi, H = SYSTEMS[name]()
    found, (wanted, _) = fv.fixed_node(psi, H, **QUICK), lowest_with_fixed_nodes(psi, H)
    assert abs(found.mean - wanted) < 4 * found.error
    assert fv.exact_energy(H) < wanted < fv.exact_expectation(psi, H) - 10 * found.error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flatray_vmc.SamplingWarning")
@pytest.mark.parametrize(("name", "walkers"), [("hubbard", 128), ("j1-j2", 32)])
def test_its_error_bar_is_honest(name, walkers):
    psi, H = SYSTEMS[name]()
    wanted, _ = lowest_with_fixed_nodes(psi, H)
    runs = [fv.fixed_node(psi, H, walkers=walkers, burn_in=4, seed=k) for k in range(64)]
    scores = np.array([(x.mean - wanted) / x.error for x in runs])
    assert abs(scores.mean()) < 0.4 and 0.7 < scores.std() < 1.35


class Flat(fv.State):
    def log_amplitude(self, configs):
        return np.ones(len(configs)), np.zeros(len(configs))


def test_without_a_sign_problem_a_poor_state_gives_the_ground_state_and_its_observables():
    H = fv.ising(fv.Square((1, 5)), h=1.5)
    o, psi = fv.SiteOperators(H.space), Flat(H.space, [0.0])
    ends, (energy, vector) = o.sz(0) * o.sz(1), fv.exact_ground_state(H)
    found = fv.fixed_node(psi, H, observables={"zz": ends}, **QUICK)
    assert abs(found.mean - energy) < 4 * found.error < 0.02 * abs(energy)
    pure, wanted = found.observables["zz"], fv.exact_expectation(vector, ends)
    mixed = abs(vector) @ ends.connections(H.space.enumerate())[0] / abs(vector).sum()
    assert abs(pure.mean - wanted) < 4 * pure.error < abs(mixed - wanted)


def test_any_kernels_and_threads_make_the_same_hops():
    psi, H = SYSTEMS["hubbard"]()
    options = {"walkers": 40, "burn_in": 1, "time": 0.5}
    ways = [(psi, {}), (psi, {"threads": 2}), (moved(psi, "torch"), {"kernels": "eager"})]
    with pytest.warns(fv.SamplingWarning, match="Raise `time`"):
        first, *others = (fv.fixed_node(x, H, **options, **more) for x, more in ways)
    for other in others:
        np.testing.assert_allclose(other.energies, first.energies, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::flatray_vmc.SamplingWarning")
def test_it_goes_on_after_a_stop():
    psi, H = SYSTEMS["hubbard"]()
    options = {"walkers": 32, "burn_in": 1, "time": 4.0}
    options["observables"] = fv.observables.build(H.space, "density")
    whole, entries, pauses = fv.fixed_node(psi, H, **options), {}, iter(range(1000))

    def stop(saved):
        if next(pauses) == 40:
            saved()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), journaled(entries, stop):
        fv.fixed_node(psi, H, **options)
    with journaled(entries, stop):
        assert fv.fixed_node(psi, H, **options).to_dict() == whole.to_dict()
    assert next(pauses) < 80


def test_a_drift_warns():
    noise = np.random.default_rng(0).normal(size=400)
    for drift, count in ((0, 0), (20, 1)):
        history = _History(noise + drift * np.exp(-np.arange(400) / 60), 0.02, 0)
        assert sum("still falls" in x for x in history.doubts(history.energy(), 0.1)) == count


def test_a_long_memory_leaves_no_bias():
    """The mean of exp(-step E) over independent normal slices is known."""
    slices = 0.3 * np.random.default_rng(0).normal(size=(1000, 320))
    found = [_History(x, 0.2, 0).energy() for x in slices]
    assert abs(np.mean([(x.mean + 0.2 * 0.3**2 / 2) / x.error for x in found])) < 0.15


def test_bad_input():
    psi, H = SYSTEMS["hubbard"]()
    for options, error, words in [
        ({"observables": {"hop": fv.SiteOperators(H.space).hop(0, 1)}}, ValueError, "diagonal"),
        ({"time": 1, "forward_time": 1}, ValueError, "at least 5"),
        ({"time": -1}, ValueError, "time"),
        ({"samples": 10}, TypeError, "Set `walkers` and `time`"),
    ]:
        with pytest.raises(error, match=words):
            fv.fixed_node(psi, H, **options)


def test_a_run_file_ends_in_it(tmp_path):
    keys = "measure.fixed_node=true", "measure.fixed_node_walkers=64", "measure.fixed_node_time=20"
    said = run(write_tiny(tmp_path), out := tmp_path / "out", *keys).out
    found = json.loads((out / "result.json").read_text())["fixed_node"]
    H = fv.hubbard(fv.Square((2, 2)), U=8.0, n_up=2, n_down=1)
    assert abs(found["mean"] - lowest_with_fixed_nodes(fv.load(out), H)[0]) < 4 * found["error"]
    assert "Fixed node" in said and "density" in found["observables"]


def test_a_last_stage_takes_a_lanczos_step(tmp_path):
    file, out = write_tiny(tmp_path), tmp_path / "out"
    keys = "stages.last.state.lanczos=true", "stages.last.optimize.steps=0"
    assert "Lanczos step" in run(file, out, *keys).out
    step, result = fv.load(out), json.loads((out / "result.json").read_text())
    energy, before = (fv.exact_expectation(x, step.hamiltonian) for x in (step, step.inner))
    assert abs(result["energy"] - energy) < 4 * result["error"] and energy < before - 0.01
    np.testing.assert_array_equal(step.parameters, fv.load(out / "stage-first").parameters)
    assert "Finished before" in run(file, out, *keys).out and cli("measure", out).status == 0
    for wrong in (keys[:1], ["state.lanczos=true"], [*keys, "stages.later.optimize.steps=0"]):
        assert "Lanczos step" in run(file, tmp_path / "bad", *wrong, status=2).err


def test_a_stage_whose_lanczos_step_is_too_long_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("flatray_vmc.wrappers.lanczos.cautious_alpha", lambda *_: -50.0)
    keys = "stages.last.state.lanczos=true", "stages.last.optimize.steps=0"
    said = run(write_tiny(tmp_path), tmp_path / "out", *keys)
    assert "Lanczos step raised the energy" in said.err


@pytest.mark.parametrize("outliers", [[], [-12], [-12, -12], [-300], [12]])
def test_a_few_wild_samples_do_not_spoil_the_lanczos_step(outliers):
    """The moments are those of a good state, of which 256 samples once gave a negative m3."""
    m2, m3 = 1.0, 11.0
    terms = np.random.default_rng(0).exponential(m3 / 256, 256)
    alpha = cautious_alpha(m2, np.concatenate([terms, outliers]))
    gain = -(2 * alpha * m2 + alpha**2 * m3) / (1 + alpha**2 * m2)
    assert gain > {0: 0.95, 12: 0.5, 300: 0}[np.abs([0, *outliers]).max()] * m2**2 / m3


@pytest.mark.slow
def test_walkers_that_settle_in_the_state_before_the_step_give_honest_errors():
    psi, H = SYSTEMS["j1-j2"]()
    step = fv.Lanczos(psi, H)
    runs = [fv.measure(step, H, samples=512, walkers=512, seed=k) for k in range(24)]
    scores = [(x.mean - fv.exact_expectation(step, H)) / x.error for x in runs]
    assert abs(np.mean(scores)) < 0.7 and np.std(scores) < 1.45


def with_a_node(psi):
    parameters = psi.parameters.copy()
    parameters[: psi.grid.slice_shapes[0][1]] = 0
    return psi.with_parameters(parameters)


@pytest.mark.parametrize("change", [lambda x: x, with_a_node])
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_lanczos_state_is_the_dense_one_with_about_the_best_step(name, change, tmp_path):
    psi, H = SYSTEMS[name]()
    psi, matrix, every = change(psi), dense(H), H.space.enumerate()
    step, vector = fv.Lanczos(psi, H, burn_in=4), amplitudes(psi, every)
    wanted = vector + step.alpha * (matrix @ vector - step.shift * vector)
    fv.save(step, tmp_path / "step.npz")
    for state in (step, fv.load(tmp_path / "step.npz")):
        np.testing.assert_allclose(amplitudes(state, every), wanted, atol=1e-9 * abs(wanted).max())
    basis, _ = np.linalg.qr(np.column_stack([vector, matrix @ vector]))
    best, before = (
        np.linalg.eigvalsh(basis.conj().T @ matrix @ basis)[0],
        fv.exact_expectation(psi, H),
    )
    assert fv.exact_expectation(step, H) < best + 0.05 * (before - best)


def test_an_eigenstate_takes_no_lanczos_step():
    H = fv.heisenberg(fv.Square((2, 2)))
    psi = random_peps(H.space, bond_dim=1, symmetry=1, dtype="float64")
    assert fv.Lanczos(psi.with_parameters(np.ones(8)), H, samples=64, burn_in=1).alpha == 0
    assert fv.Lanczos(psi, H, samples=64, burn_in=1, kernels="compiled").alpha < 0


def test_it_is_measured_and_guides_fixed_node_but_is_not_optimised():
    psi, H = SYSTEMS["hubbard"]()
    step = fv.Lanczos(moved(psi, "numpy", "float32"), H, samples=256, burn_in=4)
    found = fv.measure(step, H, samples=2048, walkers=256, burn_in=8)
    assert abs(found.mean - fv.exact_expectation(step, H)) < 4 * found.error
    found = fv.fixed_node(step, H, time=30, **QUICK)
    assert abs(found.mean - lowest_with_fixed_nodes(step, H)[0]) < 4 * found.error
    with pytest.raises(ValueError, match="is not optimised"):
        fv.optimize(step, H)


def test_truncation_gives_a_lanczos_state_no_poles():
    H = fv.hubbard(fv.Square((4, 4)), U=8.0, n_up=7, n_down=7)
    psi = random_peps(H.space, bond_dim=4, dtype="float64").with_chi(4)
    configs = np.random.default_rng(0).permuted(np.tile(H.space.example, (128, 1)), axis=1)
    step = fv.Lanczos._of(psi, H, -0.08, 20.0)
    values, logs = step._summed(configs)
    summed, plain = abs(values * np.exp(logs)), abs(amplitudes(psi, configs))
    assert (abs(amplitudes(step, configs)) <= np.maximum(2 * plain, summed) * (1 + 1e-9)).all()


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_few_neighbours_apply_the_hamiltonian_twice_without_bias(name):
    psi, H = SYSTEMS[name]()
    configs, matrix = H.space.enumerate(), dense(H)
    vector, matrix = amplitudes(psi, configs), matrix + 2 * np.eye(len(matrix))
    first, second = matrix @ vector / vector, matrix @ matrix @ vector / vector
    rows = np.repeat(np.argsort(-abs(vector))[:8], 512)
    draws, trial = (np.arange(len(rows)) % 512 + 0.5) / 512, fv.Lanczos._of(psi, H, -0.1, -2.0)
    for guess in (first, 0 * first):
        once, found = _applied(trial, configs[rows], guess[rows], draws)
        np.testing.assert_allclose(once, first[rows], atol=1e-9)
        found = found.reshape(8, -1)
        limit = found.std(axis=1) / 25 + 1e-8
        assert (abs(found.mean(axis=1) - second[rows[::512]]) < limit).all()


def test_few_walkers_still_draw_all_samples_of_a_lanczos_step():
    psi, H = SYSTEMS["hubbard"]()
    _, terms, _ = _moments(psi, H, Sampling(samples=128, walkers=8, burn_in=4))
    assert len(terms) == 128


@pytest.mark.slow
def test_a_truncated_state_gains_from_a_lanczos_step_and_has_honest_errors():
    H = fv.hubbard(fv.Square((4, 4)), U=8.0, n_up=2, n_down=2)
    psi = fv.simple_update(H, bond_dim=4, starts=1)
    psi = fv.optimize(psi, H, steps=30, samples=512).state.with_chi(4)
    step, every = fv.Lanczos(psi, H), H.space.enumerate()
    matrix, vector = exact_matrix(H), amplitudes(psi, every)
    wanted = vector + step.alpha * (matrix @ vector - step.shift * vector)
    best = (wanted @ (matrix @ wanted) / (wanted @ wanted)).real
    before, after = (fv.exact_expectation(x, H) for x in (psi, step))
    assert psi.truncates and before - after > 0.7 * (before - best) > 0.02
    runs = [fv.measure(step, H, samples=512, seed=k) for k in range(12)]
    scores = [(x.mean - after) / x.error for x in runs]
    assert abs(np.mean(scores)) < 1 and np.std(scores) < 1.6


def test_a_pole_of_a_truncated_local_energy_stays_out_of_the_moments(monkeypatch):
    psi, H = SYSTEMS["hubbard"]()
    options, real = Sampling(samples=256, burn_in=4), Blur.__call__

    def with_a_pole(*arguments):
        found = real(*arguments)
        found.values[0], found.weights[0] = 1e4, 1e-4
        return found

    wanted = _moments(psi, H, options)[0]
    monkeypatch.setattr(Blur, "__call__", with_a_pole)
    assert _moments(psi, H, options)[0] == pytest.approx(wanted, rel=0.2)
