"""Every symmetry against matrices in Fock space, which know only where each mode goes."""

import itertools

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import flatray_vmc as fv
from flatray_vmc.start import random_peps
from tests.vmc.physics.fock import Fock, matrix_by_rows

TORUS, RING = (True, True), fv.Square((1, 5), (False, True))
BOTH = ["translate_rows", "translate_columns"]


def in_fock_space(space, sites, phases):
    """The matrix that takes each c+(j) to phases[j] c+(sites[j]), built up from the vacuum."""
    fock, spins = Fock(space), ["up", "down"] if space.dim > 2 else [None]
    create = fock.create if space.fermionic else lambda site, _: fock.s_minus(site)
    configs, columns = space.enumerate(), []
    modes = list(itertools.product(range(space.n_sites), range(len(spins))))
    raising = {(i, k): create(i, spins[k]) for i, k in modes}
    rows = np.array([[x[i] >> k & 1 for i, k in modes] for x in configs])
    for occupied in rows:
        vector = np.eye(1, 2**fock.modes, dtype=complex)[0]
        for i, k in reversed(list(itertools.compress(modes, occupied))):
            vector = phases[i] * (raising[sites[i], k] @ vector)
        columns.append(vector[rows @ 2 ** np.arange(fock.modes)[::-1]])
    return np.transpose(columns)


@st.composite
def models(draw):
    cls = draw(st.sampled_from([fv.Square, fv.Triangular, fv.Honeycomb, fv.Kagome]))
    kind = draw(st.sampled_from(["spinless", "spinful", "spin"]))
    most = (7 if kind == "spinful" else 12) // len(cls.basis)
    rows = draw(st.integers(1, min(3, most)))
    shape = rows, draw(st.integers(1, min(5, most // rows)))
    lattice = cls(shape, draw(st.tuples(st.booleans(), st.booleans()) | st.just(TORUS)))
    assume(lattice.n_sites > 2 and lattice.symmetries)
    n = draw(st.integers(1, min(3, lattice.n_sites - 1)))
    angles = st.sampled_from([0.0, np.pi, 0.7])
    twist = [draw(angles) * (w and x > 2) for x, w in zip(shape, lattice.periodic, strict=True)]
    if kind == "spin":
        return fv.heisenberg(lattice, n_up=n), [0, 0]
    if kind == "spinless":
        return fv.t_v(lattice, V=1.3, n=n, twist=twist), twist
    return fv.hubbard(lattice, U=3, n_up=n, n_down=1, twist=twist), twist


@pytest.mark.filterwarnings("ignore:.*side of length 2")
@settings(max_examples=40)
@given(models(), st.data())
def test_each_symmetry_is_its_matrix_in_fock_space(model, data):
    (H, twist), lattice = model, model[0].space.lattice
    names = [x for x in lattice.symmetries if x in BOTH or not any(twist)]
    name = data.draw(st.sampled_from(names))
    sites, windings = lattice.symmetries[name]
    P = in_fock_space(H.space, sites, np.exp(-1j * windings @ twist))
    matrix = matrix_by_rows(H)
    np.testing.assert_allclose(P @ matrix, matrix @ P, atol=1e-12)

    order = next(
        n
        for n in itertools.count(1)
        if np.count_nonzero(np.linalg.matrix_power(P, n).diagonal()) == len(P)
    )
    m = data.draw(st.integers(0, order - 1))
    if name in BOTH:
        axis = BOTH.index(name)
        assume(order == lattice.shape[axis])
        options = {"momentum": np.eye(2, dtype=int)[axis] * m, "twist": twist}
        eigenvalue = np.exp(-1j * (2 * np.pi * m + (H.space.particles or 0) * twist[axis]) / order)
    else:
        options = {"sector": [eigenvalue := np.exp(2j * np.pi * m / order)]}
    psi = random_peps(H.space, bond_dim=2, dtype="float64", seed=m)
    vector = fv.state_vector(psi)
    expected = sum(np.linalg.matrix_power(P / eigenvalue, n) @ vector for n in range(order))
    assume(np.linalg.norm(expected) > 0.05)
    found = fv.Symmetrized.unchecked(psi, [name], **options)
    phase, log_abs = found.log_amplitude(H.space.enumerate(), kernels="eager")
    amplitudes = phase * np.exp(log_abs)
    np.testing.assert_allclose(
        amplitudes / np.linalg.norm(amplitudes), expected / np.linalg.norm(expected), atol=1e-9
    )


def test_a_particle_has_the_momentum_of_its_plane_wave():
    H = fv.t_v(RING, V=0, n=1, twist=(0, 0.4))
    psi = random_peps(H.space, bond_dim=2, dtype="float64")
    for m in range(5):
        wave = fv.Symmetrized(psi, ["translate_columns"], momentum=(0, m), twist=(0, 0.4))
        assert fv.exact_expectation(wave, H) == pytest.approx(
            -2 * np.cos((2 * np.pi * m + 0.4) / 5)
        )
        n = fv.observables.build(H.space, "momentum_distribution", twist=(0, 0.4))
        found = fv.exact_expectation(wave, n)["momentum_distribution"]
        np.testing.assert_allclose(found, [np.eye(5)[m]], atol=1e-9)


CASES = {
    "twisted": lambda: (
        fv.hubbard(fv.Square((2, 3), (False, True)), U=4, n_up=2, n_down=2, twist=(0, 0.3)),
        ["spin_flip*translate_columns", "reflect_rows"],
        {"momentum": (0, 1), "twist": (0, 0.3)},
    ),
    "rotated": lambda: (
        fv.t_v(fv.Kagome((1, 1)), V=1, n=2),
        ["rotate"],
        {"sector": [np.exp(2j * np.pi / 3)]},
    ),
    "torus": lambda: (fv.t_v(fv.Triangular((3, 3), TORUS), V=1, n=4), BOTH, {"momentum": (1, 2)}),
}


@pytest.mark.parametrize("kernels", ["compiled", "eager"])
@pytest.mark.parametrize("case", CASES)
def test_walks_give_the_local_energies_and_derivatives_of_the_sum(case, kernels, tmp_path):
    H, names, options = CASES[case]()
    psi = fv.Symmetrized(random_peps(H.space, bond_dim=2, dtype="float64"), names, **options)
    vector, configs = fv.state_vector(psi), H.space.enumerate()
    some = np.flatnonzero(abs(vector) > 1e-3)[:12]
    found = fv.local_energies(psi, H, configs[some], kernels=kernels)
    np.testing.assert_allclose(found, (matrix_by_rows(H) @ vector)[some] / vector[some], atol=1e-8)

    step = 1e-6 * np.random.default_rng(0).normal(size=len(psi.parameters))
    (a, log_a), (b, log_b) = (
        psi.with_parameters(psi.parameters + x).log_amplitude(configs[some]) for x in (step, -step)
    )
    slopes = fv.log_derivatives(psi, configs[some], kernels=kernels) @ step
    np.testing.assert_allclose(2 * slopes, np.log(a / b) + log_a - log_b, atol=1e-10)

    energy = fv.measure(psi, H, samples=1024, kernels=kernels, burn_in=8)
    assert abs(energy.mean - fv.exact_expectation(psi, H).real) < 4 * energy.error + 1e-9
    fv.save(psi, tmp_path / "psi.npz")
    assert fv.overlap(fv.load(tmp_path / "psi.npz"), psi) == pytest.approx(1)


def test_groups_are_closed_and_the_heaviest_momentum_is_found():
    H = fv.heisenberg(fv.Square((3, 3), TORUS), n_up=4)
    psi = random_peps(H.space, bond_dim=2, dtype="float64")
    assert fv.Symmetrized.unchecked(psi, ["reflect_rows", "reflect_diagonal"]).images == 8
    assert fv.Symmetrized.unchecked(psi, ["rotate", "translate_rows"]).images == 36
    wave = fv.Symmetrized(psi, BOTH, momentum=(-1, 1))
    assert wave.momentum == fv.Symmetrized(wave, BOTH).momentum == (2, 1)
    with pytest.raises(ValueError, match=r"no weight in the sector .* at the momentum \[0, 0\]"):
        fv.Symmetrized(wave, BOTH, momentum=(0, 0))


def test_a_subgroup_and_a_real_momentum_keep_the_state_real():
    H = fv.heisenberg(fv.Square((1, 8), (False, True)))
    psi = random_peps(H.space, bond_dim=2)
    found = fv.Symmetrized(psi, ["translate_columns^2"], momentum=(0, 2))
    assert (found.images, found.parameters.dtype) == (4, np.float32)
    assert fv.Symmetrized(psi, ["translate_columns"], momentum=(0, 2)).parameters.dtype.kind == "c"


@pytest.mark.parametrize(
    ("lattice", "names", "options", "message"),
    [
        (fv.Square((2, 3)), BOTH, {}, "no symmetry translate_rows. A translation needs a periodic"),
        (fv.Triangular((3, 3)), ["rotate"], {}, "Choose from reflect_diagonal, invert"),
        (RING, ["translate_columns", "reflect_columns"], {"momentum": (0, 1)}, "keep the momentum"),
        (RING, ["translate_columns"], {"momentum": (1, 0)}, "needs translate_rows"),
        (RING, ["translate_columns"], {"momentum": (0, 0.5)}, "two integers"),
        (RING, ["translate_columns"], {"sector": [-1]}, "Give it a `momentum`"),
        (RING, ["translate_columns", "invert"], {"twist": (0, 0.3)}, "twist .* breaks"),
        (RING, ["translate_columns^5"], {}, "follows from the others"),
    ],
)
def test_impossible_symmetries_are_named(lattice, names, options, message):
    psi = random_peps(fv.Space(lattice, "spinless", n=2), bond_dim=2)
    with pytest.raises(ValueError, match=message):
        fv.Symmetrized(psi, names, **options)
