"""A closed network contracted one node after another, with its partial results cached.

    [ before(k) ]--node k--[ after(k) ]

Changing the nodes i to j then costs j - i + 1 products. A boundary-MPS strip is such a chain, and
so is a whole narrow lattice.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from flatray.array.classes import FlatArray
from flatray.backend import Array, backend_of
from flatray.network.nodes import Node, join, only, without
from flatray.structure.moves import PLANS

_RESCALE_EVERY = 4
"""With entries of at most 1, single precision has the range for this many nodes in a row."""


class Scaled(NamedTuple):
    """The number `value * exp(log)`, per sample."""

    value: Array
    log: Array


class _Step(NamedTuple):
    """How a partial result (inner, rest) takes in a node (inner, new)."""

    inner: str
    rest: str
    new: str
    rest_first: bool

    def sides(self, near: str) -> tuple[str, str]:
        """The rows and columns of a partial result whose legs towards the node are `near`."""
        return (self.rest, near) if self.rest_first else (near, self.rest)

    def multiply(self, partial: Node, node: Node) -> Node:
        return join(partial, node) if self.rest_first else join(node, partial)


@lru_cache(PLANS)
def _plan(nodes: tuple[str, ...]) -> tuple[_Step, ...]:
    """The last stored leg stays last for as long as it is open, so that gathers move long runs."""
    steps, stored = [], ""
    for legs in nodes:
        inner, rest, new = only(legs, stored), without(stored, legs), without(legs, stored)
        rest_first = bool(stored) and stored[-1] in inner
        if rest_first:
            inner = without(inner, stored[-1]) + stored[-1]
        steps.append(_Step(inner, rest, new, rest_first))
        stored = "".join(steps[-1].sides(new))
    return tuple(steps)


def _one(like: Node) -> Node:
    x = like.array.matrices
    backend = backend_of(x)
    one = backend.xp.ones((1, 1, 1), dtype=x.dtype, device=backend.device(x))
    return Node(FlatArray(one, like.array.layout.with_indices((), (), ())), "")


class Chain:
    def __init__(self, nodes: Sequence[Node]) -> None:
        self._steps = _plan(tuple(node.legs for node in nodes))
        self._nodes = [self._fitted(k, node) for k, node in enumerate(nodes)]
        end = (_one(nodes[0]), 0.0)
        self._before: list[tuple[Node, Array]] = [end]
        self._after: list[tuple[Node, Array]] = [end]  # from the last node backwards

    def _fitted(self, k: int, node: Node) -> Node:
        return node.as_operand(self._steps[k].inner, self._steps[k].new)

    def _ready(self, k: int, partial: Node, log: Array, rescale: bool) -> tuple[Node, Array]:
        """A product of the nodes before k, arranged to meet node k."""
        partial = partial.arranged(*self._steps[k].sides(self._steps[k].inner))
        return partial.normalised(log) if rescale else (partial, log)

    def _rescales(self, k: int) -> bool:
        """Whether to rescale between the nodes k - 1 and k."""
        return k % _RESCALE_EVERY == 0

    def before(self, k: int) -> tuple[Node, Array]:
        while len(self._before) <= k:
            done = len(self._before)
            partial, log = self._before[-1]
            partial = self._steps[done - 1].multiply(partial, self._nodes[done - 1])
            self._before.append(self._ready(done, partial, log, self._rescales(done)))
        return self._before[k]

    def after(self, k: int) -> tuple[Node, Array]:
        """The product of the nodes after k, stored like that of the others, for a plain dot."""
        last = len(self._nodes) - 1
        while len(self._after) <= last - k:
            node = last + 1 - len(self._after)
            partial, log = self._after[-1]
            partial = self._steps[node].multiply(partial, self._nodes[node])
            partial = partial.arranged(*self._steps[node - 1].sides(self._steps[node - 1].new))
            self._after.append(partial.normalised(log) if self._rescales(node) else (partial, log))
        return self._after[last - k]

    def value(self, changed: Mapping[int, Node]) -> Scaled:
        """The contraction with some nodes changed. Theirs may have more batch axes."""
        first, last = min(changed), max(changed)
        partial, log = self.before(first)
        for k in range(first, last + 1):
            if k > first:
                partial, log = self._ready(k, partial, log, self._rescales(k - first))
            node = self._fitted(k, changed[k]) if k in changed else self._nodes[k]
            partial = self._steps[k].multiply(partial, node)
        rest, rest_log = self.after(last)
        return Scaled(join(partial, rest).array.matrices[..., 0, 0, 0], log + rest_log)

    def value_at(self, k: int) -> Scaled:
        """The contraction, from the partial results on both sides of node k."""
        return self.value({k: self._nodes[k]})

    def value_once(self) -> Scaled:
        """The contraction, keeping no partial results."""
        return self.value({0: self._nodes[0], len(self._nodes) - 1: self._nodes[-1]})

    def hole(self, k: int) -> Node:
        """The derivative of the contraction by node k, up to a factor per sample."""
        return join(self.after(k)[0], self.before(k)[0])

    def replace(self, changed: Mapping[int, Node]) -> None:
        for k, node in changed.items():
            self._nodes[k] = self._fitted(k, node)
        del self._before[min(changed) + 1 :]
        del self._after[len(self._nodes) - max(changed) :]
