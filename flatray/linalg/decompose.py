"""QR and SVD of flat arrays."""

from collections.abc import Sequence

from flatray.array.spectrum import Spectrum
from flatray.array.stored import Flat
from flatray.backend import backend_of
from flatray.linalg.split import Split


def qr(x: Flat, *, left: Sequence[int] | None = None) -> tuple[Flat, Flat]:
    """x = Q R, with Q(left axes, bond) an isometry and R(bond, other axes)."""
    split = Split(x, left)
    q, r = backend_of(split.matrices).xp.linalg.qr(split.matrices)
    return split.left(q), split.right(r)


def svd(
    x: Flat, *, left: Sequence[int] | None = None, max_bond: int | None = None
) -> tuple[Flat, Spectrum, Flat]:
    """x = U s Vh, keeping the `max_bond / order` largest values of each sector."""
    split = Split(x, left)
    k = split.rank(max_bond)
    u, s, vh = backend_of(split.matrices).xp.linalg.svd(split.matrices, full_matrices=False)
    return split.left(u[..., :k]), split.spectrum(s[..., :k]), split.right(vh[..., :k, :])
