"""How far a step really moves a state. The solver knows that only to first order."""

import numpy as np

from flatray.backend import place_of, to_numpy
from flatray_vmc.optimizers.update import Update
from flatray_vmc.sampling import MarkovChains
from flatray_vmc.states import State
from flatray_vmc.wavefunction.callbacks import in_double

_MOST_HALVINGS = 6
_TOLERANCE = 1.25
"""On `max_step`, as few samples measure the distance."""


def changed(psi: State, change: np.ndarray) -> State:
    place = place_of(psi.parameters)
    return psi.with_parameters(place.put((to_numpy(psi.parameters) + change).astype(place.dtype)))


def bounded(
    sampler: MarkovChains, psi: State, configs: np.ndarray, update: Update, max_step: float | None
) -> tuple[State, Update]:
    """The next state, with the update halved until some walkers find it within `max_step`."""
    new = changed(psi, update.change)
    if max_step is None:
        return new, update
    count, size = min(len(configs), max(16, min(64, len(configs) // 8))), sampler.chunking.size
    configs = configs[np.arange(count) * len(configs) // count]

    def amplitudes(state: State) -> list[np.ndarray]:
        step, executor = size * sampler.chunking.together, sampler.executor(state)
        pieces = (configs[start : start + step] for start in range(0, count, step))
        filled = (executor.filled(x, max(size, len(x))) for x in pieces)
        found = (sampler.batch(state, x).log_amplitude() for x in filled)
        return [
            np.concatenate(list(map(in_double, part)))[:count] for part in zip(*found, strict=True)
        ]

    is_root = sampler.ranks.is_root
    phase, log_abs = amplitudes(psi) if is_root else (None, None)
    for _ in range(_MOST_HALVINGS):
        too_far = False
        if is_root:
            new_phase, new_log = amplitudes(new)
            ratios = new_phase / phase * np.exp((logs := new_log - log_abs) - logs.max())
            fidelity = abs(ratios.mean()) ** 2 / np.mean(abs(ratios) ** 2)
            too_far = bool(-np.log(fidelity) > (_TOLERANCE * max_step) ** 2 * configs.shape[1])
        if not sampler.ranks.broadcast(too_far):
            break
        update = update.scaled(0.5)
        new = changed(psi, update.change)
    return new, update
