"""Views of changed configurations, which start from the boundaries that the change leaves alone."""

import numpy as np

from flatray.backend import Array, backend_of
from flatray.network.boundary import Boundary, Recipe, Row
from flatray.network.chain import take_rows
from flatray.network.fit import Sizes, absorbed
from flatray.network.nodes import Node
from flatray.network.view import View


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

    @staticmethod
    def absorbed(old: Boundary, row: Row, rights: Sizes, downs: Sizes, recipe: Recipe) -> Boundary:
        from flatray.backend.capture import call_compiled

        def absorb(old: Boundary, nodes: list[Node]) -> Boundary:
            return absorbed(old, lambda c, sides: nodes[c].arranged(*sides), rights, downs, recipe)

        return call_compiled(recipe, absorb, old, [row(c, ("lu", "rd")) for c in range(len(downs))])
