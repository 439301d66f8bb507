import importlib.util
import os
import re
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest

from flatray_vmc.parallel import LaunchError, Ranks, launch, threads

ROOT = Path(__file__).parents[3]
MPIEXEC = shutil.which("mpiexec", path=str(Path(sys.executable).parent))
needs_mpi = pytest.mark.skipif(
    not (MPIEXEC and importlib.util.find_spec("mpi4py")), reason="needs mpi4py and mpich"
)


def run(ranks, scenario, folder, **variables):
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    env = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    command = [*launcher, sys.executable, "-m", "tests.vmc.parallel.job", scenario, str(folder)]
    env |= {"MPIEXEC_TIMEOUT": "150", **variables}
    return subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=180)


@needs_mpi
@pytest.mark.slow
def test_one_two_and_three_ranks_give_one_result(tmp_path):
    for ranks, scenario in [
        (2, "save,threads,results,together"),
        (1, "results"),
        (3, "results,traffic"),
    ]:
        job = run(ranks, scenario, tmp_path)
        assert job.returncode == 0, job.stderr
    serial = dict(np.load(tmp_path / "1-0.npz"))
    for ranks in (2, 3):
        root, *others = (dict(np.load(tmp_path / f"{ranks}-{r}.npz")) for r in range(ranks))
        for name, expected in serial.items():
            np.testing.assert_allclose(root[name], expected, atol=1e-9, err_msg=name)
            for other in others:
                np.testing.assert_array_equal(other[name], root[name], err_msg=name)
    assert len(np.unique(serial["resumed"][-40:].reshape(10, 4), axis=0)) > 3


@needs_mpi
@pytest.mark.parametrize(
    ("scenario", "message"),
    [("raises", "Rank 1 of 2 failed.*ZeroDivisionError"), ("exits", "Rank 1 exited"), ("dies", "")],
)
def test_one_rank_stopping_ends_the_job(scenario, message, tmp_path):
    job = run(2, scenario, tmp_path)
    assert job.returncode != 0
    assert "TIMED OUT" not in job.stdout + job.stderr
    assert re.search(message, job.stderr, re.DOTALL)


@needs_mpi
def test_a_launcher_of_another_mpi_is_detected(tmp_path):
    job = run(1, "save", tmp_path, OMPI_COMM_WORLD_SIZE="2")
    assert re.search("OMPI_COMM_WORLD_SIZE=2.*MPI sees only one", job.stderr)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("variable", ["PMI_SIZE", "SLURM_STEP_NUM_TASKS", "PMIX_RANK"])
def test_a_launcher_without_mpi4py_is_detected(monkeypatch, variable):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    monkeypatch.delitem(sys.modules, "flatray_vmc.parallel.mpi", raising=False)
    assert launch.launched_ranks.__wrapped__().size == 1
    monkeypatch.setenv(variable, "2")
    with pytest.raises(LaunchError, match=f"{variable}=2.*`mpi` extra"):
        launch.launched_ranks.__wrapped__()
    monkeypatch.setenv("FLATRAY_MPI", "0")
    assert launch.launched_ranks.__wrapped__().size == 1


@pytest.fixture
def mpi(monkeypatch):
    """Rank 0 of two, on a mock of mpi4py."""
    library = MagicMock(THREAD_SINGLE=0, THREAD_SERIALIZED=2, __file__="libmpi")
    library.get_vendor.return_value, library.Query_thread.return_value = ("MPICH", (4, 2, 0)), 3
    comm = library.COMM_WORLD.Dup()
    comm.configure_mock(rank=0, size=2, allgather=lambda x: [x, x], Split_type=lambda _: comm)
    monkeypatch.setitem(sys.modules, "mpi4py", SimpleNamespace(MPI=library))
    spec = importlib.util.find_spec("flatray_vmc.parallel.mpi")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    monkeypatch.setitem(sys.modules, spec.name, module)
    monkeypatch.setattr(module.MPIRanks, "guard", lambda _: None)
    aware = SimpleNamespace(MPIX_Query_cuda_support=lambda: 1)
    monkeypatch.setattr(module, "ctypes", SimpleNamespace(CDLL=lambda _: aware))
    monkeypatch.setattr(launch, "_cap_threads", lambda _: None)
    monkeypatch.setattr(os, "environ", {"PMI_SIZE": "2"})
    return library


@pytest.mark.parametrize(
    ("vendor", "trusted"),
    [
        (("Open MPI", (4, 1, 6)), False),
        (("Open MPI", (5, 0, 0)), True),
        (("MPICH", (4, 0, 0)), True),
    ],
)
def test_an_old_open_mpi_gets_no_buffers_of_a_gpu_unasked(mpi, vendor, trusted):
    mpi.get_vendor.return_value = vendor
    assert launch.launched_ranks.__wrapped__().takes_devices == trusted
    os.environ["FLATRAY_MPI_GPU"] = "1"
    assert launch.launched_ranks.__wrapped__().takes_devices


def test_threads_keep_to_the_level_that_mpi_granted(mpi, monkeypatch):
    mpi.Query_thread.return_value, mpi.Is_thread_main.return_value = 1, False
    job = launch.launched_ranks.__wrapped__()
    assert job.allows_threads
    with pytest.raises(RuntimeError, match="only by the thread"):
        job.barrier()
    mpi.Query_thread.return_value = 0
    with pytest.warns(UserWarning, match="one rank per core"):
        job = launch.launched_ranks.__wrapped__()
    monkeypatch.setattr(launch, "own_cores", lambda: set(range(16)))
    monkeypatch.setattr(os, "cpu_count", lambda: 16)
    monkeypatch.setattr(threads, "world", lambda: job)
    assert launch.available_threads(job) == 1
    used = threads.on_threads(lambda _: threading.get_ident(), range(4), 2)
    assert set(used) == {threading.get_ident()}


@pytest.mark.parametrize("started", [{}, {"cpu": 0}, {"cpu": 0, "cuda": 0}])
def test_a_jax_that_has_already_taken_the_gpus_is_named(mpi, monkeypatch, recwarn, started):
    monkeypatch.setitem(sys.modules, "jax._src.xla_bridge", SimpleNamespace(_backends=started))
    launch.launched_ranks.__wrapped__()
    assert ["PREALLOCATE" in str(x.message) for x in recwarn] == [True] * ("cuda" in started)
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"


def test_jax_lists_its_backends_where_we_look():
    pytest.importorskip("jax").devices()
    assert "cpu" in sys.modules["jax._src.xla_bridge"]._backends


def test_devices_go_round_by_local_rank(monkeypatch):
    monkeypatch.setattr(launch, "world", lambda: SimpleNamespace(local_rank=5, local_size=8))
    monkeypatch.setattr(launch, "get_backend", lambda _: SimpleNamespace(device_count=lambda _: 4))
    names = ["cuda", "cuda:3", "cpu", None]
    assert [launch.local_device("torch", name) for name in names] == ["cuda:1", *names[1:]]


def test_shares_cover_everything_once():
    ranks = Ranks()
    ranks.size = 3
    for total in (0, 2, 10):
        assert [i for rank in range(3) for i in ranks.share(total, rank)] == list(range(total))


def test_only_this_package_imports_mpi():
    files = [
        file for package in ("flatray", "flatray_vmc") for file in (ROOT / package).rglob("*.py")
    ]
    importing = [f.name for f in files if re.search(r"(from|import) mpi4py", f.read_text())]
    assert importing == ["mpi.py"]


@needs_mpi
@pytest.mark.slow
def test_arrays_on_a_device_are_sent_directly_or_through_the_host(tmp_path):
    job = run(2, "devices", tmp_path)
    assert job.returncode == 0, job.stderr
