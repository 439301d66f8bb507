"""The states of one site, with their conserved numbers and the operators between them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from flatray.structure.index import Index, as_integer

MAX_STATES = 256
_RESERVED = ("lattice", "local", "parity")
"""A space takes its fixed numbers as keywords, beside these."""
_ANNIHILATOR = re.compile(r"([cb])(?:_(\w+))?")


class Site:
    """The states of a lattice site, and the operators on them.

    Args:
        states: their names, or how many there are.
        operators: by name, each the matrix <s|operator|s'>.
        numbers: by name, the integer that each state adds to a number that may be conserved.
            Each is also a diagonal operator.
        parities: 1 for each state with an odd number of fermions, else 0. Operators that change
            the parity anticommute between sites. Without it, the site is bosonic.

    Some names have a meaning. `n` is the density. `c` or `c_<mode>` annihilates a fermion and `b`
    or `b_<mode>` a boson, from which `cdag`, `bdag` and `n_<mode>` follow. `s+` raises the spin,
    from which `s-`, `sx`, `sy` and `sz` follow.
    """

    def __init__(
        self,
        states: int | Sequence[str],
        operators: Mapping[str, Any] | None = None,
        *,
        numbers: Mapping[str, Sequence[int]] | None = None,
        parities: Sequence[int] | None = None,
        name: str = "custom",
    ) -> None:
        self.name, self.states = str(name), _state_names(states)
        self.dim = dim = len(self.states)
        self.parities = (0,) * dim if parities is None else _integers("parities", parities, dim)
        if not set(self.parities) <= {0, 1}:
            raise ValueError(f"parities={parities!r} must be 0 (even) or 1 (odd) for each state.")
        self.fermionic = any(self.parities)
        self.numbers: Mapping[str, tuple[int, ...]] = MappingProxyType(
            {
                _number_name(key): _integers(f"The number {key}", values, dim)
                for key, values in _items("numbers", numbers)
            }
        )
        given = {key: _matrix(key, x, dim) for key, x in _items("operators", operators)}
        self.operators: Mapping[str, np.ndarray] = MappingProxyType(self._completed(given))
        matrices = sorted((key, x.astype(complex).tobytes()) for key, x in self.operators.items())
        self._key = (self.name, self.basis, tuple(matrices))
        # No text inside: its hash differs between processes.
        self._hash = hash((self.parities, *self.numbers.values()))

    @classmethod
    def fermions(
        cls, modes: Sequence[str], *, max_occupation: int | None = None, name: str = "fermions"
    ) -> Site:
        """A site of several fermionic modes, such as ["a_up", "a_down", "b_up", "b_down"].

        Bit k of a state's number says whether mode k is filled, and its creation operators stand in
        the order of `modes`. States with more than `max_occupation` fermions are left out.
        The numbers are `n` and each `n_<mode>`. Modes that all come in pairs `<orbital>_up` and
        `<orbital>_down` add `n_up`, `n_down`, each `n_<orbital>`, and the total spin's operators.
        """
        names = [] if isinstance(modes, str) or not isinstance(modes, Iterable) else list(modes)
        valid = all(isinstance(x, str) and re.fullmatch(r"\w+", x, re.ASCII) for x in names)
        if not (valid and 0 < len(set(names)) == len(names) <= 8):
            raise ValueError(
                f"modes={modes!r} must list from 1 to 8 different names of letters, digits and "
                "underscores, such as ['a_up', 'a_down', 'b_up', 'b_down']."
            )
        filled = np.arange(2 ** len(names))[:, None] >> np.arange(len(names)) & 1
        if max_occupation is not None:
            filled = filled[filled.sum(axis=1) <= as_integer(max_occupation, "max_occupation", 1)]
        codes, n = filled @ 2 ** np.arange(len(names)), dict(zip(names, filled.T, strict=True))
        c = {
            mode: (codes[:, None] + 2**k == codes) * n[mode] * (-1.0) ** filled[:, :k].sum(axis=1)
            for k, mode in enumerate(names)
        }
        operators = {f"c_{mode}": x for mode, x in c.items()}
        orbitals = [x.removesuffix("up") for x in names if x == "up" or x.endswith("_up")]
        if {x + spin for x in orbitals for spin in ("up", "down")} == set(names):
            operators["s+"] = sum(c[x + "up"].T @ c[x + "down"] for x in orbitals)
            sums = {spin: sum(n[x + spin] for x in orbitals) for spin in ("up", "down")}
            sums |= {x[:-1]: n[x + "up"] + n[x + "down"] for x in orbitals if x}
            if shared := {key for key in n if not np.array_equal(sums.get(key, n[key]), n[key])}:
                raise ValueError(
                    f"n_{min(shared)} would count both one mode and several. Give each mode its "
                    "orbital's name, as in a_up and a_down."
                )
            n = sums | n
        total = filled.sum(axis=1)
        return cls(
            ["+".join(np.compress(row, names)) or "empty" for row in filled],
            operators,
            numbers={**{f"n_{key}": x for key, x in n.items()}, "n": total},
            parities=total % 2,
            name=name,
        )

    def _completed(self, given: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """With the operators that follow from the others, and checked to fit their names."""
        found = dict(given)

        def follows(key: str, matrix: np.ndarray, origin: str) -> None:
            if not np.allclose(found.setdefault(key, matrix), matrix, rtol=0, atol=1e-9):
                raise ValueError(
                    f"The operator {key} is not the one that follows from {origin}. Leave it "
                    "out, or give it another name."
                )

        for key, values in self.numbers.items():
            follows(key, np.diag(values), f"the number {key}")
        changes = np.not_equal.outer(self.parities, self.parities)
        for key, x in given.items():
            if match := _ANNIHILATOR.fullmatch(key):
                if x[changes != (match[1] == "c")].any():
                    kind, verb = ("fermion", "change") if match[1] == "c" else ("boson", "keep")
                    raise ValueError(
                        f"The name {key} says that this operator annihilates a {kind}, so it must "
                        f"{verb} the parity, but the states have parities={list(self.parities)}. "
                        "Give the right `parities`, or the operator another name."
                    )
                follows(f"{key[0]}dag{key[1:]}", x.conj().T, key)
                if match[2] or sum(bool(_ANNIHILATOR.fullmatch(other)) for other in given) == 1:
                    found.setdefault(f"n{key[1:]}", x.conj().T @ x)
        if (plus := given.get("s+")) is not None:
            minus = plus.conj().T
            follows("s-", minus, "s+")
            follows("sx", (plus + minus) / 2, "s+")
            follows("sy", (plus - minus) / 2j, "s+")
            follows("sz", (plus @ minus - minus @ plus) / 2, "s+")
        for key in {"n", "sz"} & found.keys():
            if not np.allclose(found[key], np.diag(found[key].diagonal().real), rtol=0, atol=1e-9):
                raise ValueError(
                    f"The operator {key} must be real and diagonal, as observables read it from "
                    "the configuration. Change the basis, or use other names."
                )
        return {key: _matrix(key, x, self.dim) for key, x in found.items()}

    @cached_property
    def basis(self) -> tuple[Any, ...]:
        """What the states mean. Sites that agree in it can share a wavefunction."""
        return self.states, self.parities, tuple(self.numbers.items())

    @cached_property
    def modes(self) -> Mapping[str | None, str]:
        """The name of each mode's annihilator. A lone `c` or `b` has the mode None."""
        return {x[2]: x[0] for x in map(_ANNIHILATOR.fullmatch, self.operators) if x}

    @property
    def has_spin(self) -> bool:
        return "s+" in self.operators

    def diagonal(self, name: str) -> np.ndarray:
        """An operator's value in each state; zero if the site has no such operator."""
        return self.operators.get(name, np.zeros((self.dim, self.dim))).diagonal().real

    def operator(self, name: str) -> np.ndarray:
        if not isinstance(name, str) or name not in self.operators:
            known = ", ".join(self.operators) or "none"
            raise ValueError(f"A {self.name} site has no operator {name!r}. It has {known}.")
        return self.operators[name]

    def charges(self, fermionic: bool = False) -> tuple[int, ...]:
        """What a Z_g symmetry counts: particles, steps down in spin, or else the first number.

        In a `fermionic` network the charge gives the parity, so a bosonic site has none there.
        """
        numbers = self.numbers
        if fermionic or self.fermionic:
            counts = self.fermionic and tuple(n % 2 for n in numbers.get("n", ())) == self.parities
            return numbers["n"] if counts else self.parities
        if "n" not in numbers and "n_up" in numbers:
            return tuple(max(numbers["n_up"]) - n for n in numbers["n_up"])
        return numbers.get("n") or next(iter(numbers.values()), self.parities)

    def leg(self, order: int, fermionic: bool = False) -> Index:
        """The physical leg of a tensor with a Z_order symmetry."""
        return Index.from_charges(self.charges(fermionic), order)

    @cached_property
    def spin_flip(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The state that each becomes when up and down trade places, and its sign.

        That is a rotation by pi about x, up to a phase per fermion. It leaves a site without spin
        as it is, and is None if it mixes the states.
        """
        if not self.has_spin:
            return np.arange(self.dim), np.ones(self.dim, int)
        values, vectors = np.linalg.eigh(self.operators["sx"])
        turn = vectors * np.exp(-1j * np.pi * values) @ vectors.conj().T
        states = abs(turn).argmax(axis=0)
        signs = turn[states, np.arange(self.dim)] * 1j ** np.array(self.charges(True))
        signs /= signs[0]
        if not np.allclose(abs(turn).max(axis=0), 1) or not np.allclose(signs * signs[states], 1):
            return None
        return (states, np.rint(signs.real).astype(int)) if np.allclose(signs.imag, 0) else None

    def to_dict(self) -> dict[str, Any]:
        """As plain JSON. An operator is the list of its entries (row, column, real, imaginary)."""
        entries = {
            key: [[i, j, x[i, j].real.item(), x[i, j].imag.item()] for i, j in _nonzero(x)]
            for key, x in self.operators.items()
        }
        return {
            "name": self.name,
            "states": list(self.states),
            "parities": list(self.parities),
            "numbers": [[key, list(values)] for key, values in self.numbers.items()],
            "operators": [list(pair) for pair in entries.items()],
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Site:
        dim, operators = len(_state_names(data["states"])), {}
        for key, entries in data["operators"]:
            operators[key] = matrix = np.zeros((dim, dim), complex)
            for i, j, real, imaginary in entries:
                matrix[i, j] = complex(real, imaginary)
        numbers, parities = dict(data["numbers"]), data["parities"]
        return cls(data["states"], operators, numbers=numbers, parities=parities, name=data["name"])

    def __reduce__(self) -> tuple[Any, ...]:
        return Site.from_dict, (self.to_dict(),)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Site) and self._key == other._key)

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"<Site {self.name!r} of {self.dim} states>"


def _nonzero(matrix: np.ndarray) -> list[list[int]]:
    return np.argwhere(matrix).tolist()


def as_array(values: Any) -> np.ndarray:
    try:
        return np.asarray(values)
    except ValueError:  # rows of unequal length
        return np.asarray(None)


def _state_names(states: Any) -> tuple[str, ...]:
    names = list(states) if isinstance(states, Iterable) and not isinstance(states, str) else []
    if isinstance(states, int | np.integer):
        names = list(map(str, range(min(states, MAX_STATES + 1))))
    if not (all(isinstance(x, str) for x in names) and 1 < len(set(names)) == len(names)):
        raise ValueError(
            f"states={states!r} must be a number of states, at least 2, or a list with a "
            "different name for each."
        )
    if len(names) > MAX_STATES:
        raise ValueError(f"A site has at most {MAX_STATES} states. Split it into several.")
    return tuple(map(str, names))


def _items(what: str, given: Any) -> Iterable[tuple[str, Any]]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(key, str) and key for key in given):
        raise ValueError(f"`{what}` must be a dict with a name for each, not {given!r}.")
    return given.items()


def _number_name(name: str) -> str:
    if not name.isidentifier() or name in _RESERVED:
        raise ValueError(
            f"A number cannot be called {name!r}. Use letters, digits and underscores, and none "
            f"of {', '.join(_RESERVED)}."
        )
    if _ANNIHILATOR.fullmatch(name):
        raise ValueError(
            f"A number cannot be called {name!r}, which names an annihilator. Call it n_{name}."
        )
    return name


def _integers(what: str, values: Any, dim: int) -> tuple[int, ...]:
    array = as_array(values)
    fits = array.shape == (dim,) and array.dtype.kind in "biuf" and (abs(array) <= 1000).all()
    if not fits or (array != array.astype(int)).any():
        raise ValueError(
            f"{what} must list an integer from -1000 to 1000 for each of the {dim} states, not "
            f"{values!r}. Double a number that has halves."
        )
    return tuple(array.astype(int).tolist())


def _matrix(name: str, elements: Any, dim: int) -> np.ndarray:
    """A read-only copy, which is real if it can be."""
    array = as_array(elements)
    if array.dtype.kind not in "biufc" or not np.isfinite(array).all():
        raise ValueError(f"The operator {name} must be a matrix of finite numbers: {elements!r}.")
    if array.shape != (dim, dim):
        raise ValueError(
            f"The operator {name} has the shape {array.shape}, but a site of {dim} states needs "
            f"a {dim}x{dim} matrix."
        )
    array = array.astype(complex) + 0j  # Adding zero clears the sign of -0.
    array = array if array.imag.any() else array.real.copy()
    array.flags.writeable = False
    return array
