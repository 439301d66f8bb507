"""Which tensors make up the chain of a strip, in which order, and the names of their legs."""

from functools import lru_cache
from typing import NamedTuple, TypeAlias

from flatray.network.nodes import pairing
from flatray.structure.moves import PLANS

Spot: TypeAlias = tuple[int, int]
"""(row, column) in a view."""


class Wiring(NamedTuple):
    """Rows count from the strip's first. The rows -1 and `height` are boundaries."""

    cells: tuple[tuple[Spot, ...], ...]
    """The spots of each tensor: one, or two neighbours in a row."""
    legs: tuple[str, ...]
    places: dict[Spot, int]
    spot_legs: dict[Spot, str]


def _spans(width: int, paired: bool) -> list[range]:
    """With an exact boundary, an edge site and its neighbour cost no more than the latter alone."""
    starts = [c for c in range(width) if not (paired and (c == 1 or c == width - 1 > 2))]
    return [range(a, b) for a, b in zip(starts, [*starts[1:], width], strict=True)]


@lru_cache(PLANS)
def wiring(height: int, width: int, top: bool, bottom: bool, by_rows: bool, paired: bool) -> Wiring:
    def left_of(r: int, c: int) -> str:
        return chr(256 + 2 * ((r + 1) * width + c)) if 0 < c < width else ""

    def above(r: int, c: int) -> str:
        return chr(257 + 2 * ((r + 1) * width + c)) if -top < r < height + bottom else ""

    def legs(r: int, c: int) -> str:
        if 0 <= r < height:
            return left_of(r, c) + above(r, c) + left_of(r, c + 1) + above(r + 1, c)
        return left_of(r, c) + above(max(r, 0), c) + left_of(r, c + 1)

    rows = range(-top, height + bottom)
    cells = [tuple((r, c) for c in span) for r in rows for span in _spans(width, paired)]
    if not by_rows:
        cells.sort(key=lambda cell: cell[0][::-1])
    return Wiring(
        tuple(cells),
        tuple(pairing(legs(*a), legs(*b[0]) if b else "")[2] for a, *b in cells),
        {spot: k for k, cell in enumerate(cells) for spot in cell},
        {spot: legs(*spot) for cell in cells for spot in cell},
    )
