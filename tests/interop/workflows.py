"""One check for each row of the compatibility table in docs/quimb.md, with default options.

Each compares signed values with an exact contraction or with dense arrays.
"""

import copy
import dataclasses
import functools
import pickle

import autoray as ar
import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
import scipy.linalg
from quimb.tensor import belief_propagation as bp

import flatray as fr
from tests.interop.networks import Untidy, chain, dense, expectation, gated, same

WORKFLOWS = {}
"""{first code span of the row: {variant: check(kind)}}"""


def workflow(row, *variants):
    def register(check):
        for variant in variants or [None]:
            bound = functools.partial(check, variant=variant) if variants else check
            WORKFLOWS.setdefault(row, {})[str(variant or check.__name__)] = bound

    return register


@workflow("check")
def records(kind):
    psi = kind.peps()
    psi.check()
    assert "PEPS" in repr(psi) and "Z" in repr(psi.tensors[0].data)
    params, skeleton = qtn.pack(psi)
    for twin in (pickle.loads(pickle.dumps(psi)), copy.deepcopy(psi), qtn.unpack(params, skeleton)):
        same(twin, psi)
    single = psi.astype("complex64")
    assert single.dtype == "complex64"
    same(single, psi, 1e-5)
    same(psi.to(dtype="complex64"), psi, 1e-5)
    assert kind.tensor().almost_equals(kind.tensor().transpose(*"dcba"))
    assert not kind.tensor().almost_equals(kind.tensor(seed=1))


@workflow("isel")
def selection(kind):
    psi, t = kind.mps(), kind.tensor()
    states = kind.configuration(psi.L)
    same(abs(psi.amplitude(states)), abs(dense(psi)[tuple(states)]))
    same(t.isel({"b": slice(1, None), "d": slice(0, 2)}), dense(t)[:, 1:, :, :2])
    same(t.isel({"a": 3, "c": 2}), t.isel({"c": 2}).isel({"a": 3}))


@workflow("contract")
def contraction(kind):
    tn = kind.closed()
    exact = tn.contract(optimize="greedy")
    same(tn.contract(optimize=[(0, 1)] * 8), exact)
    tree = tn.contraction_tree(optimize="greedy")
    same(tree.contract(tn.arrays, prefer_einsum=True) * 10**tn.exponent, exact)
    mantissa, exponent = tn.contract(strip_exponent=True)
    same(mantissa * 10**exponent, exact)
    same(kind.tensor().trace("b", "a"), fr.trace(kind.tensor().data, 0, 1))


@workflow("norm")
def norms(kind):
    psi, phi = kind.peps(), kind.peps(seed=1)
    x, y = dense(psi), dense(phi)
    same(psi.norm(), np.linalg.norm(x))
    same(psi.make_norm(), np.vdot(x, x))
    same(psi.overlap(phi), np.vdot(y, x))
    same(kind.tensor().norm(), np.linalg.norm(dense(kind.tensor())))
    same(psi.equalize_norms(1.0), psi)
    same(psi.equalize_norms(), psi)
    same(psi * -2.5, x * -2.5)
    same(psi.distance(phi, method="overlap"), np.linalg.norm(x - y))


@workflow("distance")
def distance(kind):
    psi, phi = kind.peps(), kind.peps(seed=1)
    same(psi.distance(phi), np.linalg.norm(dense(psi) - dense(phi)))
    a, b = kind.tensor(), kind.tensor(seed=1)
    same(a.distance(b), np.linalg.norm(dense(a) - dense(b)))
    same(a.overlap(b), np.vdot(dense(b), dense(a)))


@workflow("fuse")
def legs(kind):
    t, psi = kind.tensor(), kind.mps()
    fused = t.fuse({"e": "bd"})
    same(fused.unfuse({"e": "bd"}, {"e": (t.shape[1], t.shape[3])}), t)
    same(dense(psi.to_dense()).ravel(), dense(psi).ravel())
    wider = t.copy()
    wider.new_ind("z", axis=2)
    same(wider.squeeze(), t)
    bonded = psi.copy()
    qtn.new_bond(bonded[0], bonded[3])
    same(bonded, psi)


@workflow("split", "svd", "svd:eig", "svd:rand", "qr", "lq", "qr:cholesky", "lq:cholesky")
def splits(kind, variant):
    t = kind.tensor()
    options = {"max_bond": 64} if variant == "svd:rand" else {}
    for left in ("ab", "ca", "b", "", "abcd"):
        same(t.split(list(left), method=variant, **options), t, 1e-6)


@workflow("split", "polar_left", "polar_right")
def polar(kind, variant):
    for left in ("ab", "ca", "bc", "d", "", "abcd"):
        same(kind.tensor().split(list(left), method=variant), kind.tensor())


@workflow("split", "eigh", "cholesky")
def hermitian_splits(kind, variant):
    for axis in (0, 1):
        t = qtn.Tensor(kind.tensor().data.gram(axis), "ab")
        same(t.split("a", method=variant), t)


@workflow("split")
def split_options(kind):
    t = kind.tensor()
    for absorb in ("left", "right", "both", None):
        same(t.split(["a", "c"], absorb=absorb), t)
    for left in (["a", "c"], ["b"]):
        same(t.split(left, absorb=None, matrix_svals=True), t)
    with pytest.warns(UserWarning, match=f"rounded down to {2 * kind.order}"):
        cut = t.split(["a", "c"], max_bond=2 * kind.order + 1, renorm=True, cutoff_mode="rsum2")
    assert cut.max_bond() == 2 * kind.order
    same(np.linalg.norm(dense(cut)), t.norm())


@workflow("singular_values")
def spectra(kind):
    psi = kind.mps()
    exact = np.linalg.svd(dense(psi).reshape(kind.dim**2, -1), compute_uv=False)
    values = psi.singular_values(2)
    same(values, exact[: len(values)])
    weights = exact[exact > 1e-12] ** 2
    same(psi.entropy(2), -np.sum(weights * np.log2(weights)))


@workflow("compress_between")
def bonds(kind):
    psi = kind.peps()
    for method in ("canonize_between", "compress_between"):
        changed = psi.copy()
        getattr(changed, method)("I0,1", "I1,1")
        same(changed, psi)
    columns = psi.contract_tags("Y0").contract_tags("Y1")
    columns.compress_between("Y0", "Y1")
    same(columns, psi)
    same(psi.compress_all(), psi)
    same(psi.canonize_around("I1,1"), psi)


@workflow("contract_compressed", "basic", "virtual-tree", "gauges")
def compressed(kind, variant):
    tn = kind.closed((3, 4))
    options = {"gauges": True} if variant == "gauges" else {"compress_mode": variant}
    path = [(0, 1)] * 11
    value = tn.contract_compressed(path, max_bond=kind.room(4), compress_late=False, **options)
    same(value, tn, 1e-6)


_ONE_D = ("direct", "dm", "zipup", "zipup-first", "sdc", "sdcr", "src", "src-first", "srcmps")
_FITS = ("fit", "fit-zipup", "fit-projector", "fit-oversample")


@workflow(
    "contract_boundary",
    *("mps", *_ONE_D, *_FITS, "projector", "projector2d", "local-early", "local-late"),
)
def boundary(kind, variant):
    tn = kind.closed((4, 3))
    value = tn.contract_boundary(max_bond=kind.room(3), method=variant, sequence=["xmin"])
    same(value, tn, 1e-6)


@workflow("tensor_network_1d_compress", *_ONE_D, *_FITS)
def compress_1d(kind, variant):
    psi = kind.mps()
    lazy = psi.gate_split(kind.gate(), (1, 2)).gate(kind.gate(1), 3, contract=False)
    result = qtn.tensor_network_1d_compress(lazy, max_bond=kind.room(2), method=variant)
    assert result.max_bond() <= kind.room(2)
    same(result, lazy, 1e-6)


@workflow("contract_hotrg", "contract_hotrg", "contract_ctmrg")
def renormalisation(kind, variant):
    tn = kind.closed((4, 4))
    same(getattr(tn, variant)(max_bond=kind.room(4)), tn, 1e-5)


@workflow("gate", False, True, "split", "reduce-split", "split-gate", "swap-split-gate")
def gates(kind, variant):
    psi, gate, where = kind.peps(), kind.gate(), ((1, 1), (0, 1))
    exact = gated(psi, gate, where)
    same(psi.gate(gate, where, contract=variant), exact)
    same(psi.gate(gate.fuse((0, 1), (2, 3)), where, contract=variant), exact)


@workflow("gate_nonlocal", "gate_split", "gate_with_auto_swap", "gate_nonlocal")
def mps_gates(kind, variant):
    psi, gate = kind.mps(), kind.gate()
    for where in [(1, 2)] if variant == "gate_split" else [(1, 4), (3, 0)]:
        same(getattr(psi, variant)(gate, where), gated(psi, gate, where), 1e-7)


@workflow("gate_simple", "neighbours", "distant")
def simple_gates(kind, variant):
    psi, gate, gauges = kind.peps(), kind.gate(), {}
    where = ((0, 1), (0, 0)) if variant == "neighbours" else ((0, 0), (1, 2))
    gauged = psi.gauge_all_simple(gauges=gauges, tol=1e-3)
    gauged.gate_simple_(gate, where, gauges, renorm=False)
    gauged.gauge_simple_insert(gauges)
    same(gauged, gated(psi, gate, where), 1e-6)


@workflow("canonicalize")
def canonical_forms(kind):
    psi, gate = kind.mps(), kind.gate()
    assert psi.calc_current_orthog_center() == (0, 4)
    centred = psi.canonicalize(2)
    same(centred, psi)
    same(centred[2].norm(), 1.0)
    first, last = centred.calc_current_orthog_center()
    # An isometry onto a padded leg has columns of zeros, so quimb may not recognise it.
    assert first <= 2 <= last and (first == last or isinstance(kind, Untidy))
    same(psi.left_canonicalize(normalize=True).norm(), 1.0)
    same(psi.local_expectation_canonical(gate, (1, 2)), expectation(psi, {(1, 2): gate}))
    centred.compress()
    same(centred, psi)


@workflow("add_MPS")
def addition(kind):
    psi, phi = kind.mps(), kind.mps(seed=1)
    total = psi + phi - 0.5 * psi
    same(total, 0.5 * dense(psi) + dense(phi))
    total.compress()
    same(total, 0.5 * dense(psi) + dense(phi))
    same(kind.peps() + kind.peps(seed=1), dense(kind.peps()) + dense(kind.peps(seed=1)))


@workflow("add_MPS")
def sums_with_operators(kind):
    (terms, matrix), psi = _chain_hamiltonian(kind), kind.mps(length=4)
    mpo, state = fr.mpo_from_terms(terms), dense(psi).ravel()
    other = fr.mpo_from_terms({(1, 2): terms[1, 2]}, 4)
    rest = matrix - _matrix(terms[1, 2], (1, 2), 4, kind.leg)
    same(dense((mpo - other).apply(psi)).ravel(), rest @ state)
    same(dense(mpo.apply(psi) + psi.canonicalize(1)).ravel(), matrix @ state + state)
    twin = psi.copy()
    twin.exponent += 1
    same(qtn.tensor_network_sum(psi, twin), 11 * dense(psi))


@workflow("expand_bond_dimension")
def growth(kind):
    psi = kind.mps()
    for noise in (0.0, 1e-7):
        grown = psi.copy().expand_bond_dimension(4 * kind.order, rand_strength=noise)
        assert set(grown.bond_sizes()) == {4 * kind.order}
        same(grown, psi, 1e-9 + 1e3 * noise)


@workflow("from_product")
def product_states(kind):
    options = {"fermionic": kind.fermionic, "dtype": kind.dtype, "backend": kind.backend}
    sites = [fr.random([kind.leg], charge=i % 2, label=i, seed=i, **options) for i in range(4)]
    psi = qtn.MatrixProductState.from_product(sites)
    exact = functools.reduce(lambda x, y: fr.tensordot(x, y, 0), sites)
    same(psi, exact)
    same(psi.gate_split(kind.gate(), (1, 2)), gated(psi, kind.gate(), (1, 2)))
    same(psi.gate_with_auto_swap(kind.gate(), (0, 3)), gated(psi, kind.gate(), (0, 3)))
    same(psi + psi, 2 * dense(psi))
    psi.compress()
    same(psi, exact)


def _matrix(term, sites, n_sites, leg):
    """The ordinary matrix of an even operator on neighbouring sites."""
    k = len(sites)
    matrix = dense(term.fuse(range(k), range(k, 2 * k)))
    left, right = leg.size ** sites[0], leg.size ** (n_sites - sites[-1] - 1)
    return np.kron(np.kron(np.eye(left), matrix), np.eye(right))


@workflow("TEBD")
def time_evolution(kind):
    psi, term = kind.mps(length=4), kind.hamiltonian()
    field = kind.gate(1) + kind.gate(1).H
    tebd = qtn.TEBD(psi, qtn.LocalHam1D(4, term, H1=field), progbar=False)
    tebd.update_to(0.04, dt=0.01)
    h = sum(_matrix(term, where, 4, kind.leg) for where in chain(psi))
    h = h + sum(_matrix(field, (i,), 4, kind.leg) for i in range(4))
    same(dense(tebd.pt).ravel(), scipy.linalg.expm(-0.04j * h) @ dense(psi).ravel(), 1e-4)


@workflow("SimpleUpdateGen")
def simple_update(kind):
    psi, term = kind.peps((2, 2)), kind.hamiltonian()
    where = ((0, 1), (0, 0))
    update = qtn.SimpleUpdateGen(
        psi, qtn.LocalHamGen({where: term}), D=64, compute_energy_final=False, progbar=False
    )
    update.evolve(2, tau=0.1)
    exact, state = gated(psi, fr.linalg.expm(term * -0.2), where), dense(update.state)
    same(state / np.linalg.norm(state), exact / np.linalg.norm(exact), 1e-6)


def _evolved(kind, cls, **options):
    """Two steps of one gate on a square lattice, with room for the exact result."""
    psi, term, where = kind.peps((2, 2)), kind.hamiltonian(), ((0, 0), (0, 1))
    terms = qtn.LocalHam2D(2, 2, H2={where: term})
    options |= {"D": kind.room(2), "chi": 81, "compute_energy_final": False, "progbar": False}
    update = cls(psi, terms, **options)
    update.evolve(2, tau=0.1)
    exact, state = gated(psi, fr.linalg.expm(term * -0.2), where), dense(update.state)
    same(state / np.linalg.norm(state), exact / np.linalg.norm(exact), 1e-6)


@workflow("SimpleUpdate", "SimpleUpdate", "TEBD2D")
def square_updates(kind, variant):
    _evolved(kind, getattr(qtn, variant))


@workflow("FullUpdate", "solve", "lstsq")
def full_update(kind, variant):
    options = {"fit_opts": {"als_solver": variant}, "contract_optimize": "greedy"}
    _evolved(kind, qtn.FullUpdate, **options)


def _chain_hamiltonian(kind, length=4):
    """Its terms, and its matrix from Kronecker products."""
    terms = {(i, i + 1): kind.hamiltonian(seed=i) for i in range(length - 1)}
    return terms, sum(_matrix(x, where, length, kind.leg) for where, x in terms.items())


@workflow("DMRG2", "DMRG2", "DMRG1")
def ground_state(kind, variant):
    terms, matrix = _chain_hamiltonian(kind)
    start = kind.mps(length=4).expand_bond_dimension(kind.room(2), rand_strength=0.1)
    mpo = fr.mpo_from_terms(terms).equalize_norms(1.0)
    dmrg = getattr(qtn, variant)(mpo, bond_dims=kind.room(2), p0=start)
    assert dmrg.solve(tol=1e-10, cutoffs=0.0)
    sector = fr.Index.fused([kind.leg] * 4).charges == kind.charge(4)
    lowest, state = np.linalg.eigvalsh(matrix[np.ix_(sector, sector)])[0], dense(dmrg.state).ravel()
    same(dmrg.energy, lowest)
    same(matrix @ state, lowest * state, 1e-4)
    same(np.linalg.norm(state), 1.0)


@workflow("MatrixProductOperator.apply")
def operators(kind):
    (terms, matrix), psi = _chain_hamiltonian(kind), kind.mps(length=4)
    mpo, state = fr.mpo_from_terms(terms), dense(psi).ravel()
    same(dense(mpo.apply(psi)).ravel(), matrix @ state)
    same(dense(mpo.apply(mpo).apply(psi)).ravel(), matrix @ matrix @ state)
    same(psi.H @ mpo.apply(psi), np.vdot(state, matrix @ state))
    gate = kind.gate()
    small = qtn.MatrixProductOperator.from_dense(gate, dims=kind.dim, sites=(1, 2), L=4)
    same(small.apply(psi), gated(psi, gate, (1, 2)))


@workflow("MPO_ham_heis")
def dense_mpo(kind):
    qtn.MPO_ham_heis(5, S=(kind.dim - 1) / 2).apply(kind.mps())


@workflow("build_mpo_propagator_trotterized")
def propagator(kind):
    terms, psi = _chain_hamiltonian(kind)[0], kind.mps(length=4)
    mpo = qtn.LocalHam1D(4, terms).build_mpo_propagator_trotterized(-0.1)
    exact = dense(psi).ravel()
    for where in [(0, 1), (2, 3), (1, 2)]:
        exact = scipy.linalg.expm(-0.1 * _matrix(terms[where], where, 4, kind.leg)) @ exact
    same(dense(mpo.apply(psi)).ravel(), exact)


def _density(kind):
    """An MPO of the first two sites' density matrix, a state on them, and the exact product."""
    psi, phi = kind.mps(length=4), dataclasses.replace(kind, charged=(1,)).mps(length=2)
    rows = dense(psi).reshape(kind.dim**2, -1)
    return psi.partial_trace_to_mpo([0, 1]), phi, rows @ rows.conj().T @ dense(phi).ravel()


@workflow("partial_trace_to_mpo")
def reduced_state(kind):
    rho, phi, exact = _density(kind)
    same(dense(rho.apply(phi)).ravel(), exact)


@workflow("partial_transpose")
def transposed_reduced_state(kind):
    rho, phi, exact = _density(kind)
    same(rho.trace(), 1.0)
    same(dense(rho.partial_transpose(rho.sites).apply(phi)).ravel(), exact)
    same(rho.partial_transpose(0).trace(), 1.0)
    same(dense(rho.partial_transpose(0).partial_transpose(1).apply(phi)).ravel(), exact)


@workflow("partial_transpose")
def adjoints(kind):
    terms = {(i, i + 1): kind.gate(seed=i) for i in range(2)}
    matrix = sum(_matrix(x, where, 3, kind.leg) for where, x in terms.items())
    mpo, sites, dagger = fr.mpo_from_terms(terms), range(3), matrix.conj().T
    same(mpo.H @ mpo, np.vdot(matrix, matrix))
    for charged in [(), (1,)]:
        psi = dataclasses.replace(kind, charged=charged).mps(length=3)
        state = dense(psi).ravel()
        for found in (
            mpo.H.partial_transpose(sites).apply(psi),
            mpo.partial_transpose(sites).H.apply(psi),
            mpo.conj(phase_dual=False).partial_transpose(sites).apply(psi),
            psi.gate_with_op_lazy(mpo.H, transpose=True),
        ):
            same(dense(found).ravel(), dagger @ state)
        same(qtn.expec_TN_1D(psi, mpo.H, psi.H), np.vdot(state, dagger @ state))
        square = mpo.H.apply(mpo.H).partial_transpose(sites)
        same(dense(square.apply(psi)).ravel(), dagger @ dagger @ state)
        positive = qtn.tensor_network_apply_op_op(mpo.H, mpo, "upper", "upper")
        same(dense(positive.apply(psi)).ravel(), dagger @ matrix @ state)


@workflow("measure")
def measurement(kind):
    psi = kind.mps(length=4)
    for site in (0, 2, 3):
        outcome, after = psi.measure(site, seed=site)
        rest = dense(psi).take(outcome, site)
        rest = rest / np.linalg.norm(rest)
        same(dense(after).take(outcome, site), rest)
        same(after.norm(), 1.0)
        # A fermion is removed from the front of the row of creation operators.
        before = kind.leg.charges[np.indices(rest.shape)[:site]].sum(axis=0)
        signs = (-1) ** (before * kind.leg.charges[outcome] * kind.fermionic)
        same(psi.measure(site, remove=True, outcome=outcome)[1], signs * rest)


@workflow("correlation")
def correlation(kind):
    psi, a = kind.mps(), kind.gate(1)
    one, other = (expectation(psi, {(i,): a}) for i in (1, 3))
    both = np.vdot(dense(psi), gated(psi.gate(a, 1, contract=True), a, (3,)))
    same(psi.correlation(a, 1, 3), both - one * other)


@workflow("magnetization", "magnetization", "correlation")
def dense_operators(kind, variant):
    sz = qu.spin_operator("z", S=(kind.dim - 1) / 2)
    kind.mps().magnetization(1) if variant == "magnetization" else kind.mps().correlation(sz, 1, 3)


@workflow("sample_configuration_cluster")
def cluster_sampling(kind):
    psi, gauges = kind.mps(length=3), {}
    gauged = psi.gauge_all_simple(gauges=gauges, max_iterations=20)
    states, probability = gauged.sample_configuration_cluster(gauges, max_distance=3, seed=0)
    same(probability, abs(dense(psi)[tuple(states[i] for i in range(3))]) ** 2, 1e-6)


@workflow("sample_d2bp")
def propagation_sampling(kind):
    psi = kind.mps(length=4)
    first = int(np.flatnonzero(np.diff(kind.leg.charges))[0])
    psi = psi.isel(dict.fromkeys(psi.site_inds, slice(first, first + 2)))
    chances = abs(dense(psi)) ** 2
    states, _, probability = bp.sample_d2bp(psi, tol=1e-12, seed=0)
    same(probability, chances[tuple(states[name] for name in psi.site_inds)] / chances.sum(), 1e-6)


@workflow("compress_all_simple")
def simple_compression(kind):
    kind.mps().compress_all_simple(max_bond=kind.order)


@workflow("cut_iter")
def cuts(kind):
    tn, psi = kind.closed((2, 3)), kind.peps((2, 2))
    for bond in tn.inner_inds():
        same(sum(piece.contract(all) for piece in tn.cut_iter(bond)), tn)
    pieces = list(psi.cut_iter(psi.inner_inds()[0]))
    same(sum(dense(piece) for piece in pieces), psi)
    same(sum(a.overlap(b) for a in pieces for b in pieces), np.vdot(dense(psi), dense(psi)))


@workflow("rank_simplify")
def regrouping(kind):
    tn = kind.closed((2, 3))
    same(tn.rank_simplify(), tn)
    same(tn.contract_tags(["I0,0", "I1,2"]), tn)


@workflow(
    "compute_local_expectation", "boundary", "exact", "cluster", "gloop_expand", "canonical", "envs"
)
def expectations(kind, variant):
    if variant in ("canonical", "envs"):
        psi, terms = kind.mps(), {(1, 2): kind.gate(), (3, 4): kind.gate(seed=2)}
        same(psi.compute_local_expectation(terms, method=variant), expectation(psi, terms))
        return
    psi = kind.peps((2, 2) if variant == "gloop_expand" else (2, 3))
    terms = {((0, 0), (1, 0)): kind.gate(), ((1, 0), (1, 1)): kind.gate(seed=2)}
    exact, gauges = expectation(psi, terms), {}
    if variant == "boundary":
        value = psi.compute_local_expectation(terms, max_bond=81, normalized=True)
    elif variant == "exact":
        value = psi.compute_local_expectation_exact(terms)
    elif variant == "cluster":
        value = psi.compute_local_expectation_cluster(terms, max_distance=3)
    else:
        psi.gauge_all_simple_(gauges=gauges)
        value = psi.compute_local_expectation_gloop_expand(terms, gloops=4, gauges=gauges)
    same(value, exact, 1e-6)


@workflow("TNOptimizer")
def optimiser(kind):
    psi, term = kind.mps(length=2), kind.hamiltonian()
    psi.expand_bond_dimension(3 * kind.order, rand_strength=0.1)

    def energy(psi, term):
        return ar.do("real", psi.compute_local_expectation_exact({(0, 1): term}))

    search = qtn.TNOptimizer(
        psi, energy, loss_constants={"term": term}, autodiff_backend="torch", progbar=False
    )
    charges = fr.Index.fused([kind.leg] * 2).charges
    sector = np.flatnonzero(charges == sum(x.charge for x in psi.arrays) % kind.order)
    matrix = _matrix(term, (0, 1), 2, kind.leg)[np.ix_(sector, sector)]
    same(energy(search.optimize(50), term.to("numpy")), np.linalg.eigvalsh(matrix)[0], 1e-5)


@workflow("D2BP", "contract", "damping", "compress", "gauge", "marginal", "gate")
def belief_propagation(kind, variant):
    psi = 1.5 * kind.mps()
    if variant in ("contract", "damping"):
        damping = 0.2 * (variant == "damping")
        same(bp.contract_d2bp(psi, damping=damping, tol=1e-12, local_convergence=False), 2.25, 1e-6)
    elif variant == "compress":
        same(bp.compress_d2bp(psi, max_bond=kind.room(2)), psi, 1e-6)
    elif variant == "gauge":
        same(psi.gauge_all_belief_propagation(), psi, 1e-6)
    elif variant == "marginal":
        messages = bp.D2BP(psi)
        messages.run(tol=1e-12)
        chances = (abs(dense(psi)) ** 2).sum(axis=(0, 2, 3, 4)) / 2.25
        same(messages.compute_marginal("k1"), chances, 1e-6)
    else:
        messages = bp.D2BP(psi)
        messages.run()
        messages.gate_(kind.gate(), (1, 2))
        x, y = dense(messages.tn), gated(psi, kind.gate(), (1, 2))
        same(x / np.linalg.norm(x), y / np.linalg.norm(y), 1e-6)


@workflow("balance_bonds")
def balance(kind):
    same(kind.peps().balance_bonds(), kind.peps())


def _sliced(tn, bonds):
    tree = tn.contraction_tree(optimize="greedy").copy()
    names = list(tree.size_dict)
    for bond in bonds:
        tree.remove_ind_(names[bond])
    return tn.contract(optimize=tree)


@workflow("slice")
def slices(kind):
    tn, psi = kind.closed(), kind.mps()
    for bonds in [(0,), (7,), (0, 1), (2, 8), (5, 11), (3, 4, 9)]:
        same(_sliced(tn, bonds), tn)
    # These slices cut the network in pieces.
    line = psi.isel(dict(zip(psi.site_inds, kind.configuration(5), strict=True)))
    for bonds in [(0,), (2,), (1, 3)]:
        same(_sliced(line, bonds), line)


@workflow("sample_configuration")
def sampling(kind):
    psi = kind.mps()
    for seed in range(4):
        states, probability = psi.sample_configuration(seed=seed)
        same(probability, abs(dense(psi)[tuple(states)]) ** 2)
    for states, probability in psi.sample(2, seed=0):
        same(probability, abs(dense(psi)[tuple(states)]) ** 2)


@workflow("contract_l2bp")
def lazy_belief_propagation(kind):
    psi = kind.mps()
    same(bp.contract_l2bp(psi, site_tags=psi.site_tags, tol=1e-12), 1.0, 1e-6)


@workflow('method="su"', "su")
def superorthogonal(kind, variant):
    tn = kind.closed((4, 3))
    same(tn.contract_boundary(max_bond=kind.room(3), method=variant, sequence=["xmin"]), tn, 1e-6)


@workflow('method="full-bond"', "full-bond")
def full_bond(kind, variant):
    tn = kind.closed((4, 3))
    same(tn.contract_boundary(max_bond=kind.room(2), method=variant, sequence=["xmin"]), tn, 1e-6)


@workflow('method="l2bp"', "l2bp")
def boundary_l2bp(kind, variant):
    tn = kind.closed((4, 3))
    same(tn.contract_boundary(max_bond=kind.room(3), method=variant, sequence=["xmin"]), tn, 1e-6)


@workflow('mode="local-fit"')
def local_fit(kind):
    psi = kind.peps()
    for tags in [("I0,0", "I1,0"), ("I0,2", "I1,2")]:
        changed = psi.copy()
        changed.compress_between(*tags, max_bond=kind.room(1), cutoff=0.0, mode="local-fit")
        same(changed, psi, 1e-5)


def _fitted(kind, start, target, **options):
    """The start gets sectors above their rank, and so a singular metric."""
    start.expand_bond_dimension(4 * kind.order, rand_strength=0.1)
    same(start.fit(target, steps=20, **options), target, 1e-5)


@workflow("fit")
def least_squares(kind):
    psi = kind.mps(length=4)
    _fitted(kind, kind.mps(1, length=4), psi)
    _fitted(kind, kind.mps(1, length=4).H, psi.H)
    elsewhere = tuple((site + 1) % 4 for site in kind.charged)
    _fitted(kind, dataclasses.replace(kind, charged=elsewhere).mps(1, length=4), psi)
    mpo = fr.mpo_from_terms(_chain_hamiltonian(kind, 3)[0])
    same(mpo.fit(2 * mpo, steps=3), 2 * dense(mpo), 1e-5)


@workflow('method="tree"', "tree")
def tree_fit(kind, variant):
    _fitted(kind, kind.mps(1, length=4), kind.mps(length=4), method=variant)


@workflow('method="lu"', "lu", "rsvd", "svds", "isvd")
def dense_splits(kind, variant):
    same(kind.tensor().split(["a", "b"], method=variant), kind.tensor())


@workflow("full_simplify")
def simplify(kind):
    same(kind.closed().full_simplify(), kind.closed())


@workflow("sum_reduce")
def reduce(kind):
    same(kind.tensor().sum_reduce("a"), dense(kind.tensor()).sum(axis=0))


@workflow("gauge_all_random")
def random_gauge(kind):
    same(kind.peps().gauge_all_random(), kind.peps())


@workflow("contract_d1bp", "contract_d1bp", "contract_l1bp", "contract_hd1bp")
def one_norm_propagation(kind, variant):
    psi = kind.mps()
    tn = psi.isel(dict(zip(psi.site_inds, kind.configuration(5), strict=True)))
    same(getattr(bp, variant)(tn), tn)


@workflow("diis=True")
def diis(kind):
    same(bp.contract_d2bp(kind.mps(), diis=True), 1.0, 1e-5)


@workflow("contract_loop_series_expansion", "norm", "clusters", "one site", "two sites")
def loop_series(kind, variant):
    """On one ring, the series with that ring is exact."""
    psi = kind.peps((2, 2))
    messages, options = bp.D2BP(psi), {"gloops": 4, "multi_excitation_correct": False}
    messages.run(tol=1e-13, max_iterations=2000)
    if variant == "norm":
        same(messages.contract_loop_series_expansion(**options), psi.norm() ** 2, 1e-6)
    elif variant == "clusters":
        same(messages.contract_gloop_expand(gloops=4), psi.norm() ** 2, 1e-6)
    else:
        where = [(0, 0), (0, 1)][: 1 + (variant == "two sites")]
        rho = messages.partial_trace_loop_series_expansion(where, **options)
        rows = dense(psi).reshape(kind.dim ** len(where), -1)
        # Its trace counts odd states with -1, and is 1.
        signs = (-1) ** (fr.Index.fused([kind.leg] * len(where)).charges * kind.fermionic)
        same(dense(rho) * signs, rows @ rows.conj().T / np.vdot(rows, rows), 1e-6)


@workflow("randomize")
def randomize(kind):
    psi = kind.peps()
    new = psi.randomize(seed=1)
    same(new, psi.randomize(seed=1))
    assert not np.allclose(dense(new), dense(psi))
    for x, y in zip(psi.arrays, new.arrays, strict=True):
        assert repr(x) == repr(y) and x.indices == y.indices and x.modes == y.modes
