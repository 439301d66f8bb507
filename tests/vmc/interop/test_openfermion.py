"""Against the real OpenFermion, in `nox -s interop`."""

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.physics import exact_matrix
from tests.vmc.toy import toy

of = pytest.importorskip("openfermion")


def random_fermions(rng, seed):
    """By turns with fixed spins, a fixed number, and pairing."""
    kind, operator = seed % 4, of.FermionOperator("5^ 5", 0.3)
    for _ in range(8):
        pairs = rng.integers(6, size=(rng.integers(1, 3), 2))
        if kind == 0:
            pairs[:, 1] += pairs[:, 0] % 2 - pairs[:, 1] % 2
        actions = rng.integers(2, size=pairs.size) if kind == 3 else [1, 0] * len(pairs)
        factors = np.column_stack([pairs.ravel(), actions])
        term = tuple(map(tuple, rng.permutation(factors).tolist()))
        operator += of.FermionOperator(term, complex(*rng.normal(size=2)))
    bits = np.arange(64)[:, None] >> np.arange(6)[::-1] & 1
    up, down, n = bits[:, ::2].sum(axis=1), bits[:, 1::2].sum(axis=1), bits.sum(axis=1)
    sectors = [
        ({"n_up": 2, "n_down": 1}, (up == 2) & (down == 1)),
        ({"n": 3, "spinful": True}, n == 3),
        ({"n": 2 + seed // 4 % 2}, n == 2 + seed // 4 % 2),
        ({"parity": 1, "spinful": seed > 10}, n % 2 == 1),
    ]
    return operator + of.hermitian_conjugated(operator), *sectors[kind]


def random_qubits(rng, seed):
    operator = of.QubitOperator((), 0.5) + of.QubitOperator("Y5", 0.3)
    for _ in range(8):
        sites = rng.permutation(6)[: rng.integers(1, 7)].tolist()
        operator += of.QubitOperator([(k, "XYZ"[rng.integers(3)]) for k in sites], rng.normal())
    return operator, {}, np.ones(64, bool)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("random", [random_fermions, random_qubits])
def test_random_operators_have_the_same_spectra_and_expectations(random, seed):
    theirs, numbers, inside = random(np.random.default_rng(seed), seed)
    H, matrix = fv.from_openfermion(theirs, **numbers), of.get_sparse_operator(theirs, 6).toarray()
    np.testing.assert_allclose(
        np.linalg.eigvalsh(exact_matrix(H).toarray()),
        np.linalg.eigvalsh(matrix[inside][:, inside]),
        atol=1e-11,
    )
    back = of.get_sparse_operator(fv.to_openfermion(H), 6).toarray()
    np.testing.assert_allclose(back, matrix, atol=1e-12)
    psi, phi = (toy(H.space, seed=k, phases=True) for k in range(2))
    element = np.vdot(fv.state_vector(psi), exact_matrix(H) @ fv.state_vector(phi))
    found = np.vdot(fv.to_openfermion(psi), matrix @ fv.to_openfermion(phi))
    assert found == pytest.approx(element, abs=1e-11)


def test_its_hubbard_model_is_ours():
    H = fv.from_openfermion(of.fermi_hubbard(4, 3, 1.0, 8.0), n_up=2, n_down=1)
    ours = fv.hubbard(fv.Square((3, 4), (True, True)), U=8, n_up=2, n_down=1)
    assert H.space == ours.space and abs(exact_matrix(H) - exact_matrix(ours)).max() < 1e-12
    hop = fv.from_openfermion(of.FermionOperator("1^ 5", 2j), space=H.space)
    assert hop.terms == (2j * fv.SiteOperators(H.space).hop(0, 2, "down")).terms


def test_a_t_j_model_and_tiny_couplings_go_there():
    H = fv.t_j(fv.Square((1, 3)), t=1e-10 + 2e-10j, J=3e-10, n_up=1, n_down=1)
    psi, matrix = toy(H.space, phases=True), of.get_sparse_operator(1e10 * fv.to_openfermion(H))
    found = of.expectation(matrix, fv.to_openfermion(psi))
    assert found == pytest.approx(fv.exact_expectation(psi, 1e10 * H))


def test_refusals_name_their_cause():
    import sympy

    hop = of.FermionOperator("0^ 5") + of.FermionOperator("5^ 0")
    for message, operator, options in [
        ("BosonOperator", of.BosonOperator("0^ 0"), {}),
        ("MajoranaOperator", of.MajoranaOperator((0, 1)), {}),
        ("coefficient t is no number", of.FermionOperator("0^ 0", sympy.Symbol("t")), {"n": 1}),
        ("or parity", hop, {}),
        ("not Hermitian", of.FermionOperator("0^ 1"), {"n": 1}),
        ("changes n_up", hop, {"n_up": 1, "n_down": 1}),
        ("3 spinful sites, but there are 2", hop, {"lattice": fv.Square((1, 2)), "n": 1}),
        ("spinful sites", hop, {"space": fv.Space(fv.Square((1, 3)), "t-j", n=1)}),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            fv.from_openfermion(operator, **options)
    with pytest.raises(ValueError, match="Cannot convert spin-1 sites"):
        fv.to_openfermion(fv.heisenberg(fv.Square((1, 2)), spin=1))


def test_pandas_takes_a_measurement_s_table():
    pandas = pytest.importorskip("pandas")
    H = fv.heisenberg(fv.Square((2, 2)))
    result = fv.measure(toy(H.space), H, samples=64, observables=fv.observables.build(H.space))
    spins = pandas.DataFrame(result.table()).query("observable == 'spin_z'")
    np.testing.assert_array_equal(spins["error"], result.observables["spin_z"].error)
