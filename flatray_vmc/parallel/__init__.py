"""The only place that names MPI. Without a launcher, everything runs as one rank."""

from flatray_vmc.parallel.launch import LaunchError, alone, available_threads, local_device, world
from flatray_vmc.parallel.ranks import Ranks

__all__ = ["LaunchError", "Ranks", "alone", "available_threads", "local_device", "world"]
