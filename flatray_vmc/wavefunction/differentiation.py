"""The derivatives of a user's ansatz, from its `log_amplitude` alone."""

from typing import Any

import numpy as np

from flatray.backend import Array, backend_of, place_of, to_numpy
from flatray.backend.autodiff import DIFFERENTIATING, gradient_per_sample, jacobian
from flatray_vmc.physics import Space
from flatray_vmc.wavefunction.callbacks import in_double

_ROWS_AT_ONCE = 16
_WITNESSES = 32


def amplitudes(psi: Any, configs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`log_amplitude` on the host, checked for its form."""
    found = psi.log_amplitude(configs)
    pair = found if isinstance(found, tuple | list) else ()
    if [tuple(getattr(x, "shape", ())) for x in pair] == [(len(configs),)] * 2:
        phase, log_abs = map(to_numpy, pair)
        sizes = abs(phase[np.isfinite(log_abs)])
        if not np.iscomplexobj(log_abs) and not (abs(sizes - 1) > 1e-3).any():
            return phase, log_abs
    raise ValueError(
        f"{type(psi).__name__}.log_amplitude must return two arrays of one number per "
        "configuration: the phase psi / |psi|, which is 1 for a positive amplitude, and the real "
        "log|psi|."
    )


def witnesses(space: Space, count: int = _WITNESSES) -> np.ndarray:
    return space.random(np.random.default_rng(0).random((count, space.n_sites)))


def _slope(psi: Any, configs: np.ndarray, base: Any, at: np.ndarray, along: np.ndarray) -> Any:
    """(d psi) / psi by a central difference. That of log psi would fail beside a node."""
    place, (phase, log_abs) = place_of(psi.parameters), base
    step = np.finfo(np.result_type(log_abs, np.float32)).eps ** (1 / 3)
    ends = []
    for sign in (1, -1):
        new = psi.with_parameters(place.put(at + sign * step * along)).log_amplitude(configs)
        ends.append(in_double(new[0]) / phase * np.exp(in_double(new[1]) - log_abs))
    return (ends[0] - ends[1]) / (2 * step)


def _sizes(parameters: np.ndarray) -> np.ndarray:
    """How much each may change before the amplitudes do."""
    return np.maximum(abs(parameters), min(1.0, float(abs(parameters).max())) or 1.0)


def displaced(psi: Any) -> Any:
    """With each parameter changed by about a tenth."""
    rng, old = np.random.default_rng(1), in_double(psi.parameters)
    noise = rng.standard_normal(len(old))
    if np.iscomplexobj(old):
        noise = noise * np.exp(2j * np.pi * rng.random(len(old)))
    return psi.with_parameters(place_of(psi.parameters).put(old + 0.1 * _sizes(old) * noise))


def check_derivatives(psi: Any) -> None:
    """Raise unless the amplitudes follow the parameters, and holomorphically if complex."""
    configs, name = witnesses(psi.space), type(getattr(psi, "own", psi)).__name__
    rng, old = np.random.default_rng(0), in_double(psi.parameters)
    # At a symmetric point, such as zero, every first derivative may vanish.
    at = in_double((moved := displaced(psi)).parameters)
    before, base = amplitudes(psi, configs), amplitudes(moved, configs)
    if not (alive := np.isfinite(base[1])).any():
        return
    if all(map(np.array_equal, before, base)):
        raise ValueError(
            f"The amplitudes of {name} do not change with its parameters. Use self.parameters in "
            "log_amplitude, or define `with_parameters`."
        )
    if np.iscomplexobj(at):
        along = _sizes(old) * rng.standard_normal(len(old)) / np.sqrt(len(old))
        real, imaginary = (_slope(moved, configs, base, at, x * along)[alive] for x in (1, 1j))
        if np.linalg.norm(imaginary - 1j * real) > 0.02 * np.linalg.norm([real, imaginary]):
            raise ValueError(
                f"{name} is not holomorphic in its complex parameters. Make their real and "
                "imaginary parts real parameters of their own."
            )


def log_derivatives(psi: Any, configs: np.ndarray) -> Array:
    """(B, parameters), by the backend's automatic differentiation or else by differences."""
    backend, base = backend_of(psi.parameters), amplitudes(psi, configs)
    if backend.name in DIFFERENTIATING:
        return _differentiated(psi, configs, np.iscomplexobj(base[0]))
    at, place = in_double(psi.parameters), place_of(psi.parameters)
    wide = psi.with_parameters(place.put(at, at.dtype.name))
    base, columns = amplitudes(wide, configs), []
    for k, size in enumerate(_sizes(at)):
        columns.append(_slope(wide, configs, base, at, size * np.eye(1, len(at), k)[0]) / size)
    found = np.stack(columns, axis=1)
    return place.put(found, np.result_type(place.dtype, *[1j] * np.iscomplexobj(found)).name)


def _differentiated(psi: Any, configs: np.ndarray, has_phase: bool) -> Array:
    backend, parameters = backend_of(psi.parameters), psi.parameters
    xp, size, is_complex = backend.xp, parameters.shape[0], backend.is_complex(parameters)
    reals = xp.concat([xp.real(parameters), xp.imag(parameters)]) if is_complex else parameters

    def gradients(of_angle: bool) -> Array:
        def function(reals: Array, configs: Any) -> Array:
            vector = reals[:size] + 1j * reals[size:] if is_complex else reals
            phase, log_abs = psi.with_parameters(vector).log_amplitude(configs)
            if not of_angle:
                return log_abs
            return xp.imag(phase * backend.conj(backend.stop_gradient(phase)))

        try:
            own = backend.like(configs, parameters)
            return gradient_per_sample(lambda x, c: function(x, c[None, :])[0], reals, own)
        except (RuntimeError, TypeError, ValueError):  # Its code needs configurations on the host.
            blocks = np.array_split(configs, -(-len(configs) // _ROWS_AT_ONCE))
            return xp.concat([jacobian(function, reals, block) for block in blocks])

    found = gradients(of_angle=False)
    if is_complex:  # The Cauchy-Riemann equations give the rest.
        return found[:, :size] - 1j * found[:, size:]
    return found + 1j * gradients(of_angle=True) if has_phase else found
