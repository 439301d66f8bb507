"""Running a recording on a GPU, where a block of threads interprets it for a few samples."""

from flatray.blocks.device import DeviceUnavailable, WrongResults
from flatray.blocks.machine import KINDS, SHAPES, Blocks, machine
from flatray.blocks.program import call
from flatray.blocks.source import Shape
from flatray.blocks.verification import verify

__all__ = [
    "KINDS",
    "SHAPES",
    "Blocks",
    "DeviceUnavailable",
    "Shape",
    "WrongResults",
    "call",
    "machine",
    "verify",
]
