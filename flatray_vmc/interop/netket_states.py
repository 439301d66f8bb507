"""Our states as NetKet's models."""

from __future__ import annotations

from typing import Any

import numpy as np

from flatray_vmc.interop import common
from flatray_vmc.interop.netket_spaces import Layout
from flatray_vmc.states import State
from flatray_vmc.wavefunction.callbacks import in_double
from flatray_vmc.wavefunction.duck_typing import as_state


def to_netket(psi: State, hilbert: Any) -> Any:
    """`psi` as a model for NetKet's `MCState` or `FullSumState` on `hilbert`, with NetKet's signs.

    NetKet can sample and measure it, but not optimise it: the amplitudes come from our own code.
    They are zero outside the state's sector.
    """
    if not hasattr(psi, "log_amplitude"):
        raise TypeError(f"to_netket takes a state, not {type(psi).__name__}.")
    # JAX may not be called from within its own callback.
    layout, psi = Layout(hilbert), as_state(psi).on_host
    common.check_sites(space := psi.space, layout.sites)
    for name, total in layout.fixed.items():
        values = np.zeros((space.n_sites, space.dim), int)
        for row, site in zip(values, layout.sites, strict=True):
            row[: site.dim] = site.numbers.get(name, 0)
        if not space.fixes(values) or space.total(values) != total:
            raise ValueError(
                f"{hilbert} fixes {name}={total}, but the state lives in {space}. Use a Hilbert "
                "space that holds its whole sector."
            )
    import jax
    from flax import linen

    dtype = jax.dtypes.canonicalize_dtype(complex)

    def log_psi(indices: Any) -> np.ndarray:
        rows = np.asarray(indices).reshape(-1, hilbert.size)
        rows, repeats = np.unique(rows, axis=0, return_inverse=True)  # NetKet pads with copies.
        configs, signs = layout.ours(rows)
        logs = np.full(len(rows), -np.inf, dtype)
        if (inside := space.contains(configs)).any():
            phase, log_abs = map(in_double, psi.log_amplitude(configs[inside]))
            logs[inside] = log_abs + 1j * np.angle(phase * signs[inside])
        return logs[repeats].reshape(indices.shape[:-1])

    class FlatrayState(linen.Module):
        @linen.compact
        def __call__(self, x: Any) -> Any:
            # NetKet wants a parameter. This one changes only the norm.
            log_norm = self.param("log_norm", linen.initializers.zeros, (), float)
            result = jax.ShapeDtypeStruct(x.shape[:-1], dtype)
            indices = hilbert.states_to_local_indices(x)
            return log_norm + jax.pure_callback(log_psi, result, indices, vmap_method="expand_dims")

    return FlatrayState()
