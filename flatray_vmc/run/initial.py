"""The state that a launch begins with: a new one, another run's, or this run's own."""

import dataclasses
import inspect
import os
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from flatray.backend import Place, get_backend
from flatray_vmc.driver.stepper import Progress
from flatray_vmc.memory import Budget
from flatray_vmc.parallel import local_device
from flatray_vmc.physics import Square
from flatray_vmc.run import console
from flatray_vmc.run.ansatzes import NETWORK_KEYS, ROUTES
from flatray_vmc.run.outcomes import checking, on_all
from flatray_vmc.run.problem import Problem
from flatray_vmc.run.resuming import share_archive
from flatray_vmc.start import grow
from flatray_vmc.states import PEPS, TNF, NeuralPEPS, State
from flatray_vmc.states.derived import OnPEPS, as_complex
from flatray_vmc.storage import Archive, read_saved, state_from

_BYTES_TO_BUILD_AN_ENTRY = 24


def first_state(problem: Problem, callback: Callable[[], object]) -> tuple[State, Progress]:
    """The start of a new run. Input and memory are checked before any long work."""
    arrays = {}
    settings, hamiltonian, place = problem.settings, problem.hamiltonian, _place(problem)
    state, start, seed = settings["state"], settings["start"], settings["compute"]["seed"]
    route, optimizing = ROUTES[state["ansatz"]], settings["optimize"]["steps"] > 0
    network = {key: state[key] for key in NETWORK_KEYS if key in state}
    options = {**network, **start, **place, "seed": seed, "callback": callback}
    with checking("In [state]: "):
        _check_size(problem, place)
    if "from" in start:
        with checking("In start.from: "):
            found = share_archive(lambda: read_saved(Path(start["from"]), console.warn))
            assert found is not None
            psi = _warm_start(problem, _saved_start(problem, *found, place), options)
        arrays = {k: x for k, x in found[0].arrays_in("progress").items() if k == "walkers"}
        problem.check_work(psi, optimizing=optimizing)
        console.say(f"{problem.title}\nStarting from {start['from']}.")
    else:
        with checking("In [state]: "):
            dtype = place["dtype"] or ("float32" if hamiltonian.is_real else "complex64")
            blank = _call(route.blank, hamiltonian.space, options | {"dtype": dtype})
            blank = _from_peps(blank, problem) if route.has_peps else blank
        problem.check_work(blank, optimizing=optimizing)
        console.say(f"{problem.title}\nPreparing the start state.")
        with checking("For the start state: "), console.status("simple update"):
            psi = _call(route.start, hamiltonian, options)
            psi = _from_peps(psi, problem) if route.has_peps else psi
        problem.check_work(psi, optimizing=optimizing)
    console.say(f"State: {describe(psi)}.")
    return psi, ({"step": 0}, arrays)


def resumed_state(problem: Problem, archive: Archive, origin: Path) -> State:
    """The state that this run saved, with the backend and the contraction now asked for."""
    psi: Any = state_from(archive, origin, **_place(problem))
    saved, state = archive.header["run"]["state"], problem.settings["state"]
    if any(saved.get(key) != state.get(key) for key in ("chi", "method")):
        psi = psi.with_chi(state["chi"], state["method"])
    return psi.with_compile(True) if state.get("compile") else psi


def describe(psi: State) -> str:
    place = psi.amplitude_place
    contraction = "exact contraction" if psi.chi in (None, "exact") else f"chi={psi.chi}"
    return f"{contraction}, {place.dtype} on {place.backend} ({place.device})"


def _place(problem: Problem) -> dict[str, Any]:
    """This rank's backend, dtype and device, tried on all ranks."""
    compute = problem.settings["compute"]
    backend, dtype = compute["backend"], compute.get("dtype")
    # The command owns its process, so it may choose what a library should not.
    os.environ.setdefault("JAX_ENABLE_X64", "1")

    def find() -> dict[str, Any]:
        with checking("In [compute]: "):
            device = local_device(backend, compute.get("device"))
            get_backend(backend).find_device(device)
            Place(backend, dtype or "float32", device)
        return {"backend": backend, "dtype": dtype, "device": device}

    return on_all(find)


def _call(function: Callable[..., Any], first: Any, given: Mapping[str, Any]) -> Any:
    """Call with the keywords that the function knows."""
    known = inspect.signature(function).parameters
    return function(first, **{key: x for key, x in given.items() if key in known})


def _from_peps(peps: PEPS, problem: Problem) -> Any:
    state, seed = problem.settings["state"], problem.settings["compute"]["seed"]
    peps, convert = peps.with_chi(state["chi"], state["method"]), ROUTES[state["ansatz"]].from_peps
    return _call(convert, peps, {**state, "seed": seed}) if convert else peps


def _check_size(problem: Problem, place: Mapping[str, Any]) -> None:
    """Refuse tensors too large to be made at all; the finer estimates need them to exist."""
    space, state = problem.hamiltonian.space, problem.settings["state"]
    bonds = state.get("bonds", space.lattice.bonds)
    if state["ansatz"] == "mps":
        bonds = Square((1, space.n_sites)).bonds
    elif state["ansatz"] != "graph" and isinstance(space.lattice, Square):
        bonds = Square(space.lattice.shape).bonds
    legs = Counter(site for bond in bonds for site in bond)
    entries = space.local.dim * sum(state["bond_dim"] ** min(n, 64) for n in legs.values())
    weights = 9 * state.get("layers", 0) * state.get("channels", 0) ** 2
    Budget(problem.sampling.memory, Place(place["backend"], "float32", place["device"])).require(
        {
            f"the tensors: lower state.bond_dim from {state['bond_dim']}": (
                _BYTES_TO_BUILD_AN_ENTRY * entries
            ),
            "the network: lower state.layers or state.channels": _BYTES_TO_BUILD_AN_ENTRY * weights,
        }
    )


def _saved_start(problem: Problem, archive: Archive, origin: Path, place: Mapping[str, Any]) -> Any:
    """Complex if the Hamiltonian is, as real amplitudes do not see its imaginary part."""
    saved = state_from(archive, origin, **place)
    own = saved.amplitude_place
    if problem.hamiltonian.is_real or own.dtype.startswith("complex"):
        return saved
    if place["dtype"]:
        raise ValueError(
            f"compute.dtype={place['dtype']!r} is real, but the Hamiltonian is complex. "
            "Use complex64 or complex128."
        )
    return state_from(archive, origin, **{**place, "dtype": as_complex(own).dtype})


def _warm_start(problem: Problem, saved: Any, options: Mapping[str, Any]) -> Any:
    space, state = problem.hamiltonian.space, problem.settings["state"]
    if saved.space != space:
        raise ValueError(
            f"The saved state is on {saved.space}, but this run is on {space}. "
            "Give both the same lattice and particle numbers."
        )
    peps = saved.peps if isinstance(saved, OnPEPS) else saved
    fixed = {"symmetry": peps.tensors[0].order}
    keeps_network = isinstance(saved, NeuralPEPS) and state["ansatz"] == saved.ansatz
    converts = isinstance(peps, PEPS) and ROUTES[state["ansatz"]].has_peps and not keeps_network
    if not converts:
        fixed |= {"ansatz": saved.ansatz, "bond_dim": saved.bond_dim}
    if keeps_network:
        fixed |= {key: getattr(saved.network, key, None) for key in ("layers", "channels")}
    for key, value in fixed.items():
        if state.get(key, value) != value:
            raise ValueError(
                f"The saved {saved.ansatz} state has {key} = {value!r}, which cannot become "
                f"{state[key]!r}. Set state.{key} to match it."
            )
    if "bonds" in state:
        raise ValueError("A saved state keeps its own bonds. Leave state.bonds out.")
    if not converts:
        return saved.with_chi(state["chi"], state["method"]) if keeps_network else saved
    if state["bond_dim"] != peps.bond_dim:
        peps = _call(grow, peps, options)
    psi = _from_peps(peps, problem)
    if isinstance(saved, NeuralPEPS):
        console.warn("The start takes the tensors of the saved state, without its neural network.")
    if isinstance(saved, TNF) and not _contracts_alike(psi, saved):
        console.warn(
            f"The saved TNF is defined by {saved.recipe}. [state] contracts its tensors in another "
            "way, so the start is another wavefunction."
        )
    return psi


def _contracts_alike(psi: Any, saved: TNF) -> bool:
    # The basis changes only the rounding, and its default follows the dtype and the device.
    recipe = saved.recipe
    return isinstance(psi, TNF) and dataclasses.replace(psi.recipe, basis=recipe.basis) == recipe
