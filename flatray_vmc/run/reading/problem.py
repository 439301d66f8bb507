"""A run file's settings as the objects that the Python calls take."""

import warnings
from dataclasses import fields, replace
from typing import Any

import numpy as np

from flatray_vmc import observables
from flatray_vmc.driver import check_measurement, check_memory
from flatray_vmc.optimizers import Optimizer
from flatray_vmc.physics import Hamiltonian, Square
from flatray_vmc.physics.models import LatticeWarning
from flatray_vmc.run.outcomes import checking
from flatray_vmc.run.reading import presets
from flatray_vmc.run.reading.model import build_hamiltonian
from flatray_vmc.run.reading.settings import FIRST_STAGE, Settings, stages_of
from flatray_vmc.run.reading.terms import build_operator
from flatray_vmc.sampling import Sampling
from flatray_vmc.sampling.streams import mixed
from flatray_vmc.states import State


def problems_of(settings: Settings) -> list["Problem"]:
    """One for each stage."""
    problems: list[Problem] = []
    for name, stage in stages_of(settings).items():
        problems.append(Problem(stage, name, problems[-1] if problems else None))
    return problems


class Problem:
    """One stage of a run. Making one checks all that can be checked without a state."""

    def __init__(
        self, settings: Settings, stage: str = FIRST_STAGE, before: "Problem | None" = None
    ) -> None:
        self.settings, self.stage = settings, stage
        self._where = f"stages.{stage}." if before else ""
        with checking(f"In [{self._where}optimize]: "):
            self.sampling: Sampling = self._record(Sampling, "optimize")
            self.optimizer = self._record(Optimizer, "optimize")
        with checking(f"In [{self._where}measure]: "):
            self.final_sampling = self._record(Sampling, "measure")
        if before:  # Each stage counts its own steps, so it needs random numbers of its own.
            self.hamiltonian: Hamiltonian = before.hamiltonian
            self.sampling = replace(self.sampling, seed=mixed(before.sampling.seed, np.zeros(0)))
        else:
            self.hamiltonian = build_hamiltonian(settings)
            if isinstance(lattice := self.hamiltonian.space.lattice, Square) and lattice.caveat:
                warnings.warn(lattice.caveat, LatticeWarning, stacklevel=1)
        self.observables = self._observables()
        self.reference: dict[str, Any] | None = (
            before.reference if before else presets.reference_for(settings)
        )

    def _record(self, cls: Any, section: str) -> Any:
        given = self.settings["compute"] | self.settings[section]
        return cls(**{f.name: given[f.name] for f in fields(cls) if f.name in given})

    def _observables(self) -> dict[str, Any]:
        space, table = self.hamiltonian.space, self.settings["measure"]
        names = table.get("observables")
        with checking("In measure.observables: "):
            found: dict[str, Any] = observables.build(
                space, observables.available(space) if names == ["all"] else names
            )
        with checking():
            for name, terms in table.get("operators", {}).items():
                where = f"measure.operators.{name}"
                if name in ("energy", *observables.available(space)):
                    raise ValueError(f"{where} has the name of a built-in observable. Rename it.")
                found[name] = build_operator(where, terms, space)
        return found

    @property
    def title(self) -> str:
        space, model = self.hamiltonian.space, self.settings["model"]
        lattice = f"a graph of {space.n_sites} sites"
        if isinstance(space.lattice, Square):
            edges = ("open", "cylinder", "torus")[sum(space.lattice.periodic)]
            lattice = "{}x{} ({})".format(*space.lattice.shape, edges)
        numbers = [
            f"{key}={x:g}" for key, x in model.items() if type(x) is int or (type(x) is float and x)
        ]
        physics = ", ".join([f"{model['name']} on {lattice}", *numbers])
        return f"{physics}; {self.ansatz}"

    @property
    def ansatz(self) -> str:
        state = self.settings["state"]
        more = ", Jastrow" * state["jastrow"] + ", symmetrised" * bool(state.get("symmetrize"))
        return f"{state['ansatz']}, D={state['bond_dim']}{more}"

    def check_work(self, psi: State, *, optimizing: bool) -> None:
        """Refuse now what would fail later, for any state of the shape of `psi`."""
        if optimizing:
            with checking(f"In [{self._where}optimize]: "):
                check_memory(psi, self.hamiltonian, self.sampling, self.optimizer)
        with checking(f"In [{self._where}measure]: "):
            check_chi = self.settings["measure"]["check_chi"]
            check_measurement(
                psi, self.hamiltonian, self.final_sampling, self.observables, check_chi
            )
