"""Conversion from and to symmray. Numbers pass through the host, so no gradient does."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from flatray.array import dummy
from flatray.array.classes import FlatArray
from flatray.array.create import from_dense
from flatray.array.execute import with_sign
from flatray.array.spectrum import Spectrum
from flatray.backend import place_of, to_numpy
from flatray.structure.index import Index, as_integer

Positions: TypeAlias = list[tuple[Any, int]]
"""symmray's (charge, offset) at each position of a leg."""


def is_symmray(x: Any) -> bool:
    return any(cls.__module__.partition(".")[0] == "symmray" for cls in type(x).__mro__)


def _each(x: Any, convert: Callable[[Any], Any]) -> Any:
    if isinstance(x, Mapping):
        return {key: convert(value) for key, value in x.items()}
    x = x.copy()
    for tensor in x.tensors:
        tensor.modify(apply=convert)
    return x


def _sparse(a: Any) -> Any:
    """Any layout as a dict of blocks with no pending sign."""
    if not is_symmray(a) or not hasattr(a, "indices"):
        raise TypeError(
            f"Cannot convert a {type(a).__name__}. from_symmray takes a symmray array or vector, "
            "a dict of them, or a quimb network of arrays."
        )
    a = a.phase_sync() if a.fermionic else a
    return a.to_blocksparse() if hasattr(a, "to_blocksparse") else a


def positions_of(a: Any) -> list[Positions]:
    """Of each leg: its linear map, or else ascending charges."""
    legs, sparse = [], _sparse(a)
    for given, index in zip(a.indices, sparse.indices, strict=True):
        ascending = [(q, i) for q, size in sorted(index.chargemap.items()) for i in range(size)]
        record = (given if hasattr(given, "to_pytree") else index).to_pytree()
        linear = [tuple(pair) for pair in record.get("linearmap") or ()]
        legs.append(linear if set(linear) >= set(ascending) and linear else ascending)
    return legs


def _order(symmetry: str, order: int | None) -> int:
    match = re.fullmatch(r"(?:Z(\d+)){1,2}|U1|U1U1", symmetry)
    if match is None:
        raise ValueError(f"Cannot convert the symmetry {symmetry}: only Zn, Z2Z2, U1 and U1U1.")
    modulus = int(match[1] or 0)
    order = as_integer((modulus or 2) if order is None else order, "order", 1)
    if modulus % order:
        raise ValueError(f"{symmetry} charges do not reduce to Z{order}: `order` must divide them.")
    return order


def _leg(positions: Positions, order: int, dual: bool) -> Index:
    return Index.from_charges([int(np.sum(q)) for q, _ in positions], order, dual)


def _placed(x: Any, blocks: Mapping[Any, Any]) -> Any:
    place = place_of(next(iter(blocks.values()), np.zeros(())) * 1.0)
    return x.to(place.backend, place.dtype, place.device)


def convert_array(a: Any, order: int | None, legs: Sequence[Positions]) -> FlatArray:
    """A symmray array on legs that hold at least its own positions."""
    # symmray drops the label when it changes the layout.
    label, a = a.label, _sparse(a)
    order = _order(str(a.symmetry), order)
    blocks = {sector: to_numpy(block) for sector, block in a.blocks.items()}
    dense = np.zeros([len(leg) for leg in legs], np.result_type(float, *blocks.values()))
    places = [{position: i for i, position in enumerate(leg)} for leg in legs]
    for sector, block in blocks.items():
        triples = zip(places, sector, block.shape, strict=True)
        dense[np.ix_(*([at[q, i] for i in range(size)] for at, q, size in triples))] = block
    indices = [_leg(leg, order, dual) for leg, dual in zip(legs, a.duals, strict=True)]
    charge = int(np.sum(a.charge))
    x = from_dense(dense, indices, charge=charge, fermionic=a.fermionic, label=0, order=order)
    given = getattr(a, "dummy_modes", ())
    modes, exponent = dummy.sort(
        tuple(dummy.DummyMode(m.label, bool(m.dual), int(m.parity)) for m in given)
    )
    if a.fermionic and (len(modes) + charge) % 2:
        raise ValueError(
            f"Cannot convert a fermionic array of charge {a.charge} with the dummy modes {given}: "
            "together they must be even. Give the array a `label` when you make it."
        )
    return _placed(
        type(x)(with_sign(x.matrices, exponent), x.layout, x.total, modes, label), a.blocks
    )


def _convert_vector(v: Any, order: int | None) -> Spectrum:
    if order is None:
        order = len(v.sectors) if type(v).__name__ == "FlatVector" and len(v.sectors) > 1 else 2
    blocks = (v.to_blockvector() if hasattr(v, "to_blockvector") else v).blocks
    ascending = [(q, to_numpy(blocks[q])) for q in sorted(blocks)]
    leg = _leg([(q, i) for q, block in ascending for i in range(len(block))], order, False)
    return _placed(Spectrum.from_dense(np.concatenate([b for _, b in ascending]), leg), blocks)


def convert_network(tn: Any, order: int | None, outer: Mapping[str, Positions]) -> Any:
    """Block-sparse arrays drop unused charges, so each bond takes those of both its ends."""
    ends: dict[str, list[Positions]] = defaultdict(list)
    for tensor in tn.tensors:
        for name, leg in zip(tensor.inds, positions_of(tensor.data), strict=True):
            ends[name].append(leg)
    legs = {
        name: first if all(leg == first for leg in rest) else sorted(set(first).union(*rest))
        for name, (first, *rest) in ends.items()
    } | dict(outer)
    tn = tn.copy()
    for tensor in tn.tensors:
        tensor.modify(data=convert_array(tensor.data, order, [legs[name] for name in tensor.inds]))
    return tn


def from_symmray(a: Any, order: int | None = None) -> Any:
    """Convert a symmray array or vector, a dict of them, or a quimb network, of any layout.

    Charges are reduced modulo `order`: by default n for Zn, and 2 for U(1) and U(1)xU(1), whose two
    charges are added. Positions keep their order, and short sectors are padded with zeros. A fused
    leg becomes a plain one.
    """
    if isinstance(a, Mapping):
        return _each(a, lambda value: from_symmray(value, order))
    if hasattr(a, "tensor_map"):
        return convert_network(a, order, {})
    if is_symmray(a) and type(a).__name__.endswith("Vector"):
        return _convert_vector(a, order)
    return convert_array(a, order, positions_of(a))


def _symmray_positions(index: Index) -> Positions:
    charges = index.charges.tolist()
    return [(q, charges[:i].count(q)) for i, q in enumerate(charges)]


def _check_convertible(x: Any, flat: bool) -> None:
    if not isinstance(x, FlatArray | Spectrum):
        raise TypeError(f"Expected a flat array or a Spectrum, not a {type(x).__name__}.")
    legs = [x.index] if isinstance(x, Spectrum) else x.indices
    if x.batch_shape:
        raise ValueError(f"symmray has no batch axes, but this array has {x.batch_shape}.")
    if not legs or legs[0].order == 1:
        raise ValueError(f"symmray needs legs with a symmetry, not {legs}. Use `.to_dense()`.")
    for leg in legs:
        if flat and (leg.stored_size != leg.size or not leg.is_full):
            raise ValueError(f"symmray's flat layout cannot hold {leg}. Pass flat=False.")


def to_symmray(x: Any, *, flat: bool = True) -> Any:
    """Convert a flat array, a spectrum, a dict of them, or a quimb network.

    The result has symmray's flat layout, or with `flat=False` its block-sparse one.
    """
    if isinstance(x, Mapping) or hasattr(x, "tensor_map"):
        return _each(x, lambda value: to_symmray(value, flat=flat))
    _check_convertible(x, flat)
    import symmray as sr

    if isinstance(x, Spectrum):
        charges, values = x.index.charges, x.to_dense()
        vector = sr.BlockVector({q: values[charges == q] for q in sorted(set(charges.tolist()))})
        return sr.FlatVector.from_blockvector(vector) if flat else vector
    maps = [_symmray_positions(index) for index in x.indices]
    indices = [
        sr.BlockIndex(
            {q: i + 1 for q, i in sorted(leg)},
            dual,
            linearmap=None if leg == sorted(leg) else tuple(leg),
        )
        for leg, dual in zip(maps, x.duals, strict=True)
    ]
    options: dict[str, Any] = {"label": x.label}
    name = "FermionicArray" if x.fermionic else "AbelianArray"
    if x.order == 2:
        name = "Z2FermionicArray" if x.fermionic else "Z2Array"
    else:
        options["symmetry"] = f"Z{x.order}"
    if x.fermionic:
        options["dummy_modes"] = tuple(sr.FermionicOperator(m.label, m.dual) for m in x.modes)
    a = getattr(sr, name)(indices, x.total, x.to_blocks(), **options)
    if not flat:
        return a
    a = a.to_flat()
    return type(a).from_pytree(a.to_pytree() | {"label": x.label})
