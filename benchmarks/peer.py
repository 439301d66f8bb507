"""The same amplitudes from quimb and symmray: the stack that the method's paper uses."""

import warnings

import numpy as np

import flatray as fr


def _network(psi, flat=True):
    """In the state's own precision, with no exponent."""
    with warnings.catch_warnings(action="ignore"):  # Amplitudes need no projection.
        tn = psi.to_quimb()
    tn.distribute_exponent()
    return fr.to_symmray(tn.astype(psi.amplitude_place.dtype), flat=flat)


def _amplitude(tn, chi, config):
    """Boundary MPS from both ends to the middle, by canonising and SVD."""
    rows = tn.Lx
    tn = tn.isel({tn.site_ind(site): config[i] for i, site in enumerate(tn.sites)})
    if chi != "exact":
        options = {"max_bond": chi, "cutoff": 0.0, "method": "mps"}
        tn.contract_boundary_from_xmin_(xrange=[0, rows // 2 - 1], **options)
        tn.contract_boundary_from_xmax_(xrange=[rows // 2, rows - 1], **options)
    return tn.contract()


def under_torch_vmap(psi):
    import torch

    tn = _network(psi)
    tn.apply_to_arrays(torch.tensor)
    batched = torch.no_grad()(torch.vmap(lambda config: _amplitude(tn, psi.chi, config)))
    return lambda configs: batched(torch.from_numpy(configs)).numpy()


def under_jax_jit(psi):
    import jax
    import quimb.tensor as qtn

    parameters, skeleton = qtn.pack(_network(psi))
    parameters = jax.tree.map(jax.numpy.asarray, parameters)

    def amplitude(parameters, config):
        return _amplitude(qtn.unpack(parameters, skeleton), psi.chi, config)

    batched = jax.jit(jax.vmap(amplitude, in_axes=(None, 0)))
    return lambda configs: np.asarray(batched(parameters, configs))


def sequential(psi, packed=False):
    """One configuration after another, on block-sparse NumPy arrays: the paper's baseline.

    `packed` ones keep all their blocks in one buffer.
    """
    tn = _network(psi, flat=False)
    for tensor in tn if packed else ():
        tensor.modify(data=tensor.data.to_packed())
    return lambda configs: np.array([_amplitude(tn, psi.chi, c) for c in configs.tolist()])
