"""Our calls against the real CuPy package. `nox -s cupy` runs this; it needs no GPU."""

import ast
import pickle
import re
from pathlib import Path

import pytest

from flatray.backend import Place, get_backend
from tests.reference.cupy_calls import check_call, find

cupy = pytest.importorskip("cupy")

ROOT = Path(__file__).parents[2]
OTHER_BACKENDS = ("on_numpy.py", "on_torch.py", "on_jax.py")
SOURCES = [
    path
    for package in ("flatray", "flatray_vmc")
    for path in sorted((ROOT / package).rglob("*.py"))
    if path.name not in OTHER_BACKENDS
]


def uses(pattern):
    """(file, name, the call or None) for each attribute whose dotted name fits the pattern."""
    for path in SOURCES:
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        calls = {id(node.func): node for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            if isinstance(node, ast.Attribute) and (m := re.fullmatch(pattern, ast.unparse(node))):
                yield path, m[1], calls.get(id(node))


@pytest.mark.parametrize(
    ("pattern", "module", "least"),
    [(r"(?:.*\.)?xp\.([\w.]+)", "array_api_compat.cupy", 100), (r"cupy\.([\w.]+)", "cupy", 10)],
)
def test_every_function_and_keyword_exists(pattern, module, least):
    found = list(uses(pattern))
    assert len(found) > least
    for _, name, call in found:
        find(module, name)
        if call is not None:
            starred = any(isinstance(argument, ast.Starred) for argument in call.args)
            keywords = tuple(keyword.arg for keyword in call.keywords if keyword.arg)
            check_call(name, None if starred else len(call.args), keywords, module)


@pytest.mark.parametrize(
    "call",
    [("nonesuch", 1, ()), ("max", 1, ("initial",)), ("sort", 1, ("order",)), ("sqrt", 2, ())],
)
def test_a_wrong_call_is_caught(call):
    with pytest.raises((AssertionError, AttributeError, TypeError)):
        check_call(*call)


def test_no_array_attribute_that_some_cupy_lacks():
    assert [(path.name, name) for path, name, _ in uses(r".*\.(mT|to_device)")] == []
    methods = {name for path, name, _ in uses(r"[abx]\.(\w+)") if path.name == "on_cupy.py"}
    assert methods
    assert all(hasattr(cupy.ndarray, name) for name in methods)


def test_devices_are_keys_and_suit_the_array_api():
    from array_api_compat.common._helpers import _check_device

    from flatray.backend.on_cupy import Device

    places = {Place("cupy", "float32", Device(number)) for number in (0, 0, 1)}
    assert len(places) == 2
    assert pickle.loads(pickle.dumps(places)) == places
    _check_device(cupy, Device(0))


def test_a_missing_device_is_named():
    with pytest.raises(ValueError, match=r"no device 'cuda:99'.*GPUs"):
        get_backend("cupy").find_device("cuda:99")
