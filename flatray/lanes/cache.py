"""Small files that save a compilation or a trial. Any of them may be missing or deleted."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path


def folder() -> Path:
    if chosen := os.environ.get("FLATRAY_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "flatray"


def read(file: str) -> bytes | None:
    """A file starts with the checksum of the rest, so that a damaged one is never run."""
    with contextlib.suppress(OSError, RuntimeError):
        data = (folder() / file).read_bytes()
        if hashlib.sha256(data[32:]).digest() == data[:32]:
            return data[32:]
    return None


def write(file: str, data: bytes) -> None:
    """Ranks that start together each replace the file whole."""
    with contextlib.suppress(OSError, RuntimeError):
        folder().mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder()) as own:
            (Path(own) / file).write_bytes(hashlib.sha256(data).digest() + data)
            os.replace(Path(own) / file, folder() / file)
