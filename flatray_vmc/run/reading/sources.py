"""Finding the run file that a command names."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flatray_vmc.run.directory import SETTINGS
from flatray_vmc.run.reading import presets
from flatray_vmc.run.reading.text import MAX_BYTES, assign, parse, spelling


def read_source(source: str, assignments: Sequence[str]) -> tuple[dict[str, Any], Path]:
    """The tables of a file, a preset or a run directory, and where its run goes by default."""
    file = Path(source).expanduser()
    out = Path("runs", file.stem)
    if file.is_dir() and (file / SETTINGS).exists() and source not in presets.names():
        file = file / SETTINGS
    if file.name == SETTINGS:
        out = file.parent
    if file.exists() and not file.is_dir():
        try:
            with file.open("rb") as stream:
                tables = parse(stream.read(MAX_BYTES + 1), str(file))
        except OSError as error:
            raise ValueError(f"Cannot read {file}: {error.strerror}.") from error
        _anchor_start(tables, file.parent)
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
    _anchor_start(tables, Path())
    return tables, out


def _stage_names(tables: dict[str, Any]) -> list[str]:
    found = (x for name, x in tables.items() if spelling(name) == "stages" and isinstance(x, dict))
    return list(next(found, ()))


def _anchor_start(tables: dict[str, Any], folder: Path) -> None:
    """Make start.from absolute, taking it to be relative to `folder`."""
    for name, table in tables.items():
        if spelling(name) == "start" and isinstance(table, dict):
            for key, value in table.items():
                if spelling(key) == "from" and isinstance(value, str) and value:
                    table[key] = str((folder / Path(value).expanduser()).resolve())
