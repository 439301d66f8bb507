"""Random numbers that depend on the seed, the purpose, the step and the walker, and nothing else.

So a seed means the same chains for any backend, chunk size and number of ranks, and a checkpoint
needs no generator state.
"""

import hashlib
from enum import IntEnum
from typing import NamedTuple

import numpy as np


class Purpose(IntEnum):
    START = 0
    BURN_IN = 1
    OPTIMIZE = 2
    MEASURE = 3
    ANNEAL = 4
    BLUR = 5
    TEMPER = 6
    PILOT = 7
    CHECK = 8
    HOP = 9


def mixed(seed: int, configs: np.ndarray) -> int:
    """A seed for walkers that start at `configs`, which may well come from a call with this one.

    Chains that replayed their random numbers would run together, and then stand still.
    """
    text = seed.to_bytes(8) + configs.astype(np.uint8).tobytes()
    return int.from_bytes(hashlib.sha256(text).digest()[:8])


class Stream(NamedTuple):
    seed: int
    purpose: Purpose
    step: int = 0

    def generator(self, sweep: int, position: int, part: int) -> np.random.Generator:
        counter = np.array([position, sweep, self.step, self.purpose + (part << 32)], np.uint64)
        return np.random.Generator(np.random.Philox(counter=counter, key=self.seed))

    def uniforms(self, sweep: int, walkers: range, count: int, part: int = 0) -> np.ndarray:
        """(walkers, count) numbers in [0, 1). Each `part` of a sweep has its own."""
        blocks = -(-count // 4)  # Philox gives four numbers per value of its counter.
        generator = self.generator(sweep, walkers.start * blocks, part)
        return generator.random((len(walkers), 4 * blocks))[:, :count]
