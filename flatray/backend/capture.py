"""`torch.compile` for functions of flat arrays, whose planning it could not trace by itself."""

from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils import _pytree

from flatray.backend.base import Array

COMPILER = "inductor"
_MOST_GRAPHS = 256
_graphs: dict[Hashable, Callable[[list[Array]], Any]] = {}


def _split(tree: Any) -> tuple[list[Array], Hashable, Callable[[Any], Any]]:
    """The tensors in a tree, all else about it, and the way back."""
    leaves, structure = _pytree.tree_flatten(tree)
    rest = tuple(... if torch.is_tensor(x) else x for x in leaves)

    def rebuild(tensors: Any) -> Any:
        given = iter(tensors)
        return _pytree.tree_unflatten([next(given) if x is ... else x for x in rest], structure)

    return [x for x in leaves if torch.is_tensor(x)], (structure, rest), rebuild


def _compile(function: Callable[[list[Array]], Any], examples: list[Array]) -> Callable[..., Any]:
    ways_back = []

    def flat(*tensors: Array) -> list[Array]:
        results, _, rebuild = _split(function(list(tensors)))
        ways_back.append(rebuild)
        return results

    flat(*examples)  # Plans put their tables on the device now, and not within the graph.
    # Copies, because the tracer would take one tensor that is passed twice for one input.
    graph = make_fx(flat)(*(x.clone() for x in examples))
    run = torch.compile(graph, backend=COMPILER, dynamic=False, fullgraph=True)
    return lambda tensors: ways_back[0](run(*tensors))


def call_compiled(key: Hashable, function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, recorded and compiled once per `key` and structure of the arguments.

    Functions of one key must do the same, and read no numbers but their arguments and constants.
    """
    tensors, structure, rebuild = _split(args)
    tensors = [x.contiguous() for x in tensors]
    key = (key, structure, tuple((x.shape, x.dtype, x.device) for x in tensors))
    if key not in _graphs:
        if len(_graphs) == _MOST_GRAPHS:
            del _graphs[next(iter(_graphs))]
        _graphs[key] = _compile(lambda given: function(*rebuild(given)), tensors)
    return _graphs[key](tensors)
