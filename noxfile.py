"""Checks and benchmarks. Plain `nox` lints, type-checks and tests."""

import tempfile
from pathlib import Path

import nox

nox.needs_version = ">=2025.2.9"
nox.options.sessions = ["checks"]

PROJECT = nox.project.load_toml("pyproject.toml")

BASE_INSTALL = """
from importlib.resources import files
from importlib.util import find_spec

assert not any(map(find_spec, ["torch", "jax", "quimb", "mpi4py"])), "an extra was pulled in"
assert all((files(name) / "py.typed").is_file() for name in ["flatray", "flatray_vmc"])
"""


def install(session: nox.Session, *groups: str) -> None:
    session.install("-e", ".", *nox.project.dependency_groups(PROJECT, *groups))


@nox.session
def checks(session: nox.Session) -> None:
    """Run ruff, mypy and the tests."""
    install(session, "test", "lint")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("mypy")
    session.run("pytest", "-n", "2", "-rfEs", "--dist", "worksteal", *session.posargs)
    session.run("python", "benchmarks/speed.py", "--quick", "--out", session.create_tmp())


@nox.session
def slow(session: nox.Session) -> None:
    """Run the long statistical and end-to-end tests."""
    install(session, "test")
    session.run("pytest", "-m", "slow", "-n", "2", *session.posargs)


@nox.session
def docs(session: nox.Session) -> None:
    """Run the tutorials, or those named, and build the manual into build/site."""
    install(session, "docs")
    session.run("python", "tools/tutorials.py", *session.posargs)
    session.run("mkdocs", "build")


@nox.session
def bench(session: nox.Session) -> None:
    """Run the speed matrix and the scaling with ranks. Arguments go to benchmarks/speed.py."""
    install(session, "test")
    session.run("python", "benchmarks/speed.py", *session.posargs)
    if not session.posargs:
        session.run("python", "benchmarks/scaling.py")


@nox.session
def records(session: nox.Session) -> None:
    """Measure the kept states of docs/accuracy.md again, with new seeds."""
    session.install("-e", ".", "torch==2.13.0")
    session.run("python", "benchmarks/records.py", "measure", *session.posargs)


@nox.session
def repeat_records(session: nox.Session) -> None:
    """Repeat the runs behind those states. Arguments name some of them."""
    session.install("-e", ".", "torch==2.13.0")
    session.run("python", "benchmarks/records.py", "repeat", *session.posargs)


@nox.session
def cupy(session: nox.Session) -> None:
    """Check every call against the real CuPy package. With a GPU, run the tests on it too."""
    session.install("-e", ".[cupy]", "array-api-strict", "hypothesis", "pytest")
    tests = ["reference", "linalg/test_decompose.py", "linalg/test_truncation.py"]
    tests += ["backend/test_cupy.py", "backend/test_devices.py"]
    chosen = "(strict or cupy) and not torch and not jax"
    session.run("pytest", "-k", chosen, *(f"tests/{name}" for name in tests), *session.posargs)


@nox.session
def interop(session: nox.Session) -> None:
    """Check the conversions and their page of the manual against NetKet and OpenFermion."""
    session.install("-e", ".[netket,openfermion]", "hypothesis", "pandas", "pytest")
    session.run("python", "-c", "import netket, openfermion")  # Else the tests would be skipped.
    page = "tests/test_docs.py::test_examples_run[other-libraries.md]"
    interpreted = {"NUMBA_DISABLE_JIT": "1"}  # Compiling takes longer than these small cases.
    session.run("pytest", "tests/vmc/interop", page, *session.posargs, env=interpreted)


@nox.session
@nox.parametrize("source", ["wheel", "git"])
def installation(session: nox.Session, source: str) -> None:
    """Run the main job outside the checkout, from a wheel or from the last commit."""
    checkout = Path.cwd()
    with tempfile.TemporaryDirectory() as elsewhere:
        if source == "wheel":
            session.run("pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", elsewhere, ".")
            session.install(*map(str, Path(elsewhere).glob("*.whl")))
        else:
            session.install(f"git+{checkout.as_uri()}")
        with session.chdir(elsewhere):
            session.run("python", "-c", BASE_INSTALL)
            session.run("flatray-vmc", "run", "hubbard-4x4", *session.posargs)


@nox.session(python="3.11")
def lowest(session: nox.Session) -> None:
    """Run the NumPy tests on the lowest versions that pyproject.toml allows."""
    pins = [needed.replace(">=", "==") for needed in PROJECT["project"]["dependencies"]]
    session.install("-e", ".", *pins, "array-api-strict", "hypothesis", "pytest")
    tests = ["network", "reference", "vmc/physics", "vmc/storage", "vmc/run/test_commands.py"]
    chosen = "not torch and not jax and not strict"
    session.run("pytest", "-k", chosen, *(f"tests/{name}" for name in tests), *session.posargs)


@nox.session
def slurm(session: nox.Session) -> None:
    """Run the manual's CPU script on a one-node Slurm of its own, on the loopback address.

    It needs root, and Debian's packages slurmctld, slurmd, slurm-client and munge.
    """
    session.install("-e", ".[mpi]", "hypothesis", "mpich", "pytest")
    session.run("pytest", "tests/slurm", *session.posargs, env={"TEST_SLURM": "1"})
