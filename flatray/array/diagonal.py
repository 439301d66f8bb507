"""Between spectra and matrices."""

import numpy as np

from flatray.array.classes import FlatArray
from flatray.array.create import from_dense
from flatray.array.spectrum import Spectrum
from flatray.backend import backend_of


def diagonal(x: FlatArray) -> Spectrum:
    """The diagonal of the dense form of a square matrix."""
    if x.ndim != 2 or not x.indices[0].same_space(x.indices[1]):
        raise ValueError(f"A diagonal needs two legs with the same positions, not {x.indices}.")
    backend, size = backend_of(x.matrices), x.shape[0]
    entries = backend.reshape(x.to_dense(), (*x.batch_shape, size * size))
    return Spectrum.from_dense(entries[..., :: size + 1], x.indices[0])


def diag(s: Spectrum, *, fermionic: bool = False) -> FlatArray:
    """The matrix with legs (ket, bra) whose contraction equals `multiply_diagonal`."""
    values = s.to_dense()
    matrix = values[..., None] * backend_of(values).like(np.eye(s.size), values, s.dtype)
    return from_dense(matrix, (s.index, s.index.conj()), fermionic=fermionic, project=True)
