"""NN-fPEPS: a network reads the whole configuration, and corrects each site's projected tensor."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from flatray.backend import Array, Place, backend_of, place_of, to_numpy
from flatray.backend.autodiff import as_function, is_module
from flatray.network import Environments, SampledSites, working_size
from flatray.network.walk import Slice, take_rows
from flatray_vmc.physics import Space, Square
from flatray_vmc.states.afresh import LISTED, STACKED, FreshWalk, in_chunks
from flatray_vmc.states.base import State
from flatray_vmc.states.batch import site_states
from flatray_vmc.states.convolution import ConvNet
from flatray_vmc.states.custom import Custom
from flatray_vmc.states.derived import OnPEPS, as_pairs, from_pairs, interleaved
from flatray_vmc.states.network import own_copy
from flatray_vmc.states.peps import PEPS
from flatray_vmc.validation import real_number, whole_number

_NETWORK_VERSION = 1


class NeuralPEPS(OnPEPS):
    """Made by `from_peps` or `from_correction`. Its parameters are the PEPS's, then `weights`."""

    ansatz: ClassVar[str] = "nn-peps"

    def __init__(self, peps: PEPS, network: ConvNet | Custom, weights: Array) -> None:
        if tuple(weights.shape) != (network.size,):
            raise ValueError(
                f"This network has {network.size} weights, not {tuple(weights.shape)}."
            )
        own = as_pairs(peps.parameters)
        self.network, self.weights = network, own_copy(place_of(own).put(weights))
        super().__init__(peps, backend_of(own).xp.concat([own, self.weights]))
        self.chi, self.truncates, self.chi_step = peps.chi, peps.truncates, peps.chi_step
        columns = sum(network.widths) + network.derivatives_per_sample
        self.derivatives_per_sample = columns * (1 + self.is_complex)

    @classmethod
    def from_peps(
        cls,
        psi: PEPS,
        *,
        layers: int = 2,
        channels: int = 16,
        strength: float = 0.01,
        seed: int = 0,
    ) -> Self:
        """`psi` with a convolutional network, contracted with the chi of `psi`.

        The corrections start at `strength` times the root mean square of each tensor's entries.
        """
        network = _convolutional(psi, layers, channels)
        strength = real_number("strength", strength, allow_zero=True)
        sizes = [
            strength * np.sqrt(np.mean(abs(to_numpy(x).astype(complex)) ** 2)) for x in psi.slices()
        ]
        return cls(psi, network, network.start(sizes, whole_number("seed", seed, 0, 2**64)))

    @classmethod
    def from_correction(cls, psi: PEPS, correction: Any, weights: Array | None = None) -> Self:
        """`psi` with a function `correction(weights, configs)`, or a torch module of `configs`.

        `weights` is one real vector, and `configs` are integers (B, sites), both on the backend of
        `psi`. The result (B, psi.derivatives_per_sample) is added to the projected tensors, which
        stand side by side as in `psi.slices()`. Samples must not influence each other.
        """
        if is_module(correction):
            correction, own = as_function(correction)
            if weights is not None and tuple(weights.shape) != tuple(own.shape):
                raise ValueError(
                    f"The module has {own.shape[0]} trainable weights, not {tuple(weights.shape)}."
                )
            weights = own if weights is None else weights
        if (
            not callable(correction)
            or weights is None
            or getattr(weights, "ndim", 0) != 1
            or not len(weights)
        ):
            raise ValueError(
                "Give a torch module, or a function correction(weights, configs) together with "
                "`weights`, a one-dimensional array that is not empty."
            )
        state = cls(psi, Custom(correction, _widths(psi), _is_complex(psi), len(weights)), weights)
        state._at(psi.space.random(np.full((2, psi.space.n_sites), 0.5)))  # Fail early.
        return state

    def with_correction(self, correction: Any) -> Self:
        """The same weights in this function or module, as a loaded state needs."""
        if not isinstance(self.network, Custom):
            raise ValueError(
                "This state has the built-in network. For another correction of its tensors, use "
                "NeuralPEPS.from_correction(psi.peps, ...)."
            )
        return self.from_correction(self.peps, correction, self.weights)

    def with_parameters(self, parameters: Array) -> Self:
        peps, weights = self._split(parameters)
        return type(self)(peps, *_adapted(self.network, weights, peps))

    def _on(self, peps: PEPS) -> Self:
        return type(self)(peps, *_adapted(self.network, self.weights, peps))

    def with_chi(self, chi: int | str, method: str | None = None) -> Self:
        """The same state, contracted with another boundary bond."""
        return self._on(self.peps.with_chi(chi, method))

    @cached_property
    def nudged(self) -> State:
        if isinstance(self.network, Custom):  # A user's function may work in one precision only.
            return self._nudged_in(place_of(self.parameters))
        return super().nudged

    def _at(self, configs: np.ndarray) -> Environments:
        """The network of each sample's own projected tensors, valid for these configurations."""
        changes = self.network(self.weights, backend_of(self.weights).like(configs, self.weights))
        changes = [from_pairs(x) for x in changes] if self.is_complex else changes
        states = site_states(configs, self.weights)
        parts = zip(self.peps.slices(), states, changes, strict=True)
        tensors = [take_rows(x, state) + change for x, state, change in parts]
        return Environments(SampledSites(self.peps.grid, tensors), self.peps.recipe, states)

    def contract(self, configs: np.ndarray) -> tuple[Array, Array]:
        return self._at(configs).log_amplitude()

    def log_amplitude(self, configs: Any) -> tuple[Array, Array]:
        """(phase, log|psi|) of configurations (B, sites). A zero amplitude is (0, -inf)."""
        return in_chunks(self, self.contract, configs)

    def derivatives(self, configs: np.ndarray) -> list[Slice]:
        """d log(psi) / d(parameters): the sites' environments, pulled back through the network."""
        self.require_derivatives()
        backend, states = backend_of(self.weights), configs.T.copy()
        by_site = [s.values for s in self._at(configs).evaluate([], derivatives=True).derivatives]
        given = backend.like(configs, self.weights)

        def pulled_back(values: list[Array]) -> list[Slice]:
            return self.network.pull_back(self.weights, given, values, states)

        if self.is_complex:
            by_site = [interleaved(x, 1j * x) for x in by_site]
            real, imag = (
                pulled_back([part(x) for x in by_site])
                for part in (backend.xp.real, backend.xp.imag)
            )
            rest = [
                a._replace(values=a.values + 1j * b.values) for a, b in zip(real, imag, strict=True)
            ]
        else:
            rest = pulled_back(by_site)
        return [Slice(x, states[i], self.space.local.dim) for i, x in enumerate(by_site)] + rest

    def walk(self, configs: np.ndarray) -> "NeuralWalk":
        return NeuralWalk(self, configs)

    def bytes_per_walker(self, *, derivatives: bool) -> int:
        tensors = 4 * self.peps.derivatives_per_sample
        contraction = working_size(self.peps.grid, self.peps.recipe, straight=True) + tensors
        numbers = STACKED * (contraction + self.network.working_size(False))
        if derivatives:
            numbers += self.network.working_size(True) + self.derivatives_per_sample
        listed = 4 * 8 * (LISTED + 8) * (self.space.n_sites + 4)
        return numbers * np.dtype(self.amplitude_place.dtype).itemsize + listed

    def best_chunk(self) -> int:
        # On a CPU, a layer's patches should stay in the cache too.
        on_cpu = place_of(self.parameters).on_cpu
        fitting = (2**23 if on_cpu else 2**29) // self.network.working_size(False)
        return min(self.peps.best_chunk(), max(16, fitting))

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        settings, arrays = self.peps.to_record()
        net = self.network
        network: dict[str, Any] = {"kind": "custom"}
        if isinstance(net, ConvNet):
            network = {"kind": "convolutional", "layers": net.layers, "channels": net.channels}
        return (
            {"peps": settings, "network": {"version": _NETWORK_VERSION, **network}},
            {**arrays, "weights": to_numpy(self.weights)},
        )

    @classmethod
    def from_record(
        cls,
        space: Space,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        place: Place,
    ) -> Self:
        saved, weights = settings["network"], arrays["weights"]
        if saved["version"] != _NETWORK_VERSION or saved["kind"] not in ("convolutional", "custom"):
            raise ValueError(f"This flatray does not know the network {saved}. Upgrade flatray.")
        as_saved = Place("numpy", arrays["parameters"].dtype.name)
        old, peps = (cls._saved_peps(space, settings, arrays, p) for p in (as_saved, place))
        network: ConvNet | Custom = Custom(None, _widths(old), _is_complex(old), weights.size)
        if saved["kind"] == "convolutional":
            network = _convolutional(old, saved["layers"], saved["channels"])
        return cls(old, network, weights)._on(peps)

    def __repr__(self) -> str:
        net = self.network
        text = f"layers={net.layers}, channels={net.channels}" if isinstance(net, ConvNet) else ""
        return self._describe(f"chi={self.chi!r}, {text or 'own correction'}")


class NeuralWalk(FreshWalk):
    """A change of one site changes every tensor, so there is nothing to reuse."""

    def __init__(self, psi: NeuralPEPS, configs: np.ndarray) -> None:
        super().__init__(psi, configs, static=backend_of(psi.parameters).compiles)
        self._psi = psi

    def _contract(
        self, walkers: np.ndarray, configs: np.ndarray, reach: Any
    ) -> tuple[Array, Array]:
        return self._psi.contract(configs)

    def _derivatives(self) -> list[Slice]:
        return self._psi.derivatives(self.configs)


def _is_complex(psi: PEPS) -> bool:
    return backend_of(psi.parameters).is_complex(psi.parameters)


def _widths(psi: PEPS) -> tuple[int, ...]:
    if not isinstance(psi, PEPS):
        raise TypeError(f"Expected a PEPS, not a {type(psi).__name__}; try its `.peps`.")
    return tuple(n * (1 + _is_complex(psi)) for _, n in psi.grid.slice_shapes)


def _convolutional(psi: PEPS, layers: int, channels: int) -> ConvNet:
    widths, lattice = _widths(psi), psi.space.lattice
    assert isinstance(lattice, Square)
    sizes = whole_number("layers", layers, 1, 1024), whole_number("channels", channels, 1, 4096)
    return ConvNet(lattice, psi.space.local.dim, widths, *sizes)


def _adapted(network: ConvNet | Custom, weights: Array, peps: PEPS) -> tuple[Any, Array]:
    """The same corrections, for a PEPS that may have become complex."""
    widths = _widths(peps)
    if widths == network.widths:
        return network, weights
    if isinstance(network, Custom):
        return dataclasses.replace(network, widths=widths, is_complex=True), weights
    body, heads = weights[: -network.head_size], weights[-network.head_size :]
    weights = backend_of(weights).xp.concat([body, interleaved(heads, 0 * heads)])
    return dataclasses.replace(network, widths=widths), weights
