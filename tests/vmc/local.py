"""The sampler's view of a state, for tests that call its parts."""

from flatray_vmc.sampling.blur import Blur
from flatray_vmc.sampling.local import LocalValues
from flatray_vmc.states.adapter import as_state
from flatray_vmc.states.batch import Batch, find_machine


def batch(psi, configs, kernels="eager"):
    psi = as_state(psi)
    return Batch(psi, configs, find_machine(psi, kernels))


def local_values(psi, configs, operators, kernels="eager"):
    return LocalValues(operators[0], operators[1:])(batch(psi, configs, kernels)).values


def blurred_samples(origins, H, blur, uniforms):
    """Local energies, weights and derivatives."""
    found = Blur(LocalValues(H), blur)(origins, uniforms, derivatives=True)
    (slices,) = found.derivatives
    return found._replace(values=found.values[:, 0], derivatives=slices)
