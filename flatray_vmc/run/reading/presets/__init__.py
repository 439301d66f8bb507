"""Run files that ship with the package, and the known energies of their systems."""

import difflib
import json
import re
import tomllib
from importlib import resources
from typing import Any

from flatray_vmc.run.reading.settings import SECTIONS, Settings, read_settings
from flatray_vmc.run.reading.text import spelling

_FOLDER = resources.files(__name__)
_REFERENCES = "references.toml"


def names() -> list[str]:
    files = (file.name for file in _FOLDER.iterdir() if file.name != _REFERENCES)
    return sorted(name.removesuffix(".toml") for name in files if name.endswith(".toml"))


def find(name: str, complaint: str) -> str:
    known = {spelling(preset): preset for preset in names()}
    if spelling(name) in known:
        return known[spelling(name)]
    close = difflib.get_close_matches(name, names(), n=1)
    raise ValueError(
        f"{complaint} {f'Did you mean {close[0]}? ' if close else ''}"
        "`flatray-vmc init` lists the presets."
    )


def text(name: str) -> str:
    return (_FOLDER / f"{name}.toml").read_text(encoding="utf-8")


def headline(name: str) -> str:
    return text(name).partition("\n")[0].removeprefix("# ")


def annotated(name: str) -> str:
    """The preset, with the defaults of the keys that it leaves out as comments."""
    original = text(find(name, f"There is no preset {name!r}."))
    tables = tomllib.loads(original)
    settings = read_settings(tables)
    preamble, *parts = re.split(r"^\[(\w+)\]\n", original, flags=re.MULTILINE)
    bodies, lines = dict(zip(parts[::2], parts[1::2], strict=True)), [preamble.rstrip()]
    for section in SECTIONS:
        rest = {k: x for k, x in settings[section].items() if k not in tables.get(section, {})}
        lines += ["", f"[{section}]", *bodies.get(section, "").rstrip().splitlines()]
        lines += [f"# {key} = {_inline(x)}" for key, x in rest.items()]
    return "\n".join(lines)


def _inline(value: Any) -> str:
    return json.dumps("none" if value is None else value)


def reference_for(settings: Settings) -> dict[str, Any] | None:
    """The cited energy of a preset that has exactly this lattice and this model, if any."""
    for name, reference in tomllib.loads((_FOLDER / _REFERENCES).read_text("utf-8")).items():
        physics = read_settings(tomllib.loads(text(name)), physics_only=True)
        if all(settings[section] == table for section, table in physics.items()):
            return dict(reference)
    return None
