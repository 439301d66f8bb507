"""What `flatray-vmc check` computes on each place, to compare it with NumPy in double precision.

GPU libraries switch to other routines for matrices above 32x32, so the wide tasks go beyond that.
"""

from functools import cache
from typing import Any

import numpy as np

import flatray as fr
from flatray.backend import Place, get_backend, to_numpy
from flatray.backend.autodiff import DIFFERENTIATING
from flatray_vmc.driver import optimize
from flatray_vmc.driver.own_loop import log_derivatives
from flatray_vmc.execution import Batch, Kernels, choose_executor
from flatray_vmc.parallel import world
from flatray_vmc.physics import Hamiltonian, Space, Square, hubbard
from flatray_vmc.start import grow, random_peps
from flatray_vmc.states import PEPS, TNF, NeuralPEPS, State

_WIDE = 34

Results = dict[str, np.ndarray]


def _options(place: Place) -> dict[str, Any]:
    return {"backend": place.backend, "dtype": place.dtype, "device": place.device}


def _operations(x: fr.FlatArray) -> dict[str, Any]:
    x = fr.take(x, [0, 2, 3], 1)
    square = fr.tensordot(x.conj(), x, ((0,), (0,)))
    u, _, vh = fr.linalg.svd(x, max_bond=2, absorb="both")
    results = {
        "contraction": square,
        "QR": fr.linalg.qr(x)[0],
        "SVD": fr.tensordot(u, vh, 1),
        "eigh": fr.linalg.eigh(square)[0],
    }
    return {name: result.to_dense() for name, result in results.items()}


def array_results(place: Place) -> Results:
    """Each kind of array operation on a batch of fermionic arrays with per-sample charges."""
    legs = [fr.Index(2, 4, dual) for dual in (False, False, True)]
    x = fr.random(legs, charge=1, fermionic=True, label=0, seed=0, **_options(place))
    results = get_backend(place.backend).jit(_operations, ())(x)
    return {name: to_numpy(result) for name, result in results.items()}


@cache
def _model(shape: tuple[int, int]) -> Hamiltonian:
    return hubbard(Square(shape), U=4.0, n_up=2, n_down=1)


def _configs(space: Space, count: int) -> np.ndarray:
    return space.random(np.random.default_rng(0).random((count, space.n_sites)))


def _amplitudes(psi: State, configs: np.ndarray, kernels: Kernels) -> np.ndarray:
    found = Batch(choose_executor(psi, kernels), configs).log_amplitude()
    phase, log_abs = map(to_numpy, found)
    return phase * np.exp(log_abs.astype(float))


def amplitude_results(place: Place, chi: int | str = 4, kernels: Kernels = "eager") -> Results:
    """Signed amplitudes through a fitted boundary. It cuts only zeros: D = 2 is padded to 4."""
    space = _model((4, 4)).space
    psi = grow(random_peps(space, bond_dim=2, **_options(place)), 4, noise=0).with_chi(chi)
    return {"amplitudes": _amplitudes(psi, _configs(space, 4), kernels)}


def step_results(place: Place, kernels: Kernels = "eager") -> Results:
    """One step of sampling and stochastic reconfiguration, shared by all ranks.

    The matrices of both solvers, by samples and by parameters, are wide.
    """
    hamiltonian = _model((2, 2))
    results: Results = {}
    psi = random_peps(hamiltonian.space, bond_dim=4, **_options(place))
    options: dict[str, Any] = {"samples": max(_WIDE, 2 * world().size), "burn_in": 1, "shift": 0.1}
    for solver in ("samples", "parameters"):
        run = optimize(psi, hamiltonian, steps=1, solver=solver, kernels=kernels, **options)
        change = to_numpy(run.state.parameters) - to_numpy(psi.parameters)
        results |= {"energy": np.asarray(run.history[0].energy), f"VMC step by {solver}": change}
    return results


def _wide_operations(x: fr.FlatArray) -> dict[str, Any]:
    square = fr.tensordot(x.conj(), x, ((0,), (0,)))
    (q, r), (u, _, vh) = fr.linalg.qr(x), fr.linalg.svd(x, absorb="both")
    results = {
        "wide QR": fr.tensordot(q, r, 1),
        "wide Q": q,
        "wide SVD": fr.tensordot(u, vh, 1),
        "wide singular values": fr.linalg.svd(x)[1],
        "wide eigh": fr.linalg.eigh(square)[0],
        "wide Cholesky": fr.linalg.cholesky(square),
        "wide solve": fr.linalg.solve(square, fr.transpose(x.conj(), (1, 0))),
    }
    return {name: result.to_dense() for name, result in results.items()}


def wide_array_results(place: Place) -> Results:
    """Each factorisation, of a stack of two blocks that are tall, and so well conditioned."""
    legs = fr.Index(2, 4 * _WIDE), fr.Index(2, 2 * _WIDE, True)
    x = fr.random(legs, seed=0, **_options(place))
    results = get_backend(place.backend).jit(_wide_operations, ())(x)
    return {name: to_numpy(result) for name, result in results.items()}


def _wide_peps(place: Place) -> PEPS:
    """Of spins, whose bonds are one block each. Two rows have bonds of 36, which chi cuts."""
    space = Space(Square((4, 4)), "spin", n_up=8)
    return random_peps(space, bond_dim=6, chi=_WIDE, **_options(place))


def boundary_results(place: Place, kernels: Kernels = "eager") -> Results:
    psi = _wide_peps(place)
    return {"wide boundary": _amplitudes(psi, _configs(psi.space, 2), kernels)}


def tnf_results(place: Place, kernels: Kernels = "eager") -> Results:
    return _with_slope("TNF", TNF.from_peps(_wide_peps(place), chi=_WIDE), kernels)


def network_results(place: Place, kernels: Kernels = "eager") -> Results:
    peps = random_peps(_model((2, 2)).space, bond_dim=4, **_options(place))
    psi = NeuralPEPS.from_peps(peps, layers=3, reach=2, channels=_WIDE, strength=0.5)
    return _with_slope("network", psi, kernels)


def _with_slope(name: str, psi: State, kernels: Kernels) -> Results:
    """Amplitudes, and the derivatives of their logarithms along a random direction.

    Eager NumPy has no derivatives of these states, so its slopes are finite differences.
    """
    configs, parameters = _configs(psi.space, 2), to_numpy(psi.parameters)
    results, place = {name: _amplitudes(psi, configs, kernels)}, psi.amplitude_place
    direction = abs(parameters) * np.random.default_rng(1).standard_normal(len(parameters))
    if kernels != "eager" or place.backend in DIFFERENTIATING:
        slopes = log_derivatives(psi, configs, kernels=kernels)
        results[f"{name}'s derivative"] = slopes @ direction
    elif (place.backend, place.dtype) == ("numpy", "float64"):
        step, weights = 3e-5, {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
        moved = (psi.with_parameters(parameters + k * step * direction) for k in weights)
        found = np.array([_amplitudes(x, configs, kernels) for x in moved])
        results[f"{name}'s derivative"] = [*weights.values()] @ found / (step * results[name])
    return results
