"""Replacing a file so that a crash at any moment leaves the old one or the new one."""

import contextlib
import os
import re
import secrets
import socket
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import psutil

_PARTIAL = ".flatray-partial"
_ATTEMPTS, _PATIENCE = 9, 0.01
_WRITER = re.compile(r"\.([0-9a-f]{8})-(\d{1,9})-[0-9a-f]+" + re.escape(_PARTIAL))


@contextlib.contextmanager
def replacing(path: Path, previous: Path | None = None) -> Iterator[BinaryIO]:
    """A new file that becomes `path` once it is complete and on disk.

    The file that it replaces moves to `previous`, if that is given.
    """
    writer = f"{_host()}-{os.getpid()}-{secrets.token_hex(4)}"
    partial = path.with_name(f".{path.name[:40]}.{writer}{_PARTIAL}")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if previous is not None and path.exists():
            _rename(path, previous)
        _rename(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    _sync_folder(path.parent)


def _rename(source: Path, target: Path) -> None:
    """Windows refuses that while any program has either file open, as a virus scanner may."""
    for attempt in range(_ATTEMPTS):
        try:
            return os.replace(source, target)
        except PermissionError as error:
            if attempt + 1 == _ATTEMPTS:
                cause = f"{error.strerror}; if another program has it open, close that"
                raise PermissionError(error.errno, cause) from error
        time.sleep(_PATIENCE * 2**attempt)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def remove_partial_files(folder: Path, *, of_other_hosts: bool = False) -> None:
    """Those that killed writers left. Whether one on another host lives cannot be known."""
    for file in folder.glob(f".*{_PARTIAL}"):
        writer = _WRITER.search(file.name)
        is_local = writer and writer[1] == _host()
        if not psutil.pid_exists(int(writer[2])) if writer and is_local else of_other_hosts:
            with contextlib.suppress(OSError):
                file.unlink()


def _host() -> str:
    return f"{zlib.crc32(os.fsencode(socket.gethostname())):08x}"


def _sync_folder(folder: Path) -> None:
    """Put the renaming on disk, where the system allows it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
