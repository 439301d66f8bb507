"""Recording a function of arrays, to run it on a CPU's SIMD lanes or on a GPU. Internal."""

from flatray.lanes import recorder as recorder
from flatray.lanes.grouped import Grouped, overlaps
from flatray.lanes.processor import CompilerUnavailable, Machine, machine
from flatray.lanes.program import OnDevice, call
from flatray.lanes.traced import NotRecordable
from flatray.lanes.trees import Flattened, flatten, unflatten

__all__ = [
    "CompilerUnavailable",
    "Flattened",
    "Grouped",
    "Machine",
    "NotRecordable",
    "OnDevice",
    "call",
    "flatten",
    "machine",
    "overlaps",
    "unflatten",
]
