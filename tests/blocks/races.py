"""What runs under Oclgrind: every instruction, and then a sweep and an evaluation.

python -m tests.blocks.races LANES WORKERS [careless | walks]
"""

import sys

import numpy as np

import flatray_vmc as fv
from flatray import blocks, lanes
from flatray.blocks import lowering, verification
from flatray_vmc.execution import Batch, choose_executor
from flatray_vmc.execution.on_blocks import OnBlocks
from flatray_vmc.sampling.local import LocalValues
from flatray_vmc.sampling.moves import MetropolisRule
from flatray_vmc.start import random_peps

machine = blocks.machine("opencl", "float32").with_shape(blocks.Shape(*map(int, sys.argv[1:3])))
assert "Oclgrind" in machine.device.name
if "careless" in sys.argv:
    lowering.in_phases = lambda listed, frames: [listed]
    blocks.call(lambda _, x: x[:, ::-1] + x, (), np.ones((1, 9)), machine)
elif "walks" in sys.argv:
    H = fv.hubbard(fv.Square((4, 4)), U=4, n_up=5, n_down=5)
    psi, rule, found = random_peps(H.space, bond_dim=2, chi=2), MetropolisRule(H), []
    configs = H.space.random(np.random.default_rng(0).random((1, 16)))
    for executor in (OnBlocks(psi, machine), choose_executor(psi, "compiled")):
        batch = Batch(executor, configs)
        rule.sweep(batch, rule.proposals(configs), np.random.default_rng(0).random((1, 24)))
        found.append(LocalValues(H)(batch, True).values)
    np.testing.assert_allclose(*found, rtol=1e-3)
else:
    given = verification.every_instruction, *verification.arguments("float32", 1)
    expected = lanes.call(*given, lanes.machine("float32"))
    for x, y in zip(blocks.call(*given, machine), expected, strict=True):
        np.testing.assert_allclose(x + 0, y + 0, rtol=1e-4, atol=1e-4)
    assert machine.overlaps([(np.ones((3, 20), "float32"), None)])[2, 0] == 20
print("done")
