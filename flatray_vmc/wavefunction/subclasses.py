"""A subclass that replaces `log_amplitude` is another function than the walk that it inherits."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from flatray.backend import Place, place_of
from flatray.network.walk import Change, JacobianBlock
from flatray_vmc.physics import Space
from flatray_vmc.wavefunction import attributes
from flatray_vmc.wavefunction.callbacks import in_double
from flatray_vmc.wavefunction.differentiation import amplitudes, displaced, witnesses
from flatray_vmc.wavefunction.recompute import FullRecomputeWalk
from flatray_vmc.wavefunction.state import State, is_ours


def _owner(classes: Iterable[type], name: str) -> Any:
    return next((cls for cls in classes if name in vars(cls)), State)


def overrides(psi: Any, name: str) -> bool:
    """Whether a user's subclass of one of our ansatzes or wrappers has its own method `name`."""
    return getattr(psi, "walks_directly", False) and not is_ours(_owner(type(psi).__mro__, name))


def built_in(cls: type) -> Any:
    return next(filter(is_ours, cls.__mro__))


class Parent:
    """The function for which a state's walk was written, where a subclass has since changed it."""

    def __init__(self, psi: Any, log_amplitude: Callable[..., Any]) -> None:
        self._psi, self._log_amplitude = psi, log_amplitude

    @classmethod
    def of(cls, psi: Any) -> "Parent | None":
        classes = type(psi).__mro__
        if (walker := _owner(classes, "walk")) is State:
            return None
        parent = _owner(classes[classes.index(walker) :], "log_amplitude")
        if parent in (State, _owner(classes, "log_amplitude")):
            return None
        return cls(psi, parent.log_amplitude)

    @cached_property
    def _elsewhere(self) -> Any:
        return displaced(self._psi)

    def _drift(self, configs: np.ndarray) -> float:
        """How much the subclass's factor changes with the parameters, over what rounding allows."""
        factors, zeros = [], []
        with np.errstate(all="ignore"):
            for psi in (self._psi, self._elsewhere):
                own = map(in_double, amplitudes(psi, configs))
                inherited = map(in_double, self._log_amplitude(psi, configs))
                (phase, log_abs), (old_phase, old_log) = own, inherited
                factors.append(np.log(phase / old_phase + 0j) + log_abs - old_log)
                zeros.append(np.isneginf(log_abs))
            changes = abs(np.expm1(factors[1] - factors[0]))[~(zeros[0] | zeros[1])]
        rounding = np.finfo(place_of(self._psi.parameters).dtype).eps
        return float(changes.max(initial=0) / np.sqrt(rounding))

    @cached_property
    def has_the_derivatives(self) -> bool:
        """It has, if the subclass only adds a factor that depends on no parameter."""
        return self._drift(witnesses(self._psi.space)) < 1

    def derivatives(self, configs: np.ndarray) -> list[JacobianBlock]:
        """Checked again, as the factor may depend on the parameters only in rare configurations."""
        psi = self._psi
        if not self._drift(configs) < 100:
            raise ValueError(
                f"What {type(psi).__name__}.log_amplitude adds to its parent's depends on the "
                "parameters, but only in some configurations. Subclass State instead, and call "
                "the other state from its log_amplitude."
            )
        begin = psi.begin if is_ours(_owner(type(psi).__mro__, "walk")) else psi.walk
        return begin(configs).evaluate([], derivatives=True).derivatives


def check_walk(psi: Any) -> None:
    """Raise unless a subclass's own walk has the ratios of its `log_amplitude`."""
    space, (configs, others) = psi.space, np.split(witnesses(psi.space), [8])
    changes: list[Change] = []
    configs = configs[np.isfinite(amplitudes(psi, configs)[1])]
    if not len(configs):
        return
    for sites in sorted({*map(tuple, space.lattice.bonds), *zip(range(space.n_sites))}):
        own, old = list(sites), configs[:, list(sites)]
        new = np.roll(others[:, own], len(changes), axis=0)[: 2 * len(old)].reshape(2, *old.shape)
        new[0] = np.where(len({*space.kind_of[own]}) == 1, old[:, ::-1], old)
        stays = (space.sector_labels(own, new) == space.sector_labels(own, old)).all(axis=-1)
        changes.append((sites, np.where(stays[..., None], new, old)))

    def ratios(walk: Any) -> np.ndarray:
        return np.array(walk.evaluate(changes).ratios)

    def is_close(wanted: np.ndarray) -> bool:
        return bool(np.mean(abs(found - wanted) > 0.01 * abs(wanted) + 1e-4) < 0.01)

    found, wanted = ratios(psi.walk(configs)), ratios(FullRecomputeWalk(psi, configs, static=False))
    if is_close(wanted):
        return
    # The ratios of a truncated contraction are a little off already.
    plain = attributes.recast(psi, built_in(type(psi)))
    with np.errstate(all="ignore"):
        off = ratios(plain.walk(configs)) / ratios(FullRecomputeWalk(plain, configs, static=False))
    if not is_close(wanted * off):
        raise ValueError(
            f"The ratios of {type(psi).__name__}.walk are not those of its log_amplitude, and "
            "sampling uses both. Write the change into log_amplitude, and leave walk out."
        )


def to_record(psi: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """With the attributes that a subclass of ours has added, and a few of its amplitudes."""
    settings, arrays = psi.to_record()
    saves_itself = overrides(psi, "to_record") or overrides(psi, "from_record")
    if saves_itself or not overrides(psi, "log_amplitude"):
        return settings, arrays
    plain = psi.rebuilt()
    added = {k: x for k, x in vars(attributes.uncached(psi)).items() if not hasattr(plain, k)}
    own, more = attributes.packed(psi, added)
    more["-configs"] = configs = witnesses(psi.space)
    both = psi, attributes.recast(psi, type(plain))  # `plain` lacks a user's correction.
    more["-amplitudes"] = np.array([attributes.fingerprint(x, configs) for x in both])
    prefix = f"{attributes.ATTRIBUTE}{len(arrays)}-"  # Each wrapper may be a subclass too.
    arrays = arrays | {prefix + name: x for name, x in more.items()}
    return {**settings, "subclass": {**own, "of": plain.ansatz, "prefix": prefix}}, arrays


def from_record(
    cls: Any,
    space: Space,
    settings: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    place: Place,
) -> Any:
    """The inverse of `to_record`."""
    if (own := settings.get("subclass")) is None:
        return cls.from_record(space, settings, arrays, place)
    if own["of"] != built_in(cls).__dict__.get("ansatz"):
        raise ValueError(
            f"It holds a subclass of the ansatz {own['of']!r}, which {cls.__name__} no longer is. "
            "Load it with the class that it was saved with."
        )
    prefix = own["prefix"]
    more = {k.removeprefix(prefix): x for k, x in arrays.items() if k.startswith(prefix)}
    arrays = {k: x for k, x in arrays.items() if not k.startswith(prefix)}
    configs, (saved, of_plain) = space.check(more.pop("-configs")), more.pop("-amplitudes")
    plain = built_in(cls).from_record(space, settings, arrays, place)
    psi = attributes.recast(plain, cls)
    vars(psi).update(attributes.unpacked(own, more, place))
    try:
        # Another precision changes those near a node, through no fault of the class.
        kept = attributes.alike(attributes.fingerprint(plain, configs), of_plain, 1e-3)
    except ValueError:  # It has no amplitudes until it gets the user's correction.
        return psi
    attributes.check_fingerprint(psi, configs[kept], saved[:, kept])
    return psi
