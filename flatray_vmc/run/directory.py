"""The files of one run. Only rank 0 uses this."""

import contextlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flatray_vmc.run.outcomes import Failed
from flatray_vmc.storage import (
    CHECKPOINTS,
    STATE_FILE,
    Archive,
    DamagedFileError,
    read_newest,
    write_text,
)
from flatray_vmc.storage.atomic import PARTIAL_FILES
from flatray_vmc.storage.lock import LOCK_FILE, locked

SETTINGS = "resolved.toml"
LOG = "log.jsonl"
RESULT = "result.json"
PREVIOUS_RESULT = "result.previous.json"
JOURNAL = "journal.npz"
DAMAGED = "checkpoint.damaged.npz"
OBSERVABLES_JSON = "observables.json"
OBSERVABLES_CSV = "observables.csv"
ENERGY_PLOT = "energy.png"
PATTERN_PLOT = "pattern.png"

_OF_A_STEP = "step-"
_FINAL = (STATE_FILE, OBSERVABLES_JSON, OBSERVABLES_CSV, PATTERN_PLOT, ENERGY_PLOT)


class RunDirectory:
    """The checkpoint is the one source of truth: the log and the settings are copies from it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._log = bytearray()
        self._is_ours: Callable[[], bool] = lambda: True

    @contextlib.contextmanager
    def owned(self) -> Iterator[None]:
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file. Name a directory with --out.")
        is_new = not self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        with locked(self.path) as self._is_ours:
            try:
                yield
            finally:
                # A launch that saved nothing leaves nothing.
                with contextlib.suppress(OSError):
                    if is_new and [file.name for file in self.path.iterdir()] == [LOCK_FILE]:
                        (self.path / LOCK_FILE).unlink()
                        self.path.rmdir()

    def require_owner(self) -> None:
        if not self._is_ours():
            raise Failed(
                f"Another launch took over {self.path} while this one showed no sign of life. "
                "This one ends, and leaves the run to it."
            )

    def read_checkpoint(self, warn: Callable[[str], None]) -> tuple[Archive, Path] | None:
        """The newest intact checkpoint, or None where a new run may begin. Changes nothing."""
        found = read_newest((self.path / name for name in CHECKPOINTS), warn)
        if found is None:
            for name in (RESULT, LOG, SETTINGS, *_FINAL):
                if (self.path / name).exists():
                    raise ValueError(
                        f"{self.path} holds {name} but no checkpoint to resume. Choose another "
                        "directory with --out; start.from can begin from a state saved here."
                    )
        elif not ({"run", "progress"} <= set(found[0].header) and "log" in found[0].arrays):
            raise DamagedFileError(found[1], "it is no checkpoint")
        return found

    def resume_from(self, checkpoint: Archive, origin: Path, settings_text: str) -> None:
        """Drop what was written after this checkpoint."""
        newest = self.path / CHECKPOINTS[0]
        # Or the next checkpoint would push the damaged one over the good one.
        if origin != newest and newest.exists():
            newest.replace(self.path / DAMAGED)
        self._log = bytearray(checkpoint.arrays["log"].tobytes())
        self._refresh(LOG, self._log.decode())
        self._refresh(SETTINGS, settings_text)

    def _refresh(self, name: str, text: str) -> None:
        file = self.path / name
        if not file.exists() or file.read_bytes() != text.encode():
            write_text(file, text)

    def remove_partial_files(self) -> None:
        for file in self.path.glob(PARTIAL_FILES):
            file.unlink(missing_ok=True)

    def write_checkpoint(self, archive: Archive, settings_text: str) -> None:
        self.require_owner()
        arrays = {**archive.arrays, "log": np.frombuffer(bytes(self._log), np.uint8)}
        Archive(archive.header, arrays).write(*(self.path / name for name in CHECKPOINTS))
        self._refresh(SETTINGS, settings_text)
        (self.path / LOG).touch()

    def append_to_log(self, row: Mapping[str, Any]) -> None:
        self.require_owner()
        line = f"{json.dumps(row, allow_nan=False)}\n".encode()
        self._log += line
        with (self.path / LOG).open("ab") as file:
            file.write(line)

    def retire_result(self) -> None:
        """Clear away what describes a final state that is about to change."""
        with contextlib.suppress(FileNotFoundError):
            (self.path / RESULT).replace(self.path / PREVIOUS_RESULT)
        for name in _FINAL:
            (self.path / name).unlink(missing_ok=True)

    def for_measurement(self, measured: Archive, origin: Path) -> "RunDirectory":
        """The run's own observables describe its final state, so any other gets a subdirectory."""
        # The run may have been resumed, or have finished, since `measured` was read.
        with contextlib.suppress(FileNotFoundError):
            if origin.name == STATE_FILE and Archive.read(origin).header == measured.header:
                return self
        path = self.path / f"{_OF_A_STEP}{measured.header['progress']['step']}"
        path.mkdir(exist_ok=True)
        return RunDirectory(path)

    def of_stage(self, name: str) -> "RunDirectory":
        return RunDirectory(self.path / f"stage-{name}")

    def write_state(self, archive: Archive) -> None:
        self.path.mkdir(exist_ok=True)
        archive.write(self.path / STATE_FILE)

    def newest_measurement(self) -> dict[str, Any]:
        """That of the final state, or else of the latest step that has one. Empty if none has."""
        names = [path.name for path in self.path.glob(f"{_OF_A_STEP}[0-9]*") if path.is_dir()]
        names.sort(key=lambda name: (len(name), name), reverse=True)
        found = (self.read_json(f"{name}/{OBSERVABLES_JSON}") for name in [".", *names])
        return next(filter(None, found), {})

    def read_log(self) -> Sequence[dict[str, Any]]:
        """The complete lines; a live run may be writing the last."""
        file = self.path / LOG
        try:
            return [json.loads(line) for line in file.read_bytes().split(b"\n")[:-1]]
        except FileNotFoundError:
            return []
        except ValueError as error:
            raise DamagedFileError(file, f"{error}; running again restores it") from error

    def read_json(self, name: str) -> dict[str, Any] | None:
        """None if the file is missing or unreadable: measuring again restores it."""
        try:
            content = json.loads((self.path / name).read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        return content if isinstance(content, dict) else None

    def write_json(self, name: str, content: Mapping[str, Any]) -> None:
        write_text(self.path / name, json.dumps(content, indent=2, allow_nan=False) + "\n")
