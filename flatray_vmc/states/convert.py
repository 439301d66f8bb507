"""Between quimb networks and the site tensors of a state. The numbers pass through the host."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import flatray as fr
from flatray.backend import Place, to_numpy
from flatray.interop.builders import graph_network
from flatray.interop.scale import with_unit_tensors
from flatray.interop.square import SquareNetwork, square_network, square_tensors
from flatray.sites import Site, as_site
from flatray_vmc.physics import Space, Square
from flatray_vmc.physics.lattice import layout_of, per_site
from flatray_vmc.wavefunction.subclasses import overrides

_RECOGNISED = tuple(map(as_site, ("spinful", "t-j", "spinless", "spin")))
"""The sites that their charges, or the names of their states, give away."""


class Basis(NamedTuple):
    """Position i of a network's physical leg is `signs[i]` times our local state `states[i]`."""

    local: Site
    states: np.ndarray
    signs: np.ndarray


def _parsed(names: Any, choices: Sequence[Site] = _RECOGNISED) -> Basis:
    listed = [] if isinstance(names, str) else [str(name) for name in names]
    for local in choices:
        plain = [name if name in local.states else name.removeprefix("-") for name in listed]
        if sorted(plain) == sorted(local.states):
            signs = np.where(np.equal(plain, listed), 1.0, -1.0)
            return Basis(local, np.array([*map(local.states.index, plain)]), signs)
    raise ValueError(
        f"Unknown basis {names!r}. Give 'symmray', 'flatray', or the state at each position, with "
        f"an optional minus sign: an order of one of {', '.join(str(x.states) for x in choices)}."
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
        for local in _RECOGNISED:
            ours = tuple(local.leg(first.order).charges)
            if local.fermionic == first.fermionic and charges == ours:
                return _parsed(local.states)
    raise ValueError(
        f"Cannot tell which states the physical legs hold: they have fermionic={first.fermionic} "
        f"and the Z{first.order} charges {sorted(legs)}. Name the state at each position, as in "
        "basis=['empty', 'up', 'down'] or basis=['empty', '-both', 'up', 'down']; or name the "
        "site, as in local='spin-1'."
    )


def _guessed_numbers(local: Site, tensors: Sequence[fr.FlatArray], n: int | None) -> Any:
    """The sector nearest to half filling and no magnetisation that has the tensors' charge."""
    sites, g, total = len(tensors), tensors[0].order, sum(x.charge for x in tensors)
    charges = [x.indices[4].charges for x in tensors]
    if not local.fermionic and g == 1:
        return {}
    most = sites * max(local.charges())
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
    local: Any = None,
    **numbers: int | None,
) -> Converted:
    """The space and the site tensors of a quimb state on an open square lattice.

    `basis` names the state at each position of a physical leg, as in ["empty", "-both", "up",
    "down"]. "symmray" reads symmray's sites and those of flatray's builders; "flatray" only the
    order of our configurations. `order` is the g to which symmray's charges are reduced.
    Without particle numbers, those of a U(1) network are used, or else those nearest half filling.

    Other sites than spin-1/2 and one-orbital ones need `local`, as for `Space`. The legs then hold
    its states in their order unless `basis` names them, and only the given numbers are fixed.
    """
    named = isinstance(basis, str) and basis in ("symmray", "flatray")
    given = None if named or local is not None else _parsed(basis)
    by_charge = named and basis == "symmray" and local is None
    network = square_tensors(tn, order, by_charge=by_charge)
    lattice = Square(network.shape)
    if local is None:
        bases = [given or _recognised(str(basis), network)] * lattice.n_sites
    else:
        sites = map(as_site, per_site(lattice, "local", local))
        bases = [_parsed(site.states if named else basis, [site]) for site in sites]
    tensors = []
    for site, (x, (kind, states, signs)) in enumerate(zip(network.tensors, bases, strict=True)):
        if x.shape[4] != kind.dim:
            raise ValueError(
                f"A {kind.name} site has {kind.dim} states, but the physical leg of site "
                f"{divmod(site, network.shape[1])} has {x.shape[4]}. Check `basis` and `local`."
            )
        inverse = np.argsort(states)
        tensors.append(_in_basis(x, inverse, signs[inverse], site))

    chosen = {key: n for key, n in numbers.items() if n is not None}
    conserved = network.conserved if by_charge else None
    fixed = isinstance(conserved, tuple) and kind.name == "spinful"
    guessed = not chosen and not fixed and local is None
    if not chosen and isinstance(conserved, tuple) and fixed:
        chosen = {"n_up": conserved[1], "n_down": conserved[0]}
    elif guessed:
        chosen = _guessed_numbers(kind, tensors, conserved if type(conserved) is int else None)
    space = Space(lattice, [x.local for x in bases], **chosen)
    _check_conserved(space, conserved)
    place = Place(backend, dtype or np.result_type(*(x.dtype for x in tensors)).name, device)
    return Converted(space, [x.to(place.backend, place.dtype, device) for x in tensors], guessed)


def _check_conserved(space: Space, conserved: Any) -> None:
    """A U(1) network has no weight outside its own sector, though its Z2 charge allows some."""
    if conserved is None or not space.counts:
        return
    charges, down = space.table(Site.charges), space.table(lambda site: site.diagonal("n_down"))
    fits = not space.fixes(charges) or space.total(charges) == np.sum(conserved)
    if isinstance(conserved, tuple) and space.fixes(down):
        fits = fits and space.total(down) == conserved[0]
    if not fits:
        raise ValueError(
            f"The network has the total charge {conserved}, so its amplitudes in {space} are all "
            "zero. Leave the particle numbers out, or give the network's."
        )


_AMPLITUDES = (
    "log_amplitude",
    "eager_log_amplitude",
    "contraction",
    "site_tables",
    "begin",
    "walk",
)
"""What a subclass may replace to change its amplitudes."""


def _check_is_its_network(psi: Any) -> None:
    for name in (name for name in _AMPLITUDES if overrides(psi, name)):
        raise TypeError(
            f"{type(psi).__name__} has its own `{name}`, which quimb would not get. For the bare "
            "network, make a PEPS, MPS or GraphState of `psi.space` and `psi.tensors`."
        )


def _warn_of_a_lost_projection(space: Space, tensors: Sequence[fr.FlatArray]) -> None:
    """The network has amplitudes for all configurations of its Z_g charge."""
    numbers = ", ".join(f"{name}={n}" for name, n in space.fixed.items() if name != "parity")
    if not numbers:
        return
    g = tensors[0].order
    counts = np.array([1] + [0] * (g - 1), dtype=object)
    for x in tensors:
        counts = np.sum([np.roll(counts, q - x.charge) for q in x.indices[-1].charges], axis=0)
    if counts[0] != space.size:
        warnings.warn(
            f"This state is a network projected on fixed particle numbers ({numbers}), and quimb "
            "gets the network without that projection. Amplitudes in that sector are the same, but "
            "quimb's norms and expectation values include all other sectors in which the tensors "
            "have weight. Use `flatray_vmc.measure` for those of the state.",
            stacklevel=4,
        )


def to_quimb(
    psi: Any, basis: str | Sequence[str], bonds: Sequence[tuple[int, int]] | None = None
) -> Any:
    """A quimb state of flat arrays on the backend of `psi`: a `PEPS`, or a graph of `bonds`."""
    _check_is_its_network(psi)
    space, tensors, arrays = psi.space, psi.tensors, []
    named = isinstance(basis, str) and basis in ("symmray", "flatray")
    by_charge = basis == "symmray" and space.local == _RECOGNISED[0] and tensors[0].order == 2
    for site, (x, local) in enumerate(zip(tensors, space.sites, strict=True)):
        names = _SYMMRAY_Z2 if by_charge else local.states if named else basis
        kind, states, signs = _parsed(names, [local, *_RECOGNISED])
        if kind != local:
            raise ValueError(
                f"The basis {basis!r} is for {kind.name} sites, but the state has {space}."
            )
        label = divmod(site, layout_of(space.lattice).shape[1]) if bonds is None else site
        arrays.append(_in_basis(x, states, signs, label).to(x.backend, device=x.device))
    _warn_of_a_lost_projection(space, tensors)
    if bonds is None:
        return with_unit_tensors(square_network(layout_of(space.lattice).shape, arrays))
    return with_unit_tensors(graph_network(bonds, arrays))
