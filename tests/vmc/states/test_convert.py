"""from_quimb and to_quimb: signed amplitudes and exact energies on both sides."""

import itertools
import re
import warnings

import numpy as np
import pytest
import quimb.tensor as qtn
import symmray as sr

import flatray as fr
import flatray_vmc as fv
from flatray.backend import to_numpy
from flatray_vmc import physics
from flatray_vmc.driver import measure
from flatray_vmc.states.peps import PEPS
from tests.interop.networks import Untidy, dense, gated, same
from tests.vmc.states import cases

pytestmark = pytest.mark.filterwarnings("ignore:This state is a network projected")


def amplitudes(psi):
    phase, log_abs = map(to_numpy, psi.log_amplitude(psi.space.enumerate()))
    return phase * np.exp(log_abs)


def entries(tn, positions):
    return dense(tn, [tn.site_ind(site) for site in tn.sites])[tuple(positions.T)]


def sectors_of(tn, model, **couplings):
    """(weight, energy) of each filling of a converted 2x2 state."""
    for n_up, n_down in np.ndindex(5, 5):
        if (n_up + n_down - sum(np.sum(x.charge) for x in tn.arrays)) % 2 == 0:
            h = model(physics.Square((2, 2)), n_up=n_up, n_down=n_down, **couplings)
            vector = amplitudes(PEPS.from_quimb(tn, chi="exact").suited_to(h.space))
            yield np.vdot(vector, vector), np.vdot(vector, physics.exact_matrix(h) @ vector)


@pytest.mark.parametrize("duals", ["reversed", "canonical", "random"])
@pytest.mark.parametrize("n_odd", range(4))
def test_symmrays_basis_and_any_bond_directions(n_odd, duals):
    odd = [(1, 2), (0, 0), (1, 0)][:n_odd]
    options = {"seed": 1, "duals": duals, "site_charge": lambda site: int(site in odd)}
    tn = sr.PEPS_fermionic_rand("Z2", 2, 3, 2, phys_dim=4, flat=n_odd % 2 == 0, **options)
    tn.equalize_norms_(1.0)
    psi = PEPS.from_quimb(tn, chi="exact", n_up=2, n_down=1 + (n_odd + 1) % 2)
    configs = psi.space.enumerate()
    # symmray stores empty, both, up, down.
    whole = tn.contract(all, output_inds=tn.site_inds).data.to_dense()
    expected = whole[tuple(np.array([0, 2, 3, 1])[configs.T])]
    same(amplitudes(psi), expected)


@pytest.mark.parametrize("flat", [True, False])
def test_energy_of_a_symmray_state_over_all_fillings(flat):
    options = {"seed": 2, "flat": flat, "site_charge": lambda site: int(site == (0, 1))}
    tn = sr.PEPS_fermionic_rand("Z2", 2, 2, 4, phys_dim=4, **options)
    terms = sr.ham_fermi_hubbard_from_edges("Z2", list(tn.gen_bond_coos()), U=3.0, flat=flat)
    weight, energy = np.sum(list(sectors_of(tn, physics.hubbard, U=3.0)), axis=0)
    same(weight, tn.norm() ** 2)
    same(energy / weight, tn.compute_local_expectation_exact(terms, optimize="greedy"))


@pytest.mark.parametrize("symmetry", ["U1", "U1U1"])
def test_number_conserving_states_bring_their_filling(symmetry):
    charges = {(0, 0): (0, 1), (0, 1): (1, 0), (1, 1): (0, 1), (1, 2): (1, 1), (1, 0): (0, 1)}

    def charge(site):
        pair = charges.get(site, (0, 0))
        return sum(pair) if symmetry == "U1" else pair

    tn = sr.PEPS_fermionic_rand(symmetry, 2, 3, 4, phys_dim=4, seed=0, site_charge=charge)
    terms = sr.ham_fermi_hubbard_from_edges(symmetry, list(tn.gen_bond_coos()), U=3.0)
    update = qtn.SimpleUpdateGen(tn, qtn.LocalHamGen(terms), D=5, progbar=False)
    update.evolve(2, tau=0.1)
    tn = update.state
    psi = PEPS.from_quimb(tn, chi="exact", **({"n": 6} if symmetry == "U1" else {}))
    assert psi.space.counts == ((6,) if symmetry == "U1" else (4, 2))
    o = physics.SiteOperators(psi.space)
    spins = ("up", "down")
    h = sum(3.0 * o.number(i, "up") * o.number(i, "down") for i in range(6))
    for bond in psi.space.lattice.bonds:
        h -= sum(o.create(i, s) * o.annihilate(j, s) for s in spins for i, j in (bond, bond[::-1]))
    energy = physics.exact_expectation(h, psi.space, amplitudes(psi))
    same(energy, tn.compute_local_expectation_exact(terms, optimize="greedy"))
    with pytest.raises(ValueError, match=r"total charge.*all zero"):
        PEPS.from_quimb(tn, n_up=2, n_down=2)


@pytest.mark.parametrize(
    ("site", "order"),
    [("spinful", 2), ("spinful", 4), ("t-j", 2), ("spinless", 2), ("spin", 3), ("spin", 1)],
)
def test_round_trips(site, order):
    options = {"site": site, "order": order, "seed": 0, "dtype": "complex128"}
    tn = fr.random_peps((2, 3), max(order, 2), charge={(0, 1): 1, (1, 2): 1, (0, 2): 1}, **options)
    psi = PEPS.from_quimb(tn, chi="exact")
    configs = psi.space.enumerate()
    same(amplitudes(psi), entries(tn, configs))
    same(psi.to_quimb(), tn)
    same(amplitudes(PEPS.from_quimb(psi.to_quimb("symmray"), chi="exact")), amplitudes(psi))
    plain = psi.to_quimb()
    assert isinstance(plain, qtn.PEPS)
    same(plain.isel(dict(zip(plain.site_inds, configs.T, strict=True))), amplitudes(psi))
    same(amplitudes(PEPS.from_quimb(plain, chi="exact", basis="flatray")), amplitudes(psi))


def test_a_custom_basis_and_another_place(backend):
    psi = PEPS.from_quimb(fr.random_peps((2, 2), 2, seed=0), chi="exact")
    basis = ["-down", "both", "empty", "up"]
    options = {"basis": basis, "backend": backend, "dtype": "float32"}
    moved = PEPS.from_quimb(psi.to_quimb(basis), chi="exact", **options)
    assert {(x.backend, x.dtype) for x in moved.to_quimb().arrays} == {(backend, "float32")}
    same(amplitudes(moved), amplitudes(psi), 1e-5)


def test_networks_with_a_history():
    """Gauging moves dummy modes to other sites, and a lazy gate adds tensors and double bonds."""
    tn = fr.random_peps((2, 3), 2, site="spinless", charge=lambda s: int(s[1] != 1), seed=0)
    tn.canonize_around_("I1,1")
    tn.compress_between("I1,0", "I0,0", absorb="left")
    gate = fr.linalg.expm(fr.hamiltonian_terms("t-v", [(0, 1)], V=1.0)[0, 1])
    tn.gate_(gate, ((0, 1), (1, 1)), contract="split-gate", propagate_tags="register")
    psi = PEPS.from_quimb(tn, chi="exact", n=2)
    same(amplitudes(psi), entries(tn, psi.space.enumerate()))


def test_dense_networks_and_chains():
    for tn in (qtn.PEPS.rand(2, 3, 3, seed=0), fr.random_mps(5, 4, site="spin", seed=0)):
        psi = PEPS.from_quimb(tn, chi="exact")
        same(amplitudes(psi), entries(tn, psi.space.enumerate()))


def test_a_guessed_filling_gives_way_to_the_hamiltonians():
    tn = fr.random_peps((2, 2), 2, seed=0)
    h = physics.hubbard(physics.Square((2, 2)), U=4.0, n_up=1, n_down=1)
    exact = physics.exact_expectation(h, h.space, amplitudes(PEPS.from_quimb(tn, n_up=1, n_down=1)))
    found = measure(PEPS.from_quimb(tn), h, samples=1024, seed=0)
    assert abs(found.mean - exact) < 4 * found.error
    with pytest.raises(ValueError, match="same lattice, sites and particle numbers"):
        measure(PEPS.from_quimb(tn, n_up=2, n_down=2), h)


@pytest.mark.parametrize(
    ("network", "options", "shown"),
    [
        (lambda: fr.random_peps((3, 2), 2, cyclic=True), {}, "open boundaries"),
        (lambda: fr.random_peps((2, 2), 2).conj(), {}, "a bra"),
        (lambda: fr.random_peps((2, 2), 2, batch_shape=(2,)), {}, "unbatched"),
        (lambda: fr.random_peps((2, 2), 2), {"n_up": 2, "n_down": 1}, "amplitudes are zero"),
        (lambda: fr.random_peps((2, 2), 2), {"basis": "itensor"}, "'itensor'"),
        (lambda: fr.random_peps((2, 2), 2), {"basis": ["up", "down"]}, "2 states.*has 4"),
        (lambda: fr.random_peps((2, 2), 2), {"basis": ["up", "empty", "down", "both"]}, "parities"),
        (lambda: qtn.PEPS.rand(2, 2, 2, phys_dim=3), {}, "Cannot tell"),
        (lambda: fr.to_symmray(fr.random_peps((2, 2), 2, site="t-j"), flat=False), {}, "Cannot"),
        (lambda: fr.random_network([((0, 0), (1, 1))], 2), {}, "full rectangle"),
    ],
)
def test_what_is_ambiguous_or_unfit_is_refused(network, options, shown):
    with pytest.raises(ValueError, match=shown):
        PEPS.from_quimb(network(), **options)


def drawn_state(seed):
    """Any ansatz that is one network, on any sites, with or without fixed numbers."""
    rng = np.random.default_rng(seed)
    ansatz = ("peps", "mps", "chain", "graph")[seed % 4]
    names = ("spinful", "t-j", "spinless", "spin", "spin-1")
    shape = [(2, 2), (1, 4), (3, 1), (2, 3)][rng.integers(4)]
    lattice = cases.LOOPS if ansatz == "graph" else fv.Square(shape)
    local = [str(x) for x in rng.choice(names, 1 if rng.random() < 0.7 else lattice.n_sites)]
    local = local * (lattice.n_sites // len(local))
    fermions = sum(x in names[:3] for x in local)
    if fermions:
        count = int(rng.integers(1, fermions + 1))
        numbers = [{"n": count}, {"parity": count % 2}][rng.integers(2)]
    else:
        numbers = [{}, {"n_up": int(rng.integers(1, 3))}][rng.integers(2)]
    space = fv.Space(lattice, local, **numbers)
    dtype = str(rng.choice(["float32", "float64", "complex64", "complex128"]))
    order = int(rng.choice([2, 4] if fermions else [1, 3])) if "parity" not in numbers else 2
    order = order if numbers else 1
    size = max(order, 2)
    if ansatz == "peps":
        psi = cases.random_peps(space, bond_dim=size, dtype=dtype, symmetry=order, seed=seed)
    else:
        chain = (rng.permutation if ansatz == "chain" else np.arange)(space.n_sites).tolist()
        bonds = lattice.bonds if ansatz == "graph" else list(itertools.pairwise(chain))
        tensors = cases.graph_tensors(space, bonds, [size, 2 * size], order, dtype, seed)
        psi = fv.GraphState(space, tensors) if ansatz == "graph" else fv.MPS(space, tensors, chain)
    return psi.with_parameters(psi.parameters * float(10 ** rng.uniform(-3, 3)))


@pytest.mark.parametrize("seed", range(32))
def test_any_network_reaches_quimb_with_its_signed_amplitudes(seed):
    psi = drawn_state(seed)
    with warnings.catch_warnings(record=True, action="always") as said:
        tn = psi.to_quimb()
    configs = psi.space.enumerate()
    phase, log_abs = psi.log_amplitude(configs)
    expected = phase * np.exp(log_abs.astype(float))
    tolerance = 1e5 * np.finfo(psi.parameters.dtype).eps ** 1.3 + 1e-10
    same(entries(tn, configs), expected, tolerance)
    same(tn.isel(dict(zip(tn.site_inds, configs.T, strict=True))), expected, tolerance)
    same(np.array([t.norm() for t in tn]), np.ones(tn.nsites), 1e-5)
    outside = dense(tn, tn.site_inds).copy()
    outside[tuple(configs.T)] = 0
    assert bool(said) == outside.any()
    if tn.arrays[0].order > 1:
        chosen = dict(zip(tn.site_inds, configs[abs(expected).argmax()].tolist(), strict=True))
        theirs = fr.to_symmray(tn, flat=False)
        same(theirs.isel(chosen).contract(all), expected[abs(expected).argmax()], tolerance)
        same(theirs.norm(), tn.norm(), tolerance)
        same(fr.from_symmray(theirs), tn, tolerance)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("fermionic", [False, True])
def test_untidy_networks_come_in_with_their_signed_amplitudes(seed, fermionic):
    kind = Untidy.drawn(seed, fermionic)
    charges = kind.leg.charges.tolist()
    site = fv.Site(kind.dim, parities=np.array(charges) * fermionic)
    for tn in (kind.peps(), kind.mps()):
        fixed = {"parity": kind.charge(tn.nsites)} if fermionic else {}
        for network in (tn, fr.to_symmray(tn, flat=False)):
            psi = PEPS.from_quimb(network, chi="exact", local=site, **fixed)
            same(amplitudes(psi), entries(tn, psi.space.enumerate()))


@pytest.mark.parametrize("ansatz", [cases.peps, cases.graph])
@pytest.mark.parametrize("model", ["heisenberg", "bose-hubbard", "t-v"])
def test_default_states_fit_default_terms(ansatz, model):
    couplings = {"bose-hubbard": {"U": 3.0, "max_occupation": 2}, "t-v": {"V": 1.0, "delta": 0.3}}
    options, lattice = couplings.get(model, {}), fv.Square((2, 2))
    free = {"heisenberg": {"h_x": 1e-14}, "bose-hubbard": {"n": None}, "t-v": {"parity": 1}}[model]
    H = getattr(fv, model.replace("-", "_"))(lattice, **options, **free)
    psi = ansatz(H)
    tn, exact = psi.to_quimb(), fv.exact_expectation(psi, H)
    edges = [(tn.sites[i], tn.sites[j]) for i, j in lattice.bonds]
    terms = fr.hamiltonian_terms(model, edges, **options)
    same(tn.compute_local_expectation_exact(terms), exact)
    update = qtn.SimpleUpdateGen(tn, qtn.LocalHamGen(terms), D=4, progbar=False)
    update.evolve(5, tau=0.2)
    assert update.state.compute_local_expectation_exact(terms) < exact


def test_a_peps_without_symmetry_takes_the_full_update():
    tn = cases.peps(cases.spins((2, 2))).to_quimb()
    same(tn.balance_bonds(), tn)
    where = ((0, 0), (0, 1))
    terms = fr.hamiltonian_terms("heisenberg", [where])
    options = {"D": 4, "chi": 16, "contract_optimize": "greedy", "progbar": False}
    update = qtn.FullUpdate(tn, qtn.LocalHam2D(2, 2, H2=terms), **options)
    update.evolve(2, tau=0.3)
    found, exact = dense(update.state), gated(tn, fr.linalg.expm(terms[where] * -0.6), where)
    same(found / np.linalg.norm(found), exact / np.linalg.norm(exact), 1e-6)


def test_a_chain_of_spins_goes_on_in_quimb():
    H = fv.heisenberg(fv.Square((1, 6)), h_x=1e-14)  # A field frees the magnetisation.
    psi = cases.mps(H, range(6))
    tn, vector = psi.to_quimb(), amplitudes(psi)
    terms = fr.hamiltonian_terms("heisenberg", H.space.lattice.bonds)
    same(tn.compute_local_expectation(terms), fv.exact_expectation(psi, H))
    same(tn + tn.copy() * 2, 3 * dense(tn))
    tn.normalize()
    weights = np.linalg.svd(vector.reshape(8, 8), compute_uv=False)[:4] ** 2 / np.sum(vector**2)
    same(tn.entropy(3), -np.sum(weights * np.log2(weights)))
    dmrg = qtn.DMRG2(fr.mpo_from_terms(terms), bond_dims=8, p0=psi.to_quimb())
    dmrg.solve(tol=1e-9)
    same(dmrg.energy, np.linalg.eigvalsh(physics.exact_matrix(H).toarray())[0], 1e-7)


@pytest.mark.parametrize("factor", [1e-4, 30.0, 1e8, 1e12, 1e-12])
def test_inflated_single_precision_does_not_overflow(factor):
    psi = cases.peps(cases.spins((4, 4)), dtype="float32")
    terms = fr.hamiltonian_terms("heisenberg", [((0, 0), (0, 1)), ((2, 2), (3, 2))])
    plain = psi.to_quimb()
    with warnings.catch_warnings(record=True, action="always") as said:
        tn = psi.with_parameters(psi.parameters * factor).to_quimb()
    left_out = re.findall(r"tn.exponent = ([-.\d]+)", str([x.message for x in said]))
    assert len(left_out) == (factor in (1e12, 1e-12))
    exponent = tn.exponent + sum(map(float, left_out))
    same(exponent - plain.exponent, 16 * np.log10(factor), 1e-6)
    assert 0 < tn.make_norm().contract_boundary(max_bond=16) < np.inf
    energy = plain.compute_local_expectation(terms, max_bond=16, normalized=True)
    same(tn.compute_local_expectation(terms, max_bond=16, normalized=True), energy, 1e-3)


def test_a_long_chain_does_not_underflow():
    H = fv.heisenberg(fv.Square((1, 700)))
    with pytest.warns(UserWarning, match="beyond the range of float64"):
        tn = cases.mps(H, range(700)).to_quimb()
    assert all(1 < t.norm() < 2 for t in tn)
    assert 1e-250 < qtn.expec_TN_1D(tn.H, tn) < 1e-100


def test_what_is_more_than_a_network_is_refused():
    class Damped(fv.PEPS):
        def log_amplitude(self, configs, **options):
            phase, log_abs = super().log_amplitude(configs, **options)
            return phase, log_abs - (configs == 3).sum(axis=1)

    class Named(fv.PEPS):
        pass

    H = cases.balanced((2, 3))
    psi = cases.peps(H)
    wrapped = [cases.jastrow(psi), fv.Symmetrized(psi, "spin_flip")]
    for other in (*wrapped, cases.tnf(H), cases.neural(H), Damped(H.space, psi.tensors)):
        with pytest.raises(TypeError, match="quimb"):
            other.to_quimb()
    same(Named(H.space, psi.tensors).to_quimb().norm(), psi.to_quimb().norm())
