"""The state that a launch begins with: a new one, another run's, or this run's own."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from flatray_vmc.driver import racing
from flatray_vmc.driver.excited import checked_lower
from flatray_vmc.driver.stepper import Progress
from flatray_vmc.run.outcomes import checking
from flatray_vmc.run.reading.ansatzes import NETWORK_KEYS, ROUTES
from flatray_vmc.run.reading.problem import Problem
from flatray_vmc.run.reading.settings import OPTIMIZE, stages_of
from flatray_vmc.run.reporting import console, results
from flatray_vmc.run.running.conversion import Warn, call_with, converted
from flatray_vmc.run.running.resuming import share_archive
from flatray_vmc.sampling.statistics import to_json
from flatray_vmc.start.sector import in_sector, is_movable
from flatray_vmc.states import State
from flatray_vmc.states.on_peps import as_complex
from flatray_vmc.storage import Archive, read_saved, state_from
from flatray_vmc.wrappers import Lanczos, rewrapped, unwrapped

_MANY_TERMS = 20_000


def build_operators(problems: Sequence[Problem], *, is_new: bool = False) -> None:
    """Judge the sizes of these stages, and only then build. `is_new` if the first has no state."""
    terms = max(x.check_size(is_new=is_new or k > 0) for k, x in enumerate(problems))
    console.say(problems[0].title)
    if caveat := problems[0].space.lattice.caveat:
        console.warn(caveat)
    if terms > _MANY_TERMS:
        console.say(f"The operators have about {terms:,} terms, which makes all that follows slow.")
    with console.status("building the operators"):
        for problem in problems:
            _ = problem.observables


def first_state(problems: Sequence[Problem]) -> tuple[State, Progress]:
    """The start of a new run. The input and memory of all stages are checked before long work."""
    build_operators(problems, is_new=True)
    problem, arrays, facts = problems[0], {}, dict[str, Any](step=0)
    settings, hamiltonian, place = problem.settings, problem.hamiltonian, problem.place
    state, start = settings["state"], settings["start"]
    route, options = ROUTES[state["ansatz"]], _start_options(problem)
    with checking():
        for stage in problems:
            lower_states(stage)
    if "from" in start:
        with checking(where := "In start.from: "):
            found = share_archive(lambda: read_saved(Path(start["from"]), console.warn))
            assert found is not None
            psi = _saved_start(problem, *found, place)
            arrays = {k: x for k, x in found[0].arrays_in("progress").items() if k == "walkers"}
            if psi.space.fixed != hamiltonian.space.fixed:
                psi, arrays = _in_own_sector(psi, problem, options), {}
            blank = converted(psi, state, options, None)
        check_stages(problems, blank)
        console.say(f"Starting from {start['from']}.")
    else:
        check_stages(problems, blank_state(problems[:1]))
        console.say("Preparing the start state.")
        with checking(where := "For the start state: "):
            if race := _raced(problem, options):
                psi, finalists = race.state, [x._asdict() for x in race.finalists]
                facts["race"] = to_json({"finalists": tuple(finalists), "warnings": race.warnings})
                console.say(results.race_line(facts["race"]))
            else:
                with console.status("simple update"):
                    psi = call_with(route.start, hamiltonian, options)
        state = _shaped_like(psi, state)
    with checking(where):
        psi = converted(psi, state, options, console.warn)
    problem.check_work(psi, optimizing=settings["optimize"]["steps"] > 0)
    console.say(f"State: {describe(psi)}.")
    return psi, (facts, arrays)


def _in_own_sector(psi: State, problem: Problem, options: Mapping[str, Any]) -> State:
    numbers = ", ".join(f"{name}={x}" for name, x in psi.space.fixed.items())
    console.warn(
        f"The saved state has {numbers}. Its tensors and any Jastrow factor move to this run's "
        "sector; a neural network or a projection begins anew."
    )
    with console.status("moving to the sector"):
        return in_sector(psi, problem.hamiltonian, seed=options["seed"], threads=options["threads"])


def _raced(problem: Problem, options: Mapping[str, Any]) -> racing.Race | None:
    """If the run file asks for a race, or leaves the start to us and one pays."""
    settings, own = problem.settings, {"pinning", "starts", "cut_from"} & set(options)
    is_long = settings["optimize"]["steps"] >= OPTIMIZE["steps"].default
    is_free = ROUTES[settings["state"]["ansatz"]].has_peps and is_long and not own
    pays = is_free and racing.pays(problem.space, options["bond_dim"])
    if (entrants := options.get("race", racing.ENTRANTS if pays else 1)) == 1:
        return None
    if own:
        raise ValueError(f"start.race chooses its own starts. Drop it, or start.{min(own)}.")
    keys = {*NETWORK_KEYS, *problem.place, "noise", "seed", "threads"} & set(options)
    given: Any = {key: options[key] for key in keys} | {"kernels": problem.sampling.kernels}
    console.say(f"A race of {entrants} starts comes first; start.race = 1 leaves it out.")
    with console.status("racing"):
        return racing.race(
            problem.hamiltonian, entrants=entrants, memory=problem.sampling.memory, **given
        )


def _start_options(problem: Problem) -> dict[str, Any]:
    settings, state = problem.settings, problem.settings["state"]
    network = {key: state[key] for key in NETWORK_KEYS if key in state}
    options = {**network, **settings["start"], **problem.place, "seed": settings["compute"]["seed"]}
    options |= {"sampling": problem.sampling, "threads": problem.sampling.threads}
    return options | {"twist": settings["model"].get("twist")}


def blank_state(problems: Sequence[Problem]) -> State:
    """One with the shapes that a new run has after these stages, at no cost."""
    problem, options = problems[0], _start_options(problems[0])
    hamiltonian, state = problem.hamiltonian, problem.settings["state"]
    with checking("In [state]: "):
        dtype = options["dtype"] or ("float32" if hamiltonian.is_real else "complex64")
        psi = call_with(
            ROUTES[state["ansatz"]].blank, hamiltonian.space, options | {"dtype": dtype}
        )
        psi = converted(psi, _shaped_like(psi, state), options, None)
    for before, later in itertools.pairwise(problems):
        psi = next_state(before, later, psi, None)
    return psi


def lower_states(problem: Problem) -> list[State]:
    """Those of optimize.orthogonal_to, in their own dtypes."""
    states = []
    with checking("In optimize.orthogonal_to: "):
        for name in problem.settings["optimize"].get("orthogonal_to", ()):
            found = share_archive(functools.partial(read_saved, Path(name), console.warn))
            assert found is not None
            place: Any = problem.place | {"dtype": None}
            states.append(state_from(*found, **place))
        return checked_lower(states, problem.hamiltonian) if states else []


def _shaped_like(psi: Any, state: Mapping[str, Any]) -> dict[str, Any]:
    """A short chain may have smaller bonds than were asked for."""
    return {**state, "bond_dim": psi.bond_dim}


def next_state(before: Problem, problem: Problem, psi: State, warn: Warn | None) -> State:
    """The start of a later stage, from the end of the one before; see `converted`."""
    old, state = before.settings["state"], problem.settings["state"]
    with checking(f"In [stages.{problem.stage}]: "):
        if old.get("bonds") != state.get("bonds"):
            raise ValueError("A state keeps its bonds. Leave state.bonds out.")
        options: dict[str, Any] = {"seed": problem.sampling.seed, "sampling": problem.sampling}
        options["twist"] = problem.settings["model"].get("twist")
        if old["bond_dim"] == state["bond_dim"]:
            state = _shaped_like(unwrapped(psi)[0], state)
        psi = converted(psi, state, options, warn)
        if not state.get("lanczos"):
            return psi
        if warn is None:
            return Lanczos._of(psi, problem.hamiltonian, 0.0, 0.0)
        with console.status("the Lanczos step"):
            return Lanczos(psi, problem.hamiltonian, **vars(problem.sampling))


def check_stages(problems: Sequence[Problem], psi: State) -> None:
    """Refuse now what would fail in these stages, the first of which has the shapes of `psi`."""
    with console.status("checking the memory"):
        for k, problem in enumerate(problems):
            psi = next_state(problems[k - 1], problem, psi, None) if k else psi
            problem.check_work(psi, optimizing=problem.settings["optimize"]["steps"] > 0)


def resumed_state(problem: Problem, archive: Archive, origin: Path) -> State:
    """The state that this run saved, with the backend and the contraction now asked for."""
    psi: Any
    psi, wrappers = unwrapped(state_from(archive, origin, **problem.place))
    saved = stages_of(archive.header["run"])[problem.stage]["state"]
    state = problem.settings["state"]
    if any(saved.get(key) != state.get(key) for key in ("chi", "method")):
        psi = psi.with_chi(state["chi"], state["method"])
    return rewrapped(psi.with_compile(True) if state.get("compile") else psi, wrappers)


def describe(psi: State) -> str:
    place = psi.amplitude_place
    contraction = "exact contraction" if psi.chi in (None, "exact") else f"chi={psi.chi}"
    if psi.chi_is_auto and psi.cheaper_chis:
        contraction += " (less while optimising)"
    return f"{contraction}, {place.dtype} on {place.backend} ({place.device})"


def _saved_start(problem: Problem, archive: Archive, origin: Path, place: Mapping[str, Any]) -> Any:
    """Complex if the Hamiltonian is, as real amplitudes do not see its imaginary part."""
    saved = state_from(archive, origin, **place)
    space, old = problem.hamiltonian.space, saved.space
    if not is_movable(old, space):
        raise ValueError(
            f"The saved state is on {saved.space}, but this run is on {space}. "
            "Give both the same lattice and sites, and fix the same kinds of numbers."
        )
    if "bonds" in problem.settings["state"]:
        raise ValueError("A saved state keeps its own bonds. Leave state.bonds out.")
    own = saved.amplitude_place
    if problem.hamiltonian.is_real or own.dtype.startswith("complex"):
        return saved
    if place["dtype"]:
        raise ValueError(
            f"compute.dtype={place['dtype']!r} is real, but the Hamiltonian is complex. "
            "Use complex64 or complex128."
        )
    return state_from(archive, origin, **{**place, "dtype": as_complex(own).dtype})
