"""Saved states come back whole, or not at all."""

import io
import json
import pickle
import shutil
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.lib import format as npy

import flatray_vmc as fv
from flatray.backend import place_of
from flatray_vmc.start import random_peps
from flatray_vmc.states import ANSATZES
from flatray_vmc.storage import DamagedFileError
from tests.vmc.run.support import amplitudes, cli, log

VERSION_1 = Path(__file__).with_name("version-1")
EXPECTED = json.loads((VERSION_1 / "amplitudes.json").read_text())


@pytest.fixture
def psi():
    space = fv.Space(fv.Square((2, 2)), "spinful", n_up=2, n_down=1)
    return random_peps(space, bond_dim=2)


@pytest.fixture
def file(psi, tmp_path):
    fv.save(psi, tmp_path / "psi.npz")
    return tmp_path / "psi.npz"


def rewrite(file, changes, compression=zipfile.ZIP_STORED):
    """Change members, with checksums to match."""
    with zipfile.ZipFile(file) as old:
        members = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(file, "w", compression) as new:
        for name, data in members.items():
            new.writestr(name, changes.get(name, bytes)(data))


def edit_header(file, keys, value):
    def edit(data):
        header = table = json.loads(data)
        *path, last = keys.split(".")
        for key in path:
            table = table[key]
        table[last] = value
        return json.dumps(header)

    rewrite(file, {"header.json": edit})


class Fields(fv.State):
    """The class of the saved file `own.npz`."""

    def log_amplitude(self, configs):
        return (-1.0) ** configs[:, self.site], configs @ (self.factors * self.parameters)


def test_version_1_has_every_ansatz():
    found = {fv.load(VERSION_1 / f"{name}.npz").ansatz for name in EXPECTED}
    assert found == {*ANSATZES, "jastrow", "symmetrized", "lanczos", "own:Fields"}


@pytest.mark.parametrize("name", EXPECTED)
def test_files_of_version_1_keep_their_amplitudes(name, tmp_path):
    configs = np.array([list(map(int, config)) for config in EXPECTED[name]])
    expected = [complex(value) for value in EXPECTED[name].values()]
    psi = fv.load(VERSION_1 / f"{name}.npz")
    np.testing.assert_allclose(amplitudes(psi, configs), expected, rtol=1e-8)
    fv.save(psi, tmp_path / "again")
    np.testing.assert_array_equal(
        amplitudes(fv.load(tmp_path / "again"), configs), amplitudes(psi, configs)
    )


def test_a_checkpoint_of_version_1_resumes(tmp_path):
    shutil.copytree(VERSION_1 / "run", tmp_path, dirs_exist_ok=True)
    np.testing.assert_allclose(
        amplitudes(fv.load(tmp_path))[:2], [1.2041634204e-02, -3.7390805328e-03], rtol=1e-8
    )
    outcome = cli("run", tmp_path, "--set", "optimize.steps=3")
    assert outcome.status == 0 and "after step 2" in outcome.out, outcome.err
    assert [row["step"] for row in log(tmp_path)] == [1, 2, 3]
    assert log(tmp_path)[1]["energy"] == -1.9279444660355287


def test_loading_onto_any_backend_and_precision(psi, file, backend, tmp_path):
    loaded = fv.load(file, backend=backend)
    assert (place_of(loaded.parameters).backend, place_of(loaded.parameters).dtype) == (
        backend,
        "float32",
    )
    fv.save(loaded, tmp_path / "again.npz")
    assert (tmp_path / "again.npz").read_bytes() == file.read_bytes()
    wide = fv.load(file, dtype="complex128")
    assert wide.parameters.dtype == np.complex128
    np.testing.assert_array_equal(wide.parameters, psi.parameters)


def test_imaginary_parts_are_not_dropped():
    with pytest.raises(ValueError, match="imaginary"):
        fv.load(VERSION_1 / "complex-z3.npz", dtype="float64")


def test_numpy_alone_reads_a_file(psi, file):
    with np.load(file, allow_pickle=False) as members:
        assert json.loads(members["header.json"])["version"] == 1
        np.testing.assert_array_equal(members["state/parameters"], psi.parameters)


def test_no_changed_or_missing_byte_changes_the_state(psi, file):
    data, refused = file.read_bytes(), 0
    for k in range(0, len(data), 3):
        file.write_bytes(data[:k] + bytes([data[k] ^ 1 << k % 8]) + data[k + 1 :])
        try:
            loaded = fv.load(file)
        except DamagedFileError as error:
            refused += str(file) in str(error)
        else:
            np.testing.assert_equal(loaded.to_record(), psi.to_record())
            assert loaded.space == psi.space
        file.write_bytes(data[:k])
        with pytest.raises(DamagedFileError):
            fv.load(file)
    assert refused > len(data) / 3 * 0.8


def array_header(dtype, shape):
    stream = io.BytesIO()
    npy.write_array_header_1_0(stream, {"descr": dtype, "fortran_order": False, "shape": shape})
    return stream.getvalue()


def test_loading_runs_no_code(file, tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    trap = array_header("|O", (1,)) + pickle.dumps(Trap())
    rewrite(file, {"state/parameters.npy": lambda _: trap})
    with pytest.raises(DamagedFileError, match="instead of numbers"):
        fv.load(file)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda f: rewrite(f, {"state/parameters.npy": lambda _: array_header("<f8", (10**8,))}),
        lambda f: rewrite(f, {"header.json": lambda x: x + b" " * 10**7}, zipfile.ZIP_DEFLATED),
        lambda f: edit_header(f, "state.space.lattice.shape", [10**5, 10**5]),
        lambda f: edit_header(
            f,
            "state.settings.bonds",
            [[1, 1, 4000, 4000], [4000, 1, 1, 4000], [1, 4000, 4000, 1], [4000, 4000, 1, 1]],
        ),
        lambda f: edit_header(f, "state.settings.order", 10**7),
        lambda f: edit_header(f, "state.settings", {}),
    ],
    ids=["array", "compressed", "lattice", "bonds", "order", "nothing"],
)
def test_sizes_are_checked_before_allocating(file, spoil):
    spoil(file)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"psi\.npz"):
            fv.load(file)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("key", "value"), [("version", 2), ("state.ansatz", "mera")])
def test_a_file_from_the_future_says_so(file, key, value):
    edit_header(file, key, value)
    with pytest.raises(ValueError, match=rf"{value}.*Upgrade"):
        fv.load(file)


def test_a_failed_save_keeps_the_old_file(psi, file):
    before = file.read_bytes()
    with pytest.raises(ValueError, match="NaN"):
        fv.save(psi.with_parameters(psi.parameters * np.nan), file)
    with pytest.raises(ValueError, match="is a directory"):
        fv.save(psi, file.parent)
    assert (list(file.parent.iterdir()), file.read_bytes()) == ([file], before)


def test_a_directory_falls_back_on_an_older_file_with_a_warning(psi, file, tmp_path):
    with pytest.raises(FileNotFoundError, match="no saved state"):
        fv.load(tmp_path)
    file.rename(tmp_path / "checkpoint.previous.npz")
    (tmp_path / "checkpoint.npz").write_bytes(b"PK")
    with pytest.warns(UserWarning, match=r"checkpoint\.npz is damaged") as caught:
        np.testing.assert_array_equal(fv.load(tmp_path).parameters, psi.parameters)
    assert caught[0].filename == __file__
