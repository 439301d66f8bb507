"""Moving flat arrays and spectra between backends, devices and precisions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

from flatray.backend import Array, Place, backend_of, to_numpy


class Movable:
    """For pytrees whose first leaf holds the numbers, and whose others hold integer charges."""

    __slots__: tuple[str, ...] = ()
    own_axes: int
    """How many trailing axes of the numbers are not batch axes."""

    def tree_flatten(self) -> tuple[list[Array], Any]:
        raise NotImplementedError

    @classmethod
    def tree_unflatten(cls, structure: Any, leaves: Sequence[Array]) -> Self:
        raise NotImplementedError

    def _with_numbers(self, numbers: Array) -> Self:
        (_, *charges), structure = self.tree_flatten()
        return self.tree_unflatten(structure, [numbers, *(_beside(q, numbers) for q in charges)])

    @property
    def device(self) -> Any:
        numbers = self.get_params()["numbers"]
        return backend_of(numbers).device(numbers)

    def to(self, backend: str | None = None, dtype: str | None = None, device: Any = None) -> Self:
        """The same values on another backend or device, or in another precision."""
        numbers = self.get_params()["numbers"]
        ours = backend_of(numbers)
        if device is None and backend in (None, ours.name):
            device = ours.device(numbers)
        place = Place(backend or ours.name, dtype or ours.dtype_name(numbers), device)
        return self._with_numbers(place.put(numbers))

    def astype(self, dtype: str) -> Self:
        return self.to(dtype=dtype)

    def copy(self) -> Self:
        """Another record of the same numbers. No operation writes to them, so they are shared."""
        leaves, structure = self.tree_flatten()
        return self.tree_unflatten(structure, leaves)

    def get_params(self) -> dict[str, Array]:
        """The stored numbers, as optimisers want them."""
        return {"numbers": self.tree_flatten()[0][0]}

    def set_params(self, params: Mapping[str, Array]) -> None:
        """Replace the stored numbers in place, by any of the same shape. Call it on a `copy()`."""
        old, new = self.get_params()["numbers"], params["numbers"]
        if tuple(new.shape[-self.own_axes :]) != tuple(old.shape[-self.own_axes :]):
            raise ValueError(
                f"Expected numbers of shape {tuple(old.shape)}, as from get_params, "
                f"not {tuple(new.shape)}."
            )
        changed = self._with_numbers(new)
        for cls in type(self).__mro__:
            for name in getattr(cls, "__slots__", ()):
                setattr(self, name, getattr(changed, name))

    def apply_to_arrays(self, function: Callable[[Array], Array]) -> None:
        self.set_params({"numbers": function(self.get_params()["numbers"])})


def _beside(charge: Array, numbers: Array) -> Array:
    """Per-sample charges on the backend and device of the numbers."""
    try:
        backend = backend_of(numbers)
    except TypeError:  # quimb passes placeholders that hold only a shape
        return charge
    return backend.like(charge if backend_of(charge) is backend else to_numpy(charge), numbers)
