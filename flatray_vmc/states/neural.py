"""NN-fPEPS: a network reads the whole configuration, and corrects each site's projected tensor."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from flatray.backend import Array, Place, backend_of, place_of, to_numpy
from flatray.backend.autodiff import as_function, is_module
from flatray.backend.pairs import as_pairs, interleaved
from flatray.network import Walk, cheaper_chis, working_size
from flatray.network.walk import JacobianBlock
from flatray_vmc.execution import site_states
from flatray_vmc.neural.convolution import ConvNet
from flatray_vmc.neural.features import Weights
from flatray_vmc.neural.user_correction import Custom, OwnWeights
from flatray_vmc.neural.walk import CorrectedContraction
from flatray_vmc.physics import Space, Square
from flatray_vmc.physics.lattice import layout_of
from flatray_vmc.states.network import NetworkState, own_copy
from flatray_vmc.states.on_peps import OnPEPS, require_autodiff
from flatray_vmc.states.peps import PEPS
from flatray_vmc.validation import one_of, real_number, whole_number
from flatray_vmc.wavefunction.attributes import uncached
from flatray_vmc.wavefunction.callbacks import AsCallbacks, FromCallbacks
from flatray_vmc.wavefunction.recompute import LISTED, STACKED, FullRecomputeWalk
from flatray_vmc.wavefunction.state import State, WeightScale

HEADS = ("site", "shared")

_LAYERS, _CHANNELS, _REACH = 2, 16, 1
_WEIGHT_SCALE = 10.0
"""The layers act through heads that start small, so they must be free to take larger steps."""

_DEEP = 2**16
"""From so many multiplications per site on, the layers cost far more than the contraction."""


class NeuralPEPS(OnPEPS, NetworkState):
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
        layers: int | None = None,
        channels: int | None = None,
        reach: int | None = None,
        heads: str | None = None,
        strength: float = 0.01,
        seed: int = 0,
    ) -> Self:
        """`psi` with a convolutional network, contracted with the chi of `psi`.

        Of its `layers`, `reach` are 3x3 convolutions and the others 1x1. If only `layers` is given,
        all are 3x3. `heads` is "site" for one head per site, or "shared" for one per kind of site.
        The corrections start at `strength` times the root mean square of each tensor's entries.
        """
        if layers is None:
            reach = _REACH if reach is None else whole_number("reach", reach, 1, 1024)
            layers = max(_LAYERS, reach)
        channels = _CHANNELS if channels is None else channels
        network = _convolutional(psi, layers, channels, reach, "site" if heads is None else heads)
        strength = real_number("strength", strength, allow_zero=True)
        sizes = [
            strength * np.sqrt(np.mean(abs(to_numpy(x).astype(complex)) ** 2)) for x in psi.slices()
        ]
        return cls(psi, network, network.start(sizes, whole_number("seed", seed, 0, 2**64)))

    @classmethod
    def from_correction(
        cls, psi: PEPS, correction: Any, weights: Array | None = None, *, reach: int | None = None
    ) -> Self:
        """`psi` with a function `correction(weights, configs)`, or a torch module of `configs`.

        `weights` is one real vector, and `configs` are integers (B, sites), both on the backend of
        `psi`. The result (B, psi.derivatives_per_sample) is added to the projected tensors, which
        stand side by side as in `psi.slices()`. Samples must not influence each other.

        With `reach`, a site's correction depends only on sites at most so many rows and columns
        away. A move then keeps the contraction beyond.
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
        state = cls(psi, custom := _custom(psi, correction, len(weights), reach), weights)
        configs = psi.space.random(np.full((2, psi.space.n_sites), 0.5))
        state.contraction.walk(site_states(configs, state.weights))  # Fail early.
        custom.check_reach(state.weights, psi.space)
        return state

    def with_correction(self, correction: Any) -> Self:
        """The same weights in this function or module, as a loaded state needs."""
        if not isinstance(self.network, Custom):
            raise ValueError(
                "This state has the built-in network. For another correction of its tensors, use "
                "NeuralPEPS.from_correction(psi.peps, ...)."
            )
        reach = self.network.reach
        plain = NeuralPEPS.from_correction(self.peps, correction, self.weights, reach=reach)
        return self._remade(self.peps, plain.network, plain.weights)

    def with_parameters(self, parameters: Array) -> Self:
        peps, weights = self._split(parameters)
        return self._remade(peps, self.network, weights)

    def _remade(self, peps: PEPS, network: ConvNet | Custom, weights: Array) -> Self:
        NeuralPEPS.__init__(other := uncached(self), peps, *_adapted(network, weights, peps))
        return other

    def _on(self, peps: PEPS) -> Self:
        return self._remade(peps, self.network, self.weights)

    @property
    def chi_is_auto(self) -> bool:
        return self.peps.chi_is_auto

    @property
    def cheaper_chis(self) -> tuple[int, ...]:
        return cheaper_chis(self.peps.grid, self.peps.recipe, dear_fits=True)

    def with_chi(self, chi: int | str, method: str | None = None) -> Self:
        """The same state, contracted with another boundary bond."""
        return self._on(self.peps.with_chi(chi, method))

    @cached_property
    def nudged(self) -> State:
        if isinstance(self.network, Custom):  # A user's function may work in one precision only.
            return self._nudged_in(place_of(self.parameters))
        return super().nudged

    @property
    def is_deep(self) -> bool:
        """Whether the layers outweigh the contraction, and a move changes half of their work."""
        net = self.network
        if not isinstance(net, ConvNet) or net.multiplications < _DEEP:
            return False
        return net.changed_share > 0.5

    @property
    def unrecordable(self) -> str | None:
        is_own = isinstance(self.network, Custom)
        return "a correction of your own" if is_own else self.peps.unrecordable

    @cached_property
    def working_dtype(self) -> str:
        return self.peps.working_dtype

    @cached_property
    def screening_state(self) -> State | None:
        # A GPU would not skip the trials that fail.
        return self.peps if self.is_deep and self.amplitude_place.on_cpu else None

    @cached_property
    def weight_scales(self) -> tuple[WeightScale, ...]:
        if isinstance(self.network, Custom):
            return ()
        start = self.parameters.shape[0] - self.network.size
        return (
            WeightScale(start, self.parameters.shape[0] - self.network.head_size, _WEIGHT_SCALE),
        )

    @cached_property
    def contraction(self) -> CorrectedContraction:
        peps, backend, dtype = self.peps, backend_of(self.weights), self.working_dtype
        tensors = [backend.astype(x, dtype) for x in peps.slices()]
        weights: Weights | OwnWeights
        if isinstance(self.network, Custom):
            weights = OwnWeights(self.network, self.weights, tensors)
        else:
            own = backend.astype(self.weights, np.finfo(dtype).dtype.name)
            weights = Weights.of(self.network, own, list(map(as_pairs, tensors)), self.is_complex)
        return CorrectedContraction(peps.grid, peps.recipe, weights)

    def begin(self, configs: np.ndarray) -> Walk:
        if self.network.reach is None:
            return FromCallbacks(_WholeWalk(self, configs))
        return super().begin(configs)

    def derivatives(self, configs: np.ndarray) -> list[JacobianBlock]:
        """d log(psi) / d(parameters): the sites' environments, pulled back through the network."""
        self.require_derivatives()
        return AsCallbacks(super().begin(configs)).evaluate([], derivatives=True).derivatives

    def require_derivatives(self, compiled: bool = False) -> None:
        if isinstance(self.network, Custom):
            require_autodiff("A correction of your own", backend_of(self.parameters).name)

    @cached_property
    def bytes_of_tables(self) -> int:
        """The heads are copied for each site, and then for each recording."""
        network, heads = self.network, 0
        if isinstance(network, ConvNet):
            heads = network.size + network.dim * (network.channels + 1) * sum(network.widths)
        return self.is_deep * self.peps.bytes_of_tables + 8 * heads * self._itemsize

    def bytes_per_walker(self, *, derivatives: bool) -> int:
        whole, tensors = self.network.reach is None, 4 * self.peps.derivatives_per_sample
        contraction = working_size(self.peps.grid, self.peps.recipe, straight=True) + tensors
        numbers = (STACKED if whole else 2) * (contraction + self.network.working_size(False))
        if derivatives:
            numbers += self.network.working_size(True) + 2 * self.derivatives_per_sample
        listed = 4 * 8 * (LISTED * whole + 8) * (self.space.n_sites + 4)
        return numbers * self._itemsize + listed

    def best_chunk(self) -> int:
        # On a CPU, a layer's patches should stay in the cache too.
        on_cpu = place_of(self.parameters).on_cpu
        fitting = (2**23 if on_cpu else 2**29) // self.network.working_size(False)
        return min(self.peps.best_chunk(), max(16, fitting))

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        settings, arrays = self.peps.to_record()
        net = self.network
        network: dict[str, Any] = {"version": 1, "kind": "custom"}
        if isinstance(net, ConvNet):
            network |= {"kind": "convolutional", "layers": net.layers, "channels": net.channels}
            if (net.reach, net.heads) != (net.layers, "site"):
                network |= {"version": 2, "reach": net.reach, "heads": net.heads}
        elif net.reach is not None:
            network["reach"] = net.reach
        return {"peps": settings, "network": network}, {**arrays, "weights": to_numpy(self.weights)}

    @classmethod
    def from_record(
        cls,
        space: Space,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        place: Place,
    ) -> Self:
        saved, weights = settings["network"], arrays["weights"]
        if saved["version"] not in (1, 2) or saved["kind"] not in ("convolutional", "custom"):
            raise ValueError(f"This flatray does not know the network {saved}. Upgrade flatray.")
        as_saved = Place("numpy", arrays["parameters"].dtype.name)
        old, peps = (cls._saved_peps(space, settings, arrays, p) for p in (as_saved, place))
        network: ConvNet | Custom = _custom(old, None, weights.size, saved.get("reach"))
        if saved["kind"] == "convolutional":
            sizes = saved["layers"], saved["channels"], saved.get("reach")
            network = _convolutional(old, *sizes, saved.get("heads", "site"))
        return cls(old, network, weights)._on(peps)

    def __repr__(self) -> str:
        net = self.network
        text = "own correction"
        if isinstance(net, ConvNet):
            text = f"layers={net.layers}, channels={net.channels}, heads={net.heads!r}"
        return self._describe(f"chi={self.chi!r}, {text}, reach={net.reach}")


class _WholeWalk(FullRecomputeWalk):
    """A change of one site may change every tensor, so there is nothing to reuse."""

    def __init__(self, psi: NeuralPEPS, configs: np.ndarray) -> None:
        super().__init__(psi, configs, static=backend_of(psi.parameters).compiles)
        self._psi = psi

    def _derivatives(self) -> list[JacobianBlock]:
        return self._psi.derivatives(self.configs)


def _is_complex(psi: PEPS) -> bool:
    return backend_of(psi.parameters).is_complex(psi.parameters)


def _widths(psi: PEPS) -> tuple[int, ...]:
    if not isinstance(psi, PEPS):
        raise TypeError(f"Expected a PEPS, not a {type(psi).__name__}; try `.peps` or `.inner`.")
    return tuple(n * (1 + _is_complex(psi)) for _, n in psi.grid.slice_shapes)


def _layout(psi: PEPS) -> Square:
    return layout_of(psi.space.lattice)


def _custom(psi: PEPS, function: Any, size: int, reach: int | None) -> Custom:
    reach = None if reach is None else whole_number("reach", reach, 0, 1024)
    return Custom(function, _widths(psi), _is_complex(psi), size, _layout(psi), reach)


def _convolutional(psi: PEPS, layers: int, channels: int, reach: int | None, heads: str) -> ConvNet:
    widths, sites = _widths(psi), psi.grid.sites
    sizes = whole_number("layers", layers, 1, 1024), whole_number("channels", channels, 1, 4096)
    reach = sizes[0] if reach is None else whole_number("reach", reach, 1, sizes[0])
    shared = one_of("heads", heads, HEADS) == "shared"
    alike = list(zip(sites, psi.space.sites, strict=True))
    owners = tuple(alike.index(site) if shared else i for i, site in enumerate(alike))
    return ConvNet(_layout(psi), psi.space.dim, widths, *sizes, reach, heads, owners)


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
