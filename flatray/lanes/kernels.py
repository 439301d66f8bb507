"""What each instruction does, to one vector of samples at a time.

No kernel mixes lanes, so a sample's results depend on no other sample.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from flatray.lanes import elementary
from flatray.lanes.instructions import (
    ELEMENTWISE,
    LINEAR,
    OPERATIONS,
    PRODUCTS,
    READ_AT_ONCE,
    THIN_PRODUCTS,
    WORDS,
)
from flatray.lanes.ir import INDEX, POINTER, WORD, Function, Value, Variable


def _truth(compare: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    return lambda a, b: a.like(1).chosen(compare(a, b), 0)


_FORMULAS: dict[str, Callable[..., Value]] = {
    "copy": lambda a: a,
    "abs": abs,
    "sqrt": lambda a: a.intrinsic("sqrt"),
    "log": elementary.log,
    "exp": elementary.exp,
    "sin": elementary.sin,
    "tanh": lambda a: 2 / (elementary.exp(a * -2) + 1) - 1,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "remainder": lambda a, b: (a - b * elementary.floor(a / b)).chosen(b.differs(0), 0),
    "floor_divide": lambda a, b: elementary.floor(a / b).chosen(b.differs(0), 0),
    "bitwise_and": functools.partial(elementary.on_bits, operator.and_),
    "bitwise_or": functools.partial(elementary.on_bits, operator.or_),
    "bitwise_xor": functools.partial(elementary.on_bits, operator.xor),
    "maximum": Value.larger,
    "equal": _truth(Value.equals),
    "not_equal": _truth(Value.differs),
    "less": _truth(operator.lt),
    "less_equal": _truth(operator.le),
    "where": lambda condition, a, b: a.chosen(condition.differs(0), b),
}

_SIDE_BY_SIDE = 4
"""Independent sums in flight, since each addition waits some cycles for the one before."""

_PLACES_AT_ONCE = 8
_FREQUENT = ("copy", "add", "multiply", "where")
_COLUMNS_AT_ONCE = 4
_MOST_PROJECTIONS = 4


class Kernel(Function):
    """kernel(out, a, b, c, table, samples), where `samples` is the number of lanes in use."""

    def __init__(self, module: Any, name: str, dtype: str, lanes: int, permutes: bool) -> None:
        super().__init__(module, f"lanes_{name}", [POINTER] * 5 + [INDEX])
        self.out, self.a, self.b, self.c, self.table, self.samples = self.arguments
        self.info, self.lanes, self.itemsize = np.finfo(dtype), lanes, np.dtype(dtype).itemsize
        self.number = ir.FloatType() if self.itemsize == 4 else ir.DoubleType()
        self.vector, self.width = ir.VectorType(self.number, lanes), lanes * self.itemsize
        self.zero, self.permutes = self.constant(self.vector, 0), permutes
        tiles = {product: tile for tile, product in PRODUCTS.items()}
        thin = {product: shape for shape, product in THIN_PRODUCTS.items()}
        linear = {product: tile for tile, product in LINEAR.items()}
        if name in ELEMENTWISE:
            self._elementwise(name)
        elif name in tiles:
            self._product(*tiles[name])
        elif name in thin:
            self._thin(*thin[name])
        elif name in linear:
            self._linear(*linear[name])
        else:
            getattr(self, f"_{name}")()
        self.builder.ret_void()

    def _sizes(self, count: int) -> list[Value]:
        """The head of the table, and a pointer to the rest."""
        return [*(self.table.word(k) for k in range(count)), self.table + 4 * count]

    def _read(self, pointer: Value) -> Value:
        return pointer.load(self.vector)

    def _groups(self, n: Value, size: int = _SIDE_BY_SIDE) -> Iterator[list[Value]]:
        """A loop over n numbers: several at once, and the rest one by one."""
        for i in self.range(0, n & -size, size):
            yield [i + k for k in range(size)]
        for i in self.range(n & -size, n) if size > 1 else ():
            yield [i]

    def _write(self, offsets: Sequence[Value], vectors: Sequence[Value]) -> None:
        """To the places in `out` that stand at these pointers.

        Reading several before writing any is twice as fast where loads wait for earlier stores.
        """
        for k in range(0, len(vectors), _PLACES_AT_ONCE):
            places = [self.out + x.word() for x in offsets[k : k + _PLACES_AT_ONCE]]
            for place, x in zip(places, vectors[k:], strict=False):
                place.store(x)

    def _write_tile(self, cursor: Variable, vectors: Sequence[Value]) -> None:
        self._write([cursor.value + 4 * k for k in range(len(vectors))], vectors)
        cursor.value = cursor.value + 4 * len(vectors)

    def _elementwise(self, name: str) -> None:
        """Table: n; n times (out, each operand)."""
        (n, offsets), arity = self._sizes(1), ELEMENTWISE[name]
        for group in self._groups(n, _SIDE_BY_SIDE if name in _FREQUENT else 1):
            rows, found = [offsets + i * (4 * (1 + arity)) for i in group], []
            for at in rows:
                given = [self._read(self.arguments[k] + at.word(k)) for k in range(1, 1 + arity)]
                found.append(_FORMULAS[name](*given))
            self._write(rows, found)

    def _fused(self) -> None:
        """A run of operations on one number each. `out` is the scratch, and `a` the pool.

        Table: (operation, out, a, b, c, unused) or (pick, out, column, index, start, rows), with
        addresses as in an instruction; and at last `stop`.
        """
        numbers = {name: OPERATIONS[name] for name in (*ELEMENTWISE, "pick")}
        for name, at in self.dispatch(Variable(self.table), numbers, 4 * WORDS):
            out, *given = (self.out + at.word(k) * self.width for k in range(1, 5))
            if name == "pick":
                column = self.a + at.word(2) * self.itemsize
                for pick, _ in self._pickers(given[1], at.word(4), at.word(5)):
                    out.store(pick(column))
            else:
                out.store(_FORMULAS[name](*map(self._read, given[: ELEMENTWISE[name]])))

    def _product(self, height: int, width: int) -> None:
        """out[i, j] = sum over k of a[row i + k] b[column j + k], a tile in registers at a time.

        Table: matrices, tiles down, tiles across, depth, stretch; then for each matrix: (k in a,
        k in b) for each k, the rows, the columns, and each tile's places in `out`. The tiles of a
        row all take one stretch of the depth before they take the next.
        """
        matrices, down, across, depth, stretch, start = self._sizes(5)
        cursor = Variable(start)
        for _ in self.range(matrices):
            inner = cursor.value
            rows = inner + depth * 8
            columns = rows + down * (4 * height)
            cursor.value = columns + across * (4 * width)
            for i in self.range(down):
                a = [self.a + rows.word(i * height + r) for r in range(height)]
                places = cursor.value
                for first in self.range(0, depth, stretch):
                    last = depth.smaller(first + stretch)
                    cursor.value = places
                    for j in self.range(across):
                        b = [self.b + columns.word(j * width + c) for c in range(width)]
                        sums = [Variable(self.zero) for _ in range(height * width)]
                        with self.when(first > 0):
                            for place, total in enumerate(sums):
                                total.value = self._read(self.out + cursor.value.word(place))
                        for k in self.range(first * 8, last * 8, 8):
                            in_a, in_b = (inner + k).word(), (inner + k).word(1)
                            self._add_outer(sums, [x + in_a for x in a], [x + in_b for x in b])
                        self._write_tile(cursor, [total.value for total in sums])

    def _thin(self, depth: int, width: int) -> None:
        """A product whose sums are so short that some whole columns of `b` stay in registers.

        The table is that of `_product` with tiles of one row, but these go down before across.
        """
        matrices, down, across, _, _, start = self._sizes(5)
        cursor = Variable(start)
        for _ in self.range(matrices):
            inner = cursor.value
            rows = inner + depth * 8
            columns = rows + down * 4
            cursor.value = columns + across * (4 * width)
            a = [self.a + inner.word(2 * k) for k in range(depth)]
            for j in self.range(across):
                b = [self.b + columns.word(j * width + c) for c in range(width)]
                held = [[self._read(x + inner.word(2 * k + 1)) for k in range(depth)] for x in b]
                for i in self.range(down):
                    row = [self._read(x + rows.word(i)) for x in a]
                    sums = [row[0] * column[0] for column in held]
                    for k in range(1, depth):
                        sums = [
                            x.plus_product(row[k], y[k]) for x, y in zip(sums, held, strict=True)
                        ]
                    self._write_tile(cursor, sums)

    def _linear(self, height: int, width: int) -> None:
        """out[i, j] = sum over k of a[i, k] b[j, k], for an `a` that all samples share.

        `a` is packed as (tiles down, depth, height). Table: tiles down, tiles across, depth; then
        for each tile across: its places (depth, width) in b, and those of its tiles in `out`.
        """
        down, across, depth, start = self._sizes(3)
        cursor = Variable(start)
        for _ in self.range(across):
            inner, weights = cursor.value, Variable(self.a)
            cursor.value = inner + depth * (4 * width)
            for _ in self.range(down):
                sums = [Variable(self.zero) for _ in range(height * width)]
                for k in self.range(depth):
                    held = [self._read(self.b + inner.word(k * width + c)) for c in range(width)]
                    for r in range(height):
                        x = (weights.value + r * self.itemsize).load(self.number).spread(self.lanes)
                        for total, y in zip(sums[r * width :], held, strict=False):
                            total.value = total.value.plus_product(x, y)
                    weights.value = weights.value + height * self.itemsize
                self._write_tile(cursor, [total.value for total in sums])

    def _add_outer(self, sums: list[Variable], left: list[Value], right: list[Value]) -> None:
        """The shorter side stays in registers while the longer passes by."""
        places = np.arange(len(sums)).reshape(len(left), len(right))
        if len(left) < len(right):
            left, right, places = right, left, places.T
        held = [self._read(x) for x in right]
        for pointer, row in zip(left, places, strict=True):
            x = self._read(pointer)
            for y, k in zip(held, row, strict=True):
                sums[k].value = sums[k].value.plus_product(x, y)

    def _fold(
        self, n: Value, step: Callable[[Value, Value], Value], merge: Callable[..., Value]
    ) -> Value:
        """`total = step(total, i)` for i up to n, from zero."""
        totals, whole = [Variable(self.zero) for _ in range(_SIDE_BY_SIDE)], n & -_SIDE_BY_SIDE
        for i in self.range(0, whole, _SIDE_BY_SIDE):
            for k, total in enumerate(totals):
                total.value = step(total.value, i + k)
        for i in self.range(whole, n):
            totals[0].value = step(totals[0].value, i)
        a, b, c, d = (total.value for total in totals)
        return merge(merge(a, b), merge(c, d))

    def _reduce(self, arity: int, step: Callable[..., Value], merge: Callable[..., Value]) -> None:
        """Table: results, n; for each result: out, and n times (each operand)."""
        results, n, start = self._sizes(2)
        for j in self.range(results):
            row = start + j * (n * arity + 1) * 4

            def add(total: Value, i: Value, row: Value = row) -> Value:
                at = (self.arguments[k] + row.word(i * arity + k) for k in range(1, 1 + arity))
                return step(total, *map(self._read, at))

            (self.out + row.word()).store(self._fold(n, add, merge))

    def _sum(self) -> None:
        self._reduce(1, operator.add, operator.add)

    def _largest(self) -> None:
        self._reduce(1, lambda total, x: Value.larger(abs(x), total), Value.larger)

    def _dot(self) -> None:
        self._reduce(2, Value.plus_product, operator.add)

    def _rows(self, index: Value, start: Value, count: Value) -> Value:
        """Each lane's row number. One out of range becomes 0, and sets the flag at `c`."""
        start, count = (x.cast("trunc", WORD).spread(self.lanes) for x in (start, count))
        x = self._read(index)
        rows = elementary.integers(x.chosen(abs(x) < 2.0**30, -(2.0**30))) + start
        stray = (rows < 0) | (count <= rows)
        with self.when(stray.any()):
            self.c.store(self.zero.like(1))
        return rows.like(0).chosen(stray, rows)

    def _by_lane(self, rows: Value) -> list[Value]:
        return [rows.lane(k).cast("zext", INDEX) for k in range(self.lanes)]

    def _assembled(self, pointers: Iterable[Value]) -> Value:
        """From a number for each lane."""
        x = self.zero
        for k, pointer in enumerate(pointers):
            x = x.with_lane(k, pointer.load(self.number))
        return x

    def _pickers(self, index: Value, start: Value, count: Value) -> Iterator[Any]:
        """For each case of the row numbers: a function that finds their entries in a column.

        And whether it is quick: rows within two vectors from `start` need only shuffles.
        """
        rows = self._rows(index, start, count)
        near = rows - start.cast("trunc", WORD).spread(self.lanes)

        def shuffled(column: Value, vector: int = 0) -> Value:
            return self._read(column + start * self.itemsize + vector * self.width).permuted(near)

        def from_half(column: Value) -> Value:
            x = (column + start * self.itemsize).load(ir.VectorType(self.number, self.lanes // 2))
            return _joined([x, x]).permuted(near)

        is_far = (near & -2 * self.lanes).differs(0).any()
        for far in self.either(is_far) if self.permutes else [True]:
            if far:
                by_lane = self._by_lane(rows)
                yield lambda x: self._assembled(x + row * self.itemsize for row in by_lane), False  # noqa: B023
                continue
            for two in self.either((near > self.lanes - 1).any()):
                if two:
                    yield lambda x: shuffled(x).chosen(near < self.lanes, shuffled(x, 1)), True
                    continue
                for one in self.either((near > self.lanes // 2 - 1).any()):
                    yield (shuffled if one else from_half), True

    def _pick(self) -> None:
        """`look_up` in a matrix that is stored by columns, for few rows or short ones."""
        indices, count, length, _, start = self._sizes(4)
        for j in self.range(indices):
            at = start + j * (length + 2) * 4
            for pick, is_quick in self._pickers(self.b + at.word(), at.word(1), count):
                for group in self._groups(length, 8 if is_quick else 1):
                    found = [pick(self.a + t * count * self.itemsize) for t in group]
                    self._write([at + (t + 2) * 4 for t in group], found)

    def _look_up(self) -> None:
        """out[j] = a[b[j] + start j] for a matrix `a` that all samples share.

        Table: indices, rows, length, padded length; for each index: its place in b, its start, and
        the places in `out`. Short pieces of each lane's row are read and transposed.
        """
        indices, count, length, padded, start = self._sizes(4)
        piece = READ_AT_ONCE // self.itemsize
        for j in self.range(indices):
            at = start + j * (padded + 2) * 4
            rows = self._by_lane(self._rows(self.b + at.word(), at.word(1), count))
            rows = [self.a + row * length * self.itemsize for row in rows]
            for t in self.range(0, padded, piece):
                entries = across([row + t * self.itemsize for row in rows], self.number, piece)
                # Backwards, so that the padding's place is overwritten.
                self._write([at + (t + (k + 2)) * 4 for k in range(piece)][::-1], entries[::-1])

    def _gather(self) -> None:
        """out[j] = a[b[j] + start j] for each sample's own `a`.

        Table: indices, rows, length; the places in `a`; for each index as in `look_up`. Of few
        rows, each that some lane wants is read whole, and kept in the lanes that do.
        """
        indices, count, length, places = self._sizes(3)
        for j in self.range(indices):
            at = places + (count * length + j * (length + 2)) * 4
            rows = self._rows(self.b + at.word(), at.word(1), count)
            for few in self.either((count <= 2 * self.lanes) & (length > 3)):
                if not few:
                    sources = [places + row * length * 4 for row in self._by_lane(rows)]
                    for t in self.range(length):
                        own = (
                            self.a + x.word(t) + k * self.itemsize for k, x in enumerate(sources)
                        )
                        (self.out + at.word(t + 2)).store(self._assembled(own))
                    continue
                for row in self.range(count):
                    wanted = rows.equals(row.cast("trunc", WORD).spread(self.lanes))
                    with self.when(wanted.any()):
                        for group in self._groups(length):
                            spots, found = [at + (t + 2) * 4 for t in group], []
                            for t, spot in zip(group, spots, strict=True):
                                x = self._read(self.a + places.word(row * length + t))
                                found.append(x.chosen(wanted, self._read(self.out + spot.word())))
                            self._write(spots, found)

    def _basis(self) -> None:
        """Gram-Schmidt in place, by columns. Table: matrices, m, n, parts, bytes between columns.

        Each column is projected twice, and again while that takes away more than it leaves. What
        rounding leaves of a dependent column is as good a new direction as any; one that keeps
        shrinking becomes zero. With two parts, the rows alternate between real and imaginary, and
        each odd column is i times the one before.
        """
        matrices, m, n, parts, stride, _ = self._sizes(5)
        tiny = float(self.info.smallest_normal / self.info.eps)
        for g in self.range(matrices):
            first = self.out + g * n * stride
            for j in self.range(0, n, parts):
                column = first + j * stride

                def entry(i: Value, column: Value = column) -> Value:
                    return self._read(column + i * self.width)

                size, going = Variable(self.zero), Variable(self.zero.equals(0))
                for done in self.range(_MOST_PROJECTIONS):
                    with self.when(going.value.any()):
                        removed = self._project(column, first, m, j, stride, going.value)
                        with self.when(done > 0):
                            size.value = self._fold(
                                m, lambda x, i: Value.larger(abs(entry(i)), x), Value.larger
                            )
                            going.value = size.value < removed * 2
                scale = self.zero.chosen(going.value, 1 / size.value).chosen(size.value > tiny, 0)

                def add_square(total: Value, i: Value, scale: Value = scale) -> Value:
                    return total.plus_product(x := entry(i) * scale, x)

                norm = Value.larger(self.zero.like(0.5), self._fold(m, add_square, operator.add))
                scale = scale / norm.intrinsic("sqrt")
                for i in self.range(m):
                    (column + i * self.width).store(entry(i) * scale)
                with self.when(parts > 1):
                    for i in self.range(0, m, 2):
                        (column + stride + i * self.width).store(self.zero - entry(i + 1))
                        (column + stride + (i + 1) * self.width).store(entry(i))

    def _project(
        self, column: Value, first: Value, m: Value, n: Value, stride: Value, going: Value
    ) -> Value:
        """Take n columns out of one, in the lanes that are `going`. Returns the largest overlap."""
        largest = Variable(self.zero)
        for k in self.range(0, n, _COLUMNS_AT_ONCE):
            count = (n - k).smaller(_COLUMNS_AT_ONCE)
            for known in range(1, _COLUMNS_AT_ONCE + 1):
                with self.when(count.equals(known)):
                    others = [first + (k + d) * stride for d in range(known)]
                    overlaps = [Variable(self.zero) for _ in others]
                    for i in self.range(0, m * self.width, self.width):
                        x = self._read(column + i)
                        for overlap, other in zip(overlaps, others, strict=True):
                            overlap.value = overlap.value.plus_product(x, self._read(other + i))
                    factors = [(self.zero - x.value).chosen(going, 0) for x in overlaps]
                    for factor in factors:
                        largest.value = Value.larger(abs(factor), largest.value)
                    for i in self.range(0, m * self.width, self.width):
                        x = self._read(column + i)
                        for factor, other in zip(factors, others, strict=True):
                            x = x.plus_product(factor, self._read(other + i))
                        (column + i).store(x)
        return largest.value

    def _invert(self) -> None:
        """Inverses of upper triangular matrices, by rows. Table: matrices, n; the places in `a`.

        A pivot at the level of rounding gets a row and a column of zeros.
        """
        matrices, n, places = self._sizes(2)
        for g in self.range(matrices):

            def given(k: Value, g: Value = g) -> Value:
                return self._read(self.a + places.word(g * n * n + k))

            out = self.out + g * n * n * self.width
            size = self._fold(
                n * n, lambda total, k: Value.larger(abs(given(k)), total), Value.larger
            )
            for step in self.range(n):
                i = n - 1 - step
                pivot = given(i * n + i)
                factor = self.zero.chosen(abs(pivot) <= size * self.info.eps**0.75, 1 / pivot)
                for j in self.range(n):
                    rest = Variable(self.zero.like(1).chosen(i.equals(j), 0))
                    for k in self.range(i + 1, j + 1):
                        rest.value -= given(i * n + k) * self._read(out + (k * n + j) * self.width)
                    (out + (i * n + j) * self.width).store(rest.value * factor)

    def _exchange(self, rows: Value, lanes: Value, inwards: bool) -> None:
        """Table: n, the length of a sample's row, the first column; the places among the lanes.

        Spare lanes repeat the last sample, so they also store what it stores.
        """
        (n, length, first, places), last = self._sizes(3), self.samples - 1
        samples = (last.smaller(k) for k in range(self.lanes))
        starts = [rows + (k * length + first) * self.itemsize for k in samples]
        piece = READ_AT_ONCE // self.itemsize
        for t in self.range(0, n & -piece, piece):
            vectors = [lanes + places.word(t + k) for k in range(piece)]
            pieces = [start + t * self.itemsize for start in starts]
            if inwards:
                for vector, x in zip(vectors, across(pieces, self.number, piece), strict=True):
                    vector.store(x)
                continue
            for k, x in enumerate(_transposed(list(map(self._read, vectors)))):
                for lane in range(0, self.lanes, piece):
                    pieces[lane + k].store(x.shuffled(x, range(lane, lane + piece)))
        for t in self.range(n & -piece, n):
            for k, start in enumerate(starts):
                ends = start + t * self.itemsize, lanes + places.word(t) + k * self.itemsize
                ends[inwards].store(ends[not inwards].load(self.number))

    def _load(self) -> None:
        self._exchange(self.a, self.out, True)

    def _store(self) -> None:
        self._exchange(self.out, self.a, False)


def across(pointers: list[Value], number: Any, piece: int) -> list[Value]:
    """A short piece from each lane's pointer, as a vector for each of its entries."""
    pieces = [x.load(ir.VectorType(number, piece)) for x in pointers]
    return _transposed([_joined(pieces[k::piece]) for k in range(piece)])


def _joined(pieces: list[Value]) -> Value:
    while len(pieces) > 1:
        both = range(2 * pieces[0].raw.type.count)
        pieces = [a.shuffled(b, both) for a, b in zip(pieces[::2], pieces[1::2], strict=True)]
    return pieces[0]


def _transposed(vectors: list[Value]) -> list[Value]:
    """Transpose each square of n vectors by n lanes. Shuffles within 16 bytes are the quickest."""
    n, lanes = len(vectors), vectors[0].raw.type.count

    def zipped(a: Value, b: Value, half: int) -> Value:
        picks = [k - k % n + half * n // 2 + k % n // 2 + k % 2 * lanes for k in range(lanes)]
        return a.shuffled(b, picks)

    for _ in range(n.bit_length() - 1):
        vectors = [zipped(vectors[k // 2], vectors[(k + n) // 2], k % 2) for k in range(n)]
    return vectors
