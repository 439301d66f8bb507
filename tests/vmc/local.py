"""The sampler's view of a state, for tests that call its parts."""

from flatray_vmc.execution import Batch, choose_executor
from flatray_vmc.sampling.blur import Blur
from flatray_vmc.sampling.local import LocalValues
from flatray_vmc.wavefunction.duck_typing import as_state


def batch(psi, configs, kernels="eager", size=None):
    return Batch(choose_executor(as_state(psi), kernels), configs, size)


def local_values(psi, configs, operators, kernels="eager"):
    return LocalValues(operators[0], operators[1:])(batch(psi, configs, kernels)).values


def blurred_samples(origins, H, blur, uniforms):
    """Local energies, weights and derivatives."""
    found = Blur(LocalValues(H), blur)(origins, uniforms, derivatives=True)
    (slices,) = found.derivatives
    return found._replace(values=found.values[:, 0], derivatives=slices)
