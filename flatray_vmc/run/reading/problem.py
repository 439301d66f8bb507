"""A run file's settings as the objects that the Python calls take."""

import os
from contextlib import AbstractContextManager
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from flatray.backend import Place, get_backend
from flatray_vmc import observables
from flatray_vmc.driver import check_measurement, check_memory
from flatray_vmc.driver.entanglement import region
from flatray_vmc.memory import Budget
from flatray_vmc.optimizers import Optimizer
from flatray_vmc.parallel import local_device
from flatray_vmc.physics import Hamiltonian, Space
from flatray_vmc.run.outcomes import BadInput, checking, on_all
from flatray_vmc.run.reading import presets, sizes
from flatray_vmc.run.reading.model import build_hamiltonian, build_space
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
    """One stage of a run. Making one is quick: the operators are built when they are first used."""

    def __init__(
        self, settings: Settings, stage: str = FIRST_STAGE, before: "Problem | None" = None
    ) -> None:
        self.settings, self.stage, self._before = settings, stage, before
        self._where = f"stages.{stage}." if before else ""
        with self._in("optimize"):
            self.sampling: Sampling = self._record(Sampling, "optimize")
            self.optimizer = self._record(Optimizer, "optimize")
        with self._in("measure"):
            self.final_sampling = self._record(Sampling, "measure")
        if before:  # Each stage counts its own steps, so it needs random numbers of its own.
            self.sampling = replace(self.sampling, seed=mixed(before.sampling.seed, np.zeros(0)))
        if before and before.settings["state"].get("lanczos"):
            raise BadInput(f"No stage can follow a Lanczos step. Put {stage!r} before it.")
        if settings["state"].get("lanczos") and (not before or settings["optimize"]["steps"]):
            raise BadInput(
                "A Lanczos step needs a last stage of its own, such as [stages.lanczos], with "
                "state.lanczos = true and optimize.steps = 0."
            )
        self._first: Problem = before._first if before else self

    def _in(self, section: str) -> AbstractContextManager[None]:
        return checking(f"In [{self._where}{section}]: ")

    def _record(self, cls: Any, section: str) -> Any:
        given = self.settings["compute"] | self.settings[section]
        return cls(**{f.name: given[f.name] for f in fields(cls) if f.name in given})

    @cached_property
    def space(self) -> Space:
        return self._first.space if self._before else build_space(self.settings)

    @cached_property
    def hamiltonian(self) -> Hamiltonian:
        if self._before:
            return self._first.hamiltonian
        hamiltonian = build_hamiltonian(self.settings)
        hamiltonian.warn_of_free_numbers()
        return hamiltonian

    @cached_property
    def reference(self) -> dict[str, Any] | None:
        return self._first.reference if self._before else presets.reference_for(self.settings)

    @cached_property
    def place(self) -> dict[str, Any]:
        """This rank's backend, dtype and device, tried on all ranks."""
        compute = self.settings["compute"]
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

    @property
    def _built_in(self) -> list[str]:
        names = self.settings["measure"].get("observables", observables.defaults(self.space))
        usual = observables.usual(self.space)
        return list(
            dict.fromkeys(x for name in names for x in (usual if name == "all" else [name]))
        )

    @cached_property
    def observables(self) -> dict[str, Any]:
        space, table = self.hamiltonian.space, self.settings["measure"]
        twist = self.settings["model"].get("twist")
        if (x := self._before) and x.settings["measure"] == table and twist is None:
            return x.observables
        with checking("In measure.observables: "):
            found: dict[str, Any] = observables.build(space, self._built_in, twist=twist)
        for name, terms in table.get("operators", {}).items():
            where = f"measure.operators.{name}"
            if name in ("energy", *observables.usual(space), *self._built_in):
                raise BadInput(f"{where} has the name of a built-in observable. Rename it.")
            found[name] = build_operator(where, terms, space)
        return found

    def check_size(self, *, is_new: bool) -> int:
        """Refuse what is too large to build. Returns the terms beyond those of a built-in model.

        `is_new` if the stage's state does not exist yet.
        """
        space, names, place = self.space, self._built_in, self.place
        budget = Budget(self.sampling.memory, Place(place["backend"], "float32", place["device"]))
        expanded = sizes.expansions(self.settings, names, space)
        if is_new:
            with self._in("state"):
                budget.require(sizes.of_state(self.settings["state"], space))
        if is_new and self.settings["optimize"]["steps"]:
            with self._in("optimize"):
                budget.require(sizes.of_walkers(self.sampling, space))
        with self._in("measure"):
            budget.require(sizes.of_walkers(self.final_sampling, space))
            budget.require(sizes.of_sums(names, self.final_sampling, space))
        with checking():
            budget.require(sizes.of_terms(expanded))
        return sum(n for parts in expanded.values() for n, _ in parts)

    @property
    def title(self) -> str:
        space, model = self.space, self.settings["model"]
        numbers = [
            f"{key}={x:g}" for key, x in model.items() if type(x) is int or (type(x) is float and x)
        ]
        physics = ", ".join([f"{model['name']} on {space.lattice.description}", *numbers])
        return f"{physics}; {self.ansatz}"

    @property
    def ansatz(self) -> str:
        state = self.settings["state"]
        more = ", Jastrow" * state["jastrow"] + ", symmetrised" * bool(state.get("symmetrize"))
        more += ", Lanczos step" * state.get("lanczos", False)
        return f"{state['ansatz']}, D={state['bond_dim']}{more}"

    def check_work(self, psi: State, *, optimizing: bool) -> None:
        """Refuse now what would fail later, for any state of the shape of `psi`."""
        if optimizing:
            with self._in("optimize"):
                check_memory(psi, self.hamiltonian, self.sampling, self.optimizer)
        with self._in("measure"):
            if "renyi_sites" in self.settings["measure"]:
                region(self.space, self.settings["measure"]["renyi_sites"])
            check_chi = self.settings["measure"]["check_chi"]
            check_measurement(
                psi, self.hamiltonian, self.final_sampling, self.observables, check_chi
            )
