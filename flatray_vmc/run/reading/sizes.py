"""What a run will need at least, judged from its settings before anything large is built.

The finer estimates of the sampler and the optimiser come later, as they need a state and operators.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from flatray_vmc.memory import Needs, OnHost
from flatray_vmc.physics import Space, Square
from flatray_vmc.run.reading.settings import Settings
from flatray_vmc.run.reading.terms import sizes_of
from flatray_vmc.sampling import BinningAccumulator, Sampling
from flatray_vmc.sampling.estimators import MEASURING_LENGTH

_BYTES_TO_BUILD_AN_ENTRY = 24
_BYTES_OF_A_TERM, _BYTES_OF_A_FACTOR = 1500, 250
"""With its tables, as measured by `tracemalloc`."""

_ON_ALL_PAIRS = {
    "charge_correlation": 0,
    "spin_z_correlation": 0,
    "spin_correlation": 3,
    "boson_correlation": 2,
}
"""These observables have a value for each pair of sites, made of so many terms."""

_TERMS_OF_A_PAIR = _ON_ALL_PAIRS | {"full_spin_structure_factor": 6, "momentum_distribution": 4}


def of_state(state: Mapping[str, Any], space: Space) -> Needs:
    bonds = state.get("bonds", space.lattice.bonds)
    if state["ansatz"] == "mps":
        bonds = Square((1, space.n_sites)).bonds
    elif state["ansatz"] != "graph" and (layout := space.lattice.layout):
        bonds = layout.inner_bonds
    legs = Counter(site for bond in bonds for site in bond)
    entries = space.dim * sum(state["bond_dim"] ** min(n, 64) for n in legs.values())
    weights = 9 * state.get("layers", 2) * state.get("channels", 0) ** 2
    weights += state["jastrow"] * (space.n_sites * space.dim) ** 2
    counts = {
        f"the tensors: lower state.bond_dim from {state['bond_dim']}": entries,
        "the weights: lower state.layers or state.channels, or drop state.jastrow": weights,
    }
    return {what: _BYTES_TO_BUILD_AN_ENTRY * n for what, n in counts.items()}


def of_walkers(sampling: Sampling, space: Space) -> Needs:
    walkers = sampling.layout(MEASURING_LENGTH)[0]
    return {
        "the configurations: lower `walkers` or `samples`": OnHost(48 * walkers * space.n_sites)
    }


def of_sums(observables: Sequence[str], sampling: Sampling, space: Space) -> Needs:
    walkers, length = sampling.layout(MEASURING_LENGTH)
    size = walkers * space.n_sites**2 * (64 * BinningAccumulator.bins(length, walkers) + 128)
    advice = "the sums of {}: leave it out of measure.observables, or lower `walkers`"
    return {advice.format(name): OnHost(size) for name in observables if name in _ON_ALL_PAIRS}


def expansions(
    settings: Settings, observables: Sequence[str], space: Space
) -> dict[str, list[tuple[int, int]]]:
    """By key, the products that it asks for: how many, and on how many sites."""
    given = {
        f"measure.operators.{k}": x for k, x in settings["measure"].get("operators", {}).items()
    }
    given["model.terms"] = settings["model"].get("terms", [])
    pairs = space.n_sites * (space.n_sites + 1) // 2
    built_in = [(_TERMS_OF_A_PAIR.get(name, 0) * pairs, 2) for name in observables]
    if "d_wave_correlation" in observables and (grid := space.lattice.layout):
        images = 4 * math.prod(n for n, x in zip(grid.shape, grid.periodic, strict=True) if x)
        built_in.append((8 * len(grid.bonds) * min(images, len(grid.bonds) // 2), 4))
    return {"measure.observables": built_in} | {k: sizes_of(k, x, space) for k, x in given.items()}


def of_terms(expanded: Mapping[str, Sequence[tuple[int, int]]]) -> Needs:
    return {
        f"the {sum(n for n, _ in sizes):,} terms of {key}: ask for fewer": OnHost(
            sum(n * (_BYTES_OF_A_TERM + _BYTES_OF_A_FACTOR * sites) for n, sites in sizes)
        )
        for key, sizes in expanded.items()
    }
