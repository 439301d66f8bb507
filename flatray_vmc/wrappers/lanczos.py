"""One Lanczos step: the state (1 + alpha (H - E)) psi, where E is about the energy of psi.

With the moments m2 and m3 of H - E in psi, its energy is

    E + (2 alpha m2 + alpha^2 m3) / (1 + alpha^2 m2).
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from flatray.backend import Array, Place
from flatray_vmc.execution import Batch, choose_executor
from flatray_vmc.execution.choice import zero_outside
from flatray_vmc.physics import Hamiltonian, Operator, Space
from flatray_vmc.physics.terms import Factor
from flatray_vmc.sampling import MarkovChains, Sampling, check_space
from flatray_vmc.sampling.blur import Blur
from flatray_vmc.sampling.burn_in import warm_up
from flatray_vmc.sampling.estimators import MEASURING_BLUR
from flatray_vmc.sampling.local import LocalValues
from flatray_vmc.sampling.streams import Purpose, Stream
from flatray_vmc.wavefunction import State
from flatray_vmc.wavefunction.callbacks import in_double
from flatray_vmc.wavefunction.duck_typing import as_given, as_state
from flatray_vmc.wrappers.base import recorded, restored

_LARGEST_RATIO = 1e-4
"""Over the rounding error. Beyond it, psi(x) is too near a node to divide by."""

_CHAIN_LENGTH = 8
_NEIGHBOURS = 16
"""Of each sample, for m3. With all of them, the noise of the samples themselves would remain."""


class _Neighbours:
    """The rows of H at `configs` (B, sites): the `diagonal` (B,), and `elements` (slots, B)."""

    def __init__(self, hamiltonian: Hamiltonian, configs: np.ndarray) -> None:
        self.diagonal, connections = hamiltonian.connections(configs)
        self.elements = np.vstack([np.zeros((1, len(configs))), *(x for _, _, x in connections)])
        self._configs = configs
        # The first slot is never in use. It spares a diagonal H its own case.
        self._changes: list[tuple[list[int], np.ndarray]] = [([], configs[:, :0])]
        self._changes += [(list(sites), x) for sites, slots, _ in connections for x in slots]

    def at(self, slots: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The configuration for each pair of a slot and a row."""
        found = self._configs[rows]
        for slot in np.unique(slots):
            (sites, states), own = self._changes[slot], np.flatnonzero(slots == slot)
            found[own[:, None], sites] = states[rows[own]]
        return found


class Lanczos(State):
    """`psi` after the one Lanczos step that lowers its energy most.

    It can be measured and saved, and can guide `fixed_node`. Each of its amplitudes costs a local
    energy of `psi`. Making one samples `psi`, with the `options` of `sample`, so under MPI all
    ranks must make it. Noise in `alpha` costs some of the gain, but the state stays variational.
    """

    ansatz: ClassVar[str] = "lanczos"
    alpha: float
    shift: float
    """The E of (1 + alpha (H - E)) psi."""

    def __init__(self, psi: State, hamiltonian: Hamiltonian, **options: Any) -> None:
        psi = check_space(psi, hamiltonian)
        m2, terms, shift = _moments(psi, hamiltonian, Sampling(**options))
        self._define(psi, hamiltonian, cautious_alpha(m2, terms) if m2 else 0.0, shift)

    def _define(self, psi: State, hamiltonian: Hamiltonian, alpha: float, shift: float) -> None:
        self._inner, self.hamiltonian = as_state(psi), hamiltonian
        self.space, self.parameters = psi.space, psi.parameters
        self.alpha, self.shift = float(alpha), float(shift)
        # The truncation of psi is a part of this function, so its energy is an upper bound.
        self.chi, self.has_zeros = self._inner.chi, self._inner.has_zeros
        self.working_dtype = self._inner.working_dtype
        self.bytes_of_tables = self._inner.bytes_of_tables

    @classmethod
    def _of(cls, psi: State, hamiltonian: Hamiltonian, alpha: float, shift: float) -> Self:
        state = cls.__new__(cls)
        state._define(psi, hamiltonian, alpha, shift)
        return state

    def _around(self, psi: State) -> Self:
        state = self._of(psi, self.hamiltonian, self.alpha, self.shift)
        state._local = self._local
        return state

    @property
    def inner(self) -> Any:
        """The state before the step."""
        return as_given(self._inner)

    def with_parameters(self, parameters: Array) -> Self:
        return self._around(self._inner.with_parameters(parameters))

    def with_chi(self, chi: int | str, method: str | None = None) -> Self:
        return self._around(self._inner.with_chi(chi, method))

    @cached_property
    def nudged(self) -> State:
        return self._around(self._inner.nudged)

    @cached_property
    def screening_state(self) -> State | None:
        return None if self.has_zeros else self._inner.screening_state or self._inner

    @property
    def unrecordable(self) -> str | None:
        return "a Lanczos state as a whole"

    def _settles_as(self) -> State | None:
        """The step damps an excitation by alpha times its energy, so hardly a slow one."""
        return None if self.has_zeros else self._inner

    def surrogate(self) -> State:
        return self._inner

    @property
    def amplitude_place(self) -> Place:
        place = self._inner.amplitude_place
        dtype = place.dtype if self.hamiltonian.is_real else np.result_type(place.dtype, 1j).name
        return Place(place.backend, dtype, place.device)

    @cached_property
    def _local(self) -> LocalValues:
        return LocalValues(self.hamiltonian, probing=False)

    def log_amplitude(self, configs: Any) -> tuple[Array, Array]:
        """(phase, log|psi|) of configurations (B, sites); (0, -inf) if zero or off the sector."""
        return zero_outside(self, self.space.check(configs), self._amplitudes)

    def _amplitudes(self, configs: np.ndarray) -> tuple[Array, Array]:
        psi, place = self._inner, self.amplitude_place
        executor, size = choose_executor(psi, "auto"), max(256, psi.best_chunk())
        values, logs = np.zeros(len(configs), complex), np.zeros(len(configs))
        largest = _LARGEST_RATIO / float(np.finfo(psi.working_dtype).eps)
        with np.errstate(all="ignore"):
            for start in range(0, len(configs), size):
                own = np.arange(start, min(start + size, len(configs)))
                batch = Batch(executor, executor.filled(configs[own], size))
                phase, log_abs = (in_double(x)[: len(own)] for x in batch.log_amplitude())
                energies, excess = (x[: len(own)] for x in self._local(batch)[:2])
                change = self.alpha * (energies[:, 0] - self.shift)
                values[own], logs[own] = phase * (1 + change), log_abs
                # Truncated ratios divide by amplitudes of their own, whose nodes lie beside those
                # of psi. So the product has poles, and they would trap the walkers.
                sound = (excess < largest**2) & (abs(change) < (1 if psi.truncates else np.inf))
                if len(near := own[~(sound & np.isfinite(log_abs))]):
                    values[near], logs[near] = self._summed(configs[near])
            sizes = abs(values)
            phases = np.where(sizes > 0, values / sizes, 0 * values)
            logs = np.where(sizes == 0, -np.inf, logs + np.log(sizes))
        phases = phases if place.dtype.startswith("complex") else phases.real
        return place.put(phases), place.put(logs, np.finfo(place.dtype).dtype.name)

    def _summed(self, configs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and the logarithms of their scales, from whole amplitudes."""
        near = _Neighbours(self.hamiltonian, configs)
        used, shape = near.elements != 0, (1 + len(near.elements), len(configs))
        found = self._inner.log_amplitude(np.concatenate([configs, near.at(*np.nonzero(used))]))
        phase, log_abs = np.zeros(shape, complex), np.full(shape, -np.inf)
        used = np.vstack([np.ones(len(configs), bool), used])
        phase[used], log_abs[used] = map(in_double, found)
        weights = self.alpha * np.vstack([near.diagonal - self.shift, near.elements])
        weights[0] += 1
        scale = np.nan_to_num(log_abs.max(axis=0), neginf=0, nan=np.nan)
        return (weights * phase * np.exp(log_abs - scale)).sum(axis=0), scale

    def require_derivatives(self, compiled: bool = False) -> None:
        raise ValueError(
            "A Lanczos state is not optimised. Optimise its `.inner`, and take the step anew."
        )

    def bytes_per_walker(self, *, derivatives: bool) -> int:
        inner = self._inner.bytes_for_changes(list(self._local.slots), derivatives=False)
        return 4 * (inner + self._local.bytes_per_sample) + super().bytes_per_walker(
            derivatives=False
        )

    def best_chunk(self) -> int:
        return self._inner.best_chunk()

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        def pairs(*numbers: complex) -> list[list[float]]:
            return [[float(x.real), float(x.imag)] for x in numbers]

        terms = [
            [
                *pairs(value),
                [[int(f.site), int(f.flip), pairs(*f.elements), bool(f.odd)] for f in term],
            ]
            for term, value in self.hamiltonian.terms.items()
        ]
        saved, arrays = recorded(self.inner)
        return {"inner": saved, "alpha": self.alpha, "shift": self.shift, "terms": terms}, arrays

    @classmethod
    def from_record(
        cls,
        space: Space,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        place: Place,
    ) -> Self:
        def factor(site: int, flip: int, elements: list[list[float]], odd: bool) -> Factor:
            return Factor(site, flip, tuple(complex(*x) for x in elements), odd)

        terms = {tuple(factor(*f) for f in term): complex(*x) for x, term in settings["terms"]}
        psi = restored(settings["inner"], space, arrays, place)
        hamiltonian = Hamiltonian(Operator(space, terms))
        return cls._of(psi, hamiltonian, settings["alpha"], settings["shift"])

    def __repr__(self) -> str:
        return f"Lanczos({self.inner!r}, alpha={self.alpha:.4g})"


def _moments(
    psi: State, hamiltonian: Hamiltonian, options: Sampling
) -> tuple[float, np.ndarray, float]:
    """(m2, each sample's term of m3, E). The samples are blurred, so all have finite variances."""
    rounding, psi = max(1e-6, 100 * float(np.finfo(psi.working_dtype).eps)), psi.nudged
    sampler = MarkovChains(psi, hamiltonian, options, _CHAIN_LENGTH)
    sampler.fit(4 * sampler.bytes_of(psi), {}, psi)
    chains, stream = [warm_up(sampler, psi, None)], Stream(options.seed, Purpose.PILOT)
    for position in range(1, sampler.length):
        moved = sampler.advance(psi, chains[-1], stream, range(position, position + 1))
        chains.append(moved.configs)
    blur, origins = Blur(sampler.local_energies, MEASURING_BLUR), np.concatenate(chains)
    draws = Stream(options.seed, Purpose.BLUR).uniforms(0, range(len(origins)), 1)[:, 0]

    def blurred(batch: Batch, rows: np.ndarray) -> np.ndarray:
        values, weights, _, moved = blur(batch, draws[rows])
        return np.column_stack([values[:, 0].real, values[:, 0].imag, weights, in_double(moved)])

    found = sampler.for_each(psi, origins, blurred, 3 + psi.space.n_sites)
    found = found[found[:, 2] > 0]
    weights, configs = found[:, 2] / found[:, 2].sum(), found[:, 3:].astype(np.int64)
    shift = float(weights @ found[:, 0])
    first = found[:, 0] + 1j * found[:, 1] - shift
    second_moment = float(weights @ abs(first) ** 2)
    scale = max([abs(shift), *map(abs, hamiltonian.terms.values())])
    if not second_moment > (rounding * scale) ** 2:  # An eigenstate
        return 0.0, np.zeros(0), shift
    trial = Lanczos._of(psi, hamiltonian, -0.1 / np.sqrt(second_moment), shift)
    # Neighbours have much the same local energy, except near a node, where the weight is small.
    guesses = first * np.minimum(1, 2 * found[:, 2])
    draws = Stream(options.seed, Purpose.BLUR).uniforms(1, range(len(configs)), 1)[:, 0]

    def applied(batch: Batch, rows: np.ndarray) -> np.ndarray:
        once, twice = _applied(trial, configs[rows], guesses[rows], draws[rows])
        return np.column_stack([abs(once - first[rows]), (once.conj() * twice).real])

    errors, terms = sampler.for_each(psi, configs, applied, 2).T
    # A truncated ratio may divide by a node that psi does not have. Its weight is wrong too.
    sound = (errors < (abs(first) + np.sqrt(second_moment)) / 2) & np.isfinite(terms)
    return float(weights[sound] @ abs(first[sound]) ** 2), weights[sound] * terms[sound], shift


def _applied(
    trial: Lanczos, configs: np.ndarray, guess: np.ndarray, draws: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """e = K psi / psi for K = H - E, and K^2 psi / psi without bias from a few neighbours.

    Any `trial` step gives K psi. For any `guess` c of e at the neighbours x' of x,

        K^2 psi = (c e + K(x, x) (e - c)) psi + sum over x' of H(x, x') ((K - c) psi)(x').
    """
    near = _Neighbours(trial.hamiltonian, configs)
    ends = np.cumsum(abs(near.elements), axis=0)
    marks = (np.arange(_NEIGHBOURS)[:, None] + draws) / _NEIGHBOURS * ends[-1]
    slots = np.minimum((ends[:, None] <= marks).sum(axis=0), len(ends) - 1)
    rows = np.broadcast_to(np.arange(len(configs)), slots.shape)
    both = np.concatenate([configs, near.at(slots.ravel(), rows.ravel())])
    (phase, log_abs), (new_phase, new_log_abs) = (
        (in_double(x).reshape(-1, len(configs)) for x in state.log_amplitude(both))
        for state in (trial._inner, trial)
    )
    with np.errstate(all="ignore"):
        ratios = phase / phase[0] * np.exp(log_abs - log_abs[0])
        once = (new_phase / phase[0] * np.exp(new_log_abs - log_abs[0]) - ratios) / trial.alpha
        rest = np.sign(near.elements[slots, rows]) * (once - guess * ratios)[1:]
        known = guess * once[0] + (near.diagonal - trial.shift) * (once[0] - guess)
        return once[0], known + ends[-1] * rest.mean(axis=0)


def cautious_alpha(m2: float, terms: np.ndarray) -> float:
    """The best alpha for an m3 that is about the sum of the samples' `terms`.

    Too large an m3 just shortens the step, but too small a one ruins the state. A single sample can
    do that, so m3 is raised by twice the error that the terms below their mean give it.
    """
    m3 = float(terms.sum() + 2 * np.linalg.norm(np.minimum(terms - terms.mean(), 0)))
    apart = abs(m3) + np.sqrt(m3**2 + 4 * m2**3)  # Two forms, so nothing cancels.
    return float(-2 * m2 / apart if m3 > 0 else -apart / (2 * m2**2))
