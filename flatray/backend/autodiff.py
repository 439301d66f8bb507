"""Reverse-mode derivatives of real functions of real arrays, on torch, JAX and the recorder.

The two libraries' complex gradients are conjugates of each other, so callers split complex numbers.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any

from flatray.backend.base import Array
from flatray.backend.registry import backend_of

DIFFERENTIATING = ("torch", "jax")

PullBack = Callable[[Sequence[Array]], list[Array]]


def vjp(
    function: Callable[[list[Array]], tuple[list[Array], list[Array]]], inputs: Sequence[Array]
) -> tuple[list[Array], PullBack]:
    """For a function that returns (outputs, by-products): the by-products, and a map from the
    outputs' cotangents to the inputs' that can be called again."""
    backend = backend_of(inputs[0])
    if backend.vjp is not None:
        return backend.vjp(function, inputs)
    if backend.name == "jax":
        import jax

        _, transposed, others = jax.vjp(function, list(inputs), has_aux=True)
        return others, lambda cotangents: transposed(list(cotangents))[0]
    import torch

    from flatray.backend.on_torch import full_precision

    with torch.enable_grad():
        leaves = [x.detach().requires_grad_() for x in inputs]
        outputs, others = function(leaves)

    def pull_back(cotangents: Sequence[Array]) -> list[Array]:
        with full_precision():
            options = {"retain_graph": True, "materialize_grads": True}
            return list(torch.autograd.grad(outputs, leaves, list(cotangents), **options))

    return [x.detach() for x in others], pull_back


def gradient_per_sample(function: Callable[..., Array], shared: Array, *batched: Array) -> Array:
    """The gradients (B, *shared.shape) of the scalars `function(shared, *one sample of each)`."""
    axes = (None, *(0,) * len(batched))
    if backend_of(shared).name == "jax":
        import jax

        return jax.vmap(jax.grad(function), axes)(shared, *batched)
    import torch

    from flatray.backend.on_torch import full_precision

    with full_precision():
        return torch.vmap(torch.func.grad(function), axes)(shared.detach(), *batched)


def jacobian(function: Callable[..., Array], x: Array, *fixed: Any) -> Array:
    """The derivatives (n, *x.shape) of the vector `function(x, *fixed)`."""
    if backend_of(x).name == "jax":
        import jax

        return jax.jacrev(function)(x, *fixed)
    import torch

    from flatray.backend.on_torch import full_precision

    with full_precision():
        return torch.autograd.functional.jacobian(lambda x: function(x, *fixed), x.detach())


def is_module(x: Any) -> bool:
    """Whether `x` is a torch module, without loading torch."""
    return any(
        cls.__name__ == "Module" and cls.__module__.startswith("torch.") for cls in type(x).__mro__
    )


def as_function(module: Any) -> tuple[Callable[[Array, Array], Array], Array]:
    """A copy of a torch module as `function(weights, x)`, and its trainable weights as a vector."""
    import torch

    # In training mode, dropout and batch statistics would make the result depend on more than x.
    module = copy.deepcopy(module).eval()
    trained = {name: x for name, x in module.named_parameters() if x.requires_grad}
    if not trained or any(x.is_complex() for x in trained.values()):
        raise ValueError(
            f"The module {type(module).__name__} needs trainable parameters, all of them real."
        )
    fixed = {
        name: x.detach()
        for name, x in (*module.named_parameters(), *module.named_buffers())
        if name not in trained
    }

    def function(weights: Array, x: Array) -> Array:
        if not isinstance(weights, torch.Tensor):
            raise ValueError(
                f"A torch module runs on the backend 'torch', not {backend_of(weights).name!r}."
            )
        pieces = weights.split([old.numel() for old in trained.values()])
        values = {k: new.reshape(trained[k].shape) for k, new in zip(trained, pieces, strict=True)}
        for name, old in fixed.items():
            values[name] = old.to(weights) if old.is_floating_point() else old.to(weights.device)
        return torch.func.functional_call(module, values, (x,))

    return function, torch.cat([x.detach().reshape(-1) for x in trained.values()])
