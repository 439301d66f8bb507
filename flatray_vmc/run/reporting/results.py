"""The results of a run: on the screen, as JSON and CSV, and as pictures."""

import csv
import io
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flatray import __version__
from flatray_vmc.driver import Measurement
from flatray_vmc.driver.extrapolation import extrapolated
from flatray_vmc.observables import v_score
from flatray_vmc.run import directory as files
from flatray_vmc.run.directory import RunDirectory, unless_edited
from flatray_vmc.run.reading.problem import Problem
from flatray_vmc.run.reporting.console import with_error
from flatray_vmc.sampling.statistics import to_json
from flatray_vmc.states import State
from flatray_vmc.storage import write_text
from flatray_vmc.storage.atomic import remove_partial_files
from flatray_vmc.wrappers import Symmetrized, unwrapped
from flatray_vmc.wrappers.symmetries import TRANSLATIONS


def summary(problem: Problem, psi: State, measurement: Measurement, steps: int) -> dict[str, Any]:
    """The content of result.json."""
    m, sites = measurement, psi.space.n_sites
    result = {
        "energy": m.mean,
        "error": m.error,
        "variance": m.variance,
        "energy_per_site": m.mean / sites,
        "error_per_site": m.error / sites,
        "v_score": v_score(problem.hamiltonian, m.mean, m.variance),
        "steps": steps,
        "samples": m.samples,
        "seed": problem.settings["compute"]["seed"],
        "tau": m.tau,
        "r_hat": m.r_hat,
        "acceptance": m.acceptance,
        "chi": psi.chi,
        "kernels": m.kernels,
        "chi_check": m.chi_check,
        "warnings": m.warnings,
        "reference": problem.reference,
        "sites": sites,
        "parameters": int(psi.parameters.shape[0]),
        "version": __version__,
    }
    return to_json(result)


def chi_by_step(log: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """From which step on the local energies and the sweeps used which chi."""
    keys = "chi", "sweep_chi"
    spans = itertools.groupby(log, lambda line: [line.get(key) for key in keys])
    firsts = (next(lines) for chis, lines in spans if None not in chis)
    return [{key: line.get(key) for key in ("step", *keys)} for line in firsts]


def of_stage(problem: Problem, psi: State, result: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a stage's result that the later ones carry along."""
    kept = {key: result[key] for key in ("steps", "energy", "error", "variance", "warnings")}
    projections = [x for x in unwrapped(psi)[1] if isinstance(x, Symmetrized)]
    sector = {k: sign for x in projections for k, sign in zip(x.symmetries, x.sector, strict=True)}
    if momenta := [x.momentum for x in projections if x.momentum]:
        kept["momentum"] = list(momenta[-1])
    return {"name": problem.stage, "ansatz": problem.ansatz, **kept, "sector": sector}


def _eigenvalues(stage: Mapping[str, Any]) -> dict[Any, Any]:
    """The sign of each product of its symmetries, and its momentum."""
    found = {frozenset[str](): 1}
    for name, sign in stage["sector"].items():
        found |= {x ^ set(name.split("*")): s * sign for x, s in found.items()}
    return found | {key: stage[key] for key in stage.keys() & {"momentum"}}


def of_stages(stages: list[dict[str, Any]]) -> dict[str, Any]:
    """A stage in another sector than the lowest one heads for another state, and is left out."""
    best = _eigenvalues(min(stages, key=lambda x: x["energy"]))
    signs = list(map(_eigenvalues, stages))
    rows = [
        [x[key] if own | best == best | own else None for x, own in zip(stages, signs, strict=True)]
        for key in ("energy", "error", "variance")
    ]
    line = extrapolated(*rows)
    return {"stages": stages, "extrapolation": line and line.to_dict()}


def stage_line(stage: Mapping[str, Any]) -> str:
    energy = with_error(stage["energy"], stage["error"])
    signs = {
        k: x for k, x in stage["sector"].items() if not re.fullmatch(r"(translate_[\w^]+\*?)+", k)
    }
    sector = "".join(f", {name} {sign:+}" for name, sign in signs.items())
    sector += f", momentum {stage['momentum']}" if "momentum" in stage else ""
    return f"Stage       {stage['name']} ({stage['ansatz']}): {energy}{sector}"


def race_line(race: Mapping[str, Any]) -> str:
    rows = (f"{x['name']}, {with_error(x['energy'], x['error'])}" for x in race["finalists"])
    return f"Finalists   {'; '.join(rows)}"


def hint_of_translations(problem: Problem) -> str | None:
    """For a last stage that leaves them unused."""
    names = [x for x in TRANSLATIONS if x in problem.space.lattice.symmetries]
    if not names or "translate" in "".join(problem.settings["state"].get("symmetrize", [])):
        return None
    return (
        "The lattice is periodic. If the model is uniform, a further stage lowers the error many "
        f"times: [stages.translated] with state.symmetrize = {json.dumps(names)}."
    )


def as_text(result: Mapping[str, Any]) -> str:
    lines = [race_line(result["race"])] if result.get("race") else []
    lines += map(stage_line, result.get("stages", ()))
    lines.append(f"Energy      {with_error(result['energy'], result['error'])}")
    if reference := result["reference"]:
        excess = (result["energy"] - reference["energy"]) / abs(reference["energy"])
        side = "above" if excess >= 0 else "below"
        lines.append(
            f"Reference   {reference['energy']} ({reference['method']}); "
            f"this run is {100 * abs(excess):.3g}% {side}"
        )
    lines.append(f"Per site    {with_error(result['energy_per_site'], result['error_per_site'])}")
    if any(x["sweep_chi"] != result["chi"] for x in result.get("chi_by_step", ())):
        used = (
            " then ".join(dict.fromkeys(str(x[key]) for x in result["chi_by_step"]))
            for key in ("sweep_chi", "chi")
        )
        lines.append("Chi         sweeps {}; steps {}; measurement {}".format(*used, result["chi"]))
    if (check := result["chi_check"]) and check["mean"] is not None:
        change = with_error(check["difference"], check["difference_error"])
        energy, chi = with_error(check["mean"], check["error"]), check["larger_chi"]
        lines.append(
            f"Larger chi  {energy} at chi={chi}, a change of {change} from chi={check['chi']}"
        )
    names = {"variance": "variance", "v_score": "V-score", "tau": "tau", "r_hat": "R-hat"}
    facts = [f"{name} {result[key]:.3g}" for key, name in names.items() if result[key] is not None]
    lines.append(f"Sampling    {result['samples']} samples, {', '.join(facts)}")
    if overlaps := result.get("overlaps"):
        shown = ", ".join(with_error(x["modulus"], x["error"]) for x in overlaps)
        lines.append(f"Overlaps    {shown}, with the lower states")
    if (found := result.get("renyi_entropy")) and found["mean"] is not None:
        lines.append(f"Entropy     {with_error(found['mean'], found['error'])}, Rényi's second")
    if found := result.get("fixed_node"):
        total, per_site = (
            with_error(found["mean"] / n, found["error"] / n) for n in (1, result["sites"])
        )
        lines.append(f"Fixed node  {total}, or {per_site} per site; also an upper bound")
    if line := result.get("extrapolation"):
        energy = with_error(line["energy"], line["error"])
        lines.append(
            f"Extrapolated to zero variance, which is a guess and no upper bound: {energy}"
        )
    if note := result.get("still_falling"):
        lines.append(note)
    return "\n".join(lines)


def write_observables(
    directory: RunDirectory, result: Mapping[str, Any], measurement: Measurement
) -> None:
    """All estimates as JSON, and as CSV with one row for each number."""
    text = io.StringIO()
    rows = csv.writer(text, lineterminator="\n")
    rows.writerow(["observable", "i", "j", "mean", "mean_imag", "error", "tau", "r_hat"])
    for name, x in {"energy": measurement, **measurement.observables}.items():
        fields = [np.real(x.mean), np.imag(x.mean), x.error, x.tau, x.r_hat]
        table = np.stack(np.broadcast_arrays(*fields), axis=-1)
        for index in np.ndindex(table.shape[:-1]):
            rows.writerow([name, *(*index, "", "")[:2], *to_json(table[index])])
    remove_partial_files(directory.path)
    write_text(directory.path / files.OBSERVABLES_CSV, text.getvalue())
    observables = to_json(measurement.observables)
    directory.write_json(files.OBSERVABLES_JSON, {**result, "observables": observables})


def write_plots(
    directory: RunDirectory, problem: Problem, result: Mapping[str, Any] | None
) -> list[Path]:
    """Draw what the directory has data for."""
    from flatray_vmc.run.reporting import plots  # Loading matplotlib takes as long as all the rest.

    space, log, figures = problem.space, directory.read_log(), {}
    measured = directory.newest_measurement()
    title = problem.title if result else f"{problem.title}; step {measured.get('steps')}"
    with unless_edited(directory.path / files.LOG, directory.path / files.RESULT):
        if log or result:
            figures[files.ENERGY_PLOT] = plots.energy_figure(
                log, space.n_sites, problem.title, result, problem.reference
            )
    with unless_edited(directory.path / files.OBSERVABLES_JSON):
        if pattern := plots.pattern_figure(space, measured.get("observables", {}), title):
            figures[files.PATTERN_PLOT] = pattern
    remove_partial_files(directory.path)
    for name, figure in reversed(figures.items()):  # The energy's is last, as a sign of both.
        plots.write_figure(figure, directory.path / name)
    return [directory.path / name for name in figures]
