"""What flatray changes in quimb and cotengra: signs are right, or the loss of one is an error."""

import io
import pickle
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn

import flatray as fr
from flatray.interop import patching
from tests.interop.networks import KINDS, dense, same
from tests.interop.workflows import WORKFLOWS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def selected(psi, states):
    return psi.isel({psi.site_ind(site): state for site, state in states.items()})


def dimers():
    """Two separate pairs whose fermions interleave, and the amplitude of filling all sites."""
    psi = fr.random_network([(0, 2), (1, 3)], bond_dim=2, site="spinless", seed=0)
    return psi, dense(psi)[1, 1, 1, 1]


@pytest.mark.parametrize("how", ["tags", "ind", "rank_simplify", "trace"])
def test_a_piece_closed_early_keeps_its_place_among_later_fermions(how):
    psi, exact = dimers()
    tn = selected(psi, {0: 1, 2: 1})
    (bond,) = tn["I0"].inds
    if how == "tags":
        tn = tn.contract_tags(["I0", "I2"])
    elif how == "ind":
        tn.contract_ind(bond)
    elif how == "trace":
        tn.cut_between("I0", "I2", "left", "right")
        tn = tn.contract_tags(["I0", "I2"])
        tn["I0"].trace("left", "right", preserve_tensor=True, inplace=True)
    else:
        rest, piece = tn.partition(["I0", "I2"])
        tn = piece.rank_simplify() | rest
    same(tn.isel({"k1": 1, "k3": 1}), exact)


@pytest.mark.parametrize("dual", [False, True])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_compressing_the_only_bond_of_an_odd_tensor(dual, batch):
    leg, options = fr.Index(2, 4, dual), {"fermionic": True, "batch_shape": batch}
    a = qtn.Tensor(fr.random([leg], charge=1, label=0, seed=0, **options), "a")
    b = qtn.Tensor(fr.random([leg.conj(), leg], label=1, seed=1, **options), "ab")
    for tn in (a | b, b | a):
        same(tn.compress_all(), tn)
    whole = dense(a.data.gram(0))
    for side, inds, axis in (("right", ([], ["a"]), 1), ("left", (["a"], []), 0)):
        factor = a.compute_reduced_factor(side, *inds)
        assert not factor.modes
        same(factor.gram(axis), whole)


def test_a_network_that_starts_with_a_number_is_still_fermionic():
    t = KINDS["odd"].tensor()
    tn = qtn.TensorNetwork([qtn.Tensor(2.0), t])
    same(tn.make_norm(), 4 * np.linalg.norm(dense(t)) ** 2)


def test_bonds_are_cut_for_a_whole_batch():
    kind = KINDS["odd"]
    psi, configs = kind.peps(), np.array([kind.configuration(6, seed) for seed in range(6)])
    tn = psi.isel(dict(zip(psi.site_inds, configs.T, strict=True)))
    exact, bonds = dense(psi)[tuple(configs.T)], tn.inner_inds()
    same(sum(piece.contract(all) for piece in tn.cut_iter(*bonds[:2])), exact)
    same(dense(tn.isel({bonds[2]: np.arange(2)[:, None]})).sum(axis=0), exact)


def test_a_bond_cut_in_two_calls_is_refused():
    tn = selected(dimers()[0], dict.fromkeys(range(4), 1))
    (bond,) = tn["I0"].inds
    opened = tn.copy()
    opened.cut_between("I0", "I2", "left", "right")
    opened = pickle.loads(pickle.dumps(opened))
    same(sum(opened.isel({"left": i, "right": i}).contract(all) for i in range(2)), tn)
    for halves in (
        qtn.TensorNetwork([t.isel({bond: 1}) for t in tn]),
        opened.isel({"left": 1}).isel({"right": 1}),
    ):
        with pytest.raises(ValueError, match="separate calls"):
            halves.contract(all)


def two_amplitudes(backend="numpy"):
    """Their tensors have equal shapes, but other charges and dummy modes."""
    psi = fr.random_peps((2, 2), bond_dim=4, site="spinless", seed=0, backend=backend)
    configs = ([1, 1, 0, 0], [0, 1, 0, 1])
    return [psi.isel(dict(zip(psi.site_inds, c, strict=True))) for c in configs]


def test_parameters_bring_their_charges_to_another_skeleton():
    a, b = two_amplitudes()
    params, skeleton = qtn.pack(b)[0], qtn.pack(a)[1]
    same(qtn.unpack(params, skeleton), b)
    same(qtn.unpack(pickle.loads(pickle.dumps(params)), skeleton), b)
    other = fr.random_peps((2, 2), bond_dim=4, site=None, seed=0)
    with pytest.raises(ValueError, match="other legs"):
        qtn.unpack(params, qtn.pack(other)[1])


def test_parameters_bring_their_order_of_storage():
    x = KINDS["odd"].array([False, True, True, False])
    y, skeleton = x.fuse((2, 0)).unfuse(0).transpose((1, 2, 0, 3)), x.copy()
    assert y.layout is not x.layout
    skeleton.set_params(y.get_params())
    same(skeleton, x)


def test_parameters_pass_through_torch():
    import torch

    a, b = two_amplitudes("torch")
    params, skeleton, file = qtn.pack(b)[0], qtn.pack(a)[1], io.BytesIO()
    torch.save(params, file)
    file.seek(0)
    same(qtn.unpack(torch.load(file), skeleton), b)
    slopes = torch.func.grad(lambda p: qtn.unpack(p, skeleton).contract(all))(params)
    same((slopes[0]["numbers"] * params[0]["numbers"]).sum(), b)  # it is linear in each tensor


@pytest.mark.slow
def test_parameters_pass_through_compilers():
    import jax
    import torch

    a, b = two_amplitudes("jax")
    skeleton = qtn.pack(a)[1]
    jitted = jax.jit(lambda params: qtn.unpack(params, skeleton).contract(all))
    for tn in (a, b):
        same(jitted(qtn.pack(tn)[0]), tn)

    x = fr.random([fr.Index(2, 4)] * 3, seed=0, backend="torch")

    def norm(params):
        y = x.copy()
        y.set_params(params)
        return y.norm()

    same(torch.compile(norm, backend="eager")((2 * x).get_params()), 2 * x.norm())


def test_every_override_found_its_function():
    assert patching._missing == []
    for entry in patching.OVERRIDES:
        assert hasattr(patching.pkgutil.resolve_name(entry.path), "__wrapped__"), entry.path


@pytest.mark.parametrize("first", [pytest.param("flatray", marks=pytest.mark.slow), "quimb.tensor"])
def test_functions_still_pickle_and_an_untested_quimb_is_named_once(first):
    program = f"""
import pickle, pkgutil, sys, quimb
quimb.__version__ = "1.17.2"
import {first}
from quimb.tensor import tensor_network_distance as renamed, tensor_network_sum
import flatray
from flatray.interop.patching import OVERRIDES
names = {{entry.path.rpartition(":")[2] for entry in OVERRIDES if not entry.only_there}}
held = [vars(x).get(name) for key, x in sys.modules.items() if "quimb" in key for name in names]
held += [pkgutil.resolve_name(entry.path) for entry in OVERRIDES] + [renamed]
assert all(pickle.loads(pickle.dumps(f)) is f for f in held)
assert tensor_network_sum is quimb.tensor.tensor_core.tensor_network_sum
flatray.random_mps(3, 2).norm()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("not with quimb 1.17.2") == 1


def test_the_extra_allows_only_the_tested_quimb():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    major, minor = map(int, patching.TESTED_QUIMB.split("."))
    bounds = f"quimb>={major}.{minor},<{major}.{minor + 1}"
    assert bounds in project["project"]["optional-dependencies"]["quimb"]
    assert qu.__version__.startswith(patching.TESTED_QUIMB)


@pytest.mark.parametrize(
    "rename", [{"path": "quimb.tensor:TensorNetwork.gone"}, {"argument": "gone"}], ids=str
)
def test_a_rename_upstream_stops_fermions_loudly(rename, monkeypatch):
    monkeypatch.setattr(patching, "_missing", [])
    entry = next(entry for entry in patching.OVERRIDES if entry.guards_signs)
    with pytest.warns(RuntimeWarning, match="has renamed it"):
        patching.apply(entry._replace(**rename))
    with pytest.raises(RuntimeError, match="signs could come out wrong"):
        KINDS["odd"].mps()
    same(KINDS["Z3"].mps().norm(), 1.0)


def test_no_stack_frame_is_read():
    files = Path(fr.__file__).parent.rglob("*.py")
    reads = re.compile(r"_getframe|currentframe|f_locals|walk_stack|inspect\.stack")
    assert [file.name for file in files if reads.search(file.read_text(encoding="utf-8"))] == []


def test_dense_networks_are_left_alone():
    tn = qtn.TN2D_rand(2, 2, 2, seed=0)
    same(sum(piece.contract(all) for piece in tn.cut_iter(tn.inner_inds()[0])), tn)
    assert not tn.isfermionic() and not tn.isblocksparse()
    assert all(type(x) is np.ndarray for x in tn.randomize().arrays)
    assert all(type(name) is str for name in tn.cut_bond(tn.inner_inds()[0]))


@pytest.mark.parametrize(
    ("row", "way_out"),
    [
        ("magnetization", "local_operator|from_dense"),
        ("partial_trace_to_mpo", "partial_transpose"),
        ("sample_configuration_cluster", "mps.sample"),
        ("compress_all_simple", "`compress_all`"),
        ("contract_d1bp", "contract_boundary"),
        ("contract_l2bp", "D2BP"),
        ("full_simplify", "rank_simplify"),
        ("gauge_all_random", "gauge_all_simple"),
        ("diis=True", "damping"),
        ('method="tree"', "method='als'"),
    ],
)
def test_errors_name_the_way_out(row, way_out):
    for check in WORKFLOWS[row].values():
        with pytest.raises(Exception, match=way_out):
            check(KINDS["odd"])


@pytest.mark.slow
def test_methods_compile_as_one_graph():
    import torch

    def value(x):
        y = x.conj(phase_dual=True).transpose((1, 0, 2)).fuse((0, 1)).unfuse(0).conj_project(2)
        y = y.expand_dims(0).squeeze(0).reshape((16, 4)).phase_flip(0)
        return y.blocks * y.sectors[:, :1, None]

    x = fr.random([fr.Index(2, 4)] * 3, fermionic=True, seed=0, backend="torch")
    same(torch.compile(value, backend="eager", fullgraph=True)(x), value(x))
