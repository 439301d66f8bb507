"""Finding the run file that a command names."""

import operator
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flatray_vmc.run.directory import SETTINGS, STUDY, unless_edited
from flatray_vmc.run.outcomes import BadInput
from flatray_vmc.run.reading import presets
from flatray_vmc.run.reading.settings import Settings, as_tables, read_settings, stages_of
from flatray_vmc.run.reading.text import MAX_BYTES, assign, parse, spelling
from flatray_vmc.storage import CHECKPOINTS, Archive, read_saved


def expanded(name: str) -> Path:
    if (path := os.path.expanduser(name)).startswith("~") and not os.path.exists(path):
        raise BadInput(f"{name} begins with the home of an unknown user. Write out its path.")
    return Path(path)


def read_source(source: str, assignments: Sequence[str]) -> tuple[dict[str, Any], Path]:
    """The tables of a file, a preset or a run directory, and where its run goes by default."""
    file = expanded(source)
    out = Path("runs", file.stem)
    is_run = any((file / name).exists() for name in (SETTINGS, STUDY, *CHECKPOINTS))
    if is_run and source not in presets.names():
        file = file / (STUDY if (file / STUDY).exists() else SETTINGS)
    if file.name in (SETTINGS, STUDY):
        out = file.parent
    if file.name == SETTINGS and not file.exists() and (out.is_dir()):
        # Whoever reads the checkpoint next warns if it is damaged.
        tables = as_tables(saved_settings(*read_saved(out, lambda _: None)))
    elif file.exists() and not file.is_dir():
        try:
            with file.open("rb") as stream:
                tables = parse(stream.read(MAX_BYTES + 1), str(file))
        except OSError as error:
            raise ValueError(f"Cannot read {file}: {error.strerror}.") from error
        except ValueError as error:
            way_out = " Without this file, the run goes on with the settings in its checkpoint."
            raise ValueError(f"{error}{way_out * (file.name == SETTINGS)}") from error
        _anchor_files(tables, file.parent)
    else:
        name = presets.find(source, f"There is no run file or preset {source!r}.")
        tables, out = parse(presets.text(name).encode(), name), Path("runs", name)
    known = _stage_names(tables)
    for assignment in assignments:
        assign(tables, assignment)
    # A slip of the pen would add a stage, after which the file could no longer resume the run.
    if known and (new := [name for name in _stage_names(tables) if name not in known]):
        raise ValueError(
            f"--set names the stage {new[0]!r}, but the run has {', '.join(known)}. Add a new "
            "stage in the file."
        )
    _anchor_files(tables, Path())
    return tables, out


def saved_settings(archive: Archive, origin: Path) -> Settings:
    """Those of a run's state or checkpoint, with the keys that are newer than it filled in."""
    if not {"run", "progress"} <= set(archive.header):
        raise ValueError(
            f"{origin} holds a state but no run file, so its Hamiltonian is unknown. Use Python, "
            "or begin a run from it with start.from and optimize.steps = 0."
        )
    with unless_edited(origin):
        settings, progress = (
            read_settings(as_tables(archive.header["run"])),
            archive.header["progress"],
        )
        ends = [0, *(stage["steps"] for stage in progress.get("stages", [])), progress["step"]]
        if (
            list(map(operator.index, ends)) != sorted(ends)
            or len(ends) > len(stages_of(settings)) + 1
        ):
            raise ValueError("its steps do not fit its stages")
    return settings


def _stage_names(tables: dict[str, Any]) -> list[str]:
    found = (x for name, x in tables.items() if spelling(name) == "stages" and isinstance(x, dict))
    return list(next(found, ()))


def _anchor_files(tables: Any, folder: Path, section: str = "") -> None:
    """Make start.from and optimize.orthogonal_to absolute, as relative to `folder`."""

    def anchored(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(anchored, value))
        is_name = isinstance(value, str) and value and value.lower() not in ("auto",) * is_list
        return os.path.realpath(folder / expanded(value)) if is_name else value

    for key, value in tables.items():
        is_list = (section, spelling(key)) == ("optimize", "orthogonal_to")
        if isinstance(value, dict):
            _anchor_files(value, folder, spelling(key))
        elif is_list or (section, spelling(key)) == ("start", "from"):
            tables[key] = anchored(value)
