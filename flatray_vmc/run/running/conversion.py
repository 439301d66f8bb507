"""Turning a state into the one that a run file's [state] asks for."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from flatray_vmc.physics import Space
from flatray_vmc.run.reading.ansatzes import ARCHITECTURE, ROUTES
from flatray_vmc.start import grow
from flatray_vmc.states import PEPS, TNF, NeuralPEPS, State
from flatray_vmc.states.on_peps import OnPEPS
from flatray_vmc.wrappers import Jastrow, Symmetrized, unwrapped
from flatray_vmc.wrappers.symmetries import TRANSLATIONS, group_of

Warn = Callable[[str], object]


def call_with(function: Callable[..., Any], first: Any, given: Mapping[str, Any]) -> Any:
    """Call with the keywords that the function knows."""
    known = inspect.signature(function).parameters
    return function(first, **{key: x for key, x in given.items() if key in known})


def converted(
    psi: State, state: Mapping[str, Any], options: Mapping[str, Any], warn: Warn | None
) -> State:
    """As much of `psi` as the table `state` has room for. `options` has seed, sampling and twist.

    Without `warn` this is a dry run: it finds the same shapes and errors, and samples nothing.
    """
    inner, wrappers = unwrapped(psi)
    tell = warn or (lambda _: None)
    psi = _innermost(inner, state, options, tell)
    if state["jastrow"] and not any(isinstance(x, Jastrow) for x in wrappers):
        psi = Jastrow(psi)
    signs, momentum, twist = _wanted(psi.space, state, options)
    missing = dict(signs)
    for wrapper in wrappers:
        if isinstance(wrapper, Symmetrized):
            own = dict(zip(wrapper.symmetries, wrapper.sector, strict=True))
            pairs = [(missing.get(name, 0), sign) for name, sign in own.items()]
            moving = [k for k, name in enumerate(TRANSLATIONS) if name in "".join(own)]
            found = wrapper.momentum or (0, 0)
            pairs += [(momentum[k], found[k]) for k in moving]
            if not all(wanted in (None, had) for wanted, had in pairs):
                at = f" at the momentum {list(found)}" * bool(moving)
                tell(f"The state drops its projection on {own}{at}.")
                continue
            momentum = [found[k] if k in moving else m for k, m in enumerate(momentum)]
            if wrapper is wrappers[-1]:  # Projections may not commute, so one takes them all.
                missing |= own
            else:
                psi, missing = wrapper.around(psi), {k: missing[k] for k in missing if k not in own}
        elif state["jastrow"]:
            psi = wrapper.around(psi)
        else:
            tell("The state drops its Jastrow factor. Set state.jastrow = true to keep it.")
    if not missing:
        return psi
    group, sampling = (
        group_of(psi.space, list(missing), twist),
        options["sampling"] if warn else None,
    )
    return Symmetrized.among(psi, group, list(missing.values()), momentum, sampling)


def _wanted(space: Space, state: Mapping[str, Any], options: Mapping[str, Any]) -> tuple[Any, ...]:
    """The sign of each symmetry, the momentum and the twist. A None is left to the state."""
    names = state.get("symmetrize", [])
    moves = any(name in "".join(names) for name in TRANSLATIONS)
    if "momentum" in state and not moves:
        raise ValueError(f"state.momentum needs {' or '.join(TRANSLATIONS)} in state.symmetrize.")
    if "sector" in state and len(state["sector"]) != len(names) and not moves:
        raise ValueError("state.sector needs 1 or -1 for each entry of state.symmetrize.")
    if not names:
        return {}, [None, None], None
    group = group_of(space, names, twist := options["twist"] if moves else None)
    signs = dict(zip(names, group.checked_signs(state.get("sector")), strict=True))
    return signs, group.checked_momentum(state.get("momentum")), twist


def _innermost(saved: Any, state: Mapping[str, Any], options: Mapping[str, Any], warn: Warn) -> Any:
    peps, route = saved.peps if isinstance(saved, OnPEPS) else saved, ROUTES[state["ansatz"]]
    if not hasattr(peps, "tensors"):
        raise ValueError(
            f"A run file cannot go on from a {type(saved).__name__}. Save a tensor network, such "
            "as its `.inner`, or work on this state from Python."
        )
    fixed = {"symmetry": peps.tensors[0].order}
    keeps_network = isinstance(saved, NeuralPEPS) and state["ansatz"] == saved.ansatz
    converts = isinstance(peps, PEPS) and route.has_peps and not keeps_network
    if not converts:
        fixed |= {"ansatz": saved.ansatz, "bond_dim": saved.bond_dim}
    if keeps_network:
        fixed |= {key: getattr(saved.network, key, None) for key in ARCHITECTURE}
    for key, value in fixed.items():
        if state.get(key, value) != value:
            raise ValueError(
                f"The saved {saved.ansatz} state has {key} = {value!r}, which cannot become "
                f"{state[key]!r}. Set state.{key} to match it."
            )
    if not converts:
        return saved.with_chi(state["chi"], state["method"]) if keeps_network else saved
    if state["bond_dim"] != peps.bond_dim:
        peps = call_with(grow, peps, {**options, **state})
    psi = peps.with_chi(state["chi"], state["method"])
    if route.from_peps:
        psi = call_with(route.from_peps, psi, {**state, "seed": options["seed"]})
    if isinstance(saved, NeuralPEPS):
        warn("The start takes the tensors of the saved state, without its neural network.")
    if isinstance(saved, TNF) and not _contracts_alike(psi, saved):
        warn(
            f"The saved TNF is defined by {saved.recipe}. [state] contracts its tensors in another "
            "way, so the start is another wavefunction."
        )
    return psi


def _contracts_alike(psi: Any, saved: TNF) -> bool:
    # The basis changes only the rounding, and its default follows the dtype and the device.
    recipe = saved.recipe
    return isinstance(psi, TNF) and dataclasses.replace(psi.recipe, basis=recipe.basis) == recipe
