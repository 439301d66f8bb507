"""[gaps]: further ordinary runs, in other sectors or orthogonal to the lower states."""

import copy
import math
from pathlib import Path
from typing import Any

from flatray_vmc.run.directory import RunDirectory
from flatray_vmc.run.outcomes import checking, on_root
from flatray_vmc.run.reading.model import build_space
from flatray_vmc.run.reading.problem import problems_of
from flatray_vmc.run.reading.settings import Settings, from_stages, stages_of
from flatray_vmc.run.reporting import console, studies
from flatray_vmc.run.running import job
from flatray_vmc.run.running.stopping import StopRequests
from flatray_vmc.storage import STATE_FILE

_RAISED, _ADDED, _REMOVED = "spin-raised", "particle-added", "particle-removed"
_CHANGES: dict[str, dict[str, float]] = {
    _RAISED: {"n_up": 1, "n_down": -1, "sz": 1},
    _ADDED: {"n_up": 1, "n": 1, "sz": 0.5},
    _REMOVED: {"n_down": -1, "n": -1, "sz": 0.5},
}


def planned(settings: Settings, gaps: dict[str, Any], path: Path) -> dict[str, Settings]:
    """By its folder, each run after that of the ground state. Their input is checked."""
    runs, lower, space = {}, [path.resolve()], build_space(settings)
    if gaps["states"] > space.size:
        raise ValueError(f"gaps.states = {gaps['states']}, but {space} has only {space.size}.")
    for k in range(1, gaps["states"]):
        runs[name := f"excited-{k}"] = _excited(settings, lower)
        lower.append(lower[0] / name)
    if gaps["spin"] and not (space.has_spin and {"n_up", "sz"} & set(space.fixed)):
        raise ValueError(f"gaps.spin needs a fixed Sz, which {space} lacks. Use gaps.states.")
    if gaps["charge"] and not (space.particles is not None and {"n", "n_down"} & set(space.fixed)):
        raise ValueError(f"gaps.charge needs a fixed number of particles, which {space} lacks.")
    for name in [_RAISED] * gaps["spin"] + [_ADDED, _REMOVED] * gaps["charge"]:
        with checking(f"For the run {name} of [gaps]: "):
            runs[name] = _in_other_sector(settings, space.fixed, _CHANGES[name])
            problems_of(runs[name])[0].check_size(is_new=True)
    return runs


def _excited(settings: Settings, lower: list[Path]) -> Settings:
    stages = stages_of(copy.deepcopy(settings))
    for stage in stages.values():
        given = stage["optimize"].get("orthogonal_to", [])
        stage["optimize"]["orthogonal_to"] = [*given, *(str(x / STATE_FILE) for x in lower)]
        stage["measure"].pop("fixed_node", None)  # It would project on a lower state.
    found = from_stages(stages)
    found["compute"]["seed"] = (found["compute"]["seed"] + len(lower)) % 2**63
    return found


def _in_other_sector(settings: Settings, fixed: dict[str, Any], change: dict[str, Any]) -> Settings:
    """The eigenvalues of the ground state mean nothing there, and a spin flip would leave it."""
    if "orthogonal_to" in settings["optimize"]:
        raise ValueError("The lower states lie in one sector. Drop optimize.orthogonal_to.")
    stages = stages_of(copy.deepcopy(settings))
    for state in (x["state"] for x in stages.values()):
        for key in ("sector", "momentum"):
            state.pop(key, None)
        if "symmetrize" in state:
            state["symmetrize"] = [x for x in state["symmetrize"] if "spin_flip" not in x]
    found = from_stages(stages)
    found["model"] |= {key: fixed[key] + change[key] for key in fixed.keys() & change.keys()}
    return found


def run(ground: dict[str, Any], runs: dict[str, Settings], path: Path, stop: StopRequests) -> None:
    results = {}
    for name, settings in runs.items():
        console.say(f"\nFor the gaps: {name}.")
        results[name] = job.run(settings, path / name, stop)

    def difference(*names: str) -> dict[str, Any]:
        """The sum of these energies, less as many of the ground state's."""
        own = [results[name] for name in names]
        errors = [*(x["error"] for x in own), ground["error"] and len(own) * ground["error"]]
        return {
            "gap": sum(x["energy"] - ground["energy"] for x in own),
            "error": None if None in errors else math.hypot(*errors),
        }

    gaps = {
        name: difference(name) | {"overlaps": x["overlaps"]}
        for name, x in results.items()
        if name not in _CHANGES
    }
    gaps |= {"spin": difference(_RAISED)} if _RAISED in results else {}
    gaps |= {"charge": difference(_ADDED, _REMOVED)} if _ADDED in results else {}
    console.say(on_root(lambda: studies.write_gaps(RunDirectory(path), gaps)))
