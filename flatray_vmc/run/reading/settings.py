"""The sections of a run file. Keys and defaults come from the Python calls that take them."""

import copy
import functools
import inspect
import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import tomli_w

from flatray.backend.registry import DTYPES
from flatray_vmc.driver import measure, optimize
from flatray_vmc.execution import KERNELS
from flatray_vmc.optimizers import Optimizer
from flatray_vmc.physics import MODELS, Space, Square
from flatray_vmc.physics.lattice import CRYSTALS
from flatray_vmc.run.reading import sites, values
from flatray_vmc.run.reading.ansatzes import NETWORK_KEYS, ROUTES
from flatray_vmc.run.reading.model import COMPLEX, CUSTOM
from flatray_vmc.run.reading.tables import (
    REQUIRED,
    Option,
    options_of,
    read_table,
    read_value,
    respell,
)
from flatray_vmc.run.reading.terms import read_terms
from flatray_vmc.run.reading.text import spelling
from flatray_vmc.sampling import Sampling
from flatray_vmc.start import grow, simple_update
from flatray_vmc.states import PEPS
from flatray_vmc.states.neural import HEADS

Settings: TypeAlias = dict[str, dict[str, Any]]
"""A run file with its defaults filled in, as plain JSON."""

SECTIONS = ("lattice", "model", "state", "start", "optimize", "measure", "compute")

STAGES = "stages"
"""A further section, only if the run has more than one: each by name, with its own `STAGED`."""

STUDIES = ("scan", "gaps", "evolve")
"""Sections that `studies.py` takes out first."""
STAGED = ("state", "optimize", "measure")
FIRST_STAGE = "first"
_LONGEST_NAME = 255 - len("stage-")

_CHI = values.whole(1, 8192)
_KINDS = {
    "bond_dim": values.whole(1, 1024),
    "cut_from": values.whole(1, 1024),
    "chi": _CHI | values.words("exact", "auto"),
    "check_chi": values.Flag | _CHI | values.words("exact"),
    "layers": values.whole(1, 256),
    "channels": values.whole(1, 2048),
    "reach": values.whole(1, 256),
    "heads": values.choice(HEADS),
    "bonds": values.SiteLists,
    "samples": values.whole(1, 10**9),
    "observables": values.Names,
    "pinning": dict[values.Word, values.Reals],
    "backend": values.choice(("numpy", "torch", "jax", "cupy")),
    "dtype": values.choice(DTYPES),
    "kernels": values.choice(KERNELS),
    "device": values.Word,
    "seed": values.whole(0, 2**63 - 1),
    "memory": values.Size,
    "method": values.Word,
    "schedule": values.Word,
    "parity": values.Parity,
    "spin": values.Spins,
    "max_occupation": values.Occupations,
    **dict.fromkeys(COMPLEX, values.Coefficients),
}
_NOT_IN_FILES = ("progress", "callback", "start", "moves", "orthogonal_to")
_SAME_AS = {
    "d": "bond_dim",
    "bond_dimension": "bond_dim",
    "lr": "learning_rate",
    "n_max": "max_occupation",
    "pbc": "periodic",
    "size": "shape",
    "iterations": "steps",
    "time_limit": "wall_time",
    "symmetrise": "symmetrize",
}


def _options(call: Callable[..., Any], *without: Collection[str]) -> dict[str, Option]:
    return options_of(call, _KINDS, [key for keys in (_NOT_IN_FILES, *without) for key in keys])


def _default(call: Callable[..., Any], name: str) -> Any:
    return inspect.signature(call).parameters[name].default


def _pick(options: Mapping[str, Option], *names: str) -> dict[str, Option]:
    return {name: options[name] for name in names if name in options}


CRYSTAL = {
    "kind": Option(values.choice(CRYSTALS)),
    "shape": Option(values.Shape, REQUIRED),
    "periodic": Option(values.Periodic, _default(Square, "periodic")),
}
GRAPH = {
    "n_sites": Option(values.whole(2, values.MAX_SITES), REQUIRED),
    "edges": Option(values.SiteLists, REQUIRED),
    "positions": Option(values.Reals),
}
COMPUTE = {
    **_pick(_options(simple_update), "backend", "device", "dtype"),
    **_pick(_options(Sampling), "seed", "memory", "threads", "kernels"),
    "wall_time": Option(values.TimeLimit, None, True),
    "checkpoint_interval": Option(values.Duration, 30.0),
}
OPTIMIZE = {**_options(optimize), **_options(Sampling, COMPUTE), **_options(Optimizer)}
OPTIMIZE["orthogonal_to"] = Option(values.FileNames)
MEASURE = {**_options(Sampling, COMPUTE), **_options(measure), "operators": Option(dict[str, Any])}
MEASURE |= {
    "renyi_sites": Option(values.SiteNumbers),
    "fixed_node": Option(values.Flag),
    "fixed_node_walkers": Option(values.whole(2, 10**8)),
    "fixed_node_time": Option(values.Positive),
}
WARM_START = {"from": Option(values.FileName, REQUIRED), **_pick(_options(grow), "noise")}

WRAPPERS = {
    "jastrow": Option(values.Flag, False),
    "symmetrize": Option(values.Symmetries),
    "sector": Option(values.Signs),
    "momentum": Option(values.Momentum),
    "lanczos": Option(values.Flag),
}
_MODEL_NAME = Option(values.choice([*MODELS, CUSTOM]), REQUIRED)
_ANSATZ = Option(values.choice(ROUTES), PEPS.ansatz)


def model_options(name: str) -> dict[str, Option]:
    own = sites.OPTIONS | _options(Space) if name == CUSTOM else _options(MODELS[name])
    return {"name": _MODEL_NAME, **own, "terms": Option(Any, REQUIRED if name == CUSTOM else None)}


@functools.cache
def state_options(ansatz: str) -> dict[str, Option]:
    route = ROUTES[ansatz]
    options = {"ansatz": _ANSATZ, **_pick(_options(route.start), *NETWORK_KEYS)}
    if route.has_peps:
        options["method"] = Option(values.Word, _default(PEPS, "method"))
    if route.from_peps:
        options |= _options(route.from_peps, COMPUTE)
    return options | WRAPPERS


def start_options(ansatz: str) -> dict[str, Option]:
    return {
        "from": Option(values.FileName),
        **_options(ROUTES[ansatz].start, COMPUTE, NETWORK_KEYS),
        **({"race": Option(values.whole(1, 1024))} if ROUTES[ansatz].has_peps else {}),
    }


def read_settings(tables: Mapping[str, Any], *, physics_only: bool = False) -> Settings:
    """Check a run file's keys and values, and fill in its defaults."""
    hints = _hints()
    given: dict[str, Any] = {name: {} for name in SECTIONS} | respell(
        "", tables, [*SECTIONS, STAGES, *STUDIES], hints
    )

    def has(section: str, key: str) -> bool:
        return isinstance(given[section], dict) and key in map(spelling, given[section])

    def first(section: str, key: str, option: Option) -> Any:
        """The key that decides which others a section has."""
        table = given[section]
        if isinstance(table, dict) and (has(section, key) or option.default is not REQUIRED):
            table = {name: x for name, x in table.items() if spelling(name) == key}
        elif isinstance(table, dict):
            respell(section, table, [key, *filter(hints.__contains__, map(spelling, table))], hints)
            table = {}
        return read_table(section, table, {key: option})[key]

    is_graph = not has("lattice", "shape") and (
        has("lattice", "edges") or has("lattice", "n_sites")
    )
    options = {
        "lattice": GRAPH if is_graph else CRYSTAL,
        "model": model_options(first("model", "name", _MODEL_NAME)),
    }
    if not physics_only:
        ansatz = first(
            "state", "ansatz", _ANSATZ._replace(default="graph") if is_graph else _ANSATZ
        )
        state = state_options(ansatz) | {"ansatz": _ANSATZ._replace(default=ansatz)}
        start = WARM_START if has("start", "from") else start_options(ansatz)
        options |= {"state": state, "start": start, "optimize": OPTIMIZE}
        options |= {"measure": MEASURE, "compute": COMPUTE}
    settings = {name: read_table(name, given[name], keys, hints) for name, keys in options.items()}
    if settings["lattice"].get("kind") == Square.kind:  # So that both spellings are one run.
        del settings["lattice"]["kind"]
    sites.read_sites(settings["model"])
    if "terms" in settings["model"]:
        settings["model"]["terms"] = read_terms("model.terms", settings["model"]["terms"])
    _read_operators("measure", settings.get("measure", {}))
    if given.get(STAGES, {}) != {} and not physics_only:
        settings[STAGES] = _read_stages(given[STAGES], settings)
    return settings


def _read_operators(where: str, measure: dict[str, Any]) -> None:
    for name, terms in (operators := measure.get("operators", {})).items():
        read_value(f"a name in {where}.operators", name, values.Identifier)
        operators[name] = read_terms(f"{where}.operators.{name}", terms)


def _read_stages(given: Any, before: Settings) -> dict[str, Settings]:
    """Each stage has the keys of the one before, unless it gives them."""
    if not isinstance(given, dict):
        raise ValueError("Give each stage a name, as in [stages.grown], with single brackets.")
    stages: dict[str, Settings] = {}
    for name, tables in given.items():
        read_value("the name of a stage", name, values.Identifier)
        if len(name.encode()) > _LONGEST_NAME:
            raise ValueError(
                f"The name of the stage {name[:20]}... is too long for that of its folder. "
                f"Shorten it to {_LONGEST_NAME} bytes."
            )
        if name.lower() in (FIRST_STAGE, *map(str.lower, stages)):
            raise ValueError(f"The name of the stage {name!r} is taken. Choose another.")
        stages[name] = before = _read_stage(f"{STAGES}.{name}", tables, before)
    return stages


def _read_stage(where: str, given: Any, before: Settings) -> Settings:
    advice = {
        key: f"Write {section}.{key}."
        for section in reversed(STAGED)
        for key in map(spelling, all_keys()[section])
    }
    advice |= {name: f"All stages share [{name}]." for name in SECTIONS if name not in STAGED}
    given, stage = respell(where, given, STAGED, advice), {}
    for section in STAGED:
        path, inherited = f"{where}.{section}", dict(before[section])
        own = respell(path, given.get(section, {}), all_keys()[section], _hints())
        options = OPTIMIZE if section == "optimize" else MEASURE
        if section == "state":
            ansatz = own.get("ansatz", inherited["ansatz"])
            options = state_options(read_value(f"{path}.ansatz", ansatz, _ANSATZ.kind))
            if "symmetrize" in own:
                inherited.pop("sector", None)
                if "translate" not in str(own["symmetrize"]).lower():
                    inherited.pop("momentum", None)
        inherited = {key: x for key, x in inherited.items() if key in options}
        stage[section] = read_table(path, inherited | own, options, _hints())
    _read_operators(f"{where}.measure", stage["measure"])
    return stage


def stages_of(settings: Settings) -> dict[str, Settings]:
    """By name, the settings of each stage as if it were the only one."""
    first = {name: settings[name] for name in SECTIONS}
    return {FIRST_STAGE: first} | {k: first | x for k, x in settings.get(STAGES, {}).items()}


def from_stages(stages: Mapping[str, Settings]) -> Settings:
    """The inverse of `stages_of`."""
    later = {k: {name: x[name] for name in STAGED} for k, x in stages.items() if k != FIRST_STAGE}
    return stages[FIRST_STAGE] | ({STAGES: later} if later else {})


def as_tables(settings: Settings) -> dict[str, Any]:
    """The tables of a run file that gives these settings again."""

    def written(table: Mapping[str, Any], before: Collection[str] = ()) -> dict[str, Any]:
        own = {key: "none" if x is None else x for key, x in table.items()}
        return own | {key: "auto" for key in before if key not in own}

    tables = {name: written(settings[name]) for name in SECTIONS}
    for (_, before), (name, stage) in itertools.pairwise(stages_of(settings).items()):
        known = {"state": state_options(stage["state"]["ansatz"]), "optimize": OPTIMIZE}
        tables.setdefault(STAGES, {})[name] = {
            x: written(stage[x], [key for key in before[x] if key in known.get(x, MEASURE)])
            for x in STAGED
        }
    return copy.deepcopy(tables)


@functools.cache
def all_keys() -> dict[str, dict[str, list[str]]]:
    """By section, each key with the cases that have it; none are listed if all have it."""

    def by_case(cases: Mapping[str, Collection[str]]) -> dict[str, list[str]]:
        keys = dict.fromkeys(key for options in cases.values() for key in options)
        found = {key: [case for case in cases if key in cases[case]] for key in keys}
        return {key: some if len(some) < len(cases) else [] for key, some in found.items()}

    starts = {f"a new {name} state": start_options(name) for name in ROUTES}
    return {
        "lattice": by_case({"a lattice of cells": CRYSTAL, "a graph": GRAPH}),
        "model": by_case({f"the {name} model": model_options(name) for name in (*MODELS, CUSTOM)}),
        "state": by_case({f"the {name} ansatz": state_options(name) for name in ROUTES}),
        "start": by_case({**starts, "a saved state": WARM_START}),
        "optimize": by_case({"": OPTIMIZE}),
        "measure": by_case({"": MEASURE}),
        "compute": by_case({"": COMPUTE}),
    }


@functools.cache
def _hints() -> dict[str, str]:
    """Advice for a key that exists, but not where it was written."""
    places: dict[str, list[str]] = {}
    for section, keys in all_keys().items():
        for key, cases in keys.items():
            only = f" with {' or '.join(cases)}" if cases else ""
            places.setdefault(spelling(key), []).append(f"[{section}]{only}")
    hints = {key: f"It belongs in {', or in '.join(found)}." for key, found in places.items()}
    return hints | {key: f"Did you mean {name}?" for key, name in _SAME_AS.items()}


def to_toml(settings: Settings) -> str:
    heading = "# The run file with its defaults filled in. Each launch rewrites it.\n\n"
    return heading + tomli_w.dumps(as_tables(settings))
