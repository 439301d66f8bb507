"""The instructions of the interpreter.

An instruction is six 32-bit words: (operation, out, a, b, c, table). `out`, `a`, `b` and `c` are
addresses of buffers, counted in vectors. The table holds sizes, and then the byte offsets within
those buffers at which to read and write; equal operations share one. `kernels.py` lays each out.
"""

WORDS = 6

ELEMENTWISE = {
    **dict.fromkeys(["copy", "abs", "sqrt", "log", "exp", "tanh", "sin"], 1),
    **dict.fromkeys(["add", "subtract", "multiply", "divide", "maximum"], 2),
    **dict.fromkeys(["remainder", "floor_divide", "bitwise_and", "bitwise_or", "bitwise_xor"], 2),
    **dict.fromkeys(["equal", "not_equal", "less", "less_equal"], 2),
    "where": 3,
}
"""With the number of operands."""

TALL = {1: 8, 2: 8, 3: 6, 4: 6}
"""By the columns of a tile: the rows of the largest one, which loads least per multiply-add."""

PRODUCTS = {
    (rows, columns): f"product_{rows}x{columns}"
    for columns, tall in TALL.items()
    for rows in (1, 2, 3, 4, tall)
}

WIDEST_THIN = {1: 4, 2: 4, 3: 3, 4: 4}
"""For products over so short a depth: the columns of `b` that stay in registers, if they fit."""

THIN_PRODUCTS = {
    (depth, columns): f"thin_{depth}x{columns}"
    for depth, widest in WIDEST_THIN.items()
    for columns in range(1, widest + 1)
}

LINEAR = {tile: "linear_{}x{}".format(*tile) for tile in ((4, 3), (4, 2), (8, 1))}
"""For products with a matrix that all samples share, by the rows of it and of the other factor."""

KERNELS = (
    *ELEMENTWISE,
    *PRODUCTS.values(),
    *THIN_PRODUCTS.values(),
    *LINEAR.values(),
    *("fused", "sum", "largest", "dot", "look_up", "pick", "gather", "basis", "invert"),
    *("load", "store"),
)

OPERATIONS = {name: number for number, name in enumerate(("stop", "call", "return", *KERNELS))}

OVERLAP_TILE = (4, 3)
"""The rows and the vectors of a tile in `grouped_kernel.py`."""

READ_AT_ONCE = 16
"""The bytes that `look_up` reads from a row at a time, which may reach beyond the row's end."""
