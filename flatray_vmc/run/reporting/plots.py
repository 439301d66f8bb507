"""The energy curve, and the pattern of holes and spins on the lattice."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from flatray_vmc.physics import Lattice, Space
from flatray_vmc.run.reporting.console import with_error
from flatray_vmc.storage import replacing

_BLUE, _RED, _GREEN = "#1f5fa8", "#c4402f", "#7fbf7b"


def write_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=130)


def energy_figure(
    log: Sequence[Mapping[str, Any]],
    sites: int,
    title: str,
    result: Mapping[str, Any] | None,
    reference: Mapping[str, Any] | None,
) -> Figure:
    """Energy and variance per site against the step, with the final measurement if there is one."""
    steps, energy, error, variance = (
        np.array([row[key] for row in log], float)
        for key in ("step", "energy", "error", "variance")
    )
    energy, error, variance = energy / sites, error / sites, variance / sites
    stages = (result or {}).get("stages")
    figure = Figure(figsize=(10.4 if stages else 6.4, 5.2), layout="constrained")
    grid = figure.add_gridspec(
        2, 1 + bool(stages), height_ratios=(3, 1), width_ratios=(3, 2)[: 1 + bool(stages)]
    )
    top = figure.add_subplot(grid[0, 0])
    bottom = figure.add_subplot(grid[1, 0], sharex=top)
    top.tick_params(labelbottom=False)
    for before, row in itertools.pairwise(log):
        if row.get("stage") != before.get("stage"):
            top.axvline(before["step"], color="0.8", linewidth=1, zorder=0)
            place: Any = {"transform": top.get_xaxis_transform(), "rotation": 90, "va": "top"}
            top.text(row["step"], 0.7, row["stage"], color="0.4", fontsize="small", **place)
    if result and stages:
        _draw_stages(figure.add_subplot(grid[:, 1]), top, result, sites, reference)
    top.fill_between(steps, energy - error, energy + error, color=_BLUE, alpha=0.25, linewidth=0)
    top.plot(steps, energy, color=_BLUE, linewidth=1, label="optimisation")
    if result:
        mean, bar = result["energy"] / sites, (result["error"] or 0) / sites
        label = f"final measurement: {with_error(mean, result['error_per_site'])}".replace(
            "+/-", "±"
        )
        top.errorbar(result["steps"], mean, bar, fmt="o", color=_RED, capsize=3, label=label)
    if reference:
        level = reference["energy"] / sites
        label = f"{reference['method']}: {level:.5f}"
        top.axhline(level, color="black", linestyle="--", linewidth=1, label=label)
    top.set_ylabel("energy per site")
    figure.suptitle(title, fontsize="medium", parse_math=False)
    top.ticklabel_format(axis="y", useOffset=False)
    top.legend(frameon=False)
    bottom.plot(steps, variance, color=_BLUE, linewidth=1)
    if (variance > 0).any() and variance.max() > 10 * variance.min():
        bottom.set_yscale("log")
    bottom.set(xlabel="step", ylabel="variance per site")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _draw_stages(
    axes: Any,
    curve: Any,
    result: Mapping[str, Any],
    sites: int,
    reference: Mapping[str, Any] | None,
) -> None:
    """Each stage's measurement: on the `curve`, and against its variance."""
    for stage in result["stages"]:
        energy, error, variance = ((stage[k] or 0) / sites for k in ("energy", "error", "variance"))
        for where, x in ((axes, variance), (curve, stage["steps"])):
            where.errorbar(x, energy, error, fmt="o", color=_RED, markersize=4, capsize=3)
        axes.annotate(stage["name"], (variance, energy), (6, -10), textcoords="offset points")
    if line := result["extrapolation"]:
        ends = np.array([0, max(result["stages"][k]["variance"] for k in line["points"])]) / sites
        energy = with_error(line["energy"] / sites, line["error"] / sites).replace("+/-", "±")
        label = f"extrapolation, no upper bound:\n{energy}"
        axes.plot(ends, line["energy"] / sites + line["slope"] * ends, ":", color=_RED, label=label)
        axes.legend(frameon=False, loc="upper left")
    if reference:
        axes.axhline(reference["energy"] / sites, color="black", linestyle="--", linewidth=1)
    axes.margins(x=0.2)
    axes.set(xlabel="variance per site", xlim=(0, None))
    axes.ticklabel_format(axis="y", useOffset=False)


def pattern_figure(space: Space, observables: Mapping[str, Any], title: str) -> Figure | None:
    """Discs whose area is the density of holes, and arrows whose length is <Sz>.

    Both are drawn to scale only beyond the noise: a symmetric state shows no pattern.
    """
    density, spin = observables.get("density"), observables.get("spin_z")
    if density is None and spin is None:
        return None
    points, is_turned = _positions(space.lattice)
    width, height = np.ptp(points, axis=0) + 1.4
    inches = min(0.9, 12 / width, 9 / height)
    figure = Figure(figsize=(max(6.4, inches * width), inches * height + 1.1), layout="constrained")
    axes = figure.subplots()
    bonds = [points[list(bond)] for bond in space.lattice.inner_bonds]
    axes.add_collection(LineCollection(bonds, colors="0.85", linewidths=1, zorder=0))
    axes.plot(*points.T, ".", color="0.6", markersize=3, zorder=1)
    key = []
    if is_turned:
        key.append("Turned on its side: row 0 is on the left")
    if density is not None:
        key.append(_draw_holes(axes, points, 1 - np.array(density["mean"]), density["error"]))
    if spin is not None:
        key.append(_draw_spins(axes, points, np.array(spin["mean"]), spin["error"]))
    (left, low), (right, high) = points.min(axis=0) - 0.7, points.max(axis=0) + 0.7
    axes.set(xlim=(left, right), ylim=(low, high), aspect="equal")
    axes.set_axis_off()
    figure.suptitle(title, fontsize="medium", parse_math=False)
    figure.supxlabel("\n".join(key), fontsize="small")
    return figure


def _positions(lattice: Lattice) -> tuple[np.ndarray, bool]:
    """(sites, 2), with neighbours about one apart; and whether a tall lattice lies on its side."""
    if (points := lattice.positions) is None:
        angles = 2 * np.pi * np.arange(lattice.n_sites) / lattice.n_sites
        radius = max(0.8, lattice.n_sites / 6)
        return radius * np.column_stack([np.sin(angles), np.cos(angles)]), False
    if lattice.layout:
        is_tall = bool(np.greater(*np.ptp(points, axis=0)))
        return points if is_tall else points[:, ::-1] * (1, -1), is_tall
    points = points @ np.array([[1, 0], [0, 1], [0.4, 0.3]])[: points.shape[1]]  # Seen at a slant
    lengths = [x for i, j in lattice.bonds if (x := math.dist(points[i], points[j]))]
    return points / np.median(lengths or [1.0]), False


def _full_scale(values: np.ndarray, errors: Any) -> float:
    noise = np.nan_to_num(np.array(errors, float), posinf=0).max()
    return float(max(abs(values).max(), 10 * noise, 0.05))


def _draw_holes(axes: Any, points: np.ndarray, holes: np.ndarray, errors: Any) -> str:
    scale = _full_scale(holes, errors)
    sizes = 0.8 * np.sqrt(abs(holes) / scale)
    discs = EllipseCollection(
        sizes,
        sizes,
        0,
        units="xy",
        offsets=points,
        offset_transform=axes.transData,
        facecolors=np.where(holes > 0, _GREEN, "0.75"),
    )
    axes.add_collection(discs)
    return (
        f"Disc area: hole density $1 - n$, from {holes.min():.3f} to {holes.max():.3f}"
        + " (grey where negative)" * bool((holes < 0).any())
    )


def _draw_spins(axes: Any, points: np.ndarray, spins: np.ndarray, errors: Any) -> str:
    lengths = 0.8 * spins / _full_scale(spins, errors)
    colours = np.where(spins > 0, _RED, _BLUE)
    style = {"units": "xy", "angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "middle"}
    head = {"headwidth": 3.5, "headlength": 3.5, "headaxislength": 3.2}
    axes.quiver(*points.T, 0 * lengths, lengths, color=colours, width=0.06, **style, **head)
    return f"Arrows: $S^z$, from {spins.min():.3f} to {spins.max():.3f}"
