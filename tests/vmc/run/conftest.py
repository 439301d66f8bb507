import pytest

from tests.vmc.run import support


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """The path of a tiny run file."""
    return support.write_tiny(tmp_path_factory.mktemp("tiny"))


@pytest.fixture(scope="session")
def uninterrupted(tiny):
    """The directory of that run, made in one go. Tests only read it."""
    support.run(tiny, tiny.parent / "uninterrupted")
    return tiny.parent / "uninterrupted"
