"""A state projected on a sector: the sum over a group's elements P of character(P) P |psi>."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from flatray.backend import Array, Place, backend_of, to_numpy
from flatray.network.walk import Change, Evaluation, Group, JacobianBlock, Walk, columns, polar
from flatray_vmc.execution import site_states
from flatray_vmc.parallel import world
from flatray_vmc.physics import Hamiltonian, Operator, Space
from flatray_vmc.sampling import Sampling
from flatray_vmc.sampling.burn_in import annealed
from flatray_vmc.states import NeuralPEPS, State
from flatray_vmc.wavefunction.callbacks import FromCallbacks, in_double
from flatray_vmc.wavefunction.factored import times, total
from flatray_vmc.wavefunction.recompute import FullRecomputeWalk
from flatray_vmc.wavefunction.state import Contraction
from flatray_vmc.wrappers.base import Wrapper, onto, unwrapped
from flatray_vmc.wrappers.symmetries import Image, characters, check_symmetries, shared_image

_SAMPLES = 256
_LEAST_WEIGHT = 1e-6
"""Of a state in a sector. With less, its terms cancel to little more than their rounding errors."""

_Amplitude = Sequence[Array]


class _Term(NamedTuple):
    image: Image
    character: int


def _scaled_terms(
    terms: Sequence[_Term], states: Sequence[Array], amplitudes: Sequence[_Amplitude]
) -> tuple[Array, Array]:
    """The terms (B, terms) over about the largest, and the logarithm of that."""
    xp, log = backend_of(amplitudes[0][1]).xp, amplitudes[0][1]
    for _, other in amplitudes[1:]:
        log = xp.where(other > log, other, log)
    log = xp.where(log == -np.inf, xp.zeros_like(log), log)
    values = [
        phase * xp.exp(log_abs - log) * (character * image.sign(states, log))
        for (image, character), (phase, log_abs) in zip(terms, amplitudes, strict=True)
    ]
    return xp.stack(values, axis=1), log


def _summed(values: Array) -> Array:
    """Exactly zero where the symmetry makes the terms cancel."""
    backend = backend_of(values)
    found, rounding = backend.xp.sum(values, axis=1), np.finfo(backend.dtype_name(values)).eps
    return backend.xp.where(abs(found) <= 8 * float(rounding), backend.xp.zeros_like(found), found)


class _SymmetrizedContraction(NamedTuple):
    inner: Contraction
    terms: tuple[_Term, ...]

    def walk(self, states: Sequence[Array]) -> Walk:
        walks = [self.inner.walk(image.of_states(states)) for image, _ in self.terms]
        return SymmetrizedWalk(self.terms, states, walks, [x.log_amplitude() for x in walks])


class SymmetrizedWalk(Walk):
    """One walk for each term, at the images of the configurations, with its share of their sum."""

    def __init__(
        self,
        terms: Sequence[_Term],
        states: Sequence[Array],
        walks: Sequence[Walk],
        amplitudes: Sequence[_Amplitude],
    ) -> None:
        self._images, self._walks, self.like = [x.image for x in terms], walks, walks[0].like
        values, self._log = _scaled_terms(terms, states, amplitudes)
        self._sum = _summed(values)
        with np.errstate(all="ignore"):  # The caller checks that its results are finite.
            self._shares = columns(values / self._sum[:, None])
        self._fields: dict[Image, Array] = {}

    @property
    def states(self) -> list[Array]:  # type: ignore[override]
        return self._walks[0].states

    def _parts(self, change: Change, ratios: Sequence[Array]) -> list[Array]:
        """The new terms over the old sum."""
        for image in self._images:
            if image.order_sign and image not in self._fields:
                self._fields[image] = image.order_sign.fields(self.states, self.like)
        return [
            share
            * ratio
            * image.sign_change(self.states, self._fields.get(image), change, self.like)
            for image, share, ratio in zip(self._images, self._shares, ratios, strict=True)
        ]

    def order(self, groups: Sequence[Group], *, sweeping: bool) -> Sequence[int]:
        return self._walks[0].order(groups, sweeping=sweeping)

    def trial(self, sites: Group, states: Array, *, signed: bool = True) -> Array:
        pairs = zip(self._walks, self._images, strict=True)
        ratios = [walk.trial(*image.of_change(sites, states)) for walk, image in pairs]
        parts = self._parts((sites, states), ratios)
        self._last = parts, sum(parts)
        return self._last[1]

    def accept(self, accepted: Array) -> None:
        (parts, ratio), xp = self._last, backend_of(self.like).xp
        ratio = xp.where(accepted, ratio, xp.ones_like(ratio))
        pairs = zip(parts, self._shares, strict=True)
        self._shares = [xp.where(accepted, new / ratio, old) for new, old in pairs]
        phase, log = polar(ratio, self._log)
        self._sum, self._log, self._fields = self._sum * phase, log, {}
        for walk in self._walks:
            walk.accept(accepted)

    def evaluate(self, changes: Sequence[Change], *, derivatives: bool = False) -> Evaluation:
        ratios, slices = [], []
        for walk, image, share in zip(self._walks, self._images, self._shares, strict=True):
            found = walk.evaluate([image.of_change(*x) for x in changes], derivatives=derivatives)
            ratios.append(found.ratios)
            slices.append([times(s, onto(share, s.values)) for s in found.derivatives])
        pairs = zip(changes, zip(*ratios, strict=True), strict=True)
        return Evaluation(
            [sum(self._parts(*pair)) for pair in pairs], list(map(total, zip(*slices, strict=True)))
        )

    def log_amplitude(self) -> tuple[Array, Array]:
        return polar(self._sum, self._log)


class _WholeWalk(FullRecomputeWalk):
    """For an ansatz of the user's, which may be zero anywhere, and could not walk on from there."""

    def __init__(self, psi: "Symmetrized", configs: np.ndarray) -> None:
        super().__init__(psi, configs, static=False)
        self._psi = psi

    def _derivatives(self) -> list[JacobianBlock]:
        return self._psi._by_terms(self.configs).evaluate([], derivatives=True).derivatives


class Symmetrized(Wrapper):
    """`psi` plus its images under `symmetries`, so that it is an eigenstate of each of them.

    They are any of "spin_flip", "reflect_rows" (the first row trades places with the last) and
    "reflect_columns", or products such as "spin_flip*reflect_rows". Each entry doubles the cost.
    `sector` has their eigenvalues, 1 or -1; by default those in which `psi` has most of its
    weight. The parameters are those of `psi`.

    Making one samples `psi` briefly, so under MPI all ranks must make it.
    """

    ansatz: ClassVar[str] = "symmetrized"

    def __init__(
        self, psi: State, symmetries: Sequence[str], sector: Sequence[int] | None = None
    ) -> None:
        self._define(psi, symmetries, sector)
        self.sector: tuple[int, ...] = self.weighed(sector is None, Sampling()).sector

    def weighed(self, choose: bool, options: Sampling) -> Self:
        """In the sector of most weight; or as it is, checked to have some weight."""
        weights = self._weights(options)
        if choose:
            return self.unchecked(
                self.inner, self.symmetries, max(weights, key=weights.__getitem__)
            )
        if not weights[self.sector] > _LEAST_WEIGHT:
            raise ValueError(
                f"The state has no weight in the sector {list(self.sector)} of "
                f"{list(self.symmetries)}. Leave the sector out, or start from another state."
            )
        return self

    def _define(self, psi: State, symmetries: Sequence[str], sector: Any) -> None:
        self._wrap(psi)
        self.symmetries = names = check_symmetries(self.space, symmetries)
        signs = [1] * len(names) if sector is None else np.ravel(sector).tolist()
        if len(signs) != len(names) or any(x not in (1, -1) or x is True for x in signs):
            raise ValueError(f"sector={sector!r} needs 1 or -1 for each of {list(names)}.")
        self.sector = tuple(map(int, signs))

    @classmethod
    def unchecked(cls, psi: State, symmetries: Sequence[str], sector: Any = None) -> Self:
        """Without a look at the weight of `psi` in the sector."""
        state = cls.__new__(cls)
        state._define(psi, symmetries, sector)
        return state

    def around(self, psi: State) -> Self:
        return self.unchecked(psi, self.symmetries, self.sector)

    def with_parameters(self, parameters: Array) -> Self:
        return self.around(self.inner.with_parameters(parameters))

    def _terms(self, sector: Sequence[int]) -> tuple[_Term, ...]:
        group = characters(dict(zip(self.symmetries, sector, strict=True)))
        return tuple(_Term(shared_image(self.space, name), sign) for name, sign in group.items())

    def _weights(self, options: Sampling) -> dict[tuple[int, ...], float]:
        """The share of |psi|^2 in each sector: the mean, over samples, of that in their orbits."""
        nothing = Hamiltonian(Operator.sum(self.space, []))
        configs = annealed(self.inner, nothing, replace(options, samples=_SAMPLES, walkers=None))
        group, weights = [x.image for x in self._terms(self.sector)], {}
        found = [
            list(map(in_double, self.inner.log_amplitude(x.of_configs(configs)))) for x in group
        ]
        for sector in itertools.product((1, -1), repeat=len(self.symmetries)):
            values, _ = _scaled_terms(self._terms(sector), columns(configs), found)
            shares = abs(values.sum(axis=1)) ** 2 / (abs(values) ** 2).sum(axis=1)
            weights[sector] = round(float(shares.mean()) / len(group), 7)
        return world().broadcast(weights)

    def _combined(self, configs: np.ndarray, amplitudes: Any) -> tuple[Array, Array]:
        terms = self._terms(self.sector)
        found = [amplitudes(image.of_configs(configs)) for image, _ in terms]
        values, log = _scaled_terms(terms, site_states(configs, found[0][1]), found)
        return polar(_summed(values), log)

    @cached_property
    def _walked(self) -> State:
        """A walk cannot stand on a zero, but here one term may, while the others do not."""
        return self.inner.nudged if self.inner.has_zeros else self.inner

    @cached_property
    def working_dtype(self) -> str:
        return self._walked.working_dtype

    @cached_property
    def contraction(self) -> Contraction:
        return _SymmetrizedContraction(self._walked.contraction, self._terms(self.sector))

    def begin(self, configs: np.ndarray) -> Walk:
        if unwrapped(self.inner)[0].walks_directly:
            return self._by_terms(configs)
        return FromCallbacks(_WholeWalk(self, configs))

    def _by_terms(self, configs: np.ndarray) -> Walk:
        psi, terms = self._walked, self._terms(self.sector)
        starts = np.array([image.of_configs(configs) for image, _ in terms])
        found = list(map(psi.eager_log_amplitude, starts))
        # A term that is zero has no share in the derivatives, so its walk may stand anywhere else.
        logs = np.array([to_numpy(log_abs) for _, log_abs in found])
        largest = starts[logs.argmax(axis=0), np.arange(len(configs))]
        walks = list(map(psi.begin, np.where(np.isneginf(logs)[..., None], largest, starts)))
        like = walks[0].like
        found = [(onto(phase, like), onto(log_abs, like)) for phase, log_abs in found]
        return SymmetrizedWalk(terms, site_states(configs, like), walks, found)

    @cached_property
    def derivatives_per_sample(self) -> int:
        """Each term has chosen other local states, and has factors of its own."""
        core = unwrapped(self.inner)[0]
        plain = core.derivatives_per_sample
        if isinstance(core, NeuralPEPS) and core.weight_scales:
            plain = sum(core.network.widths) * (1 + core.is_complex)
        factors = 2 * (self.inner.derivatives_per_sample - plain)
        return plain * self.space.dim + factors * 2 ** len(self.symmetries)

    @cached_property
    def bytes_of_tables(self) -> int:
        return 2 * self._walked.bytes_of_tables

    def _bytes_around(self, inner: int, derivatives: bool) -> int:
        own = 32 * derivatives * self.derivatives_per_sample
        return 2 ** len(self.symmetries) * inner * (1 + self.inner.has_zeros) + own

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        settings, arrays = super().to_record()
        return {
            **settings,
            "symmetries": list(self.symmetries),
            "sector": list(self.sector),
        }, arrays

    @classmethod
    def from_record(
        cls,
        space: Space,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        place: Place,
    ) -> Self:
        inner = cls._saved_inner(space, settings, arrays, place)
        return cls.unchecked(inner, settings["symmetries"], settings["sector"])

    def __repr__(self) -> str:
        return f"Symmetrized({self.inner!r}, {list(self.symmetries)}, sector={list(self.sector)})"
