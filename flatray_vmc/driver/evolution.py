"""`evolve`: steps in real time, with a measurement at each of the given times."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from flatray.backend import Place, backend_of, place_of
from flatray.sites.site import as_array
from flatray_vmc import presentation
from flatray_vmc.driver.measurement import check_measurement, take_measurement
from flatray_vmc.driver.optimization import split_options
from flatray_vmc.driver.time_stepper import Changing, Integrator, TimeStepper
from flatray_vmc.driver.trend import ConvergenceWarning
from flatray_vmc.parallel import world
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.sampling import Estimate, NumericalFault, Sampling, check_space
from flatray_vmc.sampling.statistics import from_json, stacked, to_json
from flatray_vmc.sampling.streams import mixed
from flatray_vmc.start.product import LARGEST_ERROR, ProductState
from flatray_vmc.states import State
from flatray_vmc.wavefunction.duck_typing import as_given

SAMPLES, MEASURED_SAMPLES, BOND_DIM = 2048, 8192, 4
_TOO_FAR = 0.2
"""The angle strayed, per root of the sites."""


@dataclass(frozen=True, repr=False)
class Evolution:
    """The first axis of each estimate runs over the `times`."""

    times: np.ndarray
    state: Any
    """At the last time."""
    energy: Estimate
    observables: dict[str, Estimate]
    strayed: np.ndarray
    """A generous estimate of the angle between this state and the true one. Their overlap is its
    cosine. Error bars hold only the noise of the measurement, and not this."""
    steps: int
    warnings: tuple[str, ...]

    @property
    def _estimates(self) -> dict[str, Estimate]:
        return {"H" if "energy" in self.observables else "energy": self.energy, **self.observables}

    def table(self) -> dict[str, list[Any]]:
        """Columns with a row for each number at each time, as `pandas.DataFrame` takes them."""
        return presentation.series_columns(
            self._estimates, {"time": self.times.tolist(), "strayed": self.strayed.tolist()}
        )

    def plot(self, name: str | None = None, *, ax: Any = None) -> Any:
        """Draw one observable and return matplotlib's axes; or all, and return a list of axes."""
        return presentation.draw_all(self._estimates, name, ax, self.times, "time")

    def to_dict(self) -> dict[str, Any]:
        return to_json({key: x for key, x in vars(self).items() if key != "state"})

    def __repr__(self) -> str:
        return (
            f"<Evolution to the time {self.times[-1]:g} in {self.steps} steps, strayed by "
            f"{self.strayed[-1]:.2g}, with {', '.join(map(str, self._estimates))[:120]}>"
        )

    def _repr_html_(self) -> str:
        energies = map(presentation.brief, self.energy.mean, self.energy.error)
        rows = list(zip(self.times.tolist(), energies, self.strayed.tolist(), strict=True))
        title, header = f"Evolution in {self.steps} steps", ["time", "energy", "strayed"]
        return presentation.html_table(title, header, rows, self.warnings)


def evolve(
    psi: State | Sequence[Any],
    hamiltonian: Hamiltonian | Callable[[float], Hamiltonian],
    times: Sequence[float],
    *,
    observables: Mapping[str, Any] | None = None,
    samples: int = SAMPLES,
    measured_samples: int = MEASURED_SAMPLES,
    bond_dim: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Evolution:
    """Follow exp(-i H t) psi from t = 0, and measure it at the ascending `times`.

    `hamiltonian` may be a function of the time. `psi` is any state, and becomes complex and of
    double precision. Or it is a product state, on bonds of `bond_dim` (4 unless given): for each
    site the number of its local state, or its amplitudes. A step takes `samples`, and a measurement
    `measured_samples`. `options` are tolerance, shift and solver, and those of `measure`'s chains.
    A `NumericalFault` carries the times so far as `result`.
    """
    sampling, integrator = split_options({"samples": samples, **options}, Sampling, Integrator)
    measuring = replace(sampling, samples=measured_samples, walkers=None)
    run = Evolver(psi, hamiltonian, times, (sampling, measuring, integrator), observables, bond_dim)
    shown = {"bar_format": "{l_bar}{bar}| t = {n:.3g} [{elapsed}<{remaining}]"}
    with tqdm(total=run.times[-1], disable=not (progress and world().is_root), **shown) as bar:
        while not run.is_done:
            try:
                run.advance()
            except NumericalFault as fault:
                fault.result = run.result() if run.rows else None
                raise
            bar.update(run.stepper.time - bar.n)
    found = run.result()
    for message in found.warnings if world().is_root else ():
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return found


class Evolver:
    """An evolution in pieces, each a step or a measurement, with its progress as plain data."""

    def __init__(
        self,
        psi: Any,
        hamiltonian: Hamiltonian | Changing,
        times: Any,
        options: tuple[Sampling, Sampling, Integrator],
        observables: Mapping[str, Any] | None,
        bond_dim: int | None = None,
    ) -> None:
        self.times, self._observables = checked_times(times), observables
        self._at: Changing = hamiltonian if callable(hamiltonian) else lambda _: hamiltonian
        sampling, self._measuring, integrator = options
        self.rows: list[dict[str, Any]] = []
        """What was measured at each time so far, as JSON."""
        self._product, first = None, self._at(0.0)
        if isinstance(psi, list | tuple | np.ndarray) and isinstance(first, Hamiltonian):
            self._product = ProductState(first.space, psi, bond_dim or BOND_DIM)
            psi = self._product.after(first, 0, Place("numpy", "complex128"))
        elif bond_dim is not None:
            raise ValueError("bond_dim is for a product state. To enlarge a PEPS, use `grow`.")
        self.stepper = TimeStepper(
            _complex(check_space(psi, first)), self._at, sampling, integrator
        )
        self.stepper.configs = self._product.likeliest if self._product else None
        check_measurement(self.stepper.state, first, self._measuring, observables)

    @property
    def is_done(self) -> bool:
        return len(self.rows) == len(self.times)

    def advance(self) -> None:
        stepper, time = self.stepper, float(self.times[len(self.rows)])
        if stepper.time >= time:
            self.rows.append(self._measured(time))
        elif self._product and not stepper.time:
            stepper.time = min(time, longest := self._product.longest(self._at(0.0)))
            stepper.strayed = LARGEST_ERROR * stepper.time / longest
            place = stepper.state.amplitude_place
            stepper.state = self._product.after(self._at(stepper.time / 2), stepper.time, place)
        else:
            stepper.step(time)

    def _measured(self, time: float) -> dict[str, Any]:
        stepper, options = self.stepper, self._measuring
        options = replace(options, seed=mixed(options.seed ^ len(self.rows), np.zeros(0)))
        checks_chi = len(self.rows) + 1 == len(self.times)
        given = self._observables, checks_chi, stepper.configs, None, lambda *_: None
        found = take_measurement(stepper.state, self._at(time), options, *given)
        # The walkers of a product state may well stand still.
        doubts = () if self._product and not time else found.warnings
        row = {"strayed": stepper.strayed, "warnings": doubts, "observables": found.observables}
        return to_json(row | {"energy": found})

    def result(self) -> Evolution:
        rows, times = self.rows, self.times[: len(self.rows)]
        strayed, sites = np.array([x["strayed"] for x in rows]), self.stepper.state.space.n_sites
        notes = [
            f"At the time {t:g}: {x['warnings'][0]}"
            for t, x in zip(times, rows, strict=True)
            if x["warnings"]
        ]
        if (too_far := strayed > _TOO_FAR * math.sqrt(sites)).any():
            notes.append(
                f"From the time {times[too_far][0]:g} on, the ansatz may no longer follow: by the "
                f"end it has missed an angle of up to {strayed[-1]:.2g}. Compare with a larger "
                "bond dimension and more `samples`."
            )
        names = rows[0]["observables"]
        observables = {k: stacked([from_json(x["observables"][k]) for x in rows]) for k in names}
        energy, state = (
            stacked([from_json(x["energy"]) for x in rows]),
            as_given(self.stepper.state),
        )
        return Evolution(
            times, state, energy, observables, strayed, self.stepper.steps, tuple(notes)
        )


def checked_times(times: Any) -> np.ndarray:
    array = np.atleast_1d(as_array(times))
    is_list = array.ndim == 1 and array.size and array.dtype.kind in "iuf"
    if not (is_list and np.isfinite(array).all() and array[0] >= 0 and (np.diff(array) > 0).all()):
        raise ValueError(
            f"times={times!r} must be ascending numbers from 0 on, such as np.linspace(0, 1, 11). "
            "To go back in time, change the Hamiltonian's sign."
        )
    return array.astype(float)


def _complex(psi: State) -> State:
    """In double precision if there is any, as the shift is below the rounding errors of single."""
    place = place_of(psi.parameters)
    dtype = "complex128" if backend_of(psi.parameters).has_double else "complex64"
    found = psi.with_parameters(replace(place, dtype=dtype).put(psi.parameters))
    if not found.amplitude_place.dtype.startswith("complex"):
        raise ValueError(
            f"Real time needs complex amplitudes, but a {type(as_given(psi)).__name__} stays real. "
            "Let it take complex parameters."
        )
    return found
