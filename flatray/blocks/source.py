"""The text of the kernel, with the constants that it shares with the lowering."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from flatray.lanes.instructions import ELEMENTWISE

WORDS = 16
"""Of an instruction."""
STAGE_BYTES = 2**15
"""The shared memory of a block. OpenCL promises no more."""
OPERATIONS = (
    *ELEMENTWISE,
    *("fused", "product_1", "product_2", "product_4", "staged_product", "linear", "basis"),
    *("invert", "sum", "largest", "dot", "look_up", "gather", "spread", "load", "store"),
)


class Shape(NamedTuple):
    """Of a block: its samples, and the threads of each."""

    lanes: int
    workers: int

    def __str__(self) -> str:
        return f"{self.lanes}x{self.workers}"


def source(dtype: str, shape: Shape) -> str:
    info, suffix = np.finfo(dtype), "f" * (dtype == "float32")
    constants = {
        "real": "float" if suffix else "double",
        "LANES": f"{shape.lanes}u",
        "WORKERS": f"{shape.workers}u",
        "WORDS": WORDS,
        "STAGE": STAGE_BYTES // info.dtype.itemsize,
        "TINY": f"{float(info.smallest_normal / info.eps)!r}{suffix}",
        "LEAST_PIVOT": f"{float(info.eps) ** 0.75!r}{suffix}",
        **{f"OP_{name}": number for number, name in enumerate(OPERATIONS)},
    }
    lines = [f"#define {name} {value}" for name, value in constants.items()]
    if not suffix:
        lines += ["#ifndef __CUDACC__", "#pragma OPENCL EXTENSION cl_khr_fp64 : enable", "#endif"]
    return "\n".join([*lines, "#line 1", Path(__file__).with_name("kernel.cl").read_text("ascii")])
