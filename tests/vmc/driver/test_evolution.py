"""Real time against the exponentials of dense matrices."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import flatray_vmc as fv
from flatray_vmc.start import random_peps
from flatray_vmc.start.graph import blank_mps
from tests.vmc.physics.fock import Fock, matrix_by_rows

QUICK = {"samples": 128, "measured_samples": 512, "burn_in": 8}
SQUARE = fv.Square((2, 2))


def angle(psi, vector):
    return np.arccos(min(1, abs(fv.overlap(psi, vector))))


def later(H, vector, time):
    return scipy.linalg.expm(-1j * time * matrix_by_rows(H)) @ vector


@pytest.mark.parametrize("wrap", [lambda x: x, fv.Jastrow], ids=["peps", "jastrow"])
def test_a_quench_follows_the_exponential(wrap):
    before, H = (fv.hubbard(SQUARE, U=U, n_up=2, n_down=1) for U in (0.5, 4))
    psi = wrap(fv.simple_update(before, bond_dim=4))
    n = fv.observables.build(H.space, "double_occupancy")
    found = fv.evolve(psi, H, [0, 0.2, 0.5], observables=n, **QUICK | {"samples": 256})
    exact = [later(H, fv.state_vector(psi), t) for t in found.times]
    assert angle(found.state, exact[-1]) < min(0.02, found.strayed[-1] + 0.005)
    assert angle(psi, exact[-1]) > 0.3
    expected = [fv.exact_expectation(x, n)["double_occupancy"] for x in exact]
    measured = found.observables["double_occupancy"]
    assert (abs(measured.mean - expected) < 4.5 * measured.error + 2e-3).all()
    assert found.table()["time"][:3] == [0, 0.2, 0.5]
    assert len(repr(found)) < 200 and "<table>" in found._repr_html_()


def test_a_hamiltonian_may_depend_on_the_time():
    def H(time):
        return fv.ising(fv.Square((1, 4)), J=2 * time, h=1 - time)

    found = fv.evolve([0, 0, 1, 0], H, [0.6], **QUICK)
    start, end = matrix_by_rows(H(0.0)), matrix_by_rows(H(1.0))
    exact = scipy.integrate.solve_ivp(
        lambda t, x: -1j * (start + t * (end - start)) @ x, (0, 0.6), np.eye(16)[2] + 0j, rtol=1e-8
    ).y[:, -1]
    assert angle(found.state, exact) < 0.02
    assert (
        abs(found.energy.mean[0] - fv.exact_expectation(exact, H(0.6)))
        < 4 * found.energy.error[0] + 0.02
    )


@pytest.mark.parametrize(
    ("H", "local"),
    [
        (fv.hubbard(fv.Triangular((2, 2)), t=np.exp(0.4j), U=3, n_up=2, n_down=1), [1, 0, 3, 0]),
        (fv.t_v(fv.Graph(4, [(0, 2), (1, 2), (2, 3), (0, 3)]), V=1, n=2), [1, 1, 0, 0]),
        (fv.ising(SQUARE, h=0.7), [[1, 1j], [1, 1], [0, 1], [2, -1]]),
    ],
    ids=["fermions", "graph", "vectors"],
)
def test_a_product_state_leaves_by_gates(H, local):
    vectors = np.eye(H.space.dim)[local] if np.ndim(local) == 1 else np.array(local)
    start = vectors[np.arange(4), H.space.enumerate()].prod(axis=1)
    found = fv.evolve(local, H, [0, 0.3], **QUICK | {"samples": 8192})
    assert angle(found.state, later(H, start, 0.3)) < 0.02
    assert (
        abs(found.energy.mean[0] - fv.exact_expectation(start, H).real)
        < 4 * found.energy.error[0] + 1e-3
    )


def test_an_ansatz_that_cannot_follow_says_so():
    H = fv.ising(fv.Square((1, 6)), h=1.0)
    with pytest.warns(fv.ConvergenceWarning, match="may no longer follow"):
        found = fv.evolve([[1, 1]] * 6, H, [0.6], bond_dim=1, **QUICK)
    assert found.strayed[-1] > angle(found.state, later(H, np.ones(64), 0.6)) > 0.5


def random_mps(space):
    blank = blank_mps(space, bond_dim=4, dtype="float64")
    return blank.with_parameters(np.random.default_rng(1).normal(size=len(blank.parameters)))


@pytest.mark.parametrize(
    "make", [lambda x: random_peps(x, bond_dim=2, dtype="float64"), random_mps]
)
@pytest.mark.parametrize(
    "operator",
    [
        lambda o, x: o.annihilate(3, "down"),
        lambda o, x: o.create(1, "up"),
        lambda o, x: x(o.create(4, "down"), o.annihilate(0, "up")),
        lambda o, x: x(o.s_minus(5), o.number(2)),
        lambda o, x: 1j * o.sz(1) + 2 * o.number(1),
    ],
)
def test_an_applied_operator_is_its_matrix(operator, make):
    psi = make(space := fv.Space(fv.Square((2, 3)), "spinful", n_up=2, n_down=3))
    found = fv.applied(operator(fv.SiteOperators(space), lambda a, b: a * b), psi)

    def rows(space):
        configs = space.enumerate()
        bits = np.stack([configs & 1, configs >> 1], axis=2).reshape(len(configs), -1)
        return bits @ 2 ** np.arange(12)[::-1]

    matrix = operator(Fock(space), lambda a, b: a @ b).tocsr()[rows(found.space)][:, rows(space)]
    assert abs(fv.overlap(found, matrix @ fv.state_vector(psi))) == pytest.approx(1)


def test_bad_input_is_named():
    H = fv.heisenberg(SQUARE)
    psi, o = random_peps(H.space, bond_dim=2), fv.SiteOperators(H.space)
    for call, message in [
        (lambda: fv.evolve(psi, H, [1, 0.5]), "ascending"),
        (lambda: fv.evolve(psi, H, [1], bond_dim=4), "use `grow`"),
        (lambda: fv.evolve([0, 0, 0, 1], H, [1]), "no weight in"),
        (lambda: fv.evolve([0, 1], H, [1]), "for each of the 4 sites"),
        (lambda: fv.evolve(psi, H, [1], tolerance=0), "tolerance"),
        (lambda: fv.applied(o.sx(0), psi), "n_up by different amounts"),
        (lambda: fv.applied(o.sz(0) + o.sz(1), psi), "one by one"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="before you wrap"):
        fv.applied(o.sz(0), fv.Jastrow(psi))
