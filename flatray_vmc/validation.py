"""Checks of numerical options, with messages that name the option and its value."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any


def whole_number(name: str, value: Any, low: int, high: int = 2**40) -> int:
    """`value` as an int; 1e4 counts as whole."""
    if not (_is_number(value) and low <= value <= high and value == int(value)):
        raise ValueError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")
    return int(value)


def real_number(
    name: str, value: Any, *, below: float = math.inf, allow_zero: bool = False
) -> float:
    """`value` as a positive, finite float."""
    if not (_is_number(value) and (value >= 0 if allow_zero else value > 0) and value < below):
        limits = ("0 or more" if allow_zero else "above 0") + (
            "" if below == math.inf else f" and below {below:g}"
        )
        raise ValueError(f"{name} must be a finite number, {limits}, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value.lower() not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose one of {', '.join(choices)}.")
    return value.lower()


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
