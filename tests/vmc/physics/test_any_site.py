"""Models and operators on any sites, against Kronecker products."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import flatray_vmc as fv
from flatray_vmc.observables import mean_diagonal
from flatray_vmc.physics import exact_matrix
from tests.vmc.physics import kronecker as k
from tests.vmc.physics.fock import matrix_by_rows
from tests.vmc.sampling.born import born_p_value

CHAIN = fv.Square((1, 4))


def assert_equal_matrices(system):
    np.testing.assert_allclose(exact_matrix(system.H).toarray(), system.matrix, atol=1e-12)


@pytest.mark.parametrize("make", [*k.SYSTEMS, lambda: k.kitaev_chain(1)])
def test_models_equal_their_matrices(make):
    assert_equal_matrices(system := make())
    assert fv.exact_energy(system.H) == pytest.approx(np.linalg.eigvalsh(system.matrix)[0])


@pytest.mark.slow
@pytest.mark.parametrize(("make", "bond_dim"), list(zip(k.SYSTEMS, (4, 2, 2, 8, 3), strict=True)))
def test_default_options_reach_the_ground_state(make, bond_dim):
    H, matrix = make()
    psi = fv.optimize(fv.simple_update(H, bond_dim=bond_dim), H).state
    phase, log_abs = psi.log_amplitude(H.space.enumerate())
    vector = phase * np.exp(log_abs - log_abs.max())
    energy, exact = vector @ matrix.real @ vector / (vector @ vector), np.linalg.eigvalsh(matrix)[0]
    assert energy == pytest.approx(exact, rel=0.01)
    measured = fv.measure(psi, H)
    assert abs(measured.mean - energy) < 4 * measured.error + 1e-5 * abs(energy)


def test_xxz_with_fields_and_diagonals():
    sizes, h = [1.5, 0.5, 1, 1.5], [0.1, 0.2, 0.3, 0.4]
    S = k.spins(sizes)
    matrix = sum(0.8 * k.dot(S[i][:2], S[j][:2]) - S[i][2] @ S[j][2] for i, j in k.bonds(2, 2))
    matrix += 0.3 * (k.dot(S[0], S[3]) + k.dot(S[1], S[2]))
    matrix -= sum(x * s[2] + 0.6 * s[0] for x, s in zip(h, S, strict=True))
    H = fv.heisenberg(fv.Square((2, 2)), spin=sizes, J=0.8, Jz=-1, J2=0.3, h=h, h_x=0.6)
    assert_equal_matrices(k.System(H, matrix.toarray()))


@pytest.mark.parametrize("pairing", [0, 0.4 - 0.3j])
def test_complex_couplings_on_a_twisted_torus(pairing):
    modes, twist, t, t_prime = k.fermions(9), (0.7, -1.9), 0.8 + 0.5j, 0.1 - 0.3j

    def c(row, column):
        phase = np.exp(1j * (twist[0] * (row // 3) + twist[1] * (column // 3)))
        return phase * modes[row % 3 * 3 + column % 3]

    matrix, n = 0, sum(x.T @ x for x in modes).diagonal()
    for r, s in np.ndindex(3, 3):
        near, far = c(r, s + 1) + c(r + 1, s), c(r + 1, s + 1) + c(r + 1, s - 1)
        matrix += k.hermitian(c(r, s).T @ (pairing * near.conj().T - t * near - t_prime * far))
    sector, condition = ({"parity": 1}, n % 2 - 1) if pairing else ({"n": 4}, n - 4)
    lattice = fv.Square((3, 3), (True, True))
    H = fv.t_v(lattice, t=t, t_prime=t_prime, V=0, delta=pairing, twist=twist, **sector)
    assert_equal_matrices(k.system(H, matrix, condition))


def test_a_twist_shifts_the_momenta():
    ring = fv.Square((1, 5), (False, True))
    levels = np.sort(-2 * np.cos((2 * np.pi * np.arange(5) + 0.9) / 5))
    for H, energy in [
        (fv.hubbard(ring, U=0, n_up=2, n_down=1, twist=(0, 0.9)), levels[[0, 0, 1]].sum()),
        (fv.t_j(ring, J=0, n_up=2, n_down=0, twist=(0, 0.9)), levels[:2].sum()),
        (fv.bose_hubbard(ring, U=0, n=3, max_occupation=3, twist=(0, 0.9)), 3 * levels[0]),
    ]:
        assert fv.exact_energy(H) == pytest.approx(energy)
    assert fv.t_v(ring, V=1, n=2, twist=(0, np.pi)).is_real


@st.composite
def random_spaces(draw):
    """A space, the parities of its sites' states, and which of all configurations it has."""
    rng, kinds = np.random.default_rng(draw(st.integers(0, 2**32))), []
    for dim in draw(st.lists(st.integers(2, 6), min_size=1, max_size=3)):
        parities = rng.integers(2, size=dim) * draw(st.integers(0, 1))
        kinds.append((parities, {name: rng.integers(-1, 2, dim) for name in "pq"}))
    own = [kinds[i] for i in rng.integers(len(kinds), size=draw(st.integers(2, 4)))]
    configs = np.array(list(itertools.product(*(range(len(p)) for p, _ in own))))

    def total(values):
        return sum(x[states] for x, states in zip(values, configs.T, strict=True))

    totals = {
        name: total([x[name] for _, x in own]) for name in draw(st.sampled_from(["", "p", "pq"]))
    }
    if any(p.any() for p, _ in own):
        totals["parity"] = total([p for p, _ in own]) % 2
    one = rng.integers(len(configs))
    sites = [fv.Site(len(p), numbers=numbers, parities=p) for p, numbers in own]
    space = fv.Space(fv.Graph(len(own), []), sites, **{x: n[one] for x, n in totals.items()})
    inside = np.all([np.ones(len(configs)), *(n == n[one] for n in totals.values())], axis=0)
    return space, [p for p, _ in own], configs, inside


@settings(max_examples=40)
@given(random_spaces(), st.integers(0, 2**32))
def test_random_terms_on_random_sites(drawn, seed):
    (space, parities, configs, inside), rng = drawn, np.random.default_rng(seed)
    assume(inside.sum() <= 200)
    np.testing.assert_array_equal(space.enumerate(), configs[inside])
    np.testing.assert_array_equal(space.contains(configs), inside)
    assert space.size == inside.sum()
    assert fv.Space.from_dict(json.loads(json.dumps(space.to_dict()))) == space

    o, ours, matrix = fv.SiteOperators(space), 0, 0
    for _ in range(3):
        term, product = 1, None
        for site in rng.integers(space.n_sites, size=rng.integers(1, 5)):
            shape = (len(parities[site]),) * 2
            x = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * (rng.random(shape) < 0.4)
            factor = k.embedded(parities, site, x)
            term, product = (
                term * o.matrix(site, x),
                factor if product is None else product @ factor,
            )
        ours, matrix = ours + term, matrix + product
    expected = matrix[inside][:, inside].toarray()
    np.testing.assert_allclose(matrix_by_rows(ours), expected, atol=1e-11)
    np.testing.assert_allclose(
        exact_matrix(ours.adjoint()).toarray(), expected.conj().T, atol=1e-11
    )
    assert mean_diagonal(ours) == pytest.approx(expected.diagonal().mean().real, abs=1e-10)


def test_random_configurations_are_uniform_and_large_sectors_stay_cheap():
    site = fv.Site(3, numbers={"q": [0, 1, 3]})
    space = fv.Space(fv.Square((1, 5)), [site, "boson-2", site, site, "boson-2"], q=4, n=2)
    uniforms = np.random.default_rng(0).random((5000, 256))
    assert born_p_value(space, np.ones(space.size), space.random(uniforms[:, :5])) > 1e-3
    orbitals = fv.Site.fermions(["a_up", "a_down", "b_up", "b_down"])
    large = fv.Space(fv.Square((8, 8)), orbitals, n_a_up=30, n_a_down=30, n_b_up=9, n_b_down=9)
    assert large.contains(large.random(uniforms[:20, :64])).all()
    with pytest.raises(ValueError, match="too many for an exact"):
        large.enumerate()


def test_observables_of_bosons_and_mixed_spins():
    def means(H, names):
        psi = fv.simple_update(H, bond_dim=2, starts=1, dtype="float64")
        phase, log_abs = psi.log_amplitude(configs := H.space.enumerate())
        vector = np.zeros([site.dim for site in H.space.sites])
        vector[tuple(configs.T)] = phase * np.exp(log_abs)
        found = fv.measure(psi, H, samples=2048, observables=fv.observables.build(H.space, names))
        return vector / np.linalg.norm(vector), found.observables

    def check(estimate, vector, operator):
        v, shape = vector.ravel(), estimate.mean.shape
        exact = np.reshape([v @ operator(*i) @ v for i in np.ndindex(shape)], shape).real
        assert (abs(estimate.mean - exact) <= 4.5 * estimate.error + 1e-9).all()

    H, b = fv.bose_hubbard(CHAIN, U=2, n=4, max_occupation=[1, 2, 3, 2]), k.bosons([1, 2, 3, 2])
    vector, found = means(H, ["density", "boson_correlation", "state_probability"])
    check(found["density"], vector, lambda i: b[i].T @ b[i])
    check(found["boson_correlation"], vector, lambda i, j: b[i].T @ b[j])
    np.testing.assert_allclose(found["state_probability"].mean @ range(4), found["density"].mean)

    H, S = fv.heisenberg(CHAIN, spin=[1, 0.5, 1.5, 1]), k.spins([1, 0.5, 1.5, 1])
    vector, found = means(H, ["spin_z", "spin_correlation"])
    check(found["spin_z"], vector, lambda i: S[i][2])
    check(found["spin_correlation"], vector, lambda i, j: k.dot(S[i], S[j]))


def odd_term():
    o = fv.SiteOperators(fv.Space(CHAIN, "spinless", parity=0))
    return fv.Hamiltonian(o.create(1) + o.annihilate(1))


@pytest.mark.parametrize(
    ("misuse", "shown"),
    [
        (lambda: fv.heisenberg(CHAIN, spin=0.7), "spin=0.7.*multiple of 1/2"),
        (lambda: fv.heisenberg(CHAIN, spin=[1, 1]), r"spin has the shape \(2,\)"),
        (lambda: fv.heisenberg(CHAIN, spin=20), "41 states.*32"),
        (lambda: fv.heisenberg(CHAIN, h_x=1, n_up=2), "h_x.*n_up=2"),
        (lambda: fv.bose_hubbard(CHAIN, U=1, n=9, max_occupation=2), "n=9.*0 to 8"),
        (lambda: fv.bose_hubbard(CHAIN, U=1, n=2, max_occupation=0), "max_occupation=0"),
        (lambda: fv.t_v(CHAIN, V=1, n=2, delta=1), "changes n.*parity"),
        (lambda: fv.t_v(CHAIN, V=1), "Give n, or parity"),
        (lambda: fv.t_v(CHAIN, V=1, n=2, parity=1), "parity=1 contradicts"),
        (lambda: fv.t_v(CHAIN, V=1, n=2, twist=(0, 1)), r"twist\[1\].*periodic"),
        (lambda: fv.t_v(CHAIN, V=1, n=2, twist=1), "two angles"),
        (lambda: fv.Space(CHAIN, fv.Site(2), parity=0), "parity counts fermions or a number"),
        (lambda: fv.Space(CHAIN, "spinless", parity=2), "parity=2"),
        (lambda: fv.Space(CHAIN, "boson-2", m=1), "Cannot fix m.*are: n"),
        (lambda: fv.Space(CHAIN, fv.Site(2, numbers={"q": [0, 2]}), q=3), "No configuration"),
        (lambda: fv.Space(CHAIN, ["spin", "spin-1"] * 2).check([[2] * 4]), "2 on site 0"),
        (lambda: fv.SiteOperators(fv.Space(CHAIN, "boson-2")).named(0, "a"), "'a'.*bdag"),
        (lambda: fv.simple_update(k.kitaev_chain().H, bond_dim=4, symmetry=4), "symmetry=2"),
        (odd_term, "site 1 changes the parity"),
    ],
)
def test_bad_input_is_named(misuse, shown):
    with pytest.raises(ValueError, match=shown):
        misuse()
