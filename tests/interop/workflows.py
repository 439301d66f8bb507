"""One check for each row of the compatibility table in docs/quimb.md, with default options.

Each compares signed values with an exact contraction or with dense arrays.
"""

import copy
import functools
import pickle

import autoray as ar
import numpy as np
import quimb.tensor as qtn
import scipy.linalg
from quimb.tensor import belief_propagation as bp

import flatray as fr
from tests.interop.networks import chain, dense, expectation, gated, same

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
    same(tree.contract(tn.arrays, prefer_einsum=True), exact)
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
    cut = t.split(["a", "c"], max_bond=2 * kind.order + 1, renorm=True, cutoff_mode="rsum2")
    assert cut.max_bond() == 2 * kind.order
    same(np.linalg.norm(dense(cut)), t.norm())


@workflow("singular_values")
def spectra(kind):
    psi = kind.mps()
    exact = np.linalg.svd(dense(psi).reshape(kind.order**2, -1), compute_uv=False)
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
    value = tn.contract_compressed(path, max_bond=kind.order**4, compress_late=False, **options)
    same(value, tn, 1e-6)


_ONE_D = ("direct", "dm", "zipup", "zipup-first", "sdc", "sdcr", "src", "src-first", "srcmps")
_FITS = ("fit", "fit-zipup", "fit-projector", "fit-oversample")


@workflow(
    "contract_boundary",
    *("mps", *_ONE_D, *_FITS, "projector", "projector2d", "local-early", "local-late"),
)
def boundary(kind, variant):
    tn = kind.closed((4, 3))
    value = tn.contract_boundary(max_bond=kind.order**3, method=variant, sequence=["xmin"])
    same(value, tn, 1e-6)


@workflow("tensor_network_1d_compress", *_ONE_D, *_FITS)
def compress_1d(kind, variant):
    psi = kind.mps()
    lazy = psi.gate_split(kind.gate(), (1, 2)).gate(kind.gate(1), 3, contract=False)
    result = qtn.tensor_network_1d_compress(lazy, max_bond=kind.order**2, method=variant)
    assert result.max_bond() <= kind.order**2
    same(result, lazy, 1e-6)


@workflow("contract_hotrg", "contract_hotrg", "contract_ctmrg")
def renormalisation(kind, variant):
    tn = kind.closed((4, 4))
    same(getattr(tn, variant)(max_bond=kind.order**4), tn, 1e-5)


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
    assert centred.calc_current_orthog_center() == (2, 2)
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


@workflow("expand_bond_dimension")
def growth(kind):
    psi = kind.mps()
    for noise in (0.0, 1e-7):
        grown = psi.copy().expand_bond_dimension(3 * kind.order, rand_strength=noise)
        assert grown.max_bond() == 3 * kind.order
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


@workflow("compute_local_expectation", "boundary", "exact", "cluster", "gloop_expand")
def expectations(kind, variant):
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

    def energy(psi, term):
        return ar.do("real", psi.compute_local_expectation_exact({(0, 1): term}))

    search = qtn.TNOptimizer(
        psi, energy, loss_constants={"term": term}, autodiff_backend="torch", progbar=False
    )
    charges = fr.Index.fused([kind.leg] * 2).charges
    sector = np.flatnonzero(charges == sum(x.charge for x in psi.arrays) % kind.order)
    matrix = _matrix(term, (0, 1), 2, kind.leg)[np.ix_(sector, sector)]
    same(energy(search.optimize(50), term.to("numpy")), np.linalg.eigvalsh(matrix)[0], 1e-5)


@workflow("D2BP", "contract", "damping", "compress", "gauge", "gate")
def belief_propagation(kind, variant):
    psi = 1.5 * kind.mps()
    if variant in ("contract", "damping"):
        damping = 0.2 * (variant == "damping")
        same(bp.contract_d2bp(psi, damping=damping, tol=1e-12, local_convergence=False), 2.25, 1e-6)
    elif variant == "compress":
        same(bp.compress_d2bp(psi, max_bond=2 * kind.order), psi, 1e-6)
    elif variant == "gauge":
        same(psi.gauge_all_belief_propagation(), psi, 1e-6)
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


@workflow("contract_l2bp")
def lazy_belief_propagation(kind):
    psi = kind.mps()
    same(bp.contract_l2bp(psi, site_tags=psi.site_tags, tol=1e-12), 1.0, 1e-6)


@workflow('method="su"', "su")
def superorthogonal(kind, variant):
    tn = kind.closed((4, 3))
    same(tn.contract_boundary(max_bond=kind.order**3, method=variant, sequence=["xmin"]), tn, 1e-6)


@workflow('method="full-bond"', "full-bond")
def full_bond(kind, variant):
    tn = kind.closed((4, 3))
    same(tn.contract_boundary(max_bond=kind.order**2, method=variant, sequence=["xmin"]), tn, 1e-6)


@workflow('method="l2bp"', "l2bp")
def boundary_l2bp(kind, variant):
    tn = kind.closed((4, 3))
    same(tn.contract_boundary(max_bond=kind.order**3, method=variant, sequence=["xmin"]), tn, 1e-6)


@workflow('mode="local-fit"')
def local_fit(kind):
    psi = kind.peps((1, 4))
    changed = psi.copy()
    changed._compress_between_tids(1, 2, max_bond=kind.order, mode="local-fit")
    same(changed, psi, 1e-5)


@workflow("fit")
def least_squares(kind):
    psi, start = (kind.peps((1, 4), seed) for seed in (0, 1))
    same(start.fit(psi, steps=20), psi, 1e-5)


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


@workflow("contract_d1bp")
def one_norm_propagation(kind):
    psi = kind.mps()
    tn = psi.isel(dict(zip(psi.site_inds, kind.configuration(5), strict=True)))
    same(bp.contract_d1bp(tn), tn)


@workflow("diis=True")
def diis(kind):
    same(bp.contract_d2bp(kind.mps(), diis=True), 1.0, 1e-5)


@workflow("contract_loop_series_expansion")
def loop_series(kind):
    psi = kind.peps((2, 2))
    messages = bp.D2BP(psi)
    messages.run(tol=1e-12)
    same(messages.contract_loop_series_expansion(gloops=4), psi.norm() ** 2, 1e-2)


@workflow("randomize")
def randomize(kind):
    psi = kind.peps()
    psi[0, 0].randomize_()
    assert ar.infer_backend(psi.contract(all).data) == "flatray"
