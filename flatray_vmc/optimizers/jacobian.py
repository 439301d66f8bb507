"""The centred log-derivatives, O[sample, parameter] = (d log psi - its mean) * sqrt(w / sum of w).

The samples have the weights w, in the mean too. Each rank holds the rows of its own samples, on its
device, in slices and not centred. Vectors and small matrices are in double precision: NumPy's, or
on the GPU if the rows are. Centring happens in them: it projects out the vector sqrt(w).
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from flatray.backend import Array, backend_of, place_of, to_numpy, wants_static_shapes
from flatray.blocks import Blocks
from flatray.lanes import Machine
from flatray_vmc.optimizers.gram import Gram
from flatray_vmc.optimizers.parameter_blocks import (
    ParameterBlock,
    alike,
    moved,
    reordering,
    spans,
    tile_edge,
    tiles,
    zeros,
)
from flatray_vmc.parallel import Ranks
from flatray_vmc.parallel.threads import in_shares, serial_blas
from flatray_vmc.wavefunction.factored import (
    Derivative,
    Factored,
    by_rows,
    expanded,
    one_hot,
    spread,
    times,
)

_STACKED_NUMBERS = 2**22
"""Beyond so many, a slice at a time stays in the cache, and the threads share the slices."""


class Jacobian:
    def __init__(
        self,
        blocks: list[list[Derivative]],
        parameters: Array,
        ranks: Ranks,
        workspace: int = 2**28,
        weights: np.ndarray | None = None,
        threads: int = 1,
        machine: Machine | Blocks | None = None,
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
        place = place_of(parameters)
        wide = self.dtype.name if self._backend.has_double else place.dtype
        self._wide = np.zeros(0, self.dtype) if place.on_cpu else place.put(parameters[:0], wide)
        self._vectors = backend_of(self._wide)
        first = blocks[0] if blocks else []
        is_complex = any(self._backend.is_complex(s.values) for s in first)
        own = sum(block[0].values.shape[0] for block in blocks)
        facts = ranks.collect((own, ParameterBlock.all_of(first), is_complex))
        _, self._stretches, is_complex = facts[0]
        if sum(x.size for x in self._stretches) != self.size:
            shapes = [(x.choices, x.width) for x in self._stretches]
            raise ValueError(f"Slices of shapes {shapes} do not cover {self.size} parameters.")
        self.columns = sum(x.stored for x in self._stretches)
        self.parts = 2 if is_complex and self._dtype.kind != "c" else 1
        """Rows per sample: real parameters of a complex amplitude take both its parts."""
        self.counts = [count * self.parts for count, _, _ in facts]
        """The rows on each rank."""
        self._scale: Array | None = None
        is_small = own * self.columns <= min(_STACKED_NUMBERS, workspace // self._dtype.itemsize)
        self._stacked = is_small or wants_static_shapes(parameters)
        numbers = range(len(self._stretches))
        self._kinds = alike(self._stretches) if self._stacked else [[k] for k in numbers]
        """Where calls are dear, all slices of one shape are stacked along the rows."""
        self._roots = np.repeat(np.ones(own) if weights is None else np.sqrt(weights), self.parts)
        self._total = ranks.sum(np.array([self._roots @ self._roots / self.parts]))[0]
        self._own_roots = self._vectors.reshape(self.vector(self._roots), (own, self.parts))
        self._blocks = self._merged(blocks)

    def vector(self, x: Array) -> Array:
        """Where the methods take and give vectors without a copy."""
        return moved(x, self._wide)

    def rescale(self, factors: np.ndarray | None) -> None:
        """Put factors on the columns, or with None take them off; see `evened`."""
        self._scale = None if factors is None else self.vector(factors)

    def _merged(self, blocks: list[list[Derivative]]) -> list[list[Derivative]]:
        """Few large blocks multiply faster; joining all at once would double the memory."""
        merged, done = [], 0
        limit = self._workspace // (self.columns * self.parts * self._dtype.itemsize)
        roots = moved(self._vectors.reshape(self._own_roots, (-1,)), self._like)
        while blocks:
            lengths = np.cumsum([block[0].values.shape[0] for block in blocks])
            count = max(1, int(np.searchsorted(lengths, limit, side="right")))
            rows = slice(done, done := done + self.parts * int(lengths[count - 1]))
            weighted = functools.partial(self._weighted, roots[rows], self._roots[rows].all())
            stacks = [[block[k] for k in kind for block in blocks[:count]] for kind in self._kinds]
            del blocks[:count]
            merged.append(self._map(weighted, stacks))
        return merged

    def _rows_in(self, block: list[Derivative]) -> int:
        return block[0].values.shape[0] // len(self._kinds[0])

    def _slices(self, block: list[Derivative], rows: slice | None = None) -> list[Derivative]:
        """Some rows of each slice of a block, in the order of the parameters."""
        count, found = self._rows_in(block), {}
        rows = rows or slice(0, count)
        for kind, stack in zip(self._kinds, block, strict=True):
            for place, number in enumerate(kind):
                own = slice(place * count + rows.start, place * count + rows.stop)
                found[number] = by_rows(lambda x, own=own: x[own, ...], stack)
        return [found[number] for number in sorted(found)]

    def _weighted(self, roots: Array, all_count: Any, pieces: Sequence[Derivative]) -> Derivative:
        backend, xp = self._backend, self._backend.xp
        s = by_rows(lambda *x: x[0] if len(x) == 1 else backend_of(x[0]).xp.concat(x), *pieces)
        s = s._replace(choice=backend.like(s.choice, s.values))
        if (repeats := self.parts * s.values.shape[0] // roots.shape[0]) > 1:
            roots = xp.tile(roots, (repeats,))
        if self.parts == 2:
            values = backend.astype(s.values, np.result_type(self._dtype, 1j).name)
            values = xp.stack([xp.real(values), xp.imag(values)], axis=1)
            s = by_rows(_doubled, s)
            s = s._replace(values=backend.reshape(values, s.values.shape))

        def cleaned(x: Array) -> Array:
            x = backend.astype(x, self._dtype.name)
            if all_count:
                return x
            unused = backend.reshape(roots == 0, (-1, *[1] * (x.ndim - 1)))
            return xp.where(unused, xp.zeros_like(x), x)  # A sample without weight may hold NaN.

        s = s._replace(inputs=cleaned(s.inputs)) if isinstance(s, Factored) else s
        return times(s._replace(values=cleaned(s.values)), roots)

    def _map(self, work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        return in_shares(work, items, self._threads)

    def as_rows(self, values: np.ndarray) -> Array:
        """One number per own sample, centred and scaled like the rows of O."""
        if self.parts == 2:
            values = np.stack([values.real, values.imag], axis=1).ravel()
        elif self.dtype.kind != "c":
            values = values.real
        return self._centred(self.vector(values * self._roots))

    def _centred(self, rows: Array) -> Array:
        backend, roots = self._vectors, self._own_roots
        rows = backend.reshape(rows, roots.shape)
        mean = self.ranks.sum(backend.xp.sum(roots * rows, axis=0)) / float(self._total)
        return backend.reshape(rows - roots * mean, (-1,)) / math.sqrt(self._total)

    def _reordered(self, vector: Array, back: bool) -> Array:
        """From the order of the parameters to that of the kinds, or back."""
        if not self._stacked:
            return vector
        stretches = (self._stretches[k] for kind in self._kinds for k in kind)
        order = reordering(tuple((x.start, x.size) for x in stretches))[back]
        return self._backend.take(vector, self._backend.constant(order, vector), 0)

    def times(self, vector: Array) -> Array:
        """The own rows of O @ vector."""
        backend, xp, vector = self._backend, self._backend.xp, self.vector(vector)
        vector = vector if self._scale is None else vector * self._scale
        vector, factors, done = self._reordered(moved(vector, self._like), False), [], 0
        for kind in self._kinds:
            x = self._stretches[kind[0]]
            own = vector[done : (done := done + len(kind) * x.size)]
            factors.append(backend.reshape(own, (len(kind), x.choices, x.width)))

        def product(pair: tuple[Derivative, Array]) -> Array:
            """(slices, rows)"""
            s, factor = pair
            count = factor.shape[0]
            if isinstance(s, Factored):
                factor = backend.reshape(factor, (count, -1, s.values.shape[2]))
                found, weights = backend.matmul(self._patches(s, count), factor), s.values
            else:
                values = backend.reshape(s.values, (count, -1, factor.shape[2]))
                found, weights = backend.matmul(values, backend.swap(factor)), self._chosen(s)
            shape = (count, s.values.shape[0] // count, -1)
            return xp.sum(backend.reshape(found, shape) * backend.reshape(weights, shape), axis=2)

        rows = [self._wide]
        for block in self._blocks:
            products = xp.concat(self._map(product, zip(block, factors, strict=True)))
            rows.append(self._vectors.xp.sum(self.vector(products), axis=0))
        return self._centred(self._vectors.xp.concat(rows))

    def _chosen(self, s: Derivative) -> Array:
        """(rows, choices), with a 1 at the choice of each."""
        return self._backend.astype(one_hot(s.choice, s.choices, s.values), self._dtype.name)

    def _patches(self, s: Factored, count: int) -> Array:
        """(slices, samples * places, choices * m)"""
        patches = spread(s.patches(), s.choice, s.choices)
        return self._backend.reshape(patches, (count, -1, patches.shape[2]))

    def evened(self, vector: np.ndarray) -> np.ndarray:
        """Averaged over the rows of each matrix of weights, as the factors of `rescale` must be."""
        vector = vector.copy()
        for x in self._stretches:
            x.matrices(vector)[...] = x.matrices(vector).mean(axis=1, keepdims=True)
        return vector

    def adjoint_times(self, rows: Array) -> Array:
        """O^H @ rows, on every rank."""
        conj = self._vectors.conj
        total = conj(self._weighted_sum(conj(self._centred(rows))))
        return total if self._scale is None else total * self._scale

    def _weighted_sum(self, weights: Array) -> Array:
        """The sum over all ranks of weights @ (d log psi)."""
        backend, total, done = self._backend, zeros((self.size,), self._wide), 0
        weights = moved(weights, self._like)

        def summed(own: Array, s: Derivative) -> Array:
            rows = own.shape[0]
            count = s.values.shape[0] // rows
            if isinstance(s, Factored):
                left = self._patches(s, count)
                right = backend.reshape(s.values, (count, rows, -1)) * own[:, None]
            else:
                left = backend.reshape(self._chosen(s), (count, rows, -1)) * own[:, None]
                right = s.values
            right = backend.reshape(right, (count, -1, s.values.shape[-1]))
            return backend.reshape(backend.matmul(backend.swap(left), right), (-1,))

        for block in self._blocks:
            own = weights[done : (done := done + self._rows_in(block))]
            parts = backend.xp.concat(self._map(functools.partial(summed, own), block))
            total += self.vector(self._reordered(parts, True))
        return self.ranks.sum(total)

    def _dense_pieces(self) -> Iterator[tuple[Array, Array]]:
        """A few samples at a time: their sqrt(w), and (samples, parts, parameters), not centred."""
        backend, done = self._backend, 0
        height = self.parts * max(1, self._workspace // (self.size * self.dtype.itemsize))
        roots = moved(self._own_roots, self._like)[..., None]
        for block in self._blocks:
            for rows in spans(self._rows_in(block), height):
                pieces = [spread(*expanded(s)) for s in self._slices(block, rows)]
                dense = backend.reshape(
                    backend.xp.concat(pieces, axis=1), (-1, self.parts, self.size)
                )
                pieces.clear()
                yield roots[done : (done := done + dense.shape[0]), ...], dense

    def dense(self) -> np.ndarray:
        """d log psi itself, (own samples, parameters); zero for a sample without weight."""
        found, xp = [np.zeros((0, self.size), self._dtype)], self._backend.xp
        for roots, piece in self._dense_pieces():
            rows = to_numpy(piece / xp.where(roots == 0, xp.ones_like(roots), roots))
            found.append(rows[:, 0] if self.parts == 1 else rows[:, 0] + 1j * rows[:, 1])
        return np.concatenate(found)

    def covariance(self) -> Array:
        """O^H O, valid on rank 0."""
        backend, vectors = self._backend, self._vectors
        own_part = np.arange(self.counts[self.ranks.rank]) % self.parts
        shares = self._roots / self._total
        means = [self._weighted_sum((own_part == p) * shares) for p in range(self.parts)]
        mean, matrix = (
            moved(vectors.xp.stack(means), self._like),
            zeros((self.size,) * 2, self._wide),
        )
        for roots, dense in self._dense_pieces():
            dense -= roots * mean
            dense = backend.reshape(dense, (-1, self.size))
            adjoint = backend.swap(backend.conj(dense))
            for i, j in tiles(self.size, self._like, self._workspace):
                tile = self.vector(backend.matmul(adjoint[i, :], dense[:, j]))
                matrix = vectors.updated(matrix, (i, j), matrix[i, j] + tile)
        matrix = self._completed(matrix, self.ranks)
        if self._scale is not None:
            matrix *= self._scale
            matrix *= self._scale[:, None]
        return matrix

    def gram(self) -> Array:
        """O O^H, valid on rank 0, with the rows in the order of the ranks."""
        blocks = list(map(self._slices, self._blocks))
        matrix = self._overlaps(self.ranks, self.counts, blocks)
        roots = self.vector(self.ranks.gather(self._roots[:: self.parts]))
        return self._about_the_mean(matrix, roots) if self.ranks.is_root else matrix

    def diagonal_blocks(self, most: int) -> Iterator[Array]:
        """Nearly those of O O^H on the own rows, at most so many each. No other rank is needed.

        Each is centred on its own mean, and has its mean diagonal in the direction that this frees.
        """
        most = min(most, self._workspace // (max(1, len(self._roots)) * self.dtype.itemsize))
        most, done = self.parts * max(1, most // self.parts), 0
        for block in self._blocks:
            for rows in spans(self._rows_in(block), most):
                count = rows.stop - rows.start
                matrix = self._overlaps(Ranks(), [count], [self._slices(block, rows)])
                roots = self._own_roots[done : (done := done + count // self.parts), 0]
                yield self._about_the_mean(matrix, roots, True)

    def _overlaps(self, ranks: Ranks, counts: list[int], blocks: list[list[Derivative]]) -> Array:
        gram = Gram(ranks, counts, self._like, self._workspace, self._threads, self._machine)
        lower = gram.lower_part(blocks, self._stretches, self._scale, self._wide)
        return self._completed(lower, ranks)

    def _completed(self, lower: Array, ranks: Ranks) -> Array:
        """The mean over samples of all ranks' tiles, as a full Hermitian matrix."""
        matrix, backend = ranks.sum_on_root(lower), self._vectors
        for i, j in tiles(matrix.shape[0] * ranks.is_root, self._like, self._workspace):
            tile = matrix[i, j] * (1 / float(self._total))
            mirrored = backend.swap(backend.conj(tile))
            if i == j:
                mirrored = backend.xp.tril(tile) + backend.xp.triu(mirrored, k=1)
            matrix = backend.updated(backend.updated(matrix, (i, j), tile), (j, i), mirrored)
        return matrix

    def _about_the_mean(self, matrix: Array, roots: Array, filled: bool = False) -> Array:
        """(1 - U U^T) M (1 - U U^T), where U holds the unit vector of `roots` for each part."""
        backend, xp, count = self._vectors, self._vectors.xp, matrix.shape[0]
        norm = xp.sqrt(xp.sum(roots * roots))
        unit = roots / xp.where(norm == 0, xp.ones_like(norm), norm)
        eye = xp.eye(self.parts, dtype=unit.dtype, device=backend.device(unit))
        u = backend.reshape(unit[:, None, None] * eye, (count, self.parts))
        with serial_blas():
            across = backend.matmul(backend.swap(u), matrix)
            inner = backend.matmul(across, u)
            left = xp.concat([u, backend.swap(backend.conj(across))], axis=1)
            right = across - backend.matmul(inner, backend.swap(u))
            if filled:
                spread_out = xp.linalg.trace(matrix) - xp.linalg.trace(inner)
                right = right - spread_out / count * backend.swap(u)
            right = xp.concat([right, backend.swap(u)])
            for rows in spans(count, tile_edge(self._like, self._workspace) // 8):
                new = matrix[rows, :] - backend.matmul(left[rows, :], right)
                matrix = backend.updated(matrix, (rows, slice(None)), new)
        return matrix


def _doubled(x: Array) -> Array:
    """Each row twice. Unlike `repeat`, this does not make a GPU wait."""
    backend = backend_of(x)
    return backend.reshape(backend.xp.stack([x, x], axis=1), (-1, *x.shape[1:]))
