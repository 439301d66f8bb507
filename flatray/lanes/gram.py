"""A kernel beside the interpreter: dot products within groups of vectors, added to one matrix."""

from llvmlite import ir

from flatray.lanes.instructions import OVERLAP_TILE
from flatray.lanes.ir import INDEX, POINTER, Function, Variable


def add_overlaps(module: ir.Module, itemsize: int, lanes: int) -> None:
    """add_overlaps(matrix, jobs, count, row, column); the last two are the matrix's strides.

    A job is (a, b, places, depth, stride, start, first, last). For i from `first` and j from
    `start`, both up to `last`, it adds the sum over k of a[k, i] b[k, j] to the matrix at
    [places[i], places[j]]. Lanes run along j, and may read a tile's width beyond `last`.
    """
    f = Function(module, "add_overlaps", [POINTER] * 2 + [INDEX] * 3)
    matrix, jobs, count, row, column = f.arguments
    number = ir.FloatType() if itemsize == 4 else ir.DoubleType()
    zero, (height, vectors) = f.constant(ir.VectorType(number, lanes), 0), OVERLAP_TILE
    width = vectors * lanes
    tile = f.memory(height * width * itemsize)
    for job in f.range(count):
        fields = [(jobs + job * 64 + 8 * k).load(INDEX) for k in range(8)]
        a, b, places = (x.cast("inttoptr", POINTER) for x in fields[:3])
        depth, stride, start, first, last = fields[3:]
        for j in f.range(start, last, width):
            for i in f.range(first, last, height):
                sums = [Variable(zero) for _ in range(height * vectors)]
                for k in f.range(0, depth * stride, stride):
                    starts = (b + k + (j + v * lanes) * itemsize for v in range(vectors))
                    held = [x.load(zero.raw.type) for x in starts]
                    for r in range(height):
                        x = zero.with_lane(0, (a + k + (i + r) * itemsize).load(number))
                        x = x.shuffled(x, [0] * lanes)
                        for total, y in zip(sums[r * vectors :], held, strict=False):
                            total.value = total.value.plus_product(x, y)
                for place, total in enumerate(sums):
                    (tile + place * lanes * itemsize).store(total.value)
                # Spare rows add nothing, to the last row that counts.
                rows = [(last - 1).chosen(last <= i + r, i + r) for r in range(height)]
                targets = [matrix + (places + x * 8).load(INDEX) * row for x in rows]
                for c in f.range((last - j).chosen(last - j < width, width)):
                    offset = (places + (j + c) * 8).load(INDEX) * column
                    for r, target in enumerate(targets):
                        x = (tile + (c + r * width) * itemsize).load(number).chosen(i + r < last, 0)
                        (target + offset).store((target + offset).load(number) + x)
    f.builder.ret_void()
