"""The file that holds unfinished work between two checkpoints; see `sampling/journal.py`."""

import contextlib
import functools
import hashlib
import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from flatray import __version__
from flatray_vmc.parallel import world
from flatray_vmc.run.directory import RunDirectory
from flatray_vmc.run.outcomes import Stopped, on_root
from flatray_vmc.run.reading.settings import Settings
from flatray_vmc.run.reporting import console
from flatray_vmc.run.running.resuming import share_archive, with_effect
from flatray_vmc.run.running.stopping import StopRequests
from flatray_vmc.sampling.journal import Entries, Entry, journaled
from flatray_vmc.storage import Archive

START, BURN_IN, MEASUREMENT = "start state", "burn-in", "measurement"

_UNUSED = {
    START: ("optimize.", "measure."),
    BURN_IN: ("start.", "measure."),
    MEASUREMENT: ("start.", "optimize."),
}
"""The settings that may change without spoiling each kind of work."""


def fingerprint(work: str, settings: Settings) -> str:
    """Of all settings of a stage that bear on `work`."""
    used = {k: x for k, x in with_effect(settings).items() if not k.startswith(_UNUSED[work])}
    text = json.dumps([__version__, _code(), used], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@functools.cache
def _code() -> str:
    """The file holds the variables of loops, which mean nothing to loops that have changed."""
    package = Path(__file__).parents[2]
    files = (x for part in ("start", "sampling", "driver") for x in (package / part).rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(files)))).hexdigest()


class JournalFile:
    def __init__(self, directory: RunDirectory, name: str, stop: StopRequests) -> None:
        self._directory, self._path, self._stop = directory, directory.path / name, stop

    @contextlib.contextmanager
    def keeping(self, work: str, step: int, settings: Settings) -> Iterator[None]:
        """The loops in this block go on from the file, save to it, and obey requests to stop."""
        facts = {"work": work, "step": step, "settings": fingerprint(work, settings)}
        interval, saved_at = settings["compute"]["checkpoint_interval"], time.monotonic()

        def pause(entries: Callable[[], Entries]) -> None:
            nonlocal saved_at
            self._stop.piece_done()
            reason = self._stop.reason()
            if reason or world().broadcast(time.monotonic() - saved_at >= interval):
                found = entries()
                on_root(lambda: self._write(facts, found))
                saved_at = time.monotonic()
            if reason:
                raise Stopped(
                    f"Stopped by {reason}. The {work} so far is saved in {self._directory.path}. "
                    "Run again to continue."
                )

        with journaled(self._entries(facts), pause):
            yield

    def _entries(self, facts: dict[str, Any]) -> Entries:
        if (found := share_archive(lambda: self._read(facts))) is None:
            return {}
        console.say(f"Going on with the saved {facts['work']}.")
        archive = found[0]
        return {
            key: Entry(done, list(archive.arrays_in(key).values()))
            for key, done in archive.header["pieces"].items()
        }

    # The rest runs on rank 0 only.

    def _read(self, facts: dict[str, Any]) -> tuple[Archive, Path] | None:
        again = f"The {facts['work']} begins again."
        try:
            archive = Archive.read(self._path)
        except FileNotFoundError:
            return None
        except ValueError as error:
            console.warn(f"{error} {again}")
            return None
        saved = archive.header.get("journal", {})
        if saved == facts:
            return archive, self._path
        if saved | {"settings": facts["settings"]} == facts:
            console.warn(f"{self._path} was made with other settings, or another flatray. {again}")
        return None

    def _write(self, facts: dict[str, Any], entries: Entries) -> None:
        header = {"journal": facts, "pieces": {key: x.done for key, x in entries.items()}}
        arrays = {f"{key}/{k}": a for key, x in entries.items() for k, a in enumerate(x.arrays)}
        self._directory.require_owner()
        Archive(header, arrays).write(self._path)

    def remove(self) -> None:
        """Once the result of its work is on disk."""
        self._path.unlink(missing_ok=True)
