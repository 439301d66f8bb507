"""The sweep of quimb's DMRG. quimb keeps the schedule, the stopping rule and the results.

Its own sweep hands the local problem to SciPy, and gets back a dense vector with no charges.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from flatray.array.arithmetic import aligned
from flatray.array.classes import FlatArray
from flatray.array.spectrum import multiply_diagonal
from flatray.backend import backend_of, to_numpy
from flatray.interop.overrides.exponents import unscaled
from flatray.interop.overrides.operators import takes_kets_above, toggled
from flatray.interop.overrides.tensors import as_positive
from flatray.interop.patching import is_flat, override
from flatray.linalg.lanczos import extreme_eigenpair
from flatray.linalg.stacks import epsilon


@override("quimb.tensor:DMRG.__init__", "ham", is_flat)
def start(
    original: Callable[..., None],
    dmrg: Any,
    ham: Any,
    bond_dims: Any,
    cutoffs: Any = 1e-9,
    bsz: int = 2,
    which: str = "SA",
    p0: Any = None,
) -> None:
    if p0 is None or not is_flat(p0):
        raise ValueError(
            "DMRG keeps the charge of its first state, and quimb would make a dense one. Pass "
            "`p0=flatray.random_mps(length, bond_dim, site=..., charge=...)`."
        )
    if ham.cyclic or p0.cyclic or any(x.batch_shape for x in (*ham.arrays, *p0.arrays)):
        raise ValueError(
            "DMRG on flat arrays needs an open MPS and MPO without batch axes. For a ring, give "
            "`flatray.mpo_from_terms` the bond (0, length - 1) as one more term."
        )
    if which not in ("SA", "LA"):
        raise ValueError(f"DMRG on flat arrays takes which='SA' or 'LA', not {which!r}.")
    p0 = p0.copy()
    p0.exponent = 0.0
    # quimb joins the ket to the upper legs, though `apply` joins it to the lower ones.
    ham = ham if takes_kets_above(ham) else ham.partial_transpose(ham.sites)
    original(dmrg, unscaled(toggled(ham)), bond_dims, cutoffs, bsz, which, p0)


class _Chain:
    """quimb's ket, operator and bra as lists of tensors, in the order of one sweep."""

    def __init__(self, dmrg: Any, sites: Sequence[int]) -> None:
        self.kets, self.operators, self.bras = (
            [tn[tn.site_tag(i)] for i in sites] for tn in (dmrg._k, dmrg.ham, dmrg._b)
        )
        self.physical = [dmrg._k.site_ind(i) for i in sites]
        self.ket_names = {
            theirs: ours
            for ket, bra in zip(self.kets, self.bras, strict=True)
            for ours, theirs in zip(ket.inds, bra.inds, strict=True)
        }

    def put(self, i: int, t: Any) -> None:
        ket = self.kets[i]
        ket.modify(data=t.transpose(*ket.inds).data.with_label(ket.data.label))
        self.bras[i].modify(data=ket.conj(output_inds=[self.physical[i]]).data)

    def pass_on(self, i: int, t: Any, **truncation: Any) -> Any:
        """Make site i the isometry of `t`, and return the rest.

        Directions of no weight are zeroed: on a leg with padding they may not exist at all.
        """
        (bond,) = self.kets[i].bonds(self.kets[i + 1])
        own = [name for name in self.kets[i].inds if name != bond]
        others = [name for name in t.inds if name not in own]
        u, s, vh = t.split(own, right_inds=others, absorb=None, get="arrays", **truncation)
        xp = backend_of(s.blocks).xp
        used = s.blocks > 16 * epsilon(s.blocks) * xp.max(s.blocks)
        mask = s.with_blocks(xp.astype(used, s.blocks.dtype))
        self.put(i, type(t)(multiply_diagonal(u, mask, -1), [*own, bond]))
        return type(t)(multiply_diagonal(vh, s * mask, 0), ["__new__", *others])

    def move_centre(self, i: int, t: Any) -> None:
        """Put the one-site tensor `t` at site i, and its weight on the next site."""
        self.put_next(i, self.pass_on(i, t, cutoff=0.0) @ self.kets[i + 1])

    def put_next(self, i: int, rest: Any) -> None:
        (bond,) = self.kets[i].bonds(self.kets[i + 1])
        self.put(i + 1, rest.reindex({"__new__": bond}))

    def absorbed(self, environment: list[Any], i: int) -> list[Any]:
        """An environment, which is one tensor or none, with one more site."""
        return [_product(self.kets[i], *environment, self.operators[i], self.bras[i])]

    def optimised(
        self, centre: Any, surroundings: list[Any], lowest: bool, tolerance: float
    ) -> tuple[float, Any]:
        """The extreme eigenvalue and eigenvector of the effective Hamiltonian."""
        x: FlatArray = centre.data
        x = x.astype(np.result_type(x.dtype, *(t.dtype for t in surroundings)).name)

        def apply(matrices: Any) -> Any:
            image = _product(type(centre)(x.with_matrices(matrices), centre.inds), *surroundings)
            image = image.reindex(self.ket_names).transpose(*centre.inds)
            return aligned(x, as_positive(image, self.physical).data)

        value, matrices = extreme_eigenpair(apply, x.matrices, lowest, tolerance)
        return value, type(centre)(x.with_matrices(matrices), centre.inds)


def _product(first: Any, *others: Any) -> Any:
    for t in others:
        first = first @ t
    return first


@override("quimb.tensor:DMRG.sweep", "self", lambda dmrg: is_flat(dmrg.ham))
def sweep(
    original: Callable[..., Any],
    dmrg: Any,
    direction: str,
    canonize: bool = True,
    verbosity: int = 0,
    **truncation: Any,
) -> float:
    """It always canonises first, which costs little beside the sweep."""
    sites, width = range(dmrg.L)[:: {"R": 1, "L": -1}[direction]], dmrg.bsz
    # The pass towards site 0 also gathers the dummy modes there.
    for order in [sites[::-1]] if direction == "R" else [sites, sites[::-1]]:
        chain = _Chain(dmrg, order)
        for i in range(dmrg.L - 1):
            chain.move_centre(i, chain.kets[i])
    chain = _Chain(dmrg, sites)
    ahead: list[list[Any]] = [[]]
    for i in reversed(range(width, dmrg.L)):
        ahead.append(chain.absorbed(ahead[-1], i))

    behind: list[Any] = []
    local, total = [], []
    for i in range(dmrg.L - width + 1):
        surroundings = [*behind, *chain.operators[i : i + width], *ahead[-1 - i]]
        value, centre = chain.optimised(
            _product(*chain.kets[i : i + width]),
            surroundings,
            dmrg.which == "SA",
            dmrg.opts["local_eig_tol"],
        )
        local.append(value)
        if i + 1 == dmrg.L:
            chain.put(i, centre)
            total.append(value)
            break
        if width == 1:
            chain.move_centre(i, centre)
        else:
            rest = chain.pass_on(i, centre, **truncation)
            chain.put_next(i, rest / rest.norm())
        behind = chain.absorbed(behind, i)
        if width == 2:
            value = to_numpy(_product(*chain.absorbed(behind, i + 1), *ahead[-1 - i])).item().real
        total.append(value)
    dmrg.local_energies.append(tuple(local))
    dmrg.total_energies.append(tuple(total))
    return total[-1]
