"""Round trips: blocks, backends, pickles and parameters."""

import copy
import pickle
import subprocess
import sys

import numpy as np

import flatray as fr
from tests.reference.cases import assert_close, assert_matches, dense_of, examples
from tests.reference.places import everywhere


def rebuilt(x, blocks):
    options = {"fermionic": x.fermionic, "label": x.label, "order": x.order}
    return fr.from_blocks(blocks, x.indices, charge=x.total, **options)


@everywhere
@examples(40)
def test_dict_of_blocks(where, draw):
    x = draw.array(charge=draw.integer(0, draw.order - 1))
    blocks = x.flat.to_blocks()
    for i, sample in np.ndenumerate(x.samples):
        assert blocks.keys() == sample.blocks.keys()
        for sector, block in blocks.items():
            assert_close(dense_of(block)[i], sample.blocks[sector])
    if blocks:
        assert_matches(rebuilt(x.flat, blocks), lambda x: x, x)


def test_padding_in_a_stack_of_blocks_is_dropped():
    leg = fr.Index.from_charges([0, 1, 1], 2)
    x = fr.from_blocks(np.ones((2, 2, 2)), [leg, leg.conj()])
    assert_close(x.norm(), np.sqrt(5))


@everywhere
@examples(20)
def test_moves_between_places(where, draw):
    x = draw.array()
    home = x.flat.to("numpy")
    assert home.backend == "numpy" and home.dtype == draw.dtype
    back = home.to(**where.options).astype("complex128")
    assert (back.backend, back.dtype, back.device) == (where.backend, "complex128", x.flat.device)
    # Per-sample charges must have moved along, or the next operation fails.
    assert_matches(back.conj().T.astype("complex64"), lambda x: x.conj().transpose(), x)


@everywhere
@examples(20)
def test_parameters(where, draw):
    x = draw.array()
    twin = x.flat.copy()
    twin.set_params({key: 2 * dense_of(value) for key, value in twin.get_params().items()})
    assert twin.backend == "numpy"
    assert_matches(twin.conj() / 2, lambda x: x.conj(), x)
    assert_matches(x.flat, lambda x: x, x)


def test_pickles_and_reprs(backend):
    leg = fr.Index.from_charges([0, 1, 1], 2)
    x = fr.random([leg, leg.conj(), leg], fermionic=True, label=(0, 1), seed=0, backend=backend)
    x = fr.take(x, [0, 1, 2], 2)
    s = fr.Spectrum.from_dense(np.arange(3.0), leg).to(backend)
    for twin, t in (pickle.loads(pickle.dumps((x, s))), copy.deepcopy((x, s))):
        assert twin.layout is x.layout
        assert_close(fr.multiply_diagonal(twin, t, 0), dense_of(x) * np.arange(3)[:, None])
    assert repr(x) == (
        "FermionicArray(Z2, legs=(3+ 3-), charge=per sample, label=(0, 1), batch_shape=(3,), "
        f"float64 on {backend})"
    )
    assert repr(s) == f"Spectrum({leg}, float64 on {backend})"


def test_import_registers_with_autoray_and_loads_no_other_library():
    code = """
import sys, flatray as fr, autoray as ar
x = fr.random([fr.Index(2, 2)] * 3)
assert ar.do("fuse", x, (0, 1)).shape == (4, 2)
print([m for m in ("torch", "jax", "cupy", "quimb", "symmray", "cotengra") if m in sys.modules])
"""
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert result.stdout == "[]\n"
