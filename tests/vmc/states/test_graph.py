"""Networks on any graph, against the graded contraction in the order of the sites."""

import numpy as np
import pytest

import flatray as fr
from flatray.network import subtrees
from flatray_vmc.physics import Graph, Space, Square, heisenberg, t_j, t_v
from flatray_vmc.states import MPS, GraphState
from tests.vmc.states.cases import (
    LOOPS,
    amplitudes,
    assert_derivatives,
    case,
    electrons,
    graph,
    graph_tensors,
    peps,
    random_configs,
    spins,
)


def in_site_order(tensors, bonds, configs):
    result, names = None, []
    for site, tensor in enumerate(tensors):
        x, legs = fr.take(tensor, configs[:, site], axis=-1), [b for b in bonds if site in b]
        shared = [name for name in legs if name in names]
        axes = [names.index(n) for n in shared], [legs.index(n) for n in shared]
        result = x if result is None else fr.tensordot(result, x, axes)
        names = [name for name in names + legs if name not in shared]
    return result.to_dense()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("H", "sizes", "symmetry"),
    [
        (electrons(LOOPS), [2, 4], None),
        (electrons((3, 3), (True, True)), [2], None),
        (electrons(LOOPS), [4], 4),
        (electrons(Graph(4, [(0, 2), (1, 3)])), [2], None),
        (t_j(LOOPS, J=1, n_up=2, n_down=2), [2], None),
        (t_v(LOOPS, V=1, n=3), [4], None),
        (spins(LOOPS), [3], 3),
        (spins(LOOPS), [1, 2, 3], None),
    ],
)
def test_signed_amplitudes(H, sizes, symmetry, seed):
    bonds, configs = H.space.lattice.bonds, random_configs(H.space, 24)
    tensors = graph_tensors(H.space, bonds, sizes, symmetry, "complex128", seed)
    psi, wanted = GraphState(H.space, tensors), in_site_order(tensors, bonds, configs)
    assert wanted.any()
    np.testing.assert_allclose(amplitudes(psi, configs), wanted, rtol=1e-9, atol=1e-12)
    assert all(a.allclose(b) for a, b in zip(psi.tensors, tensors, strict=True))


def test_dense_amplitudes_equal_einsum():
    psi, H = case("graph-dense")
    operands = []
    for site, x in enumerate(psi.tensors):
        operands += [x.to_dense(), [6 + k for k, b in enumerate(psi.bonds) if site in b] + [site]]
    vector, configs = np.einsum(*operands, range(6), optimize=True), H.space.enumerate()
    np.testing.assert_allclose(amplitudes(psi, configs), vector[tuple(configs.T)])


def test_a_square_graph_is_a_peps():
    H = electrons((3, 3))
    plain, tensors = peps(H), []
    for x in plain.tensors:
        x = x.transpose((1, 0, 2, 3, 4))  # The lattice lists the bond from above first.
        tensors.append(x.squeeze([k for k in range(4) if x.shape[k] == 1]))
    configs = random_configs(H.space, 16)
    np.testing.assert_allclose(
        amplitudes(GraphState(H.space, tensors), configs), amplitudes(plain, configs)
    )


def test_a_long_mps_neither_overflows_nor_costs_more_per_move(monkeypatch):
    H = heisenberg(Square((1, 1200)), n_up=600)
    bonds = H.space.lattice.bonds
    tensors = [
        fr.from_dense(np.full((*legs, 2), 100, np.float32), [fr.Index(1, n) for n in (*legs, 2)])
        for legs in [(3,), *[(3, 3)] * 1198, (3,)]
    ]
    psi, configs = MPS(H.space, tensors), random_configs(H.space, 2)
    wanted = 1200 * np.log(100) + 1199 * np.log(3)
    np.testing.assert_allclose(psi.log_amplitude(configs)[1], wanted, rtol=1e-4)
    assert max(psi.network.tree.sizes[1200:]) == 3
    products, original = [], subtrees._product
    monkeypatch.setattr(subtrees, "_product", lambda *x: products.append(1) or original(*x))
    psi.walk(configs).sweep(bonds, lambda _, states, ratio: ratio(states[:, ::-1]) > 0)
    assert len(products) < 10 * len(bonds)


def test_a_wrong_charge_has_amplitude_zero():
    psi, H = case("graph")
    configs = random_configs(H.space, 2)
    configs[0, 0] ^= 1
    phase, log_abs = psi.log_amplitude(configs)
    assert (phase[0], log_abs[0], abs(phase[1])) == (0, -np.inf, 1)


def test_derivatives_of_a_padded_physical_leg():
    H = t_j(LOOPS, J=1, n_up=2, n_down=1)
    assert_derivatives(graph(H), random_configs(H.space, 4))


def test_bad_networks_are_refused():
    psi, H = case("graph")
    space, tensors = H.space, psi.tensors
    other_parity = Space(LOOPS, "spinful", n_up=3, n_down=3)
    for build, message in [
        (lambda: GraphState(space, tensors[1:]), "as many tensors"),
        (lambda: GraphState(space, tensors, LOOPS.bonds[1:]), "legs for the bonds"),
        (lambda: GraphState(space, [tensors[0].conj(), *tensors[1:]]), "dual=False"),
        (lambda: GraphState(space, [tensors[0].astype("float32"), *tensors[1:]]), "one backend"),
        (lambda: GraphState(other_parity, tensors), "amplitudes are zero"),
        (lambda: MPS(space, tensors, [0, 1, 2, 3, 4, 4]), "each of the 6 sites once"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()
