"""The amplitudes of configurations that no chain of the state stands on."""

import numpy as np

from flatray_vmc.execution import Batch
from flatray_vmc.sampling import MarkovChains, NumericalFault
from flatray_vmc.states import State
from flatray_vmc.wavefunction.callbacks import in_double


def amplitudes(
    sampler: MarkovChains, psi: State, configs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(phase, log|psi|) of `configs` in the sector, which all ranks give and share out."""

    def work(batch: Batch, rows: np.ndarray) -> np.ndarray:
        phase, log_abs = map(in_double, batch.log_amplitude())
        return np.column_stack([phase.real, phase.imag, log_abs])

    with np.errstate(all="ignore"):
        real, imaginary, log_abs = sampler.for_each(psi, configs, work, 3).T
    if not (finite := log_abs < np.inf).all():
        raise NumericalFault(
            f"The amplitude of {configs[finite.argmin()].tolist()} is not finite. Check the "
            "state's parameters for NaN and infinity, or use float64."
        )
    phase = np.where(np.isneginf(log_abs), 0, real + 1j * imaginary)
    return phase if phase.imag.any() else phase.real, log_abs
