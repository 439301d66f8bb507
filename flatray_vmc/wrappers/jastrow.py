"""A Jastrow factor: psi(x) exp(sum over sites i and j of J[i, x_i, j, x_j]).

With the configuration as a one-hot vector v, the exponent is v J v. A move changes v by d on a few
sites, and the exponent by d (J + J^T) (v + d / 2).
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from flatray.backend import Array, Place, backend_of, place_of, to_numpy
from flatray.backend.pairs import as_pairs, from_pairs, interleaved
from flatray.network.walk import Change, Evaluation, Group, Walk
from flatray_vmc.physics import Space
from flatray_vmc.states import State
from flatray_vmc.states.network import own_copy, read_only
from flatray_vmc.wavefunction.attributes import uncached
from flatray_vmc.wavefunction.factored import Factored, one_hot
from flatray_vmc.wavefunction.state import Contraction, WeightScale
from flatray_vmc.wrappers.base import Wrapper, onto

_WEIGHT_SCALE = 0.6
"""Over the root of the sites, as |d log psi|^2 grows with their square here."""


def _as_vector(configs: Array, dim: int, like: Array) -> Array:
    """(..., sites * dim)"""
    backend, shape = backend_of(like), (*configs.shape[:-1], configs.shape[-1] * dim)
    return backend.astype(
        backend.reshape(one_hot(configs, dim, like), shape), backend.dtype_name(like)
    )


def _quadratic(v: Array, form: Array) -> Array:
    backend = backend_of(form)
    return 0.5 * backend.xp.sum(backend.matmul(v, form) * v, axis=-1)


def _exp(x: Array) -> Array:
    return backend_of(x).xp.exp(x)


def _times_exp(amplitude: Sequence[Array], exponent: Array) -> tuple[Array, Array]:
    (phase, log_abs), backend = amplitude, backend_of(exponent)
    if backend.is_complex(exponent):
        real = backend.xp.real(exponent)
        phase, exponent = phase * _exp(exponent - real), real
    return phase, log_abs + exponent


class _JastrowContraction(NamedTuple):
    inner: Contraction
    form: Array
    paired: bool

    def walk(self, states: Sequence[Array]) -> Walk:
        return JastrowWalk(self.inner.walk(states), self.form, self.paired)


class JastrowWalk(Walk):
    def __init__(self, inner: Walk, form: Array, paired: bool) -> None:
        """`form` is J + J^T, on the backend of the derivatives. J's parameters may be `paired`."""
        self._paired = paired
        self._inner, self._given, self._form = inner, form, onto(form, inner.like)
        self.like, self._dim = inner.like, form.shape[0] // len(inner.states)
        self._backend = backend_of(self.like)
        self._vectors = [self._vector(x[:, None]) for x in inner.states]
        self._fields: dict[int, Array] = {}

    @property
    def states(self) -> list[Array]:  # type: ignore[override]
        return self._inner.states

    def _vector(self, states: Array) -> Array:
        return _as_vector(states, self._dim, self._form)

    @cached_property
    def _whole(self) -> Array:
        return self._backend.xp.concat(self._vectors, axis=1)

    def _factor(self, sites: Group, states: Array) -> Array:
        """The change of the factor, for new states (..., B, k)."""
        backend, xp, dim = self._backend, self._backend.xp, self._dim
        spans = [slice(site * dim, (site + 1) * dim) for site in sites]
        for site, span in zip(sites, spans, strict=True):
            if site not in self._fields:
                self._fields[site] = backend.matmul(self._whole, self._form[:, span])
        change = self._vector(states) - xp.concat([self._vectors[i] for i in sites], axis=1)
        exponent = xp.sum(change * xp.concat([self._fields[i] for i in sites], axis=1), axis=-1)
        rows = backend.reshape(change, (-1, len(sites), dim))
        for a, first in enumerate(spans):
            for b, second in enumerate(spans[: a + 1]):
                pair = backend.matmul(rows[:, a, :], self._form[first, second]) * rows[:, b, :]
                pair = backend.reshape(xp.sum(pair, axis=1), exponent.shape)
                exponent = exponent + (0.5 * pair if a == b else pair)
        return _exp(exponent)

    def _follow(self, sites: Group, states: Array, accepted: Array) -> None:
        for k, site in enumerate(sites):
            new = self._vector(states[:, k : k + 1])
            self._vectors[site] = self._backend.xp.where(
                accepted[:, None], new, self._vectors[site]
            )
        self._fields = {}
        vars(self).pop("_whole", None)

    def order(self, groups: Sequence[Group], *, sweeping: bool) -> Sequence[int]:
        return self._inner.order(groups, sweeping=sweeping)

    def trial(self, sites: Group, states: Array, *, signed: bool = True) -> Array:
        self._last = sites, states
        return self._inner.trial(sites, states, signed=signed) * self._factor(sites, states)

    def accept(self, accepted: Array) -> None:
        self._inner.accept(accepted)
        self._follow(*self._last, accepted)

    def sweep(
        self,
        groups: Sequence[Group],
        propose: Callable[[int, list[Array]], Array],
        decide: Callable[[int, Array], Array],
    ) -> None:
        """The inner walk leads, as one in callback form has its reuse only within its own sweep."""

        def proposed(item: int, current: list[Array]) -> Array:
            self._last = groups[item], propose(item, current)
            return self._last[1]

        def decided(item: int, ratio: Array) -> Array:
            accepted = decide(item, ratio * self._backend.xp.abs(self._factor(*self._last)))
            self._follow(*self._last, accepted)
            return accepted

        self._inner.sweep(groups, proposed, decided)

    def evaluate(self, changes: Sequence[Change], *, derivatives: bool = False) -> Evaluation:
        ratios, slices = self._inner.evaluate(changes, derivatives=derivatives)
        ratios = [x * self._factor(*change) for x, change in zip(ratios, changes, strict=True)]
        if derivatives:
            xp, v = self._backend.xp, onto(self._whole, self._given)[:, None, :]
            real = backend_of(v).xp.real(v) if backend_of(v).is_complex(v) else v
            v = interleaved(v, 1j * v) if self._paired else v
            slices = [*slices, Factored(v, xp.zeros_like(self.states[0]), 1, real)]
        return Evaluation(ratios, slices)

    def log_amplitude(self) -> tuple[Array, Array]:
        return _times_exp(self._inner.log_amplitude(), _quadratic(self._whole, self._form))


class Jastrow(Wrapper):
    """`psi` times exp(sum over sites i and j of table[i, x_i, j, x_j]), which starts as 1.

    The parameters are those of `psi`, then the table. Both are optimised.
    """

    ansatz: ClassVar[str] = "jastrow"

    def __init__(self, psi: State, table: Any = None) -> None:
        self._wrap(psi)
        # The table is complex if the amplitudes are; as pairs, where the other parameters are real.
        place, shape = self.amplitude_place, (self.space.n_sites, self.space.dim) * 2
        self._paired = place.dtype != place_of(self.parameters).dtype
        table = np.zeros(shape) if table is None else table
        table = np.asarray(table) if isinstance(table, list | tuple) else table
        if tuple(getattr(table, "shape", ())) != shape:
            raise ValueError(
                f"A Jastrow table here needs the shape {shape}, that is (sites, local states) "
                f"twice, not {tuple(getattr(table, 'shape', ()))}."
            )
        if isinstance(table, np.ndarray) and np.isinf(table).any():
            raise ValueError(
                "A Jastrow table must be finite. To forbid a state, give it about -20."
            )
        self.table, backend = read_only(own_copy(place.put(table))), backend_of(self.parameters)
        own = backend.reshape(self.table, (-1,))
        joined = backend.xp.concat([self.parameters, as_pairs(own) if self._paired else own])
        self.parameters, self._side = read_only(joined), shape[0] * shape[1]

    def _remade(self, psi: State, table: Array) -> Self:
        Jastrow.__init__(other := uncached(self), psi, table)
        return other

    def around(self, psi: State) -> Self:
        return self._remade(psi, self.table)

    @cached_property
    def working_dtype(self) -> str:
        return self._inner.working_dtype

    @cached_property
    def derivatives_per_sample(self) -> int:
        return self._inner.derivatives_per_sample + 6 * self._side

    @cached_property
    def bytes_of_tables(self) -> int:
        return self._inner.bytes_of_tables + 128 * self._side**2

    def with_parameters(self, parameters: Array) -> Self:
        if tuple(parameters.shape) != tuple(self.parameters.shape):
            raise ValueError(
                f"This state has {self.parameters.shape[0]} parameters, not "
                f"{tuple(parameters.shape)}."
            )
        size = self._inner.parameters.shape[0]
        backend, own = backend_of(parameters), parameters[size:]
        if self._paired:
            own = from_pairs(backend.xp.real(own) if backend.is_complex(own) else own)
        table = backend.reshape(own, tuple(self.table.shape))
        return self._remade(self._inner.with_parameters(parameters[:size]), table)

    @cached_property
    def weight_scales(self) -> tuple[WeightScale, ...]:
        ends = self._inner.parameters.shape[0], self.parameters.shape[0]
        own = WeightScale(*ends, _WEIGHT_SCALE / math.sqrt(self.space.n_sites))
        return *self._inner.weight_scales, own

    @cached_property
    def _form(self) -> Array:
        backend = backend_of(self.table)
        matrix = backend.reshape(self.table, (self._side, self._side))
        return matrix + backend.swap(matrix)

    def _combined(self, configs: np.ndarray, amplitudes: Any) -> tuple[Array, Array]:
        form = self._form
        v = _as_vector(backend_of(form).like(configs, form), self.space.dim, form)
        return _times_exp(amplitudes(configs), _quadratic(v, form))

    @cached_property
    def contraction(self) -> Contraction:
        return _JastrowContraction(self._inner.contraction, self._form, self._paired)

    def begin(self, configs: np.ndarray) -> Walk:
        return JastrowWalk(self._inner.begin(configs), self._form, self._paired)

    def _bytes_around(self, inner: int, derivatives: bool) -> int:
        return inner + 128 * self._side

    def rebuilt(self) -> State:
        return Jastrow(self._inner, self.table)

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        settings, arrays = super().to_record()
        name = f"table{sum(name.startswith('table') for name in arrays)}"
        return {**settings, "table": name}, {**arrays, name: to_numpy(self.table)}

    @classmethod
    def from_record(
        cls,
        space: Space,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        place: Place,
    ) -> Self:
        return cls(cls._saved_inner(space, settings, arrays, place), arrays[settings["table"]])

    def __repr__(self) -> str:
        return f"Jastrow({self._inner!r})"
