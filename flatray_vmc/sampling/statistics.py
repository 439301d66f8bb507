"""Means of Markov chains, with error bars that include their autocorrelation."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from flatray_vmc import presentation
from flatray_vmc.parallel import Ranks

MANY_CHAINS = 32
"""From this number on, the spread of the chains' means is the error bar."""

_MOST_GROUPS = 256
"""More chains are kept in so many groups, which fix a jackknife's error bar to 4%."""

R_HAT_LIMIT = 1.2
_LONG_CHAIN = 16
"""In shorter chains, one rare event can give an entry any R-hat."""


class SamplingWarning(UserWarning):
    """An estimate may be less accurate than its error bar says."""


@dataclass(frozen=True, repr=False)
class Estimate:
    """A sampled mean. The first five fields are numbers, or arrays for an array of observables.

    `variance` is that of one sample, and error^2 = tau * variance / samples, so `tau` is 1 for
    independent samples. The split `r_hat` is near 1 when all half chains look alike; it is NaN for
    chains of fewer than four samples.
    """

    mean: Any
    error: Any
    variance: Any
    tau: Any
    r_hat: Any
    samples: int
    warnings: tuple[str, ...]
    _shifts: np.ndarray | None = field(default=None, compare=False, kw_only=True)
    """How the mean moves if one bin is left out, (independent groups, bins of each, *shape)."""

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON: None stands for a value that is not finite, {real, imag} for a complex."""
        names = (x.name for x in fields(self) if not x.name.startswith("_"))
        return {name: to_json(getattr(self, name)) for name in names}

    def table(self) -> dict[str, list[Any]]:
        """Columns with a row for each number, as `pandas.DataFrame` takes them."""
        return presentation.columns({"": self}, named=False)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the means with their error bars, and return matplotlib's axes."""
        return presentation.draw(self, "", ax)

    def _facts(self) -> list[str]:
        doubts = [f"{len(self.warnings)} warning{'s' * (len(self.warnings) > 1)}"]
        shown = presentation.brief(self.mean, self.error)
        return [shown, f"{self.samples} samples", *doubts * bool(self.warnings)]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {', '.join(self._facts())}>"

    def _repr_html_(self) -> str:
        mean, error = np.asarray(self.mean), np.asarray(self.error)
        # Only the ends of a long table are shown.
        entries = list(np.ndindex(mean.shape))
        if len(entries) > 2 * (most := presentation.MOST_ROWS):
            entries = entries[:most] + entries[-most:]
        rows = [[list(x) or "", presentation.brief(mean[x], error[x])] for x in entries]
        title = f"{type(self).__name__} from {self.samples} samples"
        return presentation.html_table(title, ["entry", "mean"], rows, self.warnings)

    def __str__(self) -> str:
        if np.ndim(self.mean):
            return f"{self.mean} +/- {self.error}"
        return (
            f"{self.mean:.6f} +/- {self.error:.2g} (variance {self.variance:.3g}, "
            f"tau {self.tau:.2f}, R-hat {self.r_hat:.3f}, {self.samples} samples)"
        )


def to_json(value: Any) -> Any:
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [to_json(item) for item in value]
    if value is None or isinstance(value, str | int):
        return value
    if np.iscomplexobj(value):
        return {"real": to_json(np.real(value)), "imag": to_json(np.imag(value))}
    return np.where(np.isfinite(value), value, np.array(None)).tolist()


_NUMBERS = ("mean", "error", "variance", "tau", "r_hat")


def from_json(saved: Mapping[str, Any]) -> Estimate:
    """The inverse of `Estimate.to_dict`."""

    def numbers(x: Any) -> np.ndarray:
        return (
            numbers(x["real"]) + 1j * numbers(x["imag"])
            if isinstance(x, dict)
            else np.array(x, float)
        )

    mean, error, variance, tau, r_hat = (numbers(saved[name])[()] for name in _NUMBERS)
    return Estimate(mean, error, variance, tau, r_hat, saved["samples"], tuple(saved["warnings"]))


def stacked(estimates: Sequence[Estimate]) -> Estimate:
    """Separate ones, along a new first axis."""
    mean, error, variance, tau, r_hat = (
        np.array([getattr(x, name) for x in estimates]) for name in _NUMBERS
    )
    doubts = tuple(dict.fromkeys(message for x in estimates for message in x.warnings))
    return Estimate(mean, error, variance, tau, r_hat, min(x.samples for x in estimates), doubts)


class BinningAccumulator:
    """Running sums of chains of weighted samples, in memory that does not grow with their length.

    Each chain is cut into bins: just its two halves when the chains are many, and enough to
    resolve the autocorrelation when they are few.
    """

    def __init__(self, length: int, chains: int, own: int, shape: tuple[int, ...] = ()) -> None:
        """`own` of the `chains` run on this rank; one sample has the given shape."""
        bins = self.bins(length, chains)
        self._bin_of = np.arange(length) * bins // length
        # With the weights w, and the offsets d from each chain's first value, so that a tiny
        # variance survives: the sums of w and w d by bin, and of w |d|^2, w^2, w^2 d, w^2 |d|^2.
        self._origin = np.zeros((own, *shape), complex)
        self._w = np.zeros((own, *[1] * len(shape), bins))
        self._wd = np.zeros((own, *shape, bins), complex)
        self._wdd, self._wwdd = np.zeros((2, own, *shape))
        self._ww, self._wwd = np.zeros(self._w.shape[:-1]), np.zeros((own, *shape), complex)

    @property
    def arrays(self) -> list[np.ndarray]:
        """All that `add` changes, each with a row per own chain."""
        return [self._origin, self._w, self._wd, self._wdd, self._ww, self._wwd, self._wwdd]

    @staticmethod
    def bins(length: int, chains: int) -> int:
        return min(length, 2 if chains >= MANY_CHAINS else 2048 // chains)

    def add(self, position: int, chains: slice, values: np.ndarray, weights: Any = 1.0) -> None:
        """Record the samples at one position of some own chains. Position 0 comes first."""
        w = np.reshape(weights, (-1, *self._ww.shape[1:]))
        if position == 0:  # A sample of tiny weight may have a huge value.
            self._origin[chains] = np.where(w > 1e-3, values, 0)
        wd = w * (d := values - self._origin[chains])
        self._w[chains, ..., self._bin_of[position]] += w
        self._wd[chains, ..., self._bin_of[position]] += wd
        self._wdd[chains] += w * abs(d) ** 2
        self._ww[chains] += w**2
        self._wwd[chains] += w * wd
        self._wwdd[chains] += abs(wd) ** 2

    def estimate(self, ranks: Ranks) -> Estimate:
        """To first order, a weighted mean scatters as the plain mean of z = w (x - mean) / <w>."""

        def of_all(x: np.ndarray) -> np.ndarray:
            return ranks.gather(np.ascontiguousarray(x if x.imag.any() else x.real))

        widths, w, wd = np.bincount(self._bin_of), self._w.sum(axis=-1), self._wd.sum(axis=-1)
        weights = of_all(w)
        samples, total = len(weights) * int(widths.sum()), weights.sum()
        mean = of_all(wd + w * self._origin).sum(axis=0) / total
        shift, scale = mean - self._origin, samples / total
        z = (self._wd - shift[..., None] * self._w) * scale
        zz = self._wwdd - 2 * (shift.conj() * self._wwd).real + abs(shift) ** 2 * self._ww
        scatter = zz * scale**2 - abs(z.sum(axis=-1)) ** 2 / widths.sum()
        squares = self._wdd - 2 * (shift.conj() * wd).real + abs(shift) ** 2 * w
        bins = of_all(z / widths)
        found = _summarise(
            bins + np.asarray(mean)[..., None],
            widths,
            of_all(scatter).sum(axis=0),
            np.maximum(of_all(squares).sum(axis=0), 0) * scale,
        )
        shares = of_all(self._w) / total
        return replace(found, _shifts=_left_out(bins * (widths / samples), shares, widths.sum()))


def _by_chains(chains: int, length: int) -> bool:
    """Whether an error bar comes from the chains' means, and not from their autocorrelation."""
    return chains >= MANY_CHAINS or length < 4


def _left_out(residuals: np.ndarray, shares: np.ndarray, length: int) -> np.ndarray:
    """`Estimate._shifts`, from the sums of w (x - mean) and of w by (chain, ..., bin).

    The weights w add up to 1.
    """
    if _by_chains(chains := len(shares), length):
        groups = min(chains, _MOST_GROUPS)
        starts = np.arange(groups) * chains // groups
        residuals, shares = (
            np.add.reduceat(x.sum(axis=-1, keepdims=True), starts) for x in (residuals, shares)
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.moveaxis(residuals / (shares - 1), -1, 1)


class _Means(Mapping[str, Any]):
    """With one bin left out, or none. Each is computed when it is asked for."""

    def __init__(self, estimates: Mapping[str, Estimate], without: tuple[int, ...] | None) -> None:
        self._estimates, self._without = estimates, without

    def __getitem__(self, name: str) -> Any:
        if name not in self._estimates:
            raise KeyError(f"{name!r} was not measured. There are {', '.join(map(repr, self))}.")
        found = self._estimates[name]
        assert found._shifts is not None
        return np.add(found.mean, 0 if self._without is None else found._shifts[self._without])

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)


def jackknife(
    function: Callable[[Mapping[str, Any]], Any], estimates: Mapping[str, Estimate]
) -> Estimate:
    """A function of means from the same samples, evaluated again without each bin in turn.

    Bins of different chains are independent. Those of one chain are not, so the function's values
    are then a series like any other, whose autocorrelation is summed.
    """

    def value(without: tuple[int, ...] | None) -> np.ndarray:
        found = np.asarray(given := function(_Means(estimates, without)))
        if found.dtype.kind not in "iufc":
            raise TypeError(f"The function must return a number or an array, not {given!r}.")
        return found.astype(np.result_type(found, float))

    first = next(iter(estimates.values()))
    assert first._shifts is not None
    mean, (groups, bins) = value(None), first._shifts.shape[:2]
    values = np.reshape([value(x) for x in np.ndindex(groups, bins)], (groups, bins, *mean.shape))
    with np.errstate(divide="ignore", invalid="ignore"):
        series = np.moveaxis(values.mean(axis=(0, 1)) - values, 1, -1) * (groups * bins - 1)
        if bins > 1:
            squared_error = _windowed_variance(series)
        else:
            squared_error = (abs(series) ** 2).sum(axis=(0, -1)) / (groups * (groups - 1))
    numbers = map(np.asarray, (mean, np.sqrt(squared_error), np.full(mean.shape, np.nan)))
    mean, error, unknown = (x if x.ndim else x.item() for x in numbers)
    return Estimate(mean, error, unknown, unknown, unknown, first.samples, first.warnings)


def estimate(series: np.ndarray) -> Estimate:
    """Statistics of `series[position, chain, ...]`."""
    series = np.asarray(series, np.result_type(series, float))
    scatter = (abs(series - series.mean(axis=0)) ** 2).sum(axis=(0, 1))
    return _summarise(np.moveaxis(series, 0, -1), np.ones(len(series), int), scatter)


def _summarise(
    bins: np.ndarray, widths: np.ndarray, scatter: np.ndarray, weighted: np.ndarray | None = None
) -> Estimate:
    """From bin means (chains, ..., bins), and the squares summed about each chain's mean.

    The variance comes from the `weighted` sum of squares about the mean, if there is one.
    """
    chains, length = len(bins), int(widths.sum())
    samples = chains * length
    mean = (bins @ widths).mean(axis=0) / length
    bins = bins - mean[..., None]
    between = (abs(bins @ widths / length) ** 2).sum(axis=0)
    squares = np.maximum(scatter, 0) + length * between
    constant = squares <= samples * (1e-13 * abs(mean)) ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = (squares if weighted is None else weighted) / (samples - 1)
        if _by_chains(chains, length):
            squared_error = between / (chains * (chains - 1))
        else:
            squared_error = _windowed_variance(bins * widths / widths.mean())
        tau = np.where(constant, 1.0, samples * squared_error / variance)
        r_hat = np.where(constant, 1.0, _split_r_hat(bins, widths, squares))

    warnings = []
    varying = np.ravel(~constant)
    usual_tau = np.median(np.ravel(tau)[varying]) if varying.any() else 1.0
    # Short chains look unmixed even at a small tau, and of many entries some always stray.
    limit = max(R_HAT_LIMIT, np.sqrt(1 + 7 / length))
    judged = np.ravel(r_hat)[varying] if varying.any() else np.ones(1)
    strays = (limit - 1) * np.log10(len(judged)) / 2 if length >= _LONG_CHAIN else np.inf
    if np.median(judged) > limit or judged.max() > limit + strays:
        worst = judged.max()
        entry = [int(i) for i in np.unravel_index(np.argmax(r_hat), np.shape(r_hat))]
        warnings.append(
            f"The chains have not mixed: split R-hat is {worst:.2f}{f' at {entry}' * bool(entry)}, "
            f"above {limit:.2f}. Raise `sweeps` or `burn_in`, or take more samples per walker."
        )
    if samples < 2 or (chains < MANY_CHAINS and samples < 25 * usual_tau):
        warnings.append(
            f"{samples} samples in {chains} chains are too few for a reliable error bar. "
            "Raise `samples`."
        )
    numbers = [np.asarray(x) for x in (mean, np.sqrt(squared_error), variance, tau, r_hat)]
    mean, error, variance, tau, r_hat = (x if x.ndim else x.item() for x in numbers)
    return Estimate(mean, error, variance, tau, r_hat, samples, tuple(warnings))


def _windowed_variance(deviations: np.ndarray) -> np.ndarray:
    """The variance of the mean, from Geyer's initial positive sequence of autocovariances.

    Deviations are from the mean of all chains, so chains that disagree widen the window to their
    whole length.
    """
    chains, n = len(deviations), deviations.shape[-1]
    power = (abs(np.fft.fft(deviations, 2 * n)) ** 2).mean(axis=0)
    covariance = np.fft.ifft(power).real[..., : n + n % 2] / n
    pairs = covariance[..., 0::2] + covariance[..., 1::2]
    window = np.logical_and.accumulate(pairs > 0, axis=-1)
    total = np.maximum(2 * (pairs * window).sum(axis=-1) - covariance[..., 0], covariance[..., 0])
    # Subtracting the sampled mean took away the share of all pairs that the window holds.
    lags = np.clip(2 * window.sum(axis=-1) - 1, 0, n - 1)
    share = (2 * lags + 1 - lags * (lags + 1) / n) / (chains * n)
    return total / (chains * n) / np.maximum(1 - share, 0.25)


def _split_r_hat(bins: np.ndarray, widths: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """sqrt(pooled variance / variance within half chains), after Gelman and Rubin."""
    length, middle = widths.sum(), len(widths) // 2
    if length < 4:
        return np.full_like(squares, np.nan)
    halves = 2 * len(bins)
    between = sum(
        (abs(bins[..., half] @ widths[half]) ** 2).sum(axis=0) / widths[half].sum()
        for half in (slice(middle), slice(middle, None))
    )
    within = np.maximum(squares - between, 0) / (len(bins) * length - halves)
    return np.sqrt(1 + (between / (halves - 1) / within - 1) / (length / 2))
