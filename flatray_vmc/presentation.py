"""How results show themselves: as text, as HTML, as columns for a table, and as pictures."""

import html
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

MOST_ROWS = 12
"""Of a table on the screen."""

_STATISTICS = ("error", "variance", "tau", "r_hat")


def brief(mean: Any, error: Any) -> str:
    """A number to two digits of its error, or what an array holds."""
    if np.ndim(mean):
        largest = f", errors up to {np.max(error):.2g}" if np.size(error) else ""
        return f"{'x'.join(map(str, np.shape(mean)))} values{largest}"
    if not 1e-9 < error < 1e6 or abs(mean) > 1e9:
        return f"{mean:.8g} +/- {error:.2g}"
    digits = max(0, 1 - math.floor(math.log10(error)))
    return f"{mean:.{digits}f} +/- {error:.{digits}f}"


def html_table(
    title: str, header: Sequence[str], rows: Sequence[Sequence[Any]], notes: Iterable[str] = ()
) -> str:
    """A long table shows its two ends. Every entry is escaped."""

    def line(cells: Sequence[Any], tag: str) -> str:
        texts = (f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells)
        escaped = (html.escape(x).replace("+/-", "±") for x in texts)
        return f"<tr>{''.join(f'<{tag}>{x}</{tag}>' for x in escaped)}</tr>"

    if len(rows) > MOST_ROWS:
        rows = [*rows[: MOST_ROWS // 2], ["…"] * len(header), *rows[-MOST_ROWS // 2 :]]
    body = line(header, "th") + "".join(line(row, "td") for row in rows)
    warnings = "".join(f"<p><b>Warning:</b> {html.escape(note)}</p>" for note in notes)
    return f"<div><b>{html.escape(title)}</b><table>{body}</table>{warnings}</div>"


def columns(estimates: Mapping[str, Any], named: bool = True) -> dict[str, list[Any]]:
    """A row for each number, with its indices i, j, ... They are None beyond its array's axes."""
    depth = max(np.ndim(x.mean) for x in estimates.values())
    indices = [chr(ord("i") + axis) for axis in range(depth)]
    parts = ["mean", "mean_imag"][: 1 + any(np.iscomplexobj(x.mean) for x in estimates.values())]
    table: dict[str, list[Any]] = {x: [] for x in ("observable", *indices, *parts, *_STATISTICS)}
    for name, x in estimates.items():
        shape, size = np.shape(x.mean), np.size(x.mean)
        own = {"observable": name, "mean": np.real(x.mean), "mean_imag": np.imag(x.mean)}
        own |= dict(zip(indices, np.indices(shape), strict=False))
        own |= {key: getattr(x, key) for key in _STATISTICS}
        for key, column in table.items():
            column += np.broadcast_to(own.get(key, np.array(None)), shape).reshape(size).tolist()
    return {key: column for key, column in table.items() if named or key != "observable"}


def series_columns(estimates: Mapping[str, Any], along: Mapping[str, Any]) -> dict[str, list[Any]]:
    """For estimates whose first axis runs `along` some columns."""
    table = columns(estimates)
    rows, rest = table.pop("i"), [x for x in table if len(x) == 1]
    names = {old: chr(ord("i") + k) for k, old in enumerate(rest)}
    first = {name: [listed[k] for k in rows] for name, listed in along.items()}
    return first | {names.get(key, key): column for key, column in table.items()}


def panels(count: int, make: Any = None) -> list[Any]:
    """The axes of a new figure."""
    if make is None:
        from matplotlib import pyplot  # Loading it takes as long as all the rest.

        make = pyplot.figure
    across = min(count, 3)
    down = math.ceil(count / across)
    figure = make(figsize=(1 + 4 * across, 3.6 * down), layout="constrained")
    return [figure.add_subplot(down, across, k + 1) for k in range(count)]


def draw(estimate: Any, title: str, ax: Any) -> Any:
    """Points with error bars; or for a matrix, a map of colours of its real part."""
    ax = panels(1)[0] if ax is None else ax
    mean, error = np.squeeze(estimate.mean), np.squeeze(estimate.error)
    is_complex = np.iscomplexobj(mean)
    if mean.ndim == 2:
        label = f"{'real part, ' * is_complex}errors up to {error.max():.2g}"
        ax.figure.colorbar(ax.imshow(mean.real), ax=ax, label=label)
        ax.set(xlabel="j", ylabel="i")
        ax.locator_params(integer=True)
    else:
        parts = {"real part": mean.real} | ({"imaginary part": mean.imag} if is_complex else {})
        for label, part in parts.items():
            ax.errorbar(
                range(part.size), part.ravel(), error.ravel(), fmt="o", capsize=3, label=label
            )
        if is_complex:
            ax.legend(frameon=False)
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        ax.set_xlabel("entry")
    ax.set_title(title, parse_math=False)
    return ax


def draw_series(x: Sequence[Any], estimate: Any, labels: tuple[str, str], ax: Any) -> Any:
    """Means (len(x), ...) against `x`: a curve for each entry, or a map if those are many."""
    mean, error = (np.reshape(a, (len(x), -1)) for a in (np.real(estimate.mean), estimate.error))
    if mean.shape[1] > MOST_ROWS:
        mesh = ax.pcolormesh(x, np.arange(mean.shape[1]), mean.T, shading="nearest")
        ax.figure.colorbar(mesh, ax=ax, label=f"errors up to {np.nanmax(error, initial=0):.2g}")
        ax.set_ylabel("entry")
    for k in range(mean.shape[1] * (mean.shape[1] <= MOST_ROWS)):
        ax.errorbar(x, mean[:, k], error[:, k], fmt="o-", markersize=3, capsize=2, linewidth=1)
    ax.set_xlabel(labels[0], parse_math=False)
    ax.set_title(labels[1], parse_math=False)
    return ax


def draw_all(estimates: Mapping[str, Any], name: str | None, ax: Any, x: Any, label: str) -> Any:
    """`draw_series` of the one with this `name`, or a list of axes with all."""
    if name is None and ax is None:
        pairs = zip(estimates, panels(len(estimates)), strict=True)
        return [draw_series(x, estimates[key], (label, str(key)), own) for key, own in pairs]
    if name not in estimates:
        raise ValueError(f"Choose what to draw from {list(estimates)}, not {name!r}.")
    return draw_series(x, estimates[str(name)], (label, str(name)), ax or panels(1)[0])


def draw_curve(steps: Sequence[int], energies: Any, errors: Any, ax: Any) -> Any:
    ax = panels(1)[0] if ax is None else ax
    (line,) = ax.plot(steps, energies, linewidth=1)
    band = np.subtract(energies, errors), np.add(energies, errors)
    ax.fill_between(steps, *band, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel="step", ylabel="energy")
    ax.locator_params(axis="x", integer=True)
    return ax
