"""The states of one site."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LocalSpace:
    """The states of a site, with the number of up and of down particles in each.

    A spinless fermion counts as up. A fermionic state's number has one bit for each mode.
    """

    name: str
    fermionic: bool
    up: tuple[int, ...]
    down: tuple[int, ...]

    @property
    def dim(self) -> int:
        return len(self.up)

    @property
    def occupations(self) -> tuple[int, ...]:
        return tuple(u + d for u, d in zip(self.up, self.down, strict=True))

    @property
    def parities(self) -> tuple[int, ...]:
        return tuple(n % 2 if self.fermionic else 0 for n in self.occupations)

    @property
    def has_spin(self) -> bool:
        return any(self.down)

    def __repr__(self) -> str:
        return f"LocalSpace({self.name!r})"


SPINFUL = LocalSpace("spinful", True, up=(0, 1, 0, 1), down=(0, 0, 1, 1))
T_J = LocalSpace("t-j", True, up=(0, 1, 0), down=(0, 0, 1))
SPINLESS = LocalSpace("spinless", True, up=(0, 1), down=(0, 0))
SPIN = LocalSpace("spin", False, up=(1, 0), down=(0, 1))

LOCAL_SPACES = {local.name: local for local in (SPINFUL, T_J, SPINLESS, SPIN)}
