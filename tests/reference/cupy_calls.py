"""Whether a call suits the real CuPy package, which imports without a GPU."""

import functools
import importlib
import inspect

_ALIASES = {
    "permute_dims": "transpose",
    "matrix_transpose": "swapaxes",
    "cumulative_sum": "cumsum",
    "astype": "ndarray.astype",
    "linalg.diagonal": "diagonal",
    "vecdot": "matmul",
}
"""What array-api-compat builds its functions from, where the names differ."""


def find(module, name):
    return functools.reduce(getattr, name.split("."), importlib.import_module(module))


@functools.cache
def check_call(name, count, keywords, module="array_api_compat.cupy"):
    """Raise unless the function takes `count` arguments (None: any) and the keywords."""
    function = find(module, name)
    if hasattr(function, "nin"):
        assert count in (None, function.nin), f"{name} takes {function.nin} arguments."
        assert set(keywords) <= {"out", "dtype"}, f"{name} does not take {keywords}."
        return
    try:
        signature = inspect.signature(function)
    except ValueError:
        # Compiled functions spell out their arguments in the docstring.
        assert all(keyword in function.__doc__ for keyword in keywords), (name, keywords)
        return
    bind = signature.bind_partial if count is None else signature.bind
    bound = bind(*[None] * (count or 0), **dict.fromkeys(keywords))
    if function.__module__.startswith("array_api_compat"):
        # The wrapper hands the keywords that it does not know to CuPy's own function.
        check_call(_ALIASES.get(name, name), None, tuple(bound.arguments.get("kwargs", ())), "cupy")
