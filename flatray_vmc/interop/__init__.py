"""Models from NetKet and OpenFermion, and our states for them. Each is imported on first use."""

from flatray_vmc.interop.netket_operators import from_netket
from flatray_vmc.interop.netket_states import to_netket
from flatray_vmc.interop.openfermion import from_openfermion, to_openfermion

__all__ = ["from_netket", "from_openfermion", "to_netket", "to_openfermion"]
