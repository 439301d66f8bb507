"""Between quimb networks and the site tensors of a PEPS. The numbers pass through the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import flatray as fr
from flatray.backend import Place, to_numpy
from flatray.interop.square import SquareNetwork, square_network, square_tensors
from flatray_vmc.physics import Space, Square
from flatray_vmc.physics.local import LOCAL_SPACES, LocalSpace

STATES = {
    "spinful": ("empty", "up", "down", "both"),
    "t-j": ("empty", "up", "down"),
    "spinless": ("empty", "occupied"),
    "spin": ("up", "down"),
}
"""The names of our local states, in order; "both" is c†_up c†_down |0>."""


class Basis(NamedTuple):
    """Position i of a network's physical leg is `signs[i]` times our local state `states[i]`."""

    local: LocalSpace
    states: np.ndarray
    signs: np.ndarray


def _parsed(names: Any) -> Basis:
    listed = [] if isinstance(names, str) else [str(name) for name in names]
    plain = [name.removeprefix("-") for name in listed]
    for local, ours in STATES.items():
        if sorted(plain) == sorted(ours):
            signs = [-1.0 if name.startswith("-") else 1.0 for name in listed]
            return Basis(LOCAL_SPACES[local], np.array([*map(ours.index, plain)]), np.array(signs))
    raise ValueError(
        f"Unknown basis {names!r}. Give 'symmray', 'flatray', or the state at each position, with "
        f"an optional minus sign: an order of one of {', '.join(map(str, STATES.values()))}."
    )


_SYMMRAY_Z2 = ("empty", "both", "up", "down")
"""symmray's Z2 site, sorted by charge.

symmray defines "both" as c†_down c†_up |0>, but its operators also take the sites in reverse order.
Together that reverses all creation operators, which is one sign for each particle number.
"""


def _recognised(basis: str, network: SquareNetwork) -> Basis:
    """The local space that the physical legs stand for, where only one can be meant."""
    first = network.tensors[0]
    legs = {tuple(x.indices[4].charges.tolist()) for x in network.tensors}
    if len(legs) == 1 and network.standard:
        (charges,) = legs
        if first.fermionic and charges == (0, 0, 1, 1) and basis == "symmray":
            return _parsed(_SYMMRAY_Z2)
        for name, local in LOCAL_SPACES.items():
            counted = local.occupations if local.fermionic else local.down
            if local.fermionic == first.fermionic and charges == tuple(
                n % first.order for n in counted
            ):
                return _parsed(STATES[name])
    raise ValueError(
        f"Cannot tell which states the physical legs hold: they have fermionic={first.fermionic} "
        f"and the Z{first.order} charges {sorted(legs)}. Name the state at each position, as in "
        "basis=['empty', 'up', 'down'] or basis=['empty', '-both', 'up', 'down']."
    )


def _guessed_numbers(local: LocalSpace, tensors: Sequence[fr.FlatArray], n: int | None) -> Any:
    """The sector nearest to half filling and no magnetisation that has the tensors' charge."""
    sites, g, total = len(tensors), tensors[0].order, sum(x.charge for x in tensors)
    charges = [x.indices[4].charges for x in tensors]
    if not local.fermionic and g == 1:
        return {}
    most = sites * max(local.occupations)
    half = sites if local.has_spin and local.fermionic else sites // 2
    for count in sorted(range(most + 1), key=lambda k: abs(k - half)) if n is None else [n]:
        if not local.fermionic:
            numbers = {"n_up": sites - count}
        elif local.has_spin:
            numbers = {"n_up": count - count // 2, "n_down": count // 2}
        else:
            numbers = {"n": count}
        config = Space(Square((1, sites)), local, **numbers).random(np.zeros((1, sites)))[0]
        if (sum(q[state] for q, state in zip(charges, config, strict=True)) - total) % g == 0:
            break
    return numbers


def _in_basis(x: fr.FlatArray, states: np.ndarray, signs: np.ndarray, label: Any) -> fr.FlatArray:
    """The tensor whose position i of the last leg is `signs[i]` times position `states[i]`."""
    leg = fr.Index.from_charges(x.indices[-1].charges[states], x.order)
    return fr.from_dense(
        to_numpy(x.to_dense())[..., states] * signs.astype(x.dtype),
        (*x.indices[:-1], leg),
        charge=x.charge,
        fermionic=x.fermionic,
        label=label,
    )


class Converted(NamedTuple):
    space: Space
    tensors: list[fr.FlatArray]
    guessed: bool
    """Whether neither the caller nor the network fixed the particle numbers."""


def from_quimb(
    tn: Any,
    *,
    basis: str | Sequence[str] = "symmray",
    order: int | None = None,
    backend: str = "numpy",
    dtype: str | None = None,
    device: Any = None,
    n_up: int | None = None,
    n_down: int | None = None,
    n: int | None = None,
) -> Converted:
    """The space and the site tensors of a quimb state on an open square lattice.

    `basis` names the state at each position of a physical leg, as in ["empty", "-both", "up",
    "down"]. "symmray" reads symmray's sites and those of flatray's builders; "flatray" only the
    order of our configurations. `order` is the g to which symmray's charges are reduced.
    Without particle numbers, those of a U(1) network are used, or else those nearest half filling.
    """
    named = isinstance(basis, str) and basis in ("symmray", "flatray")
    given = None if named else _parsed(basis)
    network = square_tensors(tn, order, by_charge=named and basis == "symmray")
    local, states, signs = given or _recognised(str(basis), network)
    tensors = []
    for site, x in enumerate(network.tensors):
        if x.shape[4] != local.dim:
            raise ValueError(
                f"The basis {basis!r} has {local.dim} states, but the physical leg of site "
                f"{divmod(site, network.shape[1])} has {x.shape[4]}."
            )
        inverse = np.argsort(states)
        tensors.append(_in_basis(x, inverse, signs[inverse], site))

    numbers = {k: v for k, v in {"n_up": n_up, "n_down": n_down, "n": n}.items() if v is not None}
    conserved = network.conserved if basis == "symmray" else None
    fixed = isinstance(conserved, tuple) and local.name == "spinful"
    guessed = not numbers and not fixed
    if not numbers and isinstance(conserved, tuple) and fixed:
        numbers = {"n_up": conserved[1], "n_down": conserved[0]}
    elif not numbers:
        numbers = _guessed_numbers(local, tensors, conserved if type(conserved) is int else None)
    space = Space(Square(network.shape), local, **numbers)
    _check_conserved(space, conserved)
    place = Place(backend, dtype or np.result_type(*(x.dtype for x in tensors)).name, device)
    return Converted(space, [x.to(place.backend, place.dtype, device) for x in tensors], guessed)


def _check_conserved(space: Space, conserved: Any) -> None:
    """A U(1) network has no weight outside its own sector, though its Z2 charge allows some."""
    if conserved is None or not space.counts:
        return
    config, local = space.random(np.zeros((1, space.n_sites)))[0], space.local
    up, down = (int(np.take(each, config).sum()) for each in (local.up, local.down))
    if isinstance(conserved, tuple):
        fits = up + down == sum(conserved) and (len(space.counts) == 1 or (down, up) == conserved)
    else:
        fits = conserved == (up + down if local.fermionic else down)
    if not fits:
        raise ValueError(
            f"The network has the total charge {conserved}, so its amplitudes in {space} are all "
            "zero. Leave the particle numbers out, or give the network's."
        )


def to_quimb(
    space: Space, tensors: Sequence[fr.FlatArray], basis: str | Sequence[str] = "flatray"
) -> Any:
    """A quimb `PEPS` of flat arrays, on the backend of the tensors."""
    named = isinstance(basis, str) and basis in ("symmray", "flatray")
    ours = STATES[space.local.name]
    by_charge = basis == "symmray" and len(ours) == 4 and tensors[0].order == 2
    local, states, signs = _parsed(_SYMMRAY_Z2 if by_charge else ours if named else basis)
    if local != space.local or not isinstance(space.lattice, Square):
        raise ValueError(
            f"The basis {basis!r} is for {local.name} sites, but the state has {space}."
        )
    shape = space.lattice.shape
    arrays = [
        _in_basis(x, states, signs, divmod(site, shape[1])).to(x.backend, device=x.device)
        for site, x in enumerate(tensors)
    ]
    return square_network(shape, arrays)
