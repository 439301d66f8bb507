"""The evolution on several threads and ranks. As a script, it is the job that the ranks run."""

import subprocess
import sys

import numpy as np
import pytest

from flatray_vmc.parallel import world
from flatray_vmc.physics import Square, hubbard, t_j
from flatray_vmc.start import sharing, update
from flatray_vmc.start.choose import square_topology
from flatray_vmc.start.gates import SplitHamiltonian
from flatray_vmc.start.legs import physical_leg
from flatray_vmc.start.patterns import all_patterns, with_omissions
from tests.vmc.parallel.test_ranks import MPIEXEC, ROOT, needs_mpi

MODELS = {
    "bonds": lambda: t_j(Square((4, 3)), J=0.4, t=np.exp(0.3j), n_up=5, n_down=4),
    "clusters": lambda: hubbard(Square((3, 4)), U=8, t_prime=-0.3, n_up=5, n_down=5),
}
JOB = "tests.vmc.start.test_sharing"
SMALL_PIECE = 200


def evolved(name, threads):
    """All numbers of some starts after two rounds, and of one after a third with larger bonds."""
    H = MODELS[name]()
    terms = SplitHamiltonian(H, square_topology(H.space.lattice.shape))
    patterns = with_omissions(all_patterns(H.space, 2)[:2], terms.kinds)
    bonds = len(terms.graph.bonds)
    starts = update.SimpleUpdate(terms, physical_leg(H.space, 2), patterns, 0, [2] * bonds, threads)
    starts.run([update.Stage(0.1, 2)], lambda: None)
    found = [*starts.state.arrays(0), starts.state.weights]
    starts.keep([1], [4] * bonds)
    starts.run([update.Stage(0.1, 1)], lambda: None)
    return np.concatenate([*found, *starts.state.arrays(0), starts.state.weights], axis=None)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(sharing, "PIECE", SMALL_PIECE)


@pytest.mark.parametrize("name", MODELS)
def test_threads_change_no_bit(name, small_pieces, monkeypatch):
    alone, used, in_shares = evolved(name, 1), set(), sharing.in_shares
    monkeypatch.setattr(sharing, "in_shares", lambda *x: used.add(x[2]) or in_shares(*x))
    np.testing.assert_array_equal(evolved(name, 3), alone)
    assert 3 in used


@needs_mpi
def test_ranks_change_no_bit_and_share_the_work(small_pieces, tmp_path):
    command = [MPIEXEC, "-n", "3", sys.executable, "-m", JOB, str(tmp_path)]
    job = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=180)
    assert job.returncode == 0, job.stderr
    results = [dict(np.load(tmp_path / f"{rank}.npz")) for rank in range(3)]
    for name in MODELS:
        alone = evolved(name, 1)
        for result in results:
            np.testing.assert_array_equal(result[name], alone)
    pieces = [result["pieces"] for result in results]
    assert max(pieces) < 0.6 * sum(pieces)


if __name__ == "__main__":
    done, in_shares = [], sharing.in_shares
    sharing.PIECE = SMALL_PIECE
    sharing.in_shares = lambda *x: done.extend(x[1]) or in_shares(*x)
    found = {name: evolved(name, 1 + world().rank % 2) for name in MODELS}
    np.savez(f"{sys.argv[1]}/{world().rank}.npz", pieces=len(done), **found)
