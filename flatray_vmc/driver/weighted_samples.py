"""The weighted samples of one optimisation step, with their local energies and derivatives."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flatray.backend import Array, backend_of, to_numpy, wants_static_shapes
from flatray_vmc.execution import Batch
from flatray_vmc.execution.chunks import Chunk
from flatray_vmc.optimizers.parameter_blocks import spans
from flatray_vmc.sampling import MarkovChains, NumericalFault
from flatray_vmc.sampling.blur import Blur
from flatray_vmc.sampling.sampler import Advance, fault_at, replace_walkers
from flatray_vmc.sampling.statistics import estimate
from flatray_vmc.sampling.streams import Purpose, Stream
from flatray_vmc.states import State
from flatray_vmc.wavefunction.factored import Derivative, Factored, by_rows, width

_ATTEMPTS = 3
_JOINED_COLUMNS = 2**13

STEPS_PER_JUMP = 8
"""Jumps cost half a sweep, and the walkers have all the steps of a run to mix."""


class Drawn(NamedTuple):
    """This rank's rows, ordered by chunk and then by position, and statistics of all ranks'."""

    configs: np.ndarray
    energies: np.ndarray
    weights: np.ndarray
    total_weight: float
    derivatives: list[list[Derivative]]
    """In blocks of rows."""
    mean: float
    error: float
    variance: float
    squared_norm: float
    """The median of |d log psi|^2, by the tensors."""
    advance: Advance
    notes: list[str]


class _Piece(NamedTuple):
    configs: np.ndarray
    energies: np.ndarray
    weights: np.ndarray
    squared_norms: np.ndarray
    blocks: list[list[Derivative]]


_Pieces = dict[tuple[int, int], _Piece]
"""By (first own walker, position)."""


def draw(
    sampler: MarkovChains,
    psi: State,
    configs: np.ndarray,
    *,
    blur: float,
    step: int,
    like: Drawn | None = None,
) -> Drawn:
    """Finite samples, from walkers at `configs`. After a fault all are drawn anew.

    With `like`, whose walkers gave one sample each, its samples are evaluated again in `psi`.
    """
    stream = Stream(sampler.options.seed, Purpose.OPTIMIZE, step)
    blurred = Blur(sampler.local_energies, blur)
    batches: _Pieces = {}

    def visit(walkers: Batch, chunk: Chunk, position: int) -> np.ndarray:
        count = len(chunk.walkers)
        draws = np.ones(chunk.size) if like else sampler.blur_draws(chunk, position, step)
        values, weights, blocks, moved = blurred(walkers, draws, True)
        if count < chunk.size:  # A padded chunk is a single block.
            blocks = [[by_rows(lambda x: x[:count, ...], s) for s in blocks[0]]]
        blocks = [list(map(_with_own_choice, slices)) for slices in blocks]
        norms = to_numpy(walkers.joined([_squared_norms(psi, x) for x in blocks])).real
        norms, moved = np.where(weights[:count] == 0, 0, norms), to_numpy(moved)[:count]
        batch = _Piece(moved.astype(np.int64), values[:count, 0], weights[:count], norms, blocks)
        batches[chunk.own.start, position % sampler.length] = batch
        return np.isfinite(batch.energies + batch.weights + batch.squared_norms)

    def again(chunk: Chunk) -> np.ndarray:
        assert like is not None
        return ~visit(sampler.batch(psi, chunk.pad(like.configs[chunk.own])), chunk, 0)

    if like is not None:
        faulty = sampler.ranks.gather(np.concatenate([np.zeros(0), *sampler.chunking.map(again)]))
        if faulty.any():
            raise fault_at(configs, faulty > 0)
        return _summed_up(sampler, batches, like.advance, [])

    notes: list[str] = []
    jumps = step % STEPS_PER_JUMP == 0
    for attempt in range(_ATTEMPTS):
        batches.clear()
        positions = range(attempt * sampler.length, (attempt + 1) * sampler.length)
        advance = sampler.advance(psi, configs, stream, positions, visit, jumps=jumps)
        lost = int(advance.faulty.sum())
        if not lost:
            return _summed_up(sampler, batches, advance, notes)
        if lost > sampler.walkers // 2:
            break
        configs = replace_walkers(advance.configs, advance.faulty)
        notes.append(
            f"{lost} of {sampler.walkers} walkers met numbers that are not finite; they were "
            "restarted from the others, and all samples were drawn again"
        )
    raise fault_at(advance.configs, advance.faulty)


def _with_own_choice(s: Derivative) -> Derivative:
    """On the host, a choice may be a view of configurations that move on."""
    return s._replace(choice=s.choice.astype(np.int16)) if type(s.choice) is np.ndarray else s


def _side_by_side(arrays: list[Array]) -> Iterator[Array]:
    """Where calls are dear, narrow arrays (B, n) are joined."""
    if not arrays or not wants_static_shapes(arrays[0]):
        yield from arrays
        return
    count = max(1, _JOINED_COLUMNS // max(x.shape[1] for x in arrays))
    for span in spans(len(arrays), count):
        yield backend_of(arrays[0]).xp.concat(arrays[span], axis=1)


def _squared_norms(psi: State, slices: list[Derivative]) -> Array:
    """Of the derivatives by the tensors, which set the unit of the shift; NaN if any other is."""
    total, start = 0, 0
    by_use: dict[bool, list[Array]] = {False: [], True: []}
    for s in slices:
        is_weight = isinstance(s, Factored)
        is_weight |= any(x.start <= start < x.stop for x in psi.weight_scales)
        by_use[is_weight].append(backend_of(s.values).reshape(s.values, (s.values.shape[0], -1)))
        start += s.choices * width(s)
    for is_weight, arrays in by_use.items():
        for values in _side_by_side(arrays):
            norms = backend_of(values).xp.vecdot(values, values)
            total = total + (0 * norms if is_weight else norms)
    return total


def _summed_up(
    sampler: MarkovChains, batches: _Pieces, advance: Advance, notes: list[str]
) -> Drawn:
    order = sorted(batches)

    def own_rows(field: str) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(getattr(batches[key], field) for key in order)])

    def of_all(field: str, dtype: type = float) -> np.ndarray:
        """By (walker, position), as the statistics need them."""
        table: np.ndarray = np.zeros((len(sampler.own), sampler.length), dtype)
        for first, position in order:
            values = getattr(batches[first, position], field)
            table[first : first + len(values), position] = values
        return sampler.ranks.gather(table if table.imag.any() else table.real)

    energies, weights = of_all("energies", complex), of_all("weights")
    if not weights.any():
        raise NumericalFault(
            "Every blurred sample has amplitude zero. The state is unchanged. Use more "
            "`samples`, or a lower `blur`."
        )
    norm = np.quantile(of_all("squared_norms"), 0.5, method="inverted_cdf", weights=weights)
    mean = float(np.average(energies.real, weights=weights))
    none = np.zeros((0, sampler.space.n_sites), np.int64)
    return Drawn(
        configs=np.concatenate([none, *(batches[key].configs for key in order)]),
        total_weight=float(weights.sum()),
        energies=own_rows("energies"),
        weights=own_rows("weights"),
        derivatives=[block for key in order for block in batches.pop(key).blocks],
        mean=mean,
        # To first order, a ratio of means scatters as the mean of these.
        error=estimate((weights / weights.mean() * (energies.real - mean)).T).error,
        variance=float(np.average(abs(energies - mean) ** 2, weights=weights)),
        squared_norm=float(norm),
        advance=advance,
        notes=notes,
    )
