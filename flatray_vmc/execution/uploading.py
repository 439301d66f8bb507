"""Sending nested host arrays to a GPU in two copies, since each copy makes it wait."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from flatray import lanes
from flatray.backend import Array, backend_of


class Uploaded(NamedTuple):
    buffers: Sequence[Array]
    """All integers, and all floats, if there are any."""
    places: tuple[tuple[int, int, tuple[int, ...]], ...]
    """Of each array: its buffer, its start there, and its shape."""
    structure: Hashable

    @classmethod
    def of(cls, tree: Any, like: Array, precision: str) -> "Uploaded":
        """Arrays that are on the device already stay as they are."""
        arrays, structure = lanes.flatten(tree)
        dtypes = [precision if x.dtype.kind == "f" else "int64" for x in arrays]
        parts: dict[str, list[np.ndarray]] = {dtype: [] for dtype in dtypes}
        places, ends = [], dict.fromkeys(parts, 0)
        for x, dtype in zip(arrays, dtypes, strict=True):
            places.append((list(parts).index(dtype), ends[dtype], x.shape))
            parts[dtype].append(x.ravel())
            ends[dtype] += x.size
        joined = (np.concatenate(own, dtype=dtype) for dtype, own in parts.items())
        return cls([backend_of(like).like(x, like) for x in joined], tuple(places), structure)

    def tree(self) -> Any:
        arrays = []
        for k, start, shape in self.places:
            flat = self.buffers[k][start : start + math.prod(shape)]
            arrays.append(backend_of(flat).reshape(flat, shape))
        return lanes.unflatten(self.structure, arrays)

    def tree_flatten(self) -> tuple[Sequence[Array], Any]:
        return self.buffers, self[1:]

    @classmethod
    def tree_unflatten(cls, rest: Any, buffers: Sequence[Array]) -> "Uploaded":
        return cls(buffers, *rest)
