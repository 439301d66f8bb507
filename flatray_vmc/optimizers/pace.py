"""The learning rate and the shift, as they follow the noise of the steps.

The *rate* falls only while the noise outweighs the gain. The noise holds the energy above that of
the mean parameters, by about

    excess = sites * step_length^2 / (4 (1 - momentum) * rate),

and the gain is how far the energy falls while the number of steps grows by a factor e. Averaging
removes most of the excess, so until then a lower rate would just be slow.

The *shift* rises until a step leaves a share of its local energies unexplained. With fewer samples
than parameters it could fit them all, and would then carry their noise into the state.
"""

from typing import NamedTuple, Self

import numpy as np

from flatray_vmc.optimizers.options import SHIFT, Optimizer
from flatray_vmc.optimizers.update import Update, was_cut

_LAGS = (0.1, 0.3)
"""A mean that step t joins with the weight 1 / (lag * t) trails by `lag` in log t."""
_LEAST_GAIN = 0.6
"""Of the excess."""
_WHILE_GAINING, _WHILE_CUT = 0.02, 0.05
_LATEST = 16
"""The clock runs at most so many times ahead of the steps."""
_UNEXPLAINED = 0.25
_LARGEST_SHIFT, _SHIFT_PER_STEP = 0.2, 0.1


class Pace(NamedTuple):
    clock: float = 0
    """What the schedule takes for the number of steps done."""
    shift: float = SHIFT
    recent: float = 0
    earlier: float = 0
    """Two running means of the energy."""
    excess: float = 0

    @classmethod
    def from_array(cls, x: np.ndarray) -> Self:
        if x.shape != (5,) or x.dtype.kind != "f" or not np.isfinite(x).all() or min(x[:2]) < 0:
            raise ValueError(f"The optimiser's saved pace, {x}, is damaged.")
        return cls(*x.tolist())

    def after(
        self,
        update: Update,
        options: Optimizer,
        *,
        step: int,
        rate: float,
        energy: float,
        sites: int,
    ) -> "Pace":
        """`step` counts from 1."""
        fast, slow = (1 / max(1, lag * step) if self.excess else 1 for lag in _LAGS)
        recent = self.recent + fast * (energy - self.recent)
        earlier = self.earlier + slow * (energy - self.earlier)
        excess = sites * update.length**2 / (4 * (1 - options.carried) * rate)
        excess = self.excess + fast * (excess - self.excess)
        gains = (earlier - recent) / (_LAGS[1] - _LAGS[0]) > _LEAST_GAIN * excess
        is_cut = was_cut(update.length, options.max_step)
        tick = _WHILE_GAINING if gains else 1 + is_cut * _WHILE_CUT * self.clock
        shift = self.shift
        if options.shift is None:
            shift *= (
                np.clip(_UNEXPLAINED / max(update.unexplained, 1e-9), 0.1, 10) ** _SHIFT_PER_STEP
            )
        shift = float(np.clip(shift, SHIFT, _LARGEST_SHIFT))
        return Pace(min(self.clock + tick, _LATEST * step), shift, recent, earlier, excess)
