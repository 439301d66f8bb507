"""`scan`: one optimisation and measurement for each value, each from its neighbour's state."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from flatray_vmc import observables as built_in
from flatray_vmc import presentation
from flatray_vmc.driver.measurement import measure
from flatray_vmc.driver.optimization import optimize
from flatray_vmc.driver.trend import ConvergenceWarning
from flatray_vmc.parallel import world
from flatray_vmc.physics import Hamiltonian
from flatray_vmc.sampling import Estimate, Sampling
from flatray_vmc.sampling.sampler import same_space
from flatray_vmc.sampling.statistics import stacked
from flatray_vmc.start import simple_update
from flatray_vmc.start.graph import graph_start
from flatray_vmc.states import State
from flatray_vmc.wrappers.base import as_complex_state

UP, DOWN = "up", "down"
_MOST_PEAKS = 4


@dataclass(frozen=True, repr=False)
class Scan:
    """A point for each of the `values`, in the order in which they ran."""

    values: list[Any]
    directions: list[str]
    """"up", or "down" for the way back."""
    measurements: list[Any]
    """Each has the energy, and its `observables`."""
    states: list[Any] = field(default_factory=list)
    name: str = "value"

    @property
    def energy(self) -> Estimate:
        return stacked(self.measurements)

    @property
    def observables(self) -> dict[str, Estimate]:
        """Those that have one shape at all points, which is then their first axis."""
        rows = [x.observables for x in self.measurements]
        alike = (
            k
            for k, x in rows[0].items()
            if all(k in row and np.shape(row[k].mean) == np.shape(x.mean) for row in rows)
        )
        return {name: stacked([row[name] for row in rows]) for name in alike}

    @property
    def _estimates(self) -> dict[str, Estimate]:
        return {"H" if "energy" in self.observables else "energy": self.energy, **self.observables}

    @property
    def warnings(self) -> tuple[str, ...]:
        """Where the two directions end in different states."""
        notes, energy = [], self.energy
        for k in np.flatnonzero(np.equal(self.directions, DOWN)):
            first = max(
                i for i in range(k) if (self.values[i], self.directions[i]) == (self.values[k], UP)
            )
            gap, error = energy.mean[k] - energy.mean[first], np.hypot(*energy.error[[k, first]])
            if abs(gap) > 4 * error + 2e-3 * abs(energy.mean[k]):
                notes.append(
                    f"At {self.name} = {self.values[k]} the energy is {abs(gap):.2g} lower on the "
                    f"way {DOWN if gap < 0 else UP}. That is hysteresis, or too few steps. Trust "
                    "the lower one."
                )
        return tuple(notes)

    def table(self) -> dict[str, list[Any]]:
        """Columns with a row for each number at each point, as `pandas.DataFrame` takes them."""
        along = {self.name: self.values, "direction": self.directions}
        return presentation.series_columns(self._estimates, along)

    def plot(self, name: str | None = None, entry: Any = None, *, ax: Any = None) -> Any:
        """Draw one observable and return matplotlib's axes; or all, and return a list of axes.

        Of an array, it draws the `entry`, or else those that are the largest at some value.
        """
        estimates = self._estimates
        if name is None and ax is None:
            axes = presentation.panels(len(estimates))
            return [self.plot(x, ax=own) for x, own in zip(estimates, axes, strict=True)]
        if name not in estimates:
            raise ValueError(f"Choose what to draw from {list(estimates)}, not {name!r}.")
        found = estimates[str(name)]
        entries = peaks(found) if entry is None else [tuple(np.atleast_1d(entry).tolist())]
        curves = {f"entry {list(x)}" * bool(x): x for x in entries}
        return self.draw(found, curves, str(name), ax or presentation.panels(1)[0])

    def draw(
        self, found: Estimate, curves: Mapping[str, tuple[int, ...]], title: str, ax: Any
    ) -> Any:
        """Some entries, by their labels. The way back has open marks."""
        is_number = all(isinstance(x, int | float | np.number) for x in self.values)
        x = np.array(self.values if is_number else list(map(str, self.values)))
        for k, (label, entry) in enumerate(curves.items()):
            mean, error = (a[:, *entry] for a in (np.real(found.mean), found.error))
            for way in dict.fromkeys(self.directions):
                own = np.equal(self.directions, way)
                style = {"fmt": "o-"} if way == UP else {"fmt": "s--", "mfc": "none"}
                text = label if way == UP else "the way back" * (k == 0)
                ax.errorbar(
                    x[own], mean[own], error[own], color=f"C{k}", capsize=3, label=text, **style
                )
        if any(curves) or DOWN in self.directions:
            ax.legend(frameon=False)
        ax.set_xlabel(self.name, parse_math=False)
        ax.set_title(title, parse_math=False)
        return ax

    def _rows(self) -> list[list[Any]]:
        energies = (presentation.brief(x.mean, x.error) for x in self.measurements)
        return [list(x) for x in zip(self.values, self.directions, energies, strict=True)]

    def __repr__(self) -> str:
        names = ", ".join(map(str, self._estimates))[:120]
        return f"<Scan of {len(self.values)} points, with {names}>"

    def _repr_html_(self) -> str:
        header = [self.name, "direction", "energy"]
        return presentation.html_table("Scan", header, self._rows(), self.warnings)


def peaks(found: Estimate) -> list[tuple[int, ...]]:
    """The entries that are the largest at some point of a series."""
    sizes = abs(found.mean).reshape(len(found.mean), -1)
    largest = list(dict.fromkeys(sizes.argmax(axis=1).tolist()))[:_MOST_PEAKS]
    return [tuple(map(int, np.unravel_index(k, found.mean.shape[1:]))) for k in largest]


def route(count: int, back: bool) -> list[tuple[int, str]]:
    """The number of each point's value, and its direction. The last value is not repeated."""
    return [(k, UP) for k in range(count)] + [(k, DOWN) for k in range(count - 2, -1, -1) if back]


def scan(
    model: Callable[[Any], Hamiltonian],
    values: Sequence[Any],
    *,
    bond_dim: int | None = None,
    state: State | None = None,
    observables: Sequence[str] | Mapping[str, Any] | Callable[[Hamiltonian], Any] | None = None,
    back: bool = False,
    measured_samples: int = 4096,
    progress: bool = False,
    **options: Any,
) -> Scan:
    """The ground state of `model(value)` for each of the `values`, and with `back` in reverse too.

    The first point starts from `state`, or from a simple update at `bond_dim`. Each other starts
    from the one before, if it has the same lattice and particle numbers. `observables` are names of
    built-in ones, what `measure` takes, or a function from a Hamiltonian to that. `options` are
    those of `optimize`.
    """
    values = values.tolist() if isinstance(values, np.ndarray) else list(values)
    if not callable(model) or not values:
        raise ValueError("Give a function from a value to a Hamiltonian, and one or more values.")
    models = list(map(model, values))
    if not all(isinstance(x, Hamiltonian) for x in models):
        raise TypeError(f"The model must return a Hamiltonian for each value, not {models!r:.200}.")
    if bond_dim is None and not (state and all(same_space(state.space, x.space) for x in models)):
        raise ValueError("Give a `bond_dim`, or a `state` that lives in the space of every point.")
    measured = [_observables(observables, x) for x in models]
    shared = {x.name: options[x.name] for x in fields(Sampling) if x.name in options}
    shared = {k: x for k, x in shared.items() if k not in ("samples", "walkers")}
    found, walkers, seed = Scan([], [], []), None, Sampling(**shared).seed
    for k, way in tqdm(
        route(len(values), back), unit="point", disable=not (progress and world().is_root)
    ):
        hamiltonian = models[k]
        own: Any = {"seed": (seed + len(found.values)) % 2**64}
        if state is None or not same_space(state.space, hamiltonian.space):
            first: Any = simple_update if hamiltonian.space.lattice.layout else graph_start
            state, walkers = (
                first(hamiltonian, bond_dim=bond_dim, threads=shared.get("threads"), **own),
                None,
            )
        state = state if hamiltonian.is_real else as_complex_state(state)
        run = optimize(state, hamiltonian, **({"start": walkers} | options | own))
        state, walkers = run.state, run.configs
        given = {"samples": measured_samples, "observables": measured[k], "start": walkers}
        found.measurements.append(measure(state, hamiltonian, **(shared | given | own)))
        found.values.append(values[k])
        found.directions.append(way)
        found.states.append(state)
    for message in found.warnings if world().is_root else ():
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return found


def _observables(given: Any, hamiltonian: Hamiltonian) -> Mapping[str, Any]:
    given = given(hamiltonian) if callable(given) else given
    return given if isinstance(given, Mapping) else built_in.build(hamiltonian.space, given)
