"""Deciding, on all ranks together, when a run saves and stops."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import psutil

from flatray_vmc.parallel import world

_SIGNALS = ("SIGINT", "SIGTERM", "SIGUSR1")


class StopRequests:
    """Signals and the time limit. They are only noted when they come, and read between steps."""

    def __init__(self) -> None:
        self._signal: str | None = None
        self._started = time.monotonic() - (time.time() - psutil.Process().create_time())

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        names = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
        numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
        before = {number: signal.signal(number, self._note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def _note(self, number: int, frame: Any) -> None:
        name = signal.Signals(number).name
        # Schedulers and launchers repeat their signals; only a person's second Ctrl-C is urgent.
        if name == "SIGINT" and os.isatty(2):
            if self._signal == name:
                raise KeyboardInterrupt
            os.write(2, b"\nFinishing this step to save it. Ctrl-C again stops at once.\n")
        self._signal = name

    def reason(self, wall_time: float | None = None, seconds_needed: float = 0.0) -> str | None:
        """Why to stop now, if any rank has a reason. Collective."""
        own = self._signal
        elapsed = time.monotonic() - self._started
        if own is None and wall_time is not None and elapsed + seconds_needed > wall_time:
            own = "compute.wall_time"
        return next(filter(None, world().collect(own)), None)
