"""NetKet's Hilbert spaces as our sites and fixed numbers.

Spins, qubits and bosons number their local states as we do. Fermions differ: NetKet has one entry
for each mode, ordered by spin from the lowest, and within each spin by site.
"""

from typing import Any, NamedTuple

import numpy as np

from flatray.sites import Site, as_site
from flatray_vmc.interop.common import require
from flatray_vmc.physics.space import MAX_STATES


class Entry(NamedTuple):
    """Of NetKet's configurations: a whole site, or one fermionic mode of it."""

    site: int
    is_fermion: bool = False
    mode: str | None = None


class Layout:
    def __init__(self, hilbert: Any) -> None:
        self._kinds = require("netket").hilbert
        self.hilbert = hilbert
        self.sites: list[Site] = []
        self.entries: list[Entry] = []
        self.fixed: dict[str, int] = {}
        parts = hilbert.subspaces if isinstance(hilbert, self._kinds.TensorHilbert) else [hilbert]
        if sum(isinstance(x, self._kinds.SpinOrbitalFermions) for x in parts) > 1:
            raise ValueError(
                f"{hilbert} has several spaces of fermions, which commute in NetKet and would "
                "anticommute here. Put them into one SpinOrbitalFermions."
            )
        for total in [total for part in parts for total in self._add(part)]:
            self._fix(*total)

    def _add(self, part: Any) -> list[tuple[range, str, int]]:
        """Returns its constraints: over which sites which number has which total."""
        site, modes = self._site_of(part)
        count = part.size // len(modes or [None])
        own = range(len(self.sites), len(self.sites) + count)
        self.sites += [site] * count
        self.entries += [Entry(i, bool(modes), mode) for mode in modes or [None] for i in own]
        if (constraint := part.constraint) is None:
            return []
        if type(constraint) is self._kinds.constraint.SumConstraint:
            sizes, totals = [part.size], [constraint.sum_value]
        elif type(constraint) is self._kinds.constraint.SumOnPartitionConstraint:
            sizes, totals = list(constraint.sizes), list(constraint.sum_values)
        else:
            raise ValueError(
                f"Cannot convert the constraint {constraint!r}: only sums can be fixed. Use a "
                "Hilbert space without it, and add a penalty to the Hamiltonian."
            )
        if modes[1:]:
            if sizes not in ([part.size], [count] * len(modes)):
                raise ValueError(f"Cannot convert {constraint!r}: fix all fermions, or each spin.")
            names = [f"n_{mode}" for mode in modes] if sizes[1:] else ["n"]
            return [(own, name, total) for name, total in zip(names, totals, strict=True)]
        # The constraint adds up the states' values, which for spins are 2 Sz or its negative.
        first, second = np.asarray(part.local_states)[:2].tolist()
        found = []
        for end, size, total in zip(np.cumsum(sizes), sizes, totals, strict=True):
            steps, rest = divmod(total - size * first, second - first)
            if rest:
                raise ValueError(f"No configuration of {part} meets {constraint!r}.")
            number = ("n_up", size * (site.dim - 1) - steps) if site.has_spin else ("n", steps)
            found.append((own[end - size : end], *number))
        return found

    def _site_of(self, part: Any) -> tuple[Site, list[str | None]]:
        """With its fermionic modes in NetKet's order."""
        kinds = self._kinds
        if not isinstance(part, kinds.Spin | kinds.Qubit | kinds.Fock | kinds.SpinOrbitalFermions):
            raise TypeError(
                f"Cannot convert the Hilbert space {type(part).__name__}. Use Spin, Qubit, Fock, "
                "SpinOrbitalFermions, or a product of those."
            )
        spins = part.n_spin_subsectors if isinstance(part, kinds.SpinOrbitalFermions) else 0
        if not 1 < (dim := 2**spins if spins else int(part.shape[0])) <= MAX_STATES:
            raise ValueError(
                f"Cannot convert {part}: a site needs from 2 to {MAX_STATES} states. For bosons, "
                "choose `n_max`."
            )
        if not spins:
            is_boson = isinstance(part, kinds.Fock)
            return as_site(f"boson-{dim - 1}" if is_boson else f"spin-{dim - 1}/2"), []
        if spins > 2:
            names = [f"m{k}" for k in range(spins)]
            return Site.fermions(names), [*names]
        return (as_site("spinful"), ["down", "up"]) if spins == 2 else (as_site("spinless"), [None])

    def _fix(self, own: range, name: str, total: int) -> None:
        """A total over only some of the sites that have this number gets a name of its own."""
        if sum(name in site.numbers for site in self.sites) > len(own):
            x, alias = self.sites[own[0]], f"{name}_from_{own[0]}"
            numbers = {**x.numbers, alias: x.numbers[name]}
            site = Site(x.states, x.operators, numbers=numbers, parities=x.parities, name=x.name)
            self.sites[own.start : own.stop], name = [site] * len(own), alias
        self.fixed[name] = int(total)

    def ours(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Our configurations for NetKet's local indices (B, entries), and their signs.

        The sign is that of sorting the creation operators from its order into ours.
        """
        configs = np.zeros((len(indices), len(self.sites)), np.int64)
        places: dict[int, int] = {}
        for k, (site, is_fermion, mode) in enumerate(self.entries):
            bit = list(self.sites[site].modes).index(mode) if is_fermion else 0
            configs[:, site] += indices[:, k].astype(np.int64) << bit
            places |= {k: site * MAX_STATES + bit} if is_fermion else {}
        order, filled = np.array([*places.values()]), indices[:, np.array([*places], int)] * 1.0
        crossings = (filled @ np.triu(order[:, None] > order) * filled).sum(axis=1)
        return configs, 1 - 2 * (crossings % 2)

    def theirs(self, configs: np.ndarray) -> np.ndarray:
        """NetKet's local indices for our configurations."""
        columns = []
        for site, is_fermion, mode in self.entries:
            local, states = self.sites[site], configs[:, site]
            number = "n" if mode is None else f"n_{mode}"
            columns.append(np.take(local.numbers[number], states) if is_fermion else states)
        return np.column_stack(columns)
