"""Random flat arrays with their twins in the oracle, and the comparison of results.

@everywhere
@examples(60)
def test_transpose(where, draw):
    x = draw.array()
    assert_matches(x.flat.transpose(), lambda x: x.transpose(), x)
"""

import inspect
import math
from typing import NamedTuple

import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import flatray as fr
from flatray.array.stored import Stored, arrange
from flatray.backend import to_numpy
from tests.reference.blocks import Blocks, Leg

KINDS = [(2, True), (4, True), (2, False), (3, False), (1, False), (5, False), (6, True)]
BATCHES = [(), (3,), (2, 1), (1,), (2, 3)]
"""Any two of these broadcast."""
DTYPES = ["float64", "complex128", "float32", "complex64"]

_SHARE = {"numpy": 1.0, "jax": 0.02}
"""The share of examples per backend. JAX compiles every operation for each new shape."""


class Case(NamedTuple):
    flat: fr.FlatArray
    samples: np.ndarray
    """The `Blocks` of each sample, in an object array of the batch shape."""


def leg_of(index):
    return Leg(tuple(index.charges.tolist()), index.dual)


def index_of(leg, order):
    return fr.Index.from_charges(leg.charges, order, leg.dual)


class Draw:
    """Draws arrays of one order, statistics and dtype, on one place."""

    def __init__(self, data, where, kinds=KINDS, dtypes=DTYPES):
        self.data, self.where = data, where
        self.order, self.fermionic = self.choice(kinds)
        self.dtype = self.choice(dtypes)
        self.rng = np.random.default_rng(self.integer(0, 2**16))

    def choice(self, options):
        return self.data.draw(st.sampled_from(list(options)))

    def integer(self, low, high):
        return self.data.draw(st.integers(low, high))

    def permutation(self, items):
        return tuple(self.data.draw(st.permutations(list(items))))

    def subset(self, n, least=0, most=None):
        """Some of the axes 0 .. n - 1, in any order."""
        return self.permutation(range(n))[: self.integer(least, n if most is None else most)]

    def leg(self, padded=True):
        """A full, single-charge (size 1 too), shuffled or padded leg."""
        g, form = self.order, self.choice(["full", "full", "single", "shuffled", "padded"])
        size = self.integer(1, 2 if g > 2 else 3)
        if form == "single":
            charges = [self.integer(0, g - 1)] * size
        elif form == "padded" and padded:
            charges = [self.integer(0, g - 1) for _ in range(size + 2)]
        else:
            charges = [q for q in range(g) for _ in range(size if g < 5 else 1)]
            charges = self.permutation(charges) if form == "shuffled" else charges
        return Leg(tuple(charges), self.choice([False, True]))

    def legs(self, least=0, most=4, padded=True):
        most = max(least, min(most, 3) if self.order > 3 else most)
        ranks = sorted(range(least, most + 1), key=lambda rank: abs(rank - 2.9))
        return [self.leg(padded) for _ in range(self.choice(ranks))]

    def numbers(self, shape, real=False):
        numbers = self.rng.standard_normal(shape)
        if self.dtype.startswith("complex") and not real:
            numbers = numbers + 1j * self.rng.standard_normal(shape)
        return np.asarray(numbers)

    def array(self, legs=None, *, label="x", charge=None, batch=None, dense=None):
        """A `Case`. What is not given is drawn: the legs, the batch, a static or per-sample charge,
        and the stored layout. `dense` is (*batch, *shape); its forbidden entries are dropped.
        """
        legs = self.legs() if legs is None else list(legs)
        shape = tuple(len(leg.charges) for leg in legs)
        if dense is None:
            batch = self.choice(BATCHES) if batch is None else batch
            dense = self.numbers(batch + shape)
        batch = dense.shape[: dense.ndim - len(shape)]
        dense = dense.astype(self.dtype)
        if charge is None:
            per_sample = batch and self.choice([True, False])
            charge = self.integer(0, self.order - 1)
            charge = self.rng.integers(self.order, size=batch) if per_sample else charge
        kind = {"order": self.order, "fermionic": self.fermionic, "label": label}
        samples = np.empty(batch, dtype=object)
        for i in np.ndindex(batch):
            q = int(np.broadcast_to(charge, batch)[i])
            exact = dense[i].astype(np.result_type(dense, float))
            samples[i] = Blocks.from_dense(exact, legs, charge=q, **kind)
        indices = [index_of(leg, self.order) for leg in legs]
        placed = self.where.place(self.dtype).put(dense)
        flat = fr.from_dense(placed, indices, charge=charge, project=True, **kind)
        return Case(self.stored_anyhow(flat), samples)

    def stored_anyhow(self, flat):
        """The same array in any layout; on NumPy, read-only."""
        axes, n_rows = self.permutation(range(flat.ndim)), self.integer(0, flat.ndim)
        flat = arrange(flat, axes[:n_rows], axes[n_rows:])
        for leaf in flat.tree_flatten()[0]:
            if isinstance(leaf, np.ndarray):
                leaf.flags.writeable = False
        return flat


def examples(count, **kinds):
    """Run a test of (where, draw, ...) on `count` examples on NumPy, and fewer elsewhere."""

    def decorate(test):
        def run(where, **others):
            share = _SHARE.get(where.backend, 0.2) * settings.default.max_examples / 40
            # Hypothesis starts with the smallest example, so JAX needs at least two.
            limit = settings(max_examples=max(2, math.ceil(count * share)), phases=_PHASES)

            @limit
            @given(st.data())
            def each(data):
                test(where=where, draw=Draw(data, where, **kinds), **others)

            each()

        parameters = inspect.signature(test).parameters
        run.__signature__ = inspect.Signature([p for p in parameters.values() if p.name != "draw"])
        run.__name__, run.__doc__ = test.__name__, test.__doc__
        run.pytestmark = getattr(test, "pytestmark", [])
        return run

    return decorate


_PHASES = (Phase.generate,)
"""Examples are small already, and shrinking them costs minutes."""


def dense_of(x):
    """A flat array, a spectrum or a backend array as a NumPy array."""
    return to_numpy(x.to_dense() if hasattr(x, "batch_shape") else x)


def assert_close(found, expected, scale=1.0):
    """Equal up to the rounding of the dtype of `found`, relative to the largest entry."""
    found, expected = dense_of(found), dense_of(expected)
    assert found.shape == expected.shape
    rounding = 200 * np.finfo(found.dtype).eps * scale * max(np.abs(expected).max(initial=0), 1)
    np.testing.assert_allclose(found, expected, rtol=0, atol=rounding)


def samples_of(flat):
    """The `Blocks` of each sample of a flat array."""
    dense, batch = dense_of(flat), flat.batch_shape
    legs = [leg_of(index) for index in flat.indices]
    charges = np.broadcast_to(to_numpy(flat.total), batch)
    parities = [np.broadcast_to(to_numpy(mode.parity), batch) for mode in flat.modes]
    samples = np.empty(batch, dtype=object)
    for i in np.ndindex(batch):
        blocks = Blocks.from_dense(dense[i], legs, flat.order, int(charges[i])).blocks
        odd = [mode[:2] for mode, parity in zip(flat.modes, parities, strict=True) if parity[i]]
        samples[i] = Blocks(
            flat.order, tuple(legs), int(charges[i]), blocks, flat.fermionic, tuple(odd), flat.label
        )
    return samples


def per_sample(function, *arguments):
    """`function` on each sample of some cases and NumPy arrays, whose batches broadcast."""
    arrays = np.broadcast_arrays(*(x.samples if isinstance(x, Case) else x for x in arguments))
    results = np.empty(arrays[0].shape, dtype=object)
    for i in np.ndindex(results.shape):
        results[i] = function(*(x[i] for x in arrays))
    return results


def assert_matches(found, function, *arguments, scale=1.0, labels=True):
    """A result equals the oracle's `function` of the arguments: entries, legs, charge and modes.

    With `labels=False`, only the directions of the dummy modes are compared.
    """
    expected = per_sample(function, *arguments)
    first = expected.flat[0]
    dense = np.array([x.to_dense() for x in expected.flat])
    assert_close(found, dense.reshape(expected.shape + dense.shape[1:]), scale)
    if not isinstance(found, Stored):
        assert not first.legs
        return
    # Padding, and entries that the charge forbids, must be stored as zeros.
    stored = np.linalg.norm(to_numpy(found.matrices).ravel())
    assert_close(stored, np.linalg.norm(dense.ravel()), scale)
    for ours, theirs in zip(samples_of(found).flat, expected.flat, strict=True):
        assert (ours.charge, ours.fermionic) == (theirs.charge, theirs.fermionic)
        assert ours.legs == theirs.legs
        names = slice(None) if labels else 1
        assert [mode[names] for mode in ours.modes] == [mode[names] for mode in theirs.modes]
