"""What a command prints: results on stdout, progress and warnings on stderr, from rank 0 only."""

import contextlib
import math
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TextIO

from tqdm import tqdm

from flatray_vmc.parallel import world

_SECONDS_BETWEEN_LINES = 30
_SECONDS_BETWEEN_REDRAWS = 0.5


def say(text: str) -> None:
    _write(text, sys.stdout)


def warn(text: object) -> None:
    _write(f"warning: {text}", sys.stderr)


def _write(text: str, stream: TextIO) -> None:
    if world().is_root:
        encoding = stream.encoding or "utf-8"
        # A closed terminal or pipe is no reason to give up a run.
        with contextlib.suppress(OSError):
            tqdm.write(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)
            stream.flush()


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show Python's warnings as one line each, without their source."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: warn(message)
        yield


def _is_interactive() -> bool:
    return world().is_root and sys.stderr.isatty()


@contextlib.contextmanager
def status(text: str) -> Iterator[Callable[[str], None]]:
    """Show `text` and the time spent: in place on a terminal, and as rare lines in a log.

    The function that it gives changes the text. A thread keeps the time, because one piece of
    work can take minutes.
    """
    begun, ended, interactive = time.monotonic(), threading.Event(), _is_interactive()

    def change(new: str) -> None:
        nonlocal text
        text = new

    def line() -> str:
        return f"{text} [{tqdm.format_interval(time.monotonic() - begun)}]"

    def keep_showing() -> None:
        while not ended.wait(_SECONDS_BETWEEN_REDRAWS if interactive else _SECONDS_BETWEEN_LINES):
            if interactive:
                bar.set_description_str(line())
            else:
                _write(line(), sys.stderr)

    with tqdm(desc=line(), bar_format="{desc}", leave=False, disable=not interactive) as bar:
        clock = threading.Thread(target=keep_showing, daemon=True)
        clock.start()
        try:
            yield change
        finally:
            ended.set()
            clock.join()


@contextlib.contextmanager
def step_progress(done: int, steps: int) -> Iterator[Callable[[Any], None]]:
    """A function that shows each step: as a bar on a terminal, and as rare lines in a log."""
    shown, bar = -math.inf, None

    def show(record: Any) -> None:
        nonlocal shown, bar
        energy = f"energy {with_error(record.energy, record.error)}"
        if bar is None:
            # The bar begins after the first step, so that the burn-in stays out of its forecast.
            stack.close()
            bar = tqdm(
                total=steps,
                initial=record.step,
                unit="step",
                postfix=energy,
                dynamic_ncols=True,
                disable=not _is_interactive(),
            )
            stack.enter_context(bar)
        else:
            bar.set_postfix_str(energy, refresh=False)
            bar.update()
        is_due = time.monotonic() - shown > _SECONDS_BETWEEN_LINES or record.step == steps
        if bar.disable and is_due:
            shown = time.monotonic()
            _write(f"step {record.step}/{steps}: {energy}, {record.seconds:.2g} s", sys.stderr)

    with contextlib.ExitStack() as stack:
        stack.enter_context(status(f"taking step {done + 1}" if done else "burn-in and step 1"))
        yield show


def with_error(mean: float, error: float | None) -> str:
    """A value, rounded to two digits of its error."""
    if error is None or not math.isfinite(error):
        return f"{mean:.6f} +/- unknown"
    digits = min(10, max(0, 1 - math.floor(math.log10(error)))) if error > 0 else 6
    return f"{mean:.{digits}f} +/- {error:.{digits}f}"
