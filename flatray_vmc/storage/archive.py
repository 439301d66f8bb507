"""The container of states and checkpoints: a JSON header and arrays in an uncompressed ZIP file."""

import json
import math
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from flatray_vmc.storage.atomic import replacing

FORMAT = "flatray-vmc"
VERSION = 1

_HEADER = "header.json"
_NUMERIC = "biufc"


class DamagedFileError(ValueError):
    """A file is cut short, altered, or not one of ours."""

    def __init__(self, path: Path | str, cause: object) -> None:
        super().__init__(f"{path} is damaged, or is not a flatray-vmc file ({cause}).")


@dataclass(frozen=True)
class Archive:
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def arrays_in(self, folder: str) -> dict[str, np.ndarray]:
        """The arrays called `folder/name`, by name."""
        prefix = f"{folder}/"
        return {k.removeprefix(prefix): x for k, x in self.arrays.items() if k.startswith(prefix)}

    def write(self, path: Path, previous: Path | None = None) -> None:
        """Replace `path` atomically. Equal archives give equal bytes."""
        for name, array in self.arrays.items():
            if not np.isfinite(array).all():
                raise ValueError(f"{name} holds NaN or infinity, so {path} is left as it was.")
        header = {"format": FORMAT, "version": VERSION, **self.header, "arrays": list(self.arrays)}
        with replacing(path, previous) as file, zipfile.ZipFile(file, "w") as members:
            members.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
            for name, array in self.arrays.items():
                with members.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    npy.write_array(member, np.asarray(array), version=(1, 0), allow_pickle=False)

    @classmethod
    def read(cls, path: Path) -> "Archive":
        """Read and verify a file. Its arrays take no more memory than the file has bytes."""
        with path.open("rb") as file:
            try:
                archive = _read(file, path.stat().st_size)
            except MemoryError:
                raise
            except Exception as error:  # Parsers of damaged bytes fail in many ways.
                raise DamagedFileError(path, error) from error
        if archive.header["version"] != VERSION:
            raise ValueError(
                f"{path} has format version {archive.header['version']!r}, but this flatray reads "
                f"version {VERSION}. Upgrade flatray."
            )
        return archive


def _read(file: BinaryIO, size: int) -> Archive:
    with zipfile.ZipFile(file) as members:
        listed = members.infolist()
        if any(info.compress_type != zipfile.ZIP_STORED for info in listed):
            raise ValueError("it has compressed members")
        if sum(max(info.file_size, info.compress_size) for info in listed) > size:
            raise ValueError("its members are larger than the file")
        header = json.loads(members.read(_HEADER))
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        arrays = {}
        if header["version"] == VERSION:
            for name in dict.fromkeys(header.pop("arrays")):
                info = members.getinfo(f"{name}.npy")
                with members.open(info) as member:
                    arrays[name] = _read_array(name, member, info.file_size)
    return Archive(header, arrays)


def _read_array(name: str, member: IO[bytes], size: int) -> np.ndarray:
    """Reading a member to its last byte makes `zipfile` compare its checksum."""
    npy.read_magic(member)
    shape, _, dtype = npy.read_array_header_1_0(member)
    if dtype.kind not in _NUMERIC:
        raise ValueError(f"{name} holds {dtype} instead of numbers")
    if member.tell() + math.prod(shape) * dtype.itemsize != size:
        raise ValueError(f"{name} claims the shape {shape}, but has {size} bytes")
    member.seek(0)
    array = npy.read_array(member, allow_pickle=False)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return array.astype(dtype.newbyteorder("="), copy=False)
