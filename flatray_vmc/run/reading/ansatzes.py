"""For each ansatz, the calls that make its first state. Their keywords are the run file's keys."""

from collections.abc import Callable
from typing import Any, NamedTuple

from flatray_vmc.start import random_peps, simple_update
from flatray_vmc.start.graph import blank_graph, blank_mps, graph_start, mps_start
from flatray_vmc.states import TNF, NeuralPEPS

NETWORK_KEYS = ("bond_dim", "symmetry", "chi", "bonds")
"""The keywords of a start that describe the state itself, rather than the way to it."""

ARCHITECTURE = ("layers", "channels", "reach", "heads")
"""Of an NN-fPEPS. Those that a run file leaves out are the saved network's, if there is one."""


class Route(NamedTuple):
    start: Callable[..., Any]
    """From a Hamiltonian and a bond dimension to a network."""
    from_peps: Callable[..., Any] | None = None
    """From that network to the ansatz, unless they are the same."""
    blank: Callable[..., Any] = random_peps
    """From a space to a network of the same shapes at no cost, to check the memory early."""

    @property
    def has_peps(self) -> bool:
        return self.start is simple_update


ROUTES = {
    "peps": Route(simple_update),
    "tnf": Route(simple_update, TNF.from_peps),
    "nn-peps": Route(simple_update, NeuralPEPS.from_peps),
    "mps": Route(mps_start, blank=blank_mps),
    "graph": Route(graph_start, blank=blank_graph),
}
