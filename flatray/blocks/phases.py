"""Gathering instructions into phases, within which none needs another. A barrier ends each."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

_FRAMES = -1


class Instruction(NamedTuple):
    """`kernel.cl` says what the table and the sizes of each operation hold."""

    name: str
    table: int
    sizes: tuple[int, ...]
    jobs: int
    """How many workers it can use."""
    multiply_adds: int
    global_reads: int
    """Of one sample's numbers. The tables, which all samples share, do not count."""
    turns: int = 1
    is_staged: bool = False
    """Whether it takes the block's shared memory."""


class Placed(NamedTuple):
    """An instruction with its buffers; or the number of a subroutine to call."""

    what: Instruction | int
    addresses: Sequence[int]
    reads: Iterable[int]
    writes: Iterable[int]


def in_phases(listed: Sequence[Placed], frames: range) -> list[list[Placed]]:
    """Each as early as it can be. Two buffers overlap only if they have the same address.

    That does not hold in `frames`, which all subroutines use, so those count as one buffer. Two
    writes with no read between them are to different parts of a buffer.
    """
    phases: list[list[Placed]] = []
    read, written = defaultdict[int, int](int), defaultdict[int, int](int)  # The phase after
    staged: set[int] = set()
    for item in listed:
        reads, writes = ([_FRAMES if x in frames else x for x in own] for own in item[2:])
        number = max([0, *(written[x] for x in reads), *(read[x] for x in writes)])
        if isinstance(item.what, Instruction) and item.what.is_staged:
            while number in staged:
                number += 1
            staged.add(number)
        for after, addresses in ((read, reads), (written, writes)):
            after.update({x: max(after[x], number + 1) for x in addresses})
        if number == len(phases):
            phases.append([])
        phases[number].append(item)
    return phases
