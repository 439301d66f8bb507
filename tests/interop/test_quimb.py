"""Keeps the compatibility table of docs/quimb.md true."""

import dataclasses
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import quimb.tensor as qtn

import flatray as fr
from flatray.array.dummy import unmerged
from tests.interop.networks import KINDS, Untidy, dense, same
from tests.interop.workflows import WORKFLOWS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

_PAGE = (Path(__file__).parents[2] / "docs" / "quimb.md").read_text(encoding="utf-8")
_STATUS = "(yes|warning|error)"
TABLE = {
    row: {False: bosons, True: fermions}
    for row, bosons, fermions in re.findall(
        rf"^\| `(.+?)`[^|]*\| {_STATUS} \| {_STATUS} \|", _PAGE, re.MULTILINE
    )
}
CHECKS = [(row, variant) for row, variants in WORKFLOWS.items() for variant in variants]
_REFUSALS = (TypeError, ValueError, ImportError, NotImplementedError)


def outcome(check, kind):
    """A wrong value is none of the outcomes: its AssertionError fails the test."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            check(kind)
        except RuntimeWarning as warning:
            return "warning", warning
        except _REFUSALS as error:
            return "error", error
    return "yes", None


def test_every_row_has_a_check():
    assert TABLE.keys() == WORKFLOWS.keys()


@pytest.mark.parametrize(("row", "variant"), CHECKS)
def test_table(row, variant):
    for fermionic, promised in TABLE[row].items():
        kinds = [kind for kind in KINDS.values() if kind.fermionic == fermionic]
        found = dict(outcome(WORKFLOWS[row][variant], kind) for kind in kinds)
        if promised == "warning":
            found.pop("yes", None)  # only some arrays need it
        assert list(found) == [promised], found


def check_untidy(row, variant, seed, fermionic):
    kind = Untidy.drawn(seed, fermionic)
    found, error = outcome(WORKFLOWS[row][variant], kind)
    assert found == TABLE[row][fermionic], (kind, error)


@pytest.mark.parametrize(("row", "variant"), CHECKS)
def test_table_on_untidy_legs(row, variant):
    check_untidy(row, variant, 1, fermionic=True)


@pytest.mark.slow
@pytest.mark.parametrize(("row", "variant"), CHECKS)
def test_table_on_more_untidy_legs(row, variant):
    for seed, fermionic in [(0, False), (0, True), (1, False), (2, False), (2, True)]:
        check_untidy(row, variant, seed, fermionic)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "variant"), [check for check in CHECKS if TABLE[check[0]][True] == "yes"]
)
def test_working_rows_on_torch(row, variant):
    WORKFLOWS[row][variant](dataclasses.replace(KINDS["odd"], backend="torch"))


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize(("method", "excess"), [("fit", 1.02), ("src", 5), ("srcmps", 5)])
def test_random_starts_truncate_nearly_as_well_as_the_svd(kind, method, excess):
    big, small = kind.mps(length=6), kind.mps(length=6, seed=1)
    psi, bond = big + 0.01 * small, 2 * kind.order

    def error(**options):
        cut = qtn.tensor_network_1d_compress(psi, max_bond=bond, cutoff=0.0, **options)
        assert cut.max_bond() == bond
        return np.linalg.norm(dense(cut) - dense(psi))

    assert error(method=method, seed=0) == error(method=method, seed=0)
    assert error(method=method, seed=0) < excess * error(method="direct")


def test_a_random_start_is_no_network_of_its_own():
    psi = KINDS["even"].mps()
    with pytest.raises(TypeError, match="made from a shape alone"):
        (qtn.tensor_builder.TN_matching(psi, 4).conj() | psi).contract()


@pytest.mark.slow
def test_amplitudes_through_quimb_under_transforms():
    import jax
    import torch

    kind = dataclasses.replace(KINDS["odd"], dtype="float64")
    configs = np.array([kind.configuration(9, seed) for seed in range(3)])
    exact = dense(kind.peps((3, 3)))[tuple(configs.T)]

    def amplitudes_on(backend):
        psi = dataclasses.replace(kind, backend=backend).peps((3, 3))
        return lambda states: psi.isel(
            {ind: states[i] for i, ind in enumerate(psi.site_inds)}
        ).contract_boundary(max_bond=4)

    same(torch.vmap(amplitudes_on("torch"))(torch.as_tensor(configs)), exact)
    same(jax.jit(jax.vmap(amplitudes_on("jax")))(configs), exact)


def test_a_dense_vector_scales_a_leg_by_position():
    leg = fr.Index.from_charges([1, 0, 1], 2)
    t = qtn.Tensor(fr.random([leg, leg], seed=0), "ab")
    same(t.multiply_index_diagonal("b", np.arange(3.0)), dense(t) * np.arange(3.0))


@pytest.mark.parametrize(
    "change", ["simple update", "gauge", "compress", "chain", "gate", "swap", "split"]
)
def test_amplitudes_keep_their_signs_after_the_state_changed(change):
    """Selected legs sort by the labels of their tensors, so no label may wander."""
    kind = KINDS["odd"]
    psi, where = kind.peps(), ((0, 1), (1, 1))
    if change == "simple update":
        terms = qtn.LocalHamGen(dict.fromkeys(psi.gen_bond_coos(), kind.hamiltonian()))
        update = qtn.SimpleUpdateGen(psi, terms, D=2, compute_energy_final=False, progbar=False)
        update.evolve(2, tau=0.1)
        psi = update.state
    elif change == "gauge":
        psi = psi.gauge_all_simple().canonize_around("I1,1").gauge_all_belief_propagation()
    elif change == "compress":
        psi = psi.compress_all(max_bond=2)
    elif change == "gate":
        psi = psi.gate(kind.gate(), where, contract="reduce-split")
        psi.gate_(kind.gate(1), (1, 0), contract=True)
    elif change == "chain":
        psi = (kind.mps(length=6) + kind.mps(1, length=6)).canonicalize(2)
        psi.compress(max_bond=4)
        psi = qtn.tensor_network_1d_compress(psi, max_bond=2, method="direct")
    elif change == "swap":
        psi = kind.mps(length=6).gate_with_auto_swap(kind.gate(), (0, 3))
    else:
        psi = psi.gate(kind.gate(), where, contract="split")
    configs = np.array([kind.configuration(6, seed) for seed in range(20)])
    chosen = dict(zip(psi.site_inds, configs.T, strict=True))
    if change in ("swap", "split"):
        with pytest.raises(ValueError, match="with_label"):
            psi.isel(chosen)
        for site in psi.sites:
            psi[site].modify(data=psi[site].data.with_label(site))
    same(psi.isel(chosen), dense(psi)[tuple(configs.T)])


@pytest.mark.parametrize("method", WORKFLOWS["tensor_network_1d_compress"])
def test_no_compression_leaves_labels_on_the_wrong_sites(method):
    psi = qtn.tensor_network_1d_compress(KINDS["odd"].mps(), max_bond=4, method=method)
    labels = [unmerged(psi[site].data.label) for site in psi.sites]
    assert None in labels or labels == list(psi.sites)
