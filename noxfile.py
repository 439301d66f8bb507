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


@nox.session
def slow(session: nox.Session) -> None:
    """Run the long statistical and end-to-end tests."""
    install(session, "test")
    session.run("pytest", "-m", "slow", "-n", "2", *session.posargs)
