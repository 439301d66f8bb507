"""The fit of one gate in quimb's full update. quimb keeps the environments and the sweeps.

Its own fit takes the metric without fermionic signs, inverts it though it is singular, and turns
the bond round under environments that it goes on using.
"""

from collections.abc import Callable, Sequence
from typing import Any

from flatray.interop.overrides.fitting import refit
from flatray.interop.overrides.tensors import weights
from flatray.interop.patching import is_flat, override


def _needs_new_bond(psi: Any, where: Sequence[Any], size: int | None) -> bool:
    """A fit keeps the size of a bond, and cannot fill a position that is zero on either end."""
    if len(where) != 2:
        return False
    ends = [psi[psi.site_tag(site)] for site in where]
    return any(
        t.ind_size(bond) != size or not weights(t, bond).min() > 0
        for bond in ends[0].bonds(ends[1])
        for t in ends
    )


@override("quimb.tensor:FullUpdate.gate", "self", lambda update: is_flat(update._psi))
def gate(original: Callable[..., None], update: Any, G: Any, where: Sequence[Any]) -> None:
    splits = update.fit_strategy != "als" or _needs_new_bond(update._psi, where, update.D)
    original(update, G, where)
    if splits:
        update._maybe_compute_plaquette_envs(force=True)


@override("quimb.tensor.tn2d.tebd:gate_full_update_als", "ket", is_flat)
def fit_gate(
    original: Callable[..., None],
    ket: Any,
    env: Any,
    bra: Any,
    G: Any,
    where: Sequence[Any],
    tags_plq: Sequence[str],
    steps: int,
    tol: float,
    max_bond: int | None,
    optimize: Any = "auto-hq",
    enforce_pos: bool = False,
    pos_smudge: float = 1e-6,
    init_simple_guess: bool = True,
    **idle: Any,
) -> None:
    """Alternating least squares, by the smallest change: the gauge of the environments is kept.

    The `idle` options pick among quimb's solvers and ways of conditioning them; we have one.
    """
    plaquette = ket.select_any(tags_plq)
    target = plaquette.gate(G, where, contract=False).tensors
    if init_simple_guess and _needs_new_bond(ket, where, max_bond):
        plaquette.gate_(G, where, contract="reduce-split", max_bond=max_bond)
    kets, bras = ([tn[tag] for tag in tags_plq] for tn in (ket, bra))
    physical = ket.site_inds

    def improve(i: int) -> float:
        around = [*env.tensors, *bras[:i], *bras[i + 1 :]]
        surroundings = [*around, *kets[:i], *kets[i + 1 :]], [*around, *target]
        return refit(kets[i], bras[i], surroundings, physical, pos_smudge * enforce_pos, optimize)

    for ours, theirs in zip(kets, bras, strict=True):
        theirs.modify(data=ours.conj(output_inds=physical).data)
    for _ in range(steps):
        if sum(improve(i) for i in range(len(kets))) < tol:
            break
