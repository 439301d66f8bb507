"""The samples' overlaps, the sum over parameters of d log psi(x) conj(d log psi(x')).

It is summed one panel of parameters at a time. The ranks trade rows for columns, so that each has
all samples for its share of the parameters. The derivatives by a matrix of weights are outer
products, whose overlaps are products of their factors' overlaps:

    <a (x) b, a' (x) b'> = <a, a'> <b, b'>
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from flatray.backend import Array, backend_of, compiled, wants_static_shapes
from flatray.blocks import Blocks
from flatray.lanes import Grouped, Machine, overlaps
from flatray_vmc.optimizers.parameter_blocks import (
    ParameterBlock,
    moved,
    spans,
    tile_edge,
    tiles,
    zeros,
)
from flatray_vmc.parallel import Ranks
from flatray_vmc.parallel.threads import in_shares, on_threads
from flatray_vmc.wavefunction.factored import Derivative, Factored, outer_sums

_ROWS_AT_ONCE = 128
_WIDEST_DENSE = 256
"""Where all samples overlap, BLAS beats our kernel beyond so many columns."""


class _Part(NamedTuple):
    """Some columns of all samples. Two samples overlap only if they have the same `choice`."""

    values: Array  # (N, n), or (N, T, n) with `inputs`
    choice: Array | None
    inputs: Array | None = None  # (N, T, m)

    def suits(self, machine: Machine | Blocks | None) -> bool:
        if not isinstance(machine, Machine):
            return machine is not None and self.inputs is None
        narrow = self.choice is not None or self.values.shape[-1] <= _WIDEST_DENSE
        return narrow and (self.inputs is None or self.inputs.shape[1] == 1)


def _stack(arrays: Sequence[Array]) -> Array:
    if (first := arrays[0]) is None:
        return None
    return first[None, ...] if len(arrays) == 1 else backend_of(first).xp.stack(arrays)


@compiled()
def _tile(*arrays: Array) -> Array:
    """The overlaps of some samples with others, given the fields of a stack of parts for each."""
    a, b, backend = _Part(*arrays[:3]), _Part(*arrays[3:]), backend_of(arrays[0])

    def products(x: Array, y: Array) -> Array:
        return backend.matmul(x, backend.swap(backend.conj(y)))

    if a.inputs is None or b.inputs is None:
        found = products(a.values, b.values)
    else:
        found = 0
        for s, t in itertools.product(range(a.inputs.shape[2]), repeat=2):
            of_values = products(a.values[:, :, s, :], b.values[:, :, t, :])
            found = found + of_values * products(a.inputs[:, :, s, :], b.inputs[:, :, t, :])
    if a.choice is not None and b.choice is not None:
        same = a.choice[:, :, None] == b.choice[:, None, :]
        found *= backend.astype(same, backend.dtype_name(found))
    return found[0, ...] if found.shape[0] == 1 else backend.xp.sum(found, axis=0)


class Gram:
    def __init__(
        self,
        ranks: Ranks,
        counts: Sequence[int],
        like: Array,
        workspace: int,
        threads: int,
        machine: Machine | Blocks | None,
    ) -> None:
        """`counts` are the rows of each rank, and `like` has their backend and dtype."""
        self._ranks, self._counts, self._like = ranks, counts, like
        self._backend, self._workspace, self._threads = backend_of(like), workspace, threads
        self._dtype = np.dtype(self._backend.dtype_name(like))
        self._machine = (
            machine if machine and machine.dtype == np.finfo(self._dtype).dtype else None
        )
        self._room = max(1, workspace // (ranks.size * max(counts) * self._dtype.itemsize))
        """The columns that fit the workspace."""

    def lower_part(
        self,
        blocks: list[list[Derivative]],
        stretches: list[ParameterBlock],
        scale: Array | None,
        wide: Array,
    ) -> Array:
        """This rank's term of the matrix, valid in its lower triangle, and placed like `wide`."""
        backend, like = self._backend, self._like
        self._blocks, self._stretches = blocks, stretches
        self._scale = None if scale is None else moved(scale, like)
        own = [backend.astype(backend.xp.stack([s.choice for s in x]), "int16") for x in blocks]
        if self._ranks.size > 1:
            none = np.zeros((len(stretches), 0), np.int16)
            by_sample = (backend.to_numpy(self._join(own, axis=1)) if own else none).T.copy()
            own = [backend.like(self._ranks.gather(by_sample).T.copy(), like)]
        self._choices = self._join(own, axis=1)
        matrix = zeros((sum(self._counts),) * 2, wide)
        for panel in itertools.chain(self._plain_panels(), self._factored_panels()):
            machine = self._machine
            if (suited := [x for x in panel if x.suits(machine)]) and isinstance(machine, Blocks):
                matrix += machine.overlaps([x[:2] for x in suited])
            elif suited and isinstance(machine, Machine):
                self._add_sparsely(matrix, suited, machine)
            del suited
            if rest := [x for x in panel if not x.suits(machine)]:
                matrix = self._add_densely(matrix, rest)
            del rest, panel[:]
        return matrix

    def _add_sparsely(self, matrix: np.ndarray, panel: list[_Part], machine: Machine) -> None:
        """From just the products that count."""
        count, alike = len(matrix), np.zeros(len(matrix), np.int16)

        def grouped(x: _Part) -> Grouped:
            inputs = None if x.inputs is None else x.inputs.reshape(count, -1)
            groups = alike if x.choice is None else x.choice
            return Grouped(x.values.reshape(count, -1), groups, machine, inputs)

        def add(rows: slice) -> None:
            matrix[rows, : rows.stop] += overlaps(parts, rows, machine)

        edge = min(_ROWS_AT_ONCE, tile_edge(self._like, self._workspace))
        # Few parts at once, whose copies then stay in the cache; but enough to pay for the sum.
        columns = sum(x.values.shape[-1] for x in panel)
        for span in spans(len(panel), max(8, 8 * count * len(panel) // columns)):
            parts = in_shares(grouped, panel[span], self._threads)
            on_threads(add, list(spans(count, edge))[::-1], self._threads)  # The longest first.
            parts.clear()

    def _add_densely(self, matrix: Array, panel: list[_Part]) -> Array:
        """On any backend: all products, of which a mask keeps some."""
        backend, stacks = self._backend, list(self._stacked(panel))

        def add(where: tuple[slice, slice]) -> None:
            nonlocal matrix
            tile = 0
            for stack in stacks:
                left, right = ([x if x is None else x[:, k, ...] for x in stack] for k in where)
                tile = tile + _tile(*left, *right)
            matrix = backend_of(matrix).updated(matrix, where, matrix[where] + moved(tile, matrix))

        threads = self._threads if backend.name == "numpy" else 1
        on_threads(add, list(tiles(matrix.shape[0], self._like, self._workspace)), threads)
        return matrix

    def _stacked(self, panel: list[_Part]) -> Iterator[_Part]:
        """With a leading axis over parts. Where calls are dear, like ones go together."""
        edge = min(sum(self._counts), tile_edge(self._like, self._workspace))
        most = max(1, self._workspace // (edge**2 * self._dtype.itemsize))
        alike = defaultdict(list)
        for part in panel:
            alike[tuple(None if x is None else tuple(x.shape) for x in part)].append(part)
        for parts in alike.values():
            for span in spans(len(parts), most if wants_static_shapes(self._like) else 1):
                yield _Part._make(map(_stack, zip(*parts[span], strict=True)))

    def _join(self, arrays: Sequence[Array], axis: int = 0) -> Array:
        return arrays[0] if len(arrays) == 1 else self._backend.xp.concat(list(arrays), axis=axis)

    def _part(self, number: int, values: Array, columns: slice = slice(None)) -> _Part:
        """With the scale on the last axis of `values`, which holds these columns."""
        stretch, choice = self._stretches[number], self._choices[number, :]
        if self._scale is not None:
            scale = stretch.matrices(self._scale)[:, 0, columns]
            scale = self._backend.take(scale, self._backend.astype(choice, "int32"), 0)
            values = values * (scale if values.ndim == 2 else scale[:, None, :])
        return _Part(values, choice if stretch.choices > 1 else None)

    def _gathered(self, wanted: Sequence[Sequence[tuple[int, str, slice]]]) -> list[Array]:
        """All samples of what this rank wants: (number of a slice, its array, stored columns)."""
        backend, ranks = self._backend, self._ranks

        def own(number: int, name: str, columns: slice) -> Array:
            arrays = (getattr(block[number], name) for block in self._blocks)
            return self._join([backend.reshape(x, (x.shape[0], -1))[:, columns] for x in arrays])

        ours = wanted[ranks.rank]
        if ranks.size == 1:
            return [own(*piece) for piece in ours]
        widths = [[columns.stop - columns.start for *_, columns in pieces] for pieces in wanted]
        outgoing = [zeros((0, sum(x)), self._like) for x in widths]
        for rank, pieces in enumerate(wanted):
            if pieces and self._blocks:
                outgoing[rank] = self._join([own(*x) for x in pieces], axis=1)
        ends = np.cumsum([0, *widths[ranks.rank]]).tolist()
        incoming = ranks.exchange(outgoing, [(n if ours else 0, ends[-1]) for n in self._counts])
        del outgoing
        return [
            self._join([rows[:, low:high] for rows in incoming])
            for low, high in itertools.pairwise(ends)
        ]

    def _plain_panels(self) -> Iterator[list[_Part]]:
        ranks = self._ranks
        widths = [0 if x.inputs else x.width for x in self._stretches]
        shares = [ranks.share(sum(widths), rank) for rank in range(ranks.size)]

        def segments(columns: range) -> list[tuple[int, str, slice]]:
            found = []
            for number, end in enumerate(itertools.accumulate(widths)):
                start = end - widths[number]
                low, high = max(columns.start, start) - start, min(columns.stop, end) - start
                found += [(number, "values", slice(low, high))] if low < high else []
            return found

        for span in spans(len(shares[0]), self._room):
            wanted = [segments(share[span]) for share in shares]
            arrays = self._gathered(wanted)
            yield [self._part(k, arrays.pop(0), columns) for k, _, columns in wanted[ranks.rank]]

    def _factored_panels(self) -> Iterator[list[_Part]]:
        """Each matrix of weights goes to one rank, which takes as many at once as fit."""
        ranks, stretches = self._ranks, self._stretches
        numbers = [k for k, x in enumerate(stretches) if x.inputs]
        groups: list[list[int]] = []
        most = min(self._room, sum(stretches[k].stored for k in numbers) // ranks.size)
        for k in numbers:
            if not groups or sum(stretches[i].stored for i in (*groups[-1], k)) > most:
                groups.append([])
            groups[-1].append(k)
        groups += [[]] * (-len(groups) % ranks.size)

        def factors(k: int) -> list[tuple[int, str, slice]]:
            sizes = {name: math.prod(getattr(stretches[k], name)) for name in ("values", "inputs")}
            return [(k, name, slice(0, size)) for name, size in sizes.items()]

        for span in spans(len(groups), ranks.size):
            arrays = self._gathered([[x for k in own for x in factors(k)] for own in groups[span]])
            panel = []
            for k in groups[span][ranks.rank]:
                x = stretches[k]
                values, inputs = (
                    self._backend.reshape(arrays.pop(0), (-1, *shape))
                    for shape in (x.values, x.inputs or ())
                )
                part, (places, n), m = self._part(k, values), x.values, x.width // x.values[1]
                if x.reads is None and (places == 1 or places**2 * (m + n + 64) < m * n):
                    panel.append(part._replace(inputs=inputs))
                else:
                    yield from self._expanded(
                        Factored(part.values, part.choice, 1, inputs, x.reads)
                    )
            yield panel

    def _expanded(self, s: Factored) -> Iterator[list[_Part]]:
        """Over many places, it is cheaper to form the derivatives: a few rows of W at a time."""
        for tap in range(s.taps):
            patches = s.patches(slice(tap, tap + 1))
            for rows in spans(patches.shape[2], max(1, self._room // s.values.shape[2])):
                yield [_Part(outer_sums(patches[..., rows], s.values), s.choice)]
