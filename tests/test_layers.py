"""Imports point one way, and heavy libraries stay behind their layers."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

# From the bottom up. A part imports from itself and from the parts before it.
LAYERS = {
    "flatray": [
        "backend",
        "lanes",
        "blocks",
        "structure",
        "sites",
        "array",
        "linalg",
        "network",
        "interop",
        "__init__",
    ],
    "flatray_vmc": [
        "validation",
        "presentation",
        "parallel",
        "memory",
        "physics",
        "wavefunction",
        "execution",
        "neural",
        "states",
        "sampling",
        "wrappers",
        "observables",
        "start",
        "optimizers",
        "driver",
        "storage",
        "interop",
        "check",
        "run",
        "cli",
        "__main__",
        "__init__",
    ],
}
RUN_LAYERS = ["__init__", "outcomes", "directory", "reading", "reporting", "running", "commands"]
HOMES = {
    "torch": "flatray.backend",
    "jax": ("flatray.backend", "flatray_vmc.interop.netket_states"),
    "jaxlib": "flatray.backend",
    "cupy": "flatray.backend",
    "cupyx": "flatray.backend",
    "llvmlite": "flatray.lanes",
    "cuda": "flatray.blocks",
    "pyopencl": "flatray.blocks",
    "mpi4py": "flatray_vmc.parallel",
    "netket": "flatray_vmc.interop",
    "flax": "flatray_vmc.interop",
    "openfermion": "flatray_vmc.interop",
}


def imports(source, module):
    """The dotted names that a module imports, anywhere in its text."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = module.split(".")[: -node.level] if node.level else []
            yield from (".".join(filter(None, [*base, node.module, a.name])) for a in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield from (x.value for x in node.args[:1] if isinstance(x, ast.Constant))


def edges(package):
    files = sorted((ROOT / package).rglob("*.py"))
    assert files
    for file in files:
        module = ".".join(file.relative_to(ROOT).with_suffix("").parts)
        for name in imports(file.read_text(encoding="utf-8"), module):
            yield module, name


def part(name):
    package, second = [*name.split("."), "__init__"][:2]
    return second if second in LAYERS[package] else "__init__"


def test_the_scan_sees_every_form_of_import():
    source = "import a.b\ndef f():\n    from ..c import d\n    importlib.import_module('e')"
    assert sorted(imports(source, "top.sub.file")) == ["a.b", "e", "top.c.d"]


@pytest.mark.parametrize("package", LAYERS)
def test_every_part_has_a_layer(package):
    found = {f.relative_to(ROOT / package).parts[0] for f in (ROOT / package).rglob("*.py")}
    assert {name.removesuffix(".py") for name in found} == set(LAYERS[package])


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_down(package):
    height = LAYERS[package].index
    upward = [
        (module, name)
        for module, name in edges(package)
        if name.split(".")[0] == package and height(part(name)) > height(part(module))
    ]
    assert upward == []


def test_imports_within_run_point_down():
    def height(name):
        return RUN_LAYERS.index(name.split(".")[2])

    inner = [x for x in edges("flatray_vmc") if all(y.startswith("flatray_vmc.run.") for y in x)]
    assert inner
    assert [(module, name) for module, name in inner if height(name) > height(module)] == []


@pytest.mark.parametrize("package", LAYERS)
def test_no_imports_form_a_circle(package):
    """Those inside functions count too, and those that only a type checker sees."""
    needs = {module.removesuffix(".__init__"): set() for module, _ in edges(package)}
    for module, name in edges(package):
        is_file = (ROOT / f"{name.replace('.', '/')}.py").exists()
        source = name if is_file or name in needs else name.rpartition(".")[0]
        needs[module.removesuffix(".__init__")].add(source)
    if "flatray_vmc.wavefunction.recompute" in needs:
        needs["flatray_vmc.wavefunction.recompute"].discard("flatray_vmc.wavefunction.state")
    assert package in graphlib.TopologicalSorter(needs).static_order()


def test_flatray_knows_nothing_of_vmc():
    assert [edge for edge in edges("flatray") if edge[1].startswith("flatray_vmc")] == []


def test_vmc_uses_only_the_open_parts_of_flatray():
    import flatray

    allowed = {
        "__version__",
        "backend",
        "blocks",
        "lanes",
        "linalg",
        "network",
        "sites",
        *flatray.__all__,
    }
    used = [edge for edge in edges("flatray_vmc") if edge[1].startswith("flatray.")]
    # Converting a quimb network to a PEPS is the one job that needs flatray's converters.
    converter = ("flatray_vmc.states.convert", "interop")
    used = [(module, name) for module, name in used if (module, name.split(".")[1]) != converter]
    assert [edge for edge in used if edge[1].split(".")[1] not in allowed] == []


@pytest.mark.parametrize("package", LAYERS)
def test_libraries_stay_in_their_layers(package):
    strays = [
        (module, name)
        for module, name in edges(package)
        for word in name.split(".")[: 2 if name.startswith("array_api_compat") else 1]
        if not module.startswith(HOMES.get(word, ""))
    ]
    assert strays == []


def test_importing_loads_no_heavy_library():
    code = "import sys, flatray, flatray_vmc, flatray_vmc.cli; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = {name.split(".")[0] for name in done.stdout.split()}
    assert "flatray_vmc" in loaded
    assert not loaded & {*HOMES, "quimb", "symmray", "numba", "matplotlib"}
