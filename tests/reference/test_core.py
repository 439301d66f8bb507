"""Every core operation of flatray against the oracle."""

import gc
import itertools

import numpy as np
import pytest

import flatray as fr
from flatray.backend import to_numpy
from flatray.structure import moves
from flatray.structure.layout import Layout
from tests.reference import blocks as oracle
from tests.reference.cases import (
    BATCHES,
    Case,
    assert_close,
    assert_matches,
    examples,
    index_of,
    leg_of,
    per_sample,
    samples_of,
)
from tests.reference.places import PLACES, Where, everywhere, slow_on_jax


def forget_plans():
    for item in gc.get_objects():
        is_cache = type(item) is type(moves.plan_move)
        if is_cache and item.__module__.startswith("flatray."):
            item.cache_clear()


@pytest.fixture(scope="module")
def where(request):
    """A place, on which small arrays may be made to take the routes of large ones."""
    place, limits = request.param
    with pytest.MonkeyPatch.context() as patch:
        for name, value in limits.items():
            patch.setattr(moves, name, value)
        forget_plans()
        yield place
    forget_plans()


ROUTES = [
    *(pytest.param((place, {}), id=str(place), marks=slow_on_jax(place)) for place in PLACES),
    pytest.param((Where("numpy"), {"_LARGEST_TABLE": 24}), id="runs", marks=pytest.mark.slow),
    pytest.param((Where("numpy"), {"_LARGEST_SEARCH": 0}), id="blocks"),
    pytest.param(
        (Where("strict"), {"_LARGEST_SEARCH": 0}), id="strict-blocks", marks=pytest.mark.slow
    ),
]
on_every_route = pytest.mark.parametrize("where", ROUTES, indirect=True)


def with_history(draw, x):
    """Perhaps project or conjugate a case, so that it has other dummy modes."""
    step = draw.choice(["none", "conj", "take"])
    if step == "conj":
        return Case(x.flat.conj(), per_sample(lambda x: x.conj(), x))
    if step == "take" and x.flat.ndim:
        positions = draw.rng.integers(x.flat.shape[-1], size=x.flat.batch_shape)
        last = x.flat.ndim - 1
        return Case(
            fr.take(x.flat, positions, last), per_sample(lambda x, i: x.take(i, last), x, positions)
        )
    return x


@on_every_route
@examples(40)
def test_blocks_sectors_and_dense_form(where, draw):
    x = draw.array()
    flat = x.flat
    assert_matches(flat, lambda x: x, x)
    assert (flat.dtype, flat.backend) == (draw.dtype, where.backend)
    stack = to_numpy(flat.blocks)
    table = to_numpy(flat.sectors)
    table = np.broadcast_to(table, flat.batch_shape + table.shape[-2:])
    for i in np.ndindex(flat.batch_shape):
        sectors = [tuple(row) for row in table[i].tolist()]
        assert sectors == sorted(set(sectors))
        assert set(x.samples[i].blocks) <= set(sectors)
        for sector, block in zip(sectors, stack[i], strict=True):
            expected = np.zeros_like(block)
            if (known := x.samples[i].blocks.get(sector)) is not None:
                expected[(*map(slice, known.shape), ...)] = known
            np.testing.assert_array_equal(block, expected)
    kind = {"fermionic": flat.fermionic, "label": flat.label, "order": flat.order}
    again = fr.from_blocks(flat.blocks, flat.indices, charge=flat.charge, **kind)
    assert_matches(again, lambda x: x, x)


@on_every_route
@examples(40)
def test_transpose_and_phase_flip(where, draw):
    x = draw.array()
    axes, flips = draw.permutation(range(x.flat.ndim)), draw.subset(x.flat.ndim)
    turned = fr.transpose(x.flat, axes)
    assert_matches(turned, lambda x: x.transpose(axes), x)
    if draw.fermionic:
        assert_matches(turned.phase_flip(*flips), lambda x: x.transpose(axes).phase_flip(*flips), x)


@on_every_route
@examples(40)
def test_conj(where, draw):
    x = with_history(draw, draw.array())
    options = {
        "phase_dual": draw.choice([False, True, draw.subset(x.flat.ndim)]),
        "inner_dummy_labels": draw.choice([(), ("x",)]),
    }
    assert_matches(fr.conj(x.flat, **options), lambda x: x.conj(**options), x)


@on_every_route
@examples(40)
def test_take(where, draw):
    x = draw.array(draw.legs(1))
    for _ in range(min(x.flat.ndim, 2)):
        axis = draw.integer(0, x.flat.ndim - 1)
        size = x.flat.shape[axis]
        positions = draw.rng.integers(-size, size, size=draw.choice(BATCHES))
        given = positions if positions.ndim else int(positions)
        if positions.ndim and draw.choice([True, False]):
            given = where.place().put(positions, "int64")
        found = fr.take(x.flat, given, axis)
        assert_matches(found, lambda x, i, k=axis: x.take(i, k), x, positions, labels=False)
        x = Case(found, samples_of(found))


@on_every_route
@examples(40)
def test_fuse_and_unfuse(where, draw):
    x = draw.array(draw.legs(1))
    inside = draw.subset(x.flat.ndim, 1)
    cut = draw.integer(0, len(inside))
    groups = [group for group in (inside[:cut], inside[cut:]) if group]
    fused = draw.stored_anyhow(fr.fuse(x.flat, *groups))
    assert_matches(fused, lambda x: x.fuse(*groups), x)

    everything = draw.permutation(range(fused.ndim))
    twice = fr.fuse(fused, everything)
    assert_matches(twice, lambda x: x.fuse(*groups).fuse(everything), x)
    if fused.ndim > 1:
        assert_matches(fr.unfuse(twice, 0), lambda x: x.fuse(*groups).transpose(everything), x)

    start = min(inside)
    outside = [axis for axis in range(x.flat.ndim) if axis not in inside]
    order = [*outside[:start], *inside, *outside[start:]]
    axes = [i for i, group in enumerate(groups, start) if len(group) > 1]
    assert_matches(fr.unfuse(fused, axes), lambda x: x.transpose(order), x)


def draw_pair(draw):
    a = with_history(draw, draw.array(label="a"))
    axes_a = draw.subset(a.flat.ndim)
    legs = [leg_of(a.flat.indices[axis]).conj() for axis in axes_a] + draw.legs(0, 2 - (not axes_a))
    order = draw.permutation(range(len(legs)))
    label = draw.choice(["b", 0])
    b = draw.array([legs[i] for i in order], label=label)
    return a, b, (axes_a, tuple(order.index(i) for i in range(len(axes_a))))


@on_every_route
@examples(100)
def test_tensordot(where, draw):
    a, b, axes = draw_pair(draw)
    if draw.choice([True, False]):
        a, b, axes = b, a, axes[::-1]
    found = fr.tensordot(a.flat, b.flat, axes)
    assert_matches(found, lambda a, b: oracle.tensordot(a, b, axes), a, b)


@on_every_route
@examples(40)
def test_contraction_with_a_conjugate_cancels_dummy_modes(where, draw):
    x = with_history(draw, draw.array(draw.legs(0, 3)))
    y = draw.array([leg_of(index) for index in x.flat.indices])
    y = draw.choice([x, y]) if not any(mode.dual for mode in x.flat.modes) else x
    axes = (draw.subset(x.flat.ndim, max(x.flat.ndim - 2, 0)),) * 2
    found = fr.tensordot(x.flat, y.flat.conj(), axes)
    assert_matches(found, lambda x, y: oracle.tensordot(x, y.conj(), axes), x, y)


@on_every_route
@examples(30)
def test_multiply_diagonal(where, draw):
    x = draw.array(draw.legs(1, padded=False))
    axis = draw.integer(0, x.flat.ndim - 1)
    index = index_of(x.samples.flat[0].legs[axis], draw.order)
    batch = draw.choice(BATCHES)
    stored = draw.numbers((*batch, index.size // index.sector_size, index.sector_size))
    s = fr.Spectrum(where.place(draw.dtype).put(stored), index)
    weights = np.empty(batch, dtype=object)
    for i in np.ndindex(batch):
        weights[i] = to_numpy(s.to_dense())[i]
        for block, q in zip(stored[i], sorted(set(index.charges)), strict=True):
            assert_close(weights[i][index.charges == q], block)
    found = fr.multiply_diagonal(x.flat, s, axis)
    assert_matches(found, lambda x, w: x.multiply_diagonal(w, axis), x, weights)


@everywhere
def test_the_rank_five_example_of_the_paper(where):
    """X(a b c u v) Y(u v d e f) with Z2 symmetry, from its first appendix."""
    table = (
        "00000 00011 00101 00110 01001 01010 01100 01111 "
        "10001 10010 10100 10111 11000 11011 11101 11110"
    )
    leg = fr.Index(2, 4)
    x = fr.random([leg] * 5, seed=0, **where.options)
    y = fr.random([leg.conj()] * 2 + [leg] * 3, seed=1, **where.options)
    z = fr.tensordot(x, y, 2)

    def by_name(array):
        names = ["".join(map(str, row)) for row in to_numpy(array.sectors).tolist()]
        return dict(zip(names, to_numpy(array.blocks), strict=True))

    xs, ys, zs = map(by_name, (x, y, z))
    assert list(xs) == list(ys) == table.split()
    assert len(zs) == 32
    for outer, inner in [("000 011 101 110", "00 11"), ("001 010 100 111", "01 10")]:
        for l, r in itertools.product(outer.split(), repeat=2):
            expected = sum(np.tensordot(xs[l + c], ys[c + r], 2) for c in inner.split())
            assert_close(zs[l + r], expected)


@pytest.mark.parametrize(("order", "size", "rank"), [(2, 8, 6), (2, 32, 5), (4, 16, 5), (2, 64, 6)])
@pytest.mark.parametrize("charge", [1, None])
def test_plans_are_far_smaller_than_large_arrays(order, size, rank, charge):
    indices = tuple(fr.Index(order, size, dual=i % 2) for i in range(rank))
    axes = tuple(range(rank))
    old = Layout(order, indices, True, axes[:2], axes[2:])
    for new in [axes[::-1], axes[1:] + axes[:1], (1, 0, *axes[2:])]:
        move = moves.plan_move(old, old.arranged(new[:3], new[3:]), charge)
        tables = [table.host for table in (move.source, move.signs) if table is not None]
        assert 0 < sum(table.nbytes for table in tables) <= 4 * old.size / 10


def test_a_large_array_against_the_oracle():
    indices = [fr.Index(2, 12, dual) for dual in (False, True, True, False, True, False)]
    a = fr.random(indices, charge=1, fermionic=True, label="a", seed=0)
    b = fr.random([indices[4].conj(), indices[0].conj()], fermionic=True, seed=1)
    assert a.matrices.size > moves._LARGEST_SEARCH
    axes = ((4, 0), (0, 1))
    expected = oracle.tensordot(samples_of(a)[()], samples_of(b)[()], axes)
    assert_close(fr.tensordot(a, b, axes), expected.to_dense())
