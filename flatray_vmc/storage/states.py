"""Saving and loading a state of any ansatz."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from flatray.backend import Place
from flatray_vmc.parallel import local_device, world
from flatray_vmc.physics import Space
from flatray_vmc.physics.lattice import lattice_from_dict
from flatray_vmc.states import State
from flatray_vmc.storage.archive import Archive, DamagedFileError
from flatray_vmc.storage.atomic import remove_partial_files
from flatray_vmc.wavefunction.attributes import ATTRIBUTE
from flatray_vmc.wrappers.base import recorded, restored

STATE_FILE = "state.npz"
CHECKPOINTS = ("checkpoint.npz", "checkpoint.previous.npz")


def save(psi: State, path: str | os.PathLike[str]) -> None:
    """Write a state to the file `path`, atomically. Under MPI all ranks call it; rank 0 writes."""
    if isinstance(psi, str | os.PathLike):
        raise TypeError(f"The state comes first: save(psi, {str(psi)!r}).")
    ranks = world()
    if ranks.is_root:
        file = Path(path).expanduser()
        if file.is_dir():
            raise ValueError(f"{file} is a directory. Name a file, such as {file / STATE_FILE}.")
        file.parent.mkdir(parents=True, exist_ok=True)
        remove_partial_files(file.parent)
        state_archive(psi).write(file)
    ranks.barrier()


def load(
    path: str | os.PathLike[str],
    *,
    backend: str = "numpy",
    dtype: str | None = None,
    device: Any = None,
) -> State:
    """The state in a file, or the newest one in a run directory.

    `dtype` defaults to the saved one. A damaged file in a run directory gives a warning, and the
    next older one is used.
    """
    found = read_saved(Path(path).expanduser(), lambda text: warnings.warn(text, stacklevel=5))
    return state_from(*found, backend=backend, dtype=dtype, device=device)


def read_saved(source: Path, warn: Callable[[str], None]) -> tuple[Archive, Path]:
    """The archive at `source`, or the newest one in that directory, with its file."""
    files = [source / name for name in (STATE_FILE, *CHECKPOINTS)] if source.is_dir() else [source]
    if (found := read_newest(files, warn)) is None:
        raise FileNotFoundError(
            f"There is no saved state at {source}. Name a run's directory or a saved file."
        )
    return found


def read_newest(files: Iterable[Path], warn: Callable[[str], None]) -> tuple[Archive, Path] | None:
    """The first of `files` that is intact, or None if none of them exists."""
    faults: list[DamagedFileError] = []
    for file in files:
        try:
            archive = Archive.read(file)
        except FileNotFoundError:
            continue
        except DamagedFileError as fault:
            faults.append(fault)
            continue
        for damaged in faults:
            warn(f"{damaged} Using {file} instead.")
        return archive, file
    if faults:
        faults[0].args = (
            " ".join([*map(str, faults), "Restore a copy, or start anew elsewhere."]),
        )
        raise faults[0]
    return None


def state_archive(psi: State) -> Archive:
    saved, arrays = recorded(psi)
    numbers = [x for name, x in arrays.items() if not name.startswith(ATTRIBUTE)]
    description = {
        **saved,
        "dtype": np.result_type(*(x for x in numbers if x.dtype.kind in "fc")).name,
        "space": psi.space.to_dict(),
    }
    return Archive({"state": description}, {f"state/{name}": x for name, x in arrays.items()})


def state_from(
    archive: Archive, origin: Path, *, backend: str, dtype: str | None, device: Any
) -> State:
    """The state in an archive that was read from `origin`."""
    arrays = archive.arrays_in("state")
    try:
        saved = archive.header["state"]
        place = Place(backend, dtype or saved["dtype"], local_device(backend, device))
        sites = lattice_from_dict(saved["space"]["lattice"]).n_sites
        if sites > sum(x.size for x in arrays.values()):
            raise ValueError(f"It claims {sites} sites, but holds fewer numbers than that.")
        return restored(saved, Space.from_dict(saved["space"]), arrays, place)
    except ValueError as error:
        raise ValueError(f"Cannot load {origin}. {error}") from error
    except (LookupError, TypeError) as error:
        raise DamagedFileError(origin, f"{type(error).__name__}: {error}") from error
