"""Files that survive crashes and run no code. docs/files.md describes the format."""

from flatray_vmc.storage.archive import Archive, DamagedFileError
from flatray_vmc.storage.atomic import replacing, write_text
from flatray_vmc.storage.states import (
    CHECKPOINTS,
    STATE_FILE,
    load,
    read_newest,
    read_saved,
    save,
    state_archive,
    state_from,
)

__all__ = [
    "CHECKPOINTS",
    "STATE_FILE",
    "Archive",
    "DamagedFileError",
    "load",
    "read_newest",
    "read_saved",
    "replacing",
    "save",
    "state_archive",
    "state_from",
    "write_text",
]
