"""The files of one run. Only rank 0 uses this."""

import contextlib
import itertools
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
from flatray_vmc.storage.atomic import remove_partial_files
from flatray_vmc.storage.lock import LOCK_FILE, locked

SETTINGS = "resolved.toml"
STUDY = "study.toml"
EVOLUTION = "evolution.npz"
LOG = "log.jsonl"
RESULT = "result.json"
JOURNAL = "journal.npz"
OBSERVABLES_JSON = "observables.json"
OBSERVABLES_CSV = "observables.csv"
ENERGY_PLOT = "energy.png"
PATTERN_PLOT = "pattern.png"

_OF_A_STEP, _OF_A_STAGE = "step-", "stage-"
_FINAL = (STATE_FILE, OBSERVABLES_JSON, OBSERVABLES_CSV, RESULT)
PLOTS = (PATTERN_PLOT, ENERGY_PLOT)


@contextlib.contextmanager
def unless_edited(*files: Path) -> Iterator[None]:
    """Blame these files, which anyone may have changed, if their content makes the block fail."""
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        if isinstance(error, DamagedFileError):
            raise
        where = " or ".join(map(str, files))
        raise DamagedFileError(where, f"{type(error).__name__}: {error}") from error


class RunDirectory:
    """The checkpoint is the one source of truth. Log, settings and result are copies from it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._log = bytearray()
        self._is_ours: Callable[[], bool] = lambda: True

    @contextlib.contextmanager
    def owned(self) -> Iterator[None]:
        is_new = not self.path.exists()
        self._make()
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
            stages = (
                x.name for x in self.path.glob(f"{_OF_A_STAGE}*") if (x / STATE_FILE).exists()
            )
            for name in (RESULT, LOG, SETTINGS, *_FINAL, *PLOTS, *stages):
                if (self.path / name).exists():
                    raise ValueError(
                        f"{self.path} holds {name} but no checkpoint to resume. Choose another "
                        "directory with --out; start.from can begin from a state saved here."
                    )
        elif not ({"run", "progress"} <= set(found[0].header) and "log" in found[0].arrays):
            raise DamagedFileError(found[1], "it is no checkpoint; remove it to use the previous")
        return found

    def set_aside(self, name: str, why: str) -> Path | None:
        """Give a file, if it exists, a name that no other has: `result.edited.json`."""
        file = self.path / name
        if not file.exists():
            return None
        numbers = itertools.chain([""], (f"-{n}" for n in itertools.count(2)))
        names = (file.with_suffix(f".{why}{n}{file.suffix}") for n in numbers)
        return file.replace(next(x for x in names if not x.exists()))

    def resume_from(self, checkpoint: Archive, origin: Path, settings_text: str) -> None:
        """Drop what was written after this checkpoint."""
        # Or the next checkpoint would push the damaged one over the good one.
        if origin.name != CHECKPOINTS[0]:
            self.set_aside(CHECKPOINTS[0], "damaged")
        self._log = bytearray(checkpoint.arrays["log"].tobytes())
        self._refresh(LOG, self._log.decode())
        self._refresh(SETTINGS, settings_text)

    def write_study(self, text: str) -> None:
        self._make()
        self._refresh(STUDY, text)

    def _make(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file. Name a directory with --out.")
        self.path.mkdir(parents=True, exist_ok=True)

    def _refresh(self, name: str, text: str) -> None:
        file = self.path / name
        if not file.exists() or file.read_bytes() != text.encode():
            write_text(file, text)

    def remove_partial_files(self) -> None:
        inner = (x for x in self.path.iterdir() if x.name.startswith((_OF_A_STEP, _OF_A_STAGE)))
        for folder in (self.path, *filter(Path.is_dir, inner)):
            remove_partial_files(folder, of_other_hosts=True)

    def write_checkpoint(self, archive: Archive, settings_text: str) -> None:
        self.require_owner()
        arrays = {**archive.arrays, "log": np.frombuffer(bytes(self._log), np.uint8)}
        Archive(archive.header, arrays).write(*(self.path / name for name in CHECKPOINTS))
        self._refresh(SETTINGS, settings_text)
        self._refresh(LOG, self._log.decode())

    def records(self) -> list[dict[str, Any]]:
        """Of all steps of the run that this launch has taken up."""
        return [json.loads(line) for line in self._log.splitlines()]

    def append_to_log(self, row: Mapping[str, Any]) -> None:
        self.require_owner()
        line = f"{json.dumps(row, allow_nan=False)}\n".encode()
        self._log += line
        with (self.path / LOG).open("ab") as file:
            file.write(line)

    def retire_result(self) -> None:
        """Keep what describes a finished run as `result.previous.json` and so on."""
        is_finished = (self.path / RESULT).exists()
        for file in (self.path / name for name in (*PLOTS, *_FINAL)):
            if is_finished and file.name in _FINAL and file.exists():
                file.replace(file.with_suffix(f".previous{file.suffix}"))
            file.unlink(missing_ok=True)

    def for_measurement(self, measured: Archive, origin: Path) -> "RunDirectory":
        """The run's own observables describe its final state, so any other gets a subdirectory."""
        # The run may have been resumed, or have finished, since `measured` was read.
        with contextlib.suppress(FileNotFoundError, ValueError):
            if origin.name == STATE_FILE and Archive.read(origin).header == measured.header:
                return self
        path = self.path / f"{_OF_A_STEP}{measured.header['progress']['step']}"
        path.mkdir(exist_ok=True)
        return RunDirectory(path)

    def of_stage(self, name: str) -> "RunDirectory":
        return RunDirectory(self.path / f"{_OF_A_STAGE}{name}")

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
        except (ValueError, RecursionError) as error:
            raise DamagedFileError(file, f"{error}; running again restores it") from error

    def read_json(self, name: str) -> dict[str, Any] | None:
        """None if the file is missing or unreadable."""
        try:
            content = json.loads((self.path / name).read_bytes())
        except (FileNotFoundError, ValueError, RecursionError):
            return None
        return content if isinstance(content, dict) else None

    def write_json(self, name: str, content: Mapping[str, Any]) -> None:
        write_text(self.path / name, json.dumps(content, indent=2, allow_nan=False) + "\n")
