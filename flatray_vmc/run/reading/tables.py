"""Checking one table of a run file against its options, which Python's signatures supply."""

import difflib
import functools
import inspect
import json
import operator
import types
import typing
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from numpy.typing import ArrayLike
from pydantic import TypeAdapter, ValidationError

from flatray_vmc.run.reading import values
from flatray_vmc.run.reading.text import spelling

REQUIRED: Any = inspect.Parameter.empty

_KINDS = {int: values.whole(0, 10**9), float: values.Real, bool: values.Flag, str: values.Word}


class Option(NamedTuple):
    kind: Any
    """A type for pydantic."""
    default: Any = None
    can_be_none: bool = False


def options_of(
    call: Callable[..., Any], kinds: Mapping[str, Any], without: Collection[str] = ()
) -> dict[str, Option]:
    """The keyword-only parameters of `call`. `kinds` overrides what their annotations say."""
    options = {}
    for name, parameter in inspect.signature(call, eval_str=True).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and name not in without:
            hint = parameter.annotation
            is_union = typing.get_origin(hint) in (types.UnionType, typing.Union)
            members = typing.get_args(hint) if is_union else (hint,)
            if name in kinds:
                kind = kinds[name]
            elif hint in (ArrayLike, ArrayLike | None):
                kind = values.Reals
            else:
                kind = functools.reduce(
                    operator.or_, (_KINDS[m] for m in members if m is not types.NoneType)
                )
            options[name] = Option(kind, parameter.default, types.NoneType in members)
    return options


def read_table(
    where: str, given: Any, options: Mapping[str, Option], hints: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """The table with its keys respelt, its values checked and its defaults filled in.

    An option whose default is None stays out unless it has a value. `hints` has advice for keys
    that belong elsewhere.
    """
    found = respell(where, given, options, hints)
    table = {}
    for name, option in options.items():
        value = found.get(name)
        word = value.lower() if isinstance(value, str) else None
        if name not in found or (word == "auto" and option.default is None):
            if option.default is REQUIRED:
                raise ValueError(f"{where}.{name} is missing, and has no default.")
            value = json.loads(json.dumps(option.default))  # Tuples become lists, as in a file.
        elif (word == "none" or value is None) and option.can_be_none:
            value = None
        else:
            value = read_value(f"{where}.{name}", value, option.kind)
        if value is not None or option.default is not None:
            table[name] = value
    return table


def respell(
    where: str, given: Any, names: Collection[str], hints: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """`given`, with each key written as in `names`."""
    if not isinstance(given, dict):
        raise ValueError(f"{where} = {show(given)}: it must be a table, written [{where}].")
    known, found = {spelling(name): name for name in names}, {}
    written: dict[str, str] = {}
    for key, value in given.items():
        path = f"{where}.{key}".lstrip(".")
        if (name := known.get(spelling(key))) is None:
            raise ValueError(
                f"Unknown key {path[:200]}. {_advise(spelling(key), known, hints or {})}"
            )
        if name in found:
            raise ValueError(f"{written[name]} and {path} are the same key. Keep one of them.")
        found[name], written[name] = value, path
    return found


def _advise(key: str, known: Mapping[str, str], hints: Mapping[str, str]) -> str:
    if key in hints:
        return hints[key]
    if close := difflib.get_close_matches(key, known, n=1):
        return f"Did you mean {known[close[0]]}?"
    return f"The keys here are {', '.join(known.values())}."


_adapter = functools.lru_cache(256)(TypeAdapter)


def read_value(path: str, value: Any, kind: Any) -> Any:
    try:
        return _adapter(kind).validate_python(value)
    except ValidationError as error:
        causes = dict.fromkeys(
            problem["msg"].removeprefix("Value error, ").replace("Input should", "it must")
            for problem in error.errors()
        )
        raise ValueError(f"{path} = {show(value)}: {', or '.join(causes)}.") from None


def show(value: Any) -> str:
    """A value on one short line."""
    text = json.dumps(value, default=str, ensure_ascii=False)
    return text if len(text) <= 80 else f"{text[:77]}..."
