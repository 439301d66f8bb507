"""The files of a finished run, of which its checkpoint can make the lost and the edited anew."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

from flatray_vmc.run import directory as files
from flatray_vmc.run.directory import RESULT, RunDirectory, unless_edited
from flatray_vmc.run.reading.problem import Problem
from flatray_vmc.run.reporting import results
from flatray_vmc.run.reporting.console import warn
from flatray_vmc.storage import STATE_FILE, Archive, DamagedFileError


def saved_result(directory: RunDirectory, progress: Mapping[str, Any]) -> dict[str, Any] | None:
    """That of a checkpoint's state, if it has been measured."""
    if "result" in progress:
        return progress["result"]
    # Older checkpoints do not hold it.
    result = directory.read_json(RESULT) or {}
    with contextlib.suppress(DamagedFileError), unless_edited():
        results.as_text(result)
        if result["steps"] == progress["step"] and isinstance(result["warnings"], list):
            return result
    return None


def restore(
    directory: RunDirectory, problem: Problem, result: Mapping[str, Any], state: Archive
) -> None:
    """`state` is the final one. No file is overwritten: an edited one is set aside."""

    def has_state() -> bool:
        with contextlib.suppress(FileNotFoundError, ValueError):
            header = Archive.read(directory.path / STATE_FILE).header
            return all(header.get(key) == state.header[key] for key in ("run", "progress"))
        return False

    def renew(name: str, write: Callable[[], None]) -> None:
        aside = directory.set_aside(name, "edited")
        write()
        cause = f"was changed, and is kept as {aside.name}" if aside else "was missing"
        warn(f"{directory.path / name} {cause}. It is restored from the checkpoint.")

    if not has_state():
        renew(STATE_FILE, lambda: directory.write_state(state))
    found = directory.read_json(RESULT) or {}
    if found != found | dict(result):  # Keys that the user has added do no harm.
        renew(RESULT, lambda: directory.write_json(RESULT, result))
    measured = directory.read_json(files.OBSERVABLES_JSON)
    if not (measured and (directory.path / files.OBSERVABLES_CSV).exists()):
        warn(
            f"{files.OBSERVABLES_JSON} or {files.OBSERVABLES_CSV} is missing or damaged. "
            f"`flatray-vmc measure {directory.path}` writes them again."
        )
    for stage in result.get("stages", [])[:-1]:
        if not (file := directory.of_stage(stage["name"]).path / STATE_FILE).exists():
            warn(f"{file} is missing, and the checkpoint does not reach back to it.")
    if not (directory.path / files.ENERGY_PLOT).exists():
        try:
            results.write_plots(directory, problem, result)
        except DamagedFileError as error:
            warn(error)
