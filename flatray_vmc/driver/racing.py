"""`race`: unlike starts compete by real steps, as a simple update's energy is a poor guide.

Half of the entrants are the simple update's patterns. The others are annealed: they begin with
weaker diagonal terms, which are raised as the steps go on. At a weak repulsion holes move freely,
so they do not stay where chance has put them.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from flatray.backend import place_of, to_numpy
from flatray_vmc import presentation
from flatray_vmc.driver.distance import changed
from flatray_vmc.driver.optimization import split_options
from flatray_vmc.driver.stepper import Stepper
from flatray_vmc.driver.trend import ConvergenceWarning
from flatray_vmc.driver.working_chi import WorkingChi
from flatray_vmc.optimizers import Optimizer
from flatray_vmc.optimizers.pace import Pace
from flatray_vmc.parallel import world
from flatray_vmc.physics import Hamiltonian, Operator, Space
from flatray_vmc.physics.terms import move_of
from flatray_vmc.sampling import Sampling, sampled_energy
from flatray_vmc.sampling.journal import resumable, unjournaled
from flatray_vmc.start import simple_update
from flatray_vmc.start.legs import physical_leg
from flatray_vmc.start.patterns import all_patterns, is_lightly_doped
from flatray_vmc.states import PEPS
from flatray_vmc.validation import whole_number

ENTRANTS, STEPS, SAMPLES = 6, 300, 512
_SOFTENED = (0.25, 0.5, 0.75)
"""The factors on the diagonal terms, each for a fifth of the first round."""
_PIECE = 10
_APART = 0.005
"""Of the energy."""


class Finalist(NamedTuple):
    name: str
    energy: float
    error: float


@dataclass(frozen=True, repr=False)
class Race:
    state: PEPS
    """The winner, a start for `optimize`."""
    finalists: tuple[Finalist, ...]
    """The best two, from the lowest."""
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        rows = (f"{x.name}, {presentation.brief(x.energy, x.error)}" for x in self.finalists)
        return f"<Race won by {'; then '.join(rows)}>"


def pays(space: Space, bond_dim: int) -> bool:
    """A few holes on a small lattice have many places to settle, and a race takes a minute."""
    return space.has_spin and is_lightly_doped(space) and 9 <= space.n_sites <= 16 and bond_dim <= 4


def race(
    hamiltonian: Hamiltonian,
    *,
    bond_dim: int,
    entrants: int = ENTRANTS,
    steps: int = STEPS,
    progress: bool = False,
    callback: Callable[[], object] | None = None,
    **options: Any,
) -> Race:
    """The best of so many unlike starts. All take `steps`, and then the worse half drops out.

    Each further round takes half as many steps, until two are left for a last one. `options` are
    those of `sample`, and chi, symmetry, noise, backend, dtype and device as in `simple_update`.
    """
    entrants, steps = whole_number("entrants", entrants, 2, 1024), whole_number("steps", steps, 5)
    known = {x.name for x in fields(Sampling)}
    start = {key: options.pop(key) for key in list(options) if key not in known}
    sampling = split_options({"samples": SAMPLES, **options}, Sampling)[0]
    start |= {"bond_dim": bond_dim, "threads": sampling.threads, "callback": callback}
    counts = [entrants]
    while counts[-1] > 2 or len(counts) == 1:
        counts.append(max(2, counts[-1] // 2))
    total = steps * entrants + steps // 2 * sum(counts[1:])
    with tqdm(total=total, unit="step", disable=not (progress and world().is_root)) as bar:

        def after_piece(count: int) -> None:
            bar.update(count)
            (callback or (lambda: None))()

        running = []
        for k, (name, pattern) in zip(range(entrants), _ways(hamiltonian, start), strict=False):
            own = replace(sampling, seed=(sampling.seed + 7919 * k) % 2**64)
            path = [_softened(hamiltonian, x) for x in _SOFTENED] * (pattern is None)
            choice: Any = {} if pattern is None else {"pinning": pattern, "starts": 1}
            psi = simple_update([*path, hamiltonian][0], seed=own.seed, **(start | choice))
            for softer in path:
                psi = _Entrant(name, psi, softer, own).run(steps // 5, after_piece).mean
            entrant = _Entrant(name, psi, hamiltonian, own)
            running.append(entrant.run(steps - len(path) * (steps // 5), after_piece))
        for count in counts[1:]:
            running = [x.run(steps // 2, after_piece) for x, _ in _ranked(running)[:count]]
    (winner, first), (_, second) = _ranked(running)
    gap, error = second.energy - first.energy, math.hypot(first.error, second.error)
    notes = (
        f"The finalists of the race lay {gap:.2g} +/- {error:.1g} apart, so a lower minimum may "
        "well exist. Race more entrants, or compare other seeds.",
    ) * (gap > max(3 * error, _APART * abs(first.energy)))
    for message in notes if world().is_root else ():
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return Race(winner.mean, (first, second), notes)


def _ways(hamiltonian: Hamiltonian, start: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    if not isinstance(hamiltonian, Hamiltonian):
        raise TypeError(f"Expected a Hamiltonian, not a {type(hamiltonian).__name__}.")
    space = hamiltonian.space
    for x in itertools.cycle(all_patterns(space, physical_leg(space, start.get("symmetry")).order)):
        yield "annealed", None
        yield x.name + " in the plane" * x.in_plane, x


def _softened(hamiltonian: Hamiltonian, factor: float) -> Hamiltonian:
    terms = {x: value * (1 if move_of(x) else factor) for x, value in hamiltonian.terms.items()}
    return Hamiltonian(Operator(hamiltonian.space, terms))


def _ranked(running: list[_Entrant]) -> list[tuple[_Entrant, Finalist]]:
    return sorted(((x, x.measured()) for x in running), key=lambda x: x[1].energy)


class _Entrant:
    """An optimisation whose progress is arrays of fixed shapes, as the journal needs them."""

    def __init__(self, name: str, psi: PEPS, hamiltonian: Hamiltonian, sampling: Sampling) -> None:
        self.name, self._start, self._hamiltonian, self._sampling = name, psi, hamiltonian, sampling
        self._parameters, self._steps = np.array(to_numpy(psi.parameters)), 0
        zero = np.zeros(len(self._parameters), np.result_type(self._parameters, float))
        walkers = np.zeros((sampling.layout(1)[0], psi.space.n_sites), np.uint8)
        self._progress = {"direction": zero, "to_mean": zero.copy(), "walkers": walkers}
        self._progress |= {"chi": WorkingChi().to_array(), "pace": np.array(Pace(), float)}

    @property
    def _state(self) -> PEPS:
        return self._start.with_parameters(place_of(self._start.parameters).put(self._parameters))

    @property
    def mean(self) -> Any:
        return changed(self._state, self._progress["to_mean"])

    def run(self, steps: int, after_piece: Callable[[int], None]) -> _Entrant:
        every, stepper = range(self._steps, self._steps + steps), None
        pieces = [every[k : k + _PIECE] for k in range(0, steps, _PIECE)]
        changing = [self._parameters, *self._progress.values()]
        for piece in resumable(pieces, [self._sampling.seed], changing):
            with unjournaled():
                if stepper is None:
                    begun = ({"step": piece.start}, self._progress) if piece.start else None
                    given = self._state, self._hamiltonian, self._sampling, Optimizer(), begun
                    stepper = Stepper(*given)
                for _ in piece:
                    stepper.step()
            self._parameters[...] = to_numpy(stepper.state.parameters)
            for name, x in stepper.progress()[1].items():
                self._progress[name][...] = x
            after_piece(len(piece))
        self._steps = every.stop
        return self

    def measured(self) -> Finalist:
        options = replace(self._sampling, samples=16 * self._sampling.samples, walkers=None)
        found = sampled_energy(self.mean, self._hamiltonian, options)
        return Finalist(self.name, float(found.mean), float(found.error))
