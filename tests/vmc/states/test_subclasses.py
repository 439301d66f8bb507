"""A subclass that changes the amplitudes is that function in every part. So is a sector."""

import itertools

import numpy as np
import pytest

import flatray_vmc as fv
from flatray.backend import Place, backend_of, place_of, to_numpy
from flatray.backend.autodiff import jacobian
from flatray_vmc.physics import exact_matrix
from flatray_vmc.wavefunction import recompute
from flatray_vmc.wavefunction.attributes import recast
from tests.vmc.states.cases import (
    CASES,
    CHANGES,
    amplitudes,
    case,
    graph,
    jastrow,
    moved,
    mps,
    neural,
    peps,
    subclassed,
)
from tests.vmc.toy import Toy, toy

pytestmark = pytest.mark.filterwarnings("ignore::flatray_vmc.SamplingWarning")

H = fv.t_j(fv.Square((2, 2)), J=0.7, n_up=1, n_down=1)
CONFIGS, MATRIX = H.space.enumerate(), exact_matrix(H).toarray()

ANSATZES = {
    "peps": lambda: peps(H),
    "tnf": lambda: fv.TNF.from_peps(peps(H)),
    "nn": lambda: neural(H, 1, heads="shared"),
    "mps": lambda: mps(H, (0, 1, 3, 2)),
    "graph": lambda: graph(H, [2]),
    "jastrow": lambda: jastrow(peps(H)),
    "symmetrized": lambda: fv.Symmetrized.unchecked(peps(H), ["spin_flip*reflect_rows"], [-1]),
}
WRAPPERS = {
    "alone": lambda psi: psi,
    "jastrow": jastrow,
    "symmetrized": lambda psi: fv.Symmetrized.unchecked(psi, ["reflect_columns"], [-1]),
    "subclass": lambda psi: subclassed(jastrow(psi), "factor", "Outer"),
}


def table(values):
    """A state with these amplitudes, and no parameter that matters."""

    class Table(fv.State):
        def log_amplitude(self, configs):
            own = values[(configs[:, None] == CONFIGS).all(axis=2).argmax(axis=1)]
            with np.errstate(divide="ignore"):
                return np.sign(own), np.log(abs(own))

    return Table(H.space, [0.0])


def assert_one_function(ansatz, change, wrapper, backend, with_walk, folder):
    plain = moved(ANSATZES[ansatz](), backend)
    phase, log_abs = CHANGES[change](
        *map(to_numpy, plain.log_amplitude(CONFIGS)), CONFIGS[:, 0], 0.4
    )
    wanted = amplitudes(WRAPPERS[wrapper](table(phase * np.exp(log_abs))), CONFIGS)
    psi = WRAPPERS[wrapper](subclassed(plain, change, with_walk=with_walk))
    live, unit = wanted != 0, wanted / np.linalg.norm(wanted)

    fv.save(psi, folder / "psi.npz")
    loaded = fv.load(folder / "psi.npz", backend=backend)
    copies = [psi, loaded, psi.with_parameters(psi.parameters), psi.nudged]
    copies += [] if psi.chi is None else [psi.with_chi(4)]
    for other in copies:
        assert type(other) is type(psi)
        np.testing.assert_allclose(fv.state_vector(other), unit, atol=1e-6)
    assert fv.overlap(psi, wanted) == pytest.approx(1)

    energies = (MATRIX @ wanted)[live] / wanted[live]
    np.testing.assert_allclose(fv.local_energies(psi, H, CONFIGS[live]), energies, rtol=1e-8)
    found = fv.measure(psi, H, samples=512, walkers=128, burn_in=4)
    assert abs(found.mean - unit @ MATRIX @ unit) < 4.5 * found.error

    start, place = to_numpy(psi.parameters), place_of(psi.parameters)
    along = np.random.default_rng(0).standard_normal(len(start))

    def slope(configs):
        ends = (psi.with_parameters(place.put(start + h * along)) for h in (1e-7, -1e-7))
        up, down = (amplitudes(x, configs) for x in ends)
        return np.log(up / down) / 2e-7

    samples = fv.Sampler(H, samples=16, burn_in=1).draw(psi)
    counted = samples.weights > 1e-9
    for derivatives, configs in [
        (fv.log_derivatives(psi, CONFIGS[live]), CONFIGS[live]),
        (samples.log_derivatives()[counted], samples.configs[counted]),
    ]:
        np.testing.assert_allclose(derivatives @ along, slope(configs), rtol=1e-4, atol=1e-4)
    assert type(samples.sr_step(0.01)) is type(psi)


def drawn(seed):
    """Each ansatz meets each wrapper and change in turn. A TNF needs automatic derivatives."""
    names = [list(x)[seed % len(x)] for x in (ANSATZES, CHANGES, WRAPPERS)]
    on_torch = names[0] == "tnf" or seed % 5 in (2, 4)
    return *names, "torch" if on_torch else "numpy", seed % 11 == 3


@pytest.mark.parametrize(
    "seed",
    [0, 1, 3, 6, *(pytest.param(x, marks=pytest.mark.slow) for x in (2, 4, 5, *range(7, 28)))],
)
def test_a_subclass_is_one_function_in_every_part(seed, tmp_path):
    assert_one_function(*drawn(seed), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["factor", "power"])
def test_a_subclass_on_jax(change):
    psi = subclassed(peps(H), change)
    found, wanted = (fv.log_derivatives(x, CONFIGS) for x in (moved(psi, "jax"), psi))
    np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_a_factor_without_parameters_keeps_the_fast_derivatives(dtype, monkeypatch):
    monkeypatch.delattr(recompute, "log_derivatives")
    plain = peps(H, dtype=dtype)
    found, wanted = (fv.log_derivatives(x, CONFIGS) for x in (subclassed(plain, "factor"), plain))
    np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-4)


def test_what_a_subclass_cannot_mean_is_refused(tmp_path):
    psi = subclassed(peps(H), "power")
    for derive in (fv.TNF.from_peps, fv.NeuralPEPS.from_peps):
        with pytest.raises(TypeError, match="Inner has its own log_amplitude"):
            derive(psi)
    with pytest.raises(ValueError, match="cannot be recorded"):
        fv.measure(psi, H, kernels="compiled")
    with pytest.raises(ValueError, match="Inner is not holomorphic"):
        fv.optimize(moved(psi, "numpy", "complex128"), H)

    class Stale(type(psi)):
        def walk(self, configs):
            return super().walk(configs)

    with pytest.raises(ValueError, match=r"Stale\.walk are not those of its log_amplitude"):
        fv.measure(recast(psi, Stale), H)

    fv.save(psi, tmp_path / "psi.npz")
    newer = subclassed(peps(H), "factor")  # Of the same name.
    with pytest.raises(ValueError, match="other amplitudes"):
        fv.load(tmp_path / "psi.npz")
    newer.function = print
    with pytest.raises(ValueError, match=r"Inner\.function is a builtin"):
        fv.save(newer, tmp_path / "psi.npz")


def test_a_change_that_random_configurations_miss_is_still_noticed():
    model = fv.heisenberg(fv.Square((2, 8)))
    neel = np.array([[0, 1] * 4 + [1, 0] * 4])

    class Rare(fv.PEPS):
        def log_amplitude(self, configs):
            phase, log_abs = super().log_amplitude(configs, kernels="eager")
            return phase, log_abs * (1 + (configs == neel).all(axis=1))

    with pytest.raises(ValueError, match="only in some configurations"):
        fv.log_derivatives(recast(peps(model), Rare), neel)


def test_a_walk_that_only_watches_may_be_truncated():
    class Watched(fv.PEPS):
        def walk(self, configs):
            seen.append(len(configs))
            return super().walk(configs)

    model, seen = fv.heisenberg(fv.Square((4, 4))), []
    plain, configs = peps(model, chi=2), model.space.example
    found = fv.local_energies(recast(plain, Watched), model, configs)
    assert seen and found == pytest.approx(
        fv.local_energies(plain, model, configs, kernels="eager")
    )


def test_a_subclass_of_a_users_class_does_not_get_its_walk():
    class Tilted(Toy):
        def log_amplitude(self, configs):
            phase, log_abs = super().log_amplitude(configs)
            return phase, 2 * log_abs

    plain = toy(H.space)
    psi, vector = recast(plain, Tilted), plain.vector() * abs(plain.vector())
    np.testing.assert_allclose(fv.local_energies(psi, H, CONFIGS), MATRIX @ vector / vector)
    found, wanted = (fv.log_derivatives(x, CONFIGS) for x in (psi, plain))
    np.testing.assert_allclose(found, 2 * wanted, atol=1e-7)


def test_a_subclass_with_a_users_correction_gets_it_again_after_a_load(tmp_path):
    plain = peps(H)

    def correction(weights, configs):
        return np.outer(configs @ weights, np.linspace(0, 0.1, plain.derivatives_per_sample))

    own = fv.NeuralPEPS.from_correction(plain, correction, np.arange(4.0))
    fv.save(psi := fv.Jastrow(subclassed(own, "factor")), tmp_path / "psi.npz")
    loaded = fv.load(tmp_path / "psi.npz").with_correction(correction)
    np.testing.assert_allclose(amplitudes(loaded, CONFIGS), amplitudes(psi, CONFIGS))


def test_a_subclass_grows_and_is_found_inside_its_wrapper():
    psi = subclassed(peps(H), "power")
    assert fv.Jastrow(psi).inner is psi
    assert fv.overlap(fv.grow(psi, 4, noise=0), psi) == pytest.approx(1)


OUTSIDE = ["peps", "peps-dense", "tnf-exact", "nn", "mps", "graph-dense", "jastrow-symmetrized"]


@pytest.mark.parametrize("name", OUTSIDE)
def test_no_amplitude_outside_the_sector(name):
    psi, model = case(name)
    inside = model.space.enumerate()[:20]
    configs = np.random.default_rng(0).integers(model.space.dim, size=(60, model.space.n_sites))
    outside = configs[~model.space.contains(configs)]
    phase, log_abs = psi.log_amplitude(np.vstack([outside, inside]), kernels="eager")
    count = len(outside)
    assert count > 20 and not phase[:count].any() and np.isneginf(log_abs[:count]).all()
    np.testing.assert_allclose((phase[count:], log_abs[count:]), psi.eager_log_amplitude(inside))
    assert np.isneginf(psi.log_amplitude(outside, kernels="eager")[1]).all()


def test_a_wrapper_shows_a_users_ansatz_no_configuration_outside():
    configs = np.array(list(itertools.product(range(3), repeat=4)))
    found = amplitudes(fv.Jastrow(toy(H.space)), configs)
    np.testing.assert_array_equal(found != 0, H.space.contains(configs))


@pytest.mark.parametrize("backend", ["torch", pytest.param("jax", marks=pytest.mark.slow)])
def test_amplitudes_stay_differentiable_beside_zeros(backend):
    psi = jastrow(fv.Symmetrized.unchecked(peps(H), ["reflect_rows"], [1]))
    configs = np.vstack([CONFIGS, [[1, 1, 0, 0], [1, 2, 1, 2]]])

    def norm(parameters):
        log_abs = psi.with_parameters(parameters).log_amplitude(configs)[1]
        return backend_of(log_abs).xp.exp(2 * log_abs).sum()

    vector = amplitudes(psi, CONFIGS)
    wanted = 2 * vector[vector != 0] ** 2 @ fv.log_derivatives(psi, CONFIGS[vector != 0])
    found = jacobian(norm, Place(backend, "float64").put(psi.parameters))
    np.testing.assert_allclose(to_numpy(found), wanted, atol=1e-9 * abs(wanted).max())


def test_a_guessed_filling_is_no_sector_yet():
    pytest.importorskip("quimb")
    plain = peps(model := CASES["peps"][0])
    with pytest.warns(UserWarning, match="projection"):
        guessed = fv.PEPS.from_quimb(plain.to_quimb(), basis="flatray")
    for psi in (guessed, fv.Jastrow(fv.TNF.from_peps(guessed))):
        for n_up, n_down in [(3, 2), (2, 1)]:
            space = fv.Space(model.space.lattice, "spinful", n_up=n_up, n_down=n_down)
            assert amplitudes(psi, space.example)
        assert not amplitudes(psi.suited_to(model.space), space.example)
