"""The graph of a network: which bonds can be updated together, and which join given sites."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

from flatray_vmc.physics.lattice import Bond

Branch = tuple[int, int, int]
"""A site, the site that it hangs from, and the number of the bond between them."""


class Topology:
    """Sites joined by `bonds` (i, j) with i < j."""

    def __init__(self, n_sites: int, bonds: Sequence[Bond]) -> None:
        self.bonds = tuple(bonds)
        self.bonds_of: list[list[int]] = [[] for _ in range(n_sites)]
        for k, bond in enumerate(bonds):
            for site in bond:
                self.bonds_of[site].append(k)

    @cached_property
    def colours(self) -> list[list[int]]:
        """Groups of bonds that share no site. Taking rows first gives a square lattice four."""
        colours: dict[int, list[int]] = {}
        used: list[set[int]] = [set() for _ in self.bonds_of]
        for _, i, j, k in sorted((j - i, i, j, k) for k, (i, j) in enumerate(self.bonds)):
            colour = next(c for c in itertools.count() if c not in used[i] | used[j])
            colours.setdefault(colour, []).append(k)
            used[i].add(colour)
            used[j].add(colour)
        return list(colours.values())

    def spread(self, sites: Iterable[int]) -> Iterator[Branch]:
        """All other sites that can be reached from these, the nearest first."""
        queue = list(sites)
        seen = set(queue)
        for parent in queue:
            for k in self.bonds_of[parent]:
                if (site := sum(self.bonds[k]) - parent) not in seen:
                    seen.add(site)
                    queue.append(site)
                    yield site, parent, k

    def tree(self, sites: Sequence[int]) -> list[Branch]:
        """Few bonds that join the sites, from the first outwards: the nearest is added next."""
        branches: list[Branch] = []
        joined = [sites[0]]
        while missing := set(sites).difference(joined):
            found = {}
            for branch in self.spread(joined):
                found[branch[0]] = branch
                if branch[0] in missing:
                    break
            path = [branch]
            while path[0][1] in found:
                path.insert(0, found[path[0][1]])
            branches += path
            joined += [site for site, _, _ in path]
        return branches
