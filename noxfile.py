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
