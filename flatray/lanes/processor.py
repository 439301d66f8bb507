"""The interpreter as machine code for this processor: compiled once, and kept on disk."""

import ctypes
import functools
import hashlib
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from flatray.lanes import cache

TARGETS = {
    "avx512": (64, "+avx512f,+avx512dq,+avx512vl,+avx2,+fma"),
    "avx2": (32, "+avx2,+fma"),
    "portable": (16, ""),
}
"""The bytes of a vector register, and the features that it takes. The widest comes first."""

_SOURCES = (
    "instructions",
    "ir",
    "elementary",
    "kernels",
    "grouped_kernel",
    "interpreter",
    "processor",
)
_CACHE_LINE = 64
_compiling = threading.Lock()


class CompilerUnavailable(RuntimeError):
    """This machine cannot make or run the interpreter."""


@dataclass(frozen=True, eq=False)
class Machine:
    target: str
    dtype: str
    lanes: int
    sums: int
    """How many of a product fit the registers."""
    permuted: int
    """The rows of a table from which shuffles of registers can pick."""
    run: Callable[..., None]
    """See `interpreter`. It runs without the GIL."""
    pack: Callable[..., None]
    add_overlaps: Callable[..., None]
    """See `grouped_kernel.py`."""
    engine: Any
    """Owns the code."""


def aligned(size: int, dtype: str) -> np.ndarray:
    """An empty array that starts a line of the cache."""
    x = np.empty(size + _CACHE_LINE, dtype)
    return x[-x.ctypes.data % _CACHE_LINE // x.itemsize :][:size]


def machine(dtype: str) -> Machine:
    """For a real dtype, on the target that FLATRAY_TARGET names, or else on the widest."""
    with _compiling:
        found = loaded(dtype, os.environ.get("FLATRAY_TARGET", ""))
    if isinstance(found, str):
        raise CompilerUnavailable(found)
    return found


@functools.cache
def loaded(dtype: str, target: str) -> Machine | str:
    if target not in ("", *TARGETS):
        raise ValueError(f"FLATRAY_TARGET={target!r} must be one of {', '.join(TARGETS)}.")
    try:
        return _load(dtype, target)
    except (ImportError, OSError, RuntimeError) as error:
        return f"{type(error).__name__}: {error}"


def targets() -> list[str]:
    """Those that this processor runs."""
    from llvmlite import binding

    try:
        present = set(binding.get_host_cpu_features().flatten().split(","))
    except RuntimeError:
        present = set()
    return [name for name, (_, needed) in TARGETS.items() if {*needed.split(",")} <= {*present, ""}]


def _load(dtype: str, target: str) -> Machine:
    import llvmlite
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.check_jit_execution()
    target = target or targets()[0]
    if target not in targets():
        raise RuntimeError(f"This processor lacks FLATRAY_TARGET={target}.")
    (width, features), triple = TARGETS[target], binding.get_process_triple()
    lanes = width // np.dtype(dtype).itemsize
    name = hashlib.sha256(f"{llvmlite.__version__} {triple} {features} {dtype} {lanes}".encode())
    for source in _SOURCES:
        name.update(Path(__file__).with_name(f"{source}.py").read_bytes())
    file = f"{target}-{dtype}-{name.hexdigest()[:24]}"
    if (code := cache.read(file)) is None:
        cache.write(file, code := compile_interpreter(dtype, lanes, triple, features))
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _compiler(triple, features))
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()

    def function(name: str, pointers: int, numbers: int) -> Callable[..., None]:
        if not (address := engine.get_function_address(name)):
            raise RuntimeError("LLVM could not load the interpreter.")
        return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * pointers, *[ctypes.c_int64] * numbers)(
            address
        )

    functions = function("run", 6, 3), function("pack", 2, 2), function("add_overlaps", 2, 5)
    permuted = 2 * lanes if features else 0
    return Machine(target, dtype, lanes, _sums(dtype, lanes, triple), permuted, *functions, engine)


def _sums(dtype: str, lanes: int, triple: str) -> int:
    """Three quarters of the 16 or 32 registers."""
    is_wide = lanes * np.dtype(dtype).itemsize == 64
    return 24 if is_wide or triple.startswith(("aarch64", "arm64")) else 12


def _compiler(triple: str, features: str) -> Any:
    from llvmlite import binding

    # No processor is named, so that the unlike nodes of a cluster round alike and share a file.
    target = binding.Target.from_triple(triple)
    return target.create_target_machine(features=features, opt=2, jit=True)


def compile_interpreter(dtype: str, lanes: int, triple: str, features: str) -> bytes:
    """An object file."""
    from llvmlite import binding

    from flatray.lanes.interpreter import interpreter

    compiler = _compiler(triple, features)
    text = interpreter(dtype, lanes, _sums(dtype, lanes, triple), bool(features))
    module = binding.parse_assembly(text)
    module.triple, module.data_layout = triple, str(compiler.target_data)
    # The kernels are unrolled and vectorised as written. LLVM's usual passes would only take time.
    passes = binding.create_new_module_pass_manager()
    for name in ("sroa", "instruction_combine", "simplify_cfg", "loop_rotate", "simplify_cfg"):
        getattr(passes, f"add_{name}_pass")()
    options = binding.create_pipeline_tuning_options()
    passes.run(module, binding.create_pass_builder(compiler, options))
    return compiler.emit_object(module)
