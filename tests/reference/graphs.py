"""torch on the CPU as a GPU with CUDA graphs: a replay repeats the kernels, and no Python."""

import contextlib
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.counting import tensors_in
from flatray import replay
from flatray.backend import Place, get_backend

# Those that make the host wait, by torch's notes on CUDA graphs and its sync debug mode.
_WAITING = """
    _local_scalar_dense nonzero masked_select repeat_interleave unique_dim _unique2 equal bincount
    _linalg_check_errors _linalg_svd _linalg_eigh
"""


class _Recording(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.kernels, self.made, self.borrowed = [], set(), {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in _WAITING.split():
            raise RuntimeError(f"{func} is not permitted while capturing")
        found = func(*args, **(kwargs or {}))
        if not func.is_view:
            given = {x.untyped_storage().data_ptr(): x for x in tensors_in(args) if x.ndim}
            self.borrowed |= {at: x for at, x in given.items() if at not in self.made}
            new = [x for x in tensors_in(found) if x.untyped_storage().data_ptr() not in given]
            self.made |= {x.untyped_storage().data_ptr() for x in new}
            self.kernels.append((func, args, kwargs or {}, found))
        return found

    def launch(self):
        with torch.inference_mode():  # A real graph knows no modes.
            for func, args, kwargs, found in self.kernels:
                pairs = zip(tensors_in(found), tensors_in(func(*args, **kwargs)), strict=True)
                for old, new in pairs:
                    old.copy_(new)


def _refuse(*args, **options):
    raise RuntimeError("a copy to or from the host is not permitted while capturing")


@contextlib.contextmanager
def torch_as_gpu():
    """Yields the list of the graphs that get captured."""
    backend, graphs = get_backend("torch"), []

    def capture(run, x):
        expected = run()
        with (
            mock.patch.object(torch, "from_numpy", _refuse),
            mock.patch.object(backend, "to_numpy", _refuse),
            _Recording() as recording,
        ):
            found = run()
        for x in found[0]:  # A capture computes nothing.
            if x.untyped_storage().data_ptr() in recording.made:
                x.detach().fill_(-7)
        graphs.append(recording)
        return expected, found, recording.launch

    with (
        mock.patch.object(Place, "on_cpu", property(lambda place: place.backend == "numpy")),
        mock.patch.object(backend, "captures", lambda x: True),
        mock.patch.object(backend, "capture", capture),
    ):
        try:
            yield graphs
        finally:
            replay.forget()
