"""Random programs over all that the recorder offers, which run on NumPy just as well."""

import operator

import numpy as np

from flatray.backend import backend_of

SAMPLES = 19
SIZES = [1, 1, 2, 3, 5, 17]


def arguments(rng, dtype):
    """Shared and batched arrays (samples, rows, columns) of each kind."""

    def of_each_kind(count):
        def shape():
            return count, *rng.choice(SIZES, 2)

        real = [rng.integers(-16, 17, x := shape()) / 8, rng.integers(-16, 17, x) / 8]
        return [
            rng.random(shape()) < 0.5,
            rng.integers(0, 4, shape()),
            rng.integers(-9, 10, shape()),
            rng.integers(-5000, 5000, shape()),
            real[0].astype(dtype),
            (real[0] + 1j * real[1]).astype(np.result_type(dtype, 1j)),
        ]

    return of_each_kind(1), of_each_kind(SAMPLES)


def _xp(x):
    return backend_of(x).xp


def _like(numbers, x):
    return backend_of(x).like(numbers, x)


def _cut(x, y):
    """Two arrays that broadcast."""
    axes = zip(x.shape[1:], y.shape[1:], strict=True)
    part = (slice(None), *(slice(None if 1 in both else min(both)) for both in axes))
    return x[part], y[part]


def _own_rows(x, positions, rng):
    """A table that all samples share, or each sample's own, by rows that differ between them."""
    backend, (count, rows, columns) = backend_of(x), x.shape
    starts = rng.integers(0, rows, positions.shape[1])
    positions = positions[:, :, 0] % int(rows - starts.max()) + _like(starts, x)
    if count > 1:
        positions = positions + rows * np.arange(count)[:, None]
    table = backend.reshape(x, (-1, columns))
    found = backend.take(table, backend.reshape(positions, (-1,)), 0)
    return backend.reshape(found, (*positions.shape, columns))


def _joined(x, y, rng):
    shape = np.broadcast_shapes((x := _cut(x, y))[0].shape, x[1].shape)
    parts = [_xp(part).broadcast_to(part, shape) for part in x]
    if rng.random() < 0.5:
        return _xp(y).concat(parts, axis=int(rng.choice([1, 2, -1])))
    return _xp(y).stack(parts, axis=2)[:, :, :, 0]


def _matmul(x, y, rng):
    depth = min(x.shape[2], y.shape[1])
    return backend_of(x).matmul(x[:, :, :depth], y[:, :depth, :])


def _inner(x, y):
    return (x := _cut(x, y))[0] * x[1], y


def _outer(x, y):
    product, same = backend_of(x).subroutine(_inner, x, y)
    return operator.add(*_cut(product, backend_of(x).subroutine(_inner, same, 2 * x)[0]))


def _binary(combine, numbers):
    def apply(x, y, rng):
        number = numbers[rng.integers(len(numbers))]
        return combine(*[_cut(x, y), _cut(x, y), (x, number), (number, x)][rng.integers(4)])

    return apply


def _unary(name):
    return lambda x, y, rng: getattr(_xp(x), name)(x)


def _axis(rng):
    return int(rng.choice([1, 2, -1]))


ALL, ORDERED, INTEGERS = "bifc", "bif", "bi"
_WHOLE, _ANY = [True, 0, 1, 2, -3, 6, 4099], [True, 0, 1, -3, 4099, 0.0, 0.75]

# The kinds of the operands; whether these must hold no rounding error; and the operation.
OPERATIONS = [
    *[
        (ALL, False, _binary(x, [*_ANY, 2j]))
        for x in (operator.add, operator.sub, operator.mul) * 2
    ],
    *[(ALL, True, _binary(x, _ANY)) for x in (operator.eq, operator.ne)],
    *[(ORDERED, True, _binary(getattr(operator, x), _ANY)) for x in ("lt", "le", "gt", "ge")],
    *[
        (INTEGERS, True, _binary(getattr(operator, x), _WHOLE))
        for x in ("and_", "or_", "xor", "mod", "floordiv")
    ],
    (INTEGERS, True, lambda x, y, rng: ~x),
    (INTEGERS, True, lambda x, y, rng: x << int(rng.integers(14))),
    (INTEGERS, True, lambda x, y, rng: x >> int(rng.integers(5))),
    (ORDERED, True, lambda x, y, rng: x % 2),
    (ALL, False, lambda x, y, rng: -x),
    (ALL, False, lambda x, y, rng: operator.truediv(*_cut(x, abs(y * 1) + 1))),
    (ALL, False, lambda x, y, rng: 3 / (abs(x * 1) + 1)),
    (ALL, False, lambda x, y, rng: _xp(x).log(abs(x * 1) + 1)),
    (ALL, False, lambda x, y, rng: _xp(x).sqrt(abs(x * 1) + 1)),
    ("ifc", False, _unary("exp")),
    ("if", False, _unary("tanh")),
    ("ifc", False, _unary("conj")),
    *[(ALL, False, _unary(x)) for x in ("abs", "real", "imag", "isfinite", "matrix_transpose")],
    *[(ALL, False, _unary(x)) for x in ("zeros_like", "ones_like")],
    (ALL, False, lambda x, y, rng: _xp(x).full_like(x, 3)),
    (ALL, True, lambda x, y, rng: backend_of(x).astype(x, "bool")),
    (INTEGERS, True, lambda x, y, rng: backend_of(x).astype(x, "int64")),
    (ORDERED, False, lambda x, y, rng: backend_of(x).astype(x, "float64")),
    (ALL, False, lambda x, y, rng: backend_of(x).astype(x, "complex128")),
    (ALL, True, lambda x, y, rng: _xp(x).where(*_cut(x, y), 2)),
    (ALL, True, lambda x, y, rng: _xp(x).where(x[:, :1, :1] != 1, *_cut(x, y))),
    (ALL, False, lambda x, y, rng: _xp(x).sum(x, axis=_axis(rng), keepdims=True)),
    (ALL, False, lambda x, y, rng: _xp(x).cumulative_sum(x, axis=_axis(rng))),
    ("f", False, lambda x, y, rng: backend_of(x).largest(x)[:, :, None]),
    (ALL, False, lambda x, y, rng: backend_of(x).stop_gradient(x)),
    (ALL, False, lambda x, y, rng: x[:, ::-1, -2:]),
    (ALL, False, lambda x, y, rng: x[:, :1, -1:]),
    (ALL, False, lambda x, y, rng: _xp(x).moveaxis(x, -1, 1)),
    (ALL, False, lambda x, y, rng: _xp(x).permute_dims(x, (0, 2, 1))),
    (ALL, False, lambda x, y, rng: backend_of(x).reshape(x, (len(x), x.shape[2], -1))),
    (ALL, False, lambda x, y, rng: x + _xp(x).arange(x.shape[2])),
    (
        ALL,
        False,
        lambda x, y, rng: _xp(x).take(x, _like(rng.integers(0, x.shape[1], 4), x), axis=1),
    ),
    *[(ALL, False, _own_rows)] * 5,
    *[(ALL, False, _joined), (ALL, False, _matmul)] * 3,
    *[("ifc", False, lambda x, y, rng: backend_of(x).subroutine(_outer, x, y))] * 2,
]


_UNROUNDED = (_own_rows, _joined)


def random_program(seed, dtype, length=30):
    """A function, its shared and batched arguments, and its results in double precision."""
    rng = np.random.default_rng(seed)
    shared, batched = arguments(rng, dtype)
    arrays = [x.astype(np.result_type(x, float)) if x.dtype.kind in "fc" else x for x in shared]
    arrays += [x.astype(np.result_type(x, float)) if x.dtype.kind in "fc" else x for x in batched]
    exact, steps = [True] * len(arrays), []
    while len(steps) < length:
        kinds, must_be_exact, operation = OPERATIONS[rng.integers(len(OPERATIONS))]
        i, j = (len(arrays) - 1 - rng.integers(rng.choice([4, len(arrays)])) for _ in range(2))
        x, y, own_seed = arrays[i], arrays[j], int(rng.integers(2**30))
        is_exact = exact[i] and exact[j]
        if {x.dtype.kind, y.dtype.kind} - set(kinds) or must_be_exact > is_exact:
            continue
        if operation is _own_rows and (y.dtype.kind != "i" or len(y) == 1):
            continue
        try:
            with np.errstate(all="ignore"):
                z = operation(x, y, np.random.default_rng(own_seed))
        except TypeError:  # NumPy has no difference of booleans.
            continue
        if z.dtype == np.int8 or z.size > 400 * SAMPLES:  # NumPy's quotient of booleans is narrow.
            continue
        if abs(z * 1).max() < (2**28 if z.dtype.kind == "i" else 50):
            arrays.append(z)
            exact.append(z.dtype.kind in "bi" or (is_exact and operation in _UNROUNDED))
            steps.append((operation, i, j, own_seed))
    kept = [k for k, x in enumerate(arrays) if len(x) == SAMPLES and rng.random() < 0.5]
    kept.append(max(k for k, x in enumerate(arrays) if len(x) == SAMPLES))

    def function(shared, batched):
        arrays = [*shared, *batched]
        for operation, i, j, own_seed in steps:
            arrays.append(operation(arrays[i], arrays[j], np.random.default_rng(own_seed)))
        return [arrays[k] for k in kept]

    return function, shared, batched, [arrays[k] for k in kept]
