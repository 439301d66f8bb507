"""Keeping two live runs out of one directory.

The system's file lock vanishes with its process, so a killed run blocks nothing. Cluster file
systems may lack that lock, keep it per node, or keep it long after its node has died. So the owner
also writes a heartbeat into the file, and for an owner on another node that decides.
"""

import contextlib
import errno
import importlib
import itertools
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from flatray_vmc.storage.atomic import write_text

LOCK_FILE = ".lock"
HEARTBEAT_SECONDS = 3.0


class InUse(ValueError):
    """A live process owns the folder."""


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[Callable[[], bool]]:
    """Own `folder`, or raise InUse if a live process does.

    The function that it gives tells whether we still do: a process that was only suspended looks
    dead, and may have been replaced when it wakes.
    """
    path, host = folder / LOCK_FILE, f"on {socket.gethostname()}, "
    name = f"process {os.getpid()} {host}".encode()
    path.touch()
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(path.open("r+b", buffering=0))
        exclusive = _try_lock(file.fileno())
        for _ in range(10):
            if exclusive is False:  # A launcher may return before its ranks have quite died.
                time.sleep(HEARTBEAT_SECONDS / 20)
                exclusive = _try_lock(file.fileno())
        owner = file.read().decode(errors="replace")
        # Only for an owner on this node does the system's lock tell the truth.
        unsure = exclusive is None or host not in owner
        unsure &= bool(owner) or exclusive is False
        is_taken = _is_beating(path) if unsure else exclusive is False
        if unsure and not is_taken:
            # A new file. The old owner's lock, and any late heartbeat, stay with the old one.
            file.close()
            write_text(path, name.decode())
            file = stack.enter_context(path.open("r+b", buffering=0))
            is_taken = _try_lock(file.fileno()) is False
        if is_taken:
            raise InUse(
                f"{folder} is in use by a live run ({owner.partition(',')[0] or 'just starting'}). "
                "Wait for it to end, or choose another directory with --out."
            )
        released = threading.Event()

        def beat(count: int) -> bool:
            try:
                file.seek(0)
                file.write(name + f"beat {count}\n".encode())
                file.truncate()
                os.fsync(file.fileno())
            except OSError:  # A full disk is for the run's own writes to report.
                return False
            return True

        def keep_beating() -> None:
            for count in itertools.count(1):
                if released.wait(HEARTBEAT_SECONDS):
                    return
                beat(count)

        def is_ours() -> bool:
            try:
                return not is_signed or path.read_bytes().startswith(name)
            except FileNotFoundError:
                return True

        is_signed = beat(0)
        heart = threading.Thread(target=keep_beating, daemon=True)
        heart.start()
        try:
            yield is_ours
        finally:
            released.set()
            heart.join()
            # The file stays: after removing it, two processes could lock two different files.
            with contextlib.suppress(OSError):
                file.truncate(0)
                if sys.platform == "win32":  # Closing the file would release it only in due time.
                    _lock_a_byte(file.fileno(), "LK_UNLCK")


def _try_lock(descriptor: int) -> bool | None:
    """Whether we got the system's lock; None where there is no such lock."""
    try:
        if sys.platform == "win32":
            _lock_a_byte(descriptor, "LK_NBLCK")
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _lock_a_byte(descriptor: int, mode: str) -> None:
    """On Windows, where a lock keeps readers out too. So the byte lies far beyond the text."""
    msvcrt = importlib.import_module("msvcrt")
    os.lseek(descriptor, 2**20, os.SEEK_SET)
    try:
        msvcrt.locking(descriptor, getattr(msvcrt, mode), 1)
    finally:
        os.lseek(descriptor, 0, os.SEEK_SET)


def _is_beating(path: Path) -> bool:
    first = path.read_bytes()
    for _ in range(20):
        time.sleep(HEARTBEAT_SECONDS / 4)
        if path.read_bytes() != first:
            return True
    return False
