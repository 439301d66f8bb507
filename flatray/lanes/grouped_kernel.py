"""A kernel beside the interpreter: dot products within groups of vectors, added to one matrix."""

from llvmlite import ir

from flatray.lanes.instructions import OVERLAP_TILE
from flatray.lanes.ir import INDEX, POINTER, Function, Value, Variable


def add_overlaps(module: ir.Module, itemsize: int, lanes: int) -> None:
    """add_overlaps(matrix, jobs, count, row, column); the last two are the matrix's strides.

    A job is (a, b, places, depth, stride, start, first, last, c, depth of c). For i from `first`
    and j from `start`, both up to `last`, it adds the sum over k of a[k, i] b[k, j] to the matrix
    at [places[i], places[j]]; times that of c[k, i] c[k, j], if c has any depth. Lanes run along j,
    and may read a tile's width beyond `last`.
    """
    f = Function(module, "add_overlaps", [POINTER] * 2 + [INDEX] * 3)
    matrix, jobs, count, row, column = f.arguments
    number = ir.FloatType() if itemsize == 4 else ir.DoubleType()
    zero, (height, vectors) = f.constant(ir.VectorType(number, lanes), 0), OVERLAP_TILE
    width = vectors * lanes
    tile = f.memory(height * width * itemsize)

    def products(a: Value, b: Value, depth: Value, stride: Value) -> list[Value]:
        sums = [Variable(zero) for _ in range(height * vectors)]
        for k in f.range(0, depth * stride, stride):
            held = [(b + k + v * lanes * itemsize).load(zero.raw.type) for v in range(vectors)]
            for r in range(height):
                x = (a + k + r * itemsize).load(number).spread(lanes)
                for total, y in zip(sums[r * vectors :], held, strict=False):
                    total.value = total.value.plus_product(x, y)
        return [total.value for total in sums]

    for job in f.range(count):
        fields = [(jobs + job * 80 + 8 * k).load(INDEX) for k in range(10)]
        a, b, places, other = (fields[k].cast("inttoptr", POINTER) for k in (0, 1, 2, 8))
        depth, stride, start, first, last, _, more = fields[3:]
        for j in f.range(start, last, width):
            for i in f.range(first, last, height):
                down, across = i * itemsize, j * itemsize
                spots = [tile + place * lanes * itemsize for place in range(height * vectors)]
                sums = products(a + down, b + across, depth, stride)
                for spot, total in zip(spots, sums, strict=True):
                    spot.store(total)
                with f.when(more > 0):
                    sums = products(other + down, other + across, more, stride)
                    for spot, total in zip(spots, sums, strict=True):
                        spot.store(spot.load(zero.raw.type) * total)
                # Spare rows add nothing, to the last row that counts.
                rows = [(last - 1).chosen(last <= i + r, i + r) for r in range(height)]
                targets = [matrix + (places + x * 8).load(INDEX) * row for x in rows]
                for c in f.range((last - j).chosen(last - j < width, width)):
                    offset = (places + (j + c) * 8).load(INDEX) * column
                    for r, target in enumerate(targets):
                        x = (tile + (c + r * width) * itemsize).load(number).chosen(i + r < last, 0)
                        (target + offset).store((target + offset).load(number) + x)
    f.builder.ret_void()
