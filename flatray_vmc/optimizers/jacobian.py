"""The centred log-derivatives, O[sample, parameter] = (d log psi - its mean) * sqrt(w / sum of w).

The samples have the weights w, in the mean too. Each rank holds the rows of its own samples, on its
device, in slices and not centred. Vectors and small matrices are host arrays in double precision,
and centring happens there: it projects out the vector sqrt(w).
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from flatray.backend import Array, backend_of, place_of
from flatray.lanes import Grouped, Machine, overlaps
from flatray.network.walk import Slice
from flatray_vmc.parallel import Ranks
from flatray_vmc.parallel.threads import on_threads, serial_blas


class ParameterBlock(NamedTuple):
    """Where the parameters of one slice lie."""

    start: int
    choices: int
    n: int

    def of(self, vector: np.ndarray) -> np.ndarray:
        """A view (choices, n)."""
        return vector[self.start : self.start + self.choices * self.n].reshape(self.choices, self.n)


class Jacobian:
    def __init__(
        self,
        blocks: list[list[Slice]],
        parameters: Array,
        ranks: Ranks,
        workspace: int = 2**28,
        weights: np.ndarray | None = None,
        threads: int = 1,
        machine: Machine | None = None,
    ) -> None:
        """Takes over `blocks`, the slices of successive batches, whose samples have `weights`.
        Temporaries keep within a few times `workspace` bytes. `threads` and the compiled kernels
        of a `machine` are for NumPy arrays."""
        self._threads, self._machine = threads, machine
        self.ranks, self.size, self._workspace = ranks, parameters.shape[0], workspace
        self._backend, self._like = backend_of(parameters), parameters
        self._dtype = np.dtype(self._backend.dtype_name(parameters))
        self.dtype = np.result_type(self._dtype, np.float64)
        self.epsilon = float(np.finfo(self._dtype).eps)
        first = blocks[0] if blocks else []
        is_complex = any(self._backend.is_complex(s.values) for s in first)
        own = sum(len(block[0].choice) for block in blocks)
        facts = ranks.collect((own, [(s.choices, s.values.shape[1]) for s in first], is_complex))
        _, shapes, is_complex = facts[0]
        starts = [0, *itertools.accumulate(choices * n for choices, n in shapes)]
        if starts.pop() != self.size:
            raise ValueError(f"Slices of shapes {shapes} do not cover {self.size} parameters.")
        self._stretches = [
            ParameterBlock(s, *shape) for s, shape in zip(starts, shapes, strict=True)
        ]
        self.columns = sum(n for _, n in shapes)
        self.parts = 2 if is_complex and self._dtype.kind != "c" else 1
        """Rows per sample: real parameters of a complex amplitude take both its parts."""
        self.counts = [count * self.parts for count, _, _ in facts]
        """The rows on each rank."""
        self.scale: np.ndarray | None = None
        """Optional factors on the columns."""
        self._roots = np.repeat(np.ones(own) if weights is None else np.sqrt(weights), self.parts)
        self._total = ranks.sum(np.array([self._roots @ self._roots / self.parts]))[0]
        self._blocks = self._merged(blocks)

    def _merged(self, blocks: list[list[Slice]]) -> list[list[Slice]]:
        """Few large blocks multiply faster; joining all at once would double the memory."""
        merged, done = [], 0
        limit = self._workspace // (self.columns * self.parts * self._dtype.itemsize)
        while blocks:
            lengths = np.cumsum([len(block[0].choice) for block in blocks])
            count = max(1, int(np.searchsorted(lengths, limit, side="right")))
            roots = self._roots[done : (done := done + self.parts * int(lengths[count - 1]))]
            weighted = functools.partial(self._weighted, self._put(roots[:, None]), roots.all())
            merged.append(self._map(weighted, zip(*blocks[:count], strict=True)))
            del blocks[:count]
        return merged

    def _weighted(self, roots: Array, all_count: Any, pieces: Sequence[Slice]) -> Slice:
        backend, xp = self._backend, self._backend.xp
        values = self._join([piece.values for piece in pieces])
        choice = np.repeat(np.concatenate([piece.choice for piece in pieces]), self.parts)
        if self.parts == 2:
            values = backend.astype(values, np.result_type(self._dtype, 1j).name)
            values = xp.stack([xp.real(values), xp.imag(values)], axis=1)
            values = backend.reshape(values, (len(choice), values.shape[-1]))
        values = backend.astype(values, self._dtype.name) * roots
        if not all_count:  # A sample without weight may hold NaN.
            values = xp.where(roots == 0, xp.zeros_like(values), values)
        return Slice(values, choice, pieces[0].choices)

    def _map(self, work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Each thread takes every so manyth item, as one task for each would cost too much."""
        items, n = list(items), self._threads
        shares = on_threads(lambda k: list(map(work, items[k::n])), range(n), n)
        return [shares[k % n][k // n] for k in range(len(items))]

    def _join(self, arrays: Sequence[Array], axis: int = 0) -> Array:
        return arrays[0] if len(arrays) == 1 else self._backend.xp.concat(list(arrays), axis=axis)

    def _put(self, host: np.ndarray) -> Array:
        return self._backend.like(np.ascontiguousarray(host, self._dtype), self._like)

    def as_rows(self, values: np.ndarray) -> np.ndarray:
        """One number per own sample, centred and scaled like the rows of O."""
        if self.parts == 2:
            values = np.stack([values.real, values.imag], axis=1).ravel()
        elif self.dtype.kind != "c":
            values = values.real
        return self._centred(values.astype(self.dtype) * self._roots)

    def _centred(self, rows: np.ndarray) -> np.ndarray:
        rows, roots = rows.reshape(-1, self.parts), self._roots.reshape(-1, self.parts)
        mean = self.ranks.sum((roots * rows).sum(axis=0)) / self._total
        return (rows - roots * mean).ravel() / np.sqrt(self._total)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The own rows of O @ vector."""
        backend = self._backend
        vector = vector if self.scale is None else vector * self.scale
        factors = [self._put(stretch.of(vector).T) for stretch in self._stretches]
        rows = [np.zeros(0, self.dtype)]
        for block in self._blocks:
            pairs = zip((s.values for s in block), factors, strict=True)
            products = self._map(lambda pair: backend.matmul(*pair), pairs)
            offsets = np.cumsum([0] + [s.choices for s in block[:-1]])
            chosen = np.stack([s.choice for s in block], axis=1) + offsets
            host = backend.to_numpy(self._join(products, axis=1))
            rows.append(np.take_along_axis(host, chosen, axis=1).sum(axis=1, dtype=self.dtype))
        return self._centred(np.concatenate(rows))

    def adjoint_times(self, rows: np.ndarray) -> np.ndarray:
        """O^H @ rows, on every rank."""
        total = self._weighted_sum(self._centred(rows).conj()).conj()
        return total if self.scale is None else total * self.scale

    def _weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        """The sum over all ranks of weights @ (d log psi)."""
        backend, total, done = self._backend, np.zeros(self.size, self.dtype), 0
        for block in self._blocks:
            own = weights[done : done + len(block[0].choice)]
            done += len(own)

            def summed(s: Slice, own: np.ndarray = own) -> np.ndarray:
                spread = self._put((s.choice == np.arange(s.choices)[:, None]) * own)
                return backend.to_numpy(backend.matmul(spread, s.values))

            for stretch, part in zip(self._stretches, self._map(summed, block), strict=True):
                stretch.of(total)[...] += part
        return self.ranks.sum(total)

    def covariance(self) -> np.ndarray:
        """O^H O, valid on rank 0."""
        backend, xp = self._backend, self._backend.xp
        own_part = np.arange(self.counts[self.ranks.rank]) % self.parts
        shares = self._roots / self._total
        means = [self._weighted_sum((own_part == p) * shares) for p in range(self.parts)]
        mean, done = self._put(np.stack(means)), 0
        matrix = np.zeros((self.size, self.size), self.dtype)
        height = self.parts * max(1, self._workspace // (self.size * self.dtype.itemsize))
        for block in self._blocks:
            for rows in _spans(len(block[0].choice), height):
                pieces = []
                for values, choice, choices in block:
                    mask = self._put(choice[rows, None, None] == np.arange(choices)[:, None])
                    piece = mask * values[rows, None, :]
                    pieces.append(
                        backend.reshape(piece, (-1, self.parts, choices * piece.shape[2]))
                    )
                roots = self._roots[done : done + rows.stop - rows.start]
                done += len(roots)
                dense = xp.concat(pieces, axis=2)
                pieces.clear()
                dense -= self._put(roots.reshape(-1, self.parts, 1)) * mean
                dense = backend.reshape(dense, (-1, self.size))
                adjoint = backend.swap(backend.conj(dense))
                for i, j in self._tiles(self.size):
                    matrix[i, j] += backend.to_numpy(backend.matmul(adjoint[i, :], dense[:, j]))
        matrix = self._completed(matrix)
        if self.scale is not None:
            matrix *= self.scale
            matrix *= self.scale[:, None]
        return matrix

    def gram(self) -> np.ndarray:
        """O O^H, valid on rank 0, with the rows in the order of the ranks."""
        length = sum(self.counts)
        matrix = np.zeros((length, length), self.dtype)
        for panel in self._panels():
            if self._machine is not None and self._machine.dtype == np.finfo(self._dtype).dtype:
                self._add_sparsely(matrix, panel, self._machine)
            else:
                for i, j in self._tiles(length):
                    matrix[i, j] += self._backend.to_numpy(_masked_tile(panel, i, j))
            panel.clear()
        matrix = self._completed(matrix)
        unit = self.ranks.gather(self._roots[:: self.parts].copy()) / np.sqrt(self._total)
        if self.ranks.is_root:
            with serial_blas():
                for p, q in itertools.product(range(self.parts), repeat=2):
                    _project_out(matrix[p :: self.parts, q :: self.parts], unit)
        return matrix

    def _add_sparsely(self, matrix: np.ndarray, panel: list[Any], machine: Machine) -> None:
        """From just the products that count: samples overlap only where they chose alike."""
        alike = np.zeros(len(matrix), np.int16)
        parts = self._map(lambda x: Grouped(x[0], alike if x[1] is None else x[1], machine), panel)

        def add(rows: slice) -> None:
            matrix[rows, : rows.stop] += overlaps(parts, rows, machine)

        longest_first = [i for i, j in self._tiles(len(matrix)) if i == j][::-1]
        on_threads(add, longest_first, self._threads)

    def _tiles(self, length: int) -> Iterator[tuple[slice, slice]]:
        """The lower triangle, in tiles that stay in a processor's cache."""
        edge = 128 if self._machine else 256 if place_of(self._like).on_cpu else 4096
        edge = max(16, min(edge, int(np.sqrt(self._workspace / 32))))
        spans = list(_spans(length, edge))
        return ((i, j) for k, i in enumerate(spans) for j in spans[: k + 1])

    def _completed(self, lower: np.ndarray) -> np.ndarray:
        """The mean over samples of all ranks' tiles, as a full Hermitian matrix."""
        matrix = self.ranks.sum_on_root(lower)
        if self.ranks.is_root:
            for i, j in self._tiles(len(matrix)):
                matrix[i, j] *= 1 / self._total
                if i != j:
                    matrix[j, i] = matrix[i, j].conj().T
        return matrix

    def _panels(self) -> Iterator[list[tuple[Array, Array | None]]]:
        """All samples' values, and choices, for this rank's share of the stored columns.

        The ranks trade rows for columns, one panel at a time, so none holds more than its share.
        """
        ranks, backend = self.ranks, self._backend
        own = [np.zeros((0, len(self._stretches)), np.int16)]
        own += [np.stack([s.choice for s in b], axis=1).astype(np.int16) for b in self._blocks]
        choices = ranks.gather(np.concatenate(own)).T.copy()
        shares = [ranks.share(self.columns, rank) for rank in range(ranks.size)]
        height = ranks.size * max(self.counts)
        width = max(1, self._workspace // (height * self._dtype.itemsize))
        for span in _spans(len(shares[0]), width):
            segments = self._segments(shares[ranks.rank][span])
            if ranks.size == 1:
                pieces = [self._own_columns(*segment) for segment in segments]
            else:
                pieces = self._traded([share[span] for share in shares])
            panel = []
            for number, columns in segments:
                values, stretch = pieces.pop(0), self._stretches[number]
                choice = choices[number]
                if self.scale is not None:
                    scale = self._put(stretch.of(self.scale)[:, columns])
                    values = values * backend.take(scale, backend.like(choice, scale, "int32"), 0)
                panel.append(
                    (values, backend.like(choice, values) if stretch.choices > 1 else None)
                )
            if panel:
                yield panel

    def _segments(self, columns: range) -> list[tuple[int, slice]]:
        """Stored columns as (number of the slice, its columns)."""
        segments, start = [], 0
        for number, stretch in enumerate(self._stretches):
            low, high = max(columns.start - start, 0), min(columns.stop - start, stretch.n)
            if low < high:
                segments.append((number, slice(low, high)))
            start += stretch.n
        return segments

    def _own_columns(self, number: int, columns: slice) -> Array:
        return self._join([block[number].values[:, columns] for block in self._blocks])

    def _traded(self, wanted: list[range]) -> list[Array]:
        """Send each rank the columns that it wants; returns ours, by segment."""
        outgoing = [np.zeros((0, len(columns)), self._dtype) for columns in wanted]
        for rank, columns in enumerate(wanted):
            pieces = [self._own_columns(*s) for s in self._segments(columns) if self._blocks]
            if pieces:
                outgoing[rank] = self._backend.to_numpy(self._join(pieces, axis=1))
        ours = wanted[self.ranks.rank]
        shapes = [(count if ours else 0, len(ours)) for count in self.counts]
        incoming = self.ranks.exchange(outgoing, shapes)
        del outgoing
        ends = np.cumsum([0] + [c.stop - c.start for _, c in self._segments(ours)])
        return [
            self._put(np.concatenate([rows[:, low:high] for rows in incoming]))
            for low, high in itertools.pairwise(ends)
        ]


def _masked_tile(panel: Sequence[tuple[Array, Array | None]], i: slice, j: slice) -> Array:
    """One tile of the Gram matrix on any backend: all products, of which a mask keeps some."""
    backend, tile = backend_of(panel[0][0]), None
    for values, choice in panel:
        product = backend.matmul(values[i, :], backend.swap(backend.conj(values[j, :])))
        if choice is not None:
            product *= backend.astype(
                choice[i, None] == choice[None, j], backend.dtype_name(values)
            )
        if tile is None:
            tile = product
        else:
            tile += product
    return tile


def _project_out(matrix: np.ndarray, unit: np.ndarray) -> None:
    """(1 - u u^T) M (1 - u u^T) in place, a few rows at a time."""
    spans = list(_spans(len(unit), 32))
    across = sum(unit[rows] @ matrix[rows] for rows in spans)
    factors = np.stack([across - (across @ unit) * unit, unit])
    for rows in spans:
        matrix[rows] -= np.column_stack([unit[rows], matrix[rows] @ unit]) @ factors


def _spans(length: int, width: int) -> Iterator[slice]:
    return (slice(start, min(start + width, length)) for start in range(0, length, width))
