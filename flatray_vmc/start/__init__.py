"""States to start an optimisation from."""

from flatray_vmc.start.choose import simple_update
from flatray_vmc.start.warm import grow, random_peps

__all__ = ["grow", "random_peps", "simple_update"]
