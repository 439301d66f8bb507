"""A state projected on a sector: the sum over a group's elements P of character(P) P |psi>."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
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
from flatray_vmc.wavefunction.duck_typing import as_state
from flatray_vmc.wavefunction.factored import times, total
from flatray_vmc.wavefunction.recompute import FullRecomputeWalk
from flatray_vmc.wavefunction.state import Contraction, nudge
from flatray_vmc.wrappers.base import Wrapper, as_complex_state, onto, unwrapped
from flatray_vmc.wrappers.cancellation import Mirror, summed
from flatray_vmc.wrappers.images import Image
from flatray_vmc.wrappers.symmetries import Sector, SymmetryGroup, group_of

_SAMPLES, _WITNESSES = 256, 256
_LEAST_WEIGHT = 1e-6
"""Of a state in a sector. With less, its terms cancel to little more than their rounding errors."""

_Amplitude = Sequence[Array]


class _Term(NamedTuple):
    image: Image
    character: complex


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


@lru_cache(64)
def _terms(group: SymmetryGroup, sector: Sector) -> tuple[_Term, ...]:
    return tuple(map(_Term, group.images, group.factors(sector)))


def _allowed(group: SymmetryGroup, signs: Sequence[Any], momentum: Sequence[Any]) -> list[Sector]:
    if not (sectors := list(group.sectors(signs, momentum))):
        raise ValueError(
            f"No state has the sector {list(signs)} of {list(group.names)}"
            + f" at the momentum {list(momentum)}" * (None not in momentum)
            + ". A reflection or rotation must keep the momentum, and a rotation's eigenvalue "
            "must fit its order. Leave that symmetry out, or choose other eigenvalues."
        )
    return sectors


def _heaviest(psi: State, group: SymmetryGroup, sectors: list[Sector], options: Sampling) -> Sector:
    """The share of |psi|^2 in a sector is the mean, over samples, of that in their orbits."""
    nothing = Hamiltonian(Operator.sum(psi.space, []))
    configs = annealed(psi, nothing, replace(options, samples=_SAMPLES, walkers=None))
    found = [list(map(in_double, psi.log_amplitude(x.of_configs(configs)))) for x in group.images]
    unprojected = _Sum(tuple(_Term(image, 1) for image in group.images), 0.0)
    values = np.array(unprojected.scaled(columns(configs), found)[0])
    sums = np.array(list(map(group.factors, sectors))) @ values
    shares = abs(sums) ** 2 / (abs(values) ** 2).sum(axis=0).clip(1e-300)
    weights = world().broadcast((shares.mean(axis=1) / len(values)).round(7))
    best = sectors[weights.argmax()]
    if not weights.max() > _LEAST_WEIGHT:
        at = f" at the momentum {list(best.momentum)}" if best.momentum else ""
        raise ValueError(
            f"The state has no weight in the sector {list(best.signs)} of {list(group.names)}{at}. "
            f"Leave the sector{' and the momentum' * bool(at)} out, or start from another state."
        )
    return best


class Symmetrized(Wrapper):
    """`psi` plus its images under `symmetries`, so that it is an eigenstate of each of them.

    They are "spin_flip" and those of the lattice: "reflect_rows" (the first row trades places with
    the last), "reflect_columns", "reflect_diagonal", "invert", "rotate", and along a periodic side
    "translate_rows" and "translate_columns"; or products such as "spin_flip*translate_rows" and
    "translate_rows^2". The cost grows as the number of `images`. The parameters are those of `psi`.

    `momentum` has an integer m for each side, for the wave number 2 pi m / length. A model's
    `twist` must be given here too, and adds particles x twist / length to that. `sector` has the
    eigenvalues of the other symmetries: 1 or -1, or for "rotate" any root of unity. Both are by
    default those in which `psi` has most of its weight. A real state becomes complex if need be.

    Making one samples `psi` briefly, so under MPI all ranks must make it.
    """

    ansatz: ClassVar[str] = "symmetrized"
    _lift = 0.0

    def __init__(
        self,
        psi: State,
        symmetries: Sequence[str],
        sector: Sequence[complex] | None = None,
        *,
        momentum: Sequence[int] | None = None,
        twist: Sequence[float] | None = None,
    ) -> None:
        group = group_of((psi := as_state(psi)).space, symmetries, twist)
        sectors = _allowed(group, group.checked_signs(sector), group.checked_momentum(momentum))
        self._define(psi, group, _heaviest(psi, group, sectors, Sampling()))

    def _define(self, psi: State, group: SymmetryGroup, sector: Sector) -> None:
        self._group, self._sector, self._terms = group, sector, _terms(group, sector)
        is_real = all(type(x.character) is int and x.image.is_real for x in self._terms)
        self._wrap(psi if is_real else as_complex_state(as_state(psi)))

    @property
    def symmetries(self) -> tuple[str, ...]:
        return self._group.names

    @property
    def sector(self) -> tuple[complex, ...]:
        return self._sector.signs

    @property
    def momentum(self) -> tuple[int, int] | None:
        return self._sector.momentum

    @property
    def twist(self) -> list[float] | None:
        return self._group.twist.tolist() if self._group.twist.any() else None

    @property
    def images(self) -> int:
        return len(self._terms)

    @classmethod
    def unchecked(
        cls,
        psi: State,
        symmetries: Any,
        sector: Any = None,
        momentum: Any = None,
        twist: Any = None,
    ) -> Self:
        """Without a look at the weight of `psi` in the sector."""
        group = group_of(psi.space, symmetries, twist)
        return cls.among(psi, group, group.checked_signs(sector), group.checked_momentum(momentum))

    @classmethod
    def among(
        cls,
        psi: State,
        group: SymmetryGroup,
        signs: Sequence[Any],
        momentum: Sequence[Any],
        options: Sampling | None = None,
    ) -> Self:
        """Each None is chosen by sampling with the `options`; without those, it is the plainest."""
        state, sectors = cls.__new__(cls), _allowed(group, signs, momentum)
        state._define(
            psi, group, _heaviest(psi, group, sectors, options) if options else sectors[0]
        )
        return state

    def around(self, psi: State) -> Self:
        group = self._group
        if psi.space != self.space:
            group = group_of(psi.space, self.symmetries, self.twist)
        (other := uncached(self))._define(psi, group, self._sector)
        return other

    def with_parameters(self, parameters: Array) -> Self:
        return self.around(self._inner.with_parameters(parameters))

    @property
    def _sum(self) -> _Sum:
        return _Sum(self._terms, self._lift)

    def _combined(self, configs: np.ndarray, amplitudes: Any) -> tuple[Array, Array]:
        add = self._sum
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
        return _SymmetrizedContraction(self._walked.contraction, self._sum)

    def begin(self, configs: np.ndarray) -> Walk:
        if self._walks_by_terms:
            return self._by_terms(configs)
        return FromCallbacks(_WholeWalk(self, configs))

    def _by_terms(self, configs: np.ndarray, off_zeros: bool = False) -> Walk:
        """With `off_zeros` it gives only derivatives. A term that is zero has no share in those."""
        psi, add = self._walked, self._sum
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
        return plain * self.space.dim + factors * self.images

    @cached_property
    def bytes_of_tables(self) -> int:
        return 2 * self._walked.bytes_of_tables

    def _bytes_around(self, inner: int, derivatives: bool) -> int:
        own = 32 * derivatives * self.derivatives_per_sample
        return self.images * inner * (1 + self.has_zeros) + own

    def rebuilt(self) -> State:
        return Symmetrized.among(self._inner, self._group, self.sector, self.momentum or [None] * 2)

    def _keywords(self) -> dict[str, Any]:
        found = {"sector": self.sector, "momentum": self.momentum, "twist": self.twist}
        return {key: list(x) for key, x in found.items() if x}

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        settings, arrays = super().to_record()
        settings |= {"symmetries": list(self.symmetries), **self._keywords()}
        signs = [x if type(x) is int else [x.real, x.imag] for x in self.sector]
        return settings | {"sector": signs}, arrays

    @classmethod
    def from_record(
        cls,
        space: Space,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        place: Place,
    ) -> Self:
        inner = cls._saved_inner(space, settings, arrays, place)
        signs = [complex(*x) if isinstance(x, list) else x for x in settings["sector"]]
        further = map(settings.get, ("momentum", "twist"))
        return cls.unchecked(inner, settings["symmetries"], signs, *further)

    def __repr__(self) -> str:
        keywords = "".join(f", {key}={x}" for key, x in self._keywords().items())
        return f"Symmetrized({self._inner!r}, {list(self.symmetries)}{keywords})"
