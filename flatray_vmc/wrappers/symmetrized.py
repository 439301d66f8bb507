"""A state projected on a sector: the sum over a group's elements P of character(P) P |psi>."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from flatray.backend import Array, Place, backend_of, place_of, to_numpy
from flatray.network.walk import (
    Change,
    Evaluation,
    Group,
    JacobianBlock,
    Walk,
    columns,
    polar,
    zero_where,
)
from flatray_vmc.execution import site_states
from flatray_vmc.parallel import world
from flatray_vmc.physics import Hamiltonian, Operator, Space
from flatray_vmc.sampling import Sampling
from flatray_vmc.sampling.burn_in import annealed
from flatray_vmc.states import NeuralPEPS, State
from flatray_vmc.wavefunction.attributes import uncached
from flatray_vmc.wavefunction.callbacks import FromCallbacks, in_double
from flatray_vmc.wavefunction.differentiation import witnesses
from flatray_vmc.wavefunction.factored import times, total
from flatray_vmc.wavefunction.recompute import FullRecomputeWalk
from flatray_vmc.wavefunction.state import Contraction, nudge
from flatray_vmc.wrappers.base import Wrapper, onto, unwrapped
from flatray_vmc.wrappers.cancellation import Mirror, summed
from flatray_vmc.wrappers.symmetries import Image, characters, check_symmetries, shared_image

_SAMPLES, _WITNESSES = 256, 256
_LEAST_WEIGHT = 1e-6
"""Of a state in a sector. With less, its terms cancel to little more than their rounding errors."""

_Amplitude = Sequence[Array]


class _Term(NamedTuple):
    image: Image
    character: int


class _Sum(NamedTuple):
    terms: tuple[_Term, ...]
    lift: float
    """See `summed`."""

    def scaled(
        self, states: Sequence[Array], amplitudes: Sequence[_Amplitude]
    ) -> tuple[list[Array], dict[int, Mirror], Array]:
        """The terms over the largest; those that can cancel the first; the log of the largest."""
        xp, log = backend_of(amplitudes[0][1]).xp, amplitudes[0][1]
        for _, other in amplitudes[1:]:
            log = xp.where(other > log, other, log)
        log = xp.where(log == -np.inf, xp.zeros_like(log), log)
        values, mirrors = [], {}
        for k, (image, character) in enumerate(self.terms):
            (phase, log_abs), factor = amplitudes[k], character * image.sign(states, log)
            values.append(phase * xp.exp(log_abs - log) * factor)
            if character != 1 or image.has_signs:
                mirrors[k] = Mirror.of(states, image.of_states(states), factor)
        return values, mirrors, log

    def __call__(self, values: Sequence[Array], mirrors: Mapping[int, Mirror]) -> Array:
        return summed(values, list(mirrors.values()), self.lift)


class _SymmetrizedContraction(NamedTuple):
    inner: Contraction
    sum: _Sum

    def walk(self, states: Sequence[Array]) -> Walk:
        walks = [self.inner.walk(image.of_states(states)) for image, _ in self.sum.terms]
        return SymmetrizedWalk(self.sum, states, walks, [x.log_amplitude() for x in walks])


class SymmetrizedWalk(Walk):
    """One walk for each term, at the images of the configurations, with its share of their sum."""

    def __init__(
        self,
        add: _Sum,
        states: Sequence[Array],
        walks: Sequence[Walk],
        amplitudes: Sequence[_Amplitude],
    ) -> None:
        self._images, self._walks, self.like = [x.image for x in add.terms], walks, walks[0].like
        values, self._mirrors, self._log = add.scaled(states, amplitudes)
        self._add, self._sum = add, add(values, self._mirrors)
        with np.errstate(all="ignore"):  # The caller checks that its results are finite.
            self._shares = [x / self._sum for x in values]
        self._fields: dict[Image, Array] = {}

    @property
    def states(self) -> list[Array]:  # type: ignore[override]
        return self._walks[0].states

    def _after(
        self, changes: Sequence[Change], ratios: Sequence[Array]
    ) -> tuple[list[Array], dict[int, Mirror]]:
        """The new terms over the old sum, and the new mirrors, from each walk's change."""
        parts, mirrors, states = [], {}, self.states
        for k, image in enumerate(self._images):
            if image.order_sign and image not in self._fields:
                self._fields[image] = image.order_sign.fields(states, self.like)
            sign = image.sign_change(states, self._fields.get(image), changes[0], self.like)
            parts.append(self._shares[k] * ratios[k] * sign)
            if k in self._mirrors:
                old = states, self._walks[k].states
                mirrors[k] = self._mirrors[k].after(old, (changes[0], changes[k]), sign)
        return parts, mirrors

    def order(self, groups: Sequence[Group], *, sweeping: bool) -> Sequence[int]:
        return self._walks[0].order(groups, sweeping=sweeping)

    def trial(self, sites: Group, states: Array, *, signed: bool = True) -> Array:
        changes = [image.of_change(sites, states) for image in self._images]
        ratios = [walk.trial(*x) for walk, x in zip(self._walks, changes, strict=True)]
        # In single precision about one term in 10^7 rounds to zero. It sits out this sweep.
        ratios = [zero_where(~backend_of(x).xp.isfinite(x), x) for x in ratios]
        parts, mirrors = self._after(changes, ratios)
        self._last = parts, mirrors, self._add(parts, mirrors)
        return self._last[2]

    def accept(self, accepted: Array) -> None:
        (parts, mirrors, ratio), xp = self._last, backend_of(self.like).xp
        ratio = xp.where(accepted, ratio, xp.ones_like(ratio))
        pairs = zip(parts, self._shares, strict=True)
        self._shares = [xp.where(accepted, new / ratio, old) for new, old in pairs]
        self._mirrors = {k: new.where(accepted, self._mirrors[k]) for k, new in mirrors.items()}
        phase, log = polar(ratio, self._log)
        self._sum, self._log, self._fields = self._sum * phase, log, {}
        for walk in self._walks:
            walk.accept(accepted)

    def evaluate(self, changes: Sequence[Change], *, derivatives: bool = False) -> Evaluation:
        images, ratios, slices = [], [], []
        for walk, image, share in zip(self._walks, self._images, self._shares, strict=True):
            images.append([image.of_change(*x) for x in changes])
            found = walk.evaluate(images[-1], derivatives=derivatives)
            ratios.append(found.ratios)
            slices.append([times(s, onto(share, s.values)) for s in found.derivatives])
        pairs = zip(zip(*images, strict=True), zip(*ratios, strict=True), strict=True)
        sums = [self._add(*self._after(*pair)) for pair in pairs]
        return Evaluation(sums, list(map(total, zip(*slices, strict=True))))

    def log_amplitude(self) -> tuple[Array, Array]:
        return polar(self._sum, self._log)


class _WholeWalk(FullRecomputeWalk):
    """For an ansatz of the user's, which may be zero anywhere, and could not walk on from there."""

    def __init__(self, psi: "Symmetrized", configs: np.ndarray) -> None:
        super().__init__(psi, configs, static=False)
        self._psi = psi

    def _contract(
        self, walkers: np.ndarray, configs: np.ndarray, reach: Any
    ) -> tuple[Array, Array]:
        return self._psi.eager_log_amplitude(configs)

    def _derivatives(self) -> list[JacobianBlock]:
        walk = self._psi._by_terms(self.configs, off_zeros=True)
        return walk.evaluate([], derivatives=True).derivatives


def _cancels_itself(psi: State) -> bool:
    """Whether some amplitudes are zero or mere rounding errors, although no parameter is zero."""
    place, configs = place_of(psi.parameters), witnesses(psi.space, _WITNESSES)
    noise = np.random.default_rng(0).standard_normal(psi.parameters.shape[0])
    shaken = in_double(psi.parameters) * (1 + 2 * float(np.finfo(place.dtype).eps) * noise)
    both = psi, psi.with_parameters(place.put(shaken))
    before, after = (to_numpy(x.log_amplitude(configs)[1]) for x in both)
    with np.errstate(invalid="ignore"):
        return bool(np.mean(abs(after - before) < 0.2) < 0.99)


class Symmetrized(Wrapper):
    """`psi` plus its images under `symmetries`, so that it is an eigenstate of each of them.

    They are any of "spin_flip", "reflect_rows" (the first row trades places with the last) and
    "reflect_columns", or products such as "spin_flip*reflect_rows". Each entry doubles the cost.
    `sector` has their eigenvalues, 1 or -1; by default those in which `psi` has most of its
    weight. The parameters are those of `psi`.

    Making one samples `psi` briefly, so under MPI all ranks must make it.
    """

    ansatz: ClassVar[str] = "symmetrized"
    _lift = 0.0

    def __init__(
        self, psi: State, symmetries: Sequence[str], sector: Sequence[int] | None = None
    ) -> None:
        self._define(psi, symmetries, sector)
        self.sector: tuple[int, ...] = self.weighed(sector is None, Sampling()).sector

    def weighed(self, choose: bool, options: Sampling) -> Self:
        """In the sector of most weight; or as it is, checked to have some weight."""
        weights = self._weights(options)
        if choose:
            return self._remade(self._inner, max(weights, key=weights.__getitem__))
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

    def _remade(self, psi: State, sector: Sequence[int]) -> Self:
        (other := uncached(self))._define(psi, self.symmetries, sector)
        return other

    def around(self, psi: State) -> Self:
        return self._remade(psi, self.sector)

    def with_parameters(self, parameters: Array) -> Self:
        return self.around(self._inner.with_parameters(parameters))

    def _sum(self, sector: Sequence[int]) -> _Sum:
        group = characters(dict(zip(self.symmetries, sector, strict=True)))
        terms = (_Term(shared_image(self.space, name), sign) for name, sign in group.items())
        return _Sum(tuple(terms), self._lift)

    def _weights(self, options: Sampling) -> dict[tuple[int, ...], float]:
        """The share of |psi|^2 in each sector: the mean, over samples, of that in their orbits."""
        nothing = Hamiltonian(Operator.sum(self.space, []))
        configs = annealed(self._inner, nothing, replace(options, samples=_SAMPLES, walkers=None))
        group, weights = [x.image for x in self._sum(self.sector).terms], {}
        found = [
            list(map(in_double, self._inner.log_amplitude(x.of_configs(configs)))) for x in group
        ]
        for sector in itertools.product((1, -1), repeat=len(self.symmetries)):
            values = np.array(self._sum(sector).scaled(columns(configs), found)[0])
            shares = abs(values.sum(axis=0)) ** 2 / (abs(values) ** 2).sum(axis=0).clip(1e-300)
            weights[sector] = round(float(shares.mean()) / len(group), 7)
        return world().broadcast(weights)

    def _combined(self, configs: np.ndarray, amplitudes: Any) -> tuple[Array, Array]:
        add = self._sum(self.sector)
        found = [amplitudes(image.of_configs(configs)) for image, _ in add.terms]
        values, mirrors, log = add.scaled(site_states(configs, found[0][1]), found)
        return polar(add(values, mirrors), log)

    def eager_log_amplitude(self, configs: Any) -> tuple[Array, Array]:
        return self._combined(self.space.check(configs), self._walked.eager_log_amplitude)

    @cached_property
    def nudged(self) -> State:
        """No parameter lifts a zero of the symmetry. H leads there, if it lacks that symmetry."""
        other = self.around(self._inner.nudged)
        other._lift = nudge(other.amplitude_place.dtype)
        return other

    @property
    def _walks_by_terms(self) -> bool:
        return unwrapped(self._inner)[0].walks_directly

    @cached_property
    def has_zeros(self) -> bool:
        inner = self._inner
        if self._lift or inner.has_zeros:
            return not self._lift
        # A truncation spoils exact cancellations, and in a large network they are rare.
        size = inner.bytes_for_changes([(0,)], derivatives=False)
        is_small = inner.chi in (None, "exact") and size < 2**20
        return self._walks_by_terms and is_small and _cancels_itself(inner)

    @property
    def lifts_zeros(self) -> bool:
        return self.has_zeros

    @cached_property
    def _walked(self) -> State:
        """A walk cannot stand on a zero, but here one term may, while the others do not."""
        return self._inner.nudged if self.has_zeros else self._inner

    @cached_property
    def working_dtype(self) -> str:
        return self._walked.working_dtype

    @cached_property
    def contraction(self) -> Contraction:
        return _SymmetrizedContraction(self._walked.contraction, self._sum(self.sector))

    def begin(self, configs: np.ndarray) -> Walk:
        if self._walks_by_terms:
            return self._by_terms(configs)
        return FromCallbacks(_WholeWalk(self, configs))

    def _by_terms(self, configs: np.ndarray, off_zeros: bool = False) -> Walk:
        """With `off_zeros` it gives only derivatives. A term that is zero has no share in those."""
        psi, add = self._walked, self._sum(self.sector)
        starts = np.array([image.of_configs(configs) for image, _ in add.terms])
        found = list(map(psi.eager_log_amplitude, starts))
        if off_zeros:
            logs = np.array([to_numpy(log_abs) for _, log_abs in found])
            largest = starts[logs.argmax(axis=0), np.arange(len(configs))]
            starts = np.where(np.isneginf(logs)[..., None], largest, starts)
        like = (walks := list(map(psi.begin, starts)))[0].like
        found = [(onto(phase, like), onto(log_abs, like)) for phase, log_abs in found]
        return SymmetrizedWalk(add, site_states(configs, like), walks, found)

    @cached_property
    def derivatives_per_sample(self) -> int:
        """Each term has chosen other local states, and has factors of its own."""
        plain = (core := unwrapped(self._inner)[0]).derivatives_per_sample
        if isinstance(core, NeuralPEPS) and core.weight_scales:
            plain = sum(core.network.widths) * (1 + core.is_complex)
        factors = 2 * (self._inner.derivatives_per_sample - plain)
        return plain * self.space.dim + factors * 2 ** len(self.symmetries)

    @cached_property
    def bytes_of_tables(self) -> int:
        return 2 * self._walked.bytes_of_tables

    def _bytes_around(self, inner: int, derivatives: bool) -> int:
        own = 32 * derivatives * self.derivatives_per_sample
        return 2 ** len(self.symmetries) * inner * (1 + self.has_zeros) + own

    def rebuilt(self) -> State:
        return Symmetrized.unchecked(self._inner, self.symmetries, self.sector)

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
        return f"Symmetrized({self._inner!r}, {list(self.symmetries)}, sector={list(self.sector)})"
