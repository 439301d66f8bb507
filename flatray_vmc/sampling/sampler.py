"""Markov chains over all ranks: starting and advancing them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from flatray import blocks
from flatray.backend import Array, place_of, to_numpy
from flatray_vmc.execution import Batch, Executor, choose_executor
from flatray_vmc.execution.chunks import Chunk, Room
from flatray_vmc.memory import Budget, OnHost
from flatray_vmc.parallel import available_threads, world
from flatray_vmc.parallel.threads import on_threads
from flatray_vmc.physics import Hamiltonian, Space
from flatray_vmc.sampling.journal import Sums, resumable
from flatray_vmc.sampling.jumps import UNIFORMS, Jumps
from flatray_vmc.sampling.local import LocalValues
from flatray_vmc.sampling.moves import MetropolisRule, Tables
from flatray_vmc.sampling.options import Sampling
from flatray_vmc.sampling.streams import Purpose, Stream
from flatray_vmc.sampling.user_moves import tried
from flatray_vmc.states import State
from flatray_vmc.wavefunction.duck_typing import as_state

Callback = Callable[[], object]

Visit = Callable[[Batch, Chunk, int], np.ndarray]
"""Takes one sample of a chunk, given its position in the chain; returns which were finite."""

FROZEN = 0.05
"""Walkers that accept a smaller share of their moves are nearly frozen."""
_START_ATTEMPTS = 64
_BETWEEN_CALLBACKS = 4
_FEWEST_PER_THREAD = 16
_FILLING = 1024
_SHORTEST_ON_GPU = 8
"""Shorter chains could not show their autocorrelation or a drift."""


class NumericalFault(RuntimeError):
    """Numbers that are not finite, or a failed factorisation. All ranks raise it together."""

    result: Any = None
    """From `optimize`: the last good state, and the steps that led to it."""


class Advance(NamedTuple):
    configs: np.ndarray
    acceptance: float
    faulty: np.ndarray
    """The walkers that met a number that is not finite."""


class Tempering(NamedTuple):
    """The chains of a measurement follow |psi|^(2 power)."""

    power: float = 1.0
    log_scale: float = 0.0

    def weights(self, log_abs: np.ndarray) -> np.ndarray:
        return np.exp(2 * (1 - self.power) * (log_abs.astype(float) - self.log_scale))

    def of(self, batch: Batch) -> np.ndarray:
        return np.ones(len(batch)) if self.power == 1 else self.weights(batch.log_abs())


class MarkovChains:
    """Walkers shared among the ranks. Every rank holds the configurations of all of them."""

    def __init__(
        self, psi: State, hamiltonian: Hamiltonian, options: Sampling, preferred_length: int
    ) -> None:
        """`psi` comes from `check_space`."""
        self.options, self.space, self.ranks = options, psi.space, world()
        if not psi.amplitude_place.on_cpu or options.kernels in blocks.KINDS:
            # More and shorter chains, until they fill each GPU.
            filling = options.samples // (self.ranks.size * max(_FILLING, psi.best_chunk()))
            preferred_length = min(preferred_length, max(_SHORTEST_ON_GPU, filling))
        self.walkers, self.length = options.layout(preferred_length)
        self.own = self.ranks.share(self.walkers)
        self.most = len(self.ranks.share(self.walkers, 0))
        """The largest number of walkers on any rank."""
        self.moves = MetropolisRule(hamiltonian)
        self._jumps = Jumps(self.space)
        self.budget = Budget(options.memory, place_of(psi.parameters))
        self.callback: Callback = lambda: None
        """Called on all ranks between batches of work."""
        self.warnings: list[str] = []
        self.hamiltonian = hamiltonian
        self.tables: Tables | None = None
        """The proposals of the last part of the burn-in, which a measurement keeps."""
        self.tempering, self.sweeps = Tempering(), options.sweeps
        self.sweep_chi: int | None = None
        """An optimisation's sweeps take their ratios at this chi, where that is far cheaper."""
        groups = len(self.moves.groups)
        self.local_energies = LocalValues(hamiltonian)
        self.bytes_per_sweep = (
            80 * groups + 64 * self.space.n_sites + self.local_energies.bytes_per_sample
        )
        of_configs = self.walkers * (48 * self.space.n_sites + 24 * groups)
        self.needs_beside_chunks = {
            "the configurations: lower `walkers`": OnHost(of_configs),
            "the tables of tensors: lower bond_dim": psi.bytes_of_tables,
        }
        if self.ranks.size > 1:
            self._check_agreement(psi)

    def _check_agreement(self, psi: State) -> None:
        ranks, options = self.ranks, self.options
        ranks.require_equal("the lattice and the filling", self.space.to_dict())
        ranks.require_equal(
            "the seed or the sampling options",
            (self.walkers, self.length, options.sweeps, options.burn_in, options.seed),
        )
        parameters = to_numpy(psi.parameters)
        couplings = np.array(list(self.hamiltonian.terms.values()))
        ranks.require_equal("the precision", parameters.dtype)
        for what, numbers in (("the state", parameters), ("the Hamiltonian", couplings)):
            # Different processors may round differently, so compare a projection, loosely.
            projection = np.sum(numbers * np.cos(np.arange(len(numbers))))
            differs = abs(projection - ranks.broadcast(projection)) > 1e-4 * np.linalg.norm(numbers)
            ranks.require_equal(what, (len(numbers), bool(differs)))

    def bytes_of(
        self, psi: State, local: LocalValues | None = None, *, derivatives: bool = False
    ) -> int:
        """The memory of one walker of `psi` at this sampler's work."""
        groups = [*(local or self.local_energies).slots, *self.moves.groups]
        return psi.bytes_for_changes(groups, derivatives=derivatives)

    def fit(self, per_walker: int, needs: Mapping[str, int], psi: State, beside: int = 0) -> None:
        """Size the chunks, given the other needs and the bytes of a walker's contraction.

        A walker also takes `beside` bytes outside of that, as for the values of observables.
        """
        per_walker += (beside := beside + self.bytes_per_sweep)
        needs = {**needs, **self.needs_beside_chunks}
        self.budget.require(
            {**needs, "one walker's contraction: lower chi or bond_dim": per_walker}
        )
        room = Room(*self.budget.spare(needs), per_walker, beside, self.most)
        self._fitting, threads = room.walkers, self.options.threads or available_threads(self.ranks)
        self.chunking = self.executor(psi).chunking(self.own, room, threads)
        self.estimated_bytes = self.budget.total - self.chunking.unused

    def executor(self, psi: State) -> Executor:
        """After `fit`."""
        return choose_executor(psi, self.options.kernels, self._fitting)

    def batch(self, psi: State, configs: Array) -> Batch:
        """After `fit`."""
        return Batch(self.executor(psi), configs, self.chunking.size)

    def start(self, psi: State, start: Any, step: int) -> np.ndarray:
        """Configurations of non-zero amplitude."""
        stream, space = Stream(self.options.seed, Purpose.START, step), self.space
        everyone = range(self.walkers)
        configs = np.zeros((self.walkers, space.n_sites), np.int64)
        missing = np.ones(self.walkers, bool)
        for attempt in range(_START_ATTEMPTS):
            if attempt == 0 and start is not None:
                given = self.check_configs(start)
                # Of more than are needed, neighbours are the likeliest to be relatives.
                spread = np.arange(self.walkers) * max(len(given), self.walkers) // self.walkers
                drawn = given[spread % len(given)]
            else:
                drawn = space.random(stream.uniforms(attempt, everyone, space.n_sites))
            configs[missing] = drawn[missing]
            log_abs = self.log_abs(psi, configs)
            if not (log_abs < np.inf).all():
                raise NumericalFault(
                    f"The amplitude of {configs[np.argmin(log_abs < np.inf)].tolist()} is not "
                    "finite. Check the state's parameters for NaN and infinity, or use float64."
                )
            if self.ranks.any(psi.lifts_zeros):  # A walker could stay among them for long.
                found = self.chunking.map(
                    lambda x: to_numpy(psi.log_amplitude(configs[x.walkers])[1])
                )
                log_abs = self.ranks.gather(np.concatenate([np.zeros(0), *found]))
            missing = np.isneginf(log_abs)
            if not missing.any() or (not missing.all() and (attempt >= 3 or start is not None)):
                return replace_walkers(configs, missing)
        raise ValueError(
            f"All {_START_ATTEMPTS * self.walkers} configurations tried in {space} have amplitude "
            "zero. Check that the state has these particle numbers; if it lives on very few "
            "configurations, pass one of them as `start`."
        )

    def check_configs(self, configs: Any) -> np.ndarray:
        configs = self.space.check(configs)
        if not len(configs) or not self.space.contains(configs).all():
            raise ValueError(
                f"Walkers must start in {self.space}, but the given configurations are none or "
                "have other particle numbers."
            )
        return configs

    def log_abs(self, psi: State, configs: np.ndarray) -> np.ndarray:
        """log|psi| of all walkers."""

        def work(chunk: Chunk) -> np.ndarray:
            try:
                values = self.batch(psi, chunk.pad(configs[chunk.walkers])).log_abs()
            except (np.linalg.LinAlgError, FloatingPointError):
                return np.full(len(chunk.walkers), np.nan)
            return values[: len(chunk.walkers)]

        found = self.chunking.map(work)
        return self.ranks.gather(np.concatenate([np.zeros(0), *found]))

    def for_each(
        self,
        psi: State,
        configs: np.ndarray,
        work: Callable[[Batch, np.ndarray], np.ndarray],
        width: int,
    ) -> np.ndarray:
        """`work(batch, its row numbers)` gives so many real numbers for each row of `configs`.

        All ranks have the same `configs`, share them out, and get all rows of the result.
        """
        own, executor = np.array(self.ranks.share(len(configs)), np.int64), self.executor(psi)
        most, threads = max(1, self.chunking.size), self.chunking.threads
        size = min(most, _FEWEST_PER_THREAD * max(1, -(-len(own) // _FEWEST_PER_THREAD // threads)))

        def piece(start: int) -> np.ndarray:
            rows = executor.filled(wanted := own[start : start + size], most)
            try:
                return work(Batch(executor, configs[rows], most), rows)[: len(wanted)]
            except (np.linalg.LinAlgError, FloatingPointError):
                return np.full((len(wanted), width), np.nan)

        found = on_threads(piece, range(0, len(own), size), threads if len(own) > size else 1)
        return self.ranks.gather(np.concatenate([np.zeros((0, width)), *found]))

    def advance(
        self,
        psi: State,
        configs: np.ndarray,
        stream: Stream,
        positions: range,
        visit: Visit | None = None,
        *,
        sweeps: int | None = None,
        tables: Tables | None = None,
        power: float = 1.0,
        jumps: bool = True,
        sums: Sequence[np.ndarray] = (),
        own_moves: bool = True,
    ) -> Advance:
        """For each position along the chains, sweep and then `visit`.

        The sweeps sample |psi|^(2 power). With `jumps`, each begins with some. For `sums`, see
        `Chunking.map`.
        """
        sweeps = sweeps or self.sweeps
        tables = tables or self.moves.proposals(configs)
        if own_moves and self.options.proposals:
            how: Any = {"tables": tables, "power": power, "jumps": jumps, "sums": sums}
            return self._with_own_moves(psi, configs, stream, positions, visit, sweeps, how)
        sites, cheap = self.space.n_sites, self.sweep_chi
        guide = psi.with_chi(cheap) if cheap and cheap in psi.cheaper_chis else None

        def work(chunk: Chunk) -> np.ndarray:
            count = len(chunk.walkers)
            counts = np.zeros((chunk.size, 3), np.int32)
            batch = self.batch(psi, chunk.pad(configs[chunk.walkers]))
            events: Array = 0
            try:
                for position in positions:
                    for sweep in range(position * sweeps, (position + 1) * sweeps):
                        if jumps:
                            draws = chunk.pad(stream.uniforms(sweep, chunk.walkers, UNIFORMS, 1))
                            batch = self._jumps(batch, tables.frequencies, draws, power)
                        uniforms = stream.uniforms(sweep, chunk.walkers, self.moves.draws(psi))
                        swept = batch if guide is None else self.batch(guide, batch.held)
                        events += self.moves.sweep(swept, tables, chunk.pad(uniforms), power)
                        batch = batch if guide is None else batch.at(swept.held)
                    if visit is not None:
                        counts[:count, 2] += ~visit(batch, chunk, position)
            except (np.linalg.LinAlgError, FloatingPointError):
                counts[:, 2] = 1
            # Hot chains also stand on rounding errors, where a ratio may be 0 / 0.
            counts += to_numpy(events) * np.array([1, 1, power == 1], np.int32)
            return np.hstack([batch.configs.astype(np.uint8), counts.view(np.uint8)])[:count]

        found = self.chunking.map(work, sums)
        rows = self.ranks.gather(np.concatenate([np.zeros((0, sites + 12), np.uint8), *found]))
        offered, taken, faults = np.ascontiguousarray(rows[:, sites:]).view(np.int32).T
        acceptance = float(taken.sum() / max(1, offered.sum()))
        return Advance(rows[:, :sites].astype(np.int64), acceptance, faults > 0)

    def _with_own_moves(
        self,
        psi: State,
        configs: np.ndarray,
        stream: Stream,
        positions: range,
        visit: Visit | None,
        sweeps: int,
        how: dict[str, Any],
    ) -> Advance:
        """`advance` sweep by sweep, as a user's moves take all walkers together."""

        def log_weight(configs: np.ndarray) -> np.ndarray:
            return 2 * how["power"] * self.log_abs(psi, configs)

        faulty, acceptance = np.zeros(self.walkers, bool), 0.0
        for k in (every := range(positions.start * sweeps, positions.stop * sweeps)):
            proposals = enumerate(self.options.proposals, 2)
            moves = [(move, stream.generator(k, 0, part)) for part, move in proposals]
            configs = tried(self.space, configs, moves, log_weight)
            last: Visit | None = None
            if visit is not None and (k + 1) % sweeps == 0:
                last = lambda batch, chunk, k: visit(batch, chunk, k // sweeps)  # noqa: E731
            configs, taken, lost = self.advance(
                psi, configs, stream, range(k, k + 1), last, sweeps=1, own_moves=False, **how
            )
            faulty, acceptance = faulty | lost, acceptance + taken / len(every)
        return Advance(configs, acceptance, faulty)

    def blur_draws(self, chunk: Chunk, position: int, step: int | None = None) -> np.ndarray:
        """A random number for each sample of a chunk, in a measurement or an optimisation step."""
        stream = Stream(self.options.seed, Purpose.BLUR, step or 0)
        return chunk.pad(stream.uniforms(position, chunk.walkers, 1, step is None))[:, 0]

    def run(
        self, psi: State, configs: np.ndarray, visit: Visit, sums: Sequence[np.ndarray]
    ) -> float:
        """Visit every sample of a measurement, from walkers in equilibrium; the acceptance.

        `sums` are all the arrays that `visit` changes, each with a row per own walker.
        """
        stream = Stream(self.options.seed, Purpose.MEASURE)
        tables, accepted = self.tables or self.moves.proposals(configs), np.zeros(1)
        state = [configs := configs.astype(np.int64), accepted]
        power, own = self.tempering.power, Sums(sums, self.own.start)
        given = psi.parameters, stream, self.sweeps, power
        for positions in resumable(pieces(range(self.length)), given, state, own):
            configs[...], acceptance, faulty = self.advance(
                psi, configs, stream, positions, visit, tables=tables, power=power, sums=sums
            )
            if faulty.any():
                raise fault_at(configs, faulty)
            accepted += acceptance * len(positions) / self.length
            self.callback()
        if accepted[0] < FROZEN and self.space.size > 1:
            self.warnings.append(
                f"The walkers are nearly frozen: they took {accepted[0]:.2%} of their moves. Rare "
                "configurations may be missing from the mean and its error bar; compare with "
                "far more `samples`."
            )
        return float(accepted[0])


def replace_walkers(configs: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Put the lost walkers on the configurations of the others."""
    kept, configs = np.flatnonzero(~lost), configs.copy()
    configs[lost] = configs[kept[np.arange(lost.sum()) % len(kept)]]
    return configs


def fault_at(configs: np.ndarray, faulty: np.ndarray) -> NumericalFault:
    first = int(np.argmax(faulty))
    return NumericalFault(
        f"{faulty.sum()} of {len(faulty)} walkers met a failed factorisation or an amplitude that "
        f"is not finite, walker {first} near {configs[first].tolist()}. The state is unchanged. "
        "Use float64 or a larger chi."
    )


def pieces(whole: range) -> list[range]:
    return [whole[i : i + _BETWEEN_CALLBACKS] for i in range(0, len(whole), _BETWEEN_CALLBACKS)]


def same_space(a: Space, b: Space) -> bool:
    return a.same_sites(b) and a.fixed == b.fixed


def check_space(psi: Any, hamiltonian: Hamiltonian) -> State:
    """`psi`, checked to live where the Hamiltonian does. A guessed filling gives way to its own."""
    psi = as_state(psi)
    if not isinstance(hamiltonian, Hamiltonian):
        raise TypeError(
            f"Expected a Hamiltonian, not a {type(hamiltonian).__name__}. Wrap an operator as "
            "Hamiltonian(operator), or measure it through `observables`."
        )
    psi = psi.suited_to(hamiltonian.space)
    ours, theirs = psi.space, hamiltonian.space
    if not same_space(ours, theirs):
        raise ValueError(
            f"The state lives in {ours}, but the Hamiltonian in {theirs}. Build both with the "
            "same lattice, sites and particle numbers."
        )
    return psi
