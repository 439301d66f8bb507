"""Two kernels beside the interpreter, for dot products within groups of vectors.

The vectors lie in panels (depth, lanes), one vector in each lane.
"""

from llvmlite import ir

from flatray.lanes.instructions import OVERLAP_TILE, READ_AT_ONCE
from flatray.lanes.ir import INDEX, POINTER, Function, Value, Variable
from flatray.lanes.kernels import across


def pack(module: ir.Module, itemsize: int, lanes: int) -> None:
    """pack(panels, rows, count, depth), where `rows` holds the address of each vector."""
    f = Function(module, "pack", [POINTER] * 2 + [INDEX] * 2)
    panels, addresses, count, depth = f.arguments
    number, piece = ir.FloatType() if itemsize == 4 else ir.DoubleType(), READ_AT_ONCE // itemsize
    for first in f.range(0, count, lanes):
        rows = [(addresses + (first + k) * 8).load(POINTER) for k in range(lanes)]
        panel = panels + first * depth * itemsize
        for t in f.range(0, depth & -piece, piece):
            for k, x in enumerate(across([row + t * itemsize for row in rows], number, piece)):
                (panel + (t + k) * (lanes * itemsize)).store(x)
        for t in f.range(depth & -piece, depth):
            for k, row in enumerate(rows):
                (panel + (t * lanes + k) * itemsize).store((row + t * itemsize).load(number))
    f.builder.ret_void()


def add_overlaps(module: ir.Module, itemsize: int, lanes: int) -> None:
    """add_overlaps(matrix, jobs, count, row, column, top, bottom); with the matrix's strides.

    A job is (a, b, c, places, depth, bytes of a panel, depth of c, start, end). For j <= i between
    `start` and `end` it adds the dot product of a[i] and b[j], times that of c[i] and c[j] if c has
    any depth, to the matrix at [places[i], places[j]]. The places rise, and only rows from `top` to
    `bottom` count.
    """
    f = Function(module, "add_overlaps", [POINTER] * 2 + [INDEX] * 5)
    matrix, jobs, count, row, column, top, bottom = f.arguments
    number, line = ir.FloatType() if itemsize == 4 else ir.DoubleType(), lanes * itemsize
    zero, (height, vectors) = f.constant(ir.VectorType(number, lanes), 0), OVERLAP_TILE
    width = vectors * lanes
    tile = f.memory(height * vectors * line)

    def products(a: Value, b: Value, depth: Value, panel: Value, n: int) -> list[list[Value]]:
        left = [a + (i + r) // lanes * panel for r in range(height)]
        left = [x + ((i + r) & (lanes - 1)) * itemsize for r, x in enumerate(left)]
        right = [b + (j // lanes + v) * panel for v in range(n)]
        sums = [[Variable(zero) for _ in right] for _ in left]
        for k in f.range(0, depth * line, line):
            held = [(x + k).load(zero.raw.type) for x in right]
            for pointer, own in zip(left, sums, strict=True):
                x = (pointer + k).load(number).spread(lanes)
                for total, y in zip(own, held, strict=True):
                    total.value = total.value.plus_product(x, y)
        return [[total.value for total in own] for own in sums]

    def keep(sums: list[list[Value]], as_factor: bool) -> None:
        for r, own in enumerate(sums):
            for v, x in enumerate(own):
                spot = tile + (r * vectors + v) * line
                spot.store(spot.load(zero.raw.type) * x if as_factor else x)

    for job in f.range(count):
        a, b, c, places = ((jobs + job * 72 + 8 * k).load(POINTER) for k in range(4))
        depth, panel, more, start, end = (
            (jobs + job * 72 + 8 * k).load(INDEX) for k in range(4, 9)
        )
        bounds = Variable(start), Variable(start)
        for k in f.range(start, end):
            for bound, edge in zip(bounds, (top, bottom), strict=True):
                bound.value = (k + 1).chosen((places + k * 8).load(INDEX) < edge, bound.value)
        first, last = (bound.value for bound in bounds)
        for j in f.range(start & -lanes, last, width):
            for i in f.range(first.larger(j), last, height):
                stop = (i + height).smaller(last).smaller(j + width) - j
                for n in range(1, vectors + 1):
                    with f.when(((stop + (lanes - 1)) // lanes).equals(n)):
                        keep(products(a, b, depth, panel, n), False)
                        with f.when(more > 0):
                            keep(products(c, c, more, more * line, n), True)
                # Spare rows add nothing, to the last row that counts.
                rows = [(i + r).smaller(last - 1) for r in range(height)]
                targets = [matrix + (places + x * 8).load(INDEX) * row for x in rows]
                for k in f.range((start - j).larger(0), stop):
                    offset = (places + (j + k) * 8).load(INDEX) * column
                    for r, target in enumerate(targets):
                        x = (tile + (k + r * width) * itemsize).load(number).chosen(i + r < last, 0)
                        (target + offset).store((target + offset).load(number) + x)
    f.builder.ret_void()
