"""Large diagonal terms, which hold constraints.

A constraint such as (n_1 + n_2 + n_3 - 1)^2 reaches us multiplied out. Each of its parts alone
favours states that the whole forbids, and a gate for it would erase the allowed ones. So the parts
are gathered again, in groups of sites that are all strongly coupled to each other.
"""

import itertools
from collections import defaultdict

from flatray_vmc.physics.terms import Terms, move_of
from flatray_vmc.states.protocol import Sites


def penalty_groups(terms: Terms, threshold: float, largest: int) -> dict[Sites, float]:
    """Groups of at most `largest` sites, each with the weakest coupling inside it."""
    couplings: dict[Sites, float] = defaultdict(float)
    for term, value in terms.items():
        if 1 < len(term) <= largest and not move_of(term):
            sites = tuple(factor.site for factor in term)
            spread = abs(value) * max(abs(1 - x) for factor in term for x in factor.elements)
            if spread >= threshold:
                couplings[sites] = max(couplings[sites], spread)
    neighbours: dict[int, dict[int, float]] = defaultdict(dict)
    for sites, size in couplings.items():
        for i, j in itertools.permutations(sites, 2):
            neighbours[i][j] = max(neighbours[i].get(j, 0), size)
    groups: dict[Sites, float] = {}
    covered: set[Sites] = set()
    for sites in sorted(couplings, key=len, reverse=True):
        if sites in covered:
            continue
        group = list(sites)
        # Only a square of a sum couples pairs; a longer product is a constraint as it stands.
        for site in sorted(neighbours[sites[0]]) if len(sites) == 2 else ():
            if all((min(site, i), max(site, i)) in couplings for i in group):
                group.append(site)
        sites = tuple(sorted(group)) if len(group) <= largest else sites
        groups[sites] = min(neighbours[i][j] for i, j in itertools.combinations(sites, 2))
        covered.update(subsets(sites))
    return groups


def subsets(sites: Sites) -> list[Sites]:
    return [x for n in range(len(sites)) for x in itertools.combinations(sites, n + 1)]
