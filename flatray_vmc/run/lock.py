"""Keeping two live runs out of one directory.

The system's file lock vanishes with its process, so a killed run blocks nothing. Cluster file
systems may lack that lock or keep it per node, so the owner also writes a heartbeat into the file.
"""

import contextlib
import errno
import itertools
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

LOCK_FILE = ".lock"
HEARTBEAT_SECONDS = 3.0


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Own `folder`, or raise ValueError if a live process does."""
    path, host = folder / LOCK_FILE, f"on {socket.gethostname()}, "
    path.touch()
    with path.open("r+b", buffering=0) as file:
        exclusive = _try_lock(file.fileno())
        owner = file.read().decode(errors="replace")
        unsure = bool(owner) and (exclusive is None or host not in owner)
        if exclusive is False or (unsure and _is_beating(path)):
            raise ValueError(
                f"{folder} is in use by a live run ({owner.partition(',')[0] or 'just starting'}). "
                "Wait for it to end, or choose another directory with --out."
            )
        released = threading.Event()

        def beat(count: int) -> None:
            # A full disk is for the run's own writes to report.
            with contextlib.suppress(OSError):
                file.seek(0)
                file.write(f"process {os.getpid()} {host}beat {count}\n".encode())
                file.truncate()
                os.fsync(file.fileno())

        def keep_beating() -> None:
            for count in itertools.count(1):
                if released.wait(HEARTBEAT_SECONDS):
                    return
                beat(count)

        beat(0)
        heart = threading.Thread(target=keep_beating, daemon=True)
        heart.start()
        try:
            yield
        finally:
            released.set()
            heart.join()
            # The file stays: after removing it, two processes could lock two different files.
            with contextlib.suppress(OSError):
                file.truncate(0)


def _try_lock(descriptor: int) -> bool | None:
    """Whether we got the system's lock; None where there is no such lock."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _is_beating(path: Path) -> bool:
    first = path.read_bytes()
    for _ in range(20):
        time.sleep(HEARTBEAT_SECONDS / 4)
        if path.read_bytes() != first:
            return True
    return False
