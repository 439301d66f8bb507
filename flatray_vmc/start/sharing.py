"""Work on a network's tensors, shared among ranks and threads.

The pieces are cut without regard to who will do them, so no number depends on how many take part.
Each rank gets a stretch of them, and only the tensors at its edges travel between two calls.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Protocol, TypeVar

import numpy as np

from flatray_vmc.parallel import world
from flatray_vmc.parallel.threads import in_shares

PIECE = 2**16
"""Entries. Fewer would leave the time to Python, and more would overflow the cache."""
_EVERYONE = -1


class Piece(Protocol):
    @property
    def sites(self) -> Sequence[int]:
        """The tensors that its work reads or changes."""

    @property
    def bonds(self) -> Sequence[int]:
        """The weights that it changes."""


P = TypeVar("P", bound=Piece)
T = TypeVar("T")


def stretches(items: Iterable[int], entries: Callable[[int], int]) -> Iterator[list[int]]:
    """Consecutive items, with about `PIECE` entries together."""
    stretch, held = [], 0
    for item in items:
        stretch.append(item)
        if (held := held + entries(item)) >= PIECE:
            yield stretch
            stretch, held = [], 0
    if stretch:
        yield stretch


class Sharing:
    """All ranks have the present `weights` (starts, bonds, size), but only one has each tensor."""

    def __init__(self, tensors: Sequence[np.ndarray], weights: np.ndarray, threads: int) -> None:
        self._tensors, self._weights, self._threads = tensors, weights, threads
        self._holders = np.full(len(tensors), _EVERYONE)

    def map(self, work: Callable[[P], T], pieces: Sequence[P], entries: int = 0) -> list[T]:
        """Collective. No two pieces have a site in common.

        `entries` is the size of a piece's arrays, if not that of its tensors.
        """
        ranks = world()
        shares = [ranks.share(len(pieces), rank) for rank in range(ranks.size)]
        own = [pieces[k] for k in shares[ranks.rank]]
        entries = entries or max(
            (sum(self._tensors[i].size for i in x.sites) for x in own), default=0
        )
        threads = self._threads if own[1:] and entries >= PIECE else 1
        if ranks.size == 1:
            return in_shares(work, own, threads)
        wanted = self._holders.copy()
        for rank, share in enumerate(shares):
            wanted[[site for k in share for site in pieces[k].sites]] = rank
        self._move(wanted)
        found = zip(
            in_shares(work, own, threads), (self._weights[:, x.bonds] for x in own), strict=True
        )
        found_by_all = list(itertools.chain(*ranks.collect(list(found))))
        for piece, (_, weights) in zip(pieces, found_by_all, strict=True):
            self._weights[:, piece.bonds] = weights
        return [result for result, _ in found_by_all]

    def gather(self) -> None:
        """Give every rank every tensor."""
        ranks, holders = world(), self._holders
        if len(held := np.flatnonzero(holders != _EVERYONE)):
            whole = ranks.gather(self._joined(np.flatnonzero(holders == ranks.rank)))
            self._fill(held[np.argsort(holders[held], stable=True)], whole)
            holders[:] = _EVERYONE

    def _move(self, wanted: np.ndarray) -> None:
        ranks, holders, self._holders = world(), self._holders, wanted
        if not (moving := (holders != wanted) & (holders != _EVERYONE)).any():
            return
        leaving, coming = (
            [
                np.flatnonzero(moving & (ours == ranks.rank) & (theirs == r))
                for r in range(ranks.size)
            ]
            for ours, theirs in ((holders, wanted), (wanted, holders))
        )
        shapes = [(sum(self._tensors[i].size for i in own.tolist()),) for own in coming]
        received = ranks.exchange(list(map(self._joined, leaving)), shapes)
        for sites, values in zip(coming, received, strict=True):
            self._fill(sites, values)

    def _joined(self, sites: np.ndarray) -> np.ndarray:
        none = np.zeros(0, self._tensors[0].dtype)
        return np.concatenate([none, *(self._tensors[i] for i in sites.tolist())], axis=None)

    def _fill(self, sites: np.ndarray, values: np.ndarray) -> None:
        for x in (self._tensors[i] for i in sites.tolist()):
            x[...], values = values[: x.size].reshape(x.shape), values[x.size :]
