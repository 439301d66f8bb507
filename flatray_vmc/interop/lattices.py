"""The lattice on which a foreign operator lives."""

import itertools
from collections import defaultdict
from collections.abc import Mapping

from flatray_vmc.physics import Graph, Lattice, Square
from flatray_vmc.physics.lattice import Bond
from flatray_vmc.physics.terms import Terms


def couplings(terms: Terms) -> dict[Bond, float]:
    """The largest coefficient that joins each pair of sites.

    A string between two changed sites joins just those. Other long terms join their sites in a row.
    """
    found: dict[Bond, float] = defaultdict(float)
    for term, value in terms.items():
        changed = [factor.site for factor in term if factor.flip]
        for bond in itertools.pairwise(changed if changed[1:] else [x.site for x in term]):
            found[bond] = max(found[bond], abs(value))
    return dict(found)


def lattice_of(n_sites: int, edges: Mapping[Bond, float]) -> Lattice:
    """A grid whose bonds are all among the edges, with the sites row by row; or else their graph.

    Further neighbours often hold several grids, as a J1-J2 chain holds a ladder. Then the one whose
    weakest bond is strongest is taken, and of equals that with the most bonds.
    """

    def merit(grid: Square) -> tuple[float, int]:
        weakest = min(edges[bond] for bond in grid.bonds)
        return round(weakest / max(edges.values()), 9), len(grid.bonds)

    grids = (Square((rows, n_sites // rows)) for rows in range(1, n_sites) if n_sites % rows == 0)
    if not (held := [grid for grid in grids if edges.keys() >= {*grid.bonds}]):
        return Graph(n_sites, sorted(edges))
    grid = max(held, key=merit)
    weakest = min(edges[bond] for bond in grid.bonds)

    def wraps(axis: int) -> bool:
        closing = {*Square(grid.shape, (axis == 0, axis == 1)).bonds} - {*grid.bonds}
        # The tail of a coupling of long range closes no ring.
        return min((edges.get(bond, 0) for bond in closing), default=0) > weakest / 2

    return Square(grid.shape, (wraps(0), wraps(1)))
