"""Expectation values and overlaps of whole states: summed over a small space, or sampled."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from flatray_vmc import physics
from flatray_vmc.driver.measurement import sample
from flatray_vmc.physics import Space
from flatray_vmc.physics.exact import CHUNK
from flatray_vmc.sampling import Estimate, estimate
from flatray_vmc.sampling.estimators import Quantity
from flatray_vmc.sampling.sampler import same_space
from flatray_vmc.sampling.streams import mixed
from flatray_vmc.states import State
from flatray_vmc.wavefunction.callbacks import in_double
from flatray_vmc.wavefunction.duck_typing import as_state


def _is_state(psi: Any) -> bool:
    return hasattr(psi, "log_amplitude")


def _on(psi: Any, space: Space) -> State:
    psi = as_state(psi).suited_to(space)
    if not same_space(psi.space, space):
        raise ValueError(
            f"One lives in {psi.space}, and the other in {space}. Build both with the same "
            "lattice and particle numbers."
        )
    return psi


def _normalised(amplitudes: Any, size: int | None = None) -> np.ndarray:
    x = np.asarray(amplitudes)
    if x.ndim != 1 or size not in (None, len(x)) or not np.isfinite(x).all() or not x.any():
        raise ValueError(
            f"Amplitudes of shape {x.shape} do not make a state. Give {size or 'some'} finite "
            "numbers, not all zero, in the order of space.enumerate()."
        )
    x = x.astype(np.result_type(x, float)) / abs(x).max()
    return x / np.linalg.norm(x)


def state_vector(psi: State) -> np.ndarray:
    """The normalised amplitudes of all configurations, in the order of `psi.space.enumerate()`."""
    psi = as_state(psi)
    phase, log_abs = map(in_double, psi.log_amplitude(psi.space.enumerate()))
    with np.errstate(invalid="ignore"):
        return _normalised(phase * np.exp(log_abs - log_abs.max()))


def _vector(psi: Any, space: Space) -> np.ndarray:
    return state_vector(_on(psi, space)) if _is_state(psi) else _normalised(psi, space.size)


def _space_of(observable: Any) -> Space:
    parts = getattr(observable, "operators", observable)
    first = parts[0] if type(parts) in (list, tuple) and parts else observable
    if _is_state(first) or not isinstance(space := getattr(first, "space", None), Space):
        raise TypeError(
            "The state comes first, and then an Operator, a Hamiltonian, a list of operators, "
            "or observables from `observables.build`."
        )
    return space


def exact_expectation(psi: State | np.ndarray, operator: Any) -> Any:
    """<psi|operator|psi> / <psi|psi>, summed over all configurations. `psi` may be a vector.

    `operator` may be anything that `measure` takes as an observable. A dict of those gives a dict.
    """
    if isinstance(operator, Mapping):
        vector_on = functools.cache(functools.partial(_vector, psi))
        return {k: exact_expectation(vector_on(_space_of(x)), x) for k, x in operator.items()}
    vector = _vector(psi, space := _space_of(operator))
    if isinstance(operator, physics.Operator):
        return physics.exact_expectation(operator, space, vector)
    quantity = Quantity("operator", operator, space)
    if quantity.operators:
        means = [physics.exact_expectation(x, space, vector) for x in quantity.operators]
        return quantity.values(space.example, np.array([means]))[0]
    pieces = [np.array_split(x, len(vector) // CHUNK + 1) for x in (vector, space.enumerate())]
    return sum(
        np.tensordot(abs(amplitudes) ** 2, operator.values(configs), 1)
        for amplitudes, configs in zip(*pieces, strict=True)
    )


def overlap(psi: State | np.ndarray, phi: State | np.ndarray) -> Any:
    """<psi|phi> of the normalised states, summed over all configurations. Each may be a vector."""
    if states := [as_state(x) for x in (psi, phi) if _is_state(x)]:
        space = states[0].suited_to(states[-1].space).space
        return np.vdot(_vector(psi, space), _vector(phi, space)).item()
    return np.vdot(first := _normalised(psi), _normalised(phi, len(first))).item()


def sampled_overlap(
    psi: State, phi: State, *, samples: int = 4096, seed: int = 0, **options: Any
) -> Estimate:
    """The same on a lattice of any size, from `samples` independent samples of each state.

    With l = log|phi / psi|^2 of the normalised states, it is the mean over all samples of
    phase / cosh(l / 2). No term exceeds 1, unlike those of the plain ratio phi / psi. The norms
    follow from Bennett's acceptance ratio: the c for which the mean of tanh((l - c) / 2) is zero.
    `options` are those of `sample`.
    """
    if options.get("walkers") not in (None, samples):
        raise ValueError("The error bar needs a walker for each sample. Leave `walkers` out.")
    phi = _on(phi, as_state(psi).space)
    states, seeds = (as_state(psi), phi), (seed, mixed(seed, np.zeros(0)))
    configs = [
        sample(x, phi.space, samples=samples, seed=own, **options)
        for x, own in zip(states, seeds, strict=True)
    ]
    (a, log_a), (b, log_b) = (map(in_double, x.log_amplitude(np.vstack(configs))) for x in states)
    half = np.clip(log_b.clip(-1e30) - log_a.clip(-1e30), -300, 300)
    half -= scipy.optimize.brentq(lambda c: np.tanh(half - c).sum(), -301, 301)
    balance, sizes = np.tanh(half), 1 / np.cosh(half)
    terms = a.conj() * b * sizes
    # To first order, the error of c adds this.
    terms = terms + balance * np.mean(terms * balance) / max(np.mean(sizes**2), 1e-300)
    found = estimate(terms.reshape(2, -1).mean(axis=0)[None, :])
    if np.sum(sizes**2) < 10:
        doubt = "The states share too few samples for a reliable error bar. Raise `samples`."
        return replace(found, warnings=(*found.warnings, doubt))
    return found
