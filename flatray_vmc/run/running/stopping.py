"""Deciding, on all ranks together, when a run saves and stops."""

import contextlib
import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from typing import Any

import psutil

from flatray_vmc.parallel import world
from flatray_vmc.run.outcomes import Stopped

INTERRUPTED = "Interrupted. A run continues from its last checkpoint."

_SIGNALS = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGBREAK")

_ROOM_FOR_A_PIECE = 1.5
"""A piece may take this many times as long as the one before, and still end within the limit."""


class StopRequests:
    """Signals and the time limit. They are only noted when they come, and read between pieces.

    A piece of work is a step, or a few sweeps or gates of the work before and after the steps.
    """

    def __init__(self, wall_time: float | None = None) -> None:
        self._wall_time, self._asked_at = wall_time, time.monotonic()
        self._piece_seconds: float | None = None
        self._signal: str | None = None
        self._started = time.monotonic() - (time.time() - psutil.Process().create_time())

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        names = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
        numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
        before = {number: signal.signal(number, self._note) for number in numbers}
        try:
            # Schedulers and launchers repeat their signals; only a person's second one is urgent.
            with _counting_ctrl_c() if names and os.isatty(2) else contextlib.nullcontext():
                yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def _note(self, number: int, frame: Any) -> None:
        self._signal = signal.Signals(number).name

    def piece_done(self) -> None:
        """The time limit counts only after the first, so that every launch gets further."""
        self._piece_seconds = time.monotonic() - self._asked_at

    def reason(self) -> str | None:
        """Why to stop now, if any rank has a reason. Collective."""
        own, self._asked_at = self._signal, time.monotonic()
        if own is None and self._wall_time is not None and self._piece_seconds is not None:
            end = self._asked_at + _ROOM_FOR_A_PIECE * self._piece_seconds
            own = "compute.wall_time" if end - self._started > self._wall_time else None
        return next(filter(None, world().collect(own)), None)


@contextlib.contextmanager
def _counting_ctrl_c() -> Iterator[None]:
    """End the process at the second Ctrl-C. Files are written atomically, so any moment will do.

    A thread does it, as Python's own handler waits for a long kernel, and its exit for threads.
    """
    heard, told = socket.socketpair()

    def listen() -> None:
        presses = (x for x in iter(lambda: heard.recv(1), b"") if x[0] == signal.SIGINT)
        if next(presses, None):
            os.write(2, b"\nFinishing this piece of work to save it. Ctrl-C again stops at once.\n")
        if next(presses, None):
            os.write(2, f"\nflatray-vmc: {INTERRUPTED}\n".encode())
            os._exit(Stopped.status)

    told.setblocking(False)
    before, thread = signal.set_wakeup_fd(told.fileno()), threading.Thread(target=listen)
    thread.start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(before)
        told.close()
        thread.join()
        heard.close()
