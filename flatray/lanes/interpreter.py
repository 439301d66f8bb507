"""The loop that runs a list of instructions, for one vector of samples after another."""

import numpy as np
from llvmlite import ir

from flatray.lanes.grouped_kernel import add_overlaps, pack
from flatray.lanes.instructions import KERNELS, LINEAR, OPERATIONS, PRODUCTS, WORDS
from flatray.lanes.ir import INDEX, POINTER, Function, Variable
from flatray.lanes.kernels import Kernel


def interpreter(dtype: str, lanes: int, sums: int, permutes: bool) -> str:
    """LLVM's text for run(code, tables, pool, scratch, inputs, outputs, count, row in, row out).

    `pool` holds the numbers that all samples share, and `scratch` the buffers. `inputs` and
    `outputs` have a row of so many bytes for each of `count` samples.
    """
    module, itemsize = ir.Module(), np.dtype(dtype).itemsize
    unfit = [name for (rows, columns), name in PRODUCTS.items() if rows * columns > sums]
    kernels = {
        name: Kernel(module, name, dtype, lanes, permutes) for name in KERNELS if name not in unfit
    }
    f = Function(module, "run", [POINTER] * 6 + [INDEX] * 3)
    code, tables, pool, scratch, inputs, outputs, count, row_in, row_out = f.arguments
    for first in f.range(0, count, lanes):
        samples = (count - first).smaller(lanes)
        position, caller = Variable(code), Variable(code)
        numbers = {name: OPERATIONS[name] for name in ("call", "return", *kernels)}
        for name, at in f.dispatch(position, numbers, 4 * WORDS):
            if name == "call":
                caller.value, position.value = position.value, code + at.word(1) * (4 * WORDS)
            elif name == "return":
                position.value = caller.value
            else:
                out, a, b, c = (scratch + at.word(k) * (lanes * itemsize) for k in range(1, 5))
                if name in ("fused", "look_up", "pick", *LINEAR.values()):
                    a = pool + at.word(2) * itemsize
                elif name == "load":
                    a = inputs + first * row_in
                elif name == "store":
                    out = outputs + first * row_out
                f.call(kernels[name], out, a, b, c, tables + at.word(5) * 4, samples)
    f.builder.ret_void()
    pack(module, itemsize, lanes)
    add_overlaps(module, itemsize, lanes)
    return str(module)
