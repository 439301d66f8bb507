"""Against the real NetKet, in `nox -s interop`."""

import numpy as np
import pytest

import flatray_vmc as fv
from flatray_vmc.interop import netket_operators
from flatray_vmc.physics import exact_matrix
from tests.vmc.toy import toy

nk = pytest.importorskip("netket")
nkx = pytest.importorskip("netket.experimental")
hi, op = nk.hilbert, nk.operator
pytestmark = pytest.mark.filterwarnings("ignore:(?s).*Initializing `netket")

PARTS = hi.constraint.SumOnPartitionConstraint
SPINS = [
    hi.Spin(1 / 2, 5, total_sz=0.5),
    hi.Spin(1, 4, total_sz=-1),
    hi.Spin(1, 3, total_sz=1, inverted_ordering=True),
    hi.Spin(1 / 2, 2) * hi.Spin(3 / 2, 1) * hi.Qubit(1),
    hi.Spin(1 / 2, 5, constraint=PARTS((0, 1), (2, 3))),
]
BOSONS = [
    hi.Fock(2, 4, n_particles=3),
    hi.Fock(2, 3),
    hi.Fock(2, 2, n_particles=2) * hi.Fock(1, 3, n_particles=1),
    hi.Fock(2, 3, n_particles=3) * hi.Spin(1 / 2, 2),
]
FERMIONS = [
    hi.SpinOrbitalFermions(5, n_fermions=3),
    hi.SpinOrbitalFermions(3, s=1 / 2, n_fermions_per_spin=(1, 2)),
    hi.SpinOrbitalFermions(3, s=1 / 2, n_fermions=3),
    hi.SpinOrbitalFermions(3, s=1, n_fermions_per_spin=(1, 2, 2)),
]


def wrapped_vector(psi, hilbert):
    model = fv.to_netket(psi, hilbert)
    logs = model.apply({"params": {"log_norm": 0.0}}, hilbert.all_states())
    return (vector := np.exp(np.asarray(logs))) / np.linalg.norm(vector)


def assert_same(theirs, matrix=None, inside=slice(None), **numbers):
    """The spectrum, and an element between two wrapped states, in which every sign counts."""
    H = fv.from_netket(theirs, **numbers)
    matrix, ours = np.asarray(theirs.to_dense() if matrix is None else matrix), exact_matrix(H)
    np.testing.assert_allclose(
        np.linalg.eigvalsh(ours.toarray()),
        np.linalg.eigvalsh(matrix[inside][:, inside]),
        atol=1e-10,
    )
    psi, phi = (toy(H.space, seed=k, phases=True) for k in range(2))
    found = np.vdot(
        wrapped_vector(psi, theirs.hilbert), matrix @ wrapped_vector(phi, theirs.hilbert)
    )
    expected = np.vdot(fv.state_vector(psi), ours @ fv.state_vector(phi))
    assert found == pytest.approx(expected, abs=1e-10)
    return H


def random_local(hilbert, rng):
    """Complex matrices on one to three entries, with only the elements that stay in the sector."""
    states = np.asarray(hilbert.states_to_local_indices(hilbert.all_states()))
    known, matrices, places = set(map(tuple, states)), [], []
    for count in (1, 2, 2, 3):
        places.append(sites := rng.permutation(hilbert.size)[:count].tolist())
        local = np.array(list(np.ndindex(*np.take(hilbert.shape, sites))))
        stays = np.ones((len(local), len(local)), bool)
        for state in states:
            new = np.repeat(state[None], len(local), axis=0)
            new[:, sites] = local
            stays[(local == state[sites]).all(axis=1)] &= [tuple(x) in known for x in new]
        stays &= (
            stays.T & (seen := (local[:, None] == states[:, sites]).all(2).any(1)) & seen[:, None]
        )
        matrix = rng.normal(size=(*stays.shape, 2)) @ [1, 1j] * stays
        matrices.append(matrix + matrix.conj().T)
    return op.LocalOperatorNumba(hilbert, matrices, places, constant=rng.normal())


def random_fermions(hilbert, rng, pairing=False):
    terms, by_spin = [], None not in hilbert.n_fermions_per_spin
    for _ in range(8):
        pairs = rng.integers(hilbert.size, size=(rng.integers(1, 3), 2))
        if by_spin:
            pairs[:, 1] = pairs[:, 0] - (pairs % hilbert.n_orbitals) @ [1, -1]
        actions = rng.integers(2, size=pairs.size) if pairing else [1, 0] * len(pairs)
        terms.append(rng.permutation(np.column_stack([pairs.ravel(), actions])).tolist())
    weights = rng.normal(size=(8, 2)) @ [1, 1j]
    terms += [[[k, 1 - action] for k, action in term[::-1]] for term in terms]
    return op.FermionOperator2ndNumba(hilbert, terms, [*weights, *weights.conj()], constant=0.7)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("spaces", [SPINS, BOSONS], ids=["spins", "bosons"])
def test_random_matrices(spaces, seed):
    assert_same(random_local(spaces[seed % len(spaces)], np.random.default_rng(seed)))


@pytest.mark.parametrize("seed", range(20))
def test_random_fermions(seed):
    rng = np.random.default_rng(seed)
    if seed % 5 < 4:
        assert_same(random_fermions(FERMIONS[seed % 5], rng))
    else:
        hilbert = hi.SpinOrbitalFermions(3, s=1 / 2)
        inside = np.asarray(hilbert.all_states()).sum(axis=1) % 2 == seed % 2
        assert_same(random_fermions(hilbert, rng, pairing=True), inside=inside, parity=seed % 2)


@pytest.mark.parametrize("seed", range(20))
def test_random_pauli_strings(seed):
    rng = np.random.default_rng(seed)
    hilbert = [hi.Qubit(4), hi.Spin(1 / 2, 4), hi.Spin(1 / 2, 4, inverted_ordering=True)][seed % 3]
    strings = ["".join(rng.choice(list("IXYZ"), 4)) for _ in range(6)]
    assert_same(op.PauliStringsNumba(hilbert, strings, rng.normal(size=6) + 0j))


def test_plain_matrices_on_fermionic_modes_carry_no_string():
    assert_same(random_local(FERMIONS[2], np.random.default_rng(0)))


def test_its_models():
    ring, spins = nk.graph.Chain(4), hi.Spin(1 / 2, 4)
    assert_same(op.Ising(spins, ring, h=0.7, J=-1.2))
    assert_same(op.Ising(spins, ring, h=0))
    assert_same(op.Heisenberg(hi.Spin(1 / 2, 4, total_sz=1), ring))
    for J in (0.6, 0):
        assert_same(op.BoseHubbard(BOSONS[0], ring, U=2, V=0.4, J=J, mu=0.3))
    H = assert_same(op.FermiHubbardJax(FERMIONS[1], nk.graph.Chain(3), t=1.0, U=4.0))
    ours = fv.hubbard(fv.Square((1, 3), (False, True)), U=4, n_up=2, n_down=1)
    assert H.space == ours.space and abs(exact_matrix(H) - exact_matrix(ours)).max() < 1e-12


@pytest.mark.parametrize("name", ["ParticleNumber", "ParticleNumberAndSpin"])
def test_operators_that_conserve_particles(name, monkeypatch):
    hilbert = hi.SpinOrbitalFermions(4, s=1 / 2, n_fermions_per_spin=(2, 3))
    plain = random_fermions(hilbert, np.random.default_rng(1))
    plain += op.FermionOperator2ndNumba(hilbert, ["0^ 0 2^ 2", "1^ 1 6^ 6"], [0.4, 0.9])
    cls = getattr(nkx.operator, f"{name}ConservingFermioperator2nd")
    assert_same(theirs := cls.from_fermionoperator2nd(plain.to_normal_order()), plain.to_dense())
    read = netket_operators._tabulated
    monkeypatch.setattr(
        netket_operators, "_tabulated", lambda x: ((t[::-1], w) for t, w in read(x))
    )
    with pytest.raises(ValueError, match="Cannot read the terms"):
        fv.from_netket(theirs)


def test_sums_products_and_embeddings():
    rng, electrons, spins = np.random.default_rng(0), FERMIONS[1], hi.Spin(1 / 2, 2, total_sz=0)
    a, b = random_fermions(electrons, rng), random_local(spins, rng)
    both, A, B = spins * electrons, a.to_dense(), b.to_dense()
    parts = [op.EmbedOperator(both, x.to_jax_operator(), k) for k, x in enumerate([b, a])]
    theirs = op.SumOperator(op.ProductOperator(*parts), parts[1], coefficients=[0.5, 2.0])
    assert_same(theirs, np.kron(0.5 * B + 2 * np.eye(2), A))
    c = random_fermions(electrons, rng)
    product = op.ProductOperator(a.to_jax_operator(), c.to_jax_operator(), coefficient=1j)
    matrix = 1j * A @ c.to_dense()
    assert_same(op.Squared(product), matrix.conj().T @ matrix)
    assert_same(op.Transpose(a), A.T)
    space = fv.from_netket(a).space
    plain, adjoint = (fv.from_netket(x, space=space) for x in (product, op.Adjoint(product)))
    assert abs(exact_matrix(plain).T.conj() - exact_matrix(adjoint)).max() < 1e-10


@pytest.mark.filterwarnings("ignore::flatray_vmc.ConvergenceWarning")
@pytest.mark.parametrize("hilbert", [SPINS[1], BOSONS[2]], ids=["spin 1", "two totals"])
def test_a_converted_model_is_optimised_and_saved(hilbert, tmp_path):
    theirs = random_local(hilbert, np.random.default_rng(0))
    H = fv.from_netket(theirs, fv.Square((1, hilbert.size)))
    psi = fv.optimize(fv.simple_update(H, bond_dim=4, starts=1), H, steps=5, samples=128).state
    fv.save(psi, tmp_path / "psi.npz")
    vector = wrapped_vector(fv.load(tmp_path / "psi.npz"), hilbert)
    found, exact = fv.measure(psi, H, samples=1024), np.vdot(vector, theirs.to_dense() @ vector)
    assert abs(found.mean - exact) < 4 * found.error + 1e-5


def test_grids_are_found():
    def lattice(graph, *given, **options):
        theirs = op.Heisenberg(hi.Spin(1 / 2, graph.n_nodes), graph, **options)
        return fv.from_netket(theirs, *given).space.lattice

    assert lattice(nk.graph.Grid([3, 4], pbc=[False, True])) == fv.Square((3, 4), (False, True))
    assert lattice(nk.graph.Triangular([3, 4], pbc=False)) == fv.Square((3, 4))
    chain = nk.graph.Chain(8, pbc=False, max_neighbor_order=2)
    assert lattice(chain, J=[1, 0.5]) == lattice(chain, chain, J=[1, 2]) == fv.Square((1, 8))
    assert isinstance(lattice(nk.graph.Graph([(0, 1), (0, 2), (0, 3)])), fv.Graph)
    assert lattice(chain, fv.Square((2, 4)), J=[1, 1]) == fv.Square((2, 4))


def test_netket_samples_and_measures_a_peps():
    graph = nk.graph.Grid([2, 2], pbc=False)
    hilbert = hi.SpinOrbitalFermions(4, s=1 / 2, n_fermions_per_spin=(1, 2))
    H = fv.from_netket(theirs := op.FermiHubbardJax(hilbert, graph, U=4.0))
    psi = fv.simple_update(H, bond_dim=2, starts=1, dtype="float64")
    model, exact = fv.to_netket(psi, hilbert), fv.exact_expectation(psi, H)
    vector = nk.vqs.FullSumState(hilbert, model).to_array()
    assert np.vdot(vector, theirs.to_dense() @ vector) == pytest.approx(exact)
    sampler = nk.sampler.MetropolisFermionHop(hilbert, graph=graph, n_chains=128)
    found = nk.vqs.MCState(sampler, model, n_samples=2048, seed=0).expect(theirs)
    assert abs(found.mean - exact) < 4 * found.error_of_mean < 0.5


def test_refusals_name_their_cause():
    class Gauss(hi.constraint.DiscreteHilbertConstraint):
        def __call__(self, x):
            return x[..., 0] == 1

        def __hash__(self):
            return 0

        def __eq__(self, other):
            return isinstance(other, Gauss)

    spins, x = hi.Spin(1 / 2, 2), op.spin.sigmax
    for message, operator, options in [
        ("Gauss", x(hi.Spin(1 / 2, 2, constraint=Gauss()), 0), {}),
        ("DoubledHilbert", op.LocalLiouvillian(x(spins, 0), []), {}),
        ("n_max", op.LocalOperator(hi.Fock(N=2)), {}),
        ("several spaces of fermions", op.LocalOperator(FERMIONS[0] * FERMIONS[1]), {}),
        ("Renyi2", nk.observable.Renyi2EntanglementEntropy(spins, [0]), {}),
        ("changes n_up", x(SPINS[0], 0), {}),
        ("contradicts", op.spin.sigmaz(SPINS[0], 0), {"n_up": 1}),
        ("not Hermitian", op.spin.sigmap(spins, 0), {}),
        ("has 2 sites", x(spins, 0), {"lattice": fv.Square((2, 2))}),
        ("2 spin sites", x(spins, 0), {"space": fv.Space(fv.Square((1, 2)), "boson-1")}),
        ("not ndarray", np.eye(2), {}),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            fv.from_netket(operator, **options)
    with pytest.raises(ValueError, match="fixes n_up=3"):
        fv.to_netket(toy(fv.Space(fv.Square((1, 5)), "spin", n_up=2)), SPINS[0])
