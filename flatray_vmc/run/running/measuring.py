"""What [measure] asks of a state, at the end of a stage or in `flatray-vmc measure`."""

from dataclasses import replace
from typing import Any

from flatray_vmc.driver import Measurement, take_measurement
from flatray_vmc.driver.entanglement import renyi_entropy
from flatray_vmc.driver.excited import MOST_WEIGHT
from flatray_vmc.driver.overlaps import sampled_overlap
from flatray_vmc.driver.projection import WALKERS, diagonal_ones, project
from flatray_vmc.run.outcomes import checking
from flatray_vmc.run.reading.problem import Problem
from flatray_vmc.run.reporting import console
from flatray_vmc.run.running.start_state import (
    lower_states,
)
from flatray_vmc.sampling.statistics import to_json
from flatray_vmc.states import State


def measure(problem: Problem, psi: State, walkers: Any) -> Measurement:
    options = problem.final_sampling, problem.observables, problem.settings["measure"]["check_chi"]
    with console.status("measuring: burn-in") as show:

        def progress(done: int, total: int) -> None:
            show(f"measuring: {done / max(total, 1):.0%} of the samples")

        measurement = take_measurement(psi, problem.hamiltonian, *options, walkers, None, progress)
    for message in measurement.warnings:
        console.warn(message)
    return measurement


def further_results(problem: Problem, psi: State, walkers: Any) -> dict[str, Any]:
    """The result's entries for what the run file asks for beyond a measurement."""
    table, found = problem.settings["measure"], dict[str, Any]()
    options = {k: x for k, x in vars(problem.final_sampling).items() if k != "walkers"}
    with checking():
        lower = lower_states(problem)
    for phi in lower:
        with console.status("overlaps with the lower states"):
            overlap = sampled_overlap(phi, psi, **options)
        row = {"modulus": abs(overlap.mean), "error": overlap.error}
        found.setdefault("overlaps", []).append(to_json(row))
        if abs(overlap.mean) - 3 * overlap.error > MOST_WEIGHT**0.5:
            console.warn(
                f"The overlap with a lower state is still {abs(overlap.mean):.2g}, so the energy "
                "is too low for an excited state. Raise optimize.steps or the bond dimension."
            )
    if "renyi_sites" in table:
        with console.status("the Rényi entropy"), checking("In [measure]: "):
            entropy = renyi_entropy(psi, problem.hamiltonian, table["renyi_sites"], **options)
        found["renyi_entropy"] = entropy.to_dict()
    return found | _fixed_node(problem, psi, walkers)


def _fixed_node(problem: Problem, psi: State, walkers: Any) -> dict[str, Any]:
    table, sampling = problem.settings["measure"], problem.final_sampling
    if not table.get("fixed_node"):
        return {}
    sampling = replace(sampling, samples=table.get("fixed_node_walkers", WALKERS), walkers=None)
    diagonal = {name: problem.observables[name] for name in diagonal_ones(problem.observables, psi)}
    with console.status("fixed node: burn-in") as show, checking("In [measure]: "):

        def progress(done: int, total: int) -> None:
            show(f"fixed node: {done / total:.0%} of the time")

        times = table.get("fixed_node_time"), None
        found = project(psi, problem.hamiltonian, sampling, times, diagonal, walkers, progress)
    for message in found.warnings:
        console.warn(message)
    return {"fixed_node": found.to_dict()}
