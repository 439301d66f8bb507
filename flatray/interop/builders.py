"""Random quimb networks of flat arrays. quimb is imported on first use."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from flatray.array.classes import FlatArray
from flatray.array.create import random
from flatray.sites import SiteLike, as_site
from flatray.structure.index import Index, as_integer

Edge: TypeAlias = tuple[Any, Any]


def quimb_tensor() -> Any:
    try:
        import quimb.tensor
    except ImportError as error:
        raise ImportError("quimb is not installed. Install flatray's `quimb` extra.") from error
    return quimb.tensor


def sorted_edges(edges: Iterable[Sequence[Any]]) -> list[Edge]:
    """Each edge once, from its lower site."""
    pairs = [tuple(edge) for edge in edges]
    for pair in pairs:
        if len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(f"The edge {pair} must join two different sites.")
    return sorted({(min(pair), max(pair)) for pair in pairs})


def value_at(given: Any, where: Any) -> Any:
    """Of an option that is one value, a dict or a function. None if the dict lacks it."""
    if isinstance(given, Mapping):
        return given.get(where)
    return given(where) if callable(given) else given


def as_square(tn: Any, shape: tuple[int, int]) -> Any:
    """A network with the site tags "I{row},{column}", as a quimb `PEPS` or `TensorNetwork2D`."""
    qtn = quimb_tensor()
    for row, column in np.ndindex(shape):
        tn[f"I{row},{column}"].add_tag([f"X{row}", f"Y{column}"])
    names = {"site_tag_id": "I{},{}", "x_tag_id": "X{}", "y_tag_id": "Y{}"}
    names |= {"site_ind_id": "k{},{}"} if tn.outer_inds() else {}
    cls = qtn.PEPS if tn.outer_inds() else qtn.TensorNetwork2D
    return tn.view_as_(cls, Lx=shape[0], Ly=shape[1], **names)


def graph_network(bonds: Sequence[tuple[int, int]], tensors: Sequence[FlatArray]) -> Any:
    """The state whose tensor i has the legs (its `bonds` in their order, s). A chain is an MPS."""
    qtn, length = quimb_tensor(), len(tensors)
    legs: list[list[str]] = [[] for _ in tensors]
    for bond in bonds:
        name = qtn.rand_uuid()
        for site in bond:
            legs[site].append(name)
    sites = [qtn.Tensor(x, [*legs[i], f"k{i}"], tags=f"I{i}") for i, x in enumerate(tensors)]
    tn, names = qtn.TensorNetwork(sites, virtual=True), {"site_tag_id": "I{}", "site_ind_id": "k{}"}
    if sorted(bonds) == _line(length, False):
        return tn.view_as_(qtn.MatrixProductState, L=length, cyclic=False, **names)
    return tn.view_as_(qtn.TensorNetworkGenVector, sites=list(range(length)), **names)


def _physical_legs(
    site: Any, places: Iterable[Any], order: int, fermionic: bool | None
) -> tuple[dict[Any, Index], bool]:
    """The legs by place, and whether the network is fermionic."""
    if site is None or isinstance(site, Index):
        return dict.fromkeys(places, site) if site else {}, bool(fermionic)
    if isinstance(site, Mapping) and (missing := [x for x in places if x not in site]):
        raise ValueError(f"`site` has no entry for {missing}. Give one for each site.")
    sites = {where: as_site(value_at(site, where)) for where in places}
    has_fermions = any(x.fermionic for x in sites.values())
    if fermionic not in (None, has_fermions):
        names = " and ".join(sorted({x.name for x in sites.values()}))
        raise ValueError(f"{names} sites cannot have fermionic={fermionic}. Pass an Index.")
    return {where: x.leg(order, has_fermions) for where, x in sites.items()}, has_fermions


def _network(
    names: Mapping[Any, str],
    edges: list[Edge],
    bond_dim: int,
    *,
    site: SiteLike | Mapping[Any, SiteLike] | Callable[[Any], SiteLike] | Index | None = "spinful",
    order: int = 2,
    fermionic: bool | None = None,
    charge: int | Mapping[Any, int] | Callable[[Any], int] = 0,
    seed: int | np.random.Generator | None = None,
    batch_shape: Sequence[int] = (),
    dtype: str = "float64",
    backend: str = "numpy",
    device: Any = None,
) -> Any:
    qtn, rng, bond = quimb_tensor(), np.random.default_rng(seed), Index(order, bond_dim)
    physical, fermionic = _physical_legs(site, names, order, fermionic)
    if isinstance(charge, Mapping) and not set(charge) <= set(names):
        raise ValueError(f"`charge` names {set(charge) - set(names)}, which are not sites.")
    legs: dict[Hashable, dict[str, Index]] = {where: {} for where in names}
    for lower, upper in edges:
        name = qtn.rand_uuid()
        legs[lower][name], legs[upper][name] = bond, bond.conj()
    tensors = []
    for where, name in names.items():
        if physical:
            legs[where][f"k{name}"] = physical[where]
        own = charge.get(where, 0) if isinstance(charge, Mapping) else charge
        x = random(
            list(legs[where].values()),
            charge=own(where) if callable(own) else own,
            fermionic=fermionic,
            label=where,
            seed=rng,
            batch_shape=batch_shape,
            dtype=dtype,
            backend=backend,
            device=device,
            order=order,
        )
        tensors.append(qtn.Tensor(x, inds=list(legs[where]), tags=f"I{name}"))
    return qtn.TensorNetwork(tensors, virtual=True)


def random_network(edges: Iterable[Sequence[Any]], bond_dim: int, **options: Any) -> Any:
    """A quimb `TensorNetworkGenVector` with a standard normal tensor at each site of a graph.

    Each tensor is labelled by its site, and a bond's ket end is at its lower site. The options:

        site        a `Site` or the name of one ("spinful" by default), or a dict or function that
                    gives each site its own; or an Index, or None for no leg
        order       g of Z_g; 2 by default
        fermionic   follows from the sites; otherwise False by default
        charge      of each tensor: an int, {site: charge} or a function of the site
        seed, batch_shape, dtype, backend, device   as in `random`
    """
    qtn, edges = quimb_tensor(), sorted_edges(edges)
    sites = sorted({where for edge in edges for where in edge})
    if not sites:
        raise ValueError("`edges` is empty. A network needs at least one.")
    tn = _network({where: str(where) for where in sites}, edges, bond_dim, **options)
    if not tn.outer_inds():
        return tn.view_as_(qtn.TensorNetworkGen, sites=sites, site_tag_id="I{}")
    return tn.view_as_(
        qtn.TensorNetworkGenVector, sites=sites, site_tag_id="I{}", site_ind_id="k{}"
    )


def _line(length: int, cyclic: bool) -> list[tuple[int, int]]:
    return [(i, i + 1) for i in range(length - 1)] + [(0, length - 1)] * (cyclic and length > 2)


def random_mps(length: int, bond_dim: int, *, cyclic: bool = False, **options: Any) -> Any:
    """A quimb `MatrixProductState`; see `random_network` for the options."""
    qtn, length = quimb_tensor(), as_integer(length, "length", 1)
    if options.get("site", "") is None:
        raise ValueError("An MPS needs physical legs, not site=None. Use random_network.")
    tn = _network({i: str(i) for i in range(length)}, _line(length, cyclic), bond_dim, **options)
    names = {"site_tag_id": "I{}", "site_ind_id": "k{}"}
    return tn.view_as_(qtn.MatrixProductState, L=length, cyclic=cyclic and length > 2, **names)


def random_peps(
    shape: tuple[int, int], bond_dim: int, *, cyclic: bool = False, **options: Any
) -> Any:
    """A quimb `PEPS` of `shape` (rows, columns); see `random_network` for the options."""
    rows, columns = (as_integer(n, "shape", 1) for n in shape)
    edges = [((i, a), (i, b)) for i in range(rows) for a, b in _line(columns, cyclic)]
    edges += [((a, j), (b, j)) for j in range(columns) for a, b in _line(rows, cyclic)]
    names = {(i, j): f"{i},{j}" for i in range(rows) for j in range(columns)}
    return as_square(_network(names, sorted(edges), bond_dim, **options), (rows, columns))
