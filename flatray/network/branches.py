"""Views of changed configurations, which start from the boundaries that the change leaves alone."""

import copy
from typing import Any

import numpy as np

from flatray.backend import Array, backend_of
from flatray.network.boundary import Boundary
from flatray.network.chain import take_rows
from flatray.network.nodes import Node, Sides
from flatray.network.view import View
from flatray.network.wiring import Spot


def _of_samples(boundary: Boundary | None, samples: Array) -> Boundary | None:
    if boundary is None:
        return None
    nodes = [
        Node(x.with_matrices(take_rows(x.matrices, samples)) if x.batch_shape else x, legs)
        for x, legs in boundary.nodes
    ]
    log = boundary.log
    return Boundary(nodes, take_rows(log, samples) if getattr(log, "ndim", 0) else log)


def branch(view: View, samples: np.ndarray, configs: np.ndarray, rows: range) -> View:
    """A view of `configs`, to be closed on one of `rows`.

    Outside these rows they equal the given samples of `view`, and they have the same total charge.
    """
    other = type(view)(view.sites, view.orientation, view.recipe, configs)
    chosen = backend_of(view.sites.like).like(samples, view.sites.like)
    other.tops = [None] * rows.start
    other.tops.append(_of_samples(view.top(rows.start), chosen))
    other.bottoms = [None] * (view.height - rows.stop)
    other.bottoms.append(_of_samples(view.bottom(rows.stop), chosen))
    return other


class CompiledView(View):
    """Absorbs each row by one graph of `torch.compile`, which all rows of its kind share."""

    def _absorb(self, old: Boundary | None, r: int, from_below: bool) -> Boundary:
        from flatray.backend.capture import call_compiled

        if old is None:
            return super()._absorb(old, r, from_below)

        def absorb(old: Boundary, nodes: list[Node]) -> Boundary:
            def given(spot: Spot, projection: None, sides: Sides) -> Node:
                return nodes[spot[1]].arranged(*sides)

            view: Any = copy.copy(self)
            view.node = given
            return View._absorb(view, old, r, from_below)

        nodes = [self.node((r, c)) for c in range(self.width)]
        return call_compiled((self.recipe, from_below), absorb, old, nodes)
