"""Which singular values a cutoff keeps. Values are (*batch, sectors, k), descending per sector."""

from numbers import Real
from typing import Any

from flatray.backend import Array, backend_of
from flatray.linalg.stacks import cast, nonzero

MODES = ("abs", "rel", "sum2", "rsum2", "sum1", "rsum1")
"""quimb numbers them from 1."""

_SAMPLE = (-2, -1)


def checked_cutoff(cutoff: Any, mode: Any) -> tuple[float, str]:
    """The cutoff, 0 for none, and the name of its mode."""
    if type(mode) is int and 1 <= mode <= len(MODES):
        mode = MODES[mode - 1]
    if mode not in MODES:
        raise ValueError(f"Unknown cutoff_mode {mode!r}. Choose one of {', '.join(MODES)}.")
    if cutoff is not None and (not isinstance(cutoff, Real) or cutoff != cutoff):
        raise ValueError(f"cutoff must be a plain number, not {cutoff!r}. Use 0.0 for none.")
    return max(float(cutoff or 0.0), 0.0), mode


def _relative(s: Array) -> tuple[Array, Array]:
    """The values over the largest of their sample, so that no power overflows; and that largest."""
    backend = backend_of(s)
    top = nonzero(backend.xp.max(backend.stop_gradient(s), axis=_SAMPLE, keepdims=True))
    return s / top, top


def above_cutoff(s: Array, cutoff: float, mode: str) -> Array:
    """1 for each value that the cutoff keeps, and 0 for the others.

    It weighs all sectors of a sample together, keeps the largest value always, and keeps or drops
    equal values together.
    """
    backend = backend_of(s)
    xp = backend.xp
    ratios, top = _relative(s)
    if mode in ("abs", "rel"):
        cut = (s if mode == "abs" else ratios) <= cutoff
    else:
        power = int(mode[-1])
        line = backend.reshape(ratios, (*s.shape[:-2], 1, s.shape[-2] * s.shape[-1]))
        line = xp.sort(line, axis=-1)
        # Summing from the small end keeps a cutoff meaningful far below the rounding of the total.
        tail = xp.cumulative_sum(line**power, axis=-1)
        if mode.startswith("r"):
            within = tail <= cutoff * tail[..., -1:]
        else:
            within = tail ** (1 / power) * top <= cutoff ** (1 / power)
        cut = ratios < xp.min(xp.where(within, xp.ones_like(line), line), axis=-1, keepdims=True)
    return cast(~(cut & (s < top)), s)


def discarded_norm(s: Array, kept: Array) -> Array:
    """The 2-norm (*batch,) of the values that are not kept."""
    xp = backend_of(s).xp
    ratios, top = _relative(s * (1 - kept))
    total = xp.sum(ratios * ratios, axis=_SAMPLE)
    return top[..., 0, 0] * xp.sqrt(nonzero(total)) * cast(total != 0, total)


def renormalisation(s: Array, kept: Array, power: float) -> Array:
    """The factor (*batch, 1, 1) that gives the kept values the `power`-norm of all."""
    xp = backend_of(s).xp
    weights = _relative(s)[0] ** power
    whole, part = (xp.sum(w, axis=_SAMPLE, keepdims=True) for w in (weights, weights * kept))
    return (nonzero(whole) / nonzero(part)) ** (1 / power)
