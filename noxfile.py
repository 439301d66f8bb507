"""Checks and benchmarks. Plain `nox` lints, type-checks and tests."""

import nox

nox.needs_version = ">=2025.2.9"
nox.options.sessions = ["checks"]

PROJECT = nox.project.load_toml("pyproject.toml")


def install(session: nox.Session, *groups: str) -> None:
    session.install("-e", ".", *nox.project.dependency_groups(PROJECT, *groups))


@nox.session
def checks(session: nox.Session) -> None:
    """Run ruff, mypy and the tests."""
    install(session, "test", "lint")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("mypy")
    session.run("pytest", "-n", "2", "--dist", "worksteal", *session.posargs)
    session.run("python", "benchmarks/speed.py", "--quick", "--out", session.create_tmp())


@nox.session
def slow(session: nox.Session) -> None:
    """Run the long statistical and end-to-end tests."""
    install(session, "test")
    session.run("pytest", "-m", "slow", "-n", "2", *session.posargs)


@nox.session
def bench(session: nox.Session) -> None:
    """Run the speed matrix and the scaling with ranks. Arguments go to benchmarks/speed.py."""
    install(session, "test")
    session.run("python", "benchmarks/speed.py", *session.posargs)
    if not session.posargs:
        session.run("python", "benchmarks/scaling.py")


@nox.session
def cupy(session: nox.Session) -> None:
    """Check every call against the real CuPy package. With a GPU, run the tests on it too."""
    session.install("-e", ".[cupy]", "array-api-strict", "hypothesis", "pytest")
    tests = ["reference", "linalg/test_decompose.py", "linalg/test_truncation.py"]
    tests += ["backend/test_cupy.py", "backend/test_devices.py"]
    chosen = "(strict or cupy) and not torch and not jax"
    session.run("pytest", "-k", chosen, *(f"tests/{name}" for name in tests), *session.posargs)
