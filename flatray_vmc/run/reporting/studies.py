"""The tables and pictures of a scan, of gaps and of an evolution. Each returns its text."""

import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from flatray_vmc import observables, presentation
from flatray_vmc.driver.evolution import Evolution
from flatray_vmc.driver.scans import Scan, peaks
from flatray_vmc.run import directory as files
from flatray_vmc.run.directory import RunDirectory, unless_edited
from flatray_vmc.run.reading.model import build_space
from flatray_vmc.run.reading.settings import Settings
from flatray_vmc.run.reporting.console import warn, with_error
from flatray_vmc.sampling import Estimate
from flatray_vmc.sampling.statistics import from_json
from flatray_vmc.storage import write_text


def _write_table(directory: RunDirectory, name: str, columns: Mapping[str, Sequence[Any]]) -> None:
    def cell(x: Any) -> Any:
        if isinstance(x, str):  # A spreadsheet would take some text for a formula.
            return "'" * x.startswith(("=", "+", "-", "@", "\t", "\r")) + x
        return "" if isinstance(x, float) and not math.isfinite(x) else x

    text = io.StringIO()
    rows = csv.writer(text, lineterminator="\n")
    rows.writerows(map(cell, row) for row in [columns, *zip(*columns.values(), strict=True)])
    write_text(directory.path / f"{name}.csv", text.getvalue())


def _write_picture(directory: RunDirectory, name: str, count: int, draw: Any) -> None:
    from flatray_vmc.run.reporting import plots  # Loading matplotlib takes as long as all the rest.

    axes = presentation.panels(count, plots.Figure)
    draw(axes)
    plots.write_figure(axes[0].figure, directory.path / f"{name}.png")


def _measured(directory: RunDirectory) -> Any:
    """A finished point's energy per site and observables, or None."""
    found = directory.read_json(files.RESULT) and directory.read_json(files.OBSERVABLES_JSON)
    if not found:
        return None
    with unless_edited(directory.path / files.OBSERVABLES_JSON):
        energy = from_json(found | {"mean": found["energy"]})
        own = {
            "energy_per_site": replace(
                energy,
                mean=energy.mean / found["sites"],
                error=energy.error / found["sites"],
                variance=energy.variance / found["sites"] ** 2,
            )
        }
        own |= {name: from_json(x) for name, x in found["observables"].items()}
        own |= {key: from_json(found[key]) for key in found.keys() & {"renyi_entropy"}}
    return SimpleNamespace(**vars(energy), observables=own)


def write_scan(
    directory: RunDirectory,
    points: Sequence[tuple[dict[str, Any], str, RunDirectory]],
    settings: Settings,
) -> str | None:
    """None while a point is unfinished."""
    rows, directions, folders = zip(*points, strict=True)
    if None in (measurements := list(map(_measured, folders))):
        return None
    name, *others = rows[0]
    scan = Scan([row[name] for row in rows], list(directions), measurements, name=name)
    along = {key: [row[key] for row in rows] for key in (name, *others)} | {"direction": directions}
    estimates = {"energy": scan.energy, **scan.observables}
    _write_table(directory, "scan", presentation.series_columns(estimates, along))
    shown = {k: x for k, x in scan.observables.items() if x.mean.ndim == 1 or "structure" in k}

    def draw(axes: Sequence[Any]) -> None:
        for (key, found), ax in zip(shown.items(), axes, strict=True):
            scan.draw(found, _labels(found, settings), key.replace("_", " "), ax)

    _write_picture(directory, "scan", len(shown), draw)
    for message in scan.warnings:
        warn(message)
    lines = [f"\n{name:<24}{'direction':<12}{'energy':<28}per site"]
    for value, way, x in zip(scan.values, directions, measurements, strict=True):
        total, own = (with_error(y.mean, y.error) for y in (x, x.observables["energy_per_site"]))
        lines.append(f"{json.dumps(value, default=str):<23} {way:<12}{total:<27} {own}")
    return "\n".join(
        [*lines, f"Files       {directory.path / 'scan.csv'}, {directory.path / 'scan.png'}"]
    )


def _labels(found: Estimate, settings: Settings) -> dict[str, tuple[int, ...]]:
    """The peaks of a structure factor, by their wave vectors."""
    if found.mean.ndim == 1 or (space := build_space(settings)).lattice.positions is None:
        return {f"entry {list(x)}" * bool(x): x for x in peaks(found)}
    if (momenta := observables.momenta(space)).shape[:-1] != found.mean.shape[1:]:
        return {f"entry {list(x)}": x for x in peaks(found)}
    turns = {x: (momenta[x] / np.pi).round(2) + 0.0 for x in peaks(found)}
    return {f"k = π ({', '.join(f'{k:g}' for k in own)})": x for x, own in turns.items()}


def write_gaps(directory: RunDirectory, gaps: Mapping[str, Mapping[str, Any]]) -> str:
    directory.write_json("gaps.json", gaps)
    lines = [""]
    for name, x in gaps.items():
        overlaps = ", ".join(with_error(y["modulus"], y["error"]) for y in x.get("overlaps", ()))
        lines.append(
            f"Gap         {name}: {with_error(x['gap'], x['error'])}"
            + f"; overlaps {overlaps}" * bool(overlaps)
        )
    excited = [0.0, *(x["gap"] for x in gaps.values() if "overlaps" in x)]
    for k, x in enumerate(x for x in gaps.values() if "overlaps" in x):
        if x["gap"] < max(excited[: k + 1]) - 4 * (x["error"] or 0) - 0.02 * max(excited):
            warn(
                f"excited-{k + 1} lies below an earlier state, which has thus missed a level, and "
                "others may be missing too. Raise gaps.states or the steps, or fix a symmetry."
            )
    return "\n".join([*lines, f"Files       {directory.path / 'gaps.json'}"])


def write_evolution(directory: RunDirectory, found: Evolution, title: str) -> str:
    directory.write_json("evolution.json", found.to_dict())
    _write_table(directory, "evolution", found.table())
    names = list(found._estimates)

    def draw(axes: Sequence[Any]) -> None:
        axes[0].figure.suptitle(title, fontsize="medium", parse_math=False)
        for name, ax in zip(names, axes, strict=True):
            found.plot(name, ax=ax)

    _write_picture(directory, "evolution", len(names), draw)
    lines = [f"\n{'time':<12}{'energy':<28}strayed"]
    for time, mean, error, angle in zip(
        found.times, found.energy.mean, found.energy.error, found.strayed, strict=True
    ):
        lines.append(f"{time:<12g}{with_error(mean, error):<28}{angle:.2g}")
    paths = (str(directory.path / f"evolution.{suffix}") for suffix in ("csv", "png"))
    return "\n".join([*lines, f"Files       {', '.join(paths)}"])
