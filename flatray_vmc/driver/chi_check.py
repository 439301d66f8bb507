"""Is chi enough? The same samples, evaluated again at a larger chi and reweighted."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from flatray.backend import place_of
from flatray_vmc.sampling import Sampler, estimate
from flatray_vmc.sampling.chunks import Chunk
from flatray_vmc.sampling.statistics import to_json
from flatray_vmc.states import State
from flatray_vmc.states.batch import Batch
from flatray_vmc.validation import whole_number


@dataclass(frozen=True)
class ChiCheck:
    chi: int
    larger_chi: int | str
    mean: float
    """The energy at the larger chi."""
    error: float
    difference: float
    """That energy minus the one at chi. Its error is small, as most noise is common to both."""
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
    if not isinstance(check_chi, bool | str) and check_chi <= psi.chi:
        raise ValueError(
            f"check_chi={check_chi} must exceed the state's chi={psi.chi}, or be False."
        )
    return psi.with_chi(2 * psi.chi if check_chi is True else check_chi)


class Comparison:
    """Collects, for each sample, both local energies and the weight |psi_larger / psi|^2."""

    def __init__(self, psi: State, larger: State, sampler: Sampler) -> None:
        self._psi, self._larger, self._machine = psi, larger, sampler.machine_of(larger)
        self._ranks, self._local_energies = sampler.ranks, sampler.local_energies
        self._rows = np.zeros((len(sampler.own), sampler.length, 3))

    def add(self, batch: Batch, chunk: Chunk, position: int, energies: np.ndarray) -> None:
        configs, larger = batch.configs, Batch(self._larger, batch.configs, self._machine)
        small, large = (x.log_abs().astype(float) for x in (batch, larger))
        again, alive = np.zeros(len(configs)), large > -np.inf
        if alive.any():  # The others have no weight, and cannot start a walk.
            larger = larger.at(np.where(alive[:, None], configs, configs[alive.argmax()]))
            again = self._local_energies(larger)[:, 0].real
        rows = np.stack([energies.real, again, 2 * (large - small)], axis=1)
        self._rows[chunk.own, position] = rows[: len(chunk.walkers)]

    def result(self) -> ChiCheck:
        small, large, log_weights = self._ranks.gather(self._rows).T
        with np.errstate(all="ignore"):
            weights = np.exp(log_weights - log_weights.max())
            weights /= weights.mean()
            mean = float((weights * large).mean())
            # To first order, a ratio of two means fluctuates like the mean of this series.
            deviations = weights * (large - mean)
            error, paired = estimate(deviations).error, estimate(deviations - small).error
        difference = mean - float(small.mean())
        effective = float(weights.size / (weights**2).mean())
        chi, larger = self._psi.chi, self._larger.chi
        assert isinstance(chi, int) and larger is not None
        rounding = 100 * np.finfo(place_of(self._psi.parameters).dtype).eps * abs(small).mean()
        warnings = []
        if not abs(difference) <= 3 * paired + rounding:
            warnings.append(
                f"chi={chi} is not converged: the energy is {small.mean():.6f}, but {mean:.6f} at "
                f"chi={larger}, a change of {difference:+.2g} +/- {paired:.2g} on the same "
                "samples. If that matters, raise chi."
            )
        elif paired > error + rounding:
            # Noise from the truncation can hide its bias from the test above.
            warnings.append(
                f"chi={chi} is not converged: its truncation is the main source of noise. The "
                f"energy is {small.mean():.6f}, but {mean:.6f} +/- {error:.2g} at chi={larger}. "
                "Raise chi."
            )
        if effective < weights.size / 2:
            warnings.append(
                f"chi={chi} is too small: the amplitudes change so much at chi={larger} that only "
                f"{effective:.0f} of {weights.size} samples count after reweighting. Raise chi."
            )
        return ChiCheck(chi, larger, mean, error, difference, paired, effective, tuple(warnings))
