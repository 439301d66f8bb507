"""Is chi enough? The same samples, evaluated again at a larger chi and reweighted."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from flatray.backend import place_of
from flatray_vmc.execution import Batch
from flatray_vmc.execution.chunks import Chunk
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.sampling import Estimate, MarkovChains, estimate, sampled_energy
from flatray_vmc.sampling.blur import Blur, Weighted
from flatray_vmc.sampling.estimators import MEASURING_BLUR
from flatray_vmc.sampling.statistics import to_json
from flatray_vmc.states import State
from flatray_vmc.validation import whole_number


@dataclass(frozen=True)
class ChiCheck:
    chi: int
    larger_chi: int | str
    mean: float
    """The energy at the larger chi: from chains of its own, if the truncation matters."""
    error: float
    difference: float
    """The change of the energy on the same samples. Most of their noise cancels in it."""
    difference_error: float
    effective_samples: float
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return to_json(asdict(self))


def with_larger_chi(psi: State, check_chi: bool | int | str) -> State | None:
    """The state to compare with, if `psi` is an approximate contraction and a check is wanted."""
    if not isinstance(check_chi, bool) and check_chi != "exact":
        check_chi = whole_number("check_chi", check_chi, 1)
    if check_chi is False or not psi.truncates:
        return None
    assert isinstance(psi.chi, int)
    wanted = 2 * psi.chi if check_chi is True else check_chi
    if isinstance(wanted, str):
        return psi.with_chi(wanted)
    if wanted <= psi.chi:
        raise ValueError(f"check_chi={wanted} must exceed the state's chi={psi.chi}, or be False.")
    # Both are rounded down, and must still differ.
    return psi.with_chi(max(wanted, (psi.chi // psi.chi_step + 1) * psi.chi_step))


class Comparison:
    """Collects each sample's local energy and weight, at both values of chi."""

    def __init__(
        self, psi: State, larger: State, hamiltonian: Hamiltonian, sampler: MarkovChains
    ) -> None:
        self._psi, self._larger = psi, larger
        self._hamiltonian, self._sampler = hamiltonian, sampler
        self._blur = Blur(sampler.local_energies, MEASURING_BLUR)
        self.rows = np.zeros((len(sampler.own), sampler.length, 6))

    def add(
        self, batch: Batch, chunk: Chunk, position: int, found: Weighted | None, weights: np.ndarray
    ) -> None:
        """`weights` are the batch's own. `found` are its samples, if blurred by H alone."""
        draws = self._sampler.blur_draws(chunk, position)
        found = found or self._blur(batch, draws)
        larger = self._sampler.batch(self._larger, batch.held)
        small, large = (x.log_abs().astype(float) for x in (batch, larger))
        rows, alive = np.zeros((len(batch), 6)), large > -np.inf
        if alive.any():
            if not alive.all():  # The others have no weight, and cannot start a walk.
                larger = larger.at(
                    batch.configs[np.where(alive, range(len(batch)), alive.argmax())]
                )
            values, rows[:, 3], *_ = self._blur(larger, draws)
            rows[:, 2] = values[:, 0].real
        rows[:, 0], rows[:, 1] = found.values[:, 0].real, found.weights
        rows[:, 4] = np.where(small > -np.inf, large - small, small)  # Hot chains visit zeros.
        rows = rows[: len(weights)]
        rows[:, 5] = weights
        self.rows[chunk.own, position] = rows

    def result(self, energy: Estimate, walkers: np.ndarray) -> ChiCheck:
        sampler = self._sampler
        small, small_weights, large, large_weights, logs, own = sampler.ranks.gather(self.rows).T
        with np.errstate(all="ignore"):
            factors = np.exp(2 * (logs - logs.max()))
            mean, ours = _linearised(large, large_weights * own * factors)
            before, theirs = _linearised(small, small_weights * own)
            error, paired = estimate(ours).error, estimate(ours - theirs).error
            effective = float(
                own.size * (own * factors).sum() ** 2 / own.sum() / (own * factors**2).sum()
            )
        chi, larger = self._psi.chi, self._larger.chi
        assert isinstance(chi, int) and larger is not None
        rounding = 100 * np.finfo(place_of(self._psi.parameters).dtype).eps
        rounding *= np.average(abs(small), weights=small_weights)
        doubts, difference = [], mean - before
        if not abs(difference) <= 3 * paired + rounding:
            doubts.append(
                f"is not converged: on the same samples, the energy changes by "
                f"{difference:+.2g} +/- {paired:.2g}."
            )
        elif paired > error + rounding:  # Noise from the truncation can hide its bias.
            doubts.append("is not converged: its truncation is the main source of noise.")
        if effective < factors.size / 2:
            doubts.append(
                f"is too small: the amplitudes change so much that only {effective:.0f} of "
                f"{factors.size} samples count after reweighting."
            )
        # Truncated ratios bias the chains too, and no weight undoes that.
        if effective < 0.9 * factors.size or not max(abs(difference), paired) <= energy.error / 2:
            options: dict[str, Any] = {"start": walkers, "callback": sampler.callback}
            anew = sampled_energy(self._larger, self._hamiltonian, sampler.options, **options)
            mean, error = anew.mean, anew.error
            if (
                not doubts
                and abs(mean - energy.mean) > 4 * np.hypot(error, energy.error) + rounding
            ):
                doubts.append("is not converged: its truncation biases the chains.")
        ending = (
            f"The energy is {energy.mean:.6f}, but {mean:.6f} +/- {error:.2g} at chi={larger}. "
            "If that matters, raise chi."
        )
        warnings = tuple(f"chi={chi} {doubt} {ending}" for doubt in doubts)
        return ChiCheck(chi, larger, mean, error, difference, paired, effective, warnings)


def _linearised(values: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """A weighted mean, and a series whose plain mean scatters as it does, to first order."""
    weights = weights / weights.mean()
    mean = float((weights * values).mean())
    return mean, weights * (values - mean)
