"""Long loops that can be stopped after any piece, and go on in another process.

Work is resumed by running it again from its beginning. Each loop on the way finds in the journal
how far it had come and what its arrays then held, and skips those pieces. The code between the
loops is cheap, and decides as it did before. Random numbers depend only on the seed and the
position, so they need no entry.
"""

import contextlib
import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from flatray.backend import to_numpy
from flatray_vmc.parallel import world

T = TypeVar("T")


class Entry(NamedTuple):
    done: int
    """The number of pieces."""
    arrays: list[np.ndarray]
    """As bytes, since they may hold infinities."""


Entries = dict[str, Entry]

Pause = Callable[[Callable[[], Entries]], None]
"""Runs on all ranks after each piece, and may raise to stop the work. To save the work, all ranks
call its argument, which gives the entries on rank 0."""


class Sums(NamedTuple):
    """Arrays that the samples are added to, with a row for each walker of this rank."""

    arrays: Sequence[np.ndarray] = ()
    first: int = 0
    """The number, in the whole job, of the walker in the first row."""


NO_SUMS = Sums()


class _Journal:
    def __init__(self, entries: Entries, pause: Pause) -> None:
        self.entries, self.pause, self._key = entries, pause, ""

    def next_key(self, given: Sequence[Any]) -> str:
        """A digest of this loop's input, and of that of all loops before it.

        Another processor may round, and so decide, differently. Then no later entry is found.
        """
        digest = hashlib.sha256(self._key.encode())
        for x in given if world().is_root else ():
            digest.update(_as_bytes(to_numpy(x)).data if hasattr(x, "shape") else repr(x).encode())
        self._key = world().broadcast(digest.hexdigest()[:32])
        return self._key

    def restore(self, key: str, state: Sequence[np.ndarray], sums: Sums) -> int:
        if key not in self.entries:
            return 0
        done, saved = self.entries[key] if world().is_root else self.entries.pop(key)
        firsts = [0] * len(state) + [sums.first] * len(sums.arrays)
        for x, first, raw in zip([*state, *sums.arrays], firsts, saved, strict=True):
            start = first * math.prod(x.shape[1:])
            x[...] = raw.view(x.dtype)[start : start + x.size].reshape(x.shape)
        return done

    def note(self, key: str, done: int, state: Sequence[np.ndarray], sums: Sums) -> Entries:
        # With the rows of all ranks, any number of ranks can go on.
        arrays = [*state, *map(world().gather, sums.arrays)]
        if world().is_root:
            self.entries[key] = Entry(done, list(map(_as_bytes, arrays)))
        return self.entries


_current: ContextVar[_Journal | None] = ContextVar("journal", default=None)


@contextlib.contextmanager
def journaled(entries: Entries, pause: Pause) -> Iterator[None]:
    """Let the loops in this block go on from `entries`, which all ranks must be given."""
    token = _current.set(_Journal(entries, pause))
    try:
        yield
    finally:
        _current.reset(token)


@contextlib.contextmanager
def unjournaled() -> Iterator[None]:
    """For the work within a piece. Its own loops would not be met again once that is skipped."""
    token = _current.set(None)
    try:
        yield
    finally:
        _current.reset(token)


def resumable(
    pieces: Sequence[T], given: Sequence[Any], state: Sequence[np.ndarray], sums: Sums = NO_SUMS
) -> Iterator[T]:
    """The pieces that are still to do: all of them, outside `journaled`. Collective.

    The loop must keep all that it changes in `state`, which is the same on all ranks, and in
    `sums`, and change them in place. `given` are the arrays and plain values that it only reads.
    """
    if (journal := _current.get()) is None:
        yield from pieces
        return
    layout = [(x.shape[1:], x.dtype.str) for x in (*state, *sums.arrays)]
    key = journal.next_key([pieces, layout, *given, *state])
    for k in range(journal.restore(key, state, sums), len(pieces)):
        yield pieces[k]
        note = partial(journal.note, key, k + 1, state, sums)
        if k + 1 < len(pieces):
            journal.pause(note)
        else:
            note()  # The arrays move on, and a later pause saves this loop too.
            journal.pause(lambda: journal.entries)


def _as_bytes(x: np.ndarray) -> np.ndarray:
    return np.array(x, order="C").reshape(-1).view(np.uint8)
